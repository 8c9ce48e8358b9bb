"""Keeping known numbers in NumPy, so that a plain call compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is being traced, and otherwise NumPy."""
    return jnp if any(isinstance(x, Tracer) for x in jax.tree.leaves(trees)) else np


def in_numpy(tree: Any) -> Any:
    """`tree` with NumPy's arrays for the leaves that are not being traced."""
    return jax.tree.map(lambda x: namespace(x).asarray(x), tree)


def known(x: Any) -> np.ndarray | None:
    """The value of `x`, also under plain `grad`; or None under `jit` and `vmap`."""
    x = jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x
    return None if isinstance(x, Tracer) else np.asarray(x)


def real(x: Any, name: str) -> Any:
    """`x` as an array of floats, or a TypeError that names it."""
    array = namespace(x).asarray(x)
    if array.dtype.kind not in "iuf" or np.ma.is_masked(x):
        raise TypeError(f"{name} must be a real number or an array of them, not {x!r}.")
    return array.astype(float)[()]
