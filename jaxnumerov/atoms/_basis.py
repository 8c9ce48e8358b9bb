"""The channels of a pair of atoms, and the angular factors of its operators."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import lpmv

from .. import Coupled
from ._atom import (
    labels,
)


class Basis(NamedTuple):
    """The channels of a pair before they are sorted by energy."""

    #: (N,) the indices of the two atoms' states, and the partial wave.
    first: np.ndarray
    second: np.ndarray
    l: np.ndarray
    projection: np.ndarray
    #: (2, N, N) the factors of the two atoms' `spin` in s₁·s₂ and in the spin-spin operator. The
    #: second array serves the term in which identical atoms have changed places.
    direct: np.ndarray
    exchanged: np.ndarray | None

    def product(self, first: Any, second: Any) -> Any:
        """(2, N, N) that of a matrix for each atom, with the factors and the symmetry above."""
        a, b = self.first, self.second
        direct = first[a[:, None], a] * second[b[:, None], b] * self.direct
        if self.exchanged is None:
            return direct
        return direct + first[a[:, None], b] * second[b[:, None], a] * self.exchanged


def _factors(first: np.ndarray, second: np.ndarray, l: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Those of a `Basis`, for elements that raise the atoms' m by the (N, N) `first` and `second`.

    The direction enters by s·n = s_z·cos θ + ½·sin θ·(s₊·exp(-iφ) + s₋·exp(iφ)). The integral over
    φ is met by the conservation of M, and Gauss's rule is exact for that over θ.
    """
    cosine, weights = np.polynomial.legendre.leggauss(l.max() + 2)
    harmonics = lpmv(abs(m)[:, None], l[:, None], cosine) * (-1.0) ** np.minimum(m, 0)[:, None]
    harmonics /= np.sqrt(harmonics**2 @ weights)[:, None]
    flips, half_sine = (first != 0) * 1 + (second != 0), np.sqrt(1 - cosine**2) / 2
    along_axis = np.choose(
        flips,
        [harmonics * weights * cosine ** (2 - n) * half_sine**n @ harmonics.T for n in range(3)],
    )
    scalar = (l[:, None] == l) * (m[:, None] == m) * np.where(flips, 0.5, 1.0)
    # The operator has rank 2, so elements that break the triangle rule are made exact zeros.
    allowed = (abs(l[:, None] - l) <= 2) & (l[:, None] + l >= 2)
    return np.stack([scalar, (scalar - 3 * along_axis) * allowed])


@functools.lru_cache(maxsize=32)
def basis_of(spin: float, other_spin: float | None, total: float, l_max: int) -> Basis:
    """The atoms are identical if there is no `other_spin`."""
    m1, m2 = (labels(i)[:, 1] for i in (spin, spin if other_spin is None else other_spin))
    # Under exchange the wave gives (-1)^l, and the whole state must give -1 for fermions.
    symmetry = (-1) ** (l_max + (spin % 1 == 0))
    rows = [
        (a, b, l, int(total - m1[a] - m2[b]))
        for l in range(l_max % 2, l_max + 1, 2)
        for a, b in itertools.product(range(len(m1)), range(len(m2)))
        if abs(total - m1[a] - m2[b]) <= l
        and (other_spin is not None or a < b or (a == b and symmetry > 0))
    ]
    if (total - m1[0] - m2[0]) % 1:
        kind = "half-whole" if (m1[0] + m2[0]) % 1 else "whole"
        raise ValueError(f"M = {total:g} is impossible: for these two atoms it is a {kind} number.")
    if not rows:
        reason = f"|M| can be at most {m1.max() + m2.max() + l_max:g}"
        if abs(total) == m1.max() + m2.max() + l_max:
            kind, waves = ("bosons", "even") if spin % 1 else ("fermions", "odd")
            reason = f"identical {kind} in the same state collide only in {waves} partial waves"
        raise ValueError(f"There is no channel with M = {total:g} and l_max = {l_max}: {reason}.")
    a, b, l, m = np.array(rows).T
    # This lets `Coupled` refuse a basis that is too large before any matrix is made.
    Coupled(np.zeros_like, l=l)
    direct = _factors(m1[a, None] - m1[a], m2[b, None] - m2[b], l, m)
    if other_spin is not None:
        return Basis(a, b, l, m, direct, None)
    exchanged = _factors(m1[a, None] - m1[b], m1[b, None] - m1[a], l, m)
    norms = 1 / np.sqrt(np.outer(1 + (a == b), 1 + (a == b)))
    return Basis(a, b, l, m, norms * direct, symmetry * norms * exchanged)
