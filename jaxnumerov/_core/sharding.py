"""Explicit mesh axes. Automatic ones need no help, but explicit ones are part of an array's type,
and would have every operation in a solver state its own."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import auto_axes, get_abstract_mesh

T = TypeVar("T")


def explicit_sharding(tree: Any) -> Any:
    """The sharding of the first leaf that is split over an explicit mesh axis, or None."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    shardings = (jax.typeof(x).sharding for x in arrays)
    return next((sharding for sharding in shardings if any(sharding.spec)), None)


def gathered(tree: T) -> T:
    """`tree`, with each device holding all of every leaf."""

    def whole(x: Any) -> Any:
        sharding = explicit_sharding(x)
        return x if sharding is None else jax.reshard(x, sharding.update(spec=jax.P()))

    return jax.tree.map(whole, tree)


def automatically(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with the axis of any enclosing `vmap` left to the compiler to shard."""
    if not get_abstract_mesh().explicit_axes or explicit_sharding(args) is not None:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    automatic: Any = auto_axes(lambda own: function(*eqx.combine(own, rest)), out_sharding=jax.P())
    return automatic(arrays)
