"""Clebsch–Gordan coefficients, and the elements of P_λ that they make.

For fixed j, l, J and M, the coefficients c_m = ⟨j m, l M-m|J M⟩ are an eigenvector of J², so

    b_m·c_(m+1) + b_(m-1)·c_(m-1) = [J(J+1) - j(j+1) - l(l+1) - 2m(M-m)]·c_m,

with b_m² = (j-m)(j+m+1)(l+M-m)(l-M+m+1). That is stable from either end of the range of m up to
the largest coefficient, where the two halves are joined (Schulten and Gordon, J. Math. Phys. 16,
1961, 1975). Its cost does not grow with l and J.
"""

from functools import lru_cache

import numpy as np


def _from_first(own: np.ndarray, steps: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The solution that is 1 at the first `valid` m. `steps` link each m to the one before it."""
    c = [np.zeros(own.shape[1:])] * 2
    for i in range(len(own)):
        known = own[i - 1] * c[-1] - steps[i - 1] * c[-2]
        c.append(np.divide(known, steps[i], out=1.0 * valid[i], where=steps[i] > 0))
    return np.array(c[2:])


def clebsch_gordan(j: float, l: np.ndarray, total: np.ndarray, projection: float) -> np.ndarray:
    """(…, 2j + 1) the coefficients ⟨j m, l M-m|J M⟩ for m from -j to j, where M is `projection`.

    Each angular momentum may be whole or half-integer.
    """
    shape = np.broadcast_shapes(np.shape(l), np.shape(total))
    l, total = (np.broadcast_to(x, shape).ravel() * 1.0 for x in (l, total))
    m = np.arange(-j, j + 1.0)[:, None]
    mu, closes = projection - m, (abs(j - l) <= total) & (total <= j + l)
    valid = (abs(mu) <= l) & closes & (abs(projection) <= total)
    own = (total - l) * (total + l + 1) - j * (j + 1) - 2 * m * mu
    up = np.sqrt((j - m) * (j + m + 1) * (l + mu) * (l - mu + 1) * valid)
    rising = _from_first(own, np.roll(up, 1, 0), valid)
    falling = _from_first(own[::-1], up[::-1], valid[::-1])[::-1]
    peak = abs(rising * falling).argmax(0)[None]
    low, high = (np.take_along_axis(x, peak, 0) + ~valid.any(0) for x in (rising, falling))
    # By Condon and Shortley's convention, the coefficient of the highest m is positive.
    c = np.where(m + j < peak, rising / low, falling / high) * np.sign(high)
    return (c / np.maximum(np.linalg.norm(c, axis=0), 1)).T.reshape(*shape, -1)


@lru_cache(maxsize=4096)
def _legendre(order: int, j: int, other: int) -> np.ndarray:
    """⟨j m|P_order|other m⟩ for the m that both have."""
    least, most = sorted((j, other))
    c = clebsch_gordan(least, np.array(most), np.array(order), 0)
    size = np.sqrt((2 * j + 1) * (2 * other + 1)) / (2 * order + 1)
    return size * c * c[least] * (-1.0) ** np.arange(-least, least + 1)


def percival_seaton(
    orders: list[int],
    spins: np.ndarray,
    l: np.ndarray,
    totals: np.ndarray,
    alignment: np.ndarray | None = None,
) -> np.ndarray:
    """(orders, blocks, N, N) the elements ⟨j l J|P_λ(cos θ)|j′ l′ J⟩, with no factors i^l.

    The channels have the (N,) `spins` j and the (blocks, N) `l`, and the blocks their `totals` J.
    Along the line between the two bodies, P_λ keeps the projection m of j.

    A particle with spin ½ has the angular momentum l + `alignment`, which is l ± ½, and that is
    what couples to j. Its projection on the line is +½ or -½, with the amplitudes ±1/√2 and 1/√2.
    Parity makes the two contribute alike, so the first serves for both.
    """
    result = np.zeros((len(orders), *l.shape, len(spins)))
    places = {j: np.flatnonzero(spins == j) for j in np.unique(spins).tolist()}
    particle, along, signs = l, 0.0, np.ones(l.shape)
    if alignment is not None:
        particle, along, signs = l + alignment, 0.5, np.sign(alignment)
    frames = {
        j: (-1) ** j
        * signs[:, own, None]
        * clebsch_gordan(j, totals[:, None], particle[:, own], -along)
        for j, own in places.items()
    }
    for matrix, order in zip(result, orders, strict=True):
        for j, other in ((a, b) for a in places for b in places if abs(a - b) <= order <= a + b):
            if (j + other + order) % 2 == 0:
                least = min(j, other)
                left, right = (frames[x][..., x - least : x + least + 1] for x in (j, other))
                part = left * _legendre(order, j, other) @ right.swapaxes(1, 2)
                matrix[:, places[j][:, None], places[other]] = part
        # Elements that vanish by the triangle rule for l are made exact zeros.
        apart, together = abs(l[..., None] - l[:, None]), l[..., None] + l[:, None]
        matrix *= (apart <= order) & (order <= together)
        matrix[:] = (matrix + matrix.swapaxes(1, 2)) / 2 if order else np.eye(len(spins))
    return result
