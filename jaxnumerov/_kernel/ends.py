"""Conversions between (u, u′) and the scheme's own (y, d) at the ends of segments.

The hybrid schemes compute ỹ = y + (Z·y)″/240 + … rather than y. Applying that filter on the way
in and undoing it on the way out is what makes them of sixth order when the potential varies.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._core.arrays import AnyArray, polynomial, settled
from .._grids.maps import Geometry
from .._grids.routes import Route
from .._methods import cell
from .._methods.base import Method, State
from .._methods.entire import COTH, product
from .equation import Equation, overshoot, uncapped


class Matrix(NamedTuple):
    """A 2 × 2 matrix of arrays, row by row."""

    a: AnyArray
    b: AnyArray
    c: AnyArray
    d: AnyArray

    def __call__(self, state: State) -> State:
        return self.a * state[0] + self.b * state[1], self.c * state[0] + self.d * state[1]

    def after(self, other: "Matrix") -> "Matrix":
        (a, c), (b, d) = self((other.a, other.c)), self((other.b, other.d))
        return Matrix(a, b, c, d)

    def pick(self, index: AnyArray) -> "Matrix":
        return jax.tree.map(lambda entry: entry[index], self)


# For a method fitted at the local frequency, the response to a slow change in Z is known to all
# orders in Z: the factor of Z′·y′ is (coth²√Z - 2/3 - 1/Z)/8Z, which starts as 1/120.
_SHIFT = [term / 8 for term in product(COTH, COTH)[2:8]]
_SWELL = [(n + 1) * term / 2 for n, term in enumerate(_SHIFT)]


def filter_terms(method: Method, z: AnyArray, slope: AnyArray, curvature: AnyArray) -> State:
    """The factors of y and y′ in ỹ - y."""
    if not method.gain:
        return jnp.zeros_like(z), jnp.zeros_like(z)
    gain = z * z * polynomial(method.gain[2:], z)
    return gain + (1 + gain) * curvature * polynomial(_SWELL, z), (1 + gain) * slope * polynomial(
        _SHIFT, z
    )


def _stencils(equation: Equation, index: AnyArray) -> list[AnyArray]:
    """Z at the first two nodes and between them, then its derivatives. A capped Z is flat."""
    terms = [term[index] for term in equation.terms]
    moments = cell.moments(0)
    slopes = [cell.stencil(t, order) for order in (1, 2) for t in (0, 1)]
    stencils = [cell.stencil(0), cell.stencil(1), *moments, *slopes]
    applied = [cell.apply(stencils, term) for term in terms]
    nodes = (
        overshoot(uncapped([t[i] for t in terms], equation.weights)) for i in range(len(index))
    )
    capped = settled(lax.stop_gradient(reduce(jnp.maximum, nodes))) > 0
    flat = equation.at(index[0])
    return [
        jnp.where(capped, flat if i < 3 else 0, uncapped([t[i] for t in applied], equation.weights))
        for i in range(len(stencils))
    ]


def _inward(method: Method, rows: list[AnyArray], step: AnyArray, bend: AnyArray) -> Matrix:
    """From (u, u′) at the end of a segment to (ỹ, d) at the next node."""
    m = Matrix(*cell.increment(*rows[2:5]))
    here, there = (settled(filter_terms(method, rows[i], rows[5 + i], rows[7 + i])) for i in (0, 1))
    added = there[0] * (1 + m.a) + there[1] * m.c, there[0] * m.b + there[1] * (1 + m.d)
    rise = m.a + added[0], m.b + added[1]
    root = jnp.sqrt(step)
    unmap = Matrix(1 / root, 0.0, -bend / root, root)
    return Matrix(1 + rise[0], rise[1], rise[0] - here[0], rise[1] - here[1]).after(unmap)


def conversions(
    method: Method, equation: Equation, nodes: Geometry, route: Route
) -> tuple[Matrix, Matrix]:
    """For each segment, the matrices into the scheme and out of it. u′ is along the route."""
    index = jnp.stack([route.heads, route.tails], axis=1)
    sign = route.direction * jnp.array([1.0, -1.0])[:, None, None]
    step, bend = nodes.step[index[0], None], nodes.bend[index[0], None]
    both = settled(_inward(method, _stencils(equation, index), step, sign * bend))
    # Leaving a segment is the inverse of entering it from the other side.
    a, b, c, d = both.pick(1)
    scale = 1 / (a * d - b * c)
    return both.pick(0), settled(Matrix(d * scale, (b - d) * scale, c * scale, (a - c) * scale))
