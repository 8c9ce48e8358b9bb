"""Derivatives of a user's potential where autodiff gives NaN for a formula that is fine.

1/(1 + exp(x)) is 0 for a large x, but its derivative is then ∞/∞, and one such point would spoil a
whole gradient. For a function of few parameters, the derivative there is taken as a difference.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import Array, peek, staging, xp
from .._core.derivatives import FEW_PARAMETERS, directions, opened, real_size, with_rule
from .._core.status import Status, failure

#: The relative step of the difference, and how far its two halves may disagree.
_STEP, _SMOOTH = 1e-6, 1e-3

#: From parameters to values, with the points on their last axis.
_Function = Callable[[list[Array]], Array]
#: The index of the input that holds the points, or else their values if those are known. A rule
#: outlives its trace, so it must not hold the tracer itself.
_Points = int | np.ndarray | None


def _slope(
    function: _Function, r: _Points, index: int, direction: np.ndarray, inputs: list[Array]
) -> Array:
    def along(x: Array) -> Array:
        return function([*inputs[:index], x, *inputs[index + 1 :]])

    x = inputs[index]
    value, slope = jax.jvp(along, (x,), (direction,))
    if not staging() and (known := peek(slope)) is not None and np.isfinite(known).all():
        return slope
    size = jax.lax.stop_gradient(abs(x if direction.all() else (x * direction).sum()))
    step = _STEP * jnp.where(size == 0, 1, size)
    up, down = along(x + step * direction) - value, value - along(x - step * direction)
    smooth = abs(up - down) <= _SMOOTH * abs(up + down) + 1e-14 * abs(value) + 1e-100
    difference = jnp.where(smooth, (up + down) / (2 * step), jnp.nan)
    # An infinite V is a wall, which does not move.
    slope = jnp.where(jnp.isfinite(slope), slope, jnp.where(jnp.isfinite(value), difference, 0))
    points = inputs[r] if isinstance(r, int) else r
    known, places = (None, None) if staging() or points is None else (peek(slope), peek(points))
    if known is not None and places is not None and np.isnan(known).any():
        bad = places[np.isnan(known)[: len(places)]]
        raise failure(
            Status.INVALID_POTENTIAL,
            f"V has no derivative by one of its parameters from r = {bad.min():.6g} to "
            f"{bad.max():.6g}, as at the square root of 0. Write it in parameters in which it "
            "is smooth.",
        )
    return slope


def _guard(function: _Function, r: _Points) -> _Function:
    pointwise = r if isinstance(r, int) else None

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inputs: list[Array] = [xp.asarray(x) for x in primals[0]]
        terms = []
        for index, (x, change) in enumerate(zip(inputs, tangents[0], strict=True)):
            if not isinstance(change, SymbolicZero):
                moves = (
                    [(np.ones(x.shape), change)] if index == pointwise else directions(x, change)
                )
                for direction, amount in moves:
                    slope = partial(_slope, function, r, index, direction)
                    terms.append(_guard(slope, r)(inputs) * amount)
        return guarded(inputs), sum(terms[1:], terms[0])

    guarded = with_rule(rule)(lambda inputs: function(inputs))
    return guarded


def guarded(sample: Callable[[], Array], r: Array) -> Array:
    """`sample()`, which gives V at `r`."""
    function, inputs = opened(sample)
    pointwise = next((index for index, x in enumerate(inputs) if x is r), None)
    if (
        not 0
        < real_size([x for x in inputs if x is not r]) + (pointwise is not None)
        <= FEW_PARAMETERS
    ):
        return sample()
    return _guard(function, peek(r) if pointwise is None else pointwise)(inputs)
