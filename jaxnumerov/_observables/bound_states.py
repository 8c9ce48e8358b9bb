"""Bound states by their number of nodes, and how many there are."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from .._boundaries import channel_truncation as coupled_tails
from .._boundaries.domain import Domain
from .._boundaries.mapped import functions_of
from .._boundaries.posing import coupled_domain, domain_of
from .._boundaries.truncation import NOTICEABLE, continued, tail_of, warn_of_cut
from .._core import fitting_mode
from .._core.arrays import Array, as_float, is_concrete, on_host, peek, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.roots import implicit
from .._core.sharding import gathered
from .._core.status import MAX_N, VISIBLE, Status, first, flag, muted, warn
from .._driver import boundaries
from .._driver.arguments import (
    Argument,
    Options,
    elements_of,
    energy_argument,
    index_argument,
    options_of,
    order_argument,
)
from .._driver.channel_observable import coupled_options, require_own_l
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Observable, Outcome, within_reach
from .._driver.sampling import System
from .._driver.solve import Job, require_real, solve
from .._equation import Line, Problem, Radial, evaluate
from .._equation.coupled import Coupled
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators import METHODS
from .._propagators.base import Method
from .._propagators.channels.system import sample
from .._roots import channel_levels as coupled
from .._roots.levels import MARGINAL, Box, Level, counting_phase, locate
from .._roots.spectrum import judged_level, solve_levels
from .._solutions import bound as wavefunctions
from .._solutions.channel_states import Kept
from .coupled_states import CoupledStates
from .states import BoundStates

#: The check of a level may stop this many times further from its root than the first search.
_CHECK_LEEWAY = 12.0
#: A tail is too weak to bind below this strength, and matters within that many of its heights.
_NO_TAIL, _TAIL_REACH = 1e-10, 100
#: The tolerance of a first solve, which only shows how far the states reach.
_ROUGH_TOL = 1e-6
#: The most levels that are compared in pairs.
_MOST_PAIRED = 2048


def _box(system: System, wave: PartialWave) -> Box:
    return Box(system.equation(wave), system.left, system.right, wave)


def _mismatch(energy: Array, args: tuple[System, PartialWave]) -> Array:
    return _box(*args).mismatch(energy)


def _threshold(profile: Profile) -> float:
    domain, limits = profile.domain, [np.inf]
    for end, boundary in zip(domain.ends, domain.boundaries, strict=True):
        layer = boundary.layer
        if boundary.kind.continuum or (
            layer and not layer.conditioned and np.isfinite(layer.shift)
        ):
            v = evaluate(domain.uniform(float(end)).potential, end.reshape(1))[0]
            limits.append(
                float(v - (domain.coulomb or 0.0) / (end or 1)) + (layer.shift if layer else 0)
            )
    return float(min(limits))


def _surface_levels(domain: Domain) -> list[float]:
    """Roughly those of the states that cling to an end with a condition."""
    found = []
    for i, boundary in enumerate(domain.boundaries):
        if (condition := boundary.condition) is not None and not boundary.layer:
            (a, b), place = condition, domain.ends[i] + (1e-9 - 2e-9 * i) * np.ptp(domain.core())
            (v, kinetic, weight) = (evaluate(f, place.reshape(1))[0] for f in functions_of(domain))
            if a * b * (1 - 2 * i) > 0:
                found.append(float((v - (a / b) ** 2 / kinetic) / weight))
    return found


class _Values(NamedTuple):
    energy: Any
    #: By how much of its scale r_max has moved it.
    shift: Any


@dataclass(frozen=True)
class _Levels(Observable[Array, _Values]):
    bound, sweeps, footprint = True, 12, 4.0
    #: The share of the tolerance that the energies have to meet.
    share: float = 1.0

    def is_single(self, root: Level) -> Array:
        return np.array(True)

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        n, l, top = np.asarray(given), wave.orders(), _threshold(profile)
        lowest = profile.wkb_energy(n.min() - 0.9, l.min(), top)
        highest = profile.wkb_energy(1.05 * n.max(), l.max(), top)
        energies = np.append(np.linspace(lowest, highest, 3), _surface_levels(profile.domain))
        leeway = self.share * (2 + n.max() / 4)
        return Needs(energies, l, self.ends_of(profile.domain), depth=30.0, leeway=leeway)

    def search(
        self,
        system: System,
        wave: PartialWave,
        given: Array,
        near: Level | None,
        accuracy: Accuracy,
        judged: bool,
    ) -> Level:
        rtol = self.share * accuracy.rtol * xp.where(system.left.site.checking, _CHECK_LEEWAY, 1)
        tol = accuracy.tol if judged else None
        return locate(lambda copies: _box(system, wave.tiled(copies)), given, near, rtol, tol)

    def evaluate(
        self, system: System, wave: PartialWave, given: Array, root: Level, accuracy: Accuracy
    ) -> Outcome[_Values]:
        energy = system.right.exact_level(
            wave, implicit(_mismatch, root.energy, (system, wave)), root.steplike
        )
        threshold = xp.minimum(system.left.threshold(), system.right.threshold())
        scale, binding = root.scale, stop_gradient(threshold) - root.energy
        shift = root.outside * stop_gradient(system.right).level_shift(root.energy) / scale
        walled = system.left.confines(root.energy) | system.right.confines(root.energy)
        doubt = flag(walled | (shift > xp.maximum(VISIBLE, accuracy.tol)), Status.TRUNCATED)
        outcome = Outcome(_Values(energy, shift), _Values(scale, None), root.status, doubt=doubt)
        return judged_level(outcome, binding, accuracy.tol, self.share)


def _in_order(energy: Array, fixed: Array, n: Array, wave: PartialWave, ok: Array) -> Array:
    """`energy` without the inversions that round-off makes among equal levels."""
    if not 1 < len(energy) <= _MOST_PAIRED:
        return energy
    others, nodes, orders, sound = gathered((fixed, n, wave.l, ok))
    lower = (nodes < n[:, None]) & sound & (wave.l is None or orders == wave.l[:, None])
    return energy + xp.where(lower, xp.maximum(others - fixed[:, None], 0), 0).max(1)


def _real_domain(problem: Problem, solver: str) -> Domain:
    domain = domain_of(problem, Radial, Line)
    require_real(domain, solver)
    return domain


def _whole(l: ArrayLike, safe: Array) -> bool:
    if is_concrete(safe):
        return not (np.asarray(safe) % 1).any()
    return all(np.issubdtype(jnp.result_type(x), np.integer) for x in jax.tree.leaves(l))


def _job(observable: Observable, domain: Domain, given: Argument, l: ArrayLike) -> Job:
    orders = order_argument(l)
    if domain.radial and domain.coulomb is None and not _whole(l, orders.safe):
        # The free tail comes from l = 0 by whole steps, and the Coulomb one serves any l.
        domain = domain.after(lambda own: replace(own, coulomb=np.zeros(())))
    elements = elements_of(given, orders)
    wave = elements.wave(orders, domain)
    return Job(observable, domain, elements, Inputs(wave, stop_gradient(elements.flat(given.safe))))


def _levels_job(domain: Domain, options: Options, n: ArrayLike, l: ArrayLike) -> Job:
    @cache
    def highest() -> float:
        plain, rough = replace(domain.without_derivatives(), change=None), _ROUGH_TOL
        own = options._replace(tol=rough, throw=False)
        with fitting_mode.noting(), muted():
            answer = solve(_levels_job(plain, own, *stop_gradient((n, l))), own)
        return float(np.max(answer.values.energy, where=answer.ok, initial=-np.inf))

    observable = _Levels() if domain.channels is None else coupled.Levels()
    finite = boundaries.for_levels(domain, options, n, l, highest)
    return _job(observable, finite, index_argument("n", n), l)


def _warn_of_shift(shift: Array, ok: Array, options: Options) -> None:
    if 0 in ok.shape or options.tol is None:
        return
    known = peek(xp.where(ok, to_numpy(stop_gradient(shift)), 0))
    if known is not None and (known > options.tol).any():
        warn(f"Levels move by up to {known.max():.0e} of their energy. {Status.TRUNCATED.message}")


def _coupled_domain(problem: Coupled, l: ArrayLike, solver: str) -> Domain:
    require_own_l(l)
    if problem.left == "incoming":
        raise ValueError(
            f'{solver} needs left="wall": an incoming end absorbs. Use poles for that.'
        )
    require_real(domain := coupled_domain(problem._system()), solver)
    return domain


def _coupled_levels(problem: Coupled, n: ArrayLike, l: ArrayLike, options: Options) -> BoundStates:
    job = _levels_job(_coupled_domain(problem, l, "bound_states"), options, n, 0)
    answer, domain = solve_levels(job, options), job.domain
    nodes, level = job.inputs.given, answer.measured.root
    _warn_of_shift(level.shift + level.uncoupling, answer.ok, options)
    kept = answer.kept(Kept(sample(domain, answer.grid, 2, False), nodes, level, answer.ok))
    energy = _in_order(answer.values.energy, level.energy, nodes, PartialWave(), answer.ok)
    return CoupledStates(answer.shown(energy), kept, **answer.common(answer.errors.energy))


def _coupled_count(problem: Coupled, below: ArrayLike, l: ArrayLike, options: Options) -> jax.Array:
    domain = boundaries.for_count(_coupled_domain(problem, l, "count_states"), options, below, 0)
    given = energy_argument(
        "below", xp.minimum(as_float(below, "below"), 1e300), domain, positive=False
    )
    answer = solve(_job(coupled.Count(), domain, given, 0), options)
    coupled_tails.check_count(domain, given.given)
    return jax.device_put(
        xp.where(answer.ok, answer.values.energy, -1).astype(int).reshape(answer.shape)
    )


@lenient
def bound_states(
    problem_or_line: Problem | Coupled,
    n: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> BoundStates:
    """The levels E of -kinetic·u″ + [kinetic·l(l+1)/r² + V]·u = E·u whose u has `n` nodes.

    `n` and `l` broadcast, and `l` is any real number from -½ on: in a plane it is |m| - ½. `tol`
    is relative to |E|, or to the mean kinetic energy if that is larger. For a `Coupled` problem,
    `n` counts from the lowest level. The other arguments are those of `phase_shifts`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.bound_states(problem, [0, 13]).energy.round(6))
    [-49.457789  -3.908232]
    """
    if isinstance(problem_or_line, Coupled):
        return _coupled_levels(problem_or_line, n, l, coupled_options(method, tol, grid, throw))
    options = options_of(method, tol, grid, throw)
    job = _levels_job(_real_domain(problem_or_line, "bound_states"), options, n, l)
    answer, (wave, nodes) = solve_levels(job, options), job.inputs
    (energy, shift), level = answer.values, answer.measured.root
    _warn_of_shift(shift, answer.ok, options)
    kept = wavefunctions.remember(job.domain, answer.grid, wave, nodes, level, answer.ok)
    energy = _in_order(energy, level.energy, nodes, wave, answer.ok)
    return BoundStates(
        answer.shown(energy), answer.kept(kept), **answer.common(answer.errors.energy)
    )


class _Number(NamedTuple):
    states: Any


@dataclass(frozen=True)
class _Count(Observable[Array, _Number]):
    bound, counts, sweeps, footprint = True, True, 2, 4.0

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        return Needs(
            np.minimum(given, _threshold(profile)), wave.orders(), self.ends_of(profile.domain)
        )

    def evaluate(
        self, system: System, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[_Number]:
        box = _box(stop_gradient(system), wave)
        highest = box.right.level_range(wave, MAX_N)[1]
        endless = (highest < box.right.threshold()) & (given > highest)
        below = xp.minimum(given, box.right.level_range(wave, xp.where(endless, 0, MAX_N))[1])
        below, status = within_reach(box.equation, xp.minimum(below, box.threshold()))
        count = xp.maximum(xp.ceil(counting_phase(box, below[None]).angle[0] / np.pi - MARGINAL), 0)
        status = first(flag(endless, Status.ENDLESS), box.status(below), status)
        return Outcome(_Number(count), _Number(1.0), status)


@lenient
def count_states(
    problem_or_line: Problem | Coupled,
    below: ArrayLike = 0.0,
    l: ArrayLike = 0,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Int[jax.Array, "..."]:
    """The number of bound states with E < `below`, from the nodes of u at that energy.

    `below` and `l` broadcast. A `below` above the threshold of a `Radial` problem counts all its
    states. A failed element is -1. The other arguments are those of `phase_shifts`.

    >>> print(jn.count_states(jn.Radial(jn.potentials.WoodsSaxon(), 15.0), l=[0, 2]))
    [14 13]
    """
    if isinstance(problem_or_line, Coupled):
        return _coupled_count(problem_or_line, below, l, coupled_options(method, tol, grid, throw))
    options = options_of(method, tol, grid, throw)
    domain = boundaries.for_count(_real_domain(problem_or_line, "count_states"), options, below, l)
    if domain.radial or domain.is_cut or domain.chart:
        below = xp.minimum(as_float(below, "below"), 1e300)
    job = _job(_Count(), domain, energy_argument("below", below, domain, positive=False), l)
    answer = solve(job, options)
    count = xp.where(answer.ok, answer.values.states, -1).astype(int)
    _check_count(job, count)
    return jax.device_put(count.reshape(answer.shape))


def _check_count(job: Job, count: Array) -> None:
    """Count again with the tail that r_max cuts off, if that might hold a state."""
    tail, below = tail_of(job.domain) if job.domain.radial else None, peek(job.inputs.given)
    if tail is None or below is None or not count.size or not on_host(job.inputs.wave, count):
        return
    strength = abs(tail.height) * tail.length * tail.end / tail.kinetic
    if strength < _NO_TAIL or below.max() < tail.limit.real - _TAIL_REACH * abs(tail.height):
        return
    longer = job._replace(domain=continued(tail))
    # A fit is not to take this grid for one of its model's.
    with fitting_mode.noting(), muted():
        again = solve(longer, Options(METHODS["cpm"], NOTICEABLE, None, False))
    if (again.ok & (count >= 0) & (again.values.states != count)).any():
        warn_of_cut(tail, "changes the number of states")
