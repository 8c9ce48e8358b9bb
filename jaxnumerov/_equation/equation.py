"""The equation that every problem stands for, apart from its boundaries and how it is solved:

    -(kinetic·u′)′ + [kinetic·l(l+1)/r² + V + l·s·spin_orbit]·u = E·weight·u.

On a line there is no l. With coupled channels, u is a vector and V a matrix.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._core.arrays import Array, record, static
from .change import Functions
from .coupling import Channels
from .functions import Medium, PotentialFunction, evaluate


@record
class Equation:
    potential: PotentialFunction
    spin_orbit: PotentialFunction | None
    kinetic: Array
    #: On a line, a kinetic and a weight that vary. The number `kinetic` is then 1.
    medium: Medium[PotentialFunction] | None
    #: None without a Coulomb tail.
    coulomb: Array | None
    #: For coupled channels, whose `potential` gives the values of several functions.
    channels: Channels | None
    ends: tuple[Array, Array]
    breakpoints: tuple[Array, ...]
    #: Which of those belong to the user's own functions, and which to built-in jumps.
    unknown: tuple[int, ...] = static()
    jumping: tuple[int, ...] = static()
    radial: bool = static()
    #: Whether the functions have complex values.
    absorbing: bool = static()

    @property
    def functions(self) -> Functions[PotentialFunction]:
        return Functions(self.potential, self.spin_orbit, self.medium)

    def with_functions(self, functions: Functions[Any]) -> Self:
        return replace(self, **functions._asdict())

    def uniform(self, place: float, energy: float = 0.0) -> Self:
        """With the `medium` that it has at one `place`, and its wavenumbers at this `energy`."""
        if (medium := self.medium) is None:
            return self
        kinetic, weight = (evaluate(f, np.array([place]))[0] for f in medium)

        def potential(x: Array) -> Array:
            v, p, w = (evaluate(f, x) for f in (self.potential, *medium))
            return v * (kinetic / p) / weight + energy * (1 - (w / weight) * (kinetic / p))

        return replace(self, potential=potential, kinetic=kinetic / weight, medium=None)
