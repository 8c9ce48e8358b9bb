"""Finding out where a potential varies, how fast, and where it is not smooth.

The interval is covered with overlapping panels of Chebyshev points. A panel is split until its
expansion converges; the coefficients then bound the derivatives. Splitting that goes on until
round-off hides the feature marks a jump or a kink.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import numpy as np

from .._core.arrays import EPS, AnyArray
from .samples import NUDGE

_POINTS = -np.cos(np.pi * np.arange(17) / 16)
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, 16)).T
_ORDERS = np.arange(1, 7)
_TO_DERIVATIVES = np.array([2.0 ** (k - 1) * factorial(k) for k in _ORDERS])
_FIRST_PANELS, _MOST_PANELS = 400, 100_000


class Break(NamedTuple):
    position: float
    jump: bool


class Survey(NamedTuple):
    #: Ends of the panels, in order.
    low: np.ndarray
    high: np.ndarray
    #: (panels, 6) sizes of the first six derivatives.
    derivatives: np.ndarray
    #: Places that are not smooth, other than the given edges.
    breaks: list[Break]


class _Suspect(NamedTuple):
    low: float
    high: float
    depth: int
    found: Break


def inside(edges: np.ndarray, origin: bool) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each segment, moved just inside it."""
    low, high, length = edges[:-1], edges[1:], np.diff(edges)
    nudge = np.minimum(NUDGE * np.maximum(np.maximum(abs(low), abs(high)), length), length / 4)
    start = low + nudge
    if origin:
        start[0] = 1e-15 * high[0]
    return start, high - nudge


def _first_panels(edges: np.ndarray, radial: bool, origin: bool) -> tuple[np.ndarray, ...]:
    """Ends of the panels, and of the segment that holds each."""
    start, stop = inside(edges, origin)
    rows = []
    for index, (low, high) in enumerate(zip(start, stop, strict=True)):
        count = int(np.ceil(_FIRST_PANELS * (high - low) / (edges[-1] - edges[0])))
        graded = radial and index == 0
        cuts = np.linspace(low, high, max(count, 8 if graded else 1) + 1)
        if graded:
            # Radial potentials do most near the left end, however far away r_max is.
            shrink = np.concatenate([2 ** (-np.arange(30) / 3), 2.0 ** -np.arange(10, 42 * origin)])
            cuts = np.concatenate([[low], low + (cuts[4] - low) * shrink[::-1], cuts[5:]])
        rows.append(np.broadcast_arrays(cuts[:-1], cuts[1:], low, high))
    return tuple(np.concatenate(rows, axis=1))


def _distinct(suspects: list[_Suspect]) -> list[_Suspect]:
    """Of suspects that overlap, the most closely located."""
    kept: list[_Suspect] = []
    for suspect in sorted(suspects):
        if not kept or suspect.low > kept[-1].high:
            kept.append(suspect)
        elif suspect.depth > kept[-1].depth:
            kept[-1] = suspect
    return kept


def _suspect(x: np.ndarray, q: np.ndarray, depth: int) -> _Suspect:
    gaps = abs(np.diff(q))
    widest = int(gaps.argmax())
    jump = bool(gaps[widest] > 0.6 * gaps.sum() and gaps[widest] > 1e-9 * abs(q).max())
    position = x[widest : widest + 2].mean() if jump else x.mean()
    return _Suspect(x[0], x[-1], depth, Break(float(position), jump))


def survey(
    sample: Callable[[np.ndarray], np.ndarray],
    edges: np.ndarray,
    radial: bool,
    origin: bool,
    tol: float,
) -> Survey:
    """Survey `sample`, which gives V/kinetic, between `edges`."""
    low, high, start, stop = _first_panels(edges, radial, origin)
    length = edges[-1] - edges[0]
    leaves, suspects, total = [], [], 0
    fading = (np.zeros(0, int), low, low)
    for depth in range(32):
        width = high - low
        left, right = np.maximum(low - width / 8, start), np.minimum(high + width / 8, stop)
        half = (right - left) / 2
        x = (left + half)[:, None] + half[:, None] * _POINTS
        q: AnyArray = sample(x.ravel()).reshape(x.shape)
        sizes = abs(q @ _TO_COEFFICIENTS)
        tail, body = sizes[:, 13:].max(1), sizes[:, 5:8].max(1)
        where = np.maximum(abs(left), abs(right))
        noise = EPS * (64 * abs(q).max(1) + 4 * sizes[:, 1] * where / half) + 1e-200 / length**2
        finest = 1e-14 * (where if origin else np.maximum(where, 0.1 * (stop - start)))
        matters = (tail * width * (where if origin else length) > 1e-3 * tol) | (depth >= 3)
        rough = (tail > np.maximum(noise, 1e-3 * body)) & matters
        # A well can be smooth and still far narrower than a panel.
        lowest = q.real.argmin(1)
        pit = ((lowest > 0) | (left == start)) & ((lowest < 16) | (right == stop))
        pit &= np.ptp(q.real, axis=1) * width**2 > 1
        total += len(low)
        room = (width > finest) & (total + 4 * (rough | pit).sum() < _MOST_PANELS)
        rough, split = rough & (width > finest), (rough | pit) & room
        for row, parent in enumerate(fading[0]):
            if not rough[4 * parent : 4 * parent + 4].any():
                suspects.append(_suspect(fading[1][row], fading[2][row], depth - 1))
        faint = (tail < 4096 * noise) | (width < 16 * finest)
        faint &= rough & split & (tail > 0.01 * body) & (depth >= 2)
        fading = (np.flatnonzero(faint[split]), x[faint], q[faint])
        sizes = np.where(sizes > np.maximum(noise, 3 * tail)[:, None], sizes, 0)[:, _ORDERS]
        derivatives = sizes * _TO_DERIVATIVES * (length / half[:, None]) ** _ORDERS
        leaves.append((low[~split], high[~split], derivatives[~split]))
        if not split.any():
            break
        cuts = low[split, None] + width[split, None] * np.linspace(0, 1, 5)
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        start, stop = np.repeat(start[split], 4), np.repeat(stop[split], 4)
    low, high, derivatives = (np.concatenate(part) for part in zip(*leaves, strict=True))
    order = np.argsort(low)
    low, high, derivatives = low[order], high[order], derivatives[order] / length**_ORDERS
    breaks = []
    for suspect in _distinct(suspects):
        reach = suspect.high - suspect.low
        if abs(edges - suspect.found.position).min() > max(4 * reach, 1e-12 * abs(suspect.high)):
            breaks.append(suspect.found)
            near = np.searchsorted(low, [suspect.low - reach, suspect.high + reach])
            derivatives[max(near[0] - 1, 0) : near[1]] = 0
    return Survey(low, high, derivatives, breaks)
