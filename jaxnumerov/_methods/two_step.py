"""The hybrid two-step scheme of Anastassi, Vlachos and Simos, applied to y″ = Q·y.

With β = b0 - a0·b1·Z[n], a step in summed form is

    (1 - β·Z[n+1])·d[n+1] = (1 - β·Z[n-1])·d[n] + (m + β·δ²Z[n])·y[n],

where m = (2·cosh√Z - 2)(1 - β·Z) for a method fitted at the local frequency, and m = Z for
Numerov's and Chawla and Rao's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, polynomial
from .base import Method, State, level, unpack
from .entire import BEND, SINHC, bend, product, quotient

# β only multiplies differences of Z, so it needs fewer terms than cosh does.
_BETA_TERMS, _BEND_TERMS, _GAIN_TERMS = 6, 10, 6


class Coefficients(NamedTuple):
    """The coefficients of a two-step method. `a0b1` is finite where a0 alone has poles."""

    a0b1: AnyArray
    b0: AnyArray
    b1: AnyArray
    c1: AnyArray

    @property
    def a0(self) -> AnyArray:
        return self.a0b1 / self.b1


@dataclass(frozen=True, eq=False, repr=False)
class TwoStep(Method):
    name: str
    coefficients: Callable[[AnyArray], Coefficients]
    #: Taylor coefficients of β in Z.
    beta: tuple[float, ...]
    fitted: bool
    order: int = 6
    reach: float = 9.0

    @cached_property
    def _gain(self) -> tuple[float, ...]:
        # For slowly varying Z the scheme's amplitude is exp(∫β/(1 - βZ)dZ)/√(sinh√Z/√Z) times
        # the true one. `rate` is the logarithmic derivative of that factor.
        beta = [*self.beta, *[0.0] * _GAIN_TERMS][:_GAIN_TERMS]
        drift = quotient(beta, [1.0, *(-b for b in beta)])
        spread = quotient([n * SINHC[n] for n in range(1, _GAIN_TERMS + 1)], SINHC)
        rate = [a - b / 2 for a, b in zip(drift, spread, strict=True)]
        log = [0.0, *(term / (n + 1) for n, term in enumerate(rate))][:_GAIN_TERMS]
        return tuple(a + b / 2 for a, b in zip(log, product(log, log), strict=True))

    @property
    def gain(self) -> tuple[float, ...]:
        return self._gain if self.order == 6 else ()

    def _functions(self, z: AnyArray, closed: bool) -> tuple[AnyArray, AnyArray]:
        """β and m."""
        if closed and self.fitted:
            coefficients = self.coefficients(z)
            beta, curve = coefficients.b0 - coefficients.a0b1 * z, bend(z)
        else:
            beta = polynomial(self.beta[:_BETA_TERMS], z) + jnp.zeros_like(z)
            curve = z * polynomial(BEND[1:_BEND_TERMS], z)
        return beta, curve * (1 - beta * z) if self.fitted else z

    @partial(jax.jit, static_argnums=(0, 4), inline=True)
    def _factors(self, before: AnyArray, z: AnyArray, after: AnyArray, closed: bool) -> Any:
        beta, middle = self._functions(z, closed)
        return 1 - beta * before, middle + beta * (after - 2 * z + before), 1 - beta * after

    def advance(
        self, state: State, z: Sequence[AnyArray], mask: AnyArray, closed: bool, scaled: bool
    ) -> list[State]:
        if closed or not scaled:
            stacked = jnp.stack(list(z))
            rows = zip(*self._factors(stacked[:-2], stacked[1:-1], stacked[2:], closed), strict=True)
        else:
            # Node by node and free of divisions, XLA turns the whole block into one loop.
            rows = (self._factors(*z[i : i + 3], closed) for i in range(self.block))
        states = []
        for i, factors in enumerate(rows):
            state = _step(state, factors, mask[i], scaled)
            states.append(state)
        return states

    def sensitivities(
        self, ratio: AnyArray, z: AnyArray, mask: AnyArray, closed: bool
    ) -> tuple[AnyArray, AnyArray]:
        # The Casoratian of a solution and its variation obeys a first-order recurrence, whose
        # source is y times the change in the residual. One forward pass gives the exact adjoint.
        def step(carry: Any, row: Any) -> Any:
            (y, d, weight), (before, z, after, active) = carry, row
            (beta, middle), (beta_slope, middle_slope) = jax.jvp(
                lambda z: self._functions(z, closed), (z,), (jnp.ones_like(z),)
            )
            lower, upper = 1 - beta * before, 1 - beta * after
            inverse = 1 / (lower * upper)
            rise = (lower * d + (middle + beta * (after - 2 * z + before)) * y) * lower * inverse
            source = jnp.where(active, weight * y * upper * inverse, 0)
            centre = (middle_slope - 2 * (beta + beta_slope * z)) * y
            centre += beta_slope * (after * (y + rise) + before * (y - d))
            moved = (y + rise, rise, weight * upper * upper * inverse)
            rows = (source * beta * (y - d), source * centre, source * beta * (y + rise))
            return jax.tree.map(partial(jnp.where, active), moved, carry), rows

        start = (*unpack(ratio), jnp.ones_like(ratio))
        (y, d, weight), rows = lax.scan(step, start, (z[:-2], z[1:-1], z[2:], mask))
        by_ratio = 1 / (weight * level((y, d)) ** 2)
        rest = [(0, 0)] * ratio.ndim
        by_z = sum(jnp.pad(row, [(i, 2 - i), *rest]) for i, row in enumerate(rows))
        return by_ratio, by_ratio * by_z


@partial(jax.jit, static_argnums=3, inline=True)
def _step(state: State, factors: Any, active: AnyArray, scaled: bool) -> State:
    (y, d), (lower, middle, upper) = state, factors
    rise = lower * d + middle * y
    moved = (upper * y + rise, rise) if scaled else (y + rise / upper, rise / upper)
    return jnp.where(active, moved[0], y), jnp.where(active, moved[1], d)
