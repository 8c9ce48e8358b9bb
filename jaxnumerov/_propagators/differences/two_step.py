"""The hybrid two-step scheme of Anastassi, Vlachos and Simos, applied to y″ = Q·y.

    ȳ = y[n] - a0·h²·(f[n+1] - 2f[n] + f[n-1])
    y[n+1] + c1·y[n] + y[n-1] = h²·(b0·(f[n+1] + f[n-1]) + b1·f(ȳ))

For f = Q·y this is explicit. With Z = h²Q, β = b0 - a0·b1·Z[n] and d[n] = y[n] - y[n-1], it reads

    (1 - β·Z[n+1])·d[n+1] = (1 - β·Z[n-1])·d[n] + (m + β·δ²Z[n])·y[n],

which keeps the digits that y[n+1] - 2y[n] + y[n-1] would lose. A method that is fitted at the local
frequency, H² = -Z[n], has no phase lag there, which fixes m = (2·cosh√Z - 2)(1 - β·Z). Numerov's
and Chawla and Rao's have m = Z.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Value, in_jax, polynomial, xp
from ..._core.control import kept, scan
from ..._core.derivatives import jvp
from ..._equation.waves import State
from ..chain.links import Sensitivity, sign_change
from ..entire import BEND, SINHC, bend, product, quotient
from ..terms import SERIES_REACH
from .scheme import DifferenceScheme, Steps

# β only multiplies differences of Z, so it needs fewer terms than cosh does.
_BETA_TERMS, _BEND_TERMS, _GAIN_TERMS = 6, 10, 6
#: Among the nodes of a sector, those before, at and after each step.
_PLACES = (np.s_[:-2], np.s_[1:-1], np.s_[2:])


class Coefficients(NamedTuple):
    """The coefficients of a two-step method. `a0b1` is finite where a0 alone has poles."""

    a0b1: Array
    b0: Array
    b1: Array
    c1: Array

    @property
    def a0(self) -> Array:
        return self.a0b1 / self.b1


def _step(state: State, lower: Array, middle: Array, upper: Value, active: Array) -> State:
    """One step, given the factors of d[n], y[n] and d[n+1]. The result is too large by the last."""
    y, d, zeros = state
    rise = lower * d + middle * y
    new = xp.where(active, upper * y + rise, y)
    zeros = None if zeros is None else zeros + sign_change(y, new)
    return State(new, xp.where(active, rise, d), zeros)


def _adjoint_step(state: State, lower: Array, middle: Array, active: Array) -> State:
    """The adjugate of a step whose last factor is 1."""
    y, d, _ = state
    return State(xp.where(active, lower * (y - d), y), xp.where(active, d - middle * (y - d), d))


@dataclass(frozen=True, eq=False, repr=False)
class TwoStep(DifferenceScheme):
    name: str
    coefficients: Callable[[Array], Coefficients]
    #: Taylor coefficients of β in Z.
    beta: tuple[float, ...]
    fitted: bool
    order: int = 6
    reach: float = 9.0

    def _beta_and_m(self, z: Array, closed: bool) -> tuple[Array, Array]:
        beta = polynomial(self.beta[:_BETA_TERMS], z)
        if not self.fitted:
            return beta, z
        curve = z * polynomial(BEND[1:_BEND_TERMS], z)
        if closed:
            c, far = self.coefficients(z), z.real < -SERIES_REACH
            beta, curve = xp.where(far, c.b0 - c.a0b1 * z, beta), xp.where(far, bend(z), curve)
        return beta, curve * (1 - beta * z)

    def _factors(
        self, before: Array, z: Array, after: Array, closed: bool
    ) -> tuple[Array, Array, Array]:
        beta, m = self._beta_and_m(z, closed)
        return 1 - beta * before, m + beta * (after - 2 * z + before), 1 - beta * after

    def _all_factors(self, steps: Steps) -> tuple[Array, Array, Array]:
        # Slices of Z would cost reverse mode more than making it three times.
        z = steps.z if in_jax(steps.nodes, steps.z(0)) else steps.z(np.s_[:]).__getitem__
        before, here, after = map(z, _PLACES)
        return self._factors(before, here, after, steps.closed)

    def advance(self, steps: Steps, state: State) -> State:
        if steps.together or steps.closed:
            lower, middle, upper = self._all_factors(steps)
            rows = (lower / upper, middle / upper, steps.active)
            return scan(
                lambda state, row: (_step(state, row[0], row[1], 1.0, row[2]), None), state, rows
            )[0]

        # With the factors made step by step and no division, XLA turns the sector into one loop.
        def step(carry: tuple[State, Array, Array], row: Any) -> Any:
            (state, before, z), after = carry, steps.sum(row[0])
            return (_step(state, *self._factors(before, z, after, False), row[1]), z, after), None

        rows = (steps.nodes.map(lambda x: x[2:]), steps.active)
        return scan(step, (state, steps.z(0), steps.z(1)), rows, unroll=True)[0][0]

    def sensitivity(
        self, steps: Callable[[Any], Steps], inputs: Any, tangent: Any, y: State, z: State
    ) -> Sensitivity:
        # A step says δ²y = β·δ²(Z·y) + m·y. A change in Z acts as a source in that, which the
        # adjoint solution weighs. Autodiff gives the same, at several times the cost.
        own = steps(inputs)
        lower, middle, upper = self._all_factors(own)
        rows = kept(lower / upper), kept(middle / upper), own.active

        def forward(state: State, row: Any) -> tuple[State, Array]:
            return (new := _step(state, row[0], row[1], 1.0, row[2])), new.u

        def backward(state: State, row: Any) -> tuple[State, Array]:
            return _adjoint_step(state, *row), state.u - state.du

        image, later = scan(forward, State(y.u, y.du), rows)
        pulled, adjoint = scan(backward, State(z.u, z.du), rows, reverse=True)
        values = kept(xp.concatenate([(y.u - y.du)[None], y.u[None], later]))
        before, here, after = (values[place] for place in _PLACES)
        z_before, z_here, z_after = map(own.z, _PLACES)
        (beta, _), (d_beta, d_m) = jvp(
            partial(self._beta_and_m, closed=own.closed), z_here, xp.ones_like(z_here)
        )
        curve = z_before * before - 2 * z_here * here + z_after * after
        weights = kept(xp.where(own.active, adjoint / upper, 0))
        central = kept(weights * (d_beta * curve + (d_m - 2 * beta) * here))
        side = kept(weights * beta)

        def source(inputs: Any) -> Array:
            z_before, z_here, z_after = map(steps(inputs).z, _PLACES)
            return (side * before * z_before + central * z_here + side * after * z_after).sum(0)

        return Sensitivity(image, pulled, jvp(source, inputs, tangent)[1])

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
