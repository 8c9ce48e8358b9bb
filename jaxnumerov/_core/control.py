"""Thin stand-ins for JAX's loops and transformations, which run in Python on NumPy values."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, T, foreign, in_jax, require_x64
from .duals import Dual, value_of
from .sharding import automatically

P = ParamSpec("P")
Carry = TypeVar("Carry")


def like_numpy(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with NumPy's rules of promotion, whatever JAX is set to, and silently."""

    @wraps(function)
    def wrapped(*args: P.args, **options: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            return function(*args, **options)

    return wrapped


def lenient(function: Callable[P, T]) -> Callable[P, T]:
    """As `like_numpy`, but an error if JAX would round the results to single precision."""
    relaxed = like_numpy(function)

    @wraps(function)
    def wrapped(*args: P.args, **options: P.kwargs) -> T:
        require_x64()
        return relaxed(*args, **options)

    return wrapped


def jit(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, unless all arguments are NumPy's."""
    # Under plain `grad`, whatever the backward pass stores would be a kernel to compile.
    compiled = jax.jit(jax.checkpoint(function, prevent_cse=False))

    @wraps(function)
    def wrapped(*args: P.args, **options: P.kwargs) -> T:
        return automatically(compiled, *args) if in_jax(args) else function(*args, **options)

    return wrapped


def stop_gradient(tree: T) -> T:
    leaves = foreign(tree)
    if not (leaves and any(isinstance(x, Dual | jax.Array) for x in leaves)):
        return tree
    return jax.tree.map(lambda x: lax.stop_gradient(x) if in_jax(x) else value_of(x), tree)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, T]],
    start: Carry,
    rows: Any,
    *,
    unroll: bool = False,
    reverse: bool = False,
) -> tuple[Carry, T]:
    """`lax.scan`. If `step` closes over JAX values, `start` or `rows` must hold one too."""
    if in_jax(start, rows):
        return lax.scan(step, start, rows, unroll=unroll, reverse=reverse)
    (columns, structure), outputs = jax.tree.flatten(rows), []
    order = np.s_[:: -1 if reverse else 1]
    for row in zip(*(x[order] for x in columns), strict=True):
        start, output = step(start, structure.unflatten(row))
        outputs.append(output)
    return start, cast(T, jax.tree.map(lambda *each: np.stack(each), *outputs[order]))


def while_loop(
    going: Callable[[Carry], Any], step: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`. If `step` closes over JAX values, `start` must hold one too."""
    if in_jax(start):
        return lax.while_loop(going, step, start)
    while going(start):
        start = step(start)
    return start


def fori_loop(
    low: int, high: Array | int, step: Callable[[Any, Carry], Carry], start: Carry
) -> Carry:
    if in_jax(high, start):
        return lax.fori_loop(low, high, step, start)
    for index in range(low, int(high)):
        start = step(index, start)
    return start


def running_max(x: Array) -> Array:
    """Along the last axis."""
    return lax.cummax(jnp.asarray(x), x.ndim - 1) if in_jax(x) else np.maximum.accumulate(x, -1)


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return jnp.any(flag)


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag), False


def over_lanes(wanted: T, problem: Any) -> T:
    """The largest of the `wanted` numbers over the axes of `vmap` that leave the `problem` alone.

    Lanes that differ only in their energies then share one grid, as the elements of an array do.
    """
    return _over_lanes(*stop_gradient((wanted, problem)))


@jax.custom_batching.custom_vmap
def _over_lanes(wanted: T, problem: Any) -> T:
    return wanted


@_over_lanes.def_vmap
def _over_lanes_batched(size: int, batched: Any, wanted: Any, problem: Any) -> tuple[Any, Any]:
    if any(jax.tree.leaves(batched[1])):
        return wanted, batched[0]
    largest = jax.tree.map(lambda x, own: jnp.nanmax(x, 0) if own else x, wanted, batched[0])
    return _over_lanes(largest, problem), jax.tree.map(lambda _: False, batched[0])


def branch(flag: Array, function: Callable[[bool], T]) -> T:
    """`function(flag.any())`, with `vmap`'s axes included so that only one side ever runs."""
    if not in_jax(flag):
        return function(bool(np.any(flag)))
    return lax.cond(_anywhere(flag), lambda: function(True), lambda: function(False))


def kept(x: Array) -> Array:
    """`x`, which XLA must compute once instead of copying its code into all that depends on it.

    XLA does not copy a division, so this divides by ones that it cannot see through.
    """
    return x / lax.optimization_barrier(jnp.ones(x.shape)) if in_jax(x) else x


def stacked(*arrays: Array) -> Array:
    """`arrays` on a new first axis, `kept` in one kernel.

    XLA takes as long to compile a kernel as some thirty operations in it.
    """
    return kept(jnp.stack(arrays)) if in_jax(arrays) else np.stack(arrays)
