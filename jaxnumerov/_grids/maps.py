"""Maps r = g(t) from equal steps in t to the nodes of a grid.

With u = √g′·y the equation keeps its form, and gains the term ¾(g″/g′)² - ½·g‴/g′.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.arrays import AnyArray, namespace


class Geometry(NamedTuple):
    """g, g′, g″/2g′ and the extra term of the equation, at each node."""

    r: AnyArray
    step: AnyArray
    bend: AnyArray
    schwarzian: AnyArray


def stretch(low: AnyArray, high: AnyArray, counts: np.ndarray, logarithmic: np.ndarray) -> Geometry:
    """The nodes of segments from `low` to `high`, in steps that are equal in r or in log r."""
    xp = namespace(low, high)
    segment = np.repeat(np.arange(len(counts)), counts + 1)
    t = np.arange(len(segment)) - (np.cumsum(counts + 1) - counts - 1)[segment]
    steps, log = counts[segment], logarithmic[segment]
    last, zero = t == steps, np.zeros(len(t))
    step = ((high - low) / counts)[segment]
    r = low[segment] + step * t
    if not log.any():
        return Geometry(xp.where(last, high[segment], r), step, zero, zero)
    rate = (xp.log(xp.where(logarithmic, high / xp.where(logarithmic, low, 1), 1)) / counts)[
        segment
    ]
    r = xp.where(last, high[segment], xp.where(log, low[segment] * xp.exp(rate * t), r))
    return Geometry(r, xp.where(log, rate * r, step), rate / 2, rate**2 / 4)


@lru_cache(maxsize=8)
def graded_origin(steps: int) -> Geometry:
    """Nodes from 1e-10 to 1 that are evenly spaced, but for a fifth that close in on 0.

    The steps are equal in r + 0.16·r^¼ + 0.004·log r.
    """

    def derivative(x: np.ndarray, order: int) -> np.ndarray:
        straight = 0.004 * (x, 1, 0, 0)[order]
        return np.exp(x) + 0.16 * np.exp(x / 4) / 4**order + straight

    table = np.linspace(np.log(1e-10), 0, 1000)
    marks = derivative(table, 0)
    target, unit = np.linspace(marks[0], marks[-1], steps + 1, retstep=True)
    x = np.interp(target, marks, table)
    for _ in range(3):
        x -= (derivative(x, 0) - target) / derivative(x, 1)
    slope = unit / derivative(x, 1)
    second, third = (derivative(x, order) / derivative(x, 1) for order in (2, 3))
    schwarzian = slope**2 * (0.25 + 0.5 * third - 0.75 * second**2)
    return Geometry(np.exp(x), np.exp(x) * slope, slope * (1 - second) / 2, schwarzian)
