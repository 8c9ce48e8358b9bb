"""The outgoing wave H⁺ at complex ρ, which on the imaginary axis is a bound state's tail."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray
from .._core.derivatives import elementwise
from .taylor import Wave, decaying


@elementwise
def free_outgoing(l: AnyArray, exponent: AnyArray) -> tuple[AnyArray, AnyArray]:
    """ρ·H⁺′/H⁺ without charge, and the logarithm of H⁺ up to a constant. `exponent` is iρ."""

    def step(order: AnyArray, carry: Any) -> Any:
        slope, log = carry
        gap = order - slope
        return (
            jnp.where(order <= l, -(exponent**2) / gap - order, slope),
            jnp.where(order <= l, log + jnp.log(-gap / exponent), log),
        )

    return lax.fori_loop(1, l.max().astype(int) + 1, step, (exponent, exponent))


@elementwise
def coulomb_outgoing(l: AnyArray, g: AnyArray, rho: AnyArray) -> AnyArray:
    """ρ·H⁺′/H⁺ for g = ηρ and complex ρ."""
    direction = lax.stop_gradient(1j * abs(rho) / rho)
    wave = decaying(l, g, rho**2, jnp.ones_like(rho), direction)
    return wave.du / wave.u


@elementwise
def coulomb_tail(l: AnyArray, g: AnyArray, e: AnyArray) -> Wave:
    """The solution that decays at e = ρ² < 0, and its number of zeros further out."""
    turning = (-g + jnp.sqrt(jnp.maximum(g * g + e * l * (l + 1), 0))) / -e
    return decaying(l, g, e, lax.stop_gradient(jnp.maximum(turning, 1)), 1.0)
