"""Index tables that lead the kernel over the nodes of a grid, block by block."""

from fractions import Fraction
from functools import cache, lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from .._core.arrays import AnyArray, repeat_last
from .._methods.cell import STENCIL


class Capacity(NamedTuple):
    """Sizes to pad to, so that grids of many sizes share one compiled kernel."""

    blocks: int
    segments: int


class Route(NamedTuple):
    """One direction of travel. Each segment has its own copy of the nodes at its ends."""

    #: (blocks, block + 2) nodes of each block, and (blocks, block) which of its steps are real.
    window: AnyArray
    mask: AnyArray
    #: (blocks,) the segment that a block opens; 0 for none, and for the first.
    opens: AnyArray
    #: (STENCIL, segments) the nodes from either end of each segment inward.
    heads: AnyArray
    tails: AnyArray
    #: (segments,) the number of blocks up to the end of each segment.
    closes: AnyArray
    #: The number of real blocks, or None if there is no padding.
    count: AnyArray
    #: (nodes,) each node's place among the block centres, followed by the segment edges.
    slot: AnyArray
    #: +1 or -1.
    direction: AnyArray


def blocks_in(counts: tuple[int, ...], block: int) -> int:
    return sum(-((1 - steps) // block) for steps in counts)


def node_capacity(capacity: Capacity, block: int) -> int:
    return capacity.blocks * block + 2 * capacity.segments


def _route(counts: tuple[int, ...], block: int, capacity: Capacity | None, mirror: bool) -> Route:
    starts = np.cumsum([0, *(steps + 1 for steps in counts)])
    first, last = starts[:-1], starts[1:] - 1
    # A segment's inner nodes are shared evenly among its blocks, so that none is nearly empty.
    cuts = [
        begin + 1 + np.arange(n + 1) * (steps - 1) // n
        for begin, steps in zip(first, counts, strict=True)
        for n in [blocks_in((steps,), block)]
    ]
    sizes = np.concatenate([np.diff(cut) for cut in cuts])
    lead = np.concatenate([cut[:-1] for cut in cuts]) - 1
    spans = np.array([len(cut) - 1 for cut in cuts])
    direction = -1 if mirror else 1
    if mirror:
        lead, sizes, spans = (lead + sizes + 1)[::-1], sizes[::-1], spans[::-1]
        first, last = last[::-1], first[::-1]
    blocks, segments = capacity or (len(sizes), len(counts))
    window = lead[:, None] + direction * np.minimum(np.arange(block + 2), sizes[:, None] + 1)
    mask = np.zeros((blocks, block), bool)
    mask[: len(sizes)] = np.arange(block) < sizes[:, None]
    closes = np.cumsum(spans)
    opens = np.zeros(blocks, np.int32)
    opens[closes[:-1]] = np.arange(1, len(counts))
    slot = np.zeros(starts[-1] if capacity is None else node_capacity(capacity, block), np.int32)
    slot[window[:, 1:-1][mask[: len(sizes)]]] = np.flatnonzero(mask)
    slot[first] = mask.size + np.arange(len(counts))
    slot[last] = slot[first] + 1
    slot[starts[-1] :] = slot[starts[-1] - 1]
    inward = direction * np.arange(STENCIL)
    return Route(
        repeat_last(window, blocks).astype(np.int32),
        mask,
        opens,
        repeat_last(first[:, None] + inward, segments).T.astype(np.int32),
        repeat_last(last[:, None] - inward, segments).T.astype(np.int32),
        repeat_last(closes, segments).astype(np.int32),
        None if capacity is None else np.int32(len(sizes)),
        slot,
        np.float64(direction),
    )


_remembered = lru_cache(maxsize=32)(_route)


def route(counts: tuple[int, ...], block: int, capacity: Capacity | None, mirror: bool) -> Route:
    return (_remembered if sum(counts) <= 2**16 else _route)(counts, block, capacity, mirror)


@cache
def _gregory(order: int) -> np.ndarray:
    """What Gregory's rule adds to unit weights at one end."""
    series: list[Fraction | int] = [Fraction(1)]
    for n in range(1, order + 1):
        series.append(-sum(series[i] * Fraction((-1) ** (n - i), n - i + 1) for i in range(n)))
    weights = [
        -sum(series[k + 1] * (-1) ** (k - node) * comb(k, node) for k in range(node, order))
        for node in range(order)
    ]
    return np.array(weights, float)


def quadrature(counts: tuple[int, ...]) -> np.ndarray:
    """Weights for ∫ dt over all nodes, with high-order corrections at each segment's ends."""
    parts = []
    for steps in counts:
        weights, correction = np.ones(steps + 1), _gregory(min(12, steps))
        weights[: len(correction)] += correction
        weights[::-1][: len(correction)] += correction
        parts.append(weights)
    return np.concatenate(parts)
