"""Phase shifts, the S-matrix and scattering wavefunctions."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Inexact

from .._core.arrays import AnyArray, as_float, namespace
from .._core.derivatives import conceal
from .._grids.grid import Grid
from .._grids.samples import Samples, Snapshot, lay_out
from .._kernel.equation import cleaned, launch
from .._kernel.solution import shoot, trace
from .._methods.base import Method
from .._problems import Radial, domain_of
from . import arguments, driver
from .interpolation import Curve, interpolate
from .matching import (
    absolute_phase,
    channel_of,
    match,
    needs,
    noise,
    outer_waves,
    warn_of_tail,
    with_outer_waves,
)
from .measure import Arrays, Observable, Outcome, Setting, capacity
from .results import Result


def _winding(u: AnyArray, du: AnyArray) -> AnyArray:
    """The angle through which a complex u turns, which for a real one is π at each node."""
    turns = jnp.where((u[1:].real < 0) != (u[:-1].real < 0), 1.0, 0.0).sum(0)
    # Absorption turns u clockwise, and emission the other way.
    end, sense = u[-1], jnp.sign((du * u[-1].conj()).imag)
    return jnp.pi * turns + sense * jnp.arctan(
        end.imag / jnp.where(end.real == 0, 1e-300, end.real)
    )


def evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    channel, status = channel_of(samples, setting.method, inputs)
    start = launch(samples, channel, setting.checking)
    if jnp.iscomplexobj(samples.potential):
        solution = trace(samples, setting.method, channel, start, samples.forward)
        matched = match(*solution.end, inputs)
        turned = _winding(*lax.stop_gradient((solution.u, solution.end[1])))
        # Where nearly all is absorbed, S is judged by `tol` but its phase cannot be.
        scale = jnp.maximum(1, 1e-3 / abs(lax.stop_gradient(matched.s_matrix)))
    else:
        u, du, nodes = shoot(samples, setting.method, channel, start)
        matched, turned, scale = match(u, du, inputs), jnp.pi * nodes, 1.0
    values = {"delta": absolute_phase(matched, turned, inputs), "s_matrix": matched.s_matrix}
    return Outcome(values, {"delta": scale, "s_matrix": 1.0}, status, noise(samples, inputs))


@partial(jax.jit, static_argnums=0)
def _wavefunction(
    method: Method, samples: Samples, inputs: Arrays, delta: AnyArray, r: AnyArray
) -> Any:
    samples, _ = cleaned(samples)
    channel, _ = channel_of(samples, method, inputs)
    start = launch(samples, channel)
    solution = trace(samples, method, channel, start, samples.forward)
    r_max, constants = samples.ends[1], (samples.kinetic, samples.coulomb)
    outer = outer_waves((r_max, *constants), inputs)
    matched = match(*solution.end, outer)
    # u = (i/2)(H⁻ - S·H⁺), which for a real potential is exp(iδ)(F·cos δ + G·sin δ).
    factor = 1 / (matched.cos - 1j * matched.sin)
    if not jnp.iscomplexobj(solution.u):
        factor = jnp.sign((factor * jnp.exp(-1j * delta)).real) / jnp.hypot(
            matched.cos, matched.sin
        )
    inner = factor * solution.u * jnp.exp(solution.log - solution.end_log - outer["log"])
    inner = interpolate(Curve(samples.nodes.r, inner, start[0], samples.forward), r)

    far, energy, l = jnp.broadcast_arrays(
        jnp.where(r > r_max, r, r_max)[:, None], inputs["energy"], inputs["l"]
    )
    waves = outer_waves((far, *constants), {"energy": energy, "l": l})
    # `sin` underflows under a high barrier, so its scale is applied here, together with G's.
    u, du = solution.end[0], solution.end[1] / outer["k"]
    regular = matched.cos * waves["f"] * jnp.exp(-waves["log"])
    irregular = (
        (u * outer["df"] - du * outer["f"]) * waves["g"] * jnp.exp(waves["log"] - 2 * outer["log"])
    )
    beyond = jnp.where(waves["status"] == 0, factor * (regular + irregular), jnp.nan)
    return jnp.where((r > r_max)[:, None], beyond, inner).T


class PhaseShifts(Result):
    """The result of `phase_shifts`. `error` bounds both `delta` and `s_matrix`.

    >>> well = jn.Radial(jn.potentials.SquareWell(-1.0, 1.0), 2.0)
    >>> jn.phase_shifts(well, [1.0, 2.0]).wavefunction([0.5, 1.0, 9.0]).shape
    (2, 3)
    """

    delta: Inexact[Array, "..."]
    s_matrix: Complex[Array, "..."]
    _inputs: Arrays
    _shot: Snapshot
    _method: Method = eqx.field(static=True)

    def wavefunction(self, r: ArrayLike) -> Inexact[Array, "..."]:
        """u(r), of shape `delta.shape + r.shape`, normalised by its form beyond `r_max`.

        That form is F·cos δ + G·sin δ for a real potential, and (i/2)(H⁻ - S·H⁺) for a complex one.

        >>> free = jn.Radial(lambda r: 0.0, 5.0)
        >>> print(f"{jn.phase_shifts(free, 4.0).wavefunction(np.pi / 4):.8f}")
        1.00000000
        """
        x, shot, block = as_float(r, "r"), self._shot, self._method.block
        shape = self.status.shape + x.shape
        if 0 in shape:
            return jnp.zeros(shape, self.delta.dtype)
        samples = lay_out(shot, block, capacity(shot.counts, block, True), two_way=False)
        delta = jnp.where(self.ok, self.delta, 0).reshape(-1)
        u = _wavefunction(self._method, samples, self._inputs, delta, x.reshape(-1))
        return conceal(u.reshape(shape), ~self.ok)


PHASES = Observable(evaluate)
_COMPLEX_PHASES = Observable(evaluate, footprint=64)


def phase_shifts(
    problem: Radial,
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
        problem: A `Radial`.
        energy, l: Positive energies and angular momenta. The results have their broadcast shape.
        method: The name of a method, or a result of `analysis.design`.
        tol: The absolute error allowed. With a given grid, None skips the estimate.
        grid: None to have one chosen, an earlier result's grid, or a number of equal steps.
        throw: Whether a failed element raises `SolveError`, or is only NaN and not `ok`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.phase_shifts(problem, [1.0, 25.0]).delta.round(6))
    [38.430636 22.216525]
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial)
    elements = arguments.elements(driver.energy_unit(domain), energy=energy, l=l)
    warn_of_tail(domain, elements.safe["energy"])
    absorbing = driver.is_complex(domain)
    job = driver.Job(_COMPLEX_PHASES if absorbing else PHASES, domain, elements, needs)
    answer = driver.solve(job, options, partial(with_outer_waves, domain))
    delta, errors = answer.value("delta"), answer.measured.errors
    xp = namespace(errors)
    error = xp.maximum(errors["delta"], errors["s_matrix"])
    if absorbing and options.tol is not None:
        vague = (errors["delta"] > options.tol) & (answer.measured.status == 0)
        delta = conceal(delta, vague.reshape(answer.shape))
        error = xp.where(vague, errors["s_matrix"], error)
    return PhaseShifts(
        delta,
        answer.value("s_matrix"),
        elements.safe,
        driver.for_wavefunctions(job, answer),
        options.method,
        **answer.common(error),
    )
