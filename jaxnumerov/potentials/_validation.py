"""How good an interpolation is, from how well it predicts rows that are left out."""

from typing import Any

import numpy as np

from ._bspline import knots_of

#: Every so many rows are left out together.
_FOLDS = 5
#: The degrees to choose from. A higher one must predict this many times better.
_DEGREES, _GAIN = (3, 5, 7, 9), 1.5
#: The weight of a false feature beside the residuals. On 2,100 tables of known curves, with seven
#: kinds of spacing, any from 0.1 to 1 chose equally well.
_FALSE_FEATURE = 0.5
#: Where such features are looked for. A spline has at most a few turns between two rows.
_WITHIN_A_GAP = (np.arange(8) + 0.5) / 8
#: A level's error over the mean of the residuals, which is what a smooth curve adds up to, and over
#: their sum in quadrature, which is what noise does. `experiments/tables.py` measures the coverage.
_SYSTEMATIC, _RANDOM = 0.1, 2.5
#: A residual counts as noise up to this many times the low ones, and at least with that share.
_NOISE, _LEAST_SHARE = 6.0, 0.05


def spline(r: np.ndarray, values: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import make_interp_spline

    degree = min(degree, len(r) - 1)
    return make_interp_spline(r, values, degree, knots_of(r, degree))


def residuals(r: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    """Each row as the others predict it, less its value. An end row takes its neighbour's."""
    found, rows = np.zeros(len(r)), np.arange(len(r))
    for fold in range(_FOLDS):
        out = (rows % _FOLDS == fold) & (rows > 0) & (rows < len(r) - 1)
        found[out] = spline(r[~out], values[~out], degree)(r[out]) - values[out]
    return np.pad(found[1:-1], 1, mode="edge")


def _false_features(r: np.ndarray, values: np.ndarray, degree: int, rim: float) -> float:
    """∫ height^(3/2) dr over the wells and barriers that the spline has and the data lack."""
    # The cubic is limited, so that it has none.
    if degree == 3:
        return 0.0
    gaps, signs = np.diff(r), np.pad(np.sign(np.diff(values)), 1, "edge")
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    turning = (signs[:-2] * signs[2:] < 0) | (signs[:-2] * signs[1:-1] < 0)
    curve = spline(r, values, degree)(r[:-1] + gaps * _WITHIN_A_GAP[:, None])
    heights = abs(curve - np.clip(curve, low, high))
    return float((heights**1.5).mean(0) @ (gaps * (~turning & (low <= rim))))


def best_degree(r: np.ndarray, values: np.ndarray) -> int:
    """The degree that promises the smallest mean error in the levels below the well's lower rim.

    A row's residual counts by its depth, since few levels reach the rows near the rim. Those rows
    are often far apart too, and then say little about a spline that has them all. What that spline
    does there is seen directly: a false feature counts by its height, times the share of the
    levels that it could hold, which by WKB is its share of ∫√depth dr.
    """
    bottom = int(values.argmin())
    rim = min(side.max() for side in (values[:bottom], values[bottom + 1 :]) if side.size)
    depth = np.maximum(rim - values, 0)
    weights = np.pad(depth[1:-1], 1) if depth[1:-1].any() else np.ones(len(r))
    action = np.trapezoid(np.sqrt(depth), r) or np.inf
    best, least = _DEGREES[0], np.inf
    for degree in (d for d in _DEGREES if len(r) >= 2 * d + 2):
        score = np.average(abs(residuals(r, values, degree)), weights=weights)
        score += _FALSE_FEATURE * _false_features(r, values, degree, rim) / action
        if _GAIN * score < least:
            best, least = degree, score
    return best


def _noise(values: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """The part of each residual that may be noise. That is even, or in proportion to the value."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(abs(missed), 3, "reflect"), 7)
    nearby, moving = np.median(windows, axis=1), np.diff(values) != 0
    # Where rounding has made a table flat, it hides itself.
    telling = np.append(moving, True) & np.append(True, moving)
    telling |= not telling.any()
    even, relative = np.quantile(
        [nearby[telling], (nearby / (abs(values) + 1e-300))[telling]], 0.2, 1
    )
    size = np.maximum(abs(missed), nearby)
    return np.clip(_NOISE * np.maximum(even, relative * abs(values)), _LEAST_SHARE * size, size)


def level_errors(
    r: np.ndarray, values: np.ndarray, degree: int, x: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """To first order, for states with the (states, points) probabilities `density` at `x`."""
    place = np.interp(x, r, np.arange(len(r)))
    row = np.minimum(place.astype(int), len(r) - 2)
    rows, shares = np.append(row, row + 1), np.append(row + 1 - place, place - row)
    weights = np.array([np.bincount(rows, np.tile(p, 2) * shares, len(r)) for p in density])
    missed = residuals(r, values, degree)
    scatter = np.linalg.norm(weights * _noise(values, missed), axis=1)
    return _SYSTEMATIC * abs(weights @ missed) + _RANDOM * scatter
