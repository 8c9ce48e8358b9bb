"""The potential of coupled channels, V(r) = Σ matrices[k]·f_k(r), as the solvers hold it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import (
    Array,
    as_float,
    fetched,
    is_concrete,
    record,
    repeat_last,
    staging,
    static,
    xp,
)
from .._core.control import jit
from .functions import PotentialFunction, StandIn, call, values_at
from .overflow import guarded

#: Outside `jit`, a function of matrices gives about this many numbers at a time.
_PIECE = 2**18


class Channels(NamedTuple):
    """Several blocks of N channels share their functions: one for each J and parity of a rotor."""

    #: (blocks, N)
    l: Array
    thresholds: Array
    #: That of each channel's 1/r tail, or None.
    coulomb: Array | None
    #: (functions, blocks, N, N), or None if the functions are the N² elements of V.
    matrices: Array | None
    #: (N, N) a constant coupling between channels with one l and one threshold, or None. Its value
    #: is zero. It carries the derivative by a matrix of thresholds where that is degenerate.
    mixing: Array | None = None

    @property
    def size(self) -> int:
        return self.l.shape[-1]

    def _by_block(self, values: Array) -> Array:
        return values[..., None, :]

    def _summed(self, values: Array, terms: Array) -> Array:
        flat = values @ terms.reshape(len(terms), -1)
        return flat.reshape(*values.shape[:-1], *terms.shape[1:])

    def potential(self, values: Array) -> Array:
        """(…, blocks, N, N) from the (…, functions) `values`."""
        if self.matrices is None:
            values = self._by_block(values)
            return values.reshape(*values.shape[:-1], self.size, self.size)
        return self._summed(values, self.matrices)

    def diagonal(self, values: Array) -> Array:
        """(…, blocks, N) that of the `potential`."""
        if self.matrices is None:
            return self._by_block(values)[..., :: self.size + 1]
        return self._summed(values, xp.einsum("kbii->kbi", self.matrices))

    def coupling(self, values: Array) -> Array:
        """(…, blocks, N) a bound on the sum of |V| over each row, without the diagonal."""
        if self.matrices is None:
            return abs(self.potential(values)).sum(-1) - abs(self.diagonal(values))
        rows = abs(self.matrices).sum(-1) - abs(xp.einsum("kbii->kbi", self.matrices))
        return self._summed(abs(values), rows)

    def mixture(self) -> np.ndarray:
        """Weights with which no elements cancel but by chance. The diagonal adds up to 1."""
        index = np.arange(self.l.size * self.size).reshape(-1, self.size, self.size)
        weights = 1 + np.sqrt(index + 2) % 1
        return weights / np.trace(weights.sum(0))

    def shares(self, weights: np.ndarray) -> Array:
        """That of each function in the sum of V's elements with these `weights`."""
        if self.matrices is None:
            return weights.sum(0).ravel()
        return (self.matrices * weights).sum((1, 2, 3))

    def generic_matrices(self) -> np.ndarray:
        """(blocks, N, N) symmetric ones that couple all channels, with eigenvalues of about 1."""
        weights = self.mixture() * len(self.l)
        return (weights + weights.swapaxes(1, 2)) / 2

    def with_generic_terms(self, count: int) -> "Channels":
        """With more terms, which have those matrices."""
        assert self.matrices is not None
        added = np.stack([self.generic_matrices()] * count)
        return self._replace(matrices=xp.concatenate([self.matrices, added]))

    def with_mixing(self, values: Array) -> tuple["Channels", Array]:
        """With any `mixing` as a part of V; and the (functions, points) `values` for that."""
        if self.mixing is None:
            return self, values
        if self.matrices is None:
            return self, values + self.mixing.reshape(-1, 1)
        added = self.mixing + xp.zeros_like(self.matrices[:1])
        values = xp.concatenate([values, np.ones((1, values.shape[1]))])
        return self._replace(matrices=xp.concatenate([self.matrices, added])), values

    def blocks(self, index: Array) -> "Channels":
        def take(x: Array | None, axis: int = 0) -> Any:
            # A charge may be the same for all blocks.
            return x if x is None or x.ndim < 2 else xp.take(x, index, axis=axis)

        l, thresholds, coulomb = map(take, self[:3])
        return Channels(l, thresholds, coulomb, take(self.matrices, 1), self.mixing)

    def leading(self, size: int) -> "Channels":
        """The first channels of each block, which must be coupled to none of the others."""
        if size == self.size or self.matrices is None:
            return self
        charges = self.coulomb if np.ndim(self.coulomb) == 0 else self.coulomb[..., :size]  # type: ignore
        matrices = self.matrices[..., :size, :size].copy()
        return Channels(self.l[:, :size], self.thresholds[:, :size], charges, matrices)


class Staggered(Channels):
    """Blocks that lie at different radii, so that `values` are (…, blocks, functions)."""

    def _by_block(self, values: Array) -> Array:
        return values

    def _summed(self, values: Array, terms: Array) -> Array:
        rows = values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1)
        flat = rows @ terms.reshape(*terms.shape[:2], -1).swapaxes(0, 1)
        return flat.swapaxes(0, 1).reshape(*values.shape[:-1], *terms.shape[2:])


@jit
def stack(rows: list[Array]) -> Array:
    """Also of rows that are sharded differently."""
    return xp.stack(rows)


def matrices_at(function: PotentialFunction, r: Array, size: int) -> Array:
    """(points, N, N)"""
    values = fetched(call(function, r))
    if values is None:
        raise TypeError(
            "The potential returned None. It must return an array of shape r.shape + (N, N)."
        )
    values, shape = as_float(values, "The value of the potential", allow_complex=True), (size, size)
    if values.shape not in (shape, r.shape + shape):
        raise ValueError(
            f"The potential returned shape {values.shape} for radii of shape {r.shape}, but l has "
            f"{size} channels, so it must be {r.shape + shape}. Put the channels on the last "
            "two axes."
        )
    return xp.broadcast_to(values, r.shape + shape)


@record
class Coupling(StandIn):
    """From radii to the (functions, points) values."""

    functions: tuple[PotentialFunction, ...]
    #: N if there is one function of matrices, else 0.
    size: int = static()
    traced: bool = static()

    stacked = True

    def __call__(self, r: Array) -> Array:
        if not self.size:
            return stack([values_at(f, r, self.traced) for f in self.functions])

        def elements(r: Array) -> Array:
            return matrices_at(self.functions[0], r, self.size).reshape(len(r), -1).T

        if self.traced:
            return guarded(lambda: elements(r), r)
        if staging() or not is_concrete(r):
            return elements(r)
        # Each eager JAX operation compiles once for each shape.
        step, points = min(max(_PIECE // self.size**2, 17), 2048), np.asarray(r)
        parts = [elements(repeat_last(points[i : i + step], step)) for i in range(0, len(r), step)]
        return np.concatenate(parts, axis=1)[:, : len(r)]

    def nearer(self) -> "Coupling":
        return self

    def plain(self, plain: Callable[[Any], PotentialFunction]) -> "Coupling":
        return replace(self, functions=tuple(map(plain, self.functions)), traced=False)
