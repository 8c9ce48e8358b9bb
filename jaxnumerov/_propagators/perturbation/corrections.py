"""The perturbation method's corrections: a link's factors C_m of η_m, as polynomials in V_n."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, xp
from .table import TABLE

#: A link is a sum over η₋₁ to η₈.
ETAS = 10


class Corrections(NamedTuple):
    #: (products, 5) the n of each V_n in a product, filled up with 0, which stands for a factor 1.
    products: np.ndarray
    #: (4, ETAS, products) its share in the factor of each η, in the entries a, b, c and d.
    shares: np.ndarray
    #: For each entry, the η that it holds, with the unperturbed term.
    used: list[list[int]]

    def monomials(self, legendre: Array) -> Array:
        """The products, from the coefficients V_n on the first axis."""
        factors = xp.concatenate([xp.ones_like(legendre[:1]), legendre[1:]])
        # A product with a matrix picks them faster than an index does, and has a simpler transpose.
        picked = np.eye(len(factors))[self.products.T.ravel()] @ factors
        first, second, third, fourth, fifth = picked.reshape(5, len(self.products), -1)
        return first * second * third * fourth * fifth


@cache
def corrections() -> Corrections:
    rows = [row.split("=") for row in TABLE.split(";")[:-1]]
    products, shares = np.zeros((len(rows), 5), int), np.zeros((4, ETAS, len(rows)))
    for index, (product, terms) in enumerate(rows):
        products[index, : len(product.split())] = [*map(int, product.split())]
        for place, value in (term.split(":") for term in terms.split()):
            top, _, bottom = value.partition("/")
            shares["abcd".index(place[0]), int(place[1:]), index] = int(top) / int(bottom or 1)
    used = [np.flatnonzero(entry.any(1)).tolist() for entry in shares]
    return Corrections(products, shares, [[0, *used[0]], [1, *used[1]], used[2], [0, *used[3]]])
