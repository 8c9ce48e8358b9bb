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
from .._core.expansion import hopeful
from .._core.status import Status, failure

#: The relative step of the difference, and how far its two halves may disagree.
_STEP, _SMOOTH = 1e-6, 1e-3

#: From parameters to values, with the points on their last axis.
_Function = Callable[[list[Array]], Array]
#: The index of the input that holds the points, or else their values if those are known. A rule
#: outlives its trace, so it must not hold the tracer itself.
_Points = int | np.ndarray | None


def _index(r: _Points) -> int:
    return r if isinstance(r, int) else -1


def _slopes(function: _Function, r: _Points, moves: dict[int, Array], inputs: list[Array]) -> Array:
    """On a first axis, one for each direction. `moves` has those of the inputs that change."""

    def along(moved: dict[int, Array]) -> Array:
        return function([moved.get(index, x) for index, x in enumerate(inputs)])

    own = {index: inputs[index] for index in moves}
    value, slope = jax.vmap(lambda d: jax.jvp(along, (own,), (d,)), out_axes=(None, 0))(moves)
    if not staging() and (known := peek(slope)) is not None and np.isfinite(known).all():
        return slope

    def repaired(direction: dict[int, Array], slope: Array) -> Array:
        parts = (own[i] if i == _index(r) else (own[i] * d).sum() for i, d in direction.items())
        size = jax.lax.stop_gradient(abs(sum(parts, jnp.zeros(()))))
        step = _STEP * jnp.where(size == 0, 1, size)

        def stepped(sign: Array) -> Array:
            return sign * (
                along({i: own[i] + sign * step * d for i, d in direction.items()}) - value
            )

        up, down = jax.vmap(stepped)(np.array([1.0, -1.0]))
        smooth = abs(up - down) <= _SMOOTH * abs(up + down) + 1e-14 * abs(value) + 1e-100
        difference = jnp.where(smooth, (up + down) / (2 * step), jnp.nan)
        # An infinite V is a wall, which does not move.
        return jnp.where(jnp.isfinite(slope), slope, jnp.where(jnp.isfinite(value), difference, 0))

    slope = jax.vmap(repaired)(moves, slope)
    points = inputs[r] if isinstance(r, int) else r
    known, places = (None, None) if staging() or points is None else (peek(slope), peek(points))
    if known is not None and places is not None and np.isnan(known).any():
        bad = places[np.isnan(known[..., : len(places)]).nonzero()[-1]]
        raise failure(
            Status.INVALID_POTENTIAL,
            f"V has no derivative by one of its parameters from r = {bad.min():.6g} to "
            f"{bad.max():.6g}, as at the square root of 0. Write it in parameters in which it "
            "is smooth.",
        )
    return slope


def _guard(function: _Function, r: _Points) -> _Function:
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inputs: list[Array] = [xp.asarray(x) for x in primals[0]]
        changes = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}

        def slopes(moves: dict[int, Array]) -> Array:
            return _guard(partial(_slopes, function, r, moves), r)(inputs)

        terms = []
        if (index := _index(r)) in changes:
            terms.append(
                slopes({index: np.ones((1, *inputs[index].shape))})[0] * changes.pop(index)
            )
        if changes:
            # All directions are taken side by side, so that the function is traced once.
            moves, amounts = directions({i: inputs[i] for i in changes}, changes)
            terms.append(jnp.tensordot(amounts, slopes(moves), 1))
        return guarded(inputs), sum(terms[1:], terms[0])

    guarded = with_rule(rule)(lambda inputs: function(inputs))
    return guarded


def guarded(sample: Callable[[], Array], r: Array) -> Array:
    """`sample()`, which gives V at `r`."""
    if hopeful.get():
        return sample()
    function, inputs = opened(sample)
    pointwise = next((index for index, x in enumerate(inputs) if x is r), None)
    if (
        not 0
        < real_size([x for x in inputs if x is not r]) + (pointwise is not None)
        <= FEW_PARAMETERS
    ):
        return sample()
    return _guard(function, peek(r) if pointwise is None else pointwise)(inputs)
