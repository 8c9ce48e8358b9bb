"""Thresholds that are given as a matrix H, whose eigenvectors U become the channels.

With dH written in that basis, first-order perturbation theory gives

    dE_i = dH_ii,      dU = U·Ω,      Ω_ij = dH_ij/(E_j - E_i).

Between degenerate channels no rotation can take up dH_ij. There Ω is 0, and dH_ij stays as a
constant coupling: the `mixing`, whose value is zero but whose derivative is not.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import EPS, Array, is_concrete, peek, xp
from .._core.control import stop_gradient
from .._core.derivatives import with_rule
from .._core.linear import diagonal_of, eigensystem, symmetric

#: Eigenvalues that differ by this share of the largest are equal but for round-off.
_EQUAL = 64 * EPS
#: Below this share they count as degenerate in a derivative. A rotation by dH/gap would magnify the
#: error of a grid by as much, and to leave it out is wrong by about that share.
_CLOSE = 1e-8


class Eigenbasis(NamedTuple):
    """Sorted by l, and then by energy."""

    energies: Array
    #: (N, N) with the channels as columns, and the coupling between degenerate ones.
    vectors: Array
    mixing: Array


def _degenerate(energies: Array, l: tuple[int, ...], share: float) -> Array:
    """(N, N) the pairs of different channels with one l and one energy."""
    fixed, waves = stop_gradient(energies), np.sort(l)
    close = abs(fixed[:, None] - fixed) <= share * abs(fixed).max()
    return close & (waves[:, None] == waves) & ~np.eye(len(l), dtype=bool)


def sharing_threshold(energies: Array, l: np.ndarray, channel: int) -> tuple[Array, Array]:
    """(N,) the others of its l whose threshold is the `channel`'s, and those that it mixes with."""
    fixed = stop_gradient(energies)
    gaps, size = abs(fixed - fixed[channel]), abs(fixed).max()
    others = (l == l[channel]) & (np.arange(len(l)) != channel)
    return others & (gaps <= _EQUAL * size), others & (gaps <= _CLOSE * size)


def _rule(l: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Eigenbasis, Eigenbasis]:
    energies, vectors, _ = found = _diagonalised(l, *primals)
    waves, degenerate = np.sort(l), _degenerate(energies, l, _CLOSE)
    change = vectors.T @ symmetric(tangents[0]) @ vectors
    turning = (waves[:, None] == waves) & ~np.eye(len(l), dtype=bool) & ~degenerate
    rotation = change * (turning / xp.where(turning, energies - energies[:, None], 1))
    return found, Eigenbasis(diagonal_of(change), vectors @ rotation, change * degenerate)


@with_rule(_rule, static=1)
def _diagonalised(l: tuple[int, ...], matrix: Array) -> Eigenbasis:
    values, columns, unit = [], [], np.eye(len(l))
    for wave in np.unique(l):
        rows = unit[np.equal(l, wave)]
        energies, vectors = eigensystem(rows @ matrix @ rows.T)
        values.append(energies)
        columns.append(rows.T @ vectors)
    energies, vectors = xp.concatenate(values), xp.concatenate(columns, axis=1)
    # Round-off must not open one of two channels that share a threshold.
    equal = abs(energies[:, None] - energies) <= _EQUAL * abs(energies).max()
    largest = vectors[abs(vectors).argmax(0), np.arange(len(l))]
    return Eigenbasis(energies[equal.argmax(1)], vectors * xp.sign(largest), xp.zeros_like(vectors))


def eigenbasis(matrix: Array, l: tuple[int, ...]) -> tuple[Array, Array, Array | None]:
    """The fields of an `Eigenbasis`, with None for a `mixing` that can have no derivative.

    The largest element of each vector is positive.
    """
    energies, vectors, mixing = _diagonalised(l, matrix)
    known = peek(energies)
    plain = is_concrete(matrix) or (known is not None and not _degenerate(known, l, _CLOSE).any())
    return energies, vectors, None if plain else mixing
