"""The grid: segments of equal steps, one or more between each pair of breakpoints."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from .._core.arrays import AnyArray, namespace, peek
from .._problems import Domain

MAX_STEPS = 2**20
MIN_STEPS = 8


class Segment(NamedTuple):
    #: Which stretch between two edges holds it, and its ends as fractions of that.
    stretch: int
    low: float = 0.0
    high: float = 1.0
    logarithmic: bool = False


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Grid:
    """The steps that a solver took. Pass a result's `grid` back as `grid=` to reuse them.

    A grid is hashable and holds no traced arrays, so it can be closed over by a jitted function or
    passed to one. It stretches with the ends and the breakpoints of the problem.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> jn.phase_shifts(problem, 25.0, grid=2048).grid.steps
    2048
    """

    _segments: tuple[Segment, ...]
    _counts: tuple[int, ...]
    #: Each inner edge: the index of a declared breakpoint, or a position as a float.
    _edges: tuple[int | float, ...]
    #: How many breakpoints the problem declared, and whether it starts at r = 0.
    _made_for: tuple[int, bool]
    #: Equal steps by request. Nothing then keeps Z within reach of the series.
    _equal: bool = False
    _l_max: int | None = None

    @property
    def steps(self) -> int:
        """The total number of steps."""
        return sum(self._counts)

    def __repr__(self) -> str:
        return f"Grid(steps={self.steps}, segments={len(self._counts)})"


def signature(domain: Domain) -> tuple[int, bool]:
    return len(domain.breakpoints), domain.origin


def scaled(grid: Grid, factor: float) -> Grid:
    """The same segments with about `factor` times the steps."""
    return replace(grid, _counts=tuple(whole_blocks(n * factor) for n in grid._counts))


def whole_blocks(steps: float) -> int:
    return 8 * max(2, math.ceil(steps / 8))


def edges_of(inner: tuple[int | float, ...], domain: Domain) -> AnyArray:
    """The ends of the interval with the `inner` edges between them."""
    points = [domain.breakpoints[edge] if isinstance(edge, int) else edge for edge in inner]
    edges = [domain.ends[0], *points, domain.ends[1]]
    return namespace(edges).stack(edges)


def declared_edges(domain: Domain) -> tuple[int, ...]:
    """The distinct breakpoints inside the interval, in order; as listed if any is traced."""
    values = [peek(point) for point in (*domain.ends, *domain.breakpoints)]
    if any(value is None for value in values):
        return tuple(range(len(domain.breakpoints)))
    low, high, *points = map(float, values)
    gap = 1e-13 * max(abs(low), abs(high))
    kept: list[int] = []
    for index in sorted(range(len(points)), key=points.__getitem__):
        if (points[kept[-1]] if kept else low) + gap < points[index] < high - gap:
            kept.append(index)
    return tuple(kept)


def equal_steps(steps: int, domain: Domain) -> Grid:
    """`steps` steps, shared among the segments by length, or evenly if a length is traced."""
    inner = declared_edges(domain)
    fewest = MIN_STEPS * (len(inner) + 1)
    if not fewest <= steps <= MAX_STEPS:
        raise ValueError(
            f"grid = {steps} is too {'coarse' if steps < fewest else 'fine'}: this problem takes "
            f"from {fewest} to {MAX_STEPS} steps."
        )
    edges = np.arange(len(inner) + 2.0)
    with jax.ensure_compile_time_eval():
        if (known := peek(edges_of(inner, domain))) is not None:
            edges = known
    marks = np.round((edges - edges[0]) / (edges[-1] - edges[0]) * (steps - fewest))
    counts = tuple(int(n) + MIN_STEPS for n in np.diff(marks))
    return Grid(
        tuple(map(Segment, range(len(counts)))), counts, inner, signature(domain), _equal=True
    )


def given_grid(grid: object, domain: Domain) -> Grid:
    """Check the `grid` argument of a solver."""
    if isinstance(grid, int | np.integer) and not isinstance(grid, bool):
        return equal_steps(int(grid), domain)
    if not isinstance(grid, Grid):
        raise TypeError(
            f"grid must be None, a Python integer or the grid of an earlier result, not {grid!r}."
        )
    if grid._made_for != signature(domain):
        raise ValueError(
            "This grid was made for a problem with another number of breakpoints or another kind "
            "of left end. Choose one for this problem with grid=None."
        )
    return grid
