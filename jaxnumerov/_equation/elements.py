"""The matrix V of coupled channels at given radii, and any sum of its elements as one channel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._core.arrays import EPS, Array, xp
from .._core.control import stop_gradient
from .._core.linear import diagonal, diagonal_of, symmetric
from .coupling import Channels
from .equation import Equation

AnyEquation = TypeVar("AnyEquation", bound=Equation)

#: A function above this size is a wall.
WALL = 1e120
#: The blocks that stand for all, and the numbers that are held at once.
_BLOCKS, _HELD = 24, 2**21
#: The numbers in the matrices that are worked on at once, which then stay in the cache.
_CACHED = 2**17


def walled(values: Array) -> Array:
    """The (points, functions) `values`, scaled down together where any is above WALL."""
    infinite = xp.real(values) == np.inf
    size = stop_gradient(xp.where(xp.isfinite(values), abs(values), 0).max(-1, keepdims=True))
    # A core that has overflowed still exceeds an attraction that has not.
    wall = xp.clip(size, WALL * EPS, WALL**2) / EPS
    values, size = (
        xp.where(infinite, wall, values),
        xp.where(infinite, wall, size).max(-1)[..., None],
    )
    return values * (WALL / xp.maximum(size, WALL))


def equation_at(channels: Channels, kinetic: Array, r: Array, values: Array) -> tuple[Array, Array]:
    """(…, blocks, N, N) u″/u at E = 0; and (…, blocks) the largest element of V/kinetic in that."""
    v, r = symmetric(channels.potential(values)) / kinetic, r[..., None, None]
    fixed = stop_gradient(
        v if channels.coulomb is None else v - diagonal(channels.coulomb / (kinetic * r))
    )
    own = channels.thresholds / kinetic + channels.l * (channels.l + 1) / r**2
    return v + diagonal(own), abs(fixed).max((-1, -2))


def largest_coupling(w: Array) -> Array:
    """The largest element off the diagonal of each matrix. It has no derivative."""
    return (abs(stop_gradient(w)) * (1 - np.eye(w.shape[-1]))).max((-1, -2))


def few_blocks(channels: Channels) -> Channels:
    count = len(channels.l)
    spread = (count - 1) * np.linspace(0, 1, min(_BLOCKS, 1 + count // 8)) ** 1.5
    return channels.blocks(np.unique(np.append(spread, count - 1).round().astype(int)))


def values_at(equation: Equation, r: np.ndarray) -> np.ndarray:
    """(points, functions)"""
    return np.asarray(walled(np.asarray(equation.potential(r)).T))


def in_parts(
    equation: Equation,
    r: np.ndarray,
    function: Callable[[np.ndarray, np.ndarray], Any],
    matrices: bool = True,
) -> np.ndarray:
    """`function` of radii and of the values there, without holding all their `matrices` at once."""
    assert (channels := equation.channels) is not None
    numbers = min(len(channels.l), _BLOCKS) * channels.size**2
    step = max(_HELD // (numbers if channels.matrices is None else len(channels.matrices)), 1)
    piece, found = max(_CACHED // numbers, 1) if matrices else step, []
    for part in np.split(r, np.arange(step, len(r), step)):
        values, cuts = values_at(equation, part), np.arange(piece, len(part), piece)
        found += map(function, np.split(part, cuts), np.split(values, cuts))
    return np.concatenate(found)


def one_channel(
    equation: AnyEquation,
    weights: np.ndarray,
    path: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> AnyEquation:
    """One channel whose V is the sum of the elements of the matrix V, with these `weights`."""
    assert (channels := equation.channels) is not None
    shares = channels.shares(weights)

    def potential(r: np.ndarray) -> np.ndarray:
        used = shares != 0
        return in_parts(equation, path(r), lambda _, values: values[:, used] @ shares[used], False)

    charge = None if channels.coulomb is None else (channels.coulomb * diagonal_of(weights)).sum()
    return replace(equation, potential=potential, channels=None, coulomb=charge)
