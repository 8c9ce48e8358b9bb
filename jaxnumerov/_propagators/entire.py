"""Hyperbolic functions of √Z, which are entire in Z, and the switch between series and them."""

from collections.abc import Callable, Sequence
from math import factorial

from .._core.arrays import Array, is_complex, polynomial, xp

#: CutOff forms cancel below this |Z|; PL4's series diverges at 8.
SWITCH = 3.0

#: Series of 2·cosh√Z - 2 and of sinh√Z/√Z, good to round-off for |Z| up to 10.
BEND = (0.0, *(2 / factorial(2 * n) for n in range(1, 16)))
SINHC = tuple(1 / factorial(2 * n + 1) for n in range(15))


def switched(z: Array, series: Sequence[float], closed: Callable[..., Array]) -> Array:
    """`series` near 0, else closed(Z, cosh√Z, sinh√Z/√Z).

    Each side gets a harmless argument where the other is chosen, so no NaN reaches a gradient.
    """
    near = abs(z) < SWITCH
    far = xp.where(near, SWITCH, z)
    if is_complex(far):
        root = xp.sqrt(far)
        cosh, sinh = xp.cosh(root), xp.sinh(root)
    else:
        root = xp.sqrt(abs(far))
        growth = xp.exp(xp.where(far > 0, root, 0))
        cosh = xp.where(far > 0, (growth + 1 / growth) / 2, xp.cos(root))
        sinh = xp.where(far > 0, (growth - 1 / growth) / 2, xp.sin(root))
    small = polynomial(series, xp.where(near, z, 0))
    return xp.where(near, small, closed(far, cosh, sinh / root))


def bend(z: Array) -> Array:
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
