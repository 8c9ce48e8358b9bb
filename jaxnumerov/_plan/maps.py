"""Maps r = g(t) from equal steps in t to the nodes of a grid.

With u = √g′·y the equation keeps its form, and gains the term ¾(g″/g′)² - ½·g‴/g′.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, repeat_last, xp
from .grid import Segments, is_traced


class Geometry(NamedTuple):
    """g, g′, g″/2g′ and the extra term of the equation, at each node."""

    r: Array
    step: Array
    bend: Array
    schwarzian: Array


class Table(NamedTuple):
    """`Segments` as columns."""

    stretch: Array
    low: Array
    high: Array
    steps: Array
    logarithmic: Array


def table_of(segments: Segments, refinement: int) -> Table:
    """`segments`, with each step split in `refinement`."""
    columns = [*zip(*segments, strict=True)][: len(Table._fields)]
    if is_traced(segments):
        columns[3] = tuple(np.full(len(x.low), x.steps) for x in segments)
    table = Table(*map(xp.concatenate if is_traced(segments) else np.array, columns))
    return table._replace(steps=table.steps * refinement)


def padded(table: Table, size: int) -> Table:
    return Table(*(repeat_last(column, size) for column in table))


def numbered(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its place in that."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def place(table: Table, edges: Array, segment: Array, t: Array) -> Geometry:
    """The nodes that lie `t` steps into their `segment`, for stretches between `edges`."""
    left, right = xp.take(edges, table.stretch), xp.take(edges, table.stretch + 1)
    length = xp.where(right > left, right - left, 1.0)
    low = left + length * table.low
    high = xp.where((table.high == 1) & (right > left), right, left + length * table.high)
    log = table.logarithmic
    rate = xp.log(xp.where(log, high / xp.where(log, low, 1), 1)) / table.steps
    step = xp.where(log, 0, (high - low) / table.steps)
    low, high, rate, step, steps = (
        xp.take(x, segment) for x in (low, high, rate, step, table.steps)
    )
    r = xp.where(t == steps, high, low * xp.exp(rate * t) + step * t)
    return Geometry(r, rate * r + step, rate / 2, rate**2 / 4)


#: The graded map starts at this fraction of its length.
GRADED_START = 1e-10


@lru_cache(maxsize=8)
def graded_origin(steps: int) -> Geometry:
    """Nodes up to 1 that are evenly spaced, but for a fifth that close in on 0.

    The steps are equal in r + 0.16·r^¼ + 0.004·log r.
    """

    def derivative(x: np.ndarray, order: int) -> np.ndarray:
        straight = 0.004 * (x, 1, 0, 0)[order]
        return np.exp(x) + 0.16 * np.exp(x / 4) / 4**order + straight

    table = np.linspace(np.log(GRADED_START), 0, 1000)
    marks = derivative(table, 0)
    target, unit = np.linspace(marks[0], marks[-1], steps + 1, retstep=True)
    x = np.interp(target, marks, table)
    for _ in range(3):
        x -= (derivative(x, 0) - target) / derivative(x, 1)
    x[-1] = 0
    slope = unit / derivative(x, 1)
    second, third = (derivative(x, order) / derivative(x, 1) for order in (2, 3))
    schwarzian = slope**2 * (0.25 + 0.5 * third - 0.75 * second**2)
    return Geometry(np.exp(x), np.exp(x) * slope, slope * (1 - second) / 2, schwarzian)
