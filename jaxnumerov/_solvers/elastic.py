"""Elastic cross sections for spin 0 and spin ½."""

import contextlib
import operator
from functools import partial

import numpy as np
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.arrays import AnyArray, as_float, namespace, on_host, peek
from .._core.derivatives import conceal
from .._core.status import MAX_L, Status, first, flag, warn
from .._grids.grid import Grid
from .._grids.samples import Samples
from .._kernel.equation import launch
from .._kernel.solution import shoot
from .._methods.base import Method
from .._problems import Domain, PotentialFunction, Radial, domain_of
from . import arguments, driver
from .matching import channel_of, match, needs, noise, warn_of_tail, with_outer_waves
from .measure import Arrays, Measured, Observable, Outcome, Setting
from .partial_waves import angular_factors, cross_sections, last_wave
from .results import Result


class Elastic(Result):
    """The result of `elastic`. Each energy has one `status`, and the largest `error` in its S.

    `differential`, `analyzing_power` and `rutherford` have shape `energy.shape + angles.shape`.
    `s_matrix` has a last axis over l; with spin it has one more, for j = l + ½ and j = l - ½.
    `total` is infinite with a Coulomb tail.

    >>> well = jn.Radial(jn.potentials.Gaussian(-1.0, 1.0), 6.0)
    >>> jn.elastic(well, [1.0, 2.0], [0.5, 1.0, 1.5], l_max=9).differential.shape
    (2, 3)
    """

    differential: Float[Array, "..."]
    analyzing_power: Float[Array, "..."]
    rutherford: Float[Array, "..."]
    reaction: Float[Array, "..."]
    total: Float[Array, "..."]
    s_matrix: Complex[Array, "..."]


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    channel, status = channel_of(samples, setting.method, inputs)
    u, du, _ = shoot(samples, setting.method, channel, launch(samples, channel, setting.checking))
    values = {"s_matrix": match(u, du, inputs).s_matrix}
    return Outcome(values, {"s_matrix": 1.0}, status, noise(samples, inputs))


_S_MATRIX = Observable(_evaluate)


def _angles(angles: ArrayLike) -> AnyArray:
    angles = as_float(angles, "angles")
    known = peek(angles)
    if known is not None and not ((known >= 0) & (known <= np.pi * (1 + 1e-6))).all():
        raise ValueError("angles must be in radians, from 0 to π. Convert degrees with np.radians.")
    return angles


def _l_max(domain: Domain, energy: AnyArray, l_max: int | None, options: arguments.Options) -> int:
    if l_max is None:
        l_max = options.grid._l_max if isinstance(options.grid, Grid) else None
    if l_max is None:
        l_max = last_wave(domain, energy, options.tol or 1e-9)
    if not 0 <= operator.index(l_max) <= MAX_L:
        raise ValueError(
            f"l_max = {l_max:.6g}, given or needed, is outside 0 to {MAX_L}. Lower the energy or "
            "r_max, or check the units of kinetic."
        )
    return operator.index(l_max)


def _by_energy(measured: Measured, s_matrix: AnyArray, tol: float | None, given: bool) -> Measured:
    """One status and error for each energy. `given` says whether the user chose l_max."""
    xp = namespace(measured.status, s_matrix)
    shape = (len(s_matrix), s_matrix.shape[1] * s_matrix.shape[2])
    status = measured.status.reshape(shape)
    status = xp.where(status.any(1), xp.where(status == 0, 99, status).min(1), 0).astype("int32")
    remainder = abs(s_matrix[:, -1] - 1).max(1)
    if tol is not None and not given:
        status = first(status, flag(remainder > tol, Status.FEW_PARTIAL_WAVES))
    elif (
        given
        and (known := peek(xp.where(status == 0, remainder, 0))) is not None
        and (known > 1e-3).any()
    ):
        warn(
            f"The partial-wave sum is cut short: |S - 1| = {known.max():.1e} at l_max. Raise "
            "l_max, or leave it out."
        )
    error, relative = (
        x.reshape(shape).max(1) for x in (measured.errors["s_matrix"], measured.relative)
    )
    return Measured({}, {"s_matrix": error}, relative, status)


def elastic(
    problem: Radial,
    energy: ArrayLike,
    angles: ArrayLike,
    *,
    spin_orbit: PotentialFunction | None = None,
    l_max: int | None = None,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Elastic:
    """Cross sections dσ/dΩ = |A|² + |B|², in length², and the analysing power 2·Re(A·B*)/(dσ/dΩ).

        A = f_Coulomb + Σ exp(2iσ_l)·[(l + 1)(S₊ - 1) + l(S₋ - 1)]·P_l/2ik
        B = Σ exp(2iσ_l)·(S₊ - S₋)·P_l¹/2k

    Args:
        energy: In the centre-of-mass frame, of any shape. See `Elastic` for the results' shapes.
        angles: Centre-of-mass angles in radians, of any shape.
        spin_orbit: The factor of l·s as a function of r, for spin ½.
        l_max: The last partial wave. By default, enough for `tol`, which applies to S.

    The other arguments are those of `phase_shifts`.

    >>> point_charge = jn.Radial(lambda r: 4 / r, 5.0, coulomb=4.0)
    >>> print(f"{jn.elastic(point_charge, 1.0, np.pi / 2).differential:.6f}")
    4.000000
    """
    options = arguments.options(method, tol, grid, throw)
    domain = domain_of(problem, Radial, spin_orbit=spin_orbit)
    theta, unit = _angles(angles), driver.energy_unit(domain)
    energies = arguments.elements(unit, energy=energy)
    job = driver.Job(_S_MATRIX, domain, energies, needs)
    driver.raise_first(job, options, energies.status)
    warn_of_tail(domain, energies.safe["energy"])
    last = _l_max(domain, energies.safe["energy"], l_max, options)
    l = np.arange(last + 1.0)[:, None]
    spin = np.zeros_like(l) if spin_orbit is None else np.hstack([l / 2, -(l + 1) / 2 * (l > 0)])
    waves = arguments.elements(unit, energy=energies.given["energy"][:, None, None], l=l, spin=spin)
    answer = driver.solve(
        job._replace(elements=waves, l_max=last),
        options._replace(throw=False),
        partial(with_outer_waves, domain),
    )
    s_matrix = answer.measured.values["s_matrix"].reshape(waves.shape)
    measured = _by_energy(answer.measured, s_matrix, options.tol, l_max is not None)
    driver.raise_first(job, options, measured.status, measured.relative)

    k = (energies.safe["energy"] / domain.kinetic) ** 0.5
    eta = None if domain.coulomb is None else domain.coulomb / (2 * domain.kinetic * k)
    flat = theta.reshape(-1)
    with eval_context() if on_host(flat) else contextlib.nullcontext():
        factors = angular_factors(last, flat)
    fields = cross_sections(s_matrix, k, eta, flat, factors)
    fields = {
        name: x.reshape(energies.shape + theta.shape * (x.ndim - 1)) for name, x in fields.items()
    }
    fields["s_matrix"] = s_matrix.reshape(
        energies.shape + waves.shape[1 : 2 if spin_orbit is None else 3]
    )
    failed = measured.status.reshape(energies.shape) != 0
    common = driver.Answer(measured, answer.grid, energies.shape).common(
        measured.errors["s_matrix"]
    )
    return Elastic(**{name: conceal(x, failed) for name, x in fields.items()}, **common)
