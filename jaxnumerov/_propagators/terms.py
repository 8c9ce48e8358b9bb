"""Z = h²·Q at the nodes of a difference scheme, as arrays over nodes times arrays over elements."""

from collections.abc import Callable
from typing import NamedTuple

from .._core.arrays import Array, is_complex, xp
from .._equation.waves import PartialWave

#: The short series hold for |Z| up to here, which is 1.5 radians a step.
SERIES_REACH = 2.25


class Terms(NamedTuple):
    """Z = constant + l(l+1)·centrifugal + spin·spin_orbit - E·weight."""

    constant: Array
    weight: Array
    centrifugal: Array | None
    spin_orbit: Array | None

    def map(self, function: Callable[[Array], Array]) -> "Terms":
        return Terms._make([None if x is None else function(x) for x in self])

    def at_rest(self, wave: PartialWave) -> Array:
        """Z at E = 0, with the partial waves on a new last axis."""
        z = self.constant[..., None]
        if self.centrifugal is not None and wave.l is not None:
            z = z + self.centrifugal[..., None] * (wave.l * (wave.l + 1))
        if self.spin_orbit is not None and wave.spin is not None:
            z = z + self.spin_orbit[..., None] * wave.spin
        return z

    def at(self, wave: PartialWave, energy: Array) -> Array:
        """Z; or, being linear in the terms, a stencil of Z from theirs."""
        return self.at_rest(wave) - self.weight[..., None] * energy


def too_steep(z: Array) -> Array:
    return (xp.maximum(z.real, abs(z.imag)) if is_complex(z) else z) > SERIES_REACH


def capped(z: Array) -> Array:
    """Z as the schemes see it.

    Grids let the cap act only where the solution is negligible and needs merely to grow. Anywhere
    else, the error estimate sees it.
    """
    return xp.where(too_steep(z), SERIES_REACH, z)
