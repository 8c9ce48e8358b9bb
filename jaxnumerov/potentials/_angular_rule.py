"""The quadrature in θ that projects a surface on Legendre polynomials, and its error.

The angles from 0 to π/2 are cut into panels, each of which has a mirror image beyond π/2. On a
panel, V is replaced by its polynomial in θ through Chebyshev's points, whose product with
P_λ(cos θ)·sin θ is integrated exactly. So one set of values serves every λ, and the last terms of
the polynomials show the error. In θ, a factor such as sin θ is as smooth as cos θ is.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._core.arrays import EPS, Array, xp
from .._core.control import jit, stop_gradient

#: The points of a panel. A single one then holds a polynomial in cos θ up to about the degree 12.
NODES = 33
_X = chebyshev.chebpts2(NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_X, NODES - 1))
#: The terms that stand for the error. A kink can hide from one or two, but not from four.
_LAST = _TO_SERIES[-4:]
#: Round-off in a surface, over its largest value at that radius or over the depth of its well.
_ROUNDING = 16 * EPS
#: Where the highest value is this many times the lowest, and as many times the depth of the well,
#: a wall keeps every wave out. An atom of the molecule makes a pole there that no rule integrates.
_WALL = 1e8
#: Numbers near this size have lost digits to underflow.
_UNDERFLOW = 1e-290

Edges = tuple[float, ...]


def cosines(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(2, panels, NODES) cos θ on the panels between these angles, and on their mirror images."""
    own = np.cos(low[:, None] + (high - low)[:, None] * (_X + 1) / 2)
    return np.stack([own, -own])


def panel_errors(values: Array, measure: Array) -> Array:
    """(radii, panels) what each adds to the error in the mean of V over all directions.

    `values` are (radii, 2, panels, NODES), and `measure` is each panel's range of cos θ.
    """
    return abs((values - values[..., :1]) @ _LAST.T).max(-1).mean(1) * measure


def allowed_error(values: Array, depth: Array, tol: float | Array) -> Array:
    """For each radius, from the (radii, angles) `values` of a surface whose well has this `depth`.

    A tail may be the difference of larger numbers, and then has the round-off of the well.
    """
    real = xp.real(values)
    wall = (depth > 0) & (real.max(1) > _WALL * xp.maximum(real.min(1), depth))
    return xp.where(wall, np.inf, tol * abs(values).max(1) + _ROUNDING * depth + _UNDERFLOW)


class Rule(NamedTuple):
    #: (2, panels, NODES), and (panels,) the range of cos θ.
    cosines: np.ndarray
    measure: np.ndarray
    #: (panels·NODES, orders) from the values on one half to V_λ; and (orders,) λ.
    weights: np.ndarray
    orders: np.ndarray


@lru_cache(maxsize=8)
def rule_of(edges: Edges, orders: tuple[int, ...]) -> Rule:
    low, high, each = np.array(edges[:-1]), np.array(edges[1:]), np.array(orders)
    x, weights = legendre.leggauss(NODES + max(orders))
    half = (high - low)[:, None] / 2
    theta = low[:, None] + half * (x + 1)
    factors = legendre.legvander(np.cos(theta), max(orders))[..., each] * (each + 0.5)
    factors = factors * (half * weights * np.sin(theta))[..., None]
    projection = (chebyshev.chebvander(x, NODES - 1) @ _TO_SERIES).T @ factors
    return Rule(
        cosines(low, high), np.cos(low) - np.cos(high), projection.reshape(-1, len(each)), each
    )


@jit
def projected(rule: Rule, values: Array, depth: Array, tol: Array) -> tuple[Array, Array]:
    """(radii, orders) V_λ from the (radii, angles) `values`; and its error where that is too large.

    The error is in proportion to the largest value, and is 0 at the other radii.
    """
    # A wall that has overflowed in any direction is infinite on average.
    infinite = (xp.real(values) == np.inf).any(1, keepdims=True)
    values = xp.where(infinite, 0, values)
    # Without its isotropic part, and folded about π/2, a surface that has either symmetry gives
    # exact zeros, and so do its derivatives.
    isotropic = values[:, :1]
    front, back = xp.split(values - isotropic, 2, axis=1)
    terms = xp.where(rule.orders % 2, (front - back) @ rule.weights, (front + back) @ rule.weights)
    terms = terms + isotropic * (rule.orders == 0)
    fixed, plain = stop_gradient((values, terms))
    peak = abs(fixed).max(1)
    # Any other term that is only round-off loses its value, but keeps its derivative.
    noise = (rule.orders > 0) & (abs(plain) < _ROUNDING * (2 * rule.orders + 1) * peak[:, None])
    terms = xp.where(infinite & (rule.orders == 0), np.inf, terms - xp.where(noise, plain, 0))
    error = panel_errors(fixed.reshape(-1, *rule.cosines.shape), rule.measure).sum(1)
    return terms, xp.where(error > allowed_error(fixed, depth, tol), error / peak, 0)
