"""Bound states by their number of nodes, and how many there are."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int

from .._boundaries import channel_truncation as coupled_tails
from .._boundaries.domain import Domain
from .._boundaries.kernels import KernelDomain, kernel_domain
from .._boundaries.posing import coupled_domain, domain_of
from .._boundaries.truncation import NOTICEABLE, continued, tail_of, warn_of_cut
from .._core import fitting_mode
from .._core.arrays import Array, as_float, is_concrete, on_host, peek, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.sharding import gathered
from .._core.status import SolveError, Status, muted, warn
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
from .._driver.failures import message_for
from .._driver.kernel_checks import solve_with_kernel
from .._driver.kernel_observable import kernel_options, sample_forms
from .._driver.measure import Inputs
from .._driver.observable import Observable
from .._driver.solve import Job, require_real, solve
from .._driver.traced import traceable
from .._equation import Line, Problem, Radial
from .._equation.coupled import Coupled
from .._equation.non_local import NonLocal
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._propagators import METHODS
from .._propagators.base import Method
from .._propagators.channels.system import sample
from .._solutions import bound as wavefunctions
from .._solutions.channel_states import Kept
from .._solutions.kernel_waves import Interior
from .close_levels import solve_levels
from .coupled_states import CoupledStates
from .levels import BoxCount, BoxLevels, ChannelCount, ChannelLevels
from .non_local import KernelCount, KernelLevels, require_whole_l
from .non_local_states import NonLocalStates
from .states import BoundStates

#: A tail is too weak to bind below this strength, and matters within that many of its heights.
_NO_TAIL, _TAIL_REACH = 1e-10, 100
#: The tolerance of a first solve, which only shows how far the states reach.
_ROUGH_TOL = 1e-6
#: The most levels that are compared in pairs.
_MOST_PAIRED = 2048


def _in_order(energy: Array, fixed: Array, n: Array, wave: PartialWave, ok: Array) -> Array:
    """`energy` without the inversions that round-off makes among equal levels."""
    if not 1 < len(energy) <= _MOST_PAIRED:
        return energy
    others, nodes, orders, sound = gathered((fixed, n, wave.l, ok))
    lower = (nodes < n[:, None]) & sound & (wave.l is None or orders == wave.l[:, None])
    return energy + xp.where(lower, xp.maximum(others - fixed[:, None], 0), 0).max(1)


def _posed(
    solver: str, problem: Problem | Coupled | NonLocal, l: ArrayLike, *options: Any
) -> tuple[Domain, Options]:
    if isinstance(problem, Coupled):
        chosen = coupled_options(*options)
        require_own_l(l)
        if problem.left == "incoming":
            raise ValueError(
                f'{solver} needs left="wall": an incoming end absorbs. Use poles for that.'
            )
        domain = coupled_domain(problem._system())
    elif isinstance(problem, NonLocal):
        require_whole_l(l)
        chosen, domain = kernel_options(*options), kernel_domain(problem, l)
        if domain.absorbing:
            raise ValueError(f"{solver} needs a real kernel and a real potential.")
    else:
        chosen, domain = options_of(*options), domain_of(problem, Radial, Line)
    require_real(domain, solver)
    return domain, chosen


def _whole(l: ArrayLike, safe: Array) -> bool:
    if is_concrete(safe):
        return not (np.asarray(safe) % 1).any()
    return all(np.issubdtype(jnp.result_type(x), np.integer) for x in jax.tree.leaves(l))


def _job(observable: Observable, domain: Domain, given: Argument, l: ArrayLike) -> Job:
    whole = isinstance(domain, KernelDomain)
    orders = index_argument("l", l) if whole else order_argument(l)
    if domain.radial and domain.coulomb is None and not (whole or _whole(l, orders.safe)):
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

    observable = BoxLevels() if domain.channels is None else ChannelLevels()
    finite = boundaries.for_levels(domain, options, n, l, highest)
    return _job(observable, finite, index_argument("n", n), l)


def _warn_of_shift(domain: Domain, shift: Array, ok: Array, options: Options) -> None:
    if 0 in ok.shape or options.tol is None:
        return
    known = peek(xp.where(ok, to_numpy(stop_gradient(shift)), 0))
    if known is not None and (known > options.tol).any():
        remedy = message_for(domain, Status.TRUNCATED)
        warn(f"Levels move by up to {known.max():.0e} of their energy. {remedy}")


def _non_local_states(domain: Domain, options: Options, n: ArrayLike, l: ArrayLike) -> BoundStates:
    job = _job(KernelLevels(), domain, index_argument("n", n), l)
    answer, (wave, nodes) = solve_with_kernel(job, options), job.inputs
    (level, u), ok = answer.measured.root, answer.ok
    _warn_of_shift(domain, level.shift, ok, options)
    kept = wavefunctions.remember(domain, answer.grid, wave, nodes, level, ok)
    interior = Interior(sample_forms(domain, answer.grid, wave), u)
    return NonLocalStates(
        answer.shown(answer.values.energy),
        *answer.kept((kept, interior)),
        **answer.common(answer.errors.energy),
    )


@lenient
@traceable
def bound_states(
    problem_or_line: Problem | Coupled | NonLocal,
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
    `n` counts from the lowest level. So it does for a `NonLocal` one, whose `l` is a whole number.
    The other arguments are those of `phase_shifts`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.bound_states(problem, [0, 13]).energy.round(6))
    [-49.457789  -3.908232]
    """
    domain, options = _posed("bound_states", problem_or_line, l, method, tol, grid, throw)
    if isinstance(domain, KernelDomain):
        return _non_local_states(domain, options, n, l)
    job = _levels_job(domain, options, n, l)
    answer, (wave, nodes) = solve_levels(job, options), job.inputs
    level, ok = answer.measured.root, answer.ok
    _warn_of_shift(job.domain, level.shift + level.uncoupling, ok, options)
    energy = answer.shown(_in_order(answer.values.energy, level.energy, nodes, wave, ok))
    common = answer.common(answer.errors.energy)
    if isinstance(problem_or_line, Coupled):
        samples = sample(job.domain, answer.grid, 2, False)
        kept = Kept(samples, nodes, level, ok, problem_or_line._basis)
        return CoupledStates(energy, answer.kept(kept), **common)
    kept = wavefunctions.remember(job.domain, answer.grid, wave, nodes, level, ok)
    return BoundStates(energy, answer.kept(kept), **common)


@lenient
def count_states(
    problem_or_line: Problem | Coupled | NonLocal,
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
    domain, options = _posed("count_states", problem_or_line, l, method, tol, grid, throw)
    try:
        domain = boundaries.for_count(domain, options, below, l)
    except SolveError as error:
        if throw or error.status != Status.ENDLESS:
            raise
        # The cut was planned for the highest energy and the least l. Others may still be counted.
        pairs = np.broadcast(np.asarray(below), np.asarray(l))
        each = partial(count_states, problem_or_line, method=method, tol=tol, throw=False)
        counts = [each(*pair) for pair in pairs] if pairs.size > 1 else [-1]
        return jax.device_put(np.reshape(counts, pairs.shape))
    if domain.radial or domain.is_cut or domain.chart:
        below = xp.minimum(as_float(below, "below"), 1e300)
    given = energy_argument("below", below, domain, positive=False)
    job = _job(BoxCount() if domain.channels is None else ChannelCount(), domain, given, l)
    if isinstance(domain, KernelDomain):
        answer = solve_with_kernel(job._replace(observable=KernelCount()), options)
    else:
        answer = solve(job, options)
    count = xp.where(answer.ok, answer.values.states, -1).astype(int)
    if domain.channels is not None:
        coupled_tails.check_count(domain, given.given)
    elif not isinstance(domain, KernelDomain):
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
