"""The condition a·u + b·kinetic·u′ = 0, which for a = 0 is Neumann's."""

import numpy as np

from ..._core.arrays import Array, Value, record, xp
from ..._core.status import Status, flag
from ..._equation.waves import PartialWave, State
from .base import End

#: The check of a weakly singular end crosses this many glances more of its layer.
_FURTHER = 50.0


@record
class Robin(End):
    soft = matched = True

    def _pair(self) -> tuple[Array, Array, Array]:
        """u and its inward flux, and whether those are a condition."""
        assert self.site.condition is not None
        (a, b), inward = self.site.condition, xp.sign(self.site.r[2] - self.site.r[0])
        valid = xp.isfinite(a) & xp.isfinite(b) & ((a != 0) | (b != 0))
        u, flux = xp.where(valid, b, 1), xp.where(valid, -inward * a, 0)
        sign = xp.where(u == 0, xp.sign(flux), xp.sign(u))
        return sign * u, sign * flux, valid

    def state(self, wave: PartialWave, energy: Array) -> State:
        (u, flux, _), zero = self._pair(), xp.zeros_like(energy)
        return State(zero + u * self.site.kinetic, zero + flux, zero.real)

    def status(self, wave: PartialWave, energy: Array) -> Array:
        return flag(~self._pair()[2], Status.INVALID_PROBLEM)

    def level_range(self, wave: PartialWave, n: Value) -> tuple[Value, Value]:
        """If u falls inward, the end holds a state of its own, at about this energy."""
        (u, flux, _), (v, kinetic, weight) = self._pair(), self.site.coefficients(1)
        own = (v - (flux / xp.where(flux < 0, u, 1)) ** 2 / kinetic) / weight
        return xp.where(flux < 0, own, np.inf), np.inf


@record
class WeakRobin(Robin):
    """At a singular end where 1/kinetic, weight and V have integrals, so a layer loses little."""

    glance = 0.05

    def state(self, wave: PartialWave, energy: Array) -> State:
        (u, flux, zeros), site = super().state(wave, energy), self.site
        v, kinetic, weight = site.coefficients(0)
        lost = xp.where(site.checking, _FURTHER * abs(site.r[2] - site.r[0]), 0)
        return State(abs(u + lost * flux / kinetic), flux + lost * (v - energy * weight) * u, zeros)

    def beyond(self, energy: Array) -> Value:
        return 0.0

    def level_range(self, wave: PartialWave, n: Value) -> tuple[Value, Value]:
        return np.inf, np.inf
