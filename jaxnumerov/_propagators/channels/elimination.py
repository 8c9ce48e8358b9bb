"""Linear equations for a few channels, in a form that XLA compiles quickly.

JAX's own solve turns LAPACK's pivots into a permutation with loops that take half a second to
compile, each time that it occurs. That is longer than a whole scan over a field spends in it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import linear
from ..._core.arrays import Array, in_jax

#: Up to this many unknowns, Gauss and Jordan's elimination takes a small share of a sector's time.
_FEW = 12


@jax.jit
def _eliminated(matrix: Array, columns: Array) -> Array:
    # An unsigned index needs no kernel to wrap it around.
    index = np.arange(len(matrix), dtype=np.uint32)[:, None]

    def clear(rows: Array, k: Array) -> tuple[Array, None]:
        sizes = abs(jax.lax.stop_gradient(rows[:, k]))
        best = jax.lax.argmax(jnp.where(index[:, 0] < k, -1, sizes), 0, np.uint32)
        pivot, rows = rows[best] / rows[best, k], jnp.where(index == best, rows[k], rows)
        return jnp.where(index == k, pivot, rows - rows[:, k, None] * pivot), None

    rows = jax.lax.scan(clear, jnp.concatenate([matrix, columns], axis=1), index[:, 0])[0]
    return rows[:, len(matrix) :]


def solve(matrix: Array, columns: Array) -> Array:
    """For one (N, N) `matrix`, with partial pivoting."""
    if in_jax(matrix, columns) and len(matrix) <= _FEW:
        return _eliminated(matrix, columns)
    return linear.solve(matrix, columns)
