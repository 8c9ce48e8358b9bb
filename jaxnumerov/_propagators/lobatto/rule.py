"""One element, on [0, 1]: its Lobatto points, and the polynomials that are 1 at one of them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

#: The degree of the polynomials for a result, and for its check. With a ratio of 4/3, twice the
#: difference between the two covers the result's error at any order of convergence from 1.4 up. Of
#: the pairs with that ratio, this one took the fewest points for Perey and Buck's kernel on lead.
DEGREE, CHECK_DEGREE = 20, 15


class Rule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    #: From values at the points to Legendre coefficients.
    to_legendre: np.ndarray
    #: (i, j) φ_i′ at point j, and ∫φ_i′·φ_j′ dt.
    slopes: np.ndarray
    stiffness: np.ndarray
    #: As many Gauss points t. The triangle below the diagonal is sampled at (t_a, t_a·t_b).
    gauss: np.ndarray
    #: There: (i, a) φ_i at the first coordinate, and (a, b, j) φ_j at the second times the weight.
    outer: np.ndarray
    inner: np.ndarray

    def basis(self, t: np.ndarray) -> np.ndarray:
        """The polynomials at `t`, on a new last axis."""
        return legendre.legvander(2 * t - 1, len(self.points) - 1) @ self.to_legendre


@cache
def rule(degree: int) -> Rule:
    # The inner points are the zeros of P′, which are the eigenvalues of its Jacobi matrix.
    n = np.arange(1, degree - 1)
    steps = np.sqrt(n * (n + 2) / ((2 * n + 1) * (2 * n + 3)))
    x = np.concatenate([[-1], np.linalg.eigvalsh(np.diag(steps, -1)), [1]])
    table = legendre.legvander(x, degree)
    weights, to_legendre = 1 / (degree * (degree + 1) * table[:, -1] ** 2), np.linalg.inv(table)
    gaps = x - x[:, None] + np.eye(degree + 1)
    slopes = 2 * table[:, -1] / (table[:, -1:] * gaps)
    # A constant is to have no slope, not even from round-off.
    slopes -= np.diag(slopes.sum(0))
    stiffness = (slopes * weights) @ slopes.T
    t, w = legendre.leggauss(degree + 1)
    t, w = (t + 1) / 2, w / 2
    own = Rule((x + 1) / 2, weights, to_legendre, slopes, stiffness, t, t, t)
    inner = np.outer(w * t, w)[..., None] * own.basis(np.outer(t, t))
    return own._replace(outer=own.basis(t).T, inner=inner)
