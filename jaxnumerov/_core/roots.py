"""The root finder: safeguarded Newton iteration for f(x) = target, and the derivative of its root.

The slopes that steer the iteration may be differences, since they do not change the root. Its
derivative, dx = -(∂f/∂p)·dp/(∂f/∂x), is exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import EPS, Array, Value, in_jax, is_complex, xp
from .control import kept, while_loop
from .derivatives import jvp, moving, with_rule

#: A phase that is further from its target than this is on a cliff, however short the step.
CLIFF = 1e-3
#: Bisection replaces a step that is not shorter than this fraction of the one before.
_PROGRESS = 0.7
#: Beside a threshold the phase goes as a square root, so a final step stays this far short of it.
_THRESHOLD_SHARE = 0.1


class Trial(NamedTuple):
    """A function at one point."""

    value: Array
    slope: Array
    #: Other real arrays that it gives there.
    extras: tuple[Array, ...] = ()


class Root(NamedTuple):
    x: Array
    found: Array
    #: The last point that was tried, with the target taken off the value.
    last: Trial


class _Search(NamedTuple):
    root: Root
    #: Where the function is known to be below and above the target; NaN until it is.
    below: Array
    above: Array
    target: Array
    stride: Array
    done: Array


def precision(tol: float | None) -> float:
    """How closely to iterate, so that the root adds little to an error of `tol`."""
    return 1e-12 if tol is None else min(max(0.02 * tol, 4 * EPS), 1e-8)


def less_turns(phase: Array) -> Array:
    """`phase` less the nearest multiple of π."""
    return phase - np.pi * xp.rint(phase / np.pi)


def newton(
    function: Callable[[Array, Array], Trial],
    x: Array,
    *,
    rtol: Value,
    atol: Value = 0.0,
    least: Value = 0.0,
    limits: tuple[Value, Value] = (-np.inf, np.inf),
    target: Value | None = 0.0,
    bracket: tuple[Array, Array] | None = None,
    trust: float | None = None,
    iterations: int = 200,
    extras: int = 0,
    smooth: bool = True,
) -> Root:
    """Solve function(x) = target for each element. `function` gets x and the previous slope, or 0.

    It stops at a step below rtol·|x| + `least` or, if real, at a value that is within `atol` of
    the target, or that is bound to be after its step if the function is `smooth`. A real function
    is a phase in radians, and a target of None is the multiple of π nearest to its first value.

    Once it is known to be below and above the target at two points, which `bracket`
    may give, bisection replaces any step that leaves them or makes slow progress. Real iterates
    stay within `limits`, and stop when they push against one. No step exceeds trust·|x|. The inputs
    must carry no derivatives: pass the result through `implicit` for those.
    """
    real, (low, high) = not is_complex(x), limits

    def iterate(carry: tuple[_Search, Any]) -> tuple[_Search, Any]:
        old, count = carry
        x, trial, goal = old.root.x, function(old.root.x, old.root.last.slope), old.target
        if target is None:
            goal = xp.where(count == 0, trial.value - less_turns(trial.value), goal)
        value, slope = kept(trial.value - goal), kept(trial.slope)
        step = -value / slope
        found = abs(step) <= rtol * abs(x) + least
        step = xp.where(xp.isfinite(step), step, 0)
        was_bracketed = ~xp.isnan(old.above - old.below)
        if real:
            # A difference across a kink overstates the slope, and the iteration then creeps.
            creeping = (abs(value) <= CLIFF) & (abs(value - old.root.last.value) < 0.1 * abs(value))
            longer = creeping & ~was_bracketed & (count > 0) & ~found
            step = xp.where(longer, xp.sign(step) * xp.maximum(abs(step), 3 * old.stride), step)
        if trust is not None:
            step = step * xp.minimum(1, trust * abs(x) / xp.maximum(abs(step), 1e-300))
        new, below, above, stride = x + step, old.below, old.above, old.stride
        if real:
            below, above = xp.where(value < 0, x, below), xp.where(value < 0, above, x)
            found &= (abs(value) <= CLIFF) & (abs(step) <= _THRESHOLD_SHARE * (high - x))
            # The next value is smaller by at least the ratio of this step to the one before.
            converged = (abs(value * step) <= atol * stride) & (step**2 <= atol * (high - x) ** 2)
            converged &= (count > 0) & (abs(value) <= CLIFF**2) & smooth
            found |= (abs(value) <= atol) | converged
            middle, width = (below + above) / 2, abs(above - below)
            slow = (abs(step) > _PROGRESS * stride) & ~found & was_bracketed
            slow |= abs(new - middle) >= width / 2
            bracketed = ~xp.isnan(width)
            new = xp.where((slow | (new == x)) & bracketed, xp.where(found, x, middle), new)
            new = kept(xp.minimum(xp.maximum(new, low), high))
            found |= (width <= 4 * EPS * abs(x) + least) | (middle == below) | (middle == above)
            stride = abs(new - x)
        root = Root(new, found, Trial(value, slope, trial.extras))
        root = jax.tree.map(lambda a, b: xp.where(old.done, a, b), old.root, root)
        return _Search(root, below, above, goal, stride, old.done | found | (new == x)), count + 1

    x = xp.minimum(xp.maximum(x, low), high) if real else x
    zero, no = xp.zeros_like(x.real), xp.zeros_like(x, bool)
    below, above = bracket or (zero + np.nan, zero + np.nan)
    root = Root(x, no, Trial(x, xp.zeros_like(x), (zero,) * extras))
    start = _Search(root, below, above, zero + (0 if target is None else target), zero + np.inf, no)
    return while_loop(lambda c: (c[1] < iterations) & ~c[0].done.all(), iterate, (start, 0))[0].root


def _implicit_rule(function: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    root = implicit(function, *primals)
    if in_jax(primals):
        # Both derivatives come from one pass.
        rebuild, values, changes = moving(primals[1], tangents[1])
        _, linear = jax.linearize(lambda x, values: function(x, rebuild(values)), root, values)
        slope = linear(jnp.ones_like(root), [jnp.zeros_like(x) for x in values])
        change = linear(jnp.zeros_like(root), changes)
    else:
        slope = jvp(lambda x: function(x, primals[1]), root, np.ones_like(root))[1]
        change = jvp(lambda args: function(root, args), primals[1], tangents[1])[1]
    return root, -change / xp.where(slope == 0, 1, slope)


@with_rule(_implicit_rule, static=1)
def implicit(function: Callable[[Array, Any], Array], root: Array, args: Any) -> Array:
    """`root`, with the derivatives that function(root, args) = constant implies."""
    return root
