"""The scattering length of coupled channels, from Y at r_max."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._core.arrays import Array, in_jax, xp
from .._core.control import stop_gradient
from .._core.linear import diagonal, solve, transposed
from .._core.status import Status, first, flag
from .._driver.channel_observable import CoupledObservable, noise
from .._driver.observable import Accuracy, Outcome
from .._equation.waves import PartialWave
from .._plan.needs import Needs
from .._propagators.channels.system import System

#: A length below this fraction of r_max is round-off in a potential that does not scatter.
_NO_SCATTERING = 1e-13
#: Beside a pole or a zero, a length is as good as the problem if it is right to what this relative
#: change in kinetic does to it. Fitted curves of atoms have about a fifth of that in round-off. It
#: is measured with a larger nudge, and only for a `tol` below the last of these: it costs a sweep.
_LAST_DIGITS, _NUDGE, _SHARP = 2e-13, 1e-12, 1e-6


class Length(NamedTuple):
    length: Any


@dataclass(frozen=True)
class ZeroEnergy(CoupledObservable[Array, Length]):
    """At an s-wave `channel`'s threshold, its u is r - a, and the others lead outward or decay."""

    channel: int
    #: Whether nothing is absorbed, and no other channel is open.
    real: bool

    def typical(self, domain: Domain, given: Any) -> np.ndarray:
        assert domain.channels is not None
        return np.asarray(domain.channels.thresholds[:, self.channel])

    def energy(self, domain: Domain, given: Any, values: Any) -> Array:
        assert domain.channels is not None
        return domain.channels.thresholds[:, self.channel]

    def needs(self, profile: Any, wave: PartialWave, given: Array) -> Needs:
        return Needs(self.typical(profile.whole, given), np.zeros(1), leeway=0.1, once=True)

    def _length(self, system: System) -> tuple[Array, Array]:
        """For a `system` whose energies count from the channel's threshold; and a status."""
        channels, r = system.channels, system.r_max
        energy, own = (
            xp.zeros_like(channels.thresholds[:, 0]),
            np.arange(channels.size) == self.channel,
        )
        (ratio, status), waves = system.start(energy), system.outside(energy).waves()
        ratio = transposed(system.sweep(ratio, energy))[0]
        slope = xp.where(channels.thresholds == energy, -channels.l / r, waves.slope[0])
        source = (own - r * ratio[..., self.channel])[..., None]
        length = -solve(ratio - diagonal(slope), source + 0j)[:, self.channel, 0]
        return xp.real(length) if self.real else length, first(status, waves.status)

    def _blur(self, system: System, length: Array, tol: Array) -> Array:
        """The scale against which round-off in the problem's own numbers would just meet `tol`."""
        if not in_jax(system) and (system.checking or tol > _SHARP):
            return np.zeros(())
        system, length = stop_gradient((system, length))
        moved = self._length(replace(system, kinetic=system.kinetic * (1 + _NUDGE)))[0]
        return xp.where(tol > _SHARP, 0, abs(moved - length) * (_LAST_DIGITS / _NUDGE) / tol)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[Length]:
        # Far out, any round-off in the energy would bend the straight line.
        shifted = system.channels.thresholds - system.channels.thresholds[0, self.channel]
        system = replace(system, channels=system.channels._replace(thresholds=shifted))
        (length, status), coulomb = self._length(system), system.channels.coulomb
        # Under `jit`, another threshold may have moved below this one.
        opened = flag(self.real & (shifted < 0).any(), Status.INVALID_PROBLEM)
        charged = flag(coulomb is not None and coulomb[0, self.channel] != 0, Status.OUT_OF_RANGE)
        scale, r = abs(stop_gradient(length)), stop_gradient(system.r_max)
        scale = xp.where(scale < _NO_SCATTERING * r, r, scale)
        scale = xp.maximum(scale, self._blur(system, length, accuracy.tol))
        rounding = noise(system, xp.zeros_like(scale)) + 2 * r / scale
        return Outcome(Length(length), Length(scale), first(status, opened, charged), rounding)
