"""The sweep at the threshold of an s wave, with the derivative of Y by that wave's k².

Free motion alone gives that derivative a part of the order r³, which would drown an effective range
in round-off. So the wave is followed as the straight line that has, at r = 0, the value and slope
of its tangent sine. To first order in k², the rows (u, u′) of that channel are then

    wave = line·(1 + k²·T(r)),      T = [[-r²/2, -r], [r³/3, r²/2]],

and the derivative of a link M from r₀ to r₁ becomes Ṁ + T(r₀)·M - M·T(r₁). That vanishes for the
link of free motion, which is therefore left out of M before anything is rounded.
"""

from math import factorial

import jax
import numpy as np

from ..._core.arrays import Array, in_jax, polynomial, xp
from ..._core.control import scan
from ..._core.linear import diagonal, diagonal_of, solve
from ..eta import etas
from .links import DEPTH, NODES, POINTS, Sectors, Tables, capped, links_of, tables_of
from .system import System, series_on

#: NumPy makes the sectors in groups whose arrays hold about this many numbers, to stay in cache.
_GROUP = 2**16
#: The series of η₋₁, η₀ and η₁ without their constants. Ten terms reach round-off for |Z| < 1.
_RISES = [
    [1 / factorial(2 * q) for q in range(1, 11)],
    [1 / factorial(2 * q + 1) for q in range(1, 11)],
    [(2 * q + 2) / factorial(2 * q + 3) for q in range(1, 11)],
]
#: The coefficients of T in r, r² and r³.
_TANGENT = np.array([[[0, -1], [0, 0]], [[-1 / 2, 0], [0, 1 / 2]], [[0, 0], [1 / 3, 0]]])


def _own(system: System, channel: int) -> np.ndarray:
    """(2, 2N) the unit rows for the u and the u′ of the channel."""
    size = system.channels.size
    return np.eye(2 * size)[[channel, size + channel]]


def _tangent(r: Array) -> Array:
    """(…, 2, 2) T."""
    return xp.tensordot(xp.stack([r, r * r, r * r * r], axis=-1), _TANGENT, 1)


def rises(z: Array, eta: list[Array]) -> list[Array]:
    """η₋₁ - 1, η₀ - 1 and η₁ - ⅓ to their own last digits, from the first three `eta` of `z`."""
    small = abs(z) < 1
    tame = xp.where(small, z, 0)
    return [
        xp.where(small, tame * polynomial(series, tame), whole - constant)
        for series, whole, constant in zip(_RISES, eta, (1, 1, 1 / 3), strict=True)
    ]


def _free_terms(z: Array, eta: list[Array]) -> Array:
    """(sectors, 2, DEPTH + 3) the free terms of a link and their slopes by Z, less those at Z = 0.

    Those terms are η₋₁, η₀ and Z·η₀. The places of the others hold zeros.
    """
    first, second, third = rises(z, eta)
    rows = [first, second, z * eta[1], second / 2, third / 2, (first + second) / 2]
    return xp.stack(rows, axis=-1).reshape(-1, 2, 3) @ np.eye(DEPTH + 3)[[0, 1, -1]]


def _link_slopes(tables: Tables, sectors: Sectors, own: np.ndarray) -> Array:
    """(sectors, 2N, 2N) Ṁ + T(r₀)·M - M·T(r₁)."""
    z, factors, channel = capped(tables.mean[:, 0]), tables.factors[:, 0], int(own[0].argmax())
    eta = etas(DEPTH + 3, True, z)
    terms = [*eta[:-1], z * eta[1], *(x / 2 for x in eta[1:]), (eta[0] + eta[1]) / 2]
    terms = xp.stack(terms, axis=-1).reshape(*z.shape, 2, -1)
    # Free motion has the factors of η₋₁ on the diagonal, of Z·η₀ in u′, and of η₀ in u.
    places = np.eye(DEPTH + 3)[np.array([[0, -1], [1, 0]])]
    free = np.einsum("ai,abm,bj->imj", own, places, own)
    rest = _free_terms(z[:, channel], [x[:, channel] for x in eta[:3]])
    both = xp.concatenate([terms, terms], axis=1) @ (factors * (1 - free))
    both = both + rest[:, None] @ (factors * free)
    link, h = both[:, :, 0], sectors.length
    low = sectors.r[:, 0] - POINTS[0] * h
    before, after = _tangent(low) @ (own @ link), link @ own.T @ _tangent(low + h)
    return own.T @ before - after @ own - (h * h)[:, None, None] * both[:, :, 1]


def _tables(system: System, sectors: Sectors) -> Tables:
    series = series_on(system.channels, system.kinetic, sectors)
    return tables_of(series, sectors.length[:, None], sectors.used[:, None], system.kinetic)


def start_slope(system: System, ratio: Array, channel: int) -> Array:
    """(N, 2N) the derivative of the first rows (1, Y), as lines."""
    r, size, y = system.ends[0], len(ratio), diagonal_of(ratio)
    # An incoming wave has Y² = -k² + constant. The others start as r^(r·Y), and their Ẏ is -∫u²dr.
    slope = -0.5 / xp.where(y == 0, np.inf, y) if system.left.matched else -r / (2 * r * y + 1)
    rows, own = xp.concatenate([np.eye(size), ratio], axis=1), _own(system, channel)
    return diagonal(slope) @ np.eye(size, 2 * size, size) - rows @ own.T @ _tangent(r) @ own


def to_end(system: System, start: Array, channel: int, sloped: bool) -> tuple[Array, Array | None]:
    """(N, N) Y at r_max; and if it is `sloped`, its derivative with the `channel` as a line.

    The `system` has one block and sectors for tables, and its energies count from the threshold.
    """
    size, own = system.channels.size, _own(system, channel) if sloped else None

    def step(state: tuple[Array, Array | None], row: tuple[Array, Array | None]) -> tuple:
        (ratio, slope), (link, change) = state, row
        carried = link[:size] + ratio @ link[size:]
        new = solve(carried[:, :size], carried[:, size:])
        if slope is not None and change is not None:
            moved = slope @ link + change[:size] + ratio @ change[size:]
            slope = solve(carried[:, :size], moved[:, size:] - moved[:, :size] @ new)
            slope = xp.concatenate([xp.zeros_like(slope), slope], axis=1)
        return (new, slope), None

    def links(sectors: Sectors) -> tuple[Array, Array | None]:
        tables = _tables(system, sectors)
        changes = None if own is None else _link_slopes(tables, sectors, own)
        return links_of(tables, np.zeros(1))[:, 0, 0], changes

    def cross(state: tuple[Array, Array | None], sector: Sectors) -> tuple:
        row = links(Sectors(*(x[None] for x in sector)))
        return step(state, jax.tree.map(lambda x: x[0], row))

    start = start + xp.zeros_like(system.potential(1)[0])
    state = start, start_slope(system, start, channel) if sloped else None
    if in_jax(system):
        # Under `vmap` over a field, a whole group of sectors would not stay in cache.
        state = jax.lax.scan(jax.checkpoint(cross, prevent_cse=False), state, system.sectors)[0]
    else:
        count = max(_GROUP // (4 * size**2 * NODES), 1)
        for first in range(0, len(system.sectors.r), count):
            group = Sectors(*(x[first : first + count] for x in system.sectors))
            state = scan(step, state, links(group))[0]
    return state[0], None if state[1] is None else state[1][:, size:]
