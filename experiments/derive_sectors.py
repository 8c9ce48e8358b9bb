"""Derive the table of the constant perturbation method, in exact arithmetic.

On t in [0, 1], y″ = (Z + Σ V_n·P_n(2t - 1))·y. Each product of the V_n has a correction p to y,
with p″ - Z·p = Σ P_n·(the correction of that product less one V_n). If the right side is

    G·η₋₁ + Σ S_m·t^(2m+1)·η_m(Zt²),      then      p = Σ C_m·t^(2m+1)·η_m(Zt²),

with C₀ = ½∫G and C_m = ½·t^-m·∫t^(m-1)·(S_{m-1} - C″_{m-1}). The method is L. Gr. Ixaru's.
"""

from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from math import comb
from pathlib import Path
from textwrap import fill

TARGET = Path(__file__).parents[1] / "jaxnumerov" / "_propagators" / "perturbation" / "table.py"
#: V_n is of order n + 2 in the sector's width. Products up to this order are kept.
ORDER = 16

#: Coefficients by (m, power of t), where m = -1 stands for the term in η₋₁.
Expansion = dict[tuple[int, int], Fraction]


def products(room: int = ORDER, least: int = 1) -> Iterator[tuple[int, ...]]:
    yield ()
    for n in range(least, room - 1):
        yield from ((n, *rest) for rest in products(room - n - 2, n))


@cache
def correction(product: tuple[int, ...], column: int) -> Expansion:
    """The term of this `product` in the solution that starts from (1, 0) or from (0, 1)."""
    if not product:
        return {(column - 1, 0): Fraction(1)}
    source: Expansion = defaultdict(Fraction)
    for n in set(product):
        index = product.index(n)
        for (m, power), value in correction(product[:index] + product[index + 1 :], column).items():
            for k in range(n + 1):
                source[m, power + k] += (-1) ** (n + k) * comb(n, k) * comb(n + k, k) * value
    result: Expansion = {}
    for m in range(ORDER):
        for (order, power), value in list(source.items()):
            if order == m - 1 and value:
                power += m == 0
                result[m, power] = term = value / (2 * (power + m))
                if power > 1:
                    source[m, power - 2] -= power * (power - 1) * term
    return result


def factors(product: tuple[int, ...]) -> Iterator[tuple[int, int, Fraction]]:
    """(entry of the matrix, index of η from 0 for η₋₁, factor) at t = 1."""
    totals: Expansion = defaultdict(Fraction)
    for column in (0, 1):
        for (m, power), value in correction(product, column).items():
            # The derivative of t^(2m+1)·η_m(Zt²) is t^(2m)·η_{m-1}(Zt²).
            totals[column, m + 1] += value
            totals[2 + column, m + 1] += power * value
            totals[2 + column, m] += value
    return ((entry, m, value) for (entry, m), value in sorted(totals.items()) if value)


def source() -> str:
    lines = [
        '"""The table of the perturbation method, written by `experiments/derive_sectors.py`."""',
        "",
        f"ORDER = {ORDER}",
        "",
        "# A product of Legendre coefficients, then its terms. am:x adds x·η_(m-1) to the entry a",
        "# of the link, and likewise for b, c and d.",
        'TABLE = """',
    ]
    for product in filter(None, products()):
        terms = " ".join(f"{'abcd'[entry]}{m}:{value}" for entry, m, value in factors(product))
        lines.append(
            fill(
                f"{' '.join(map(str, product))} = {terms};",
                100,
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        )
    return "\n".join([*lines, '"""', ""])


if __name__ == "__main__":
    TARGET.write_text(source(), encoding="utf-8")
