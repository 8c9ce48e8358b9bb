"""Laying a fixed number of pieces, so that each asks for the same share of the steps.

A piece has equal steps, in r or in log r. So it needs its length times the largest density that it
meets. The edges start where the running sum of the density passes equal amounts. Each round then
shortens the pieces that need more than the others.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import Array, xp
from ..._core.control import fori_loop
from ..grid import Segment

#: The rounds, and the power of its excess by which a piece shrinks in one, at most by that factor.
_ROUNDS, _DAMPING, _MOST_CHANGE = 8, 0.6, 8.0
#: The share of all pieces that goes evenly to all windows, which keeps running sums rising.
_SLIVER = 1e-6


class Density(NamedTuple):
    """What a method asks for, by window."""

    #: Steps in a unit of length; and in a unit of log r, if they may be logarithmic.
    even: Array
    logarithmic: Array | None = None


class Layout(NamedTuple):
    """The windows, and the part of the interval to cover."""

    marks: Array
    #: Those of the stretches; and the same with any kinks, each of which also ends a piece.
    edges: Array
    breaks: Array
    low: Array
    high: Array
    radial: bool


def places(totals: Array, marks: Array, wanted: Array) -> Array:
    """Where a running sum, which has these `totals` at the `marks`, reaches the `wanted` values."""
    index = xp.clip(xp.searchsorted(totals, wanted, side="right") - 1, 0, len(marks) - 2)
    (before, start), (after, stop) = (xp.stack([totals, marks])[:, index + i] for i in (0, 1))
    return start + xp.clip((wanted - before) / (after - before + 1e-300), 0, 1) * (stop - start)


def running_sum(amounts: Array) -> Array:
    """From 0 on."""
    return xp.append(0, xp.cumsum(amounts))


class _Pieces(NamedTuple):
    low: Array
    high: Array
    logarithmic: Array
    #: The steps that each one needs.
    needed: Array


def _divided(
    layout: Layout, marks: Array, amounts: Array, fences: Array, size: int, count: Any
) -> tuple[Array, Array]:
    """The ends of `count` pieces, and copies of the last one up to `size`."""
    edges = xp.clip(layout.breaks, layout.low, layout.high)
    # Each stretch has one piece to start with, so that rounding takes nothing from a fence.
    covered = 1.0 * (xp.diff(edges) > 0)
    free = count - covered.sum()
    fences = fences * xp.minimum(free / (3 * fences.sum() + 1e-9), 1)
    amounts = amounts / amounts.sum() * (free - fences.sum()) + fences
    totals = running_sum(amounts)
    at_edges = xp.where(marks <= edges[:, None], totals, 0).max(1)
    firsts = running_sum(covered) + xp.rint(at_edges / totals[-1] * free)
    index = xp.minimum(np.arange(size), count - 1)
    stretch = (firsts[1:] <= index[:, None]).sum(1)
    first, parts, before, own = (
        xp.take(x, stretch) for x in (firsts, xp.diff(firsts), at_edges, xp.diff(at_edges))
    )
    shares = (index - first + np.array([[0], [1]])) / parts
    low, high = places(totals, marks, (before + own * shares).ravel()).reshape(2, size)
    low = xp.where(index == first, xp.take(edges, stretch), low)
    return low, xp.where(index + 1 == first + parts, xp.take(edges, stretch + 1), high)


def laid(layout: Layout, density: Density, size: int, steps: int, spare: bool = False) -> Segment:
    """`size` pieces of so many `steps`. With `spare`, those that are not needed stay unused."""
    marks = xp.clip(layout.marks, layout.low, layout.high)
    low, high, width = marks[:-1], marks[1:], xp.diff(marks)
    amounts = density.even * width
    if density.logarithmic is not None:
        amounts = xp.minimum(amounts, density.logarithmic * xp.log(high / low))
    # An edge falls just beyond the solution, so that no piece reaches from it far into a wall.
    index, alive, real = np.arange(len(width)), amounts > 0, width > 1e-12 * abs(high)
    before = xp.where(real & (index < index[:, None]), index, -1).max(1)
    after = xp.where(real & (index > index[:, None]), index, len(index)).min(1)
    beside = xp.take(xp.append(alive, False), xp.stack([before, after])).any(0)
    fences = 1.0 * (real & ~alive & beside)
    amounts = amounts + _SLIVER * real * (amounts.sum() + 1e-30)

    def improve(_: Any, carry: tuple[Array, Array, _Pieces]) -> tuple[Array, Array, _Pieces]:
        amounts, count, _ = carry
        start, stop = _divided(layout, marks, amounts, fences, size, count)
        meets = real & (high > start[:, None]) & (low < stop[:, None])
        needed = xp.where(meets, density.even, 0).max(1) * (stop - start)
        logarithmic = layout.radial & (start > 0) & (stop > 2 * start)
        if density.logarithmic is not None:
            other = xp.where(meets, density.logarithmic, 0).max(1) * xp.log(stop / start)
            logarithmic, needed = other < needed, xp.minimum(other, needed)
        used = np.arange(size) < count
        total = (needed * used).sum()
        excess = xp.where(meets, needed[:, None] * count / (total + 1e-300), 0).max(0)
        amounts = amounts * xp.clip(excess, 1 / _MOST_CHANGE, _MOST_CHANGE) ** _DAMPING
        amounts = amounts + _SLIVER * real * amounts.sum()
        pieces = _Pieces(start, stop, logarithmic, xp.where(used, needed, -1))
        return amounts, enough(total) if spare else count, pieces

    def enough(total: Array) -> Array:
        least = 3 * fences.sum() + (xp.diff(layout.breaks) > 0).sum()
        return xp.clip(xp.ceil(1.2 * total / steps) + least, 4, size)

    nothing = np.zeros(size)
    blank = _Pieces(nothing, nothing, nothing > 0, nothing)
    start = amounts, enough(amounts.sum()) if spare else np.array(1.0 * size), blank
    pieces = fori_loop(0, _ROUNDS, improve, jax.device_put(start))[2]
    stretch = (layout.edges[1:-1] <= pieces.low[:, None]).sum(1)
    left, right = (xp.take(layout.edges, stretch + i) for i in (0, 1))
    low, high = ((x - left) / (right - left) for x in (pieces.low, pieces.high))
    high = xp.where(pieces.high == right, 1, high)
    used = 1.0 * (pieces.needed >= 0) if spare else None
    return Segment(stretch, low, high, steps, pieces.logarithmic, used=used)
