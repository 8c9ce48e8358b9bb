"""Derivatives by the positions of breakpoints that coincide.

A grid has one edge for them. Moving that edge moves the whole jump in V, so it must move by the
mean of their shifts, weighted by the share that each has in the jump.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import Array, is_concrete, xp
from .._core.control import stop_gradient
from .._core.derivatives import jvp, with_rule
from .._core.status import warn

#: Breakpoints that are closer than this, relative to the ends, are the same.
GAP = 1e-13


def _shared_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    points, jumps, gap = primals
    change = jvp(lambda x: x, points, tangents[0])[1]
    same = abs(points[:, None] - points) <= gap
    parts = stop_gradient(jnp.where(same, jumps, 0))
    # Jumps that cancel, or differ in phase, cannot be followed by one edge: that gives NaN.
    shares = jnp.where(
        (parts != 0).any(1, keepdims=True), parts / parts.sum(1, keepdims=True), np.eye(len(points))
    )
    return points, jnp.where(abs(shares.imag) < 1e-12, shares.real, jnp.nan) @ change


@with_rule(_shared_rule)
def _shared(points: Array, jumps: Array, gap: Array) -> Array:
    return points


def with_shared_edges(
    points: tuple[Any, ...], jumps: Sequence[Any], known: tuple[int, ...], extent: tuple[Any, ...]
) -> tuple[Any, ...]:
    """`points`, where those whose `jumps` are `known` have that mean shift for their derivative."""
    # One square well has two.
    if len(known) <= 2 or is_concrete([points[i] for i in known]):
        return points
    gap = GAP * abs(xp.array(stop_gradient(extent))).max()
    places, sizes = (xp.array([column[i] for i in known]) for column in (points, jumps))
    moved = _shared(places, sizes, gap)
    return tuple(moved[known.index(i)] if i in known else point for i, point in enumerate(points))


def _unknown_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    warn(
        "Two breakpoints coincide, and one of them moves. The grid follows the first, so if V "
        "jumps there, the derivatives by their positions are right only in sum. Declare a "
        "position that they share once, or move them apart."
    )
    change = tangents[0][0]
    return primals[0][0], jnp.zeros(()) if isinstance(change, SymbolicZero) else change


@with_rule(_unknown_rule)
def first_of_unknown(points: list[Array]) -> Array:
    """The first of coincident `points` whose jumps are not all known. Its derivative warns."""
    return points[0]
