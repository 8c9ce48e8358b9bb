"""Taylor steps for x²u″ = (l(l+1) + 2g·x - e·x²)·u along a line in the complex plane.

This is the Coulomb equation in units of the matching radius: g = ηρ and e = ρ². Both stay finite
at the threshold, and real for bound states.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Value, in_jax, is_complex, xp
from .._core.control import fori_loop, stop_gradient, while_loop
from .._core.duals import value_of

_TERMS = 30
#: The steps in a leg of a walk. Each is of two e-folds at most, so nothing overflows within one.
_LEG = 48
#: E-folds of decay in which the error of a WKB start dies away.
_DECAY = 20.0


class Wave(NamedTuple):
    """A solution exp(log)·(u, du/dx), and the zeros passed on the way to it."""

    u: Array
    du: Array
    log: Array
    zeros: Array


class Coulomb(NamedTuple):
    """The constants of the equation."""

    l: Array
    g: Array
    e: Array

    def around(self, x: Array) -> tuple[Array, Array, Array]:
        """The bracket as a polynomial in the relative distance from x."""
        l, g, e = self
        return l * (l + 1) + (2 * g - e * x) * x, 2 * (g - e * x) * x, -e * x * x

    def stride(self, x: Array) -> Array:
        """A step of under about two radians, well inside the radius of convergence."""
        q0, q1, q2 = map(abs, stop_gradient(self).around(x))
        return abs(x) / (4 + xp.sqrt(q0 + 2 * q1 ** (2 / 3) + xp.sqrt(q2)) / 2)

    def towards(self, x: Array, end: Value) -> Array:
        room = self.stride(x)
        return xp.where(abs(end - x) <= room, end, x + room * xp.sign(end - x))

    def step(self, x: Array, target: Array, u: Array, du: Array) -> tuple[Array, Array]:
        """(u, du/dx) at `target`."""
        (q0, q1, q2), t = self.around(x), (target - x) / x
        q1, q2 = t * q1, t * t * q2

        def term(n: Any, carry: Any) -> Any:
            (c0, c1, c2, c3), u, du = carry
            new = t * ((q0 - n * (n - 1)) * c2 + q1 * c1 + q2 * c0) - 2 * n * (n + 1) * c3
            new = new * (t / ((n + 1) * (n + 2)))
            return (c1, c2, c3, new), u + new, du + (n + 2) * new

        rise = du * t * x
        zero = xp.zeros_like(rise)
        _, u, rise = fori_loop(0, _TERMS, term, ((zero, zero, u + zero, rise), u + rise, rise))
        return u, xp.where(t == 0, du, rise / xp.where(t == 0, 1, t * x))


def _moved(wave: Wave, u: Array, du: Array, stride: Array) -> Wave:
    size = stop_gradient(abs(u) + abs(du) * stride)
    zeros = wave.zeros + ((u.real < 0) != (wave.u.real < 0))
    return Wave(u / size, du / size, wave.log + xp.log(size), zeros)


def _path(equation: Coulomb, x: Array) -> np.ndarray:
    """The points of a walk from `x` to 1, on a first axis. Its legs are laid out side by side."""
    marks = [x]
    while ((distance := abs(marks[-1] - 1)) > 0).any():
        # Far from x = 1, strides are in proportion to x.
        left = (1 + distance) * np.exp(-_LEG * equation.stride(marks[-1]) / (1 + distance)) - 1
        marks.append(np.where(left > 0, 1 + left * np.sign(x - 1), 1))
    points, ends = [np.array(marks[:-1] or marks)], np.array(marks[1:] or marks)
    while (abs(points[-1] - ends) > 0).any():
        points.append(np.asarray(equation.towards(points[-1], ends)))
    path = np.stack(points, axis=1).reshape(-1, *x.shape)
    moves = (abs(np.diff(path, axis=0)) > 0).reshape(len(path) - 1, x.size).any(1)
    return path[np.append(True, moves)]


def walk(equation: Coulomb, x: Array, u: Array, du: Array) -> Wave:
    """Carry (u, du/dx) from `x`, which has no derivative, to x = 1."""
    wave = Wave(u, du, xp.zeros_like(u.real), xp.zeros_like(u.real))
    if in_jax(equation, x, u):

        def advance(carry: tuple[Array, Wave]) -> tuple[Array, Wave]:
            x, wave = carry
            target = equation.towards(x, 1)
            return target, _moved(wave, *equation.step(x, target, *wave[:2]), abs(target - x))

        return while_loop(lambda carry: (abs(carry[0] - 1) > 0).any(), advance, (x, wave))[1]
    # NumPy is faster with all steps side by side, as matrices.
    path, columns = _path(stop_gradient(equation), x), np.eye(2).reshape(2, 2, 1, *[1] * x.ndim)
    # These are (steps, 2, elements): what each step makes of (1, 0), and of (0, 1).
    by_u, by_du = np.moveaxis(np.stack(equation.step(path[:-1], path[1:], *columns)), 0, 2)
    strides = abs(np.diff(path, axis=0))
    for start in range(0, len(strides), _LEG):
        states, leg = [wave[:2]], np.s_[start : start + _LEG]
        for first, second in zip(by_u[leg], by_du[leg], strict=True):
            states.append(first * states[-1][0] + second * states[-1][1])
        below = np.real(np.broadcast_arrays(*(value_of(state[0]) for state in states))) < 0
        zeros = wave.zeros + (below[1:] != below[:-1]).sum(0)
        wave = _moved(wave, *states[-1], strides[leg].max(0))._replace(zeros=zeros)
    return wave


def decaying(equation: Coulomb, x: Array, direction: Value | complex) -> Wave:
    """At x = 1, up to a factor, the solution that decays from `x` along `direction`.

    It starts from the WKB slope, so far out that the error in that dies away on the way back.
    """
    fixed = stop_gradient(equation)

    def rate(x: Array) -> Array:
        bracket = fixed.around(x)[0]
        root = xp.sqrt(bracket if is_complex(x) else abs(bracket)) / x
        return xp.where((root * direction).real < 0, -root, root)

    def march(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, decay = carry
        room = xp.where(decay < _DECAY, fixed.stride(x), 0)
        return x + room * direction, decay + room * xp.real(rate(x) * direction)

    x = while_loop(lambda carry: (carry[1] < _DECAY).any(), march, (x, xp.zeros_like(x.real)))[0]
    return walk(equation, x, xp.ones_like(x), -rate(x))
