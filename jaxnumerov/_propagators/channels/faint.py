"""The faint couplings between an s wave at its threshold and open channels, in first order.

Tables drop a coupling that is a NEGLIGIBLE share of its gap. An effective range weights it with r³
and with an open wave that never dies away, and so would be wrong in its seventh digit.

In a sector, let y_j″ = Z_j·y_j. A coupling v(t) then adds A·y_j + B·y_j′ to channel i, where

    (Z_j - Z_i)·A = v - A″ - 2·Z_j·B′,      (Z_j - Z_i)·B = -2·A′ - B″.

For a polynomial v, iteration solves that exactly, since each round settles two more degrees.
"""

import numpy as np
from numpy.polynomial import legendre

from ..._core.arrays import Array, xp
from ..._core.control import fori_loop, stop_gradient
from ..._core.linear import transposed
from .links import APART, NODES, ROUGH, TO_SERIES, Series

#: From a series in P_n(2t - 1) to that of its derivative, and to its values at t = 0 and t = 1.
_SLOPE = np.vstack([legendre.legder(np.eye(NODES), scl=2), np.zeros(NODES)])
_AT_EDGES = legendre.legvander(np.array([-1.0, 1.0]), NODES - 1)


def dropped(series: Series, w: Array, channel: int) -> tuple[Array, Array]:
    """(NODES, sectors, N, N) the series of those couplings in `w`, and where there are such."""
    kept, mean, size = stop_gradient((series.perturbation[:, :, 0], series.mean[:, 0], series.size))
    waving = (xp.real(mean - mean[:, channel, None]) < -APART) & (size <= ROUGH)
    pairs = waving[..., None] & (np.arange(mean.shape[-1]) == channel)
    mask = (pairs | transposed(pairs)) & (kept == 0).all(0)
    return xp.where(mask, xp.tensordot(TO_SERIES, w, 1), 0), mask


def added_link(coupling: Array, mask: Array, z: Array, free: Array) -> Array:
    """(…, 2N, 2N) what the `dropped` couplings add to the `free` links of the (…, N) `z`."""
    own = z[..., None, :]
    gaps = xp.where(mask, own - transposed(own), 1)

    def slope(series: Array) -> Array:
        return xp.tensordot(_SLOPE, series, 1)

    def settled(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a = (coupling - slope(slope(state[0]) + 2 * own * state[1])) / gaps
        return a, -slope(2 * a + slope(state[1])) / gaps

    nil = xp.zeros_like(coupling / gaps)
    a, b = fori_loop(0, NODES // 2, settled, (nil, nil))
    rows = [xp.concatenate(x, axis=-1) for x in ([a, b], [slope(a) + own * b, a + slope(b)])]
    before, after = transposed(xp.tensordot(_AT_EDGES, xp.concatenate(rows, axis=-2), 1))
    return free @ after - before @ free
