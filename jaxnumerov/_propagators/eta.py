"""Ixaru's functions η₋₁ = cosh√Z, η₀ = sinh√Z/√Z and η_m = (η_{m-2} - (2m - 1)·η_{m-1})/Z.

They are entire in Z, with dη_m/dZ = η_{m+1}/2. They are made from sums and products here, which XLA
vectorises, unlike its sines and cosines.
"""

from functools import cache
from math import factorial
from typing import Any

import numpy as np

from .._core.arrays import Array, is_complex, polynomial, square_modulus, xp
from .._core.control import kept
from .._core.derivatives import with_rule
from .entire import BEND

#: Halving √Z this often brings it within reach of a short series, if Re √Z is at most STEEPEST.
_HALVINGS, STEEPEST = 5, 48.0
#: Below this |Z| the upward recurrence loses digits, so it is run downward from two series.
_SMALL, _TERMS = 16.0, 11


@cache
def _series(m: int) -> list[float]:
    return [
        2**m * factorial(q + m) / factorial(q) / factorial(2 * q + 2 * m + 1) for q in range(_TERMS)
    ]


def phase(z: Array) -> Array:
    """√-Z, of which a real Z keeps only the real part."""
    return xp.sqrt(-z if is_complex(z) else xp.maximum(-z, 0))


def _first_two(z: Array, inverse: Array) -> tuple[Array, Array]:
    """η₋₁ and η₀, by taking off whole turns, halving, and doubling back. `inverse` is 1/Z."""
    root = phase(z)
    rest, waving = root - 2 * np.pi * xp.rint(root.real * (0.5 / np.pi)), root.real > _SMALL**0.5
    small = xp.where(waving, -rest * rest, z) * 4.0**-_HALVINGS
    bend, sinhc = small * polynomial(BEND[1:_TERMS], small), polynomial(_series(0), small)
    for _ in range(_HALVINGS):
        bend, sinhc = bend * (bend + 4), sinhc * (1 + 0.5 * bend)
    return 1 + 0.5 * bend, xp.where(waving, -sinhc * rest * root * inverse, sinhc)


def _rule(count: int, shared: bool, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    values = etas(count + 1, shared, *primals)
    return values[:-1], [0.5 * value * tangents[0] for value in values[1:]]


@with_rule(_rule, static=2)
def etas(count: int, shared: bool, z: Array) -> list[Array]:
    """The first `count` of them, from η₋₁ on.

    `shared` is for when each is stored, and not fused.
    """
    small = square_modulus(z) < _SMALL**2 if is_complex(z) else abs(z) < _SMALL
    inverse = 1 / xp.where(small, 1.0, z)
    up, down = [*_first_two(z, inverse)], [polynomial(_series(count - i), z) for i in (2, 3)]
    if shared:
        up, down = ([kept(x) for x in pair] for pair in (up, down))
    for m in range(1, count - 1):
        up.append((up[-2] - (2 * m - 1) * up[-1]) * inverse)
    for m in range(count - 2, 2, -1):
        down.append(z * down[-2] + (2 * m - 1) * down[-1])
    return up[:2] + [xp.where(small, a, b) for a, b in zip(down[::-1], up[2:], strict=True)]
