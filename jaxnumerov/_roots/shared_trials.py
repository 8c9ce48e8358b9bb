"""First estimates of many coupled levels, from trial energies that all of them share.

At one energy, the eigenvalues of M and the zeros of det u give the phase of every level. So each
trial narrows the bracket of its neighbours too, and a level needs no second sweep for its slope:
its next trial comes from a parabola through the three trials that are nearest to it in phase.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array

#: A smooth phase has converged after four or five rounds. Any other is left to Newton's iteration.
_ROUNDS = 8
#: The parabola misses by the product of its three phases, times up to about this factor.
_CURVATURE = 10.0
#: Without a bracket, a trial goes beyond all others by at most this share of the way to a limit.
_ADVANCE = 0.9
#: WKB may miss the last level, and then starts it at the threshold. A trial there would cross the
#: whole tail, so the first ones stay this share of the well's depth below it.
_BELOW = 1e-4


def _phases(n: Array, angles: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """(levels, trials) as in `ChannelSpectrum.trial`."""
    turns, index = np.divmod(np.nan_to_num(n[:, None] - zeros), angles.shape[-1])
    return -(angles[np.arange(len(zeros)), index.astype(int)] + np.pi * turns)


def _interpolated(energies: np.ndarray, phases: np.ndarray, threshold: float) -> np.ndarray:
    """Where the phase is 0, from three (levels, 3) trials.

    The parabola is one for the root of the binding, in which the phase is smooth at the threshold.
    """
    roots = np.sqrt(np.minimum(threshold - energies, 1e300))
    x, (a, b, c) = ((energies - energies[:, :1]) / (roots + roots[:, :1])).T, phases.T
    step = x[1] * a * c / ((b - a) * (b - c)) + x[2] * a * b / ((c - a) * (c - b))
    return energies[:, 0] + step * (2 * roots[:, 0] - step)


def estimates(
    tried: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    n: Array,
    start: Array,
    limits: tuple[Array, Array],
    threshold: float,
    atol: float,
) -> np.ndarray:
    """Energies at which the phases of the levels `n` should be within `atol` of 0.

    For some energies, `tried` gives the arctangents of M's eigenvalues, and the zeros.
    """
    (low, high), going = limits, np.ones(len(n), bool)
    best = start = np.minimum(start, np.maximum(threshold - _BELOW * (high - low), low))
    # Even a single level needs three trials.
    new = np.append(start, low.min() + (start.min() - low.min()) * np.array([0.7, 0.9]))
    energies, phases = new[:0], np.zeros((len(n), 0))
    for _ in range(_ROUNDS):
        new = np.setdiff1d(new, energies)
        if not len(new) or len(energies) + len(new) < 3:
            break
        energies, phases = np.append(energies, new), np.hstack([phases, _phases(n, *tried(new))])
        nearest = np.argsort(abs(phases), axis=1)[:, :3]
        own = np.take_along_axis(phases, nearest, 1)
        guess = _interpolated(energies[nearest], own, threshold)
        below = np.where(phases < 0, energies, -np.inf).max(1)
        above = np.where(phases < 0, np.inf, energies).min(1)
        least = np.where(below > -np.inf, below, above - _ADVANCE * (above - low))
        room = np.minimum(high - below, below - low)
        most = np.where(above < np.inf, above, below + _ADVANCE * room)
        sound = (guess >= least) & (guess <= most)
        best = np.where(going, np.where(sound, guess, (least + most) / 2), best)
        going &= ~(sound & (_CURVATURE * abs(own.prod(1)) < atol))
        new = best[going]
    return best
