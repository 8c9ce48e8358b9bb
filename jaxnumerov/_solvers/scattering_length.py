"""The low-energy expansion of the s-wave phase shift."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from .._core.derivatives import conceal
from .._grids.grid import Grid
from .._grids.planner import Needs
from .._grids.samples import Samples
from .._kernel.equation import launch
from .._kernel.solution import trace
from .._methods.base import Method
from .._problems import Radial, domain_of
from . import arguments, driver
from .interpolation import Curve, interpolate
from .matching import channel_of, warn_of_tail
from .measure import Arrays, Observable, Outcome, Setting
from .results import Result
from .wronskian import DEEP, wronskian


class ScatteringLength(Result):
    """The result of `scattering_length`. `error` is that of `length`.

    >>> sphere = jn.Radial(lambda r: 0.0, 5.0, r_min=3.0)
    >>> print(f"{jn.scattering_length(sphere).effective_range:.8f}")
    2.00000000
    """

    length: Inexact[Array, ""]
    effective_range: Inexact[Array, ""]


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    zero, r, r_max = jnp.zeros_like(inputs["l"]), samples.nodes.r[:, None], samples.ends[1]
    channel, status = channel_of(samples, setting.method, {"energy": zero, "l": zero})

    start = launch(samples, channel, setting.checking)
    solution = trace(samples, setting.method, channel, start, samples.forward)
    size = jnp.exp(solution.log - lax.stop_gradient(solution.log.max(0)))
    u, du = solution.u * size, start[1] * size[0]
    # Outside, u is the straight line s + c·r.
    c = wronskian(samples, u, 1.0, du)
    s = -wronskian(samples, u, r, du * r[0] - u[0])
    length, free = -s / c, abs(s / c) < 1e-20 * r_max
    # The integrals cancel in a deep well, and the direct match cancels if a is tiny beside r_max.
    direct = r_max - solution.end[0] / solution.end[1]
    length = jnp.where(abs(length) > 1e-3 * r_max, direct, length)
    length = length - lax.stop_gradient(jnp.where(free, length, 0))
    # Bethe's ∫(line² - u²)dr, integrated by parts into an integral over V.
    curve = Curve(samples.nodes.r, u, start[0], samples.forward)
    slope = jax.jvp(partial(interpolate, curve), (curve.r,), (jnp.ones_like(curve.r),))[1]
    inner = r[0] * ((r[0] * du) ** 2 / 3 - r[0] * du * u[0] + u[0] ** 2)
    area = wronskian(samples, u, r**2 * (2 * r * slope / 3 - u), inner)
    effective_range = 2 * area / jnp.where(free, 1, s) ** 2
    least = 1e-3 * jnp.minimum(abs(length), r_max)
    scales = {
        "length": abs(length),
        "effective_range": jnp.where(free, jnp.inf, jnp.maximum(abs(effective_range), least)),
    }
    return Outcome(
        {"length": length, "effective_range": effective_range, "free": free}, scales, status
    )


_LENGTH = Observable(_evaluate, footprint=256, width=1)


def scattering_length(
    problem: Radial,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> ScatteringLength:
    """The scalars a and r_e in k·cot δ₀ = -1/a + r_e·k²/2 + …, complex if the potential is.

    `tol` is relative, for both. r_e is NaN where there is no scattering at all. The other
    arguments are those of `phase_shifts`.

    >>> well = jn.Radial(jn.potentials.SquareWell(-1.0, 1.0), 2.0)
    >>> print(f"{jn.scattering_length(well).length:.8f} {1 - np.tan(1):.8f}")
    -0.55740772 -0.55740772
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial)
    if domain.coulomb is not None:
        raise ValueError(
            "scattering_length needs a short-range potential: with a Coulomb tail, k·cot δ has no "
            "limit. Use phase_shifts at low energies."
        )
    warn_of_tail(domain, np.zeros(1))
    elements = arguments.elements(0.0, l=0)._replace(given={})
    needs = Needs(np.zeros(1), np.zeros(1), depth=DEEP, phase=0.25, leeway=0.1)
    answer = driver.solve(driver.Job(_LENGTH, domain, elements, lambda *_: needs), options)
    effective_range = conceal(answer.value("effective_range"), answer.measured.values["free"][0])
    error = answer.measured.errors["length"]
    return ScatteringLength(answer.value("length"), effective_range, **answer.common(error))
