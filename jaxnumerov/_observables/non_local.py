"""The observables of a `NonLocal` problem.

Each takes the solution within r_max from the Lobatto elements, and joins it to the same waves and
tails beyond as a local problem has.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.kernels import kernel_domain
from .._boundaries.truncation import check_length
from .._core.arrays import Array, as_float, peek, to_numpy, xp
from .._core.control import stop_gradient
from .._core.derivatives import nan_where
from .._core.status import Status, first, flag
from .._driver.arguments import elements_of
from .._driver.kernel_checks import solve_with_kernel
from .._driver.kernel_observable import KernelObservable, States, kernel_options
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Outcome, Values
from .._driver.solve import Answer, Job
from .._equation.non_local import NonLocal
from .._equation.waves import PartialWave, State
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.lobatto.forms import Matrices, by_element
from .._propagators.lobatto.response import response, solution, solved
from .._roots.kernel_levels import ModeSpectrum, level_energy, state_of
from .._roots.spectrum import Level, count, locate
from .._solutions.matching import Match, Outer, Scattering, match
from .._special.threshold import STEEPEST, zero_energy_waves
from .channel_length import LEAST_RANGE
from .levels import Energy, Levels, Number

#: The effective range is more sensitive than the length, for which the mesh is planned.
_RANGE_LEEWAY = 0.1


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
        return solved(system.matrix(wave, given.energy), system.kinetic * system.surface)

    def states(self, domain: Domain, given: Scattering, root: Array) -> States:
        k = xp.maximum(xp.sqrt(given.energy / domain.kinetic), 1 / domain.ends[1])
        flux = domain.kinetic * k * (abs(root[:, -1]) ** 2 + 1 / k**2)
        return States(given.energy, root / xp.sqrt(flux)[:, None])


def matched_at_r_max(
    system: Any, wave: PartialWave, given: Scattering, u: Array
) -> tuple[Match, Outer, Array]:
    """The match of the root `u` of a `KernelScattering`, the waves beyond, and a status."""
    (outer, beyond), kinetic = given.waves(system, wave), system.kinetic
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
    return Bound(level, state_of(system, spectrum.wave, level))


@dataclass(frozen=True)
class KernelLevels(Levels[Array], _OfModes[Energy]):
    effect = "moves levels by up to about {:.0e} of their energy"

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


class _Expansion(NamedTuple):
    length: Any
    effective_range: Any


class _AtRest(NamedTuple):
    """The solution at E = 0 that has u′ = 1 at r_max."""

    #: u - r, which keeps its digits where the potential is weak.
    scattered: Array
    #: u, scaled for the `States`.
    u: Array


def _radii(system: Matrices) -> Array:
    forms = system.forms
    return (forms.low[:, None] + forms.width[:, None] * forms.rule.points[1:]).ravel()


def _scattered_part(system: Matrices, energy: Array) -> tuple[Array, Array]:
    """A and c in the equation for u - r."""
    potential = system.potential(PartialWave(), energy)
    return potential + system.stiffness, -potential @ _radii(system)


def _threshold_terms(system: Matrices, w: Array) -> tuple[Array, Array, Array]:
    """c, c·a and Bethe's integral, as `scattering_length` defines them, for u = r + w."""
    r, end, charge = _radii(system), system.r_max, system.right.site.coulomb
    forms, last = system.forms, w[:, -1]
    if charge is None:
        own, places = (by_element(x, len(forms.low)) for x in (w, r))
        area = (last[:, None, None] - own) * (2 * places + last[:, None, None] + own)
        return 1 + 0 * last, -last, (area * forms.weights).sum((1, 2))
    beta, u = charge / system.kinetic, end + last
    f, df, g, dg = zero_energy_waves(beta, end)
    outer = ((f - df * u) ** 2 - last**2 + beta * end * u**2) / (3 * beta)
    return g - dg * u, f - df * u, outer - (r + w) ** 2 @ system.weights


@dataclass(frozen=True)
class _KernelLength(KernelObservable[Array, _Expansion]):
    effect = "changes the scattering length by about {:.0e} of itself"

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        return Needs(np.zeros(1), np.zeros(1), leeway=_RANGE_LEEWAY)

    def search(
        self, system: Any, wave: PartialWave, given: Array, near: Any, accuracy: Accuracy, judged: bool
    ) -> _AtRest:
        w = solved(*_scattered_part(system, given))
        slope, offset, _ = _threshold_terms(system, w)
        size = xp.where(offset == 0, system.r_max, abs(slope * offset))
        return _AtRest(w, (_radii(system) + w) / xp.sqrt(system.kinetic * size)[:, None])

    def states(self, domain: Domain, given: Array, root: _AtRest) -> States:
        return States(given, root.u)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: _AtRest, accuracy: Accuracy
    ) -> Outcome[_Expansion]:
        w = solution(*_scattered_part(system, given), root.scattered)
        slope, offset, area = _threshold_terms(system, w)
        length, free = offset / slope, offset == 0
        effective_range = 2 * area / xp.where(free, 1, offset) ** 2
        least = LEAST_RANGE * xp.minimum(abs(length), system.r_max)
        scale = xp.where(free, np.inf, xp.maximum(abs(effective_range), least))
        status = system.forms.fault(wave)
        if (charge := system.right.site.coulomb) is not None:
            beyond = charge / system.kinetic * system.r_max > STEEPEST
            status = first(status, flag(beyond, Status.OUT_OF_RANGE))
        return Outcome(_Expansion(length, effective_range), _Expansion(abs(length), scale), status)


def length_and_range(
    problem: NonLocal, channel: int, *arguments: Any
) -> tuple[Answer[Any], jax.Array]:
    """For `scattering_length`, with its `arguments` from `method` on. The range is ready to show."""
    if channel:
        raise ValueError("A NonLocal problem has one channel, so channel must be 0.")
    options, domain = kernel_options(*arguments), kernel_domain(problem, 0)
    job = Job(_KernelLength(), domain, elements_of(), Inputs(PartialWave(), np.zeros(1)))
    answer = solve_with_kernel(job, options)
    length = to_numpy(stop_gradient(answer.values.length))
    check_length(domain, xp.where(answer.ok, length, np.nan))
    missing = ((length == 0) | ~answer.ok).reshape(())
    return answer, nan_where(missing, answer.values.effective_range.reshape(()))
