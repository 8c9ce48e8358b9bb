"""Bracketing every place where a continuous phase crosses a multiple of π."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST, _MOST = 256, 2_000_000
#: An interval is split if the phase rises by more than this, or by that much more than its slopes
#: say.
_RISE, _SURPRISE = 1.0, 0.005


class Crossings(NamedTuple):
    guess: np.ndarray
    target: np.ndarray
    #: Energies at which the phase is below and above the target.
    below: np.ndarray
    above: np.ndarray


def _unresolved(energy: np.ndarray, phase: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Intervals in which the phase may do more than its ends show."""
    width, rise = np.diff(energy), np.diff(phase)
    # A resonance between two samples adds π that their slopes cannot account for.
    surprise = abs(rise - width * (slope[1:] + slope[:-1]) / 2)
    clearance = abs(phase - np.pi * np.round(phase / np.pi))
    swing = width * np.maximum(abs(slope[1:]), abs(slope[:-1])) + surprise
    turns = (slope[1:] * slope[:-1] <= 0) | (rise * slope[1:] <= 0)
    grazes = turns & (np.minimum(clearance[1:], clearance[:-1]) < swing)
    return (surprise > _SURPRISE) | (abs(rise) > _RISE) | grazes


def crossings(
    probe: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    low: float,
    high: float,
    finest: float,
) -> Crossings:
    """`probe` gives the phase and its slope. No interval narrower than finest·energy is split."""
    energy = np.linspace(np.sqrt(low), np.sqrt(high), _FIRST - 32) ** 2
    energy[[0, -1]] = low, high
    energy = np.unique(np.append(energy, np.geomspace(low, energy[1], 34)[1:-1]))
    phase, slope = probe(energy)
    while (
        split := _unresolved(energy, phase, slope) & (np.diff(energy) > finest * energy[1:])
    ).any():
        if len(energy) > _MOST:
            raise ValueError("The window holds too many roots. Search it in narrower parts.")
        added = (energy[:-1, None] + np.diff(energy)[:, None] * [0.25, 0.5, 0.75])[split].ravel()
        order = np.argsort(energy := np.append(energy, added))
        phase, slope = np.concatenate([[phase, slope], probe(added)], axis=1)[:, order]
        energy = energy[order]

    turns, rows = np.floor(phase / np.pi).astype(int), []
    for i in np.flatnonzero(np.diff(turns)):
        for multiple in range(min(turns[i : i + 2]) + 1, max(turns[i : i + 2]) + 1):
            target = multiple * np.pi
            over = phase >= target
            guess = energy[i] + (target - phase[i]) / (phase[i + 1] - phase[i]) * (
                energy[i + 1] - energy[i]
            )
            # A wider bracket still holds the root once a finer grid has moved it.
            left = energy[i - 1 if i and over[i - 1] == over[i] else i]
            right = energy[i + 2 if i + 2 < len(energy) and over[i + 2] == over[i + 1] else i + 1]
            left, right = (
                left * (1 - finest * (i == 0)),
                right * (1 + finest * (i + 2 == len(energy))),
            )
            rows.append((guess, target, *((right, left) if over[i] else (left, right))))
    return Crossings(*np.array(sorted(rows)).reshape(-1, 4).T)
