"""Changes in V that are more singular at the origin than the equation is, such as q/r³ at q = 0.

Their derivative exists if the wave vanishes fast enough, as for ⟨1/r³⟩ in a p state. But no
multiple of such a change is small: near the origin it outgrows the centrifugal term. So it is
measured, and added to V, with its excess power taken off inside the first turning point.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, xp
from .domain import Domain
from .probes import Presence

#: The wave has left the origin's barrier once its amplitude and k·r have reached these.
_AMPLITUDE, _RADIANS = 0.3, 1.5
#: The power is read between these fractions of that radius, where lesser terms have faded.
_INNER = np.array([1e-7, 1e-6])
#: A wave at its threshold may never leave. This many times the first radius is then well within V.
_AT_REST = 1e10
#: A power is known to about this.
_BLUR = 0.05
#: What stands for 0 under a logarithm.
_TINY = 1e-300


class Softening(NamedTuple):
    #: Half the radius at which the wave leaves the origin's barrier.
    radius: Array
    #: For each direction, δq/k² grows inward as r^-excess. It is -∞ away from any origin.
    excess: Array

    @staticmethod
    def of(domain: Domain, presence: Presence, r: Array, change: Array) -> "Softening":
        """From the (directions, points) `change` in q at the ascending radii `r`."""
        if not domain.origin:
            return Softening(np.ones(()), np.full(len(change), -np.inf))
        free = (presence.amplitude > _AMPLITUDE) & (presence.k * r > _RADIANS)
        radius = xp.where(xp.any(free), xp.take(r, free.argmax()), _AT_REST * r[0])
        pair = xp.searchsorted(r, radius * _INNER)
        ratio = xp.log(xp.take(abs(change) / presence.k**2, pair, axis=-1) + _TINY)
        span = xp.maximum(xp.diff(xp.log(xp.take(r, pair)))[0], 1)
        excess = xp.where(ratio.min(-1) > np.log(2 * _TINY), (ratio[:, 0] - ratio[:, 1]) / span, -1)
        return Softening(radius / 2, excess)

    def factors(self, r: Array) -> Array:
        """(directions, points) 1 outside the radius, and (r/radius)^excess well inside it."""
        power = xp.where(self.excess > _BLUR, self.excess, 0)[:, None]
        inward = self.radius / xp.maximum(abs(r), 1e-60 * self.radius)
        return (1 + inward**4) ** (-power / 4)

    def reaches_inverse_square(self) -> Array:
        return self.excess > -_BLUR
