"""The grid: segments of equal steps, one or more between each pair of breakpoints."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import AnyArray, namespace, peek
from .._problems import Domain

MAX_STEPS = 2**20
MIN_STEPS = 12
#: Edges closer than this, relatively, are the same.
_GAP = 1e-13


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
    #: Each inner edge: the index of a declared breakpoint, or a position as a float. None if the
    #: breakpoints were traced, and so have to be put in order each time.
    _edges: tuple[int | float, ...] | None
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


def _sorted_edges(domain: Domain) -> AnyArray:
    """Traced breakpoints in order. Those outside the interval, or repeated, move to idle places."""
    (low, high), points = domain.ends, jnp.sort(jnp.stack(domain.breakpoints))
    gap = _GAP * jnp.maximum(abs(low), abs(high))
    useful = (
        (jnp.diff(points, prepend=-jnp.inf) > gap) & (points > low + gap) & (points < high - gap)
    )
    idle = low + (high - low) * (np.arange(len(points)) + 0.5**0.5) / len(points)
    return jnp.concatenate([low[None], jnp.sort(jnp.where(useful, points, idle)), high[None]])


def edges_of(inner: tuple[int | float, ...] | None, domain: Domain) -> AnyArray:
    """The ends of the interval with the `inner` edges between them."""
    if inner is None:
        return _sorted_edges(domain)
    points = [domain.breakpoints[edge] if isinstance(edge, int) else edge for edge in inner]
    edges = [domain.ends[0], *points, domain.ends[1]]
    return namespace(edges).stack(edges)


def declared_edges(domain: Domain) -> tuple[int, ...] | None:
    """The distinct breakpoints inside the interval, in order; None if that is not known yet."""
    values = [peek(point) for point in (*domain.ends, *domain.breakpoints)]
    if any(value is None for value in values):
        return None if domain.breakpoints else ()
    low, high, *points = map(float, values)
    gap = _GAP * max(abs(low), abs(high))
    kept: list[int] = []
    for index in sorted(range(len(points)), key=points.__getitem__):
        if (points[kept[-1]] if kept else low) + gap < points[index] < high - gap:
            kept.append(index)
    return tuple(kept)


def equal_steps(steps: int, domain: Domain) -> Grid:
    """`steps` steps, shared among the segments by length, or evenly if a length is traced."""
    inner = declared_edges(domain)
    stretches = len(domain.breakpoints if inner is None else inner) + 1
    fewest = MIN_STEPS * stretches
    if not fewest <= steps <= MAX_STEPS:
        raise ValueError(
            f"grid = {steps} is too {'coarse' if steps < fewest else 'fine'}: this problem takes "
            f"from {fewest} to {MAX_STEPS} steps."
        )
    edges = None if inner is None else peek(edges_of(inner, domain))
    edges = np.arange(stretches + 1.0) if edges is None else edges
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
