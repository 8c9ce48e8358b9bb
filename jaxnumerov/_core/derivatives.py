"""Derivative rules: for loops of unknown length, and for failed elements."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import AnyArray, on_host


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give every mode and order of derivative to a function that has forward mode only.

    `function(fixed, *inputs)` must act on each element alone, be holomorphic in complex inputs,
    and return arrays of the inputs' shape. `fixed` is not differentiated. Reverse mode cannot
    pass through a `while_loop`, but it can multiply by partial derivatives that forward mode found.
    """

    @jax.custom_jvp
    def wrapped(fixed: Any, *inputs: AnyArray) -> Any:
        return function(fixed, *inputs)

    def with_partials(fixed: Any, *inputs: AnyArray) -> Any:
        def along(direction: AnyArray) -> Any:
            seeds = tuple(jnp.ones_like(x) * direction[i] for i, x in enumerate(inputs))
            return jax.jvp(lambda *xs: function(fixed, *xs), inputs, seeds)

        value, partials = jax.vmap(along, out_axes=(None, 0))(np.eye(len(inputs)))
        return value, [jax.tree.map(lambda p, i=i: p[i], partials) for i in range(len(inputs))]

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        value, partials = elementwise(with_partials)(*primals)
        return value, jax.tree.map(
            lambda *each: sum(p * t for p, t in zip(each, tangents[1:], strict=True)), *partials
        )

    return wrapped


@jax.jit
def _conceal(x: AnyArray, failed: AnyArray) -> AnyArray:
    # Multiplying by NaN would turn the zero cotangent of an unused element into NaN and spoil the
    # gradient of its neighbours. A linear solve is the public way to state a transpose by hand.
    return lax.custom_linear_solve(
        lambda b: b,
        x,
        solve=lambda _, b: jnp.where(failed, jnp.nan, b),
        transpose_solve=lambda _, b: jnp.where(failed & (b != 0), jnp.nan, b),
    )


def conceal(x: AnyArray, failed: AnyArray) -> AnyArray:
    """`x` with NaN for the value and the derivatives of failed elements, and of no others.

    `failed` covers the leading axes of `x`.
    """
    failed = failed.reshape(failed.shape + (1,) * (x.ndim - failed.ndim))
    if on_host(x, failed):
        return jax.device_put(np.where(failed, np.nan, x))
    return _conceal(x, failed)
