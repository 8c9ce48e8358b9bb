"""The scattering length and the effective range of a `NonLocal` problem.

They are a = offset/slope and r_e = 2·area/offset², with the Wronskians of u and the two outer
solutions at E = 0, and Bethe's integral. `scattering_length` states those.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.kernels import kernel_domain
from .._boundaries.truncation import check_length
from .._core.arrays import EPS, Array, to_numpy, xp
from .._core.control import stop_gradient
from .._core.derivatives import nan_where
from .._core.status import Status, first, flag
from .._driver.arguments import elements_of
from .._driver.kernel_checks import solve_with_kernel
from .._driver.kernel_observable import KernelObservable, States, kernel_options
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Outcome
from .._driver.solve import Answer, Job
from .._equation.non_local import NonLocal
from .._equation.waves import PartialWave
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.lobatto.forms import Matrices, by_element, joined
from .._propagators.lobatto.response import solution
from .._special.threshold import STEEPEST, zero_energy_waves
from .channel_length import LEAST_RANGE

#: The effective range is more sensitive than the length, for which the mesh is planned.
_RANGE_LEEWAY = 0.1


class _Expansion(NamedTuple):
    length: Any
    effective_range: Any


class _AtRest(NamedTuple):
    """The solution at E = 0 that has u′ = 1 at r_max, and the same scaled for the `States`."""

    u: Array
    scaled: Array


def _terms(system: Matrices, u: Array) -> tuple[Array, Array, Array]:
    """The slope, the offset and the area, for u″ = β·u/r + σ.

    σ comes from the kernel and from V less its Coulomb tail. Differences at r_max would lose their
    digits if σ is weak, r_max is far out, or a repulsion makes u grow. So the offset is ∫f·σ dr,
    for the regular outer solution f, and the area is integrated by parts.
    """
    forms, charge = system.forms, system.right.site.coulomb
    r = (forms.low[:, None] + forms.width[:, None] * forms.rule.points[1:]).ravel()
    own = by_element(u, len(forms.low))
    slopes = (own - own[..., :1]) @ forms.rule.slopes / forms.width[:, None]
    du, rest = slopes[..., 1:].reshape(u.shape), forms.potential
    if charge is not None:
        rest = rest - (coulomb := charge / forms.places)
        # Far out, the regular function would magnify the round-off in that difference.
        rest = xp.where(abs(rest) < 8 * EPS * abs(coulomb), rest - stop_gradient(rest), rest)
    source = (u @ system.coupling[0] + joined(forms.weights * rest) * u) / system.kinetic
    if charge is None:
        area = (source * r**2 * (2 * r * du / 3 - u)).sum(-1)
        return xp.ones_like(area), source @ r, area
    f, _, g, dg = zero_energy_waves(beta := charge / system.kinetic, r)
    area = ((source @ f) ** 2 + 2 * (source * r * (u - r * du)).sum(-1)) / (3 * beta)
    return g[-1] - dg[-1] * u[:, -1], source @ f, area


@dataclass(frozen=True)
class _KernelLength(KernelObservable[Array, _Expansion]):
    effect = "changes the scattering length by about {:.0e} of itself"

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        return Needs(np.zeros(1), np.zeros(1), leeway=_RANGE_LEEWAY)

    def search(
        self,
        system: Any,
        wave: PartialWave,
        given: Array,
        near: Any,
        accuracy: Accuracy,
        judged: bool,
    ) -> _AtRest:
        u = system.refined(wave, given, system.regular(wave, given))
        slope, offset, _ = _terms(system, u)
        size = xp.where(offset == 0, system.r_max, abs(slope * offset))
        return _AtRest(u, u / xp.sqrt(system.kinetic * size)[:, None])

    def states(self, domain: Domain, given: Array, root: _AtRest) -> States:
        return States(given, root.scaled)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: _AtRest, accuracy: Accuracy
    ) -> Outcome[_Expansion]:
        u = solution(system.matrix(wave, given), system.kinetic * system.surface, root.u)
        slope, offset, area = _terms(system, u)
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
    """For `scattering_length`, with its `arguments` from `method` on. The range is final."""
    if channel:
        raise ValueError("A NonLocal problem has one channel, so channel must be 0.")
    options, domain = kernel_options(*arguments), kernel_domain(problem, 0)
    job = Job(_KernelLength(), domain, elements_of(), Inputs(PartialWave(), np.zeros(1)))
    answer = solve_with_kernel(job, options)
    length = to_numpy(stop_gradient(answer.values.length))
    check_length(domain, xp.where(answer.ok, length, np.nan))
    missing = ((length == 0) | ~answer.ok).reshape(())
    return answer, nan_where(missing, answer.values.effective_range.reshape(()))
