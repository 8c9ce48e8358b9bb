"""A concrete problem as the planners see it: Q = V/kinetic on points that resolve it.

Lengths here are in units of the interval without its tails, so that nothing depends on the user's
units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._core.arrays import Array
from .._core.status import Status, failure, too_many_steps
from .._equation import evaluate, wkb
from .grid import Segment, Segments, declared_edges, edges_of
from .maps import numbered
from .survey import Break, Stretches, Survey, inside, survey, within

#: Q beyond this size is a wall.
WALL = 1e100
#: Formulas such as 1/(1 - exp(-r)) break down below this radius, which no grid needs.
_UNUSED = 1e-13
#: Two surveys have found one break if they agree to this: at a jump, and at a kink.
_SAME = {True: 1e-11, False: 1e-6}
#: No method takes this many steps, so they are not laid out.
_MOST_PIECES = 2**22
#: A profile has its points at these fractions of each window of a survey, which spaces them evenly.
_QUARTERS = (0.25, 0.75)


class PlannedChange(NamedTuple):
    """A change in V/kinetic that a grid must follow, and where the wave feels it, by place."""

    in_q: Callable[[np.ndarray], np.ndarray]
    matters: Callable[[np.ndarray], np.ndarray]


def regular_origin(domain: Domain, length: Array) -> Array:
    """Whether V stays finite as r → 0, judged within the first stretch, of this `length`."""
    return _stays_finite(lambda r: evaluate(domain.potential, r) / domain.kinetic, length)


def _stays_finite(q: Callable[[Any], Array], length: Array) -> Array:
    near, far = abs(q(length * np.array([1e-8, 1e-5])))
    return near <= 1.1 * far + 1 / length**2


class Profile:
    """`domain` has no derivatives. `spin` is the value of l·s to include with a spin-orbit term."""

    def __init__(
        self, domain: Domain, tol: float, spin: float = 0.0, change: PlannedChange | None = None
    ) -> None:
        self.domain, self._spin, self._change = domain, spin, change
        declared = declared_edges(domain) or ()
        edges = np.asarray(edges_of(declared, domain))
        # A power of two, so that scaling moves no point across a jump.
        core = np.array(domain.core())
        self.length = 2.0 ** np.round(np.log2(core[1] - core[0]))
        #: Multiply an energy by this to get it in the units of Q.
        self.strength = self.length**2 / domain.kinetic
        if not (self.strength > 0 and np.isfinite(self.strength) and edges[-1] > edges[0]):
            raise failure(Status.INVALID_PROBLEM, Status.INVALID_PROBLEM.message)
        stretches = Stretches(edges / self.length, core / self.length, domain.radial, domain.origin)
        self._found = self._surveys(stretches, tol)
        #: That of the change in Q, if the grid has to follow one.
        self._changing = change and survey(self.change, stretches, tol)
        self.breaks = [Break(b.position * self.length, b.jump) for b in self._breaks()]
        inner: list[tuple[float, tuple[int, ...] | float]] = [
            *zip(edges[1:-1], declared, strict=True)
        ]
        inner += [(b.position, float(b.position)) for b in self.breaks]
        self.inner = tuple(edge for _, edge in sorted(inner, key=lambda pair: pair[0]))
        self.edges = np.asarray(edges_of(self.inner, domain)) / self.length

        surveys = filter(None, [*self._found, self._changing])
        low, high = np.concatenate([found[:2] for found in surveys], axis=1)
        points = within(low, high, _QUARTERS).ravel()
        start, stop = inside(self.edges, domain.origin)
        stretch = self.stretch(points)
        points = points[(points > start[stretch]) & (points < stop[stretch])]
        self._place(np.unique(np.concatenate([points, start, stop])))
        self.regular = domain.origin and bool(
            _stays_finite(lambda x: np.interp(x, self.x, abs(self.q)), self.edges[1])
            and _stays_finite(self.change, self.edges[1])
        )

    @property
    def _limit(self) -> Array | float:
        """What a cut has taken off Q. With it, V shows a survey the round-off that it has."""
        return 0.0 if self.domain.offset is None else self.domain.offset * self.strength

    def _surveys(self, stretches: Stretches, tol: float) -> list[Survey]:
        """That of Q comes first."""
        return [survey(lambda x: self.sample(x) + self._limit, stretches, tol, _QUARTERS)]

    def _breaks(self) -> list[Break]:
        """Each place once, where a jump gives it most sharply. Only the problem's own are jumps."""
        found = [(x, x.jump) for own in self._found for x in own.breaks]
        if self._changing and (change := self._change):
            breaks = self._changing.breaks
            found += [(x, False) for x in breaks if change.matters(x.position * self.length)]
        kept: list[Break] = []
        for (position, sharp), jump in sorted(found, key=lambda x: not x[0].jump):
            if all(abs(position - x.position) > _SAME[sharp] for x in kept):
                kept.append(Break(position, jump))
        return kept

    def _place(self, x: np.ndarray) -> None:
        """The survey has sampled all these points, but for those of a break or of a change."""
        found = self._found[0]
        index = np.minimum(np.searchsorted(found.points, x), len(found.points) - 1)
        self.x, self.q = x, found.values[index] - self._limit
        if (new := found.points[index] != x).any():
            self.q[new] = self.sample(x[new])

    def _strength(self, x: np.ndarray) -> Array:
        """Q over V."""
        return self.strength

    def stretch(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], x)

    def scale(self) -> np.ndarray:
        """At each point, the length that counts as the size of the problem."""
        return np.maximum(abs(self.x) * self.domain.is_cut, 1)

    def sliver(self) -> np.ndarray:
        """A tiny amount for each interval, to keep running sums rising."""
        return 1e-6 * np.diff(self.x) / self.scale()[1:]

    def widths(self) -> np.ndarray:
        """Between neighbouring points; 0 across an edge."""
        x, stretch = self.x, self.stretch(self.x)
        return (x[1:] - x[:-1]) * (stretch[1:] == stretch[:-1])

    def derivatives(self) -> np.ndarray:
        """(6, points) sizes of the first six derivatives."""
        return self._derivatives_in(self._found[0])

    def change(self, x: np.ndarray) -> np.ndarray:
        """The change in Q that the grid has to follow, or 0."""
        if (change := self._change) is None:
            return np.zeros(x.shape)
        q = change.in_q(x * self.length) * self.length**2
        return q / np.maximum(abs(q) / WALL, 1)

    def change_derivatives(self) -> np.ndarray | float:
        return self._derivatives_in(self._changing) if self._changing else 0.0

    def _derivatives_in(self, found: Survey) -> np.ndarray:
        return found.derivatives.take(
            np.maximum(np.searchsorted(found.low, self.x, "right") - 1, 0), axis=1
        )

    def variation(self) -> np.ndarray:
        """The inverse of the length over which kinetic or weight changes, at each point."""
        return np.zeros(len(self.x))

    def drift(self, energy: float) -> np.ndarray | float:
        """What they add to the `derivatives` at an energy of this size, for equal steps."""
        return 0.0

    def sample(self, x: np.ndarray) -> np.ndarray:
        r = x * self.length
        v = np.asarray(evaluate(self.domain.potential, r))
        if self.domain.spin_orbit is not None:
            v = v + self._spin * np.asarray(evaluate(self.domain.spin_orbit, r))
        q = v * (strength := self._strength(x))
        if (abs(q) < WALL).all():
            return q
        q = np.where(np.real(v) * strength > WALL, WALL, q)
        bad = ~np.isfinite(q)
        if self.domain.origin:
            q, bad = np.where(bad, 0, q), bad & (x > _UNUSED)
        if bad.any():
            cause, r = Status.INVALID_POTENTIAL, self.domain.position(r)
            raise failure(
                cause, f"V({r[bad].min():.6g}) = {v[bad][r[bad].argmin()]}. {cause.message}"
            )
        return np.where(np.real(q) < -WALL, -WALL, q)

    def subdivide(self, intervals: np.ndarray) -> None:
        """Add points within the intervals that this mask selects."""
        low, width = self.x[:-1][intervals], np.diff(self.x)[intervals]
        added = (low[:, None] + width[:, None] * np.arange(1, 8) / 8).ravel()
        self._add(added)

    def _add(self, x: np.ndarray) -> None:
        self.x, kept = np.unique(np.concatenate([self.x, x]), return_index=True)
        self.q = np.concatenate([self.q, self.sample(x)])[kept]

    def barrier(self, l: np.ndarray, langer: bool) -> np.ndarray:
        """The centrifugal term for each l, on a new last axis."""
        if not self.domain.radial:
            return np.zeros((*l.shape, 1))
        return (l * (l + 1) + 0.25 * langer)[..., None] / self.x**2

    def wkb_energy(self, n: Any, l: Any, ceiling: Any) -> Any:
        """Roughly the energy of level `n`, or `ceiling` if that is lower."""
        well = np.real(self.q) + self.barrier(np.array(l), self.domain.origin)
        well = well + wkb.CRITICAL_MARGIN * self.variation() ** 2
        widths = np.asarray(wkb.cells(self.widths()))
        return wkb.level(well, widths, n + 1, np.asarray(self.strength), ceiling)

    def divided(self, amounts: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
        """Pieces from point `first` on, that each hold at most 1 of the `amounts` between points.

        Returns the stretch of each piece, and its ends.
        """
        x, stretch = self.x[first:].copy(), self.stretch(self.x[first:])
        total = np.concatenate([[0], np.cumsum((amounts + self.sliver())[first:])])
        starts = np.searchsorted(stretch, np.arange(len(self.edges) - 1))
        stops = np.append(starts[1:], len(x)) - 1
        if not total[-1] <= _MOST_PIECES:
            raise too_many_steps(total[-1])
        counts = np.maximum(np.ceil(total[stops] - total[starts]), 1).astype(int)
        owner, index = numbered(counts)
        share = (total[stops] - total[starts]) / counts
        low = np.interp(total[starts][owner] + share[owner] * index, total, x)
        low = np.where(index == 0, self.edges[owner], low)
        low[0] = x[0] if first else low[0]
        high = np.append(low[1:], self.edges[-1])
        return owner[high > low], low[high > low], high[high > low]

    def intervals(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last interval between points that each piece touches."""
        first, last = np.searchsorted(self.x, low, "right"), np.searchsorted(self.x, high)
        return np.clip(first - 1, 0, len(self.x) - 2), np.clip(last - 1, 0, len(self.x) - 2)

    def shared_out(
        self, amounts: np.ndarray, low: np.ndarray, high: np.ndarray, parts: np.ndarray
    ) -> np.ndarray:
        """New amounts, of which each piece holds its `parts`. Within it they lie as the old did."""
        total = np.concatenate([[0], np.cumsum(amounts + self.sliver())])
        marks = np.interp(np.append(low, high[-1]), self.x, total)
        return np.diff(np.interp(total, marks, np.append(0, np.cumsum(parts))))

    def segments(self, stretch: np.ndarray, low: np.ndarray, high: np.ndarray) -> Segments:
        """Pieces as segments of one step. Those that span a large ratio are halved in log r."""
        logarithmic = self.domain.radial & (low > 0) & (high > 2 * low)
        start, length = self.edges[stretch], np.diff(self.edges)[stretch]
        columns = (
            stretch,
            (low - start) / length,
            (high - start) / length,
            0 * stretch + 1,
            logarithmic,
        )
        return tuple(map(Segment, *(column.tolist() for column in columns)))
