"""A line's coefficients at distances d from a point, in equal steps of ln d.

There the equation is y″ = Z·y, with u = y/√P for P = kinetic/d, and

    Z = d²·(V - E·weight)/kinetic + (√P)″/√P.

Solutions oscillate where Z is negative, and the principal one decays towards the end.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.arrays import EPS, Array
from .._core.status import Status, failure

PER_OCTAVE = 24
STEP = np.log(2) / PER_OCTAVE
#: The noise in Z, from the differences in it.
NOISE = 1e-7
#: The round-off in E·rate, with a threshold for E: a few operations in each, and room to spare.
_ROUNDING = 64 * EPS
#: A coefficient is followed while it stays within this factor of the one at the start.
_RANGE = 1e130


def require_positive(name: str, values: np.ndarray, x: Array, bad: np.ndarray) -> None:
    if bad.any():
        raise failure(
            Status.INVALID_PROBLEM,
            f"{name}({x[bad][0]:.6g}) = {values[bad][0]:.3g}, but {name} must be positive and "
            "finite inside the interval: it may not vanish or change sign there. Mend it, or end "
            "the interval before that place.",
        )


def _curvature(log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of `log` and its derivative, without the spikes that a jump would give."""

    def steady(y: np.ndarray) -> np.ndarray:
        return np.pad(np.median(sliding_window_view(y, 5), axis=1), 2, mode="edge")

    slope = np.gradient(log, STEP, edge_order=2)
    return steady(slope), np.pad(steady(np.diff(log, 2) / STEP**2), 1, mode="edge")


class Approach(NamedTuple):
    """The samples run towards the end in question."""

    distance: np.ndarray
    potential: np.ndarray
    kinetic: np.ndarray
    weight: np.ndarray
    #: Z = rest - E·rate, and the slope of ln √P.
    rest: np.ndarray
    rate: np.ndarray
    slope: np.ndarray

    @staticmethod
    def of(d: np.ndarray, v: np.ndarray, p: np.ndarray, w: np.ndarray) -> "Approach | None":
        """The longest run of these samples that floats can hold; None if that is too short."""
        sound = (v > -np.inf) & (p > 1e-280) & (w > 1e-280) & (p < 1e280) & (w < 1e280)
        marks = np.flatnonzero(np.diff(np.concatenate([[0], sound, [0]]))).reshape(-1, 2)
        if not len(marks) or np.diff(marks).max() < 2 * PER_OCTAVE:
            return None
        d, v, p, w = (x[slice(*marks[np.diff(marks).argmax()])] for x in (d, v, p, w))
        slope, bend = _curvature(np.log(p / d) / 2)
        rest = np.clip(d * d * (v / p), -1e200, 1e200) + slope**2 + bend
        return Approach(d, v, p, w, rest, np.clip(d * d * (w / p), 1e-280, 1e280), slope)

    def part(self, index: np.ndarray | slice) -> "Approach":
        return Approach(*(x[index] for x in self))

    def onward(self, start: int) -> "Approach":
        """From this sample on, for as long as the coefficients stay near enough to those there."""
        approach = self.part(slice(start, None))
        sizes = np.log([approach.kinetic / approach.distance, approach.weight * approach.distance])
        held = abs(sizes - sizes[:, :1]).max(0) < np.log(_RANGE)
        return approach.part(slice(max(int(np.append(held, False).argmin()), 3)))

    def z(self, energy: float) -> np.ndarray:
        return self.rest - energy * self.rate

    def blur(self, energy: float) -> np.ndarray:
        """The round-off in Z. At a threshold its terms cancel, and far out only this is left."""
        return _ROUNDING * abs(energy) * self.rate

    def allowed(self, energy: float) -> np.ndarray:
        """Where the solutions surely oscillate."""
        return self.z(energy) < -NOISE - self.blur(energy)

    def length(self) -> np.ndarray:
        """∫√(weight/kinetic) dx up to each sample: a wave of energy E turns √E times as far."""
        return np.cumsum(np.sqrt(self.rate)) * STEP

    def liouville(self) -> np.ndarray:
        """The potential in the coordinate of that `length`, where kinetic and weight are 1."""
        slope, bend = _curvature(np.log(self.rate) / 4)
        return (self.rest - slope**2 + bend) / self.rate
