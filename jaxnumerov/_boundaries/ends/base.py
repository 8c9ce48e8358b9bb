"""What a boundary condition knows, and what the solvers ask of it."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ..._core.arrays import Array, Value, record
from ..._core.status import FINE
from ..._equation.functions import Medium
from ..._equation.waves import PartialWave, State


class Site(NamedTuple):
    """The problem near one end of the mesh."""

    #: (4,) the end itself, a point just inside it, and two more at equal distances further in.
    r: Array
    potential: Array
    spin_orbit: Array | None
    kinetic: Array
    medium: Medium[Array] | None
    #: The strength of a 1/r tail, or None.
    coulomb: Array | None
    #: Whether the mesh reaches all the way to an origin, and whether it is the halved one.
    from_zero: Array
    checking: Array
    #: The numbers that belong to this kind of end.
    condition: Array | None = None

    def coefficients(self, index: int) -> tuple[Array, Array, Value]:
        """V, kinetic and weight at one of its points."""
        if self.medium is None:
            return self.potential[index], self.kinetic, 1.0
        return self.potential[index], self.medium.kinetic[index], self.medium.weight[index]


class ChannelSite(NamedTuple):
    """Coupled channels at their left end."""

    r: Array
    #: (blocks, 1, N)
    l: Array
    #: (blocks, energies, N) the diagonal of (V + thresholds - E)/kinetic.
    excess: Array
    #: (blocks, 1, N, N) the rest of V/kinetic.
    coupling: Array
    #: The length of the first sector, and whether the mesh is the halved one.
    step: Array
    checking: Array


class Condition:
    """What is known of a kind of end before the problem has been sampled."""

    #: Whether a solution matters here however small it is, as it does where a wave leaves.
    matched: ClassVar[bool] = False
    #: Whether V here is the threshold of a continuum.
    continuum: ClassVar[bool] = False


class Start(Condition, ABC):
    """A condition from which coupled channels can start."""

    @staticmethod
    @abstractmethod
    def ratio(site: ChannelSite) -> tuple[Array, Array]:
        """(blocks, energies, N, N) the matrix u′·u⁻¹, and a status."""


@record
class End(Condition, ABC):
    """A condition on one channel, with the samples of the problem beside it."""

    site: Site

    #: Whether a level can lie below the least V, or have no kinetic energy.
    soft: ClassVar[bool] = False
    #: The spacing of its site's points, as a fraction of its stretch.
    glance: ClassVar[float] = 2e-3

    @abstractmethod
    def state(self, wave: PartialWave, energy: Array) -> State:
        """(u, u′), with u′ into the interval and a real u not negative; and u's zeros outside."""

    def status(self, wave: PartialWave, energy: Array) -> Array:
        """Why there is no such solution, if there is none."""
        return FINE

    def beyond(self, energy: Array) -> Value:
        """On a line, the rate at which ln u falls beyond it; infinite if u is 0 there."""
        return np.inf

    def singular(self) -> Array:
        """Whether the equation is singular just beyond the first node."""
        return np.array(False)

    def threshold(self) -> Value:
        """The energy at which the continuum begins."""
        return np.inf

    def level_range(self, wave: PartialWave, n: Value) -> tuple[Value, Value]:
        """Beyond this end: the least energy of any level, and the most that level `n` can have."""
        return np.inf, self.threshold()

    def exact_level(self, wave: PartialWave, energy: Array, steplike: Array) -> Array:
        """`energy`, or a closed form for the `steplike` levels that lie wholly beyond this end."""
        return energy

    def confines(self, energy: Array) -> Array:
        """Whether a level feels a wall that the problem does not have."""
        return np.array(False)

    def level_shift(self, energy: Array) -> Value:
        """How far a level wholly beyond this end would move, if V went on there as it was going."""
        return 0.0
