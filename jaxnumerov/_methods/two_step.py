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

from .._core.arrays import AnyArray, polynomial, settled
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
        if scaled and not closed:
            # Node by node and free of divisions, XLA turns the whole block into one loop.
            states = [state]
            for i in range(self.block):
                states.append(
                    _step(states[-1], self._factors(*z[i : i + 3], closed), mask[i], True)
                )
            return states[1:]

        def step(state: State, row: Any) -> tuple[State, State]:
            state = _step(state, *row, False)
            return state, state

        nodes = jnp.stack(list(z))
        factors = self._factors(nodes[:-2], nodes[1:-1], nodes[2:], closed)
        return list(zip(*lax.scan(step, state, (factors, mask))[1], strict=True))

    @partial(jax.jit, static_argnums=0, inline=True)
    def _with_slopes(self, z: AnyArray) -> Any:
        return jax.jvp(lambda z: self._functions(z, False), (z,), (jnp.ones_like(z),))

    def sensitivities(
        self, ratio: AnyArray, z: Sequence[AnyArray], mask: AnyArray, closed: bool
    ) -> tuple[AnyArray, list[AnyArray]]:
        # The closed forms and higher derivatives take the generic route, which is slower to run
        # but far shorter to compile.
        if closed:
            return super().sensitivities(ratio, z, mask, closed)
        return _adjoint(self, ratio, list(z), mask)

    def unrolled_adjoint(
        self, ratio: AnyArray, z: Sequence[AnyArray], mask: AnyArray
    ) -> tuple[AnyArray, list[AnyArray]]:
        # The Casoratian of a solution and its variation obeys a first-order recurrence, whose
        # source is y times the change in the residual. One forward pass gives the exact adjoint.
        rows = [self._with_slopes(centre) for centre in z[1:-1]]
        y, d = unpack(ratio)
        ys, weights, skipped = [y - d, y], [1.0], 0.0
        for i, ((beta, middle), _) in enumerate(rows):
            # A skipped step goes on in a straight line, which is undone at the end.
            active = mask[i].astype(float)
            y, d, (before, here, after) = ys[-1], ys[-1] - ys[-2], z[i : i + 3]
            bent = beta * (after - before) * d + (middle + beta * (after - 2 * here + before)) * y
            ys.append(settled(y + d + active * bent / (1 - beta * after)))
            weights.append(weights[-1] * (1 - active * beta * after) / (1 - active * beta * before))
            skipped += 1 - active
        d = ys[-1] - ys[-2]
        by_ratio = 1 / (weights[-1] * level((ys[-1] - skipped * d, d)) ** 2)
        by_z: list[AnyArray] = [0.0] * len(z)
        for i, ((beta, _), (beta_slope, middle_slope)) in enumerate(rows):
            (back, y, ahead), (before, here, after) = ys[i : i + 3], z[i : i + 3]
            source = mask[i] * weights[i] * y / (1 - beta * before)
            centre = (middle_slope - 2 * (beta + beta_slope * here)) * y
            by_z[i] += source * beta * back
            by_z[i + 1] += source * (centre + beta_slope * (after * ahead + before * back))
            by_z[i + 2] += source * beta * ahead
        return by_ratio, [by_ratio * row for row in by_z]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _adjoint(method: TwoStep, ratio: AnyArray, z: list[AnyArray], mask: AnyArray) -> Any:
    return method.unrolled_adjoint(ratio, z, mask)


@_adjoint.defjvp
def _adjoint_rule(method: TwoStep, primals: Any, tangents: Any) -> Any:
    generic = partial(Method.sensitivities, method, mask=primals[2], closed=False)
    return jax.jvp(generic, primals[:2], tangents[:2])


@partial(jax.jit, static_argnums=3, inline=True)
def _step(state: State, factors: Any, active: AnyArray, scaled: bool) -> State:
    (y, d), (lower, middle, upper) = state, factors
    rise = lower * d + middle * y
    moved = (upper * y + rise, rise) if scaled else (y + rise / upper, rise / upper)
    return jnp.where(active, moved[0], y), jnp.where(active, moved[1], d)
