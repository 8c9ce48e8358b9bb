"""The regular and irregular functions F and G at real positive ρ, and the Coulomb phases.

G comes from l = 0 by upward recurrence. F comes by downward recurrence from a high order, and its
size from the Wronskian. The recurrences are those of the NIST DLMF, section 33.4.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, polynomial
from .._core.derivatives import elementwise
from .taylor import decaying, walk

MAX_ETA, MIN_RHO, MAX_RHO = 1e4, 1e-8, 1e6


class Standing(NamedTuple):
    """F = f·exp(-log) and G = g·exp(log), with their derivatives by ρ scaled alike."""

    f: AnyArray
    df: AnyArray
    g: AnyArray
    dg: AnyArray
    log: AnyArray


def in_range(eta: AnyArray, rho: AnyArray) -> AnyArray:
    return (abs(eta) <= MAX_ETA) & (abs(rho) >= MIN_RHO) & (abs(rho) <= MAX_RHO)


def _ladder(order: AnyArray, eta: AnyArray, rho: AnyArray) -> tuple[AnyArray, AnyArray]:
    return jnp.sqrt(1 + (eta / order) ** 2), order / rho + eta / order


def _upward(l: AnyArray, eta: AnyArray, rho: AnyArray, u: AnyArray, du: AnyArray) -> Any:
    """Raise (u, u′) from order 0 to `l`. Returns them and the logarithm of a common factor."""

    def step(order: AnyArray, carry: Any) -> Any:
        u, du, exponent = carry
        r, s = _ladder(order.astype(float), eta, rho)
        raised = (s * u - du) / r
        large = abs(raised) > 2.0**100
        shrink, active = jnp.where(large, 2.0**-100, 1.0), order <= l
        return (
            jnp.where(active, raised * shrink, u),
            jnp.where(active, (r * u - s * raised) * shrink, du),
            exponent + (active & large),
        )

    u, du, exponent = lax.fori_loop(1, l.max().astype(int) + 1, step, (u, du, jnp.zeros_like(u)))
    size = lax.stop_gradient(abs(u) + abs(du))
    return u / size, du / size, exponent * jnp.log(2.0**100) + jnp.log(size)


def _downward(l: AnyArray, eta: AnyArray, rho: AnyArray, wanted: AnyArray) -> Any:
    """(F, F′) at order `l` times a positive factor."""
    turning = jnp.sqrt(jnp.maximum(rho * (rho - 2 * eta), 0))
    margin = 16 + 10 * jnp.sqrt(jnp.maximum(turning, jnp.sqrt(abs(eta * rho))))
    margin += 3 * jnp.cbrt(abs(eta * rho))
    span = lax.stop_gradient(jnp.where(wanted, jnp.maximum(turning - l, 0) + margin, 0))
    count = jnp.ceil(span.max()).astype(int)

    def step(i: AnyArray, carry: Any) -> Any:
        u, du = carry
        r, s = _ladder(l + (count - i), eta, rho)
        lowered = (s * u + du) / r
        slope = s * lowered - r * u
        size = lax.stop_gradient(abs(lowered) + abs(slope))
        return lowered / size, slope / size

    return lax.fori_loop(0, count, step, (jnp.ones_like(rho), jnp.ones_like(rho)))


@elementwise
def riccati_bessel(l: AnyArray, rho: AnyArray) -> Standing:
    """F = ρ·j_l(ρ) and G = -ρ·y_l(ρ)."""
    sin, cos, zero = jnp.sin(rho), jnp.cos(rho), jnp.zeros_like(rho)
    (f, g), (df, dg), (size, log) = _upward(
        l, zero, rho, jnp.stack([sin, cos]), jnp.stack([cos, -sin])
    )
    # Above the barrier F can be raised too, which saves a loop of length ρ.
    raised, factor = rho >= l, jnp.exp(jnp.minimum(size + log, 100))
    u, du = _downward(l, zero, rho, ~raised)
    wronskian = jnp.where(raised, 1, du * g - u * dg)
    f, df = (
        jnp.where(raised, f * factor, u / wronskian),
        jnp.where(raised, df * factor, du / wronskian),
    )
    return Standing(f, df, g, dg, log)


@elementwise
def coulomb(l: AnyArray, eta: AnyArray, rho: AnyArray) -> Standing:
    """F_l(η, ρ) and G_l(η, ρ), for arguments that are `in_range`."""
    # Steed's relations give G_0 from the log-derivatives of F_0 and of H⁺ = G_0 + iF_0. They lose
    # accuracy under the barrier, so G_0 is found outside it and carried in.
    zero = jnp.zeros_like(rho)
    stretch = lax.stop_gradient(jnp.maximum(1, jnp.maximum(2 * eta, 1) / rho))
    seed = stretch * rho
    (f0, u), (df0, du) = _downward(jnp.stack([zero, l]), eta, jnp.stack([seed, rho]), True)
    outgoing = decaying(zero, eta * seed + 0j, seed**2 + 0j, zero + (1 + 0j), 1j)
    slope = outgoing.du / (outgoing.u * seed)
    p, q = slope.real, slope.imag
    g0 = (df0 - p * f0) / q
    norm = lax.rsqrt(q * (f0**2 + g0**2))
    inner = walk(zero, eta * rho, rho**2, stretch, g0 * norm, (p * g0 - q * f0) * norm * rho)
    g, dg, log = _upward(l, eta, rho, inner.u, inner.du / rho)
    wronskian = du * g - u * dg
    return Standing(u / wronskian, du / wronskian, g, dg, log + inner.log)


def wkb_phase(l: AnyArray, eta: AnyArray, rho: AnyArray) -> AnyArray:
    """The continuous phase of G + iF, counted from the origin, to within π/4."""
    half = l + 0.5
    square = rho * (rho - 2 * eta) - half**2
    root, spread = jnp.sqrt(jnp.maximum(square, 0)), jnp.sqrt(eta**2 + half**2)
    angle = jnp.arctan2(half * root, half**2 + eta * rho)
    action = root - eta * jnp.log(abs(rho - eta + root) / spread) - half * angle
    return jnp.where(square > 0, action + jnp.pi / 4, jnp.pi / 8)


_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def coulomb_phases(l_max: int, eta: AnyArray) -> AnyArray:
    """σ_l = Im ln Γ(l + 1 + iη) for l = 0 … l_max, on a new last axis."""
    shift = 12
    z = shift + 1 + 1j * eta
    shifted = ((z - 0.5) * jnp.log(z) - z + polynomial(_STIRLING, 1 / z**2) / z).imag
    steps = jnp.arctan(eta[..., None] / jnp.arange(1, max(l_max, shift) + 1))
    lowest = (shifted - steps[..., :shift].sum(-1))[..., None]
    return jnp.concatenate([lowest, lowest + jnp.cumsum(steps[..., :l_max], axis=-1)], axis=-1)
