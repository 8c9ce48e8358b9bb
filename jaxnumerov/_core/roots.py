"""The root finder: safeguarded Newton iteration, and the derivative of its result."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import EPS, AnyArray


class Root(NamedTuple):
    x: AnyArray
    found: AnyArray
    #: The function and its slope at the last point that was tried.
    value: AnyArray
    slope: AnyArray
    #: What the function was to equal.
    target: AnyArray
    #: Whatever else the function gave there.
    extra: Any


class _State(NamedTuple):
    root: Root
    below: AnyArray
    above: AnyArray
    stride: AnyArray
    done: AnyArray
    count: AnyArray


def precision(tol: float | None) -> float:
    """How closely to iterate, so that the root adds little to an error of `tol`."""
    return 1e-12 if tol is None else min(max(0.02 * tol, 4 * EPS), 1e-8)


#: Gives a function's value, its slope, and a tuple of other real arrays.
Sloped = Callable[[AnyArray], tuple[AnyArray, AnyArray, tuple[AnyArray, ...]]]


def by_autodiff(function: Callable[[AnyArray], AnyArray]) -> Sloped:
    return lambda x: (*jax.jvp(function, (x,), (jnp.ones_like(x),)), ())


def newton(
    function: Sloped,
    x: AnyArray,
    *,
    rtol: AnyArray,
    atol: AnyArray = 0.0,
    limits: tuple[AnyArray, AnyArray] = (-jnp.inf, jnp.inf),
    target: AnyArray = 0.0,
    bracket: tuple[AnyArray, AnyArray] = (jnp.nan, jnp.nan),
    trust: float | None = None,
    iterations: AnyArray = 200,
    extras: int = 0,
) -> Root:
    """Solve function(x) = target for each element. `function` gives this many `extras`.

    It stops at a step below rtol·|x| or, if real, a value within `atol` of the target.
    A real function is a phase in radians, and a target of NaN is the multiple of π nearest to its
    first value. Once it is known to be below and above the target at two points, which `bracket`
    may give, bisection replaces any step that leaves them or makes slow progress. Real iterates
    stay within `limits`, and stop when they push against one. No step exceeds trust·|x|.
    The inputs must carry no derivatives: pass the result through `implicit` for those.
    """
    real = not jnp.iscomplexobj(x)
    low, high = limits

    def iterate(state: _State) -> _State:
        x = state.root.x
        value, slope, extra = function(x)
        target = state.root.target
        target = jnp.where(jnp.isnan(target), jnp.pi * jnp.round(value.real / jnp.pi), target)
        value = value - target
        step = -value / jnp.where(slope == 0, jnp.nan, slope)
        found = abs(step) <= rtol * abs(x)
        step = jnp.where(jnp.isfinite(step), step, 0)
        if trust is not None:
            step = step * jnp.minimum(1, trust * abs(x) / jnp.maximum(abs(step), 1e-300))
        new, below, above, stuck = x + step, state.below, state.above, step == 0
        if real:
            below, above = jnp.where(value < 0, x, below), jnp.where(value < 0, above, x)
            # A short step proves nothing on a cliff, or beside a square-root threshold.
            found &= (abs(value) <= 1e-3) & (abs(step) <= 0.1 * (high - x))
            found |= abs(value) <= atol
            middle, width = (below + above) / 2, abs(above - below)
            slow = (abs(new - middle) >= width / 2) | ((abs(step) > 0.7 * state.stride) & ~found)
            slow |= new == x
            new = jnp.where(slow & ~jnp.isnan(width), jnp.where(found, x, middle), new)
            new = jnp.clip(new, low, high)
            found |= (width <= 4 * EPS * abs(x)) | (middle == below) | (middle == above)
            stuck = new == x
        moved = state._replace(
            root=Root(new, found, value, slope, target, extra),
            below=below,
            above=above,
            stride=jnp.where(jnp.isnan(below + above), jnp.inf, abs(new - x)),
            done=found | stuck,
        )
        kept = jax.tree.map(partial(jnp.where, state.done), state[:-1], moved[:-1])
        return _State._make((*kept, state.count + 1))

    x = jnp.clip(x, low, high) if real else x
    zero, no = jnp.zeros_like(x.real), jnp.zeros_like(x, bool)
    below, above = (zero + end for end in bracket)
    start = _State(
        Root(x, no, x, x, zero + target, (zero,) * extras), below, above, zero + jnp.inf, no, 0
    )
    return lax.while_loop(lambda s: (s.count < iterations) & ~s.done.all(), iterate, start).root


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(function: Callable[[AnyArray, Any], AnyArray], root: AnyArray, args: Any) -> AnyArray:
    """`root`, with the derivatives that function(root, args) = 0 implies."""
    return root


@implicit.defjvp
def _implicit_rule(function: Callable[..., AnyArray], primals: Any, tangents: Any) -> Any:
    root, args = implicit(function, *primals), primals[1]
    _, slope = jax.jvp(lambda x: function(x, args), (root,), (jnp.ones_like(root),))
    _, change = jax.jvp(partial(function, root), (args,), (tangents[1],))
    return root, -change / jnp.where(slope == 0, 1, slope)
