"""The tail of a bound state: the solution that decays in V = threshold + coulomb/r beyond r_max."""

import numpy as np

from ..._core.arrays import EPS, Array, Value, record, xp
from ..._core.control import stop_gradient
from ..._core.status import MAX_N
from ..._equation.waves import PartialWave, State
from ..._special.outgoing import coulomb_tail, free_outgoing
from .base import End

#: The least (κ·r_max)², which stands for the threshold itself.
LEAST_BINDING = 1e-24


@record
class Decaying(End):
    continuum = True

    def threshold(self) -> Array:
        site = self.site
        return site.potential[0] - (0 if site.coulomb is None else site.coulomb / site.r[0])

    def state(self, wave: PartialWave, energy: Array) -> State:
        site, r_max, zero = self.site, self.site.r[0], xp.zeros_like(energy)
        e = (energy - self.threshold()) * r_max**2 / site.kinetic
        e = xp.where(e < -LEAST_BINDING, e, -LEAST_BINDING)
        if site.coulomb is None:
            return State(zero + 1, -free_outgoing(wave.l, -xp.sqrt(-e))[0] / r_max, zero)
        g = zero + site.coulomb * r_max / (2 * site.kinetic)
        # The walk through the tail passes each of its zeros, so their number must have a limit.
        least = stop_gradient((xp.minimum(g, 0) / (4 * MAX_N)) ** 2)
        l = zero if wave.l is None else zero + wave.l
        tail = coulomb_tail(l, g, xp.where(e < -least, e, -least))
        sign = xp.where(tail.u < 0, -1.0, 1.0)
        return State(sign * tail.u, -sign * tail.du / r_max, stop_gradient(tail.zeros))

    def _rydberg(self, principal: Value) -> Array:
        """The level of the Coulomb tail alone with this principal quantum number."""
        charge = 0.0 if self.site.coulomb is None else xp.minimum(self.site.coulomb, 0)
        return self.threshold() - charge**2 / (4 * self.site.kinetic * principal**2)

    def level_range(self, wave: PartialWave, n: Value) -> tuple[Value, Value]:
        site, l = self.site, 0.0 if wave.l is None else wave.l
        if site.coulomb is None:
            return np.inf, self.threshold()
        # Even a hard wall at r_max would push the tail's levels up by less than this.
        pushed = xp.sqrt(xp.maximum(-site.coulomb, 0) * site.r[0] / site.kinetic)
        return self._rydberg(xp.maximum(l + 0.5, 0.25)), self._rydberg(n + l + 3 + pushed)

    def exact_level(self, wave: PartialWave, energy: Array, steplike: Array) -> Array:
        # Within the interval their phase is a step, from which no derivative can be had.
        if self.site.coulomb is None:
            return energy
        fixed, limit = stop_gradient((self, self.threshold()))
        principal = xp.sqrt((limit - fixed._rydberg(1.0)) / (limit - stop_gradient(energy)))
        l = 0.0 if wave.l is None else wave.l
        exact = l + xp.rint(principal - stop_gradient(l))
        remote = steplike & (abs(principal - exact) < 1e-9 * principal)
        return xp.where(remote, self._rydberg(xp.where(remote, exact, 1)), energy)

    def level_shift(self, energy: Array) -> Array:
        site = self.site
        r, v = site.r[1:], site.potential[1:]
        rise = xp.diff(v if site.coulomb is None else v - site.coulomb / r)
        slope, before = xp.where(abs(rise) > 8 * EPS * abs(v[0]), rise, 0) / xp.diff(r)
        # Where V is levelling off, only so much of it is left.
        levelling = abs(slope / (before - slope)) * (r[0] - r[1])
        levelling = xp.where(abs(slope) < abs(before), levelling, np.inf)
        decay = 0.5 * xp.sqrt(site.kinetic / abs(self.threshold() - energy))
        return abs(slope) * xp.minimum(xp.minimum(levelling, decay), r[0])
