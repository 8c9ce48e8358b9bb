"""The not-a-knot spline of any degree, Σ c_j·B_j(r), as a linear function of the table's values.

The equations for the c_j are banded, and depend on the radii alone. So they are factorised once,
and only the two substitutions are traced.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import Array


def knots_of(r: np.ndarray, degree: int) -> np.ndarray:
    """At the rows for an odd degree and between them for an even one, less those near the ends."""
    places, skipped = (r if degree % 2 else (r[1:] + r[:-1]) / 2), (degree + 1) // 2
    inner = places[skipped : len(places) - skipped]
    return np.concatenate([[r[0]] * (degree + 1), inner, [r[-1]] * (degree + 1)])


class Basis(NamedTuple):
    knots: Array
    #: (rows, degree) the factors L and U beside their diagonals, nearest first; and U's diagonal.
    lower: Array
    upper: Array
    pivots: Array


@lru_cache(maxsize=16)
def basis_of(r: tuple[float, ...], degree: int) -> Basis:
    from scipy.interpolate import BSpline

    knots = knots_of(np.array(r), degree)
    matrix = BSpline.design_matrix(np.array(r), knots, degree).tocoo()
    band = np.zeros((len(r) + degree, 2 * degree + 1))
    band[matrix.row, matrix.col - matrix.row + degree] = matrix.data
    # The matrix is totally positive, so it needs no pivoting.
    for row in range(len(r)):
        for below in range(1, degree + 1):
            entries = band[row + below, degree - below : 2 * degree + 1 - below]
            entries[0] /= band[row, degree]
            entries[1:] -= entries[0] * band[row, degree + 1 :]
    band = band[: len(r)]
    return Basis(knots, band[:, degree - 1 :: -1], band[:, degree + 1 :], band[:, degree])


def _substituted(factors: Array, right: Array, reverse: bool) -> Array:
    def step(recent: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        new = row[1] - row[0] @ recent
        return jnp.append(new, recent[:-1]), new

    start = jnp.zeros_like(right, shape=factors.shape[1])
    return lax.scan(step, start, (factors, right), reverse=reverse)[1]


def interpolated(basis: Basis, values: Array, x: Array) -> Array:
    """At `x` within the table, by the recurrence of Cox and de Boor."""
    knots, lower, upper, pivots = basis
    degree, forward = lower.shape[1], _substituted(lower, values, False)
    coefficients = _substituted(upper / pivots[:, None], forward / pivots, True)
    span = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, degree, len(values) - 1)
    window = np.arange(-degree, degree + 1).reshape(-1, *[1] * x.ndim)
    # The B_j do not depend on the values, so a derivative by those has only their sum to take.
    distance, weights = knots[span + window[1:]] - x, jnp.ones_like(x)[None]
    zero = jnp.zeros_like(weights)
    for order in range(1, degree + 1):
        low, high = distance[degree - order : degree], distance[degree : degree + order]
        upper = weights * low / (low - high)
        weights = jnp.concatenate([weights - upper, zero]) + jnp.concatenate([zero, upper])
    return jnp.einsum("j...,j...->...", weights, coefficients[span + window[: degree + 1]])
