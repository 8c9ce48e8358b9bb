"""The chain for N channels, whose ratio is the log-derivative matrix Y = u′·u⁻¹.

The N solutions are the rows of (1, Y), and a link multiplies them from the right:

    (1, Y)·link = (F, F′),      Y → F⁻¹·F′.

Dividing by F after every link keeps the solutions independent, however fast some of them grow.
Derivatives are taken through these products and solves.
"""

import numpy as np

from ..._core.arrays import Array, in_jax, xp
from ..._core.control import scan
from ..._core.linear import solve, transposed


def _carried(links: Array, ratio: Array) -> tuple[Array, Array]:
    """F and F′."""
    size = ratio.shape[-1]
    both = links[..., :size, :] + ratio @ links[..., size:, :]
    return both[..., :size], both[..., size:]


def _values(links: Array, ratio: Array) -> Array:
    """F alone."""
    return _carried(links[..., : ratio.shape[-1]], ratio)[0]


def _typed(links: Array, start: Array) -> Array:
    return start + xp.zeros_like(links[0, ..., : start.shape[-1], : start.shape[-1]])


def to_end(links: Array, start: Array) -> Array:
    """Y after the `links`, which have the sectors on their first axis."""
    return scan(lambda y, link: (solve(*_carried(link, y)), None), _typed(links, start), links)[0]


def at_edges(links: Array, start: Array) -> Array:
    """Y at every edge."""
    start = _typed(links, start)
    rest = scan(lambda y, link: (new := solve(*_carried(link, y)), new), start, links)[1]
    return xp.concatenate([start[None], rest])


def negatives(matrix: Array) -> Array:
    """How many eigenvalues of a symmetric matrix are negative.

    By Sylvester's law of inertia, as many pivots are negative in its factorisation L·D·Lᵀ.
    """

    def eliminate(rest: Array, _: Array) -> tuple[Array, Array]:
        pivot = xp.where(rest[0, 0] == 0, 1e-150, rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / pivot)
        # A compiled loop must keep its shapes.
        return xp.pad(rest, [(0, 1), (0, 1), (0, 0)]) if in_jax(rest) else rest, pivot < 0

    size = matrix.shape[-1]
    stack = xp.moveaxis(matrix.reshape(-1, size, size), 0, -1).copy()
    return scan(eliminate, stack, np.arange(size))[1].sum(0).reshape(matrix.shape[:-2])


def zeros_passed(links: Array, ratios: Array) -> Array:
    """How often det u has vanished up to each edge, if no sector spans half a wavelength.

    With B the part of a link that takes u′ to u, F·B⁻¹ is symmetric, and each of its negative
    eigenvalues is one zero (Johnson, J. Chem. Phys. 69, 4678, 1978). Bᵀ·F has as many.
    """
    across = links[..., ratios.shape[-1] :, : ratios.shape[-1]]
    passed = negatives(transposed(across) @ _values(links, ratios[:-1]))
    return xp.cumsum(xp.concatenate([0 * passed[:1], passed]), axis=0)


def traced_back(links: Array, ratios: Array, edge: Array, vector: Array) -> Array:
    """(edges, elements, N) the solution that is `vector` at each one's `edge`, and 0 beyond."""
    values, index = transposed(_values(links, ratios[:-1])), xp.arange(len(ratios))
    sources = xp.where((index[:, None] == edge)[..., None], vector, 0)

    def back(u: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        u = solve(row[0], u[..., None])[..., 0] + row[1]
        return u, u

    rest = scan(back, sources[-1], (values[::-1], sources[-2::-1]))[1]
    return xp.concatenate([rest[::-1], sources[-1:]])


def onward(links: Array, ratio: Array) -> tuple[Array, Array]:
    """Y after some `links`, and the matrix F⁻¹ that takes a row u back across them."""
    values, slopes = _carried(links, ratio)
    size, unit = ratio.shape[-1], np.eye(ratio.shape[-1]) + xp.zeros_like(values)
    both = solve(values, xp.concatenate([slopes, unit], axis=-1))
    return both[..., :size], both[..., size:]
