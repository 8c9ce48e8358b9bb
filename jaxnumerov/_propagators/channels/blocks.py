"""Sweeping the blocks of a collision, one for each J, a group at a time.

In NumPy, each block crosses only a window of the sectors: from where its wave emerges from the
barrier, to where the long panels of the `tail` take over. So a block costs about the same for any
J and any range. Compiled code keeps its shapes, and takes every block through all the sectors.
"""

from dataclasses import replace

import jax
import numpy as np

from ..._core.arrays import Array, in_jax, xp
from ..._core.progress import with_progress
from ..._equation.coupling import Staggered
from .links import STEEPEST, Sectors
from .system import System
from .tail import Tail, bounds

#: Blocks are swept side by side while their matrices hold at most this many numbers: with tables,
#: which count as three energies at least, and with kicks.
_SIDE_BY_SIDE, _KICKED_TOGETHER = 2**11, 2**13
#: The share of `tol` for the start of a window and for each iteration in a panel; and the same for
#: the check. Without a tolerance, and at the least, they meet that goal.
_SHARE, _CHECK_SHARE, _STRICTEST = 1e-2, 5e-3, 1e-13
#: Blocks that have reached the end of their windows idle until they are this share of a group.
_IDLE = 0.25
#: An idle block crosses sectors that are this much shorter than its last, and change nothing.
_NO_LENGTH = 1e-30


def _first_sectors(system: System, energy: np.ndarray, goal: float) -> np.ndarray:
    """For each block, the last sector so deep in its barrier that a start there will do."""
    channels, (r, values, length, _) = system.channels, system.sectors
    if system.left.matched:
        return np.zeros(len(channels.l), int)
    floor = bounds(channels, values)[0].min(1)[:, None] + channels.thresholds.min(1) - energy.max()
    l = channels.l.min(1)
    lowest = floor / system.kinetic + l * (l + 1) / r[:, -1:] ** 2
    forbidden = np.logical_and.accumulate(lowest > 0)
    depths = np.sqrt(np.maximum(lowest, 0)) * length[:, None] * forbidden
    # The start is forgotten only as fast as the links let a solution grow.
    beyond = np.cumsum(np.minimum(depths, STEEPEST)[::-1], axis=0)
    return np.maximum((beyond > -np.log(goal) / 2).sum(0) - 1, 0)


def _through_windows(
    system: System, ratio: np.ndarray, energy: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """Y of each block after its own sectors, from the `first` to the one before `stop`."""
    while (active := np.flatnonzero(first < stop)).size:
        count = int(np.quantile((stop - first)[active], _IDLE))
        index = first[active] + np.arange(count)[:, None]
        used, index = index < stop[active], np.minimum(index, stop[active] - 1)
        r, values, length, real = (x[index] for x in system.sectors)
        length = length * np.where(used, 1, _NO_LENGTH)
        sectors = Sectors(r.swapaxes(1, 2), values.swapaxes(1, 2), length, real * used)
        part = replace(system, sectors=sectors, channels=Staggered(*system.channels.blocks(active)))
        ratio[active], first = part.sweep(ratio[active], energy), first + count
    return ratio


def sweep(
    system: System, start: Array, energy: Array, tol: Array | None, sizes: np.ndarray
) -> Array:
    """(blocks, energies, N, N) Y at r_max. If `tol` is None, no panel stands in for sectors.

    A block's channels beyond its entry in `sizes` only pad it, and their Y means nothing.
    """
    room = _KICKED_TOGETHER / len(energy) if system.kicked else _SIDE_BY_SIDE / max(len(energy), 3)
    count = len(sizes)

    def parts_for(blocks: int, size: int) -> int:
        return -(-blocks // max(int(room) // (size * size), 1))

    def whole(index: Array) -> Array:
        part = replace(system, channels=system.channels.blocks(index))
        return part.sweep(xp.take(start, index, axis=0), energy)

    if in_jax(system, start, energy):
        if (parts := parts_for(count, system.channels.size)) == 1:
            return system.sweep(start, energy)
        rows = np.minimum(np.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)
        ratios = jax.lax.map(jax.checkpoint(whole, prevent_cse=False), rows)
        return ratios.reshape(-1, *ratios.shape[2:])[:count]
    share = _CHECK_SHARE if system.checking else _SHARE
    goal = _STRICTEST if tol is None or np.isinf(tol) else max(share * float(tol), _STRICTEST)
    tail = None if tol is None else Tail.of(system, energy, goal)

    groups = [
        index
        for size in np.unique(sizes[sizes > 0])
        for index in np.array_split(
            np.flatnonzero(sizes == size), parts_for(sum(sizes == size), size)
        )
    ]
    ratios = start.astype(np.result_type(start, system.potential(1)))
    for index in with_progress(groups, "Summing over J"):
        size = sizes[index[0]]
        part = replace(system, channels=system.channels.blocks(index).leading(size))
        first, own = _first_sectors(part, energy, goal), np.s_[index, :, :size, :size]
        if tail is None:
            stop = np.full(len(index), len(system.sectors.r))
            ratios[own] = _through_windows(part, ratios[own], energy, first, stop)
        else:
            stop, through_tail = tail.beyond(part.channels, first)
            ratios[own] = through_tail(_through_windows(part, ratios[own], energy, first, stop))
    return ratios
