"""Phase shifts and the S-matrix: S = exp(2iδ), where u ∝ F·cos δ + G·sin δ beyond r_max."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Inexact

from .._boundaries.domain import Domain
from .._boundaries.kernels import KernelDomain, kernel_domain
from .._boundaries.posing import domain_of
from .._boundaries.truncation import check_phases
from .._core.arrays import Array, as_float, fetched, is_complex, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.derivatives import nan_where
from .._core.expansion import plainly
from .._core.sharding import gathered
from .._core.status import first
from .._driver import boundaries
from .._driver.arguments import Options, elements_of, energy_argument, index_argument, options_of
from .._driver.kernel_checks import solve_with_kernel
from .._driver.kernel_observable import kernel_options, sample_forms
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Observable, Outcome, Values, within_reach
from .._driver.results import Result
from .._driver.sampling import System, sample_panels
from .._driver.solve import Answer, Job, solve
from .._driver.traced import traceable
from .._equation import Radial
from .._equation.non_local import NonLocal
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.base import Method, Propagator
from .._propagators.chain import shoot, shoot_and_wind
from .._propagators.lobatto.response import turned
from .._solutions.kernel_waves import Interior, scattering_waves
from .._solutions.matching import Outer, Scattering, absolute_phase, match, noise, scattering_inputs
from .._solutions.scattering import Continuum, resolving, wavefunctions
from .non_local import KernelScattering, matched_at_r_max

#: Below this |S|, S is judged by `tol` but its phase cannot be.
_ABSORBED = 1e-3


class Phases(NamedTuple):
    delta: Any
    s_matrix: Any
    #: From `absolute_phase`.
    offset: Any


def phases(
    system: System, equation: Propagator, wave: PartialWave, energy: Array, outer: Outer
) -> Phases:
    links, start = equation.at(energy), system.left.state(wave, energy)
    if is_complex(links.like):
        state, angle = shoot_and_wind(links, start)
    else:
        state = shoot(links, start)
        assert state.zeros is not None
        angle = np.pi * state.zeros
    matched = match(state, outer)
    delta, offset = absolute_phase(matched, angle, outer)
    return Phases(delta, matched.s_matrix, offset)


def _scales(values: Phases) -> Phases:
    scale = xp.maximum(1, _ABSORBED / abs(values.s_matrix)) if is_complex(values.delta) else 1.0
    return Phases(scale, 1.0, None)


@dataclass(frozen=True)
class OfWaves(Observable[Scattering, Values]):
    """A quantity of partial waves at given energies."""

    traceable = True

    def planned(self, given: Scattering) -> Scattering:
        return given._replace(outer=None)

    def needs(self, profile: Profile, wave: PartialWave, given: Scattering) -> Needs:
        return Needs(fetched(given.energy), wave.orders())


@dataclass(frozen=True)
class PhaseShift(OfWaves[Phases]):
    def evaluate(
        self, system: System, wave: PartialWave, given: Scattering, root: None, accuracy: Accuracy
    ) -> Outcome[Phases]:
        equation, (outer, beyond) = system.equation(wave), given.waves(system, wave)
        energy, status = within_reach(equation, given.energy)
        values = phases(system, equation, wave, energy, outer)
        status = first(beyond, system.left.status(wave, energy), status)
        return Outcome(values, _scales(values), status, noise(system, outer))


@dataclass(frozen=True)
class _ComplexPhaseShift(PhaseShift):
    sweeps, footprint = 4, 8.0


@dataclass(frozen=True)
class _KernelPhaseShift(KernelScattering[Phases]):
    def evaluate(
        self, system: Any, wave: PartialWave, given: Scattering, root: Array, accuracy: Accuracy
    ) -> Outcome[Phases]:
        matched, outer, status = matched_at_r_max(system, wave, given, root)
        fixed, energy = stop_gradient((system, given.energy))
        angle = turned(fixed.matrix(wave, energy), matched.absorbs)
        delta, offset = absolute_phase(matched, angle, outer)
        values = Phases(delta, matched.s_matrix, offset)
        return Outcome(values, _scales(values), status, noise(system, outer))


def solve_phases(
    domain: Domain, options: Options, energy: ArrayLike, l: ArrayLike
) -> tuple[Answer[Phases], Inputs]:
    energies, orders = energy_argument("energy", energy, domain), index_argument("l", l)
    elements = elements_of(energies, orders)
    wave = elements.wave(orders)
    given = scattering_inputs(domain, wave, elements.flat(energies.safe))
    observable = _ComplexPhaseShift() if domain.absorbing else PhaseShift()
    unseen = boundaries.unseen_phase(domain, wave, given.energy)
    job = Job(observable, domain, elements, Inputs(wave, given), unseen=unseen)
    if isinstance(domain, KernelDomain):
        return solve_with_kernel(job._replace(observable=_KernelPhaseShift()), options), job.inputs
    return solve(job, options), job.inputs


class PhaseShifts(Result):
    """The result of `phase_shifts`. `error` bounds both `delta` and `s_matrix`.

    >>> well = jn.Radial(jn.potentials.SquareWell(-1.0, 1.0), 2.0)
    >>> jn.phase_shifts(well, [1.0, 2.0]).wavefunction([0.5, 1.0, 9.0]).shape
    (2, 3)
    """

    delta: Inexact[jax.Array, "..."]
    s_matrix: Complex[jax.Array, "..."]
    _near_cut: Bool[jax.Array, "..."]
    _kept: Continuum
    #: For a NonLocal problem, of which `_kept` has only the local part.
    _interior: Interior | None = None

    @property
    def near_branch_cut(self) -> Bool[jax.Array, "..."]:
        """Where absorption has taken Re δ over halfway to a step of π. S has no such steps."""
        return self._near_cut

    def _continuum(self) -> Continuum:
        """A failed element borrows the energy of another, so that it asks nothing of the pieces."""
        kept, ok = to_numpy(gathered((self._kept, self.status.reshape(-1) == 0)))
        other = xp.where(ok.any(), xp.take(kept.energy, ok.argmax()), kept.energy.min())
        return kept._replace(energy=xp.where(ok, kept.energy, other))

    def _resolving(self, extent: Array) -> tuple[Array, Array]:
        return plainly(resolving, self._continuum(), self.grid._radians, extent)

    def _normalised(self, r: Array) -> Array:
        """(elements, points) u/√(π·kinetic·k), for which ⟨E|E′⟩ = δ(E - E′); 0 if it failed."""
        kept, u = self._continuum(), to_numpy(self.wavefunction(r)).reshape(-1, len(r))
        factor = (np.pi**2 * kept.samples.kinetic * kept.energy) ** -0.25
        return xp.where(to_numpy(gathered(self.status)).reshape(-1, 1) == 0, u, 0) * factor[:, None]

    @lenient
    def wavefunction(self, r: ArrayLike) -> Inexact[jax.Array, "..."]:
        """u(r), of shape `delta.shape + r.shape`, normalised by its form far out.

        That form is F·cos δ + G·sin δ for a real potential, and (i/2)(H⁻ - S·H⁺) for a complex one.

        >>> free = jn.Radial(lambda r: 0.0, 5.0)
        >>> print(f"{jn.phase_shifts(free, 4.0).wavefunction(np.pi / 4):.8f}")
        1.00000000
        """
        x, ok = self._points(r), as_float(gathered(self.status), "status") == 0
        shape = self.status.shape + x.shape
        if 0 in shape:
            return jnp.zeros(shape, self.delta.dtype)
        kept, delta = self._continuum(), to_numpy(stop_gradient(gathered(self.delta)))
        delta = xp.where(ok, delta, 0).reshape(-1)
        if self._interior is None:
            u, enough = plainly(wavefunctions, kept, delta, x.reshape(-1), self.grid._radians)
        else:
            interior, enough = to_numpy(gathered(self._interior)), np.True_
            u = scattering_waves(interior, kept.wave, kept.energy, delta, x.reshape(-1))
        return nan_where(~(ok & enough), u.reshape(shape))


@lenient
@traceable
def phase_shifts(
    problem: Radial | NonLocal,
    energy: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> PhaseShifts:
    """Phase shifts δ, defined by u ∝ F·cos δ + G·sin δ beyond `r_max`, and S = exp(2iδ).

    F and G are Riccati–Bessel or Coulomb functions. δ is continuous in energy and vanishes with
    the potential. For a complex potential δ is complex, and NaN where |S| is too small to fix it.

    Args:
        problem: A `Radial` or a `NonLocal`. The second has a method of its own.
        energy, l: Positive energies and angular momenta. The results have their broadcast shape.
        method: The name of a method, or a result of `analysis.design`.
        tol: The absolute error allowed. With a given grid, None skips the estimate.
        grid: None to have one chosen, an earlier result's grid, or a number of equal steps.
        throw: Whether a failed element raises `SolveError`, or is only NaN and not `ok`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.phase_shifts(problem, [1.0, 25.0]).delta.round(6))
    [38.430636 22.216525]
    """
    if isinstance(problem, NonLocal):
        options, domain = kernel_options(method, tol, grid, throw), kernel_domain(problem, l)
    else:
        options = options_of(method, tol, grid, throw)
        domain = domain_of(problem, Radial, NonLocal)
    domain = boundaries.for_waves(domain, options, energy, l)
    answer, (wave, given) = solve_phases(domain, options, energy, l)
    check_phases(domain, given.energy)
    delta, errors = answer.values.delta, answer.errors
    error, failed = xp.maximum(errors.delta, errors.s_matrix), ~answer.ok
    if domain.absorbing and options.tol is not None:
        vague = (errors.delta > options.tol) & answer.ok
        error, failed = xp.where(vague, errors.s_matrix, error), failed | vague
    interior = None
    if isinstance(domain, KernelDomain):
        interior = Interior(sample_forms(domain, answer.grid, wave), answer.measured.root)
    return PhaseShifts(
        nan_where(failed.reshape(answer.shape), delta.reshape(answer.shape)),
        answer.shown(answer.values.s_matrix),
        jax.device_put(
            (to_numpy(stop_gradient(answer.values.offset)) > np.pi / 4).reshape(answer.shape)
        ),
        answer.kept(Continuum(sample_panels(domain, answer.grid, wave), wave, given.energy)),
        answer.kept(interior),
        **answer.common(error),
    )
