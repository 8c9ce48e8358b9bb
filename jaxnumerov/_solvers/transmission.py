"""Transmission and reflection on a line."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.arrays import namespace
from .._core.status import Status, first, flag
from .._grids.grid import Grid
from .._grids.planner import Needs
from .._grids.samples import Samples
from .._grids.terrain import Terrain
from .._kernel.equation import Channel, capped, resolved
from .._kernel.solution import trace
from .._methods.base import Method
from .._problems import Line, domain_of
from . import arguments, driver
from .measure import Arrays, Observable, Outcome, Setting
from .results import Result

#: On a chosen grid, amplitudes down to this size are within `tol` in proportion to it.
_SMALLEST = 1e-100


class Transmission(Result):
    """The result of `transmission`. `error` bounds `probability`, `t` and `r`.

    >>> step = jn.Line(lambda x: jnp.where(x < 0, 0.0, 3.0), -1.0, 1.0, breakpoints=[0.0])
    >>> print(f"{jn.transmission(step, 4.0).r.real:.8f}")
    0.33333333
    """

    probability: Float[Array, "..."]
    t: Complex[Array, "..."]
    r: Complex[Array, "..."]


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    assert samples.backward is not None
    channel, status = resolved(
        samples, Channel(inputs["energy"], inputs["l"]), setting.method.reach
    )
    squares = (channel.energy - samples.end_values[:, None] + 0j) / samples.kinetic
    arrives = (inputs["energy"] > samples.end_values[0].real) | (status != 0)
    left = jnp.sqrt(jnp.where(squares[0].real > 0, squares[0], 1))
    right = jnp.where(squares[1] == 0, 0, jnp.sqrt(jnp.where(squares[1] == 0, 1, squares[1])))
    start = (jnp.ones_like(right), -1j * right)
    solution = trace(samples, setting.method, channel, start, samples.backward)
    u, du = solution.end
    incident, reflected = u + 1j * du / left, u - 1j * du / left
    low, high = samples.ends
    size = 2 * jnp.exp(-solution.end_log) / incident
    # Under a closed right end, t is the amplitude at x_max: exp(κ·x_max) could overflow.
    t = size * jnp.exp(1j * (left.real * low - right.real * high))
    values = {
        "probability": right.real / left.real * (size * size.conj()).real,
        "t": t,
        "r": reflected / incident * jnp.exp(2j * left.real * low),
    }
    size = lax.stop_gradient(abs(size))
    scales = {
        "probability": 1.0,
        "r": 1.0,
        "t": 1.0 if samples.general else jnp.clip(size, _SMALLEST, 1),
    }
    blurred = flag(capped(samples, channel) & (size > 1e-10) & (right.real > 0), Status.COARSE_GRID)
    status = first(flag(~arrives, Status.INVALID_ENERGY), status, blurred)
    noise = 16 + 4 * lax.stop_gradient(abs(left * low) + abs(right.real * high))
    return Outcome(values, scales, status, noise)


def _needs(terrain: Terrain, inputs: Arrays) -> Needs:
    return Needs(inputs["energy"], inputs["l"], open_ends=(0, -1), depth=-np.log(_SMALLEST))


_TRANSMISSION = Observable(_evaluate, two_way=True, footprint=64)


def transmission(
    line: Line,
    energy: ArrayLike,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Transmission:
    """Scattering of a wave from the left: exp(ikx) + r·exp(-ikx) there, t·exp(ik′x) on the right.

    The probability is |t|²·k′/k, or 0 below V at the right end. The results have the shape of
    `energy`, which must exceed V at the left end. The other arguments are those of `phase_shifts`.

    >>> barrier = jn.Line(lambda x: 2 / jnp.cosh(x) ** 2, -20.0, 20.0)
    >>> print(jn.transmission(barrier, [1.0, 4.0]).probability.round(6))
    [0.11579  0.985992]
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(line, Line)
    elements = arguments.elements(driver.energy_unit(domain), positive=False, energy=energy, l=0)
    elements = elements._replace(given={"energy": elements.given["energy"]})
    answer = driver.solve(driver.Job(_TRANSMISSION, domain, elements, _needs), options)
    errors = answer.measured.errors
    error = namespace(errors).stack(list(errors.values())).max(0)
    return Transmission(*map(answer.value, ("probability", "t", "r")), **answer.common(error))
