"""Where a method's solutions of y″ = -s²y stay bounded."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._core.arrays import Array, as_float
from .._core.control import lenient
from .._propagators.base import Method
from ._phase_lag import characteristic, coefficients


def _factors(method: str | Method, H: ArrayLike, s: ArrayLike) -> list[Array]:
    return characteristic(coefficients(method, H), as_float(s, "s"))


@lenient
def stability_polynomials(
    method: str | Method, H: ArrayLike, s: ArrayLike
) -> tuple[Float[jax.Array, "..."], Float[jax.Array, "..."]]:
    """P1 = A0 + 2·A1 and P2 = A0 - 2·A1, for H and s broadcast. Periodicity is P1·P2 < 0.

    For the four-step method each has 2·A2 added, and that condition is not sufficient.

    >>> print(*jn.analysis.stability_polynomials("numerov", 0.0, 0.0))
    0.0 -4.0
    """
    a0, a1, *rest = _factors(method, H, s)
    even = jnp.asarray(a0 + 2 * sum(rest))
    return even + 2 * a1, even - 2 * a1


def _margin(method: str | Method, H: ArrayLike, s: ArrayLike) -> Array:
    """Positive where all characteristic roots are distinct and on the unit circle."""
    a0, a1, *rest = _factors(method, H, s)
    if not rest:
        return 1 - abs(a0 / (2 * a1))
    # The roots' cosines solve a quadratic.
    centre = -a1 / (4 * rest[0])
    square = centre**2 + 0.5 - a0 / (4 * rest[0])
    return jnp.minimum(square, 1 - abs(centre) - jnp.sqrt(abs(square)))


@lenient
def is_periodic(method: str | Method, H: ArrayLike, s: ArrayLike) -> Bool[jax.Array, "..."]:
    """Whether the characteristic roots lie on the unit circle: the s–H map. H and s broadcast.

    >>> print(jn.analysis.is_periodic("numerov", 0.0, [2.4, 2.5]))
    [ True False]
    """
    return jnp.asarray(_margin(method, H, s) > 0)


@lenient
def periodicity_interval(method: str | Method) -> float:
    """The s₀² for which the method, fitted at H = s, is periodic in (0, s₀²); inf if past s = 20.

    >>> print(f"{jn.analysis.periodicity_interval('pl4') / np.pi**2:.4f}")
    1.0000
    """
    s = np.linspace(0.01, 20.0, 4001)
    margin = np.asarray(_margin(method, s, s))
    # The margin may cross zero, or only touch it between two samples.
    lowest = (margin[1:-1] <= margin[:-2]) & (margin[1:-1] <= margin[2:])
    for index in np.flatnonzero(lowest | (margin[1:-1] <= 0)):
        near, least = s[index : index + 3], np.inf
        for _ in range(3):
            points = np.linspace(near[0], near[-1], len(s))
            values = np.asarray(_margin(method, points, points))
            at = int(np.argmax(values <= 0) if (values <= 0).any() else values.argmin())
            near, least = points[max(at - 1, 0) : at + 2], values[at]
        if least < 1e-12:
            return float(near.mean() ** 2)
    return np.inf
