"""Shooting from one end or from both, and the derivative rule that serves every method.

Let a link M carry the unit state y to λ·z, and let y⊥ and z⊥ be their duals, with y ∧ y⊥ = 1.
A change in the problem turns y by δy = w·y⊥, and z by w′·z⊥. The Wronskian of the solution with
its variation gives

    λ·w′ - μ·w = z ∧ δM·y,      λ = M·y ∧ z⊥,      μ = z ∧ M·y⊥.

With the states known, λ, μ and the right side are found for all links side by side. What stays
sequential is this recurrence, which is solved in the direction in which the state was shot. The
duals are constants, so the rule is regular where u or u′ vanishes, and can be differentiated again.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import Array, square_modulus, xp
from ..._core.control import scan, stacked, stop_gradient
from ..._core.derivatives import jvp, unchanged, with_rule
from ..._equation.waves import State
from .links import Links, wedge
from .sweep import Ratio, at_edges, ratio_of, to_end


class Shot(NamedTuple):
    """Unit states at every edge, in the links' units, with slopes towards the right.

    Those from the left have derivatives up to the matching point, and those from the right
    beyond it. Further on, each has lost the solution that the other end asks for.
    """

    left: State
    right: State | None
    #: The index of the matching point among the edges.
    matching: Array | None
    #: The squared sine of the angle between the two states at each edge, in the plane of (k·u, u′),
    #: and that k. Neither has a derivative.
    sines: Array | None = None
    wavenumber: Array | None = None

    def along(self) -> tuple[State, State]:
        """The state before and after each sector, from the end that it belongs to."""
        before, after = (State(self.left.u[s], self.left.du[s]) for s in (np.s_[:-1], np.s_[1:]))
        if self.right is None:
            return before, after
        (u, du), left = self.right[:2], self.on_left()
        return (
            State(xp.where(left, before.u, u[:-1]), xp.where(left, before.du, du[:-1])),
            State(xp.where(left, after.u, u[1:]), xp.where(left, after.du, du[1:])),
        )

    def on_left(self) -> Array:
        """Which sectors lie left of the matching point."""
        sectors = np.arange(len(self.left.u) - 1)[:, None]
        return sectors >= 0 if self.matching is None else sectors < self.matching


def dual(state: State) -> State:
    """y⊥ for a unit state y."""
    u, du = stop_gradient(state[:2])
    return State(-du.conj(), u.conj())


def in_units(state: State, unit: Array) -> State:
    """(u/√h, √h·u′). With 1/h for h, it converts back."""
    root = xp.sqrt(unit)
    return state._replace(u=state.u / root, du=state.du * root)


def _unit_state(x: Ratio) -> State:
    u = 1 / xp.sqrt(1 + square_modulus(x.ratio))
    return State(u + xp.zeros_like(x.ratio), u * x.ratio, x.zeros)


def _start(state: State) -> Ratio:
    size = abs(state.u) + abs(state.du)
    return ratio_of(state._replace(u=state.u / size, du=state.du / size))


def _recurrence(starts: Array, gains: Array, sources: Array) -> Array:
    """w at every edge, where each is gain·w + source of the one before."""
    rest = scan(lambda w, row: (row[0] * w + row[1],) * 2, starts, (gains, sources))[1]
    return xp.concatenate([starts[None], rest])


def _turned(state: State, w: Array) -> State:
    across = dual(state)
    return State(w * across.u, w * across.du, unchanged(state.zeros))


def _shot_rule(primals: Any, tangents: Any) -> tuple[Shot, Shot]:
    links, shot = primals[0], _shot(*primals)
    before, after = shot.along()

    def initial(index: int, unit: State) -> Array:
        """w at an end, from the change in the state that was given there."""
        given, flip = primals[index], 1 if index == 1 else -1
        size = wedge(State(given.u, flip * given.du), dual(unit))
        change = jvp(lambda moved: flip * wedge(given, moved), given, tangents[index])[1]
        return change / size**2

    image, pulled, change = links.sensitivity(tangents[0], before, after)
    forward, backward = wedge(image, dual(after)), wedge(pulled, dual(before))
    w = initial(1, State(shot.left.u[0], shot.left.du[0]))
    if shot.right is None:
        gain, weight = stacked(backward / forward, 1 / forward)
        return shot, Shot(_turned(shot.left, _recurrence(w, gain, weight * change)), None, None)
    # The recurrence from the right runs beside that from the left, with the sectors reversed.
    left = shot.on_left()
    inverse = 1 / xp.where(left, forward, backward)
    gain, weight = stacked(xp.where(left, backward, forward) * inverse, inverse)
    source, v = weight * change, initial(2, State(shot.right.u[-1], shot.right.du[-1]))
    gains = xp.stack([xp.where(left, gain, 0), xp.where(left, 0, gain)[::-1]], axis=1)
    both = _recurrence(xp.stack([w, v]), gains, xp.stack([source, -source[::-1]], axis=1))
    turned = _turned(shot.left, both[:, 0]), _turned(shot.right, both[::-1, 1])
    return shot, Shot(*turned, *unchanged(shot[2:]))


@with_rule(_shot_rule)
def _shot(links: Links, left: State, right: State | None) -> Shot:
    starts = [_start(left)] if right is None else [_start(left), _start(right)]
    from_left, *back = map(_unit_state, at_edges(links, starts))
    if not back:
        return Shot(from_left, None, None)
    from_right = jax.tree.map(lambda x: x[::-1], back[0]._replace(du=-back[0].du))
    # The two disagree least where the nearest state is large, and there both are accurate.
    k = links.outline().wavenumber()
    first, second = (
        square_modulus(k * s.u) + square_modulus(s.du) for s in (from_left, from_right)
    )
    sines = square_modulus(k * wedge(from_left, from_right)) / (first * second)
    return Shot(from_left, from_right, xp.argmin(sines, axis=0), sines, k)


def _end_rule(primals: Any, tangents: Any) -> tuple[State, State]:
    shot, change = _shot_rule((*primals, None), (*tangents, None))
    state = jax.tree.map(lambda x: x[-1], shot.left)
    return state, State(change.left.u[-1], change.left.du[-1], unchanged(state.zeros))


@with_rule(_end_rule)
def _end(links: Links, start: State) -> State:
    return _unit_state(to_end(links, _start(start)))


def _fitted(links: Links, state: State, edge: int) -> State:
    """A state from a boundary in the links' units, and with the shape and type of their results."""
    like = links.like
    zeros = None if state.zeros is None else state.zeros + like.real
    return in_units(State(state.u + like, state.du + like, zeros), links.unit[edge])


def shoot(links: Links, start: State) -> State:
    """(u, u′) at the right end up to a factor, such that a real u is positive, and its zeros."""
    return in_units(_end(links, _fitted(links, start, 0)), 1 / links.unit[-1])


def shoot_both_ways(links: Links, left: State, right: State | None) -> Shot:
    """The states from `left` and from `right`, whose slope is towards the left."""
    return _shot(
        links, _fitted(links, left, 0), None if right is None else _fitted(links, right, -1)
    )


def mismatch(links: Links, left: State, right: State) -> Array:
    """The Wronskian of the two solutions at the matching point, which is 0 at an eigenvalue."""
    shot = shoot_both_ways(links, State(left.u, left.du), State(right.u, right.du))
    assert shot.right is not None
    here = np.arange(len(shot.left.u))[:, None] == shot.matching
    return xp.where(here, wedge(shot.left, shot.right), 0).sum(0)
