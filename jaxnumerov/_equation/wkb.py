"""The semiclassical estimate of a level, from which every planner starts.

In y″ = (curve - E·weight)·y, a solution turns through the action ∫√(E·weight - curve) dx between
its turning points, and level n lies where that is about (n + ½)·π. Coupled channels have several
adiabatic curves, each of which holds states of its own.
"""

from typing import Any

import numpy as np

from .._core.arrays import Array, Value, xp
from .._core.control import fori_loop

#: Beside a critical end, the curve is 0 but for noise when it is measured by the square of the rate
#: at which the coefficients change. Raised by this much, that noise holds no state.
CRITICAL_MARGIN = 1e-3
#: A level is found to this fraction of its distance from the bottom, or from the ceiling if that is
#: nearer. WKB itself is no better for low levels.
_PRECISION = 0.01
#: A bracket is halved at most this often, which exhausts the digits of a float.
_MOST_HALVINGS = 52
#: Under `jit`, energies lie within this many e-folds of 1, and are found to 1e-8 of their size.
_DECADES, _HALVINGS = 200.0, 36
#: A larger k² counts as this, so that sums stay floats.
_FASTEST = 1e200


def cells(gaps: Array) -> Array:
    """The width of each point in the trapezoidal rule, from the `gaps` between the points."""
    none = np.zeros(1)
    return (xp.concatenate([gaps, none]) + xp.concatenate([none, gaps])) / 2


def action(widths: Array, square: Array) -> Array:
    """For each curve, ∫k dx over where the (…, points, curves) `square` of k is positive."""
    return widths @ xp.sqrt(xp.clip(square, 0, _FASTEST))


def half_waves(actions: Array) -> Array:
    """How many half waves the (…, curves) `actions` hold.

    Only whole ones count, and the part that is nearest to being whole: many shallow curves do not
    add up to a state.
    """
    whole = xp.floor(actions / np.pi)
    return whole.sum(-1) + (actions / np.pi - whole).max(-1)


def level(
    curves: np.ndarray,
    widths: np.ndarray,
    count: float,
    weight: np.ndarray | float = 1.0,
    ceiling: float = np.inf,
) -> float:
    """The least energy at which the `curves` hold `count` half waves, or else the `ceiling`.

    The curves are (points,) or (points, curves), and each point stands for its share of the
    `widths`. They may span any number of decades, so the search starts among their own values.
    """
    weight = np.reshape(weight, (-1, 1))
    curves = curves.reshape(len(curves), -1)
    energies = curves / weight

    def holds(energy: float) -> bool:
        return bool(half_waves(action(widths, energy * weight - curves)) >= count)

    marks = np.sort(energies[energies < ceiling])
    if not marks.size or (ceiling < np.inf and not holds(ceiling)):
        return float(ceiling)
    first, last = 0, len(marks)
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (first, middle) if holds(marks[middle]) else (middle, last)
    low = marks[first]
    # A flat box over the points that are allowed by now is an upper bound.
    length = (widths @ (np.sqrt(weight) * (energies <= low))).max()
    high = min(marks[last] if last < len(marks) else ceiling, low + (np.pi * count / length) ** 2)
    for _ in range(_MOST_HALVINGS):
        if high - low <= _PRECISION * min(high - marks[0], ceiling - low):
            break
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(high)


def bisected_level(
    curve: Array, widths: Array, count: Value, weight: Value, ceiling: Value
) -> Array:
    """As `level` for one curve, in a fixed number of steps, which `jit` needs.

    The bracket is halved in ±ln|E|, which covers any units.
    """

    def energy(t: Array) -> Array:
        return xp.sign(t) * xp.exp(abs(t) - _DECADES)

    def halve(_: Any, bracket: Array) -> Array:
        middle = bracket.mean()
        holds = action(widths, energy(middle) * weight - curve) >= np.pi * count
        return xp.where(holds == np.array([False, True]), middle, bracket)

    bracket = np.array([-2.0, 2.0]) * _DECADES + 0 * widths[0] + 0 * xp.sign(curve[0])
    return xp.minimum(energy(fori_loop(0, _HALVINGS, halve, bracket)[1]), ceiling)
