"""Coupled channels beyond r_max, at the threshold of one of them.

Without a charge, x = r·u′/u of a wave that leads outward or decays depends only on z = (k·r)²:

    x₀ = i·√z,      x_l = z·w_l - l,      w_l = 1/(l - x_{l-1}).

Riccati's equation for x then gives its derivative, dx/dz = (w·(l + 1 - x) - 1)/2.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array, xp
from ..._core.control import scan

#: Beside a charge the derivative is a difference of the fourth order, with these factors on the
#: energy. With such steps its truncation and its round-off are both about 1e-13.
FACTORS = 1 + 1e-3 * np.array([[0], [-2], [-1], [1], [2]])
_WEIGHTS = np.array([0, 1, -8, 8, -1]) / 12e-3


def free_slopes(l: np.ndarray, square: Array, r: Array, real: bool) -> tuple[Array, Array]:
    """(N,) u′/u at `r` for these values of k², and its derivative by k².

    An s wave at k = 0 has no derivative, and gets 0. If the result is `real`, no channel is open.
    """
    z, level = square * r * r, square == 0
    size = xp.sqrt(xp.where(level, 1, abs(z)))
    x = -size if real else xp.where(z > 0, 1j * size, -size)
    x, w = xp.where(level, 0, x), xp.where(level, 1, -1 / x)

    def raised(state: tuple[Array, Array], order: Any) -> tuple[tuple[Array, Array], None]:
        w = 1 / (order - state[0])
        return (
            xp.where(order <= l, z * w - order, state[0]),
            xp.where(order <= l, w, state[1]),
        ), None

    if l.any():
        x, w = scan(raised, (x, w), np.arange(1.0, l.max() + 1))[0]
    # For an s wave, the general form would lose as many digits as it is deeply closed.
    return x / r, r / 2 * xp.where(l > 0, w * (l + 1 - x) - 1, xp.where(level, 0, w))


def differenced(slopes: Array, square: Array) -> Array:
    """(N,) the derivative of u′/u by k², from its `slopes` at these k² times the FACTORS."""
    level = square == 0
    return xp.where(level, 0, _WEIGHTS @ slopes / xp.where(level, 1, square))
