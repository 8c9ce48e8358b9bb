"""Poles of the S-matrix in the complex energy plane."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.arrays import AnyArray
from .._core.roots import by_autodiff, implicit, newton
from .._core.status import Status, first, flag
from .._grids.grid import Grid
from .._grids.planner import Needs
from .._grids.samples import Samples
from .._grids.terrain import Terrain
from .._kernel.equation import launch
from .._kernel.solution import trace
from .._methods.base import Method
from .._problems import Radial, domain_of
from .._special.outgoing import coulomb_outgoing, free_outgoing
from . import arguments, driver
from .matching import channel_of, covered, warn_of_tail
from .measure import Arrays, Observable, Outcome, Setting
from .results import Result
from .wronskian import DEEP, wronskian

#: Past this many e-folds of growth, matching at r_max would lose the incoming wave to round-off.
_DIRECT_GROWTH = 3.0


class Poles(Result):
    """The result of `poles`: `energy` is E - iΓ/2, and `width` is Γ.

    >>> barrier = jn.Radial(lambda r: 7.5 * r**2 * jnp.exp(-r), 40.0, kinetic=0.5)
    >>> print(f"{jn.poles(barrier, 3.4).width:.7f}")
    0.0255490
    """

    energy: Complex[Array, "..."]
    width: Float[Array, "..."]


def _jost(method: Method, k: AnyArray, args: Any) -> AnyArray:
    """The Wronskian of u with the outgoing wave, times a constant that keeps it in range."""
    samples, l, checking = args
    r_max = samples.ends[1]
    channel, _ = channel_of(samples, method, {"energy": samples.kinetic * k**2, "l": l})
    start = launch(samples, channel, checking)
    solution = trace(samples, method, channel, start, samples.forward)
    u, du = solution.end
    if samples.coulomb is not None:
        valid, g = covered(samples, k), samples.coulomb * r_max / (2 * samples.kinetic)
        slope = coulomb_outgoing(l, jnp.where(valid, g, 0j), jnp.where(valid, k * r_max, 1))
        log = solution.end_log + 1j * k * r_max
        return (du - u * slope / r_max) * jnp.exp(log - lax.stop_gradient(log.real))
    r = samples.nodes.r[:, None]
    slope, log = free_outgoing(l, 1j * k * r)
    at_end = solution.end_log + log[-1]
    direct = (du - u * slope[-1] / r_max) * jnp.exp(at_end - lax.stop_gradient(at_end.real))
    log = solution.log + log
    wave = jnp.exp(log - lax.stop_gradient(log.real.max(0)))
    initial = (start[1] - solution.u[0] * slope[0] / r[0]) * wave[0]
    integral = wronskian(samples, solution.u, wave, initial)
    return jnp.where(-k.imag * r_max < _DIRECT_GROWTH, direct, integral)


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    args, jost = (samples, inputs["l"], setting.checking), partial(_jost, setting.method)
    start = jnp.sqrt(inputs["guess"] / samples.kinetic)
    fixed, start = lax.stop_gradient(
        (args, jnp.where(jnp.isnan(inputs["hint"]), start, inputs["hint"]))
    )
    # Round-off can hold the steps just above rtol, and the halved grid shows how much it matters.
    root = newton(
        by_autodiff(lambda k: jost(k, fixed)),
        start,
        rtol=10 * setting.rtol,
        trust=0.15,
        iterations=50,
    )
    stalled = abs(root.value / root.slope) < 1e-6 * abs(root.x)
    k = implicit(jost, root.x, args)
    energy = samples.kinetic * k**2
    _, status = channel_of(samples, setting.method, {"energy": inputs["guess"], "l": inputs["l"]})
    _, strayed = channel_of(samples, setting.method, {"energy": energy, "l": inputs["l"]})
    status = first(status, flag(~(root.found | stalled) | (strayed != 0), Status.NO_ROOT))
    if samples.coulomb is not None:
        status = first(flag(~covered(samples, start), Status.OUT_OF_RANGE), status)
        status = first(
            status, flag(~covered(samples, k) | (k.real < -k.imag / 4), Status.OUT_OF_RANGE)
        )
    values = {"energy": energy, "width": -2 * energy.imag, "k": root.x}
    noise = 16 + jnp.where(root.found, 0, abs(root.value / root.slope / root.x) / 1e-16)
    return Outcome(values, {"energy": abs(energy), "width": abs(energy)}, status, noise)


def _needs(terrain: Terrain, inputs: Arrays) -> Needs:
    guess = inputs["guess"]
    return Needs(guess, inputs["l"], reach=3 * np.abs(guess).max(), depth=DEEP, phase=0.4)


_POLES = Observable(_evaluate, hint="k", footprint=256)


def poles(
    problem: Radial,
    guess: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Poles:
    """The pole E - iΓ/2 of the S-matrix, where u is purely outgoing, nearest to `guess`.

    `guess` is real or complex, and broadcasts with `l`. `tol` is relative to |E|, for the width
    too. The other arguments are those of `phase_shifts`.

    >>> barrier = jn.Radial(lambda r: 7.5 * r**2 * jnp.exp(-r), 40.0, kinetic=0.5)
    >>> print(f"{jn.poles(barrier, 3.4 - 0.01j).energy:.6f}")
    3.426390-0.012774j
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial)
    elements = arguments.elements(driver.energy_unit(domain), complex_=True, guess=guess, l=l)
    warn_of_tail(domain, elements.safe["guess"])
    answer = driver.solve(driver.Job(_POLES, domain, elements, _needs), options)
    error = answer.measured.errors["energy"]
    return Poles(answer.value("energy"), answer.value("width"), **answer.common(error))
