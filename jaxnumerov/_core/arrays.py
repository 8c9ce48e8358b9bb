"""Telling concrete values from traced ones, and code that serves both."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

#: A NumPy array, a JAX array or a tracer. Concrete values stay in NumPy for as long as they can:
#: an eager JAX operation compiles once per shape, and under `jit` it hides its value.
AnyArray = Any

EPS = float(np.finfo(np.float64).eps)


def require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "jaxnumerov needs float64, but jax_enable_x64 is off. Unset JAX_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True) before making any arrays."
        )


def staging() -> bool:
    """Whether operations are being recorded for compilation, as under `jit` or in a `scan`."""
    return isinstance(lax.stop_gradient(lax.neg(np.float32(0))), Tracer)


def transforming() -> bool:
    """Whether any transformation is under way, even one that has reached none of our inputs."""
    state = get_opaque_trace_state()
    with eval_context():
        return state != get_opaque_trace_state()


def _stays_put(x: Any) -> bool:
    if isinstance(x, Tracer):
        return True
    return isinstance(x, jax.Array) and not (x.is_fully_addressable and x.is_fully_replicated)


def on_host(*trees: Any) -> bool:
    """Whether NumPy can take over every leaf without losing a derivative or a sharding."""
    return not any(map(_stays_put, jax.tree.leaves(trees)))


def namespace(*trees: Any) -> Any:
    """NumPy if it can handle these values, else `jax.numpy`."""
    return np if on_host(*trees) else jnp


def peek(x: Any) -> AnyArray:
    """The value of `x` in NumPy, also under plain `grad`; None if it is not known yet."""
    if isinstance(x, Tracer):
        x = lax.stop_gradient(x)
    if isinstance(x, Tracer) or (isinstance(x, jax.Array) and not x.is_fully_addressable):
        return None
    return np.asarray(x)


def as_float(x: Any, name: str, *, allow_complex: bool = False) -> AnyArray:
    """`x` in double precision, or a TypeError that names it."""
    xp = namespace(x)
    x = xp.asarray(x)
    if jnp.issubdtype(x.dtype, np.complexfloating):
        if not allow_complex:
            raise TypeError(f"{name} must be real, not complex.")
        return x.astype(np.complex128)
    if x.dtype == object and all(isinstance(item, int) for item in x.flat):
        return x.astype(np.float64)
    if not jnp.issubdtype(x.dtype, np.number):
        raise TypeError(f"{name} must be a number or an array of numbers, not {x.dtype} data.")
    return x.astype(np.float64)


def polynomial(coefficients: Sequence[Any], x: AnyArray) -> AnyArray:
    """Horner's rule, constant first. Unlike `jnp.polyval` it has no loop, so it fuses."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def settled(tree: Any) -> Any:
    """`tree`, computed once.

    XLA copies cheap code into every array that depends on it, which can triple the time to
    compile. It does not copy a division, so this divides by a 1 that it cannot see through.
    """
    one = lax.optimization_barrier(np.float64(1))
    return jax.tree.map(lambda x: x / one, tree)


def repeat_last(x: AnyArray, size: int) -> AnyArray:
    """Pad the first axis to `size` with copies of the last entry."""
    if x.shape[0] == size:
        return x
    xp = namespace(x)
    return xp.concatenate([x, xp.broadcast_to(x[-1:], (size - x.shape[0], *x.shape[1:]))])


def rung(size: int, first: int, ratio: int) -> int:
    """The smallest first·ratio^k that holds `size`: few shapes mean few compilations."""
    while first < size:
        first *= ratio
    return first


@jax.custom_batching.custom_vmap
def _anywhere(flag: AnyArray) -> AnyArray:
    return jnp.any(flag)


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flag: AnyArray) -> tuple[AnyArray, bool]:
    return _anywhere(flag), False


def branch(flag: AnyArray, function: Callable[[bool], Any]) -> Any:
    """`function(flag.any())`, with `vmap`'s axes included so that only one side ever runs.

    A flag of None stands for False, and compiles that side alone.
    """
    if flag is None:
        return function(False)
    return lax.cond(_anywhere(flag), lambda: function(True), lambda: function(False))
