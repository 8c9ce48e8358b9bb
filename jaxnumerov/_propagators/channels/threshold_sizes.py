"""The sectors for a sweep at a threshold, where kicks are cheaper than elsewhere."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from ..._equation.elements import values_at
from ..._plan.adiabatic import CoupledProfile
from ..._plan.grid import steps_in
from ..._plan.mesh import LocalError, Sectors, even_sectors
from ..._plan.needs import Waves
from .kick_sizes import for_kicks
from .sector_sizes import CoupledSectors, Planned, plan
from .well_basis import WellBasis

#: From this many channels on, a sector of tables takes as long as ten of kicks or more, which is
#: about what their higher order saves at the default `tol`.
_MANY = 12
#: A plan of more than this share of the most sectors would leave no room to refine it.
_CROWDED = 1 / 8
#: The errors of kicks in a well all have one sign, and a length magnifies their sum about fivefold.
#: This many times the sectors make up for that, at half the cost of a second round.
_AMPLE = 1.45
#: An open channel with this many radians to go takes over a hundred sectors of kicks far out. Their
#: round-off was measured at 5e-10 of a length, so below that `tol` tables must cross them.
_RADIANS, _TIGHT = 2400.0, 1e-8


def _with_turns(waves: Waves, profile: CoupledProfile, energies: np.ndarray) -> LocalError:
    """The error of kicks, with each sector in the basis that the sweep will take for it."""
    whole, channels = profile.whole, profile.channels

    def sampled(r: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values_at(whole, r))

    basis = WellBasis.of(channels, np.asarray(channels.l[0]), sampled(profile.x * profile.length))

    def error(sectors: Sectors) -> tuple[np.ndarray, np.ndarray | float]:
        middles = (sectors.low + sectors.high) / 2 * profile.length
        turned = basis.is_better(middles, sampled(middles), whole.kinetic)

        def potential(r: np.ndarray) -> np.ndarray:
            index = np.searchsorted(sectors.low[1:] * profile.length, r)
            return np.asarray(basis.values(sampled(r), turned[index])).T

        seen = copy.copy(profile)
        seen.whole = replace(whole, potential=potential, channels=basis.channels)
        seen.channels = basis.channels
        return for_kicks(waves, seen, energies).of(sectors)

    return for_kicks(waves, profile, energies)._replace(of=error)


@dataclass(frozen=True, repr=False)
class ThresholdSectors(CoupledSectors):
    """Its grids serve any sweep, but are as short as they are only with a `WellBasis`."""

    def plan(self, waves: Waves) -> Planned:
        profile = waves.profile
        assert isinstance(profile, CoupledProfile)
        channels, energies = profile.channels, np.repeat(waves.needs.energies, 2)
        k = np.sqrt((energies[0] - channels.thresholds.min()) / profile.whole.kinetic)
        if waves.tol < _TIGHT and k * profile.whole.ends[1] > _RADIANS:
            tabled = copy.copy(waves)
            tabled.needs = waves.needs._replace(once=False)
            return plan(tabled)
        if channels.matrices is None or channels.size < _MANY:
            return plan(waves)
        kicked = even_sectors(waves, _with_turns(waves, profile, energies))
        if steps_in(kicked(1.0)) > _CROWDED * self.most:
            return plan(waves)
        return lambda factor: tuple(x._replace(outer=True) for x in kicked(_AMPLE * factor))
