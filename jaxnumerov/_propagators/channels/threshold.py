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
from ..._core.control import kept, scan
from ..._core.linear import diagonal, diagonal_of, solve
from ..eta import etas
from .links import DEPTH, NODES, POINTS, Sectors, capped, tables_of
from .system import System, series_on

#: NumPy makes the sectors in groups whose arrays hold about this many numbers, to stay in cache.
_GROUP = 2**16
#: The series of η₋₁, η₀ and η₁ without their constants. Ten terms reach round-off for |Z| < 1.
_RISES = [
    [1 / factorial(2 * q) for q in range(1, 11)],
    [1 / factorial(2 * q + 1) for q in range(1, 11)],
    [(2 * q + 2) / factorial(2 * q + 3) for q in range(1, 11)],
]
#: From the `_functions` to the terms that the factors of tables multiply, and to their slopes by Z.
_UNIT = np.eye(DEPTH + 4)
_TERMS = np.array(
    [[*_UNIT[:-2], _UNIT[-1]], [*_UNIT[1:-1] / 2, (_UNIT[0] + _UNIT[1]) / 2]]
).transpose(2, 0, 1)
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


def _functions(z: Array) -> Array:
    """(…, DEPTH + 4) η₋₁, η₀, … and last Z·η₀."""
    if not in_jax(z):
        eta = etas(DEPTH + 3, False, z)
        return np.stack([*eta, z * eta[1]], axis=-1)
    # XLA would compile a kernel for each. It is cheaper to find them all once for each place.
    index = np.arange(DEPTH + 4)
    z = xp.broadcast_to(z[..., None], (*z.shape, len(index)))
    eta = etas(DEPTH + 3, False, z)
    functions = z * eta[1]
    for place, function in enumerate(eta):
        functions = xp.where(index == place, function, functions)
    return kept(functions)


def _link_slopes(factors: Array, z: Array, eta: Array, sectors: Sectors, own: np.ndarray) -> Array:
    """(sectors, 2N, 2N) Ṁ + T(r₀)·M - M·T(r₁). `eta` are the `_functions` of `z`."""
    channel, terms = int(own[0].argmax()), xp.tensordot(eta, _TERMS, 1)
    # Free motion has the factors of η₋₁ on the diagonal, of Z·η₀ in u′, and of η₀ in u.
    places = np.eye(DEPTH + 3)[np.array([[0, -1], [1, 0]])]
    free = np.einsum("ai,abm,bj->imj", own, places, own)
    rest = _free_terms(z[:, channel], [eta[:, channel, m] for m in range(3)])
    both = xp.concatenate([terms, terms], axis=1) @ (factors * (1 - free))
    both = both + rest[:, None] @ (factors * free)
    link, h = both[:, :, 0], sectors.length
    low = sectors.r[:, 0] - POINTS[0] * h
    before, after = _tangent(low) @ (own @ link), link @ own.T @ _tangent(low + h)
    return own.T @ before - after @ own - (h * h)[:, None, None] * both[:, :, 1]


def _links(system: System, sectors: Sectors, own: np.ndarray | None) -> tuple[Array, Array | None]:
    """(sectors, 2N, 2N) the links, and with the rows of an s wave their derivatives."""
    series = series_on(system.channels, system.kinetic, sectors)
    tables = tables_of(series, sectors.length[:, None], sectors.used[:, None], system.kinetic)
    z, factors = capped(tables.mean[:, 0]), tables.factors[:, 0]
    eta = _functions(z)
    terms = xp.concatenate([eta[..., :-2], eta[..., -1:]], axis=-1)[..., None, :]
    links = (xp.concatenate([terms, terms], axis=1) @ factors)[:, :, 0]
    return links, None if own is None else _link_slopes(factors, z, eta, sectors, own)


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

    def cross(state: tuple[Array, Array | None], sector: Sectors) -> tuple:
        row = _links(system, Sectors(*(x[None] for x in sector)), own)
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
            state = scan(step, state, _links(system, group, own))[0]
    return state[0], None if state[1] is None else state[1][:, size:]
