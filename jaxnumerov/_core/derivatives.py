"""Tools for derivative rules, and the rules for loops of unknown length and for failed elements."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer, eval_jaxpr
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Jaxpr, subjaxprs

from .arrays import Array, T, foreign, in_jax, is_complex, on_host, peek
from .control import P, lenient
from .duals import Dual, below, change_of, level_of, value_of

#: Up to this many real parameters are differentiated one at a time.
FEW_PARAMETERS = 16
#: The level of the dual numbers for which the innermost rule is running.
_level = ContextVar("level", default=1)


def has_duals(tree: Any) -> bool:
    return Dual in map(type, foreign(tree))


def _joined(primal: T, tangent: T, level: int) -> T:
    return jax.tree.map(
        lambda x, d: x if isinstance(d, SymbolicZero) else Dual(x, d, level), primal, tangent
    )


def _by_rule(rule: Callable[..., Any], fixed: Any, arrays: Any, level: int) -> Any:
    """The result of a function of dual numbers, from its rule for their highest `level`."""
    primals = jax.tree.map(lambda x: below(x, level), arrays)
    tangents = jax.tree.map(lambda x: x.change if level_of(x) == level else unchanged(x), arrays)
    token = _level.set(level)
    try:
        result, change = rule(*fixed, primals, tangents)
        return _joined(result, change, level)
    finally:
        _level.reset(token)


def with_rule(
    rule: Callable[..., Any], static: int = 0
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.custom_jvp` with symbolic zeros. Dual numbers follow the rule too, in NumPy.

    The first `static` arguments are no arrays. The rule gets them, then primals and tangents.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        custom = jax.custom_jvp(lenient(function), nondiff_argnums=tuple(range(static)))
        custom.defjvp(lenient(rule), symbolic_zeros=True)

        @wraps(function)
        def wrapped(*args: P.args, **options: P.kwargs) -> T:
            arrays = args[static:]
            if (leaves := foreign(arrays)) and in_jax(leaves):
                return custom(*args, **options)
            if level := max(map(level_of, leaves), default=0):
                return _by_rule(rule, args[:static], arrays, level)
            return function(*args, **options)

        return wrapped

    return decorate


def moving(primal: T, tangent: T) -> tuple[Callable[[list[Array]], T], list[Array], list[Array]]:
    """The leaves that have a tangent, those tangents, and first a function that puts them back."""
    leaves, structure = jax.tree.flatten(primal)
    changes = structure.flatten_up_to(tangent)
    active = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def rebuild(values: list[Array]) -> T:
        new = dict(zip(active, values, strict=True))
        return structure.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuild, [leaves[i] for i in active], [changes[i] for i in active]


def jvp(function: Callable[[Any], T], primal: Any, tangent: Any) -> tuple[T, T]:
    """`jax.jvp` within a rule: it spends nothing on the leaves that do not move."""
    if not in_jax(primal, tangent):
        level = _level.get()
        result = function(_joined(primal, tangent, level))
        return (
            jax.tree.map(lambda x: below(x, level), result),
            jax.tree.map(lambda x: change_of(x, level), result),
        )
    rebuild, values, changes = moving(primal, tangent)
    return jax.jvp(lambda values: function(rebuild(values)), (values,), (changes,))


def unchanged(tree: T) -> T:
    """The tangent of something that has no derivative."""
    return jax.tree.map(lambda x: zero_from_primal(value_of(x), symbolic_zeros=True), tree)


#: Marks the place of a tracer in a list that must not keep it alive.
_GAP = object()


def _with_gaps(leaves: list[Any]) -> tuple[list[Any], list[Array]]:
    """`leaves` with a gap for each tracer, and the tracers."""
    return (
        [_GAP if isinstance(x, Tracer) else x for x in leaves],
        [x for x in leaves if isinstance(x, Tracer)],
    )


def _filled(leaves: list[Any], values: list[Array]) -> list[Any]:
    rest = iter(values)
    return [next(rest) if x is _GAP else x for x in leaves]


def _has_reverse_rule(jaxpr: Jaxpr) -> bool:
    return any(x.primitive.name == "custom_vjp_call" for x in jaxpr.eqns) or any(
        map(_has_reverse_rule, subjaxprs(jaxpr))
    )


def _with_forward_mode(function: Callable[[list[Array]], T]) -> Callable[[list[Array]], T]:
    """A user's `custom_vjp` has a linear pullback, and the pullback of that is forward mode."""
    forward = jax.custom_jvp(function)

    @forward.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[T, T]:
        value, pullback = jax.vjp(function, *primals)
        return value, jax.vjp(pullback, jax.tree.map(jnp.zeros_like, value))[1](tangents)[0]

    return forward


def opened(make: Callable[[], T]) -> tuple[Callable[[list[Array]], T], list[Array]]:
    """`make` as a function of the tracers that it closes over, and those.

    The function holds no tracer, so a derivative rule may keep it after their traces have ended.
    """
    seen: list[Any] = []

    def traced_leaves() -> list[Array]:
        leaves, structure = jax.tree.flatten(make())
        fixed, traced = _with_gaps(leaves)
        seen.extend((fixed, structure))
        return traced

    closed = jax.make_jaxpr(traced_leaves)()
    jaxpr, (constants, tracers) = closed.jaxpr, _with_gaps(closed.consts)

    def remake(parameters: list[Array]) -> T:
        results = eval_jaxpr(jaxpr, _filled(constants, parameters))
        return seen[1].unflatten(_filled(seen[0], results))

    return _with_forward_mode(remake) if _has_reverse_rule(jaxpr) else remake, tracers


def directions(parameters: T, changes: T) -> tuple[T, Array]:
    """A unit change in each real number, on a first axis; and how much of each `changes` holds."""
    leaves, structure = jax.tree.flatten(parameters)
    units, moves, amounts = np.eye(real_size(leaves)), [], []
    for x, change in zip(leaves, jax.tree.leaves(changes), strict=True):
        own, units = np.split(units, [real_size([x])], axis=1)
        if is_complex(x):
            own, change = (
                own[:, : x.size] + 1j * own[:, x.size :],
                jnp.stack([change.real, change.imag]),
            )
        moves.append(own.reshape(-1, *x.shape).astype(x.dtype))
        amounts.append(jnp.ravel(change))
    return structure.unflatten(moves), jnp.concatenate(amounts)


def real_size(parameters: list[Array]) -> int:
    return sum(x.size * (1 + is_complex(x)) for x in parameters)


def elementwise(function: Callable[..., T]) -> Callable[..., T]:
    """Give every mode and order of derivative to a function that has forward mode only.

    `function(*inputs)` must act on each element alone, be holomorphic in complex inputs, and return
    arrays of the inputs' shape. Reverse mode cannot pass through a `while_loop`, but it can
    multiply by partial derivatives that forward mode found.
    """

    def rule(primals: Any, tangents: Any) -> Any:
        active = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def with_partials(*inputs: Array) -> Any:
            def of_active(*values: Array) -> T:
                new = dict(zip(active, values, strict=True))
                return function(*(new.get(i, x) for i, x in enumerate(inputs)))

            def along(direction: Array) -> Any:
                seeds = [jnp.ones_like(inputs[i]) * direction[n] for n, i in enumerate(active)]
                return jax.jvp(of_active, [inputs[i] for i in active], seeds)

            value, partials = jax.vmap(along, out_axes=(None, 0))(np.eye(len(active)))
            return value, [jax.tree.map(lambda p, n=n: p[n], partials) for n in range(len(active))]

        value, partials = elementwise(with_partials)(*primals)
        return value, jax.tree.map(
            lambda *each: sum(p * tangents[i] for p, i in zip(each, active, strict=True)), *partials
        )

    ruled = with_rule(rule)(lambda *inputs: function(*map(jnp.asarray, inputs)))
    return wraps(function)(lambda *inputs: (ruled if in_jax(inputs) else function)(*inputs))


@jax.jit
def nan_change(failed: Array, x: Array) -> Array:
    """`x` with NaN where `failed`, as a linear function that reverse mode can transpose."""
    # Multiplying by NaN would turn the zero cotangent of an unused element into NaN and spoil the
    # gradient of its neighbours. A linear solve is the public way to state a transpose by hand.
    return lax.custom_linear_solve(
        lambda b: b,
        x,
        solve=lambda _, b: jnp.where(failed, jnp.nan, b),
        transpose_solve=lambda _, b: jnp.where(failed & (b != 0), jnp.nan, b),
    )


def nan_where(failed: Array, x: Array) -> jax.Array:
    """`x` with NaN for the value and the derivatives of failed elements, and of no others.

    `failed` covers the leading axes of `x`.
    """
    if on_host(failed) and not np.any(peek(failed)):
        return jax.device_put(x) if on_host(x) else jnp.asarray(x)
    failed = failed.reshape(failed.shape + (1,) * (x.ndim - failed.ndim))
    if on_host(x, failed):
        return jax.device_put(np.where(failed, np.nan, x))
    return jnp.asarray(nan_change(failed, x))
