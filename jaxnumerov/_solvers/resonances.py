"""Energies at which a phase shift passes through π/2."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import AnyArray, as_float, peek, staging
from .._core.roots import by_autodiff, implicit, newton
from .._core.status import Status, failure, first, flag
from .._grids.grid import Grid
from .._grids.planner import Needs
from .._grids.samples import Samples
from .._grids.terrain import Terrain
from .._kernel.equation import Channel, ceiling, launch
from .._kernel.solution import shoot
from .._kernel.sweep import Scan, scan_blocks, sweep
from .._methods.base import Method
from .._problems import Domain, Radial, domain_of
from . import arguments, driver
from .crossings import Crossings, crossings
from .matching import absolute_phase, channel_of, covered, match, outer_waves, warn_of_tail
from .measure import Arrays, Observable, Outcome, Setting
from .results import Result

#: Newton's iteration stays between these multiples of the guess.
_LOWEST, _HIGHEST = 0.01, 5.0


class Resonances(Result):
    """The result of `resonances` and of `find_resonances`.

    >>> jn.resonances(jn.Radial(jn.potentials.WoodsSaxon(), 15.0), [53.0, 90.0]).energy.shape
    (2,)
    """

    energy: Float[Array, "..."]


def _excess(method: Method, scan: Scan, energy: AnyArray, args: Any) -> AnyArray:
    """δ - π/2."""
    samples, l, checking = args
    channel = Channel(energy, l)
    shared = (samples.ends[1], samples.kinetic, samples.coulomb)
    outer = outer_waves(shared, {"energy": energy, "l": l})
    u, du, nodes = shoot(samples, method, channel, launch(samples, channel, checking), scan)
    return absolute_phase(match(u, du, outer), jnp.pi * nodes, outer) - jnp.pi / 2


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    """Iterate from "guess", within the bracket if there is one. A "probe" only looks."""
    method, l, probe = setting.method, inputs["l"], inputs["probe"] > 0
    args = (samples, l, setting.checking)
    fixed, guess = lax.stop_gradient((args, inputs["guess"]))
    channel, status = channel_of(fixed[0], method, {"energy": guess, "l": l})
    top = ceiling(samples, channel, method.reach)
    below, above = inputs["below"], inputs["above"]
    low, high = jnp.fmin(_LOWEST * guess, jnp.minimum(below, above)), jnp.maximum(below, above)
    high = jnp.clip(jnp.fmax(_HIGHEST * guess, high), low, jnp.maximum(top, low))
    root = newton(
        by_autodiff(lambda energy: _excess(method, scan_blocks, energy, fixed)),
        jnp.where(jnp.isnan(inputs["hint"]), guess, inputs["hint"]),
        rtol=setting.rtol,
        atol=0.1 * setting.rtol,
        limits=(jnp.minimum(low, abs(top)), jnp.minimum(high, abs(top))),
        target=inputs["target"],
        bracket=(below, above),
        trust=0.5,
        iterations=jnp.where(probe.all(), 1, 100),
    )
    # Bisection that ends on the edge of a given bracket has lost its root.
    lost = jnp.minimum(abs(root.x - below), abs(root.x - above)) <= 2 * setting.rtol * root.x
    found = (root.found & ~(lost & (abs(root.value) > 1e-6))) | probe
    energy = jnp.where(probe, guess, root.x)
    if samples.coulomb is not None:
        k = jnp.sqrt(energy / samples.kinetic)
        status = first(status, flag(~covered(samples, k), Status.OUT_OF_RANGE))
    safe = jnp.where(status == 0, energy, jnp.minimum(energy, abs(top)))
    values = {
        "energy": implicit(partial(_excess, method, sweep), lax.stop_gradient(safe), args),
        "excess": root.value,
        "slope": root.slope,
    }
    scales = {"energy": energy, "excess": jnp.where(probe, 1e3, jnp.inf)}
    # A resonance that is narrower than round-off has a place, but no slope to differentiate with.
    sheer = jnp.isnan(below) & ~probe & (abs(root.value) > 1e-3) & (abs(root.slope) * energy < 1e9)
    status = first(status, flag(~found, Status.NO_ROOT), flag(sheer, Status.ROUND_OFF))
    return Outcome(values, scales, status)


_RESONANCES = Observable(_evaluate, hint="energy")
# A search probes and polishes batches of many sizes, all with one compiled kernel.
_SEARCH = replace(_RESONANCES, width=256)


def _with_bracket(known: Arrays, inputs: Arrays) -> Arrays:
    blank = np.full(len(inputs["l"]), np.nan)
    return {
        "below": blank,
        "above": blank,
        "target": blank,
        "probe": np.zeros_like(blank),
        **inputs,
        **known,
    }


def _needs(reach: float, terrain: Terrain, inputs: Arrays) -> Needs:
    guess = inputs["guess"]
    return Needs(guess, inputs["l"], reach=reach * guess.max())


def _solve(
    domain: Domain, options: arguments.Options, guess: Any, l: Any, known: Arrays
) -> driver.Answer:
    elements = arguments.elements(driver.energy_unit(domain), guess=guess, l=l)
    observable, reach = (_SEARCH, 1.0) if known else (_RESONANCES, _HIGHEST)
    job = driver.Job(observable, domain, elements, partial(_needs, reach))
    return driver.solve(job, options, partial(_with_bracket, known))


def _result(answer: driver.Answer) -> Resonances:
    return Resonances(answer.value("energy"), **answer.common(answer.measured.errors["energy"]))


def resonances(
    problem: Radial,
    guess: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Resonances:
    """The energy at which δ_l(E) = π/2 (mod π), by Newton iteration from `guess`.

    It seeks the value of π/2 (mod π) nearest to δ(guess), from guess/100 up to 5·guess. `guess`
    and `l` broadcast, and `tol` is relative. The other arguments are those of `phase_shifts`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.resonances(problem, [160.0, 1000.0]).energy.round(5))
    [163.21534 989.70192]
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial)
    driver.require_real(domain, "resonances")
    answer = _solve(domain, options, guess, l, {})
    warn_of_tail(domain, answer.measured.values["energy"])
    return _result(answer)


def _search(
    domain: Domain, options: arguments.Options, window: np.ndarray, l: Any
) -> tuple[Crossings, Grid]:
    quiet = options._replace(throw=False)

    def probe(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal quiet
        known = {"probe": np.ones_like(energy), "target": np.zeros_like(energy)}
        answer = _solve(domain, quiet, energy, l, known)
        quiet = quiet._replace(grid=answer.grid, tol=None)
        status = answer.measured.status
        # A probe that lands on a narrow resonance is inaccurate, but still shows the crossing.
        fatal = ~np.isin(status, [Status.OK, Status.ROUND_OFF])
        if fatal.any():
            cause = Status(int(status[fatal][0]))
            raise failure(
                cause,
                f"The search failed at energy = {energy[fatal][0]:.10g}, l = {l}. {cause.message}",
            )
        return answer.measured.values["excess"], answer.measured.values["slope"]

    return crossings(probe, *window, finest=max(1e-7, 100 * (options.tol or 0))), quiet.grid


def find_resonances(
    problem: Radial,
    e_min: float,
    e_max: float,
    l: int = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Resonances:
    """Every energy in [e_min, e_max] with δ_l(E) = π/2 (mod π), as an ascending 1-D array.

    δ is followed on its continuous branch, so a resonance shows however narrow it is. The
    arguments must be concrete scalars; for derivatives, pass the energies to `resonances`. A
    search that cannot be completed raises even with `throw=False`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.find_resonances(problem, 50.0, 200.0).energy.round(5))
    [ 53.58887  90.19121 163.21534]
    """
    given = [peek(as_float(x, name)) for name, x in (("e_min", e_min), ("e_max", e_max), ("l", l))]
    if staging() or any(x is None for x in given):
        raise ValueError(
            "find_resonances needs concrete values. Under jit or vmap, use resonances."
        )
    if any(x.ndim for x in given):
        raise ValueError(
            "e_min, e_max and l must be scalars: each window has its own number of roots."
        )
    window = np.array(given[:2])
    if not 0 < window[0] < window[1] < np.inf:
        raise ValueError(f"The energy window must have 0 < e_min < e_max < inf, but is {window}.")
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial)
    driver.require_real(domain, "find_resonances")
    warn_of_tail(domain, window)
    found, used = _search(driver.concrete(domain), options, window, l)
    if not len(found.guess):
        return _result(_solve(domain, options._replace(grid=used), found.guess, l, {}))
    known = {"below": found.below, "above": found.above, "target": found.target}
    return _result(_solve(domain, options, found.guess, l, known))
