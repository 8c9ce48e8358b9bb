"""Scattering and levels of a `NonLocal` problem, as observables.

Each takes the solution within r_max from the Lobatto elements, and joins it to the same waves and
tails beyond as a local problem has.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._core.arrays import Array, as_float, in_jax, peek, xp
from .._core.control import stop_gradient
from .._core.status import first
from .._driver.kernel_observable import KernelObservable, States
from .._driver.observable import Accuracy, Outcome, Values
from .._equation.waves import PartialWave, State
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.lobatto.forms import Matrices
from .._propagators.lobatto.response import response
from .._roots.kernel_levels import ModeSpectrum, level_energy, polished, state_of
from .._roots.spectrum import Level, count, locate
from .._solutions.matching import Match, Outer, Scattering, match
from .levels import Energy, Levels, Number

#: Round-off is taken out of an R-matrix, for a twelfth more time, if the precision is finer than
#: this. It was 1e-10 with an element of a thousandth of the range, and is less without.
_SHARP = 1e-9


@dataclass(frozen=True)
class KernelScattering(KernelObservable[Scattering, Values]):
    """Its root is the solution that has u′ = 1 at r_max."""

    def needs(self, profile: Profile, wave: PartialWave, given: Scattering) -> Needs:
        return Needs(np.asarray(given.energy), wave.orders())

    def search(
        self,
        system: Any,
        wave: PartialWave,
        given: Scattering,
        near: Any,
        accuracy: Accuracy,
        judged: bool,
    ) -> Array:
        return system.regular(wave, given.energy, accuracy.rtol < _SHARP)

    def states(self, domain: Domain, given: Scattering, root: Array) -> States:
        k = xp.maximum(xp.sqrt(given.energy / domain.kinetic), 1 / domain.ends[1])
        flux = domain.kinetic * k * (abs(root[:, -1]) ** 2 + 1 / k**2)
        return States(given.energy, root / xp.sqrt(flux)[:, None])


def matched_at_r_max(
    system: Any, wave: PartialWave, given: Scattering, u: Array
) -> tuple[Match, Outer, Array]:
    """The match of the root `u` of a `KernelScattering`, the waves beyond, and a status."""
    (outer, beyond), kinetic = given.waves(system, wave), system.kinetic
    ratio = u[:, -1]
    if in_jax(system, given.energy):
        ratio = response(system.matrix(wave, given.energy), kinetic * system.surface, u) / kinetic
    # The match wants a u that is real and positive.
    size = abs(u[:, -1])
    factor = xp.where(size == 0, 1, u[:, -1].conj() / size) / stop_gradient(size + 1 / outer.k)
    status = first(beyond, system.forms.fault(wave))
    return match(State(ratio * factor, factor), outer), outer, status


def require_whole_l(l: Any) -> None:
    if (known := peek(as_float(l, "l"))) is not None and (known % 1 > 0).any():
        raise ValueError("A NonLocal problem has a kernel for whole numbers l only.")


class Bound(NamedTuple):
    level: Level
    #: With unit norm within r_max.
    u: Array


@dataclass(frozen=True)
class _OfModes(KernelObservable[Array, Values]):
    bound = True

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        """The elements are planned from the states themselves, so this only places the panels."""
        return Needs(np.real(profile.q[-1:] / profile.strength).clip(max=0), wave.orders(), ())

    def states(self, domain: Domain, given: Array, root: Bound) -> States:
        return States(root.level.energy, root.u / xp.sqrt(root.level.scale)[:, None])


def _bound(system: Matrices, spectrum: ModeSpectrum, n: Array, rtol: Array, tol: Any) -> Bound:
    level = locate(spectrum, n, None, rtol, tol)
    level = level._replace(status=first(system.forms.fault(spectrum.wave), level.status))
    u = state_of(system, spectrum.wave, level)
    return Bound(polished(system, spectrum.wave, level, u), u)


@dataclass(frozen=True)
class KernelLevels(Levels[Array], _OfModes[Energy]):
    effect = "moves levels by up to about {:.0e} of their energy"

    def is_single(self, root: Any) -> Any:
        """Its derivatives are not checked on neighbouring levels."""

    def search(
        self,
        system: Any,
        wave: PartialWave,
        given: Array,
        near: Any,
        accuracy: Accuracy,
        judged: bool,
    ) -> Bound:
        spectrum = ModeSpectrum(system, wave, given)
        return _bound(system, spectrum, given, accuracy.rtol, accuracy.tol if judged else None)

    def energy_of(self, system: Any, wave: PartialWave, given: Any, level: Level) -> Array:
        return level_energy(system, wave, level, given)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: Any, accuracy: Accuracy
    ) -> Outcome[Energy]:
        """The energy needs the state and not its index, so the state is passed on as given."""
        return Levels.evaluate(self, system, wave, root.u, root.level, accuracy)


class _Counted(NamedTuple):
    states: Array
    status: Array
    #: The first level that is not counted, or else the solution at the threshold. If the mesh has
    #: that right, it has not lost any below.
    next: Bound


@dataclass(frozen=True)
class KernelCount(_OfModes[Number]):
    counts = True
    effect = "may change the number of states"

    def search(
        self,
        system: Any,
        wave: PartialWave,
        given: Array,
        near: Any,
        accuracy: Accuracy,
        judged: bool,
    ) -> _Counted:
        spectrum = ModeSpectrum(system, wave, given)
        states, status = count(spectrum, given)
        status = first(system.forms.fault(wave), status)
        return _Counted(states, status, _bound(system, spectrum, states, accuracy.rtol, None))

    def states(self, domain: Domain, given: Array, root: Any) -> States:
        return super().states(domain, given, root.next)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: _Counted, accuracy: Accuracy
    ) -> Outcome[Number]:
        return Outcome(Number(1.0 * root.states), Number(1.0), root.status)
