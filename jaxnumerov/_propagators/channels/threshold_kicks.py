"""The scheme of `kicks` for one block at the threshold of an s wave, with the derivative of Y.

One block has no batch to share the cost of each operation, so here these are as few as can be. A
drift over a distance ℓ is written as three shears,

    u′ += τ·u,      u += b·u′,      u′ += τ·u,      τ = κ·tanh(κ·ℓ/2),   b = sinh(κ·ℓ)/κ,

of which the outer two join the kicks beside them. Shears keep the Wronskian, so the derivative by
k² is the quadratic form uᵀ·Ẏ·u = Σ(uᵀ·τ̇·u - u′ᵀ·ḃ·u′), which stands for -∫uᵀ·u dr. As in
`threshold`, the s wave counts as a line. That adds the integral of the square of its tangent from
r = 0 on, which cancels the part of free motion, and only what is left of the two is summed.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import EPS, Array, in_jax, xp
from ..._core.control import running_max, stop_gradient
from ..._core.linear import diagonal, diagonal_of, solve, symmetric, transposed
from ..eta import etas
from .kicks import DRIFTS, MIRRORED, WEIGHTS, Crossing, crossing_of, kink_factors
from .links import NODES, POINTS, ROUGH, Sectors, capped
from .system import System
from .threshold import Sweep, Swept, log_determinant, rises, start_slope
from .well_basis import WellBasis

#: The places of the kicks in a sector, and from the drifts to the kicks on either side of them.
_PLACES = np.concatenate([[0], POINTS, [1]])
_BESIDE = np.eye(NODES + 2, NODES + 1) + np.eye(NODES + 2, NODES + 1, -1)
#: NumPy prepares about this many numbers on diagonals at once, and as many in matrices of kicks.
#: Both then stay in the second cache of a processor.
_HELD = 2**15
#: The solutions are made independent again once they may have grown or turned by this much. The
#: square of that growth costs three digits. To do so in every short sector would come too close to
#: a pole of Y, and never to do so would let the round-off in equal steps add up with one sign.
_GROWN = 3.0
#: Where r²·V/kinetic stays below this, the second order in V is round-off.
_FEEBLE = EPS**0.5


class _Shears(NamedTuple):
    """Those of some sectors, which are on the first axis."""

    #: (NODES + 2, N) the sums of τ at the `_PLACES`, and (NODES + 1, N, 1) b.
    bends: Array
    shifts: Array
    #: (NODES, functions) and (NODES, N) the functions and the diagonal that make up weight·P, and
    #: (NODES, N, 1) the factor between two of those in the term for the kink.
    values: Array
    own: Array
    kinks: Array
    #: Whether all these are in the `WellBasis`.
    turned: Array
    #: Whether the solutions are made independent again at the end.
    renewed: Array


class _Changes(NamedTuple):
    #: (2·NODES + 3, N, 1) the sums of τ̇ and then -ḃ, less those of free motion for the s wave.
    weights: Array
    #: (NODES + 2, 1) the radii of the kicks, and (NODES + 1, 1) b - ℓ of the s wave.
    r: Array
    excess: Array


def _changes(sectors: Sectors, turned: Array, x: Array, eta: list[Array], channel: int) -> _Changes:
    """`eta` are those of the (sectors, NODES + 1, N) `x`, which is (κ·ℓ/2)²."""
    (even, odd, third), h = eta, sectors.length[:, None, None]
    step = h * DRIFTS[MIRRORED, None]
    own = (np.arange(x.shape[-1]) == channel) & ~turned[:, None, None]
    whole = [2 * even * even - 1, odd * even, (third * even + odd * odd) / 4]
    _, excess, rise = rises(4 * x[..., channel, None], [y[..., channel, None] for y in whole])
    bends = step / 4 * (x * (third * even + odd * odd) / even**2)
    bends = xp.where(own, bends, -step / 4 * (odd * even + 1) / even**2)
    shifts = step**3 / 2 * xp.where(own, rise, whole[2])
    r = sectors.r[:, :1, None] + h * (_PLACES[:, None] - POINTS[0])
    return _Changes(xp.concatenate([_BESIDE @ bends, shifts], axis=1)[..., None], r, step * excess)


def _prepared(
    system: System, sectors: Sectors, turned: Array, channel: int | None
) -> tuple[_Shears, _Changes | None]:
    crossing: Crossing = crossing_of(system.channels, system.kinetic, sectors, np.zeros(1))
    z, h = capped(crossing.reference[:, 0]), sectors.length[:, None, None]
    x = z * (DRIFTS[:, None] / 2) ** 2
    eta, step = etas(4, False, x)[:3], h * DRIFTS[:, None]
    bends, shifts = (
        y[:, MIRRORED] for y in (2 * x * eta[1] / (step * eta[0]), step * eta[1] * eta[0])
    )
    share = xp.where(crossing.size[..., None] > ROUGH, 0, WEIGHTS[:, None] / h)
    kinks = h * kink_factors(z[:, 0]).swapaxes(0, 1)
    growth = xp.sqrt(abs(stop_gradient(z))).max((1, 2))
    growth = growth + xp.sqrt(xp.minimum(crossing.size[:, 0], ROUGH))
    # The first sector may start from a wall, and the last one hands on to others.
    passed, index = xp.cumsum(growth), np.arange(len(growth))
    renewed = (passed // _GROWN > (passed - growth) // _GROWN) | (index % max(index[-1], 1) == 0)
    shears = _Shears(
        _BESIDE @ bends,
        shifts[..., None],
        crossing.values * share,
        crossing.own[:, :, 0] * share,
        kinks[..., None],
        turned,
        renewed,
    )
    if channel is None:
        return shears, None
    return shears, _changes(sectors, turned, x[:, MIRRORED], [y[:, MIRRORED] for y in eta], channel)


def _kicks(system: System, shears: _Shears) -> Array:
    """(sectors, NODES, N, N) with the shears beside them."""
    channels = system.channels
    p = channels.potential(shears.values)[:, :, 0]
    p = symmetric(p) if channels.matrices is None else p
    if in_jax(p, shears):
        p = p * (1 - np.eye(channels.size)) + diagonal(shears.own)
        return p @ (shears.kinks * p) + p + diagonal(shears.bends[:, 1:-1])
    diagonal_of(p)[...] = shears.own
    kicks = p @ (shears.kinks * p)
    kicks += p
    diagonal_of(kicks)[...] += shears.bends[:, 1:-1]
    return kicks


def _through(kicks: Array, shifts: Array, u: Array, du: Array, kept: bool) -> tuple:
    """u and u′ after the last node; and if they are `kept`, those and the kick at every node."""

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple:
        u = state[0] + row[1] * state[1]
        du = state[1] + (push := row[0].dot(u))
        return (u, du), (u, du, push) if kept else None

    if in_jax(kicks, u, du):
        return jax.lax.scan(step, (u, du), (kicks, shifts))
    state, rows = (u, du), []
    for row in zip(kicks, shifts, strict=True):
        state, found = step(state, row)
        rows.append(found)
    return state, tuple(map(np.array, zip(*rows, strict=True))) if kept else None


def _line_form(changes: _Changes, u: Array, du: Array, pushes: Array) -> Array:
    """(N, N) what a sector adds for the s wave, beyond free motion.

    `u` and the `pushes` are at the kicks, and `du` lies between those.
    """
    r, moved = changes.r, changes.excess * du
    sums = xp.concatenate([2 * du[:1] - pushes[:1], 2 * du + pushes[1:]])
    kicked = pushes.T @ (r * r * (r * sums / 3 - u))
    shifted = moved.T @ ((r[1:] + r[:-1]) * (u[1:] - moved / 2) - r[1:] ** 2 * du)
    return symmetric(kicked + shifted)


def _tangent_form(r: Array, u: Array, du: Array) -> Array:
    """(N, N) the integral from 0 to `r` of the square of the tangent there."""
    middle = u - r / 2 * du
    return r * middle[:, None] * middle + r**3 / 12 * du[:, None] * du


def without_feeble_tail(system: System, channel: int) -> tuple[System, Array]:
    """`system` without the s wave's own V where that is feeble; and (5,) ∫that·rⁿ·dr.

    An open channel asks for thousands of short sectors in a tail. Their kicks would be below the
    last digit of u′, and the losses would have one sign. Derivatives still pass through the kicks.
    """
    channels, (r, values, length, _) = system.channels, system.sectors
    fixed, known, r, h, kinetic = stop_gradient((channels, values, r, length, system.kinetic))
    v, own = fixed.diagonal(known)[..., 0, channel], np.arange(channels.size) == channel
    strength = ((abs(v) + fixed.coupling(known)[..., 0, channel]) * r * r).max(1)
    feeble = running_max(strength[::-1])[::-1] < _FEEBLE * kinetic
    v = xp.where(feeble[:, None], v, 0)[..., None]
    if channels.matrices is None:
        values = values - v * np.outer(own, own).ravel()
    else:
        matrices = xp.concatenate([channels.matrices, 1.0 * np.outer(own, own)[None, None]])
        channels, values = channels._replace(matrices=matrices), xp.concatenate([values, -v], -1)
    moments = ((h[:, None] * WEIGHTS)[..., None] * v * r[..., None] ** np.arange(5)).sum((0, 1))
    sectors = system.sectors._replace(values=values)
    return replace(system, channels=channels, sectors=sectors), moments


def _turned(system: System, l: np.ndarray) -> tuple[System, Array, Array]:
    """`system` with each sector in its better basis, the vectors of the other one, and a mask."""
    channels, sectors = system.channels, system.sectors
    if channels.matrices is None:
        return system, np.eye(channels.size), np.zeros(len(sectors.r), bool)
    r, values = (x[:, NODES // 2] for x in sectors[:2])
    basis = WellBasis.of(channels, l, values)
    turned = basis.is_better(r, values, system.kinetic)
    sectors = sectors._replace(values=basis.values(sectors.values, turned[:, None]))
    return replace(system, sectors=sectors, channels=basis.channels), basis.vectors, turned


def to_end(system: System, start: Array, sweep: Sweep, l: np.ndarray) -> Swept:
    """As that of `threshold`, for sectors that were planned for kicks. `l` is that of `system`."""
    size, (channel, sloped, tilt, measured) = system.channels.size, sweep
    tilt, v = tilt if sloped else None, system.channels.potential(system.sectors.values[0, 0])[0]
    start = start + xp.zeros_like(v * (1 if tilt is None else tilt))
    unit = np.eye(size) + xp.zeros_like(start)
    system, vectors, turned = _turned(system, l)

    def cross(state: tuple, kicks: Array, shears: _Shears, changes: _Changes | None) -> tuple:
        """The solutions are the columns. Between sectors they are in the problem's own basis.

        A measured sweep renews them in every sector, and also gives the u that it has divided by.
        """
        (before, rising, form), (bends, shifts) = state, shears[:2]
        into = xp.where(shears.turned, vectors.T, np.eye(size))
        begun = into @ before
        first = bends[0, :, None] * begun
        entering = into @ rising + first
        (u, du), nodes = _through(kicks, shifts[:-1], begun, entering, sloped)
        u = u + shifts[-1] * du
        last = bends[-1, :, None] * u
        end, slope = into.T @ u, into.T @ (du + last)
        inverse, renewed = unit, measured or shears.renewed
        if in_jax(renewed) or renewed:
            lead = end if tilt is None else end + tilt[:, None] * slope
            inverse = solve(xp.where(renewed, lead, unit), unit)
        if changes is None:
            return (end @ inverse, slope @ inverse, None), end if measured else None
        # The solutions are combined before they are squared, which would square their growth too.
        values = xp.concatenate([begun[None], nodes[0], u[None], entering[None], nodes[1]])
        values = (values.reshape(-1, size) @ inverse).reshape(values.shape)
        pushes = xp.concatenate([first[None, channel], nodes[2][:, channel], last[None, channel]])
        own, (low, high) = values[:, channel], changes.r[:: NODES + 1, 0]
        line = _line_form(changes, own[: NODES + 2], own[NODES + 2 :], pushes @ inverse)
        end, slope = end @ inverse, slope @ inverse
        # A turned sector has no channel that is the s wave, and lies too far in to need one.
        tangent = _tangent_form(high, end[channel], slope[channel])
        tangent = tangent - _tangent_form(low, before[channel] @ inverse, rising[channel] @ inverse)
        squares = values.reshape(-1, size).T @ (changes.weights * values).reshape(-1, size)
        form = inverse.T @ form @ inverse + squares + xp.where(shears.turned, tangent, line)
        return (end, slope, form), None

    def finished(state: tuple, leads: Any) -> Swept:
        u, du, form = state
        inverse = solve(u, unit)
        form = None if form is None else inverse.T @ form @ inverse
        growth = log_determinant(xp.asarray(leads)) if measured else None
        return Swept(transposed(du @ inverse), form, growth)

    def compiled(state: tuple, row: tuple[_Shears, _Changes | None]) -> tuple:
        kicks = _kicks(system, jax.tree.map(lambda x: x[None], row[0]))[0]
        return cross(state, kicks, *row)

    state, wanted = (unit, start, None), channel if sloped else None
    if sloped:
        rows = start_slope(system, start, channel)
        state = unit, start, rows[:, size:] - rows[:, :size] @ start
    if in_jax(system):
        rows = _prepared(system, system.sectors, turned, wanted)
        return finished(*jax.lax.scan(jax.checkpoint(compiled, prevent_cse=False), state, rows))
    leads = []
    few, many = (max(_HELD // (NODES * n), 1) for n in (size**2, size))
    for low in range(0, len(turned), many):
        part = Sectors(*(x[low : low + many] for x in system.sectors))
        shears, changes = _prepared(system, part, turned[low : low + many], wanted)
        for first in range(0, len(part.r), few):
            group = _Shears(*(x[first : first + few] for x in shears))
            for i, (kicks, *own) in enumerate(
                zip(_kicks(system, group), *group, strict=True), first
            ):
                state, lead = cross(
                    state, kicks, _Shears(*own), changes and _Changes(*(x[i] for x in changes))
                )
                leads.append(lead)
    return finished(state, leads)
