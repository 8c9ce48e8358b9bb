"""Coupled levels in NumPy, where the work can follow the values.

Compiled code has to sweep all sectors both ways, and then looks for the edge at which a state is
large. But every state is large at the bottom of some well of the adiabatic curves, so here the two
sides go no further than those. Each starts where its solution has all but died away, and counts
zeros only from its first turning point on. A count is exact wherever the sides meet.
"""

import jax
import numpy as np

from .._core.arrays import EPS, Array, Value, in_jax
from .._core.linear import diagonal_of, eigenvalues
from .._core.roots import Trial
from .._core.status import Status
from .._propagators.channels.links import STEEPEST
from .._propagators.channels.partial_sweeps import Route, Sweeper
from .._propagators.channels.system import System
from .channel_levels import DEGENERATE, ChannelSpectrum, Meeting, matching_of, scales
from .shared_trials import estimates
from .spectrum import Level, locate

#: Over d e-folds of a barrier, a wrong start fades to exp(-2d) in the phase. A judged search lets
#: it fade to this share of its precision. Its check goes on to round-off, and so measures the rest.
_FADED = 0.1
#: The energies of one sweep hold about this many numbers, which is 16 MB for each array.
_HELD = 2**21
#: The functions of Z and their intermediates take about this many numbers for each channel.
_TERMS = 16
#: Shared trials take more sweeps than Newton's iteration, with fewer energies in each. That pays
#: once the levels have about this many elements of M, and the algebra outweighs Python's overhead.
_WORTH_SHARING = 1000
#: These may only mean that a state is too small in every well to be matched there.
_MISMATCHED = [Status.NO_ROOT, Status.TRUNCATED, Status.ROUND_OFF]


class WellSpectrum(ChannelSpectrum):
    """It serves one search, which ends for a level once its phase is within `rtol` of 0.

    It is fastest if its energies are not above the `highest`.
    """

    def __init__(
        self,
        system: System,
        highest: Value,
        judged: bool = False,
        split: float = DEGENERATE,
        rtol: Value = 0.0,
    ) -> None:
        self._highest = highest
        super().__init__(system, judged, split)
        self._rtol = float(rtol)
        self._depth = -0.5 * np.log(max(_FADED * self._rtol * judged, EPS))
        self._lowest = np.asarray(self.curves[..., 0].min(1))
        #: The energy and the results of each level's last trial.
        self._last: np.ndarray | None = None
        # By Hardy's inequality, a well holds no state below its floor even with Langer's term.
        wells = np.reshape(self.curves + self.langer[..., None], (self.r.size, -1))
        around = np.pad(wells, [(1, 1), (0, 0)], constant_values=np.inf)
        minima = (wells < around[:-2]) & (wells <= around[2:])
        edges = np.rint((np.arange(len(wells)) + 0.5) / self.r.shape[1]).astype(int)
        #: The edge nearest to the bottom of the deepest well; and the edges and floors of all.
        self._deepest = int(edges[wells[:, 0].argmin()])
        self._edges, self._floors = edges[np.nonzero(minima)[0]], wells[minima]

    def _adiabatic(self, w: Array) -> Array:
        """Within a barrier, Gershgorin's bounds will do for the lowest curve and the highest."""
        own = diagonal_of(w)
        radius = abs(w).sum(-1) - abs(own)
        curves = np.sort(own - radius)
        curves[..., -1] = (own + radius).max(-1)
        exact = ~(curves[..., 0] > self._highest)
        curves[exact] = eigenvalues(w[exact])
        return curves

    def _tabulate(self) -> None:
        self._sweeper = Sweeper(self.system)

    def _window(self, energy: Array) -> tuple[int, int]:
        """The first and the last edge to meet at. There are three or more, for a majority."""
        edges = np.append(self._edges[self._floors < energy.max()], self._deepest)
        return max(edges.min() - 1, 0), min(edges.max() + 1, len(self.length))

    def _route(
        self, energy: Array, window: tuple[int, int], leftward: bool, exposed: Array | bool = False
    ) -> Route:
        """The energies fall. Those that are `exposed` may have a Y that starts out negative.

        A positive Y stays so in a barrier, and det u then has no zeros there.
        """
        (low, high), count = window, len(self.length)
        sectors = np.arange(count - 1, low - 1, -1) if leftward else np.arange(high)
        excess = (self._lowest[sectors, None] - energy) / self.kinetic
        within = ((sectors >= low) & (sectors < high))[:, None]
        turned = np.logical_or.accumulate((excess <= 0) | within | exposed)
        # A start is forgotten only as fast as the links let a solution grow.
        folds = np.minimum(np.sqrt(abs(excess)) * self.length[sectors, None], STEEPEST) * ~turned
        crossed = np.cumsum(folds[::-1], axis=0)[::-1] - folds < self._depth
        crossed = np.logical_or.accumulate(crossed[:, ::-1], axis=1)[:, ::-1]
        unsound = crossed & self._steep(energy)[sectors]
        if unsound.any():
            unsound &= self._unsound(energy)[sectors]
        return Route(sectors, leftward, crossed, turned, unsound)

    def _sides(
        self,
        sweeper: Sweeper,
        energy: Array,
        outer: Array,
        window: tuple[int, int],
        counted: int = 0,
    ) -> tuple[Array, Array]:
        """(2, edges, energies, N, N) Y from both sides, and the zeros for the `counted` energies.

        The `sweeper` is this problem's, or that of one which differs by an imaginary trifle.
        """
        real, size, edges = energy.real, outer.shape[-1], window[1] - window[0] + 1
        order, starts = np.argsort(-real), (sweeper.system.start(energy)[0][0], -outer)
        zeros = self._zeros_beyond(real) + np.zeros((edges, len(energy)), int)
        # Beside a charge, there may be a well beyond r_max.
        exposed = (diagonal_of(outer).real > 0).any(1) | (zeros[0] > 0)
        ratios = np.zeros((2, edges, *outer.shape), np.result_type(*starts))
        for side, way in enumerate([np.s_[:], np.s_[::-1]]):
            route = self._route(real[order], window, side == 1, exposed[order] & (side == 1))
            route = route._replace(counted=route.counted & (order < counted))
            held = size * (size * route.counted + _TERMS * route.crossed).sum(0)
            for part in np.unique(parts := np.cumsum(held) // _HELD):
                own = order[mask := parts == part]
                ratio, passed = sweeper.sweep(route.of(mask), starts[side][own], energy[own], edges)
                ratios[side][:, own] = ratio[way]
                zeros[:, own] += passed[way]
        return ratios, zeros[:, :counted]

    def _scales(self, energy: Array, window: tuple[int, int]) -> Array:
        sectors = np.minimum(np.arange(window[0], window[1] + 1), len(self.length) - 1)
        return scales(self.system, self._sweeper.reference(sectors[:, None], energy), sectors)

    def _meeting(
        self,
        energy: Array,
        counted: int,
        change: Value = 0.0,
        window: tuple[int, int] | None = None,
    ) -> Meeting:
        window, outer = window or self._window(energy), self._outer(energy) + change
        (left, right), zeros = self._sides(self._sweeper, energy, outer, window, counted)
        return Meeting(matching_of(left, right, self._scales(energy, window)), zeros)

    def guess(self, n: Array, low: Array, high: Array) -> tuple[Array, Array]:
        def tried(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matching, zeros = self._meeting(energy, len(energy), window=(edge, edge))
            return np.arctan(eigenvalues(matching[0])), np.asarray(zeros[0])

        # At a wall, Y is infinite whatever the energy.
        edge, (start, spread) = max(self._deepest, 1), super().guess(n, low, high)
        if len(n) * self.system.channels.size**2 < _WORTH_SHARING:
            return start, spread
        return estimates(tried, n, start, (low, high), float(self.threshold), self._rtol), spread

    def trial(self, n: Array, energy: Array, step: Array, spread: Array) -> Trial:
        """The iteration asks again for the levels that it is done with, and those are not swept."""
        last = (
            np.full((3 + self.extras, len(n)), np.nan) if self._last is None else self._last.copy()
        )
        going = (energy != last[0]) & ~(abs(last[1]) <= self._rtol)
        if going.any():
            new = super().trial(n[going], energy[going], step[going], spread[going])
            last[:, going] = energy[going], new.value, new.slope, *new.extras
        self._last = last
        return Trial(last[1], last[2], tuple(last[3:]))

    def _reaches_end(self, energy: Array) -> bool:
        highest, exposed = energy.max(keepdims=True), self.system.channels.coulomb is not None
        return bool(self._route(highest, self._window(highest), True, exposed).crossed[0].any())


def channel_level(
    system: System,
    n: Array,
    near: Level | None,
    rtol: Value,
    tol: Array | None = None,
    split: float = DEGENERATE,
) -> Level:
    """As `locate`. With a `tol`, the level is also judged."""

    def everywhere(n: Array, near: Level | None) -> Level:
        return locate(ChannelSpectrum(system, tol is not None, split), n, near, rtol, tol)

    if in_jax(system, n, near, rtol, tol):
        return everywhere(n, near)
    highest = np.inf if near is None or tol is not None else near.energy.max()
    level = locate(WellSpectrum(system, highest, tol is not None, split, rtol), n, near, rtol, tol)
    level = Level(*map(np.array, np.broadcast_arrays(*level)))
    for index in np.flatnonzero(np.isin(level.status, _MISMATCHED)):
        own = np.s_[index : index + 1]
        again = everywhere(n[own], jax.tree.map(lambda x, own=own: x[own], near))
        for field, value in zip(level, again, strict=True):
            field[own] = value
    return level
