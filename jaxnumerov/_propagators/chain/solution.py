"""A solution at every edge, with its size: the running product of the links' growth factors."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, is_complex, square_modulus, xp
from ..._core.control import stop_gradient
from ..._core.derivatives import jvp, with_rule
from ..._equation.waves import State
from .links import Links, wedge
from .shooting import dual, in_units, shoot_both_ways


class Solution(NamedTuple):
    """(u, u′)·exp(log) at each edge. `log` is real."""

    u: Array
    du: Array
    log: Array

    def pick(self, index: Array | int) -> "Solution":
        return Solution(*(x[index] for x in self))


def _running(factors: Array) -> tuple[Array, Array]:
    """Running products along the first axis, as a unit phase and a real logarithm."""
    square = square_modulus(factors)
    log = xp.cumsum(xp.log(square), axis=0) / 2
    if is_complex(factors):
        return xp.exp(1j * xp.cumsum(xp.angle(factors), axis=0)), log
    return 1 - 2 * (xp.cumsum(xp.where(factors < 0, 1.0, 0.0), axis=0) % 2), log


def _image(links: Links, states: State) -> State:
    """Each of `states` after its own sector, at its true size."""
    return links.specialised(lambda links: links.cross(links.sectors, states, True))


def _bracket_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    links, y, z = primals
    image, pulled, change = links.sensitivity(tangents[0], y, z)
    rest = jvp(lambda s: wedge(pulled, s[0]) + wedge(s[1], image), (y, z), tuple(tangents[1:]))[1]
    return wedge(z, image), change + rest


@with_rule(_bracket_rule)
def _bracket(links: Links, y: State, z: State) -> Array:
    """z ∧ M·y for each link M."""
    return wedge(z, _image(links, y))


def _sized(links: Links, states: State, phase: Array, log: Array) -> Solution:
    u, du, *_ = in_units(states, 1 / links.unit)
    return Solution(u * phase, du * phase, log)


def from_left(links: Links, start: State) -> Solution:
    """The solution that is `start` at the left end."""
    shot = shoot_both_ways(links, State(start.u, start.du), None)
    before, after = shot.along()
    first = wedge(in_units(start, links.unit[0]), dual(State(before.u[0], before.du[0])))
    growth = xp.concatenate([first[None], -_bracket(links, before, dual(after))])
    return _sized(links, shot.left, *_running(growth))


def from_right(links: Links, start: State) -> Solution:
    """The solution that is `start` at the right end, where its slope is towards the left."""
    u, du, log = from_left(links.mirrored(), start)
    return Solution(u[::-1], -du[::-1], log[::-1])


def shoot_and_wind(links: Links, start: State) -> tuple[State, Array]:
    """As `shoot`, with the angle through which a complex u turns.

    A real one turns by π at a zero.
    """
    shot = shoot_both_ways(links, State(start.u, start.du), None)
    end = in_units(State(shot.left.u[-1], shot.left.du[-1]), 1 / links.unit[-1])
    links, (before, after) = stop_gradient((links, shot.along()))
    phase, _ = _running(wedge(_image(links, before), dual(after)))
    turned = xp.concatenate([xp.ones_like(phase[:1]), phase[:-1]])
    true = State(before.u * turned, before.du * turned, xp.zeros_like(phase.real))
    zeros = _image(links, true).zeros
    assert zeros is not None
    # Absorption turns u clockwise, and emission the other way.
    last, sense = phase[-1], xp.sign(after.du[-1].imag)
    rest = xp.arctan(last.imag / xp.where(last.real == 0, 1e-300, last.real))
    return end, np.pi * zeros.sum(0) + sense * rest


def joined(links: Links, left: State, right: State) -> Solution:
    """An eigenfunction: the solutions from both ends, joined where `log` is 0.

    A real one starts out positive from the left.
    """
    shot = shoot_both_ways(links, State(left.u, left.du), State(right.u, right.du))
    assert shot.right is not None and shot.matching is not None
    (before, after), on_left = shot.along(), shot.on_left()
    edges = np.arange(len(shot.left.u))[:, None]
    # Right of the matching point, the factor that is well conditioned is 1/λ, which is μ.
    y, z = (
        State(xp.where(on_left, a.u, b.u), xp.where(on_left, a.du, b.du))
        for a, b in ((before, dual(before)), (dual(after), after))
    )
    growth = _bracket(links, y, z)
    growth = xp.where(on_left, -growth, 1 / xp.where(on_left, 1, growth))
    phase, log = _running(xp.concatenate([xp.ones_like(growth[:1]), growth]))
    # The two states at the matching point are parallel, and differ by this factor.
    here = edges == shot.matching
    factor = xp.where(here, wedge(shot.left, dual(shot.right)), 0).sum(0)
    states = State(
        xp.where(edges <= shot.matching, shot.left.u, factor * shot.right.u),
        xp.where(edges <= shot.matching, shot.left.du, factor * shot.right.du),
    )
    return _sized(links, states, phase, log - stop_gradient(xp.where(here, log, 0).sum(0)))
