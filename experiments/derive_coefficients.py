"""Derive the coefficients of PL1 to PL4 and write them to `tables.py` of the difference schemes.

With Z = -H², C = cosh√Z, S = sinh√Z/√Z and p = a0·b1, the numerator of the phase lag is

    N(Z) = 2(1 - b0·Z + p·Z²)·C + c1 - b1·Z - 2p·Z².

PLk makes N and its first k - 1 derivatives vanish. That is a linear system in k of p, c1, b1 and
b0, which is solved here by Cramer's rule and expanded in exact rational arithmetic.
"""

from fractions import Fraction
from math import factorial
from pathlib import Path

import sympy as sp

TERMS = 40
TARGET = Path(__file__).parents[1] / "jaxnumerov" / "_propagators" / "differences" / "tables.py"

Z, C, S = sp.symbols("Z C S")
UNKNOWNS = sp.symbols("p c1 b1 b0")
LIMITS = (sp.Rational(1, 240), sp.Integer(-2), sp.Rational(5, 6), sp.Rational(1, 12))

Monomials = list[tuple[int, int, int, int]]


def _derivative(f: sp.Expr) -> sp.Expr:
    return sp.expand(f.diff(Z) + f.diff(C) * S / 2 + f.diff(S) * (C - S) / (2 * Z))


def _monomials(f: sp.Expr) -> Monomials:
    return [(int(c), *powers) for powers, c in sp.Poly(f, Z, C, S).terms()]


def closed_forms(k: int) -> dict[str, tuple[Monomials, Monomials]]:
    """Numerator and denominator of each free coefficient, as integer polynomials in Z, C, S."""
    p, c1, b1, b0 = UNKNOWNS
    lag = 2 * (1 - b0 * Z + p * Z**2) * C + c1 - b1 * Z - 2 * p * Z**2
    conditions = [lag.subs(dict(zip(UNKNOWNS[k:], LIMITS[k:], strict=True)))]
    while len(conditions) < k:
        conditions.append(_derivative(conditions[-1]))
    matrix, right = sp.linear_eq_to_matrix(conditions, UNKNOWNS[:k])
    forms = {}
    for column, unknown in enumerate(UNKNOWNS[:k]):
        replaced = matrix.copy()
        replaced[:, column] = right
        ratio = sp.cancel(replaced.det(method="berkowitz") / matrix.det(method="berkowitz"))
        top, bottom = sp.fraction(ratio)
        forms[str(unknown)] = (_monomials(top), _monomials(bottom))
    return forms


def _expand(monomials: Monomials, length: int) -> list[Fraction]:
    cosh = [Fraction(1, factorial(2 * n)) for n in range(length)]
    sinhc = [Fraction(1, factorial(2 * n + 1)) for n in range(length)]
    total = [Fraction(0)] * length
    for factor, z_power, c_power, s_power in monomials:
        term = [Fraction(factor * (n == z_power)) for n in range(length)]
        for other in [cosh] * c_power + [sinhc] * s_power:
            term = [sum(term[i] * other[n - i] for i in range(n + 1)) for n in range(length)]
        total = [a + b for a, b in zip(total, term, strict=True)]
    return total


def series(top: Monomials, bottom: Monomials) -> list[Fraction]:
    """The first TERMS Taylor coefficients in Z of top/bottom."""
    upper, lower = _expand(top, TERMS + 12), _expand(bottom, TERMS + 12)
    zeros = next(n for n, value in enumerate(lower) if value)
    upper, lower = upper[zeros:], lower[zeros:]
    quotient: list[Fraction] = []
    for n in range(TERMS):
        known = sum(quotient[i] * lower[n - i] for i in range(n))
        quotient.append((upper[n] - known) / lower[0])
    return quotient


def _rows(items: list, per_row: int) -> str:
    starts = range(0, len(items), per_row)
    return "".join(f"        {', '.join(map(repr, items[i : i + per_row]))},\n" for i in starts)


def source() -> str:
    """The text of the generated module."""
    closed, expanded = "", ""
    for k in range(1, 5):
        for name, (top, bottom) in closed_forms(k).items():
            key = f'    ("pl{k}", "{name}"): '
            closed += f"{key}((\n{_rows(top, 5)}    ), (\n{_rows(bottom, 5)}    )),\n"
            expanded += f"{key}(\n{_rows([float(c) for c in series(top, bottom)], 3)}    ),\n"
    return (
        '"""Coefficients of PL1 to PL4, written by `experiments/derive_coefficients.py`."""\n\n'
        "Monomials = tuple[tuple[int, int, int, int], ...]\n\n"
        "# fmt: off\n"
        "# Numerator and denominator. (a, i, j, k) is a·Z^i·C^j·S^k; p is a0·b1.\n"
        f"CLOSED: dict[tuple[str, str], tuple[Monomials, Monomials]] = {{\n{closed}}}\n\n"
        "# Taylor coefficients in Z, from the constant up.\n"
        f"SERIES: dict[tuple[str, str], tuple[float, ...]] = {{\n{expanded}}}\n"
    )


if __name__ == "__main__":
    TARGET.write_text(source(), encoding="utf-8")
