"""An exponentially fitted symmetric four-step method, standing in for that of Raptis.

With f = h²y″ it reads δ⁴y + 3·δ²y = 3f + (5/4)·δ²f + b·δ⁴f. That is exact for polynomials of
degree five whatever b is. b = 17/240 gives the classical sixth-order method; here b makes it
exact for exp(±√Z·t) too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from ..._core.arrays import Array, polynomial, xp
from ..._core.control import scan
from ..._equation.waves import State
from ..chain.links import sign_change
from ..entire import BEND, product, quotient, switched
from . import magnus
from .scheme import DifferenceScheme, Steps


def _series() -> list[float]:
    curve = [*BEND, *[0.0] * 12]
    square = product(curve, curve)
    top = [square[n] + 3 * curve[n] - 1.25 * curve[n - 1] for n in range(3, len(curve))]
    return quotient(top, square[2:])[:20]


_SERIES = _series()


def weight(z: Array) -> Array:
    """The fitted coefficient b."""

    def closed(z: Array, cosh: Array, sinhc: Array) -> Array:
        curve = 2 * cosh - 2
        return (curve**2 + 3 * curve - z * (3 + 1.25 * curve)) / (z * curve**2)

    return switched(z, _SERIES, closed)


def explicit_part(curves: Sequence[Array], f: Sequence[Array], b: Array) -> Array:
    """The next δ²y less b times the next f, from the last two δ²y and the last four f."""
    second = f[3] - 2 * f[2] + f[1]
    fourth = -4 * f[3] + 6 * f[2] - 4 * f[1] + f[0]
    return 3 * f[2] + 1.25 * second + b * fourth - curves[0] - curves[1]


@dataclass(frozen=True, repr=False)
class FourStep(DifferenceScheme):
    """Each sector starts afresh from two values, which also stops parasitic solutions growing."""

    name: str = "four-step"
    order: int = 6
    reach: float = 5.5
    block: int = 16

    def advance(self, steps: Steps, state: State) -> State:
        z, active = steps.z(slice(None)), steps.active
        y, d = state.u + xp.zeros_like(z[0]), state.du + xp.zeros_like(z[0])
        values, rises, slope = [y - d], [], None
        for i in range(3):
            m = magnus.increment(*magnus.apply(magnus.moments(i), z))
            slope = (d - m.a * values[0]) / m.b if slope is None else slope
            rises.append(m.a * values[i] + m.b * slope)
            slope = slope + m.c * values[i] + m.d * slope
            values.append(values[i] + rises[i])

        def step(carry: Any, row: Any) -> Any:
            (y, d, curves, f, zeros), (b, ahead, taken) = carry, row
            curve = (explicit_part(curves, f, b) + b * ahead * (y + d)) / (1 - b * ahead)
            new, zeros = y + d + curve, zeros + sign_change(y, y + d + curve)
            moved = (new, d + curve, (curves[1], curve), (*f[1:], ahead * new), zeros)
            return jax.tree.map(lambda new, old: xp.where(taken, new, old), moved, carry), None

        curves = (rises[1] - rises[0], rises[2] - rises[1])
        zeros = sign_change(y, values[2]) + sign_change(values[2], values[3])
        start = (values[3], rises[2], curves, tuple(z[i] * values[i] for i in range(4)), zeros)
        b = weight(z[2:-2]) if steps.closed else polynomial(_SERIES[:13], z[2:-2])
        new, rise, _, _, zeros = scan(step, start, (b, z[4:], active[2:]))[0]
        # A sector has either no steps or at least seven.
        used = active[0]
        zeros = None if state.zeros is None else state.zeros + xp.where(used, zeros, 0)
        return State(xp.where(used, new, y), xp.where(used, rise, d), zeros)
