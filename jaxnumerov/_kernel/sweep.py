"""The scan over steps, and its derivative.

XLA fuses a loop body into one vectorised pass only if it has a single output. So the solution is
carried as one ratio, which also keeps it from overflowing, and a real ratio travels with its node
count as the two parts of a complex number.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, branch, repeat_last
from .._methods.base import Method, State, level, unpack
from .ends import Matrix
from .equation import combine

#: Blocks times elements that the derivative works on at once, to stay in cache.
_TILE = 4096


class Blocks(NamedTuple):
    """What differs from block to block, on the first axis. See `Route`."""

    terms: tuple[AnyArray, ...]
    mask: AnyArray
    opens: AnyArray


class Course(NamedTuple):
    """All that a sweep passes through."""

    blocks: Blocks
    weights: tuple[AnyArray, ...]
    #: Into each segment from the one before; None for a single segment.
    junctions: Matrix | None
    count: AnyArray
    closed: AnyArray


class Front(NamedTuple):
    """The solution between two blocks, and how often it has changed sign if it is real."""

    ratio: AnyArray
    nodes: AnyArray


#: `sweep`, or `scan_blocks` where forward mode is enough: its slopes are cheaper.
Scan = Callable[[Method, bool, Course, Front], Front]


def entered(junctions: Matrix | None, opens: AnyArray, ratio: AnyArray) -> State:
    """The state at the start of a block."""
    return unpack(ratio) if junctions is None else junctions.pick(opens)(unpack(ratio))


_node = jax.jit(combine, inline=True)


def _nodes(terms: tuple[AnyArray, ...], weights: tuple[AnyArray, ...]) -> list[AnyArray]:
    """Z at each node of a block. XLA fuses separate arrays better than slices of one."""
    return [_node([term[..., i] for term in terms], weights) for i in range(terms[0].shape[-1])]


@partial(jax.jit, static_argnums=(0, 1))
def scan_blocks(method: Method, record: bool, course: Course, start: Front) -> Front:
    """The front after the last block or, if `record`, before each block and after the last.

    Only forward mode works through this. `sweep` is the same with every derivative.
    """
    real = not jnp.iscomplexobj(start.ratio)

    def block(closed: bool, index: AnyArray, carry: Any) -> Any:
        packed, history = carry
        terms, mask, opens = jax.tree.map(lambda x: x[index], course.blocks)
        z = _nodes(terms, course.weights)
        state = entered(course.junctions, opens, packed.real if real else packed)
        states = [state, *method.advance(state, z, mask, closed, scaled=True)]
        # Within reach of the series, two steps cannot hold two nodes.
        levels = [level(state) for state in states[:: 1 if closed else 2]]
        new = states[-1][1] / levels[-1]
        if real:
            pairs = zip([1.0, *levels], levels, strict=False)
            new = lax.complex(
                new, packed.imag + sum(jnp.where(a * b < 0, 1.0, 0.0) for a, b in pairs)
            )
        return new, history.at[index + 1].set(new) if record else None

    packed = lax.complex(*start) if real else start.ratio
    size = len(course.blocks.mask)
    history = jnp.broadcast_to(packed, (size + 1, *packed.shape)) if record else None
    count = size if course.count is None else course.count
    packed, history = branch(
        course.closed,
        lambda closed: lax.fori_loop(0, count, partial(block, closed), (packed, history)),
    )
    packed = history if record else packed
    return Front(packed.real, packed.imag) if real else Front(packed, jnp.zeros_like(packed.real))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sweep(method: Method, record: bool, course: Course, start: Front) -> Front:
    """`scan_blocks`, differentiable to any order in either mode."""
    return scan_blocks(method, record, course, start)


@sweep.defjvp
def _sweep_rule(method: Method, record: bool, primals: Any, tangents: Any) -> Any:
    # With the ratio known before each block, the blocks can be differentiated side by side. What
    # stays sequential is a linear recurrence with one term a block.
    (course, start), (moved, start_moved) = primals, tangents
    fronts = sweep(method, True, course, start)
    size = len(course.blocks.mask)
    tiles = -(-size * start.ratio.size // _TILE)
    width = -(-size // tiles)
    padded = -(-size // width) * width
    mask = jnp.pad(course.blocks.mask, [(0, padded - size), (0, 0)])
    rows = (fronts.ratio[:-1], course.blocks.terms, moved.blocks.terms, mask)
    rows = (*rows, jnp.pad(course.blocks.opens, (0, padded - size)))
    rows = jax.tree.map(lambda x: repeat_last(x, padded).reshape(-1, width, *x.shape[1:]), rows)

    def enter(junctions: Matrix | None, opens: AnyArray, ratio: AnyArray) -> AnyArray:
        state = entered(junctions, opens, ratio)
        return state[1] / level(state)

    @jax.checkpoint
    def tile(change: AnyArray, row: Any) -> Any:
        ratio, terms, terms_moved, mask, opens = row
        gain, source = 1.0, 0.0
        if course.junctions is not None:
            _, gain = jax.jvp(partial(enter, course.junctions, opens), (ratio,), (1 + 0 * ratio,))
            ratio, source = jax.jvp(
                lambda junctions: enter(junctions, opens, ratio),
                (course.junctions,),
                (moved.junctions,),
            )
        z, z_moved = jax.jvp(
            _nodes,
            (terms, course.weights),
            (terms_moved, moved.weights),
        )
        by_ratio, by_z = branch(
            course.closed, partial(method.sensitivities, ratio, z, mask.T[..., None])
        )
        links = (by_ratio * gain, by_ratio * source + sum(map(jnp.multiply, by_z, z_moved)))
        change, changes = lax.scan(lambda x, link: (link[0] * x + link[1],) * 2, change, links)
        return change, changes if record else None

    change, changes = lax.scan(tile, start_moved.ratio, rows)
    if record:
        change = jnp.concatenate([start_moved.ratio[None], changes.reshape(padded, -1)[:size]])
    else:
        fronts = jax.tree.map(lambda x: x[size if course.count is None else course.count], fronts)
    return fronts, Front(change, jnp.zeros_like(fronts.nodes))
