"""The named two-step methods: Numerov's, Chawla and Rao's, and PL1 to PL4 from their tables."""

from functools import partial

from ..._core.arrays import Array, xp
from ..._core.control import jit
from ..entire import switched
from .tables import CLOSED, SERIES, Monomials
from .two_step import Coefficients, TwoStep

#: The common limit of PL1 to PL4 as Z → 0, which is Chawla and Rao's method. p is a0·b1.
_CLASSICAL = {"p": 1 / 240, "b0": 1 / 12, "b1": 5 / 6, "c1": -2.0}


def _constant(values: dict[str, float], z: Array) -> Coefficients:
    return Coefficients(*(xp.full_like(z, value) for value in values.values()))


def _ratio(form: tuple[Monomials, Monomials], z: Array, c: Array, s: Array) -> Array:
    top, bottom = (sum(a * z**i * c**j * s**k for a, i, j, k in side) for side in form)
    return xp.divide(top, bottom)


def _fitted(name: str, z: Array) -> Coefficients:
    values = [
        switched(z, SERIES[name, key], partial(_ratio, CLOSED[name, key]))
        if (name, key) in CLOSED
        else fixed
        for key, fixed in zip(_CLASSICAL, _constant(_CLASSICAL, z), strict=True)
    ]
    return Coefficients(*values)


def _phase_fitted(name: str) -> TwoStep:
    product = SERIES[name, "p"]
    b0 = SERIES.get((name, "b0"), (_CLASSICAL["b0"], *[0.0] * len(product)))
    beta = tuple(a - b for a, b in zip(b0, (0.0, *product), strict=False))
    return TwoStep(name, jit(partial(_fitted, name)), beta, fitted=True)


NAMED = {
    # Numerov's interval of periodicity ends at H² = 6, and Chawla and Rao's at 7.35.
    "numerov": TwoStep(
        "numerov", partial(_constant, _CLASSICAL | {"p": 0.0}), (1 / 12,), False, 4, 5.5
    ),
    "chawla-rao": TwoStep(
        "chawla-rao", partial(_constant, _CLASSICAL), (1 / 12, -1 / 240), False, 6, 7.0
    ),
    **{name: _phase_fitted(name) for name in ("pl1", "pl2", "pl3", "pl4")},
}
