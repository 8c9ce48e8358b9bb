"""One step for (y, y′), which starts and ends the multistep methods.

It is the sixth-order Magnus step: (y, y′) → exp(Ω)·(y, y′), where the traceless Ω is made from Z at
three Gauss points. That is exact for constant Z. Z between the nodes comes from the polynomial
through the first eight, so no extra samples are needed.
"""

from functools import cache
from math import factorial

import numpy as np

from ..._core.arrays import Array, polynomial
from ..._core.control import stacked
from ..chain import Matrix
from ..entire import BEND, COTH, SINHC

STENCIL = 8


@cache
def stencil(t: float, derivative: int = 0) -> np.ndarray:
    """Weights on the first nodes that give a derivative at `t`."""
    offsets = np.arange(STENCIL) - t
    others = [np.delete(offsets, node) for node in range(STENCIL)]
    basis = [
        np.poly(rest)[::-1] / np.prod(at - rest) for at, rest in zip(offsets, others, strict=True)
    ]
    return factorial(derivative) * np.array(basis)[:, derivative]


def apply(weights: list[np.ndarray], z: Array) -> Array:
    """Several stencils at once, on the first axis of `z`."""
    return (np.array(weights) @ z[:STENCIL].reshape(STENCIL, -1)).reshape(-1, *z.shape[1:])


def moments(step: int) -> list[np.ndarray]:
    """Stencils for the value, slope and curvature of Z that a step's Gauss points see."""
    left, middle, right = (stencil(step + 0.5 + side * 0.15**0.5) for side in (-1, 0, 1))
    return [middle, (right - left) * 15**0.5 / 3, (right - 2 * middle + left) * 10 / 3]


def increment(a: Array, b: Array, c: Array) -> Matrix:
    """The transfer matrix of a step minus the identity, from its `moments`."""
    # The terms linear in b and c are summed over all powers of a.
    rest = polynomial(COTH[2:12], a) / 4
    diagonal, upper, lower = stacked(
        b * (c / 7200 - 1 / 12 - a * rest),
        1 + b * b / 3600 + c * rest,
        a + c * (1 / 12 - a * rest) + (c * c + (a - 30) * b * b) / 3600,
    )
    square = diagonal**2 + upper * lower
    even, odd = stacked(polynomial(BEND, square) / 2, polynomial(SINHC, square))
    return Matrix(even + odd * diagonal, odd * upper, odd * lower, even - odd * diagonal)
