"""The derivative of coupled levels along one change of the problem, in NumPy.

With P the projector on M's null space, a level moves by dE = -tr(P·dM)/tr(P·∂M/∂E). The sweeps take
complex numbers, and are analytic in them. So if a problem moves by i·ε along a change, the
imaginary part of M is ε·dM, with no difference that could lose digits (Squire and Trapp, SIAM Rev.
40, 110, 1998). That is the derivative of the computed level, as the compiled rule gives it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._boundaries.ends.outside import Outside
from .._core.arrays import Array, T, record
from .._core.duals import Dual, change_of, value_of
from .._core.linear import diagonal
from .._plan.needs import DEEP
from .._propagators.channels.partial_sweeps import Sweeper
from .._propagators.channels.system import Samples, System
from .channel_levels import at_edge, matching_of
from .spectrum import Level
from .well_levels import WellSpectrum

#: ε. In any units its square is lost in round-off, and its products are still floats.
_STEP = 2.0**-200
#: A derivative errs by about the level's eigenvalue of M. Above this, which is the least error that
#: derivatives are promised, the state must be too small in the wells to be matched there.
_MATCHED = 1e-9


class Moving(NamedTuple):
    """A problem, and the same with ε times its change for an imaginary part."""

    system: System
    stepped: System

    @property
    def status(self) -> Array:
        return self.system.status


def _stepped(x: Any) -> Any:
    """Every float becomes complex, so that all that is made from them has one type."""
    if np.result_type(value_of(x)).kind != "f":
        return x
    stepped = np.array(value_of(x), complex)
    # The change in a wall that has overflowed means nothing.
    stepped.imag = np.where(np.isinf(value_of(x)), 0, _STEP * change_of(x))
    return stepped


def _with_duals(tree: T) -> T:
    """The inverse of `_stepped`."""

    def dual(x: Any) -> Any:
        return Dual(x.real, x.imag / _STEP) if np.imag(x).any() else x.real

    return jax.tree.map(dual, tree)


@record
class DualSamples(Samples):
    """Samples that may hold dual numbers."""

    def system(self) -> Any:
        if Dual not in map(type, jax.tree.leaves(self)):
            return super().system()
        samples = Samples(**vars(self))
        return Moving(*(jax.tree.map(f, samples).system() for f in (value_of, _stepped)))


def _outer(system: System, energy: Array) -> Array:
    """u′/u at r_max. The decaying waves take no complex numbers, but dual ones."""
    shape, site, wave, excess = system.outside(energy, bound=True)
    site = site._replace(r=system.r_max[None])
    outside = Outside(shape, *_with_duals((site, wave, excess)))
    return (diagonal(_stepped(outside.decaying())) + system.mixed(Outside.decaying, outside))[0]


class _Slopes(WellSpectrum):
    def __init__(self, system: System, energy: Array, split: float) -> None:
        super().__init__(system, energy.max(), split=split)
        # A change may grow outward, and so matter where the level itself no longer does.
        self._depth = DEEP

    def along(self, stepped: System, n: Array, energy: Array) -> Array:
        for window in self._window(energy), (0, len(self.length)):
            meeting = self._meeting(energy, len(n), window=window)
            edge, vector, projector = self._null_space(n, meeting)
            missed = np.einsum("ei,eik,ek->e", vector, at_edge(meeting.matching, edge), vector)
            if abs(missed).max() < _MATCHED:
                break
        scale = self._scales(energy, window)

        def change(sweeper: Sweeper, energy: Array) -> Array:
            left, right = self._sides(sweeper, energy, _outer(sweeper.system, energy), window)[0]
            moved = at_edge(matching_of(left.imag, right.imag, scale), edge)
            return (projector * moved).sum((1, 2))

        return -change(Sweeper(stepped), energy + 0j) / change(self._sweeper, energy + 1j * _STEP)


def moved_level(moving: Moving, n: Array, level: Level, split: float) -> Any:
    """The energy of the `level` as a dual number. A change that is not finite gives NaN."""
    slope, found = np.zeros(len(n)), np.asarray((level.status == 0) & (moving.status == 0))
    if moving.stepped.status != moving.status:
        slope[found] = np.nan
    elif found.any():
        slopes = _Slopes(moving.system, energy := level.energy[found], split)
        slope[found] = slopes.along(moving.stepped, n[found], energy)
    return Dual(level.energy, slope)
