"""The named two-step methods."""

from functools import partial

import jax
import jax.numpy as jnp

from .._core.arrays import AnyArray
from .entire import switched
from .tables import CLOSED, SERIES, Monomials
from .two_step import Coefficients, TwoStep

#: The common limit of PL1 to PL4 as Z → 0, which is Chawla and Rao's method.
CLASSICAL = Coefficients(a0b1=1 / 240, b0=1 / 12, b1=5 / 6, c1=-2.0)

_KEYS = ("p", "b0", "b1", "c1")


def _constant(values: Coefficients, z: AnyArray) -> Coefficients:
    return Coefficients(*(jnp.full_like(z, value) for value in values))


def _ratio(form: tuple[Monomials, Monomials], z: AnyArray, c: AnyArray, s: AnyArray) -> AnyArray:
    top, bottom = (sum(a * z**i * c**j * s**k for a, i, j, k in side) for side in form)
    return top / bottom


@partial(jax.jit, static_argnums=0)
def _fitted(name: str, z: AnyArray) -> Coefficients:
    values = [
        switched(z, SERIES[name, key], partial(_ratio, CLOSED[name, key]))
        if (name, key) in CLOSED
        else fixed
        for key, fixed in zip(_KEYS, _constant(CLASSICAL, z), strict=True)
    ]
    return Coefficients(*values)


def _phase_fitted(name: str) -> TwoStep:
    product = SERIES[name, "p"]
    b0 = SERIES.get((name, "b0"), (CLASSICAL.b0, *[0.0] * len(product)))
    beta = tuple(a - b for a, b in zip(b0, (0.0, *product), strict=False))
    return TwoStep(name, partial(_fitted, name), beta, fitted=True)


NAMED = {
    # Numerov's interval of periodicity ends at H² = 6, and Chawla and Rao's at 7.35.
    "numerov": TwoStep(
        "numerov", partial(_constant, CLASSICAL._replace(a0b1=0.0)), (1 / 12,), False, 4, 5.5
    ),
    "chawla-rao": TwoStep(
        "chawla-rao", partial(_constant, CLASSICAL), (1 / 12, -1 / 240), False, 6, 7.0
    ),
    **{name: _phase_fitted(name) for name in ("pl1", "pl2", "pl3", "pl4")},
}
