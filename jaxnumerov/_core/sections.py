"""Narrowing in on the roots of phases that rise by steps, with many trials side by side."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, Value

#: A sweep in NumPy takes about twice as long for this many trials as for one.
_LANES = 48
#: The first trials lie this far to either side of a start, in units of its spread. They serve a
#: root from a coarser grid as well as a rough guess.
_LADDER = np.array([1e-11, 1e-9, 1e-2, 1.0])
#: A phase that rises by fewer radians than this across a bracket is smooth there.
_SMOOTH = 1.0


def across_steps(
    phases: Callable[[np.ndarray], Array], start: Array, spread: Array, width: Array, most: Value
) -> np.ndarray:
    """(2, elements) points below and above each root, or NaN if there is none near its `start`.

    `phases` gives a row for each point, with the phase of every element there. A bracket is
    narrowed until the phase is smooth across it, or it has this `width`. No point exceeds `most`.
    """
    # Elements that start at one place share their ladder.
    chosen = np.unique(np.rint(start / (_LADDER[0] * spread.min())), return_index=True)[1]
    points = start[chosen] + np.append(_LADDER, -_LADDER)[:, None] * spread[chosen]
    ends = np.array([[-np.inf], [np.inf]]) + np.zeros(len(start))
    values, elements = np.zeros_like(ends), np.arange(len(start))
    gap = ends[1] - ends[0]
    while points.size:
        x = np.unique(np.minimum(points, np.min(most)))[:, None]
        found = np.asarray(phases(x[:, 0]))
        for side, sign in ((1, 1), (0, -1)):
            better = (x > ends[0]) & (x < ends[1]) & ((found >= 0) if side else (found < 0))
            best, moved = np.where(better, sign * x, np.inf).argmin(0), better.any(0)
            ends[side, moved], values[side, moved] = x[best, 0][moved], found[best, elements][moved]
        gap = ends[1] - ends[0]
        steep = np.isfinite(gap) & (gap > width + np.spacing(abs(ends).max(0)) * 2)
        steep &= (values[1] - values[0] > _SMOOTH) & np.isfinite(found).all()
        low, high = np.unique(ends[:, steep], axis=1)
        count = max(_LANES // max(len(low), 1), 2)
        points = low + (high - low) * np.arange(1, count + 1)[:, None] / (count + 1)
    return np.where(np.isfinite(gap), ends, np.nan)
