"""Derivatives under plain `jax.grad`, where the values are concrete and NumPy has found them.

With few parameters p, the Jacobian ∂values/∂p is found in NumPy too, one column at a time. JAX then
sees only the potential and a sum of products. Anything else is left to the compiled rule.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.core import eval_context
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import Array, T, on_host, to_numpy
from .._core.derivatives import FEW_PARAMETERS, directions, jvp, opened, real_size, with_rule
from .._core.duals import Dual, change_of
from .._core.programs import compile_now
from .batching import Load, size_of, with_derivatives


def _times(amount: Array, slopes: Array) -> Array:
    """`amount` is one number, or one for each element. Those are on the first axis of `slopes`."""
    if np.ndim(slopes) > np.ndim(amount) > 0:
        amount = amount.reshape(-1, *[1] * (slopes.ndim - 1))
    return slopes * amount


def with_plain_derivatives(
    function: Callable[[Any, Any], T],
    load: Load,
    values: T,
    make_shared: Callable[[], Any],
    elements: Any,
) -> T:
    """As `with_derivatives`. The traced leaves of `elements` are real."""
    shared_of, parameters = opened(make_shared)
    leaves, structure = jax.tree.flatten(elements)
    count = real_size(parameters) + sum(not on_host(x) for x in leaves)

    def compiled(inputs: tuple[list[Array], list[Array]]) -> T:
        return with_derivatives(
            function, load, values, shared_of(inputs[0]), structure.unflatten(inputs[1])
        )

    def column(shared: Any, leaves: list[Any]) -> T:
        return jax.tree.map(change_of, function(shared, structure.unflatten(leaves)))

    def dual(value: Array, change: Array) -> Any:
        moves = change.dtype.kind in "fc" and np.asarray(change).any()
        return Dual(value, change) if moves else np.asarray(value)

    def sampled(parameters: list[Array], i: int, direction: np.ndarray) -> Any:
        """The samples, and their change with one parameter."""
        if load.width is not None:
            # These samples have shapes of their own, for which each operation would compile.
            changes = [direction if j == i else np.zeros_like(x) for j, x in enumerate(parameters)]
            program = compile_now(partial(jax.jvp, shared_of), (parameters,), (changes,))
            found = to_numpy(program((parameters,), (changes,)))
            if not any(x.dtype.kind in "fc" and np.isnan(x).any() for x in jax.tree.leaves(found)):
                return found

        def along(x: Array) -> Any:
            return shared_of([*parameters[:i], x, *parameters[i + 1 :]])

        return jax.jvp(along, (parameters[i],), (direction,))

    def columns(inputs: Any, changes: Any) -> Iterator[tuple[T, Array]]:
        parameters, leaves = inputs
        for i, (x, change) in enumerate(zip(parameters, changes[0], strict=True)):
            if isinstance(change, SymbolicZero):
                continue
            for direction, amount in directions(x, change):
                with eval_context():
                    moved = jax.tree.map(dual, *sampled(parameters, i, direction))
                yield column(moved, leaves), amount
        # An element depends on its own inputs alone, so one column serves each of those.
        for i, change in enumerate(changes[1]):
            if not isinstance(change, SymbolicZero):
                moved = [*leaves[:i], Dual(leaves[i], 1.0), *leaves[i + 1 :]]
                with eval_context():
                    shared = to_numpy(shared_of(parameters))
                yield column(shared, moved), change

    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        if not on_host(primals):
            return jvp(compiled, primals[0], tangents[0])
        terms = [
            jax.tree.map(partial(_times, amount), slopes)
            for slopes, amount in columns(to_numpy(primals[0]), tangents[0])
        ]
        return values, jax.tree.map(lambda *each: sum(each[1:], each[0]), *terms)

    modest = count <= FEW_PARAMETERS and load._replace(work=load.work * count).is_modest(
        size_of(elements)
    )
    if not modest:
        return compiled((parameters, leaves))
    return with_rule(rule)(lambda _: values)((parameters, leaves))
