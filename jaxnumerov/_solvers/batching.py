"""Running a function of elements over any number of them, in pieces that suit the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context

from .._core.arrays import AnyArray, on_host, repeat_last, rung

#: Elements in a piece. A CPU wants them in cache; an accelerator wants many.
_LANES = {"cpu": 4096}
_ACCELERATOR_LANES = 2**17
#: Numbers that a piece may hold along the grid, in units of its lanes.
_FOOTPRINT = 1024
#: Above this many pieces, reverse mode recomputes each one instead of storing them all.
_STORED_PIECES = 8


def lanes_for(footprint: int) -> int:
    """The elements in a piece, if each needs `footprint` numbers."""
    most = _LANES.get(jax.default_backend(), _ACCELERATOR_LANES)
    return max(most // rung(footprint // _FOOTPRINT, 1, 4), 1)


def _size(elements: Any) -> int:
    return len(jax.tree.leaves(elements)[0])


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], lanes: int, shared: Any, elements: Any) -> Any:
    size = _size(elements)
    pieces = -(-size // lanes)
    if pieces == 1:
        return function(shared, elements)
    # A piece takes every n-th element, so that a sharded batch stays spread over its devices.
    width = -(-size // (pieces * 16)) * 16 if lanes >= 16 else lanes
    split = jax.tree.map(lambda x: repeat_last(x, pieces * width).reshape(width, -1).T, elements)
    body = partial(function, shared)
    results = lax.map(jax.checkpoint(body) if pieces > _STORED_PIECES else body, split)
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1).reshape(-1, *x.shape[2:])[:size], results)


def _traced(function: Callable[..., Any], lanes: int, shared: Any, elements: Any) -> Any:
    size = _size(elements)
    # XLA vectorises whole multiples of 8 best.
    padded = -(-size // 8) * 8 if 1 < size < 64 else size
    elements = jax.tree.map(lambda x: repeat_last(x, padded), elements)
    return jax.tree.map(lambda x: x[:size], _compiled(function, lanes, shared, elements))


def _explicit_sharding(tree: Any) -> Any:
    """The sharding of the first leaf that is split over an explicit mesh axis, or None."""
    shardings = (jax.typeof(x).sharding for x in jax.tree.leaves(tree) if not on_host(x))
    return next((sharding for sharding in shardings if any(sharding.spec)), None)


def over_elements(
    function: Callable[..., Any], shared: Any, elements: Any, lanes: int, fewest: int = 16
) -> Any:
    """`function(shared, elements)` for a pytree of 1-D arrays, compiled. `function` is hashable.

    Concrete inputs give NumPy results, also under `jit`, and share a few compiled sizes.
    """
    if (sharding := _explicit_sharding(elements)) is not None:
        # Automatic axes need no help, but explicit ones would have every operation state its own.
        each = jax.shard_map(
            partial(_traced, function, lanes),
            mesh=sharding.mesh,
            in_specs=(jax.P(), sharding.spec),
            out_specs=sharding.spec,
            check_vma=False,
        )
        return jax.jit(lambda shared, parts: each(shared, jax.reshard(parts, sharding)))(
            shared, elements
        )
    if not on_host(shared, elements):
        return _traced(function, lanes, shared, elements)
    size = _size(elements)
    width = min(rung(size, fewest, 16), lanes)

    def piece(start: int) -> AnyArray:
        part = jax.tree.map(lambda x: repeat_last(x[start : start + width], width), elements)
        return _compiled(function, lanes, shared, part)

    with eval_context():
        pieces = [piece(start) for start in range(0, size, width)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *pieces)
