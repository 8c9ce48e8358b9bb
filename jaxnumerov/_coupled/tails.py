"""The warnings that a finite r_max cuts off too much of coupled channels.

Each element of V is judged as the potential of one channel. In any sum of them, two could cancel.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core.arrays import Array, peek
from .._core.linear import diagonal
from .._problems import Domain, tails
from .profile import few_blocks, one_channel, values_at

#: The elements that are judged, of those that are largest against their channels' wavenumbers. Each
#: costs about a millisecond, and there may be 10⁵.
_JUDGED = 6
#: They are compared at this share of the interval, just inside its end.
_INSIDE = 1 - 1e-9


def _elements(domain: Domain, energy: np.ndarray) -> Iterator[tuple[Domain, np.ndarray]]:
    """Those that matter most at r_max, each as one channel and with its own kinetic energies."""
    assert domain.channels is not None
    channels, (low, high) = few_blocks(domain.channels), domain.ends
    r = np.reshape(low + _INSIDE * (high - low), 1)
    v = channels.potential(np.nan_to_num(values_at(domain, r)))[0]
    v = v if channels.coulomb is None else v - diagonal(channels.coulomb / r)
    excess = energy - channels.thresholds[..., None]
    # A closed channel does not grow outward, as the wave of a pole does in an open one.
    excess = np.where(excess.real > 0, excess, abs(excess))
    speed = np.sqrt(abs(excess).min(-1) + domain.kinetic / high**2)
    effect = np.triu(abs(v)) / np.sqrt(speed[..., None] * speed[..., None, :])
    for flat in np.argsort(-effect, axis=None)[: min(_JUDGED, np.count_nonzero(effect))]:
        block, i, k = np.unravel_index(flat, effect.shape)
        own, weights = channels.blocks(np.array([block])), np.zeros((1, *v.shape[1:]))
        weights[0, i, k] = 1
        # A coupling is judged at the mean of its two wavenumbers.
        energies = ((np.sqrt(excess[block, i]) + np.sqrt(excess[block, k])) / 2) ** 2
        yield one_channel(replace(domain, channels=own), weights), energies


def _judged(domain: Domain, energy: Array) -> Iterator[tuple[Domain, np.ndarray]]:
    """None under `jit`, or where V is followed to infinity."""
    known = peek(energy)
    if domain.concrete and not (any(domain.infinite) or domain.contour) and known is not None:
        if (known := known[np.isfinite(known)]).size:
            yield from _elements(domain.without_derivatives(), known)


def check_phases(domain: Domain, energy: Array) -> None:
    """For S, and for poles at a complex `energy`. One warning is enough."""
    any(tails.check_phases(*element) for element in _judged(domain, energy))


def check_length(domain: Domain, channel: int, length: Array) -> None:
    """The wave of `channel` is a straight line, and the others have their own wavenumbers."""
    assert domain.channels is not None
    any(
        tails.check_phases(element, energy) if energy.any() else tails.check_length(element, length)
        for element, energy in _judged(domain, domain.channels.thresholds[:, channel])
    )
