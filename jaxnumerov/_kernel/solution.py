"""From (u, u′) at one end of the interval to the other end, or to every node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, branch
from .._grids.routes import Route
from .._grids.samples import Samples
from .._methods.base import Method, State, level, unpack
from .ends import Matrix, conversions, filter_terms
from .equation import Channel, combine, equation
from .sweep import Blocks, Course, Front, Scan, entered, sweep


class Journey(NamedTuple):
    course: Course
    start: Front
    #: The `level` of the first state, by which `start` has been divided.
    size: AnyArray
    #: Out of each segment.
    exits: Matrix


def prepare(
    samples: Samples, method: Method, channel: Channel, start: State, route: Route
) -> Journey:
    """Set out along `route` with `start` = (u, u′), where a real u is not negative."""
    z = equation(samples, channel)
    entries, exits = conversions(method, z, samples.nodes, route)
    junctions = None
    if len(route.closes) > 1:
        joined = entries.pick(slice(1, None)).after(exits.pick(slice(-1)))
        junctions = jax.tree.map(
            lambda entry, unit: jnp.concatenate([jnp.full_like(entry[:1], unit), entry]),
            joined,
            Matrix(1, 0, 0, 1),
        )
    state = entries.pick(0)(start)
    size = level(state)
    blocks = Blocks(tuple(term[route.window] for term in z.terms), route.mask, route.opens)
    course = Course(blocks, z.weights, junctions, route.count, z.closed)
    return Journey(course, Front(state[1] / size, jnp.where(size.real < 0, 1.0, 0.0)), size, exits)


def _last(route: Route) -> AnyArray:
    """The last real segment."""
    return jnp.argmax(route.closes)


def shoot(
    samples: Samples, method: Method, channel: Channel, start: State, scan: Scan = sweep
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """(u, u′) at the right end up to a factor, and the zeros of a real u before it."""
    journey = prepare(samples, method, channel, start, samples.forward)
    front = scan(method, False, journey.course, journey.start)
    u, du = journey.exits.pick(_last(samples.forward))(unpack(front.ratio))
    return u, du, front.nodes + (u.real < 0)


class Solution(NamedTuple):
    """u·exp(log) at every node, and u′·exp(log) along the route at its last."""

    u: AnyArray
    log: AnyArray
    end: State
    end_log: AnyArray


def _amplitudes(growth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Running products along the first axis, as a unit phase and a real logarithm."""
    real = not jnp.iscomplexobj(growth)
    logs = (
        lax.complex(jnp.log(abs(growth)), jnp.where(growth < 0, 1.0, 0.0))
        if real
        else jnp.log(growth)
    )
    logs = lax.scan(lambda total, log: (total + log, total + log), jnp.zeros_like(logs[0]), logs)[1]
    return 1 - 2 * lax.stop_gradient(logs.imag % 2) if real else jnp.exp(1j * logs.imag), logs.real


def trace(
    samples: Samples, method: Method, channel: Channel, start: State, route: Route
) -> Solution:
    """The solution at every node: a sweep, then all blocks again side by side."""
    journey = prepare(samples, method, channel, start, route)
    course = journey.course
    ratios = sweep(method, True, course, journey.start).ratio
    state = entered(course.junctions, route.opens, ratios[:-1])
    z = combine([term.T for term in course.blocks.terms], course.weights)
    mask = route.mask.T[..., None]
    states = branch(course.closed, lambda closed: method.advance(state, z, mask, closed, False))
    phase, log = _amplitudes(jnp.concatenate([journey.size[None], level(states[-1])]))

    y = jnp.stack([state[0] - state[1], state[0], *(y for y, _ in states)])
    by_y, by_slope = filter_terms(method, z[1:-1], (z[2:] - z[:-2]) / 2, jnp.diff(z, 2, axis=0))
    slope = (y[2:] - y[:-2]) / 2 / (1 + z[1:-1] / 6)
    y = (y[1:-1] - by_slope * slope) / (1 + by_y)
    inner = y * jnp.sqrt(samples.nodes.step[route.window.T[1:-1], None]) * phase[:-1]

    closes = route.closes
    u, du = (x * phase[closes] for x in journey.exits(unpack(ratios[closes])))
    # A node that stands for r = 0 lies just off it.
    opening = start[0] + jnp.zeros_like(u[0])
    if samples.origin:
        opening += jnp.where(samples.from_zero & (route.direction > 0), samples.nodes.r[0], 0)
    values = jnp.concatenate([inner.swapaxes(0, 1).reshape(-1, u.shape[-1]), opening[None], u])
    logs = [jnp.repeat(log[:-1], method.block, axis=0), jnp.zeros_like(log[:1]), log[closes]]
    last = _last(route)
    return Solution(
        values[route.slot],
        jnp.concatenate(logs)[route.slot],
        (u[last], du[last]),
        log[closes[last]],
    )
