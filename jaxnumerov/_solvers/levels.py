"""Locating levels: a phase that counts the states below an energy, and its roots."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import EPS, AnyArray
from .._core.roots import Root, by_autodiff, newton
from .._core.status import MAX_N
from .._grids.routes import Route
from .._grids.samples import Samples
from .._kernel.equation import Channel, ceiling, energy_at, equation, launch
from .._kernel.solution import prepare
from .._kernel.sweep import sweep
from .._methods.base import LAG, Method, State, level, unpack
from .._special.outgoing import coulomb_tail, free_outgoing


def threshold(samples: Samples) -> AnyArray:
    """The limit of the potential at infinity."""
    if not samples.radial:
        return jnp.inf
    return samples.end_values[1] - (
        0 if samples.coulomb is None else samples.coulomb / samples.ends[1]
    )


def rydberg(samples: Samples, principal: AnyArray) -> AnyArray:
    """The level of the Coulomb tail alone with this principal quantum number."""
    charge = jnp.minimum(samples.coulomb, 0)
    return threshold(samples) - charge**2 / (4 * samples.kinetic * principal**2)


def highest(samples: Samples, n: AnyArray, l: AnyArray) -> AnyArray:
    """An energy that level `n` does not exceed, if it exists."""
    if samples.coulomb is None:
        return threshold(samples) + jnp.zeros_like(l)
    # Even a hard wall at r_max would push the tail's levels up by less than this.
    pushed = jnp.sqrt(jnp.maximum(-samples.coulomb, 0) * samples.ends[1] / samples.kinetic)
    return rydberg(samples, n + l + 3 + pushed)


def outside_only(samples: Samples, root: Root, energy: AnyArray) -> AnyArray:
    """`energy`, but for states that lie wholly in the Coulomb tail the closed form.

    Their phase is a sheer step within the interval, from which no derivative can be had.
    """
    fixed = lax.stop_gradient(samples)
    binding = threshold(fixed) - root.x
    principal = jnp.sqrt((threshold(fixed) - rydberg(fixed, 1.0)) / binding)
    remote = (abs(root.value) > 1e-3) & (abs(principal - jnp.round(principal)) < 1e-9 * principal)
    return jnp.where(remote, rydberg(samples, jnp.where(remote, jnp.round(principal), 1)), energy)


def _tail(samples: Samples, channel: Channel) -> tuple[State, AnyArray]:
    """(u, -u′) of the decaying solution at the right end, and its zeros further out."""
    zero, r_max = jnp.zeros_like(channel.energy), samples.ends[1]
    if not samples.radial:
        return (zero, zero + 1), zero
    e = channel.energy - threshold(samples) + (0 if channel.drop is None else channel.drop)
    e = e * r_max**2 / samples.kinetic
    e = jnp.where(e < -1e-24, e, -1e-24)
    if samples.coulomb is None:
        return (zero + 1, -free_outgoing(channel.l, -jnp.sqrt(-e))[0] / r_max), zero
    g = zero + samples.coulomb * r_max / (2 * samples.kinetic)
    # The walk through the tail passes each of its zeros, so their number must have a limit.
    least = lax.stop_gradient((jnp.minimum(g, 0) / (4 * MAX_N)) ** 2)
    wave = coulomb_tail(channel.l, g, jnp.where(e < -least, e, -least))
    sign = jnp.where(wave.u < 0, -1.0, 1.0)
    return (sign * wave.u, -sign * wave.du / r_max), wave.nodes


def both_ways(samples: Samples, channel: Channel, checking: AnyArray, function: Any) -> Any:
    """`function(start, route)` from the left and from the right, stacked; and the tail's zeros."""
    tail, zeros = _tail(samples, channel)
    sides = ((launch(samples, channel, checking), samples.forward), (tail, samples.backward))
    starts, routes = jax.tree.map(lambda *pair: jnp.stack(pair), *sides)
    count = samples.forward.count
    return jax.vmap(lambda start, route: function(start, route._replace(count=count)))(
        starts, routes
    ), zeros


def counting_phase(method: Method, energy: AnyArray, args: Any, copies: int = 1) -> AnyArray:
    """A phase that rises with the energy, and is n·π at level n.

    It is the sum of the Prüfer angles of the solutions from the left and from the right. They
    meet where they disagree least, which is where the nearest state is large. If the elements are
    several `copies` of a batch, all meet where the first does, so that they can be subtracted.
    """
    samples, channel, checking = args
    channel, route = channel._replace(energy=energy), samples.forward

    def side(start: State, route: Route) -> Any:
        journey = prepare(samples, method, channel, start, route)
        return sweep(method, True, journey.course, journey.start), journey.course.junctions

    (fronts, junctions), outside = both_ways(samples, channel, checking, side)
    junctions, size = junctions and junctions.pick(0), len(energy) // copies
    count = len(route.mask) if route.count is None else route.count

    def slopes(block: AnyArray, element: AnyArray) -> tuple[AnyArray, ...]:
        """Before a block: u′/u from the left, u′ and u from the right, and the zeros of both."""
        state, facing = unpack(fronts.ratio[0, block, element]), jnp.maximum(count - block, 0)
        if junctions is not None:
            state = junctions.pick((route.opens[block], element))(state)
        right = fronts.ratio[1, facing, element]
        zeros = fronts.nodes[0, block, element] + fronts.nodes[1, facing, element]
        return state[1] / level(state), right, 1 + (2 * LAG - 1) * right, zeros + (level(state) < 0)

    z = lax.stop_gradient(equation(samples, jax.tree.map(lambda x: x[:size], channel)))
    here, ahead = z.at(route.window[:, 1]), z.at(route.window[:, -1])
    span = samples.nodes.r if samples.radial else samples.ends[1] - samples.ends[0]
    floor = lax.stop_gradient(samples.nodes.step / span)[route.window[:, 1], None]
    square = abs(here) + abs(ahead - here) / method.block + floor**2
    left, right, value, _ = lax.stop_gradient(slopes(np.arange(len(route.mask)), np.s_[:size]))
    gap = (
        (left * value + right) ** 2 * square / ((square + left**2) * (square * value**2 + right**2))
    )
    meeting = jnp.argmin(jnp.where(route.mask[:, :1], gap, jnp.inf), axis=0)
    scale = jnp.tile(jnp.sqrt(square[meeting, np.arange(size)]), copies)
    left, right, value, zeros = slopes(jnp.tile(meeting, copies), np.arange(len(energy)))
    return jnp.pi * (zeros + outside) - jnp.arctan(left / scale) - jnp.arctan2(right, scale * value)


def _wkb_phase(samples: Samples, method: Method, channel: Channel) -> AnyArray:
    """Roughly the `counting_phase`, from a few of the nodes."""
    route, z = samples.forward, equation(samples, channel)
    local = z.at(route.window[:, method.block // 2])
    # The offset bounds the slope at turning points.
    offset = 0.5 / route.mask.sum()
    wavenumber = jnp.where(local < 0, -local, 0) / jnp.sqrt(abs(local) + offset**2)
    walls = (z.at(route.heads[0, 0]) < 0) * 1.0 + (z.at(route.tails[0, -1]) < 0) * (
        not samples.radial
    )
    return route.mask.sum(1) @ wavenumber - jnp.pi * (0.5 + walls / 4)


def _differences(
    method: Method, args: Any, spread: AnyArray, detailed: bool, energy: AnyArray
) -> Any:
    """The phase and its slope; if `detailed`, also ⟨V⟩ within r_max and the weight beyond.

    These only steer the iteration and scale its tolerance, so differences will do. They are twice
    as fast as autodiff here and compile in half the time. Derivatives of a level are exact.
    `spread` is the energy over which the phase changes by its own size.
    """
    samples, channel, checking = args
    room = jnp.minimum(abs(threshold(samples) - energy), spread)
    small = 1e-7 * room + 1e-13 * spread + 64 * EPS * abs(energy)
    energies, sizes, zero = [energy, energy - small], [energy - small - energy], 0 * energy
    copies = 4 if detailed else 2
    channel = jax.tree.map(lambda x: jnp.tile(x, copies), channel)
    if detailed:
        drop = 1e-4 * abs(threshold(samples) - energy) + small if samples.radial else small
        energies, sizes = [*energies, energy, energy], [*sizes, zero - 1e-7, drop]
        spin = jnp.concatenate([zero, zero, zero + 1e-7, zero])
        channel = channel._replace(spin=spin, drop=jnp.concatenate([zero, zero, zero, -drop]))
        samples = replace(samples, spin_orbit=samples.potential)
    phases = counting_phase(method, jnp.concatenate(energies), (samples, channel, checking), copies)
    phase, *others = phases.reshape(copies, -1)
    # A level in another well adds a step of π, which says nothing about this one.
    changes = [other - phase - jnp.pi * jnp.round((other - phase) / jnp.pi) for other in others]
    slope, *rates = (change / size for change, size in zip(changes, sizes, strict=True))
    return phase, jnp.maximum(abs(slope), 1e-6 / spread), tuple(rate / slope for rate in rates)


def locate(
    samples: Samples,
    method: Method,
    channel: Channel,
    n: AnyArray,
    rtol: AnyArray,
    checking: AnyArray = False,
    detailed: bool = False,
) -> tuple[Root, AnyArray]:
    """Level `n`, from the channel's energy or, if that is NaN, from WKB. Nothing is differentiated.

    Also says whether the grid, rather than the threshold, limited the search. If `detailed`, the
    root's extras are the mean kinetic energy and the weight beyond r_max.
    """
    samples, channel, n = lax.stop_gradient((samples, channel, n))
    bound, top = highest(samples, n, channel.l), ceiling(samples, channel, method.reach)
    lowest = energy_at(samples, channel, 0.0, exact=True)
    if samples.coulomb is not None:
        lowest = jnp.minimum(lowest, rydberg(samples, channel.l + 0.5))
    limits = (lowest, jnp.minimum(bound, top))
    known = ~jnp.isnan(channel.energy)
    guess = newton(
        by_autodiff(lambda energy: _wkb_phase(samples, method, channel._replace(energy=energy))),
        jnp.where(known, channel.energy, limits[1]),
        rtol=1e-2,
        limits=limits,
        target=jnp.pi * n,
        iterations=jnp.where(known.all(), 1, 60),
    )
    spread = jnp.minimum((n + 1) / abs(guess.slope), abs(limits[1] - lowest))
    root = newton(
        partial(_differences, method, (samples, channel, checking), spread, detailed),
        jnp.where(known, channel.energy, guess.x),
        # Beside a level in another well a difference overstates the slope, so trust the phase.
        rtol=4 * EPS,
        atol=rtol * (n + 1),
        limits=limits,
        target=jnp.pi * n,
        extras=2 * detailed,
    )
    if detailed:
        inside, outside = root.extra[0], jnp.clip(abs(root.extra[1]), 0, 1)
        kinetic = root.x - inside - (outside * threshold(samples) if samples.radial else 0)
        root = root._replace(extra=(jnp.minimum(kinetic, 2 * (root.x - lowest)), outside))
    return root, top < bound
