"""The solution of A·u = c for a symmetric A, and what follows from it.

A is symmetric, so u is its own adjoint: c·u changes by 2·δc·u - u·δA·u. A first derivative of an
R-matrix then needs no further solve. Lanes are on the first axis of every array.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array, is_complex, xp
from ..._core.control import scan
from ..._core.derivatives import jvp, with_rule
from ..._core.linear import transposed
from .dense import acted, solve_each, solved

#: The pivots are found in this many blocks, which divides both degrees. More would compile longer,
#: and fewer run longer.
_BLOCKS = 5


def _solution_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u = solution(*primals)
    residual = jvp(lambda x: x[1] - acted(x[0], u), tuple(primals[:2]), tuple(tangents[:2]))[1]
    return u, solved(primals[0], residual)


@with_rule(_solution_rule)
def solution(matrix: Array, source: Array, known: Array) -> Array:
    """u, which is `known` already, with its derivatives."""
    return known


def _response_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    u = solution(*primals)

    def stationary(x: tuple[Array, Array]) -> Array:
        return (u * (2 * x[1] - acted(x[0], u))).sum(-1)

    return response(*primals), jvp(stationary, tuple(primals[:2]), tuple(tangents[:2]))[1]


@with_rule(_response_rule)
def response(matrix: Array, source: Array, known: Array) -> Array:
    """c·u, for a u that is `known` already, with its derivatives."""
    return (source * known).sum(-1)


def _pivots(matrix: Array) -> Array:
    """(blocks, size, lanes) those of an elimination in the order of the nodes, of which there are
    a multiple of _BLOCKS."""
    size, corners = matrix.shape[-1] // _BLOCKS, []
    for _ in range(_BLOCKS - 1):
        corners.append(corner := matrix[:, :size, :size])
        side = matrix[:, :size, size:]
        matrix = matrix[:, size:, size:] - transposed(side) @ solve_each(corner, side)

    def eliminated(rest: Array, index: Array) -> tuple[Array, Array]:
        row = xp.take(rest, index, axis=-2)
        pivot = xp.take(row, index, axis=-1)
        return rest - row[..., None] * (row / pivot[..., None])[..., None, :], pivot

    return scan(eliminated, xp.stack([*corners, matrix]), np.arange(size))[1].swapaxes(0, 1)


def turned(matrix: Array, absorbs: Array) -> Array:
    """The angle through which u turns on its way out, as `shoot_and_wind` gives it for a chain.

    The zeros of a non-local u say nothing about that. But u(r_max) is the determinant of A without
    its last node, up to a constant, and that is the product of its pivots. For a real A, each
    negative one stands for a level below E in a box, and adds π. If A absorbs, all lie below the
    real axis, so that the sum of their angles is continuous in E and in the potential.
    """
    # The last node is cut loose and gets the pivot 1, so that the blocks keep their size.
    inner = np.arange(matrix.shape[-1]) < matrix.shape[-1] - 1
    pivots = _pivots(xp.where(inner & inner[:, None], matrix, np.eye(len(inner))))
    if not is_complex(pivots):
        return np.pi * (pivots < 0).sum((0, 1))
    angles = xp.where(absorbs, -1, 1) * xp.angle(pivots)
    return xp.where(angles < -np.pi / 2, angles + 2 * np.pi, angles).sum((0, 1))
