"""An exponentially fitted symmetric four-step method, standing in for that of Raptis.

With f = h²y″ it reads δ⁴y + 3·δ²y = 3f + (5/4)·δ²f + b·δ⁴f. That is exact for polynomials of
degree five whatever b is. b = 17/240 gives the classical sixth-order method; here b makes it
exact for exp(±√Z·t) too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, polynomial
from . import cell
from .base import Method, State
from .entire import BEND, product, quotient, switched


def _series() -> list[float]:
    curve = [*BEND, *[0.0] * 12]
    square = product(curve, curve)
    top = [square[n] + 3 * curve[n] - 1.25 * curve[n - 1] for n in range(3, len(curve))]
    return quotient(top, square[2:])[:20]


_SERIES = _series()


def weight(z: AnyArray) -> AnyArray:
    """The fitted coefficient b."""

    def closed(z: AnyArray, cosh: AnyArray, sinhc: AnyArray) -> AnyArray:
        curve = 2 * cosh - 2
        return (curve**2 + 3 * curve - z * (3 + 1.25 * curve)) / (z * curve**2)

    return switched(z, _SERIES, closed)


def explicit_part(curves: Sequence[AnyArray], f: Sequence[AnyArray], b: AnyArray) -> AnyArray:
    """The next δ²y less b times the next f, from the last two δ²y and the last four f."""
    second = f[3] - 2 * f[2] + f[1]
    fourth = -4 * f[3] + 6 * f[2] - 4 * f[1] + f[0]
    return 3 * f[2] + 1.25 * second + b * fourth - curves[0] - curves[1]


@dataclass(frozen=True, repr=False)
class FourStep(Method):
    """Each block starts afresh from two values, which also stops parasitic solutions growing."""

    name: str = "four-step"
    order: int = 6
    reach: float = 5.5
    block: int = 16

    def advance(
        self, state: State, z: Sequence[AnyArray], mask: AnyArray, closed: bool, scaled: bool
    ) -> list[State]:
        nodes = jnp.stack(list(z))
        y, d, _ = jnp.broadcast_arrays(*state, nodes[0])
        values, rises, slope = [y - d], [], None
        for i in range(3):
            m = cell.increment(*cell.apply(cell.moments(i), nodes))
            slope = (d - m[0] * values[0]) / m[1] if slope is None else slope
            rises.append(m[0] * values[i] + m[1] * slope)
            slope = slope + m[2] * values[i] + m[3] * slope
            values.append(values[i] + rises[i])

        def step(carry: Any, row: Any) -> Any:
            (y, d, curves, f), (b, ahead, active) = carry, row
            curve = (explicit_part(curves, f, b) + b * ahead * (y + d)) / (1 - b * ahead)
            moved = (
                y + d + curve,
                d + curve,
                (curves[1], curve),
                (*f[1:], ahead * (y + d + curve)),
            )
            moved = jax.tree.map(lambda new, old: jnp.where(active, new, old), moved, carry)
            return moved, moved[:2]

        curves = (rises[1] - rises[0], rises[2] - rises[1])
        start = (values[3], rises[2], curves, tuple(nodes[i] * values[i] for i in range(4)))
        b = weight(nodes[2:-2]) if closed else polynomial(_SERIES[:13], nodes[2:-2])
        ys, ds = lax.scan(step, start, (b, nodes[4:], mask[2:]))[1]
        states = [(values[2], rises[1]), (values[3], rises[2]), *zip(ys, ds, strict=True)]
        # A block has either no steps or at least seven.
        return [(jnp.where(mask[0], a, y), jnp.where(mask[0], b, d)) for a, b in states]
