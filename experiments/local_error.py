"""The local error of PL1 to PL4 in symbols, for y″ = (G + g(x))·y fitted at the constant G."""

import sympy as sp

from .derive_coefficients import LIMITS, UNKNOWNS, closed_forms, series

h, G, y, dy = sp.symbols("h G y dy")
#: g and its derivatives.
g = sp.symbols("g0:10")
#: y and its derivatives, before the equation is used.
D = sp.symbols("y0:11")


def _differentiate(f: sp.Expr) -> sp.Expr:
    chain = sum(f.diff(a) * b for a, b in zip(g, g[1:], strict=False))
    return sp.expand(chain + f.diff(y) * dy + f.diff(dy) * (G + g[0]) * y)


def on_solutions(f: sp.Expr) -> sp.Expr:
    """`f` with every derivative of y reduced to y and y′."""
    derivatives = [y]
    while len(derivatives) < len(D):
        derivatives.append(_differentiate(derivatives[-1]))
    return sp.expand(f.subs(dict(zip(D, derivatives, strict=True))))


def _second_difference(order: int) -> sp.Expr:
    return sum(2 * h**n * D[order + n] / sp.factorial(n) for n in range(2, 11 - order, 2))


def residual(k: int, *, as_in_paper: bool) -> sp.Expr:
    """Left side minus right side of PLk, up to h⁸.

    The scheme evaluates f at the hybrid point, which multiplies δ²y″ by G + g. The paper's formulas
    follow if the hybrid point is differentiated twice instead, which gives δ²y⁗.
    """
    c = dict(zip(map(str, UNKNOWNS), LIMITS, strict=True))
    for name, form in closed_forms(k).items():
        c[name] = sum(sp.Rational(a) * (h * h * G) ** n for n, a in enumerate(series(*form)[:5]))
    hybrid = _second_difference(4) if as_in_paper else (G + g[0]) * _second_difference(2)
    left = _second_difference(0) + (2 + c["c1"]) * D[0]
    right = (
        h**2 * (c["b0"] * (_second_difference(2) + 2 * D[2]) + c["b1"] * D[2])
        - h**4 * c["p"] * hybrid
    )
    total = sp.expand(left - right)
    return sum(total.coeff(h, n) * h**n for n in range(9))


def leading(f: sp.Expr) -> sp.Expr:
    """The term of highest power in G."""
    power = sp.degree(f, G)
    return sp.factor(f.coeff(G, power)) * G**power


if __name__ == "__main__":
    for k in range(1, 5):
        formal, actual = (residual(k, as_in_paper=flag) for flag in (True, False))
        print(f"PL{k}, as in the paper: {sp.factor(formal)}")
        print(f"  at large G: {leading(on_solutions(formal.coeff(h, 8)))} h^8")
        print(f"  the scheme itself: {sp.factor(actual.coeff(h, 6))} h^6")
        for power in (6, 8):
            print(f"  at large G: {leading(on_solutions(actual.coeff(h, power)))} h^{power}")
