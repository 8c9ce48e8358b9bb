"""A pole of the scattering length from the problem at a few fields, and its derivatives.

The length is a = N/D, where D is the Jost determinant of `jost`. Both are analytic in the field B,
so a few fields give them as polynomials. With primes for derivatives by B at a zero of D,

    background = N′/D′ - N·D″/2D′²,      width = -N/(background·D′).

The zero is differentiated implicitly, and so the search for it takes no part in a derivative.
"""

from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import Array, on_host, to_numpy, xp
from .._core.control import stop_gradient
from .._core.derivatives import FEW_PARAMETERS, directions, jvp, real_size, with_rule
from .._core.programs import compile_now
from .._propagators.channels.system import Samples
from .._roots import analytic
from .._roots.analytic import Stencil, pattern_for
from .jost import Jost, Lifted, Probe, determinants


class Pole(NamedTuple):
    position: Any
    width: Any
    background: Any


def pole_of(stencil: Stencil, fields: Array, probes: Probe) -> Pole:
    """From the `probes` at some or all `fields` of the `stencil`."""
    unit, denominator = stencil.half_width, determinants(probes)
    points, values = (fields - fields[0]) / unit, [denominator, denominator * probes.length]
    # A failed element gets a harmless pole, so that no NaN reaches a neighbour's gradient.
    harmless = xp.stack([points - 1, points], axis=1)
    values = xp.where(stencil.status == 0, xp.stack(values, axis=1), harmless)
    coefficients = analytic.interpolated(points, values)
    zero = analytic.zero_of(coefficients[:, 0], (stencil.zero - fields[0]) / unit)
    (_, n), (slope, n_slope), (bend, _) = analytic.taylor(coefficients, zero, 3)
    background = (n_slope - n * bend / slope) / slope
    return Pole(fields[0] + unit * zero, -unit * n / (slope * background), background)


def _sampled_pole(jost: Jost, stencil: Stencil, samples: Samples) -> Pole:
    return pole_of(stencil, stencil.points(pattern_for(jost.real)), jax.vmap(jost.probe)(samples))


@partial(jax.jit, static_argnums=0)
def _change(jost: Jost, stencil: Stencil, fixed: Samples, moving: Samples, change: Samples) -> Pole:
    """It sees only arrays, and so compiles once for all parameters, resonances and calls."""

    def pole(moving: Samples) -> Pole:
        return _sampled_pole(jost, stencil, eqx.combine(fixed, moving))

    return jax.jvp(pole, (moving,), (change,))[1]


def with_derivatives(poles: Pole, stencils: Stencil, jost: Jost, sampler: Lifted) -> Pole:
    """Under plain `grad`: the `poles` that NumPy has found, as functions of the parameters.

    Reverse mode takes several times as long to compile as forward mode. So a few parameters are
    differentiated one at a time, and JAX then sees only a sum of products.
    """
    sample, pattern = sampler.function, pattern_for(jost.real)
    each = [jax.tree.map(itemgetter(i), stencils) for i in range(len(stencils.centre))]

    def compiled(parameters: list[Array]) -> Pole:
        def one(stencil: Stencil) -> Pole:
            return _sampled_pole(jost, stencil, sample(parameters, stencil.points(pattern)))

        moving = jax.vmap(one)(stencils)
        return jax.tree.map(lambda x, y: x + (y - stop_gradient(y)), poles, moving)

    def moved(parameters: list[Array], changes: list[Array], fields: Array) -> tuple[Samples, ...]:
        def parts(parameters: list[Array]) -> tuple[Samples, Samples]:
            return eqx.partition(sample(parameters, fields), eqx.is_inexact_array)

        moving, change, fixed = jax.jvp(parts, (parameters,), (changes,), has_aux=True)
        return fixed, moving, change

    def terms(parameters: list[Array], tangents: list[Array]) -> Iterator[Pole]:
        program = compile_now(moved, parameters, parameters, pattern.points)
        for i, (x, tangent) in enumerate(zip(parameters, tangents, strict=True)):
            if isinstance(tangent, SymbolicZero):
                continue
            for unit, amount in zip(*directions(x, tangent), strict=True):
                changes = [unit if j == i else np.zeros_like(y) for j, y in enumerate(parameters)]
                rows = [
                    _change(jost, s, *program(parameters, changes, s.points(pattern))) for s in each
                ]
                yield Pole(*(np.stack(slopes) * amount for slopes in zip(*rows, strict=True)))

    def rule(primals: Any, tangents: Any) -> tuple[Pole, Pole]:
        if not on_host(primals):
            return jvp(jax.jit(compiled), primals[0], tangents[0])
        found = terms(to_numpy(primals[0]), tangents[0])
        return poles, jax.tree.map(lambda *x: sum(x[1:], x[0]), *found)

    if real_size(sampler.parameters) > FEW_PARAMETERS:
        return jax.jit(compiled)(sampler.parameters)
    return with_rule(rule)(lambda _: poles)(sampler.parameters)
