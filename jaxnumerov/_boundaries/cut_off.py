"""The finite problem that stands for an infinite one.

Beyond a cut at the distance R, V is limit + charge/d. A slow tail is first folded into [R, 2R]:
there the rest of V fades out smoothly, and a bump takes the area ∫rest·dd that would be lost. That
keeps the eikonal phase -∫rest·dd/(2k·kinetic) at every energy. Beside a charge, the bump also keeps
∫rest/d·dd, which is the next order. For a scattering length it keeps ∫rest·d²·dd and ∫rest·d·dd.
The higher moments that it then misses are added to the effective range afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre

from .._core.arrays import EPS, Array, Value, peek, record, static, to_numpy, xp
from .._core.control import jit, stop_gradient
from .._core.expansion import plainly_traced
from .._equation import PotentialFunction
from .._equation.coupling import Channels
from .._equation.functions import Medium, StandIn, values_at
from .asymptote import NoLimit
from .boundary import Cut, Cuts
from .domain import Domain
from .ends import Remote

#: The terms of the series that continues a tail, and where the check's series starts, in its units.
_TERMS, _EARLIER = 5, 0.8
#: What is left of the coupling far out, or of its 1/r term, in proportion to the diagonal.
_UNCOUPLED = 1e-9
#: An effective range needs ∫rest·d⁴·dd. That exists beyond the power 5, and from this one on the
#: rule of `_folding` sums it well.
RANGED_POWER = 5.5


def _fading(s: Array) -> Array:
    return 1 - s**4 * (35 + s * (-84 + s * (70 - 20 * s)))


def _bump(s: Array) -> Array:
    return (s * (1 - s)) ** 4


@cache
def _folding(powers: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distances in units of R, and from the rest of V there to (α, β) in bump·(α + β·s).

    The fold keeps ∫rest·d^power·dd for one or two `powers`. The last matrix gives what it misses of
    that for the powers 3 and 4.
    """
    t, weights = (np.array(legendre.leggauss(24)) + [[1], [0]]) / 2
    d = np.concatenate([1 + t, 2 / t**4])
    lost = np.concatenate([weights * (1 - _fading(t)), 8 * weights / t**5])
    shapes = _bump(t) * t ** np.arange(len(powers))[:, None]
    moments = [shapes @ (weights * (1 + t) ** power) for power in powers]
    to_bump = np.linalg.solve(moments, [lost * d**power for power in powers])
    missed = [lost * d**n - shapes @ (weights * (1 + t) ** n) @ to_bump for n in (3, 4)]
    return d, np.pad(to_bump, [(0, 2 - len(powers)), (0, 0)]), np.array(missed)


class _Side(NamedTuple):
    """What V is replaced by at one end. The points are on the last axis of all values."""

    sign: Array
    limit: Array
    charge: Array
    #: The distance R of the cut, and the furthest at which V itself is used.
    cut: Array
    last: Array
    #: Beyond that the rest is Σ series·(last/d)^powers.
    powers: Array | None = None
    series: Array | None = None
    bump: Array | None = None
    #: At a threshold, what the fold misses of ∫rest·d³·dd and of ∫rest·d⁴·dd.
    missed: Array | None = None

    def rest(self, d: Array, values: Array) -> Array:
        own = values - self.limit - self.charge / d
        if self.series is None or self.powers is None:
            return own
        return xp.where(d > self.last, self.series @ (self.last / d) ** self.powers[:, None], own)


@jit
def _joined(sides: list[_Side], offset: Array, x: Array, values: Array) -> Array:
    result = values - offset
    for side in sides:
        start = xp.minimum(side.cut, side.last)
        outside = side.sign * x > start
        d = xp.where(outside, side.sign * x, start)
        rest, s = side.rest(d, values), xp.clip(d / side.cut - 1, 0, 1)
        if side.bump is None:
            rest = xp.where(d > side.cut, 0, rest)
        else:
            rest = rest * _fading(s) + _bump(s) * (side.bump[..., :1] + side.bump[..., 1:] * s)
        result = xp.where(outside, side.limit - offset + side.charge / d + rest, result)
    return result


@record
class CutOff(StandIn):
    """A function with its tails replaced, less an `offset`."""

    function: PotentialFunction
    offset: Array
    far: list[_Side]
    near: list[_Side]
    traced: bool = static()

    def __call__(self, x: Array) -> Array:
        inside = x
        for side in self.far:
            inside = xp.where(side.sign * x > side.last, side.sign * side.last, inside)
        return _joined(self.far, self.offset, x, values_at(self.function, inside, self.traced))

    def nearer(self) -> "CutOff":
        return replace(self, far=self.near)

    def plain(self, plain: Callable[[Any], PotentialFunction]) -> "CutOff":
        offset, far, near = jax.tree.map(peek, (self.offset, self.far, self.near))
        return CutOff(plain(self.function), offset, far, near, False)


@record
class _Frozen(StandIn):
    """A kinetic or a weight that keeps its value beyond the cuts."""

    function: PotentialFunction
    far: tuple[Value, Value]
    near: tuple[Value, Value]
    traced: bool = static()

    def __call__(self, x: Array) -> Array:
        return values_at(self.function, xp.clip(x, *self.far), self.traced)

    def nearer(self) -> "_Frozen":
        return replace(self, far=self.near)

    def plain(self, plain: Callable[[Any], PotentialFunction]) -> "_Frozen":
        return replace(self, function=plain(self.function), traced=False)


def _frozen(domain: Domain, cuts: Cuts) -> Medium[PotentialFunction] | None:
    (left, right), infinity = cuts, np.inf
    far = -left.far if left else -infinity, right.far if right else infinity
    near = -left.near if left else -infinity, right.near if right else infinity
    return domain.medium and Medium(*(_Frozen(f, far, near, domain.traced) for f in domain.medium))


def _series_points(start: Any) -> np.ndarray:
    return start * 2.0 ** np.linspace(0, 1.5, _TERMS)


def _limit_and_charge(at: Callable[[np.ndarray], Array], cut: Cut) -> tuple[Array, Array]:
    assert cut.gauge is not None
    if cut.series is None:
        if not cut.charged:
            return at(cut.gauge * np.ones(1)), np.zeros(1)
        both = at(cut.gauge * np.array([1.0, 2.0]))
        first, second = both[..., :1], both[..., 1:]
        return 2 * second - first, 2 * cut.gauge * xp.real(first - second)
    # Both are fitted along with the series, to differences from the last sample.
    d = np.concatenate([_series_points(cut.series), [4 * cut.series] * cut.charged, [cut.gauge]])
    basis = (cut.series / d[:, None]) ** np.append(
        [1.0] * cut.charged, cut.power + np.arange(_TERMS)
    )
    values = at(d)
    terms = (values[..., :-1] - values[..., -1:]) @ np.linalg.inv(basis[:-1] - basis[-1]).T
    return values[..., -1:] - terms @ basis[-1:].T, xp.real(
        terms[..., :1]
    ) * cut.series * cut.charged


def _sides(function: PotentialFunction, sign: int, cut: Cut, traced: bool) -> list[_Side]:
    """For the result, and for its check."""

    def at(d: Array) -> Array:
        return values_at(function, sign * d, traced)

    def side(distance: Any, share: float) -> _Side:
        # A confining V stays at its value at the cut.
        limit, charge = known or (at(distance * np.ones(1)), np.zeros(1))
        last = distance * (1 + cut.folded) if cut.series is None else share * cut.series
        # Beyond its gauge V has nothing more to show, and its formula may overflow.
        flat = cut.gauge if known and cut.series is None else np.inf
        last = last if cut.charged else xp.minimum(last, flat)
        made = _Side(np.array(1.0 * sign), limit, charge, xp.asarray(distance), xp.asarray(last))
        if cut.series is not None:
            d, powers = _series_points(last), cut.power + np.arange(_TERMS)
            series = made.rest(d, at(d)) @ np.linalg.inv((last / d[:, None]) ** powers).T
            made = made._replace(powers=powers, series=series)
        if cut.folded:
            kept = (2, 1) if cut.at_threshold else (0, -1) if cut.charged else (0,)
            d, to_bump, to_missed = _folding(kept)
            d = distance * d
            rest = made.rest(d, at(xp.minimum(d, flat if cut.series is None else last)))
            rest = xp.where(d < flat, rest, 0)
            made = made._replace(bump=rest @ to_bump.T)
            if cut.at_threshold:
                made = made._replace(missed=rest @ to_missed.T * distance ** np.array([4.0, 5.0]))
        return made

    known = None if cut.gauge is None else _limit_and_charge(at, cut)
    return [side(cut.far, 1.0), to_numpy(stop_gradient(side(cut.near, _EARLIER)))]


def cut_off(domain: Domain, cuts: Cuts, shifted: bool) -> Domain:
    """`domain` with finite ends. If it is `shifted`, V and energies count from the limit."""
    made = [(sign, cut) for sign, cut in zip((-1, 1), cuts, strict=True) if cut is not None]

    def sides() -> list[list[_Side]]:
        return [_sides(domain.potential, sign, cut, domain.traced) for sign, cut in made]

    pairs = plainly_traced(sides) if domain.traced else sides()
    far, near = ([pair[i] for pair in pairs] for i in (0, 1))
    offset = xp.real(far[-1].limit[0]) if shifted else np.zeros(())
    spin_orbit, zero = domain.spin_orbit, np.zeros(())
    if spin_orbit is not None:
        bare = [[_Side(x.sign, zero, zero, x.cut, x.cut) for x in sides] for sides in (far, near)]
        spin_orbit = CutOff(spin_orbit, zero, bare[0], bare[1], domain.traced)
    ends = [
        end if cut is None else xp.asarray(sign * cut.edges[-1])
        for sign, end, cut in zip((-1, 1), domain.ends, cuts, strict=True)
    ]
    edges = [xp.asarray(sign * edge) for sign, cut in made for edge in cut.edges[:-1]]
    for side, cut in enumerate(cuts):
        if cut is not None:
            kind = domain.right.kind if domain.radial else Remote
            domain = domain.with_boundary(side, kind=kind, plan=cut)
    domain = replace(
        domain,
        potential=CutOff(domain.potential, offset, far, near, domain.traced),
        spin_orbit=spin_orbit,
        medium=_frozen(domain, cuts),
        ends=tuple(ends),
        coulomb=far[-1].charge[..., 0] if made[-1][1].charged else None,
        breakpoints=(*domain.breakpoints, *edges),
        offset=offset if shifted else None,
    )
    return domain if domain.channels is None else _with_thresholds(domain)


def has_range(cut: Cut | None) -> bool:
    """Whether the tail that a `cut` ends leaves coupled channels an effective range."""
    return cut is None or cut.power >= RANGED_POWER


def missed_moments(domain: Domain, channel: int) -> Array:
    """(5,) what a fold misses of a channel's own ∫V·rⁿ·dr. Only the last two of those matter."""
    channels, potential = domain.channels, domain.potential
    assert channels is not None
    if not isinstance(potential, CutOff) or (missed := potential.far[0].missed) is None:
        return np.zeros(5)
    return xp.concatenate([np.zeros(3), channels.diagonal(missed.T)[:, 0, channel]])


def _with_thresholds(domain: Domain) -> Domain:
    """The limits of V's diagonal go into the thresholds, and its 1/r terms into `coulomb`."""
    channels, cut, potential = domain.channels, domain.right.cut, domain.potential
    assert channels is not None and cut is not None and isinstance(potential, CutOff)
    if cut.gauge is None:
        return replace(domain, channels=channels._replace(coulomb=None))
    side, typical = potential.far[0], domain.kinetic / cut.near**2 + abs(channels.thresholds)
    _require_diagonal(channels, side.limit[..., 0], "limit", typical)
    charges = None
    if cut.charged:
        _require_diagonal(channels, side.charge[..., 0], "1/r term", typical * cut.near)
        charges = xp.real(channels.diagonal(side.charge[..., 0]))
        # What is left of a fast tail at the gauge would pass for the charge of a neutral channel.
        fixed = stop_gradient(charges)
        charges = charges - xp.where(abs(fixed) < EPS * abs(fixed).max(), fixed, 0)
    limits = xp.real(channels.diagonal(side.limit[..., 0]))
    return replace(
        domain,
        potential=replace(potential, offset=side.limit),
        channels=channels._replace(thresholds=channels.thresholds + limits, coulomb=charges),
        coulomb=None,
    )


def _require_diagonal(channels: Channels, values: Array, what: str, scale: Array) -> None:
    """V's limit or 1/r term must be real, and couple no channels."""
    known, size = peek(channels.potential(values)), peek(scale)
    if known is not None and size is not None:
        rest = np.where(np.eye(channels.size) > 0, np.imag(known), known)
        if abs(rest).max() > _UNCOUPLED * (abs(known).max() + abs(size).max()):
            raise NoLimit(
                f"The potential cannot be followed to +∞: its {what} couples the channels, or is "
                "complex. Choose channels in which it is diagonal, or give a finite r_max."
            )
