"""The survey under `jit`: a fixed number of windows, which move to where V is not yet resolved.

Some edges never move: the breakpoints, and a coarse cover of the interval. In each round the others
share out evenly what the last round found wanting. Q is expanded on each window as Σ c_n·P_n, and
then |Q⁽ⁿ⁾| ≈ |c_n|·(2n)!/n!/widthⁿ.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from ..._boundaries.domain import Domain
from ..._core.arrays import EPS, Array, Value, xp
from ..._core.control import stop_gradient
from ..._core.linear import diagonal, eigenvalues
from ..._equation import wkb
from ..._equation.elements import largest_coupling, walled
from ..._equation.terms import Terms, terms_at
from ..._special.gauss import NODES, POINTS, TO_LEGENDRE
from ..profile import WALL
from ..survey import (
    CONVERGED,
    JUMP_SHARE,
    LEAST_JUMP,
    NEAR_NOISE,
    NEAREST,
    POSITION_NOISE,
    UNSMOOTH,
    VALUE_NOISE,
)

#: The edges that stay: evenly spaced in the core, closing in on an origin, and in each tail.
_EVEN, _INWARD, _TAIL = 48, 48, 40
#: Evenly spaced edges are shifted by this share of a window, to keep off round numbers.
_SHIFT = 0.5**0.5
#: A window is sampled this share of its width beyond each edge, so that no jump hides between two.
_OVERLAP = 1 / 16
#: A window that is narrower than this, relatively, is round-off between two edges that coincide.
_SLIVER = 1e-12
_ORDERS = np.arange(1, 7)[:, None]
_TO_DERIVATIVES = np.array([[factorial(2 * n) / factorial(n)] for n in range(1, 7)])
#: Beyond this share of the core, a well is taken to show its depth and no singularity.
_AWAY = 1e-2
#: At a kink, the end of an expansion stays above this share of its slope. It is followed into a
#: window that is at least so narrow, relatively, and at most into one of that width.
_KINKED, _NARROW, _FINEST = 1e-4, 1e-5, 1e-8
#: Roughness in ln kinetic or ln weight counts as that in a Q of this size.
_AS_Q = 1e3


class Interval(NamedTuple):
    """That of a problem, in units of the `length` of its core."""

    length: Array
    #: Those of its stretches.
    edges: Array
    core: Array

    @staticmethod
    def of(domain: Domain, edges: Array) -> "Interval":
        edges, core = stop_gradient((edges, xp.stack(domain.core())))
        length = core[1] - core[0]
        return Interval(length, edges / length, core / length)

    def evenly(self, count: int) -> Array:
        return self.core[0] + (np.arange(count) + _SHIFT) / count

    def cover(self, domain: Domain) -> Array:
        """The edges that do not move."""
        parts, edges = [self.edges[1:], self.evenly(_EVEN)], self.edges
        if domain.radial:
            # Radial potentials do most near the left end, however far away r_max is.
            least = NEAREST * edges[1] if domain.origin else 1e-6
            parts.append(edges[0] + least ** np.linspace(1, 0, _INWARD, endpoint=False))
        if not domain.origin:
            parts.append(edges[:1])
        for side in (i for i in (0, -1) if domain.boundaries[i].cut):
            ratio = edges[side] / self.core[side]
            parts.append(self.core[side] * ratio ** ((np.arange(_TAIL) + _SHIFT) / _TAIL))
        return xp.concatenate(parts)


class Channelwise(NamedTuple):
    """For each window, what coupled channels add, in the units of Q."""

    #: The largest element off the diagonal, and the distance from the lowest curve to the highest.
    coupling: Array
    spread: Array


class Windows:
    """A problem as the planners see it under `jit`. It answers what a `Profile` does.

    Each window counts as one point, at its middle.
    """

    def __init__(self, domain: Domain, interval: Interval, marks: Array, spin: Value) -> None:
        self.domain, self.length, self.edges = domain, interval.length, interval.edges
        self.core, self.channels, self.whole = interval.core, domain.channels, domain
        self.marks, self.low, self.high = marks, marks[:-1], marks[1:]
        self.x = (self.low + self.high) / 2
        if domain.origin:
            self.x = xp.sqrt(self.low * self.high)
        #: 0 for a sliver.
        self.width = self.high - self.low
        self.width = xp.where(self.width > _SLIVER * abs(self.x), self.width, 0)

        left, span = self._sampled_range()
        terms = terms_at(domain, ((left + span * POINTS[:, None]) * self.length).ravel(), spin)
        rows = self._by_window(terms.rows * self.length**2)
        strength = terms.strength * self.length**2
        self.strength = self._by_window(strength).max(0) if terms.logs is not None else strength
        #: The least and the largest real Q in each window, and the largest size.
        self.q, self.highest = xp.real(rows[0]).min(0), xp.real(rows[0]).max(0)
        self.size, self.channelwise = abs(rows).sum(0).max(0), None
        if domain.channels is not None:
            self._read_channels(terms)
        self._expand(rows, terms.logs, span)

    def _sampled_range(self) -> tuple[Array, Array]:
        """Where the samples of each window start, and their span, which stays within a stretch."""
        x, edges, extra = self.x[:, None], self.edges, _OVERLAP * (self.high - self.low)
        start = xp.where(edges <= x, edges, edges[0]).max(1)
        stop = xp.where(edges > x, edges, edges[-1]).min(1)
        left = xp.maximum(self.low - extra, xp.maximum(start, self.low - abs(self.low) / 2))
        return left, xp.minimum(self.high + extra, stop) - left

    @staticmethod
    def _by_window(values: Array) -> Array:
        """(…, NODES, windows) finite numbers. The solver reports a NaN if it meets one."""
        values = xp.where(xp.isnan(values) | (xp.real(values) == -np.inf), 0, values)
        values = xp.where(abs(values) < WALL, values, xp.sign(xp.real(values)) * WALL)
        return values.reshape(*values.shape[:-1], NODES, -1)

    def _read_channels(self, terms: Terms) -> None:
        """Q is the lowest adiabatic curve, without the centrifugal terms."""
        channels = stop_gradient(self.domain.channels)
        assert channels is not None
        values = terms.values.reshape(len(terms.values), NODES, -1)[:, [0, NODES // 2, -1]]
        values = walled(xp.where(xp.isnan(values), 0, values).transpose(1, 2, 0))
        first = channels.blocks(np.zeros(1, int))
        v = (first.potential(values) + diagonal(first.thresholds))[:, :, 0] * self.strength
        curves = xp.clip(eigenvalues(xp.real(v)), -WALL, WALL)
        self.q, self.highest = curves[..., 0].min(0), curves[..., 0].max(0)
        barriers = channels.l * (channels.l + 1)
        spread = xp.ptp(curves, axis=-1).max(0) + xp.ptp(barriers, axis=1).max() / self.x**2
        self.channelwise = Channelwise(xp.minimum(largest_coupling(v).max(0), WALL), spread)

    def _expand(self, rows: Array, logs: Array | None, span: Array) -> None:
        own, offset = len(rows), self.domain.offset
        if logs is not None:
            rows = xp.concatenate([rows, _AS_Q * (8 + self._by_window(logs))])
        span, sound = xp.where(self.width > 0, span, 1), self.width > 0
        sizes, largest = abs(xp.einsum("np,fpw->fnw", TO_LEGENDRE, rows)), abs(rows).max(1)
        limit = 0 if offset is None else abs(stop_gradient(offset) * self.strength)
        noise = (
            VALUE_NOISE * (largest + limit) + 2 * POSITION_NOISE * sizes[:, 1] * abs(self.x) / span
        )
        noise = EPS * 4 * noise + 1e-200
        tail, body = sizes[:, -3:].max(1), sizes[:, 5:8].max(1)
        # A formula such as (1 - exp(-r))² - 1 has the round-off of its depth all along its tail.
        depth = xp.where(abs(self.x) > _AWAY, -self.q, 0).max(initial=0)
        clear = tail / (noise + EPS * VALUE_NOISE * depth)
        rough = sound & (clear > 1) & (tail > CONVERGED * body)
        #: By how much an expansion that has not converged misses Q.
        self.misfit = xp.where(rough, tail, 0).sum(0)
        gaps = abs(xp.diff(rows, axis=1))
        least = xp.maximum(JUMP_SHARE * gaps.sum(1), LEAST_JUMP * (largest + limit + depth))
        #: The height of what looks like a jump.
        self.jump = xp.where(sound & (gaps.max(1) > least), gaps.max(1), 0).sum(0)
        kink = rough & (tail > UNSMOOTH * body) & (tail > _KINKED * sizes[:, 1])
        fading = (clear < NEAR_NOISE) | (self.width < _FINEST * xp.maximum(abs(self.x), _AWAY))
        narrow = self.width < _NARROW * (abs(self.x) if self.domain.origin else self.scale())
        #: Where Q seems to have a kink; and where that is all but lost in noise.
        self.kink, self.pinned = kink.any(0), (kink & fading & narrow).any(0) & (self.jump == 0)
        shown = xp.where(
            sound & (sizes[:, 1:7] > xp.maximum(noise, 3 * tail)[:, None]), sizes[:, 1:7], 0
        )
        derivatives = xp.minimum(shown * _TO_DERIVATIVES / span**_ORDERS, WALL)
        self._derivatives = derivatives[:own].sum(0)
        self._logarithmic = None if logs is None else derivatives[own:].max(0) / _AS_Q

    def derivatives(self) -> Array:
        """(6, windows) sizes of the first six derivatives."""
        return self._derivatives

    def scale(self) -> Array:
        return xp.maximum(abs(self.x) * self.domain.is_cut, 1)

    def variation(self) -> Array:
        if self._logarithmic is None:
            return np.zeros(len(self.x))
        return (self._logarithmic ** (1 / _ORDERS)).max(0)

    def drift(self, energy: Array) -> Value:
        if (sizes := self._logarithmic) is None:
            return 0.0
        return (sizes + sizes[0] ** _ORDERS) * (energy * self.strength + self.variation() ** 2)

    def barrier(self, l: Array, langer: bool) -> Array:
        """The centrifugal term for each l, on a new last axis."""
        if not self.domain.radial:
            return np.zeros((*np.shape(l), 1))
        return xp.asarray(l * (l + 1) + 0.25 * langer)[..., None] / self.x**2

    def wkb_energy(self, n: Array, l: Array, ceiling: Array) -> Array:
        well = (self.q + self.highest) / 2 + self.barrier(l, self.domain.origin)
        return wkb.bisected_level(well, self.width, n + 1, self.strength, ceiling)
