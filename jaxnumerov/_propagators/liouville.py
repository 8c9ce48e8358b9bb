"""A kinetic and a weight that vary, within one panel.

With ds = dx/kinetic the equation is d²u/ds² = kinetic·(V - E·weight)·u, and du/ds is the flux that
stays continuous. A method then chooses its own coordinate τ. With h = ds/dτ, b = h′/2h and u =
√h·y,

    y″ = (h²·kinetic·(V - E·weight) + b² - b′)·y,      (u/√h, √h·du/ds) = (y, y′ + b·y).

The derivatives are those of the polynomial through ln h on the panel. The same polynomial converts
at the panel's ends, so their errors cancel, and the user's functions need no derivatives.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._core.arrays import EPS, Array, xp
from .._core.control import stop_gradient
from .._equation.functions import Medium
from .._special.gauss import INTEGRAL, NODES, POINTS, TO_LEGENDRE, WEIGHTS, legendre_at

#: d/dt, on the coefficients of P_n(2t - 1).
_SLOPE = np.vstack([legendre.legder(np.eye(NODES), scl=2), np.zeros(NODES)])
_AT_NODES, _AT_ENDS = legendre_at(POINTS), legendre_at(np.array([0.0, 1.0]))
_ORDERS = (2 * np.arange(NODES) + 1.0)[:, None]
#: No larger term is taken for round-off.
_NOISIEST = 1e-13


def log_series(values: Array) -> tuple[Array, Array]:
    """For (NODES, panels) values: the first, and the series of ln(value/first) and two derivatives.

    Terms that are mere round-off are left out, since a short panel would magnify them. The last
    ones show its size, which grows with the distance from x = 0.
    """
    first = stop_gradient(values[0])
    series = TO_LEGENDRE @ xp.log(values / first)
    sizes = abs(stop_gradient(series)) / _ORDERS**0.5
    noise = xp.clip(4 * sizes[-6:].max(0), 4 * EPS, _NOISIEST)
    series = series - stop_gradient(xp.where(sizes < noise, series, 0))
    return first, xp.stack([series, _SLOPE @ series, _SLOPE @ _SLOPE @ series])


def even_term(kinetic: Array) -> Array:
    """b² - b′ at the nodes, where τ is linear in x."""
    _, slope, bend = _AT_NODES @ log_series(kinetic)[1]
    return slope**2 / 4 + bend / 2


class Transformed(NamedTuple):
    """A panel in Liouville's coordinate, dτ ∝ √(weight/kinetic)·dx."""

    #: Z at E = 0, at the nodes and as the coefficients of P_n(2τ - 1); and -dZ/dE, a constant.
    values: Array
    series: Array
    weight: Array
    #: (2, panels) h and b at its ends.
    unit: Array
    bend: Array


def transformed(width: Array, potential: Array, medium: Medium[Array]) -> Transformed:
    """The functions are given as (NODES, panels)."""
    (kinetic, of_kinetic), (weight, of_weight) = map(log_series, medium)
    speed = xp.exp(_AT_NODES @ (of_weight[0] - of_kinetic[0]) / 2)
    mean = WEIGHTS @ speed
    length = width * xp.sqrt(weight / kinetic) * mean
    # ln h and ln(dτ/dt) with their derivatives by t, at the nodes and then at the ends.
    both = np.vstack([_AT_NODES, _AT_ENDS])
    log, slope, bend = both @ (of_kinetic + of_weight) / -2
    pace, hurry, _ = both @ (of_weight - of_kinetic) / 2
    inverse = mean * xp.exp(-pace)
    b, rise = slope * inverse / 2, (bend - slope * hurry) * inverse**2 / 2
    z = length**2 * potential / medium.weight + (b * b - rise)[:NODES]
    shares = WEIGHTS[:, None] * speed / mean
    average = (shares * z).sum(0)
    rest = (shares * (z - average))[..., None] * legendre_at(INTEGRAL[:-1] @ speed / mean)
    series = xp.concatenate([average[None], (_ORDERS * rest.sum(0).T)[1:]])
    unit = length / (xp.sqrt(kinetic) * xp.sqrt(weight)) * xp.exp(log[NODES:])
    return Transformed(z, series, length**2, unit, b[NODES:])
