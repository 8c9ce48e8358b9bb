"""A concrete problem as the planner sees it: V/kinetic on points that resolve it.

Lengths here are in units of the interval, so that nothing depends on the user's units.
"""

import numpy as np

from .._core.arrays import AnyArray, peek
from .._core.status import Status, failure
from .._problems import Domain
from .grid import declared_edges, edges_of
from .samples import evaluate, regular_origin
from .survey import Break, inside, survey

NEEDS_GRID = (
    "The solver cannot choose a grid under jit or vmap, because that needs concrete values. Pass "
    "grid= the grid of an earlier result, or an integer for that many equal steps."
)


def known(x: object) -> AnyArray:
    if (value := peek(x)) is None:
        raise ValueError(NEEDS_GRID)
    return value


class Terrain:
    """`spin` is the value of l·s to include with a spin-orbit term."""

    def __init__(self, domain: Domain, tol: float, spin: float = 0.0) -> None:
        self.domain, self._spin = domain, spin
        inner: list[tuple[float, int | float]] = []
        declared = declared_edges(domain) or ()
        edges = known(edges_of(declared, domain))
        # A power of two, so that scaling moves no point across a jump.
        self.length = 2.0 ** np.round(np.log2(edges[-1] - edges[0]))
        #: Multiply an energy by this to get it in the planner's units.
        self.strength = self.length**2 / float(known(domain.kinetic))
        if not (self.strength > 0 and np.isfinite(self.strength) and edges[-1] > edges[0]):
            raise failure(Status.INVALID_PROBLEM, Status.INVALID_PROBLEM.message)
        self._survey = survey(self.sample, edges / self.length, domain.radial, domain.origin, tol)
        self.breaks = [Break(b.position * self.length, b.jump) for b in self._survey.breaks]
        inner += zip(edges[1:-1], declared, strict=True)
        inner += [(b.position, float(b.position)) for b in self.breaks]
        self.inner = tuple(edge for _, edge in sorted(inner))
        self.edges = known(edges_of(self.inner, domain)) / self.length
        self.regular = domain.origin and bool(
            known(regular_origin(domain, self.edges[1] * self.length))
        )
        low, high = self._survey.low, self._survey.high
        points = np.concatenate([0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high])
        start, stop = inside(self.edges, domain.origin)
        segment = self.segment(points)
        points = points[(points > start[segment]) & (points < stop[segment])]
        self.x = np.unique(np.concatenate([points, start, stop]))
        self.q: AnyArray = self.sample(self.x)

    def segment(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], x)

    def derivatives(self) -> np.ndarray:
        """(6, points) sizes of the first six derivatives."""
        panel = np.maximum(np.searchsorted(self._survey.low, self.x) - 1, 0)
        return self._survey.derivatives[panel].T

    def sample(self, x: np.ndarray) -> AnyArray:
        r = x * self.length
        v = known(evaluate(self.domain.potential, r))
        with np.errstate(all="ignore"):
            if self.domain.spin_orbit is not None:
                v = v + self._spin * known(evaluate(self.domain.spin_orbit, r))
            q: AnyArray = np.where(v.real * self.strength > 1e100, 1e100, v * self.strength)
        bad = ~np.isfinite(q)
        if self.domain.origin:
            # Formulas such as 1/(1 - exp(-r)) break down far below any radius that a grid uses.
            q, bad = np.where(bad, 0, q), bad & (x > 1e-13)
        if bad.any():
            cause = Status.INVALID_POTENTIAL
            raise failure(
                cause, f"V({r[bad].min():.6g}) = {v[bad][r[bad].argmin()]}. {cause.message}"
            )
        return np.where(np.real(q) < -1e100, -1e100, q)

    def subdivide(self, intervals: np.ndarray) -> None:
        """Add points within the intervals that this mask selects."""
        low, width = self.x[:-1][intervals], np.diff(self.x)[intervals]
        added = (low[:, None] + width[:, None] * np.arange(1, 8) / 8).ravel()
        self.x, kept = np.unique(np.concatenate([self.x, added]), return_index=True)
        self.q = np.concatenate([self.q, self.sample(added)])[kept]

    def barrier(self, l: np.ndarray, langer: bool) -> np.ndarray:
        """The centrifugal term for each l, on a new last axis."""
        if not self.domain.radial:
            return np.zeros((*l.shape, 1))
        return (l * (l + 1) + 0.25 * langer)[..., None] / self.x**2

    def wkb_energy(self, n: float, l: float, ceiling: float) -> float:
        """Roughly the energy of level `n`, or `ceiling` if that is lower."""
        well = self.q.real + self.barrier(np.array(l), self.domain.origin)
        bottom = well.min()

        def action(height: float) -> float:
            return np.trapezoid(np.sqrt(np.maximum(bottom + height - well, 0)), self.x)

        low, high = 0.0, 1.0
        while action(high) < np.pi * (n + 1) and bottom + high < ceiling * self.strength:
            low, high = high, 8 * high
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if action(middle) < np.pi * (n + 1) else (low, middle)
        return min((bottom + high) / self.strength, ceiling)
