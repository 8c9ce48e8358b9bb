"""The local error of `kicks`, which follows from the size of P alone, with no trial step.

All quantities are in units of a sector's length, and an error is a phase in radians.
"""

import numpy as np

from ..._core.linear import diagonal_of
from ..._equation.coupling import Channels
from .kicks import WEIGHTS, Crossing
from .links import NODES, ROUGH, STEEPEST

#: The error is of the sixth order in a diagonal P, and of the fourth in a coupling.
ORDER = 5
#: The powers of a sector's length with which the four `sizes` grow.
POWERS = (ORDER + 1, 2, 1, 3)
#: The errors of the sectors mostly have one sign, so N of them add up to this power of N.
COHERENCE = 0.85
#: The most radians in a sector. Its halves then still resolve the product of two waves.
MOST_RADIANS = 24.0
#: What is left at the kink, over P²·Z/k. It is the mean fourth power of the spacing over 720, times
#: a factor that was fitted on rotors and on nuclei.
_KINK = 1.3e-4 / 720 * 1.5
#: Gauss's rule misses about J_n(ω) ≈ (e·ω/2n)ⁿ/√(2πn) of a wave of 2ω radians times a slope.
_DEGREE = 2 * NODES - 1
_ALIASED = 2 / np.sqrt(2 * np.pi * _DEGREE)


def sizes(channels: Channels, sectors: Crossing) -> tuple[np.ndarray, ...]:
    """(blocks, sectors) the error at the kinks, the first-order phase, its radians, and P/ROUGH."""
    z, (first, last) = np.asarray(sectors.reference), (sectors.values[:, i] for i in (1, -2))
    fast, own = abs(z).max(2), np.einsum("q,sqbn->sbn", WEIGHTS, abs(sectors.own) ** 2)
    k = np.sqrt(np.maximum(np.where(z.max(2) * z.min(2) < 0, 0, abs(z).min(2)), 1))
    before, after = (np.array(channels.potential(x)) for x in (first, last))
    diagonal_of(before)[...] = diagonal_of(after)[...] = 0
    squares, slopes = (abs(before) ** 2 + abs(after) ** 2) / 2, abs(after - before) ** 2
    coupling = squares.sum(-1)
    paired = coupling * fast + (squares @ fast[..., None])[..., 0]
    total = own + coupling
    kinks = _KINK * (4 * own * fast + 2 * paired + 12 * own + slopes.sum(-1) + total**1.5)
    # A channel that is too steep has its Z capped, and so acts on the others more than it should.
    kinks += (squares @ (z.max(2) > STEEPEST**2)[..., None])[..., 0] / STEEPEST**2
    # A channel that is closed here holds only what the coupling feeds into it.
    lowest = z.min((2, 3))[..., None]
    gap = np.maximum(z.min(2) - np.maximum(lowest, 0), 0)
    share = np.minimum((total + abs(lowest) + 1) / (gap + 1), 1) ** 2
    share = share / (2 * k)
    radians = np.sqrt(np.maximum(-lowest[..., 0], 1))
    return (
        (kinks * share).max(-1).T,
        (total**0.5 * share).max(-1).T,
        radians.T,
        np.asarray(sectors.size).T / ROUGH,
    )


def steepest_turn(allowed: float) -> float:
    """The change of Z across a sector at a turning point that makes an `allowed` error."""
    return (allowed / _KINK) ** 0.5


def resolving(phase: np.ndarray, radians: np.ndarray, allowed: float) -> np.ndarray:
    """The parts that a sector needs for Gauss's rule to give its first-order `phase`."""
    missed = allowed / (_ALIASED * phase + 1e-300)
    return radians / np.minimum(2 * _DEGREE / np.e * missed ** (1 / _DEGREE), MOST_RADIANS)
