"""The principal (Friedrichs) solution at the end of a layer: the one that is smallest there.

In a layer, a power of the distance is an exponential. With b = -kinetic′/(2·kinetic) along the way
in,

    u′/u = b + √(b² + (V - E·weight)/kinetic),

which is exact for power laws, and is the WKB solution deep inside a barrier.
"""

import numpy as np

from ..._core.arrays import Array, record, xp
from ..._core.status import Status, flag
from ..._equation.waves import PartialWave, State
from .base import End

#: The two terms under the root cancel if they do so to this fraction, which is the critical case.
_CRITICAL = 1e-10
#: The check goes on with the drift of the slope for this many glances, so that `error` includes it.
_FURTHER = 20.0


@record
class Principal(End):
    soft, glance = True, 0.05

    def _terms(self, energy: Array, first: int, second: int) -> tuple[Array, Array]:
        """b and the root's argument, from two points of the site."""
        site = self.site
        (v, kinetic, weight), further = site.coefficients(first), site.coefficients(second)[1]
        b = xp.log(kinetic / further) / (2 * abs(site.r[second] - site.r[first]))
        square = b * b + v / kinetic
        square = xp.where(abs(square) < _CRITICAL * b * b, 0, square)
        return b, square - energy * weight / kinetic

    def beyond(self, energy: Array) -> Array:
        (b, square), (other, next_square) = self._terms(energy, 0, 2), self._terms(energy, 2, 3)
        root, next_root = (
            xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0) for x in (square, next_square)
        )
        drift = xp.where(self.site.checking, _FURTHER * (other + next_root - b - root), 0)
        return b + xp.maximum(root + drift, 0)

    def state(self, wave: PartialWave, energy: Array) -> State:
        zero = xp.zeros_like(energy)
        return State(zero + 1, self.site.coefficients(0)[1] * self.beyond(energy), zero)

    @property
    def _shift(self) -> Array:
        assert self.site.condition is not None
        return self.site.condition[0]

    def threshold(self) -> Array:
        v, _, weight = self.site.coefficients(0)
        return xp.where(xp.isfinite(self._shift), v / weight + self._shift, np.inf)

    def confines(self, energy: Array) -> Array:
        glance = self.site.r[2] - self.site.r[0]
        return self._terms(energy, 0, 2)[1] * glance**2 < -1e-10

    def status(self, wave: PartialWave, energy: Array) -> Array:
        weight, kinetic = self.site.coefficients(0)[:0:-1]
        glance = self.site.r[2] - self.site.r[0]
        # At such an end the energy makes no difference.
        indifferent = abs(energy) * weight / kinetic * glance**2 < 1e-12
        endless = (self._shift == -np.inf) | (self.confines(energy) & indifferent)
        return flag(endless, Status.SINGULAR_POTENTIAL)
