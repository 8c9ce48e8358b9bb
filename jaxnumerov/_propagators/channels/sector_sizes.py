"""Choosing between the two kernels of coupled channels, by what their meshes would cost."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._core.arrays import Array
from ..._plan.adiabatic import CoupledProfile
from ..._plan.grid import Grid, Segments, steps_in
from ..._plan.mesh import even_sectors
from ..._plan.needs import Waves
from ..._plan.traced.laying import Density, Layout, laid
from ..._plan.traced.waves import TracedWaves
from ..base import Method
from . import kick_sizes
from .kick_sizes import for_kicks
from .table_sizes import ORDER, density, for_tables

Planned = Callable[[float], Segments]
#: A sector of tables costs this many of kicks for one energy, and each further energy adds half to
#: the kicks. At about that `tol`, tables need half as many sectors. Both were measured on rotors of
#: 4 and 16 channels.
_TABLE, _LOOSE = 7.0, 1e-5
#: Planning for tables costs as much as solving some twenty blocks. So that is done only to compare
#: a mesh of more sectors than this, for that many blocks.
_LONG, _MANY_BLOCKS = 1000, 40
#: With no more elements than this in all the blocks' matrices, or than that in all the sectors of
#: kicks, tables take a fraction of a second.
_SMALL, _SLIGHT = 200, 30_000
#: Under `jit`: the most sectors by default, and the pieces of equal sectors that hold them.
_CAPACITY, _PIECES = 2048, 256


def _tables_by_estimate(waves: Waves, profile: CoupledProfile, energies: np.ndarray) -> float:
    """About the sectors of tables, from those that kicks need at a loose tolerance."""
    loose = copy.copy(waves)
    loose.tol = max(waves.tol, _LOOSE)
    kicked = steps_in(even_sectors(loose, for_kicks(loose, profile, energies))(1.0))
    return kicked / 2 * (loose.tol / waves.tol) ** (1 / ORDER)


def plan(waves: Waves) -> Planned:
    """For kicks, unless tables are cheaper.

    They are if many energies share them, if `tol` asks for their higher order, or if they are too
    small to cost much.
    """
    profile, count = waves.profile, len(energies := waves.needs.energies)
    assert isinstance(profile, CoupledProfile) and (channels := profile.whole.channels) is not None
    energies = np.array([energies[f(np.real(energies))] for f in (np.argmin, np.argmax)])
    tabled = cache(lambda: even_sectors(waves, for_tables(waves, profile, energies)))
    # A grid for a few energies of one block is most often meant for a sweep between them.
    numbers, most = channels.l.size * channels.size, _TABLE if len(channels.l) > 1 else 2
    if not waves.needs.once or numbers <= _SMALL or count >= most:
        return tabled()
    kicked = even_sectors(waves, for_kicks(waves, profile, energies))
    if (steps := steps_in(kicked(1.0))) * numbers < _SLIGHT:
        return tabled()
    if steps > _LONG and len(channels.l) >= _MANY_BLOCKS:
        others = steps_in(tabled()(1.0))
    else:
        others = _tables_by_estimate(waves, profile, energies) if waves.tol < _LOOSE else steps / 2
    if steps * (1 + count) / 2 > _TABLE * others:
        return tabled()
    return lambda factor: tuple(x._replace(outer=True) for x in kicked(factor))


@dataclass(frozen=True, repr=False)
class CoupledSectors(Method):
    """The perturbation method for coupled channels, which `system` samples on its sectors."""

    name, family = "cpm", "coupled channels"
    #: Where the gaps between channels limit a sector, its error falls more slowly than ORDER says.
    order, fewest, most, cost, radians = ORDER - 4, 1, 2**16, 8, 40.0
    enough = 0.75

    def order_on(self, grid: Grid) -> float:
        return kick_sizes.ORDER - 0.5 if grid._segments[0].outer else self.order

    def plan(self, waves: Waves) -> Planned:
        return plan(waves)

    def capacity(self, levels: float, waves: float) -> int:
        return _CAPACITY

    def densities(self, waves: TracedWaves) -> Density:
        return density(waves)

    def laid(self, layout: Layout, core: Array, densities: Density, steps: int) -> Segments:
        """Sectors are costly here, so those that are not needed stay unused, and are skipped.

        A larger capacity also makes them shorter, since the plan may have been what fell short.
        """
        each = -(-steps // _PIECES)
        shorter = Density(densities.even * max(steps / _CAPACITY, 1) ** 0.25)
        return (laid(layout, shorter, max(steps // each, 2 * len(layout.breaks)), each, True),)
