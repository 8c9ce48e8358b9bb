"""The regular problem that stands for a line with singular or infinite ends, on its `Chart`.

Floats cannot come nearer to an end at x = 1 than 1e-16, and formulas such as 1 - x² lose digits
long before. So close to a singular end, a function is continued as d^power times a polynomial in
the distance d, through samples at d = start, 2·start, 4·start and so on.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import EPS, Array, peek, record, static, to_numpy, xp
from .._core.control import jit, stop_gradient
from .._equation import PotentialFunction
from .._equation.functions import Constant, Medium, StandIn, values_at
from .boundary import Extension, Layer, Layers
from .chart import Chart, Side
from .domain import Domain
from .ends import Principal, WeakRobin

_NODES = 2.0 ** np.arange(7)
_OTHERS = np.array([np.delete(_NODES, i) for i in range(len(_NODES))])
#: The divided difference on those nodes, which is blind to polynomials of a lower degree.
_DIVIDED = 1 / (_NODES[:, None] - _OTHERS).prod(1)
_TO_POWER = _DIVIDED / (_DIVIDED @ np.log(_NODES))
#: A power this near to a multiple of 1/12 is taken for it.
_SNAP = 1e-8
#: An inverse square is critical within this fraction of that, or within its round-off up to that.
_CRITICAL, _NOISIEST = 1e-10, 1e-8
#: The e-folds of distance in a stretch of a layer, at a singular end and at an infinite one.
_FOLDS = {False: 8.0, True: 1.0}


class Continued(NamedTuple):
    """A function below the distance `start`."""

    start: Array
    power: Array
    #: The polynomial's values at the nodes.
    values: Array

    def __call__(self, d: Array) -> Array:
        s = xp.minimum(d / self.start, 1)
        basis = _DIVIDED * (s[:, None, None] - _OTHERS).prod(-1)
        return s**self.power * (basis @ self.values)


def continued(at: Callable[[np.ndarray], Array], extension: Extension) -> Continued:
    """`at` gives the function at distances. Where it vanishes, the planned power stands."""
    values = at(extension.start * _NODES)
    signed = (values * xp.sign(values[0]) > 0).all()
    power = _TO_POWER @ xp.log(xp.where(signed, values, 1) / xp.where(signed, values[0], 1))
    power = xp.where(signed, power, extension.power)
    excess = stop_gradient(power - xp.rint(12 * power) / 12)
    power = power - xp.where(abs(excess) < _SNAP, excess, 0)
    return Continued(np.array(extension.start), power, values / _NODES**power)


def _made_critical(
    v: Continued | None, kinetic: Continued | None, anchor: Array
) -> Continued | None:
    """`v`, less the round-off by which it misses the critical inverse square.

    That would add up over the many e-folds of a layer, since a critical state does not decay there.
    """
    if v is None or kinetic is None:
        return v
    own, other = (_DIVIDED * _OTHERS.prod(1) @ x.values for x in (v, kinetic))
    critical = (
        -other
        * (v.start / kinetic.start) ** kinetic.power
        * ((kinetic.power - 1) / (2 * v.start)) ** 2
    )
    noise = xp.clip(64 * EPS * abs(anchor) / v.start, _CRITICAL, _NOISIEST)
    near = (abs(v.power + 2 - kinetic.power) < _SNAP) & (
        abs(own - critical) < noise * abs(critical)
    )
    return v._replace(values=v.values - stop_gradient(xp.where(near, own - critical, 0)))


@jit
def _sampled_at(chart: Chart, near_ends: list[Continued | None], xi: Array) -> Array:
    x = chart.position(xi)[0]
    for side, near in zip(chart.sides, near_ends, strict=True):
        if side and near:
            x = xp.where(side.distance(xi) < near.start, side.anchor + side.sign * near.start, x)
    return x


@jit
def _joined(
    chart: Chart, near_ends: list[Continued | None], exponent: Array, xi: Array, values: Array
) -> Array:
    for side, near in zip(chart.sides, near_ends, strict=True):
        if side and near:
            values = xp.where((d := side.distance(xi)) < near.start, near(d), values)
    return values * chart.position(xi)[1] ** exponent


@record
class Mapped(StandIn):
    """A coefficient as a function of ξ: its value at x, times x′ to the `exponent`."""

    function: PotentialFunction
    chart: Chart
    exponent: Array
    #: At each end, for the result and for its check.
    own: list[Continued | None]
    other: list[Continued | None]
    traced: bool = static()

    def __call__(self, xi: Array) -> Array:
        values = values_at(self.function, _sampled_at(self.chart, self.own, xi), self.traced)
        return _joined(self.chart, self.own, self.exponent, xi, values)

    def nearer(self) -> "Mapped":
        return replace(self, own=self.other)

    def plain(self, plain: Callable[[Any], PotentialFunction]) -> "Mapped":
        chart, own, other = jax.tree.map(peek, (self.chart, self.own, self.other))
        return Mapped(plain(self.function), chart, self.exponent, own, other, False)


def functions_of(domain: Domain) -> list[PotentialFunction]:
    """V, kinetic and weight."""
    return [domain.potential, *(domain.medium or (Constant(domain.kinetic), Constant(np.ones(()))))]


def side_of(domain: Domain, index: int, width: float) -> Side:
    """An infinite end counts its distances from the other end, or else from 0."""
    outward = 2.0 * index - 1
    if not domain.infinite[index]:
        return Side(domain.ends[index], -outward, width, False)
    return Side(
        np.zeros(()) if all(domain.infinite) else domain.ends[1 - index], outward, width, True
    )


def _edges(side: Side, layer: Layer) -> list[Array]:
    """From the core to the end."""
    count = int(np.ceil(abs(layer.folds) / _FOLDS[side.infinite]))
    return list(side.at(np.linspace(0, layer.folds, count + 1)))


def mapped(domain: Domain, layers: Layers) -> Domain:
    """`domain` as a function of ξ."""
    left, right = (layer and side_of(domain, i, layer.width) for i, layer in enumerate(layers))
    chart = Chart((left, right), domain.ends)

    functions = functions_of(domain)

    def near_end(side: Side | None, layer: Layer | None, scale: float) -> list[Continued | None]:
        """Each function, continued from `scale` times its planned start."""
        if side is None or layer is None:
            return [None] * len(functions)
        anchor, sign = side.anchor, side.sign
        v, kinetic, weight = (
            extension
            and continued(
                lambda d, f=f: values_at(f, anchor + sign * d, domain.traced),
                extension._replace(start=scale * extension.start),
            )
            for f, extension in zip(functions, layer.extensions, strict=True)
        )
        return [_made_critical(v, kinetic, anchor), kinetic, weight]

    own, other = (
        [near_end(*x, scale) for x in zip(chart.sides, layers, strict=True)] for scale in (1, 0.5)
    )
    other = to_numpy(stop_gradient(other))
    potential, *medium = (
        Mapped(
            f, chart, np.array(exponent), [x[i] for x in own], [x[i] for x in other], domain.traced
        )
        for i, (f, exponent) in enumerate(zip(functions, (1.0, -1.0, 1.0), strict=True))
    )
    ends = [*domain.ends]
    inner: list[Array] = []
    for i, (side, layer) in enumerate(zip(chart.sides, layers, strict=True)):
        if side and layer:
            *edges, ends[i] = _edges(side, layer)
            inner += edges
            if layer.conditioned:
                domain = domain.with_boundary(i, kind=WeakRobin, plan=layer)
            else:
                shift = np.array([layer.shift])
                domain = domain.with_boundary(i, kind=Principal, condition=shift, plan=layer)
    return replace(
        domain,
        potential=potential,
        medium=Medium(*medium),
        kinetic=np.ones(()),
        ends=tuple(ends),
        breakpoints=(*domain.breakpoints, *inner),
        chart=chart,
    )
