"""Normalised bound states on a refined grid that goes on beyond r_max."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import EPS, AnyArray, namespace, on_host, peek, repeat_last, rung
from .._core.roots import implicit
from .._grids.maps import stretch
from .._grids.samples import Samples, Snapshot, evaluate, lay_out
from .._kernel.equation import Channel, cleaned, launch
from .._kernel.solution import trace
from .._methods.base import Method
from .._problems import PotentialFunction
from . import driver
from .interpolation import Curve, interpolate
from .levels import both_ways, counting_phase, locate
from .measure import capacity

#: Levels closer than this, relatively, cannot be told apart. They are split by a tilt of V.
_UNRESOLVED, _TILT = 1e-12, 1e-10
#: Round-off mixes levels that are closer than this, so they are orthogonalised.
_CLOSE = 1e-5
_TAIL_STEPS, _TAIL_DEPTH = 2048, 250.0


class Levels(eqx.Module):
    """What a result keeps, to find its wavefunctions later. The arrays are flat."""

    shot: Snapshot
    energy: AnyArray
    n: AnyArray
    l: AnyArray
    ok: AnyArray
    symmetric: AnyArray
    tail_steps: int = eqx.field(static=True)


class States(NamedTuple):
    curve: Curve
    #: Quadrature weights in r, and each state's decay constant past the last node.
    weights: AnyArray
    decay: AnyArray
    found: AnyArray


def remember(job: driver.Job, answer: driver.Answer) -> Levels:
    shot, domain, inputs = driver.for_wavefunctions(job, answer), job.domain, job.elements.safe
    symmetric, steps = np.False_, _TAIL_STEPS
    if not domain.radial:
        mirrored = evaluate(domain.potential, domain.ends[0] + domain.ends[1] - shot.nodes.r)
        size = abs(shot.potential) + abs(shot.potential).min()
        symmetric = (
            abs(mirrored - shot.potential)
            <= 1e-13 * size + 1e-14 * abs(answer.measured.values["energy"]).sum()
        ).all()
    elif domain.coulomb is not None and (nodes := peek(inputs["n"] + inputs["l"])) is not None:
        steps = rung(int(128 * nodes.max(initial=0)), steps, 2)
    measured = answer.measured
    return Levels(
        shot,
        measured.values["energy"],
        inputs["n"],
        inputs["l"],
        measured.status == 0,
        symmetric,
        min(steps, 2**20),
    )


def _extended(levels: Levels, block: int) -> Samples:
    """The samples of a Line, or those of a Radial problem with its tail appended."""
    shot = levels.shot
    traced = not on_host(levels)
    if not shot.radial:
        return lay_out(shot, block, capacity(shot.counts, block, traced), two_way=True)
    xp, r_max, charge = (
        namespace(levels),
        shot.edges[-1],
        0.0 if shot.coulomb is None else shot.coulomb,
    )
    limit = shot.end_values[1] - charge / r_max
    square = xp.where(
        levels.ok, xp.maximum((limit - levels.energy) / shot.kinetic, 1e-24 / r_max**2), np.nan
    )
    slow, fast = (
        xp.where(levels.ok.any(), x, 1 / r_max**2)
        for x in (xp.where(levels.ok, square, np.inf).min(), xp.where(levels.ok, square, 0).max())
    )
    near = xp.minimum(r_max, fast**-0.5)
    far = near + _TAIL_DEPTH * slow**-0.5 + 2 * xp.maximum(-charge, 0) / (shot.kinetic * slow)
    near, far = lax.stop_gradient((near, far)) if traced else (near, far)
    tail = stretch(near[None], far[None], np.array([levels.tail_steps]), np.array([True]))
    tail = tail._replace(r=tail.r - near + r_max)
    values = limit + charge / tail.r
    room = capacity((*shot.counts, levels.tail_steps), block, traced)
    samples = lay_out(shot, block, room, two_way=True, beyond=(tail, values))
    ends = xp.stack([shot.edges[0], tail.r[-1]])
    return replace(samples, ends=ends, end_values=values[np.array([-1, -1])], coulomb=None)


def _energies(
    method: Method, samples: Samples, channel: Channel, n: AnyArray
) -> tuple[Channel, AnyArray]:
    """The channel at its levels to full precision, tilted where unresolved; and success."""
    samples, channel = lax.stop_gradient((samples, channel))

    def polish(channel: Channel, _: None) -> Any:
        root, _ = locate(samples, method, channel, n, 4 * EPS)
        scale = abs(root.x) + (n + 1) / abs(root.slope)
        sides = jax.tree.map(lambda x: jnp.tile(x, 2), channel)
        energy = jnp.concatenate([root.x - _UNRESOLVED * scale, root.x + _UNRESOLVED * scale])
        phase = counting_phase(method, energy, (samples, sides, False)).reshape(2, -1)
        crowded = (abs(phase / jnp.pi - n) > 0.75).any(0)
        polished = channel._replace(energy=root.x)
        return polished._replace(spin=jnp.where(crowded, _TILT * scale, 0)), (polished, root.found)

    return jax.tree.map(lambda x: x[-1], lax.scan(polish, channel, length=2)[1])


def _joined(samples: Samples, method: Method, channel: Channel) -> AnyArray:
    """The solutions from the left and from the right, joined where their product is largest."""
    sides, _ = both_ways(samples, channel, False, partial(trace, samples, method, channel))
    size = lax.stop_gradient(jnp.log(abs(sides.u)) + sides.log).sum(0)
    meeting = jnp.argmax(size, axis=0)
    u, log = (jnp.take_along_axis(x, meeting[None, None], axis=1) for x in (sides.u, sides.log))
    left = jnp.arange(len(size))[:, None] <= meeting
    value, log = (jnp.where(left, *x) for x in (sides.u / u, sides.log - log))
    return jnp.sign(u[0]) * value * jnp.exp(log)


def _with_parity(curve: Curve, centre: AnyArray, n: AnyArray) -> AnyArray:
    """The part of each state that has the parity of `n`, positive in its first lobe."""
    u = (curve.u + (1 - 2 * (n % 2)) * interpolate(curve, 2 * centre - curve.r)) / 2
    lobe = jnp.argmax(abs(u) > 1e-3 * abs(u).max(0), axis=0)
    size = jnp.take_along_axis(u, lobe[None], axis=0)
    # A state in a central well has lobes too small to see, and its sign is right already.
    own = jnp.take_along_axis(curve.u, lobe[None], axis=0)
    return u * jnp.where(abs(own) > abs(size) / 2, jnp.sign(own * size), jnp.sign(size))


def _orthonormal(
    u: AnyArray, weights: AnyArray, channel: Channel, n: AnyArray, ok: AnyArray
) -> AnyArray:
    """Symmetric orthogonalisation among close levels, by the Newton–Schulz iteration."""
    u = u * lax.rsqrt(weights @ u**2)
    if len(n) > 2048:
        return u
    energy, alike = (
        lax.stop_gradient(channel.energy),
        (channel.l[:, None] == channel.l) & ok[:, None] & ok,
    )
    same = alike & (n[:, None] == n)
    close = alike & ~same & (abs(energy[:, None] - energy) <= _CLOSE * abs(energy).max())
    share, unit = 1 / jnp.maximum(same.sum(0), 1), jnp.eye(len(n))
    overlaps = unit + jnp.where(close, (u.T * weights) @ u, 0)
    overlaps += same * (1 - unit)

    def improve(mixing: AnyArray, _: None) -> Any:
        excess = jnp.where(close | same, mixing.T @ overlaps @ mixing - same, 0)
        return mixing - mixing @ (share[:, None] * excess) / 2, None

    return u @ lax.scan(improve, unit, length=8)[0]


@partial(jax.jit, static_argnums=0)
def _solve(
    method: Method,
    samples: Samples,
    energy: AnyArray,
    n: AnyArray,
    l: AnyArray,
    ok: AnyArray,
    symmetric: AnyArray,
) -> States:
    samples, _ = cleaned(samples)
    r, (low, high) = samples.nodes.r, samples.ends
    centre = (low + high) / 2
    # The tilt keeps a mirror symmetry, since parity tells mirrored wells apart.
    place = lax.stop_gradient((r - centre) / (high - low))
    shape = jnp.where(symmetric, 4 * place**2, place)
    if samples.radial:
        shape = lax.stop_gradient(
            jnp.minimum(r / r[samples.forward.heads[0, jnp.argmax(samples.forward.closes)]], 1) - 1
        )
    samples = replace(samples, spin_orbit=shape)
    channel, found = _energies(method, samples, Channel(energy, l, 0 * energy), n)
    energy = implicit(partial(counting_phase, method), channel.energy, (samples, channel, False))
    channel = channel._replace(energy=energy)
    lead = launch(samples, channel)[0]
    curve = Curve(r, _joined(samples, method, channel), lead, samples.forward)
    u = curve.u
    if not samples.radial:
        u = u + lax.stop_gradient(jnp.where(symmetric, _with_parity(curve, centre, n) - u, 0))
    weights = (
        (samples.weights * samples.nodes.step).at[0].add(jnp.where(samples.from_zero, 0, r[0]))
    )
    square = (samples.end_values[1] - energy) / samples.kinetic
    decay = jnp.sqrt(jnp.where(samples.radial & (square > 0), square, 1 / (high - low) ** 2))
    return States(
        curve._replace(u=_orthonormal(u, weights, channel, n, ok & found)), weights, decay, found
    )


def solve(levels: Levels, method: Method) -> States:
    size = len(levels.n)
    width = rung(size, 4, 4) if on_host(levels) and size <= 64 else size
    arrays = [repeat_last(x, width) for x in (levels.energy, levels.n, levels.l, levels.ok)]
    states = _solve(method, _extended(levels, method.block), *arrays, levels.symmetric)
    curve = states.curve._replace(u=states.curve.u[:, :size], lead=states.curve.lead[:size])
    return States(curve, states.weights, states.decay[:size], states.found[:size])


@jax.jit
def values(states: States, r: AnyArray) -> AnyArray:
    """(points, states)"""
    beyond = jnp.maximum(r - states.curve.r[-1], 0)
    return interpolate(states.curve, r) * jnp.exp(-beyond[:, None] * states.decay)


@jax.jit
def _occupied(r: AnyArray, u: AnyArray) -> AnyArray:
    size = abs(lax.stop_gradient(u)).max(1)
    return jnp.where(size > 1e-30 * size.max(), r, r[size.argmax()])


def weighted(f: PotentialFunction, r: AnyArray, weights: AnyArray, u: AnyArray) -> AnyArray:
    """weights·f(r). `f` is not asked about places that no state reaches."""
    if not callable(f):
        raise TypeError(f"f must be a function of r, not {f!r}.")
    return weights * evaluate(f, _occupied(r, u))


@jax.jit
def on_common_points(first: States, second: States) -> tuple[AnyArray, ...]:
    """Gauss points and weights between the nodes of both, and both sets of states on them."""
    cuts = jnp.sort(jnp.concatenate([first.curve.r, second.curve.r]))
    points, weights = np.polynomial.legendre.leggauss(4)
    half = jnp.diff(cuts)[:, None] / 2
    r = (cuts[:-1, None] + half * (1 + points)).ravel()
    return r, (half * weights).ravel(), values(first, r), values(second, r)
