"""Which sectors and blocks stand for the others, when the planner estimates their errors."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._plan.adiabatic import CoupledProfile
from ..._plan.mesh import Sectors
from ..._plan.needs import Waves

#: The numbers in the series of the sectors that are held at once.
_HELD = 2**18
#: A block has emerged from its barrier where an error counts by this much. Up to that many sectors
#: are judged by the same blocks, which are about so many.
_EMERGED, _TOGETHER, _BLOCKS = 1e-2, 128, 6
#: Sectors are alike while their radius and every k² differ by less than this share. Their lengths
#: and couplings may differ by that share, and they lie within as much of V's own length.
_ALIKE, _SMOOTH = 0.08, 0.3


def _unlike(waves: Waves, profile: CoupledProfile, sectors: Sectors) -> np.ndarray:
    """The indices of the sectors that begin a run of like ones, or lie at an abrupt change."""
    count, length = len(sectors.low), sectors.high - sectors.low
    if not waves.needs.once:
        return np.arange(count)
    energies = np.real(waves.needs.energies) * profile.strength
    squares = profile.curves[..., None] - np.array([energies.min(), energies.max()])
    squares = np.log(abs(squares) + profile.x[:, None, None, None] ** -2)
    change = abs(np.diff(squares, axis=0)).max((1, 2, 3)) + np.diff(np.log(profile.x))
    fading = abs(np.diff(np.log(profile.coupling + 1e-300)))
    change = change / _ALIKE + (fading + waves.per_interval(waves.sharpness())) / _SMOOTH
    # At a wall the change has no bound, and would swallow all that follows in the sum.
    total = np.interp(sectors.high, profile.x[1:], np.cumsum(np.fmin(change, 2 * count)))
    total[1:] += np.cumsum(abs(np.diff(np.log(length)))) / _SMOOTH
    ends = np.flatnonzero(
        (np.diff(np.floor(total)) != 0) | (np.diff(profile.stretch(sectors.low)) != 0)
    )
    abrupt = ends[np.diff(total)[ends] > 0.5]
    return np.unique(np.concatenate([[0, count], ends + 1, abrupt, abrupt + 2]).clip(0, count - 1))


def spot_checked(
    waves: Waves,
    profile: CoupledProfile,
    sectors: Sectors,
    errors: Callable[..., Any],
    powers: tuple[int, ...],
    matrices: int,
    peak: np.ndarray,
) -> np.ndarray:
    """(…, blocks, sectors) the `errors`, which grow as these `powers` of a sector's length.

    They take so many `matrices` for each sector, and `peak` is how much they count. Of many blocks,
    those err most that are nearest to their turning points, or else the lowest. The others are
    given no error.
    """
    channels, judged = profile.channels, _unlike(waves, profile, sectors)
    order, step = np.argsort(channels.l.min(1)), _HELD // (matrices * channels.size**2)
    step = max(step if len(order) == 1 else min(step // _BLOCKS, _TOGETHER), 1)
    highest, parts = np.maximum((np.atleast_2d(peak) > _EMERGED).sum(0) - 1, 0), []
    for part in np.split(judged, np.arange(step, len(judged), step)):
        own = order[max(highest[part].min() - 1, 0) : highest[part].max() + 2]
        own, some = np.union1d(order[:1], own), copy.copy(profile)
        some.channels = channels.blocks(own)
        found = errors(some, sectors.low[part], sectors.high[part])
        parts.append(np.zeros((len(found), len(order), len(part))))
        parts[-1][:, own] = found
    found, length = np.dstack(parts), sectors.high - sectors.low
    if len(judged) == len(length):
        return found
    place = np.interp(np.arange(len(length)), judged, np.arange(len(judged)))
    before, power = np.minimum(place.astype(int), len(judged) - 2), np.reshape(powers, (-1, 1, 1))
    roots = found ** (1 / power) / length[judged]
    roots = roots[..., before] + (place - before) * np.diff(roots)[..., before]
    return (roots * length) ** power
