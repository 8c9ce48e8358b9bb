"""Hyperbolic functions of √Z, which are entire in Z, and the switch between series and them."""

from collections.abc import Callable, Sequence
from math import factorial

import jax.numpy as jnp

from .._core.arrays import AnyArray, polynomial

#: Closed forms cancel below this |Z|; PL4's series diverges at 8.
SWITCH = 3.0

#: Series of 2·cosh√Z - 2 and of sinh√Z/√Z, good to round-off for |Z| up to 10.
BEND = (0.0, *(2 / factorial(2 * n) for n in range(1, 16)))
SINHC = tuple(1 / factorial(2 * n + 1) for n in range(15))


def switched(z: AnyArray, series: Sequence[float], closed: Callable[..., AnyArray]) -> AnyArray:
    """`series` near 0, else closed(Z, cosh√Z, sinh√Z/√Z).

    Each side gets a harmless argument where the other is chosen, so no NaN reaches a gradient.
    """
    near = abs(z) < SWITCH
    far = jnp.where(near, SWITCH, z)
    if jnp.iscomplexobj(far):
        root = jnp.sqrt(far)
        cosh, sinh = jnp.cosh(root), jnp.sinh(root)
    else:
        root = jnp.sqrt(abs(far))
        growth = jnp.exp(jnp.where(far > 0, root, 0))
        cosh = jnp.where(far > 0, (growth + 1 / growth) / 2, jnp.cos(root))
        sinh = jnp.where(far > 0, (growth - 1 / growth) / 2, jnp.sin(root))
    small = polynomial(series, jnp.where(near, z, 0))
    return jnp.where(near, small, closed(far, cosh, sinh / root))


def bend(z: AnyArray) -> AnyArray:
    """2·cosh√Z - 2: the second difference of an exact solution, over the solution."""
    return switched(z, BEND, lambda z, cosh, sinhc: 2 * cosh - 2)


def product(a: Sequence[float], b: Sequence[float]) -> list[float]:
    """The product of two series, as long as the first."""
    return [sum(a[n - i] * b[i] for i in range(min(n + 1, len(b)))) for n in range(len(a))]


def quotient(a: Sequence[float], b: Sequence[float]) -> list[float]:
    """The quotient of two series, as long as the first."""
    result: list[float] = []
    for n, term in enumerate(a):
        known = sum(result[n - i] * b[i] for i in range(1, min(n + 1, len(b))))
        result.append((term - known) / b[0])
    return result


#: Series of √Z·coth√Z.
COTH = tuple(quotient([1.0, *(term / 2 for term in BEND[1:])], SINHC))
