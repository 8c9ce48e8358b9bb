"""Cutting a stretch of the interval into segments of equal steps.

A step that changes smoothly acts on the scheme like a strong potential wherever it spans a fair
part of a wavelength. A step that changes at once, through (u, u′), costs almost no accuracy.
"""

import numpy as np

#: What one more segment costs, and the fewest steps that it has.
_JUNCTION, _FEWEST = 64, 16
_CANDIDATES = 120


def _candidates(x: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Points between which the allowed step changes little."""
    change = abs(np.diff(np.log(limits.clip(1e-300, x[-1] - x[0]).max(0))))
    if limits[1].any():
        change = change + 0.25 * np.diff(np.log(x))
    total = np.concatenate([[0], np.cumsum(np.minimum(change, 1))])
    band = np.floor(total / max(total[-1] / _CANDIDATES, 0.1))
    jumps = np.flatnonzero(np.diff(band))
    return np.unique(np.concatenate([[0], jumps + 1, jumps[change[jumps] > 0.5], [len(x) - 1]]))


def partition(x: np.ndarray, limits: np.ndarray) -> list[tuple[float, float, bool]]:
    """The cheapest segments, each as (right end, steps, whether logarithmic).

    `limits` has the largest step at each of `x`: in its first row for a segment that is even in r,
    and in its second for one that is even in log r, or 0 to forbid those.
    """
    logs = np.log(x) if limits[1].any() else x
    with np.errstate(divide="ignore"):
        density = np.stack([1 / limits[0], np.where(limits[1] > 0, abs(x), 1) / limits[1]])
    density = np.maximum(density[:, 1:], density[:, :-1])
    simple = density[0].max() * (x[-1] - x[0]) <= _JUNCTION + _FEWEST
    cuts = np.array([0, len(x) - 1]) if simple else _candidates(x, limits)
    density, coordinate = (
        np.maximum.reduceat(density, cuts[:-1], axis=1),
        np.stack([x, logs])[:, cuts],
    )
    cost, choices = np.zeros(len(cuts)), [(0, 0.0, False)]
    for end in range(1, len(cuts)):
        needed = np.maximum.accumulate(density[:, end - 1 :: -1], axis=1)[:, ::-1]
        steps = needed * (coordinate[:, end, None] - coordinate[:, :end])
        totals = cost[:end] + _JUNCTION + np.maximum(steps, _FEWEST)
        kind, begin = divmod(int(totals.argmin()), end)
        cost[end] = totals[kind, begin]
        choices.append((begin, steps[kind, begin], bool(kind)))
    segments, end = [], len(cuts) - 1
    while end:
        segments.append((float(x[cuts[end]]), *choices[end][1:]))
        end = choices[end][0]
    return segments[::-1]
