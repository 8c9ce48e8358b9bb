"""Taylor steps for x²u″ = (l(l+1) + 2g·x - e·x²)·u along a line in the complex plane.

This is the Coulomb equation in units of the matching radius: g = ηρ and e = ρ². Both stay finite
at the threshold, and real for bound states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray

_TERMS = 30
_DECAY = 20.0


class Wave(NamedTuple):
    """A solution exp(log)·(u, du/dx), and the zeros passed on the way to it."""

    u: AnyArray
    du: AnyArray
    log: AnyArray
    nodes: AnyArray


def _local(l: AnyArray, g: AnyArray, e: AnyArray, x: AnyArray) -> tuple[AnyArray, ...]:
    """The bracket as a polynomial in the relative distance from x."""
    return l * (l + 1) + (2 * g - e * x) * x, 2 * (g - e * x) * x, -e * x * x


def _stride(local: tuple[AnyArray, ...]) -> AnyArray:
    """A relative step of under about two radians, well inside the radius of convergence."""
    q0, q1, q2 = (abs(q) for q in lax.stop_gradient(local))
    return 1 / (4 + jnp.sqrt(q0 + 2 * q1 ** (2 / 3) + jnp.sqrt(q2)) / 2)


def walk(l: AnyArray, g: AnyArray, e: AnyArray, x: AnyArray, u: AnyArray, du: AnyArray) -> Wave:
    """Carry (u, du/dx) from `x`, which has no derivative, to x = 1."""

    def step(carry: tuple[AnyArray, Wave]) -> tuple[AnyArray, Wave]:
        x, wave = carry
        q0, q1, q2 = local = _local(l, g, e, x)
        room = _stride(local) * abs(x)
        target = jnp.where(abs(1 - x) <= room, 1, x + room * jnp.sign(1 - x))
        t = (target - x) / x

        def term(n: AnyArray, carry: Any) -> Any:
            (c0, c1, c2, c3), u, du = carry
            new = t * t * ((q0 - n * (n - 1)) * c2 + t * (q1 * c1 + t * q2 * c0))
            new = (new - 2 * t * n * (n + 1) * c3) / ((n + 1) * (n + 2))
            return (c1, c2, c3, new), u + new, du + (n + 2) * new

        rise, zero = wave.du * t * x, jnp.zeros_like(wave.u)
        start = ((zero, zero, wave.u, rise), wave.u + rise, rise)
        _, u, du = lax.fori_loop(0, _TERMS, term, start, unroll=3)
        du = du / jnp.where(x == 1, 1, t * x)
        size = lax.stop_gradient(abs(u) + abs(du) * room)
        nodes = wave.nodes + ((u.real < 0) != (wave.u.real < 0))
        moved = Wave(u / size, du / size, wave.log + jnp.log(size), nodes)
        return target, jax.tree.map(lambda old, new: jnp.where(x == 1, old, new), wave, moved)

    zero = jnp.zeros_like(u.real)
    start = (x, Wave(u, du, zero, zero))
    return lax.while_loop(lambda carry: (abs(carry[0] - 1) > 0).any(), step, start)[1]


def decaying(l: AnyArray, g: AnyArray, e: AnyArray, x: AnyArray, direction: AnyArray) -> Wave:
    """At x = 1, up to a factor, the solution that decays from `x` along `direction`.

    It starts from the WKB slope, so far out that the error in that dies away on the way back.
    """

    def rate(x: AnyArray) -> tuple[AnyArray, AnyArray]:
        local = _local(l, *lax.stop_gradient((g, e)), x)
        root = jnp.sqrt(local[0] if jnp.iscomplexobj(x) else abs(local[0])) / x
        return jnp.where((root * direction).real < 0, -root, root), _stride(local) * abs(x)

    def march(carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        x, decay = carry
        root, room = rate(x)
        room = jnp.where(decay < _DECAY, room, 0)
        return x + room * direction, decay + room * (root * direction).real

    start = (x, jnp.zeros_like(x.real))
    x = lax.while_loop(lambda carry: (carry[1] < _DECAY).any(), march, start)[0]
    return walk(l, g, e, x, jnp.ones_like(x), -rate(x)[0])
