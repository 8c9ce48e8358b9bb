"""Where the nodes of a difference scheme lie.

A run is a row of equal steps, with a conversion from and to (u, u′) at its ends. The conversion
into it takes the first step, and the others are shared evenly among its sectors. Each sector has
its own copy of the nodes that it needs, so that no sector refers to another.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, repeat_last, rounded_up, xp
from ..._core.control import jit, stop_gradient
from ..._plan.grid import Segments, is_traced, steps_in
from ..._plan.maps import Geometry, Table, graded_origin, numbered, padded, place, table_of
from ..._plan.survey import NUDGE
from ..base import Resolution
from .magnus import STENCIL

#: A layout with more steps than this is not worth keeping.
_REMEMBERED = 2**16
#: The node that stands for r = 0 lies this fraction of a step from it: sin(r)/r is NaN there.
_OFF_ORIGIN = 1e-7
#: Under `jit` one stretch may span many decades, and says nothing of the round-off in a position.
#: This many steps stand for it.
_TRACED_SPAN = 1e3


class Sectors(NamedTuple):
    steps: Array
    #: Its two `conversions`, by index.
    enters: Array
    leaves: Array


class Layout(NamedTuple):
    """The nodes are (block + 2, sectors) for the steps, then (STENCIL, 2, runs) for the ends."""

    table: Table
    #: Each node's segment, its distance into that in steps, and ±1 if it must move off a
    #: breakpoint.
    segment: Array
    t: Array
    inward: Array
    #: The most steps of which that move is in proportion to the length.
    span: Array
    #: For equal steps from the origin, the other place of each node, for a stretch of length 1.
    graded: Geometry | None
    sectors: Sectors
    #: For each edge between sectors, the node whose step is its unit of length.
    units: Array
    #: For each run, and for the end of the last, its first edge; and whether the run is real.
    joints: Array
    used: Array
    #: Each node's run, and how far along that it lies.
    run: Array
    share: Array


def _shares(totals: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Even shares of each total: which total, and the start and size of each share."""
    owner, index = numbered(parts)
    start, stop = ((index + i) * totals[owner] // parts[owner] for i in (0, 1))
    return owner, start, stop - start


def _layout(segments: Segments, block: int, graded: bool, resolution: Resolution) -> Layout:
    table = table_of(segments, resolution.refinement)
    counts = np.asarray(table.steps)
    short = resolution.dense or resolution.varying
    segment, begin, length = _shares(counts, counts // STENCIL if short else counts**0)
    run, offset, steps = _shares(length - 1, -((1 - length) // block))
    real_runs, real_sectors = runs, sectors = len(length), len(steps)
    if (per_octave := resolution.per_octave) is not None:
        runs = rounded_up(runs, 8 // per_octave, per_octave)
        sectors = rounded_up(sectors, 128 // per_octave, per_octave)
    window = begin[run] + offset + np.minimum(np.arange(block + 2)[:, None], steps + 1)
    inward = np.arange(STENCIL)[:, None]
    stencil = np.stack([begin + inward, begin + length - inward], axis=1)

    def nodes(of_sectors: np.ndarray, of_runs: np.ndarray) -> np.ndarray:
        parts = (repeat_last(of_sectors.T, sectors), repeat_last(of_runs.T, runs))
        return np.concatenate([part.T.ravel() for part in parts])

    owner, t = nodes(segment[run] + 0 * window, segment + 0 * stencil), nodes(window, stencil)
    enters, leaves = (
        (run + 1) * (offset == 0),
        (runs + run + 1) * (offset + steps == length[run] - 1),
    )
    columns = (np.append(x, np.zeros(sectors - real_sectors, int)) for x in (steps, enters, leaves))
    own = nodes(run + 0 * window, np.arange(real_runs) + 0 * stencil)
    last = (block + 2) * sectors + runs + real_runs - 1
    other = None
    if graded:
        other = Geometry(*(x[np.where(owner == 0, t, 0)] for x in graded_origin(int(counts[0]))))
    return Layout(
        padded(table, runs),
        owner,
        1.0 * t,
        1.0 * ((t == 0) & (xp.take(table.low, owner) == 0))
        - ((t == counts[owner]) & (xp.take(table.high, owner) == 1)),
        np.array(_TRACED_SPAN if is_traced(segments) else np.inf),
        other,
        Sectors(*columns),
        repeat_last(np.append(np.arange(real_sectors), last), sectors + 1),
        repeat_last(np.append(np.flatnonzero(enters), real_sectors), runs + 1),
        np.where(np.arange(runs) < real_runs, 1.0, 0.0),
        own,
        (t - begin[own]) / length[own],
    )


_remembered = lru_cache(maxsize=32)(_layout)


def layout_of(segments: Segments, block: int, graded: bool, resolution: Resolution) -> Layout:
    small = not is_traced(segments) and steps_in(segments) <= _REMEMBERED
    return (_remembered if small else _layout)(segments, block, graded, resolution)


@jit
def nodes_of(
    layout: Layout, edges: Array, origin: Array, from_zero: Array
) -> tuple[Geometry, Array]:
    """The nodes, and the points at which to sample them, which are just off any breakpoint."""
    nodes = place(layout.table, edges, layout.segment, layout.t)
    if layout.graded is not None:
        other = layout.graded._replace(
            r=layout.graded.r * edges[1], step=layout.graded.step * edges[1]
        )
        even = from_zero | (layout.segment > 0)
        nodes = Geometry(*(xp.where(even, a, b) for a, b in zip(nodes, other, strict=True)))
    span = xp.take(xp.take(xp.diff(edges), layout.table.stretch), layout.segment)
    span = xp.minimum(span, layout.span * stop_gradient(nodes.step))
    nudge = xp.minimum(NUDGE * xp.maximum(abs(nodes.r), span), nodes.step / 2)
    at_origin = origin & (layout.segment == 0) & (layout.t == 0)
    nudge = xp.where(at_origin, from_zero * _OFF_ORIGIN * nodes.step, nudge)
    return nodes, nodes.r + layout.inward * nudge
