"""Linear algebra on large matrices, of which compiled code for a CPU takes one at a time.

jaxlib 0.10 shares a batch of such matrices among its threads, and blocks the calling thread until
they are done. If every thread makes such a call at once, as two do for a result and its check on
two cores, the program hangs. One matrix at a time also stays in the cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from ..._core.arrays import Array, T, in_jax, xp
from ..._core.linear import eigensystem, solve


def _singly(function: Callable[..., T], *stacks: Array) -> T:
    """`function` of each matrix of the `stacks`, also under `vmap`."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(*stacks)
    return lax.map(lambda each: sequential_vmap(function)(*each), stacks)


def _eliminated(matrix: Array, columns: Array) -> Array:
    """The columns are factorised along with the matrix, which spares applying its permutation."""
    upper, size = lax.linalg.lu(jnp.concatenate([matrix, columns], axis=1))[0], len(matrix)
    return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)


def solve_each(matrix: Array, columns: Array) -> Array:
    """As `linear.solve`, for one leading axis. It has no derivative."""
    return (
        _singly(_eliminated, matrix, columns) if in_jax(matrix, columns) else solve(matrix, columns)
    )


def eigensystem_each(matrix: Array) -> tuple[Array, Array]:
    """As `linear.eigensystem`, for one leading axis. It has no derivative."""
    return _singly(eigensystem, matrix) if in_jax(matrix) else eigensystem(matrix)


def solve_as_made(make: Callable[[Any], Array], lanes: Any, source: Array) -> Array:
    """As `solved` for the matrices `make(lanes)`, without a derivative and without holding them."""
    if not in_jax(lanes, source) or jax.default_backend() != "cpu":
        return solved(make(lanes), source)

    def one(lane: Any) -> Array:
        matrix = make(jax.tree.map(lambda x: x[None], lane))[0]
        return sequential_vmap(_eliminated)(matrix, source[:, None])[:, 0]

    return lax.map(one, lanes)


def acted(matrix: Array, u: Array) -> Array:
    return (matrix * u[:, None]).sum(-1)


def solved(matrix: Array, source: Array) -> Array:
    """(lanes, nodes) u in A·u = `source`, for a symmetric A. All lanes may share the source."""
    source = xp.broadcast_to(source, matrix.shape[:-1])
    if not in_jax(matrix, source):
        return solve(matrix, source[..., None])[..., 0]
    return lax.custom_linear_solve(
        lambda u: acted(matrix, u),
        jnp.asarray(source, jnp.result_type(matrix, source)),
        lambda _, c: solve_each(lax.stop_gradient(matrix), c[..., None])[..., 0],
        symmetric=True,
    )
