"""The zeros of an analytic function that can be evaluated only on the real axis, and at some cost.

The function is replaced by the polynomial through a few of its values. That polynomial has the
zeros near those points, complex ones included, and it gives the derivatives there. Any factor that
all values of one call share is of no account.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._core.arrays import Array, is_complex, xp
from .._core.control import fori_loop, stop_gradient, while_loop
from .._core.linear import solve
from .._core.roots import implicit
from .._core.status import FINE, Status, first, flag

#: From points to the values there, and one status.
Function = Callable[[Array], tuple[Array, Array]]

#: The steps of a search, which converges cubically once it has found its scale.
_MOST_STEPS = 24
#: Newton's steps on a polynomial, and the last step, in half-widths, that counts as converged.
_NEWTON, _SETTLED = 8, 1e-9
#: The function's scale is believed up to this many half-widths. Beyond that it is round-off.
_FURTHEST = 1e4
#: A stencil serves if it is within this factor of the width that the function asks for.
_SUITED = 2.0
#: A complex zero lies at most this many half-widths from the axis. The polynomial of 17 points
#: magnifies round-off 10⁴ times there.
_HEIGHT = 0.6
#: The innermost point lies this many half-widths beside the zero. So near, it gives a residue of
#: any smallness its own digits. Any nearer, derivatives would be differences of large numbers.
_BESIDE = 1e-5

#: The points of a panel of a window. They resolve about two zeros.
_PANEL = 14
#: A panel is resolved if its last three Chebyshev coefficients are below this share of the largest.
_TAIL = 1e-3
#: A zero is resolved if it is known to this share of its distance from the next, or of the panel.
_DISTINCT = 0.02
#: All zeros up to this many half-widths from a panel must be resolved, and those up to that many
#: from the axis are taken if they happen to be.
_NEAR, _IN_SIGHT = 0.2, 1.0
#: Between the points, a series errs by about 14 times its last terms at a jump. One that errs
#: by this many times those, and by that share of the function, has missed a feature.
_SURPRISE, _NOTICEABLE = 20.0, 1e-7
#: On a part of a panel, the last terms fall as the 11th power of its length. They are taken for a
#: kink if they have not fallen as this power, and are above `_NOTICEABLE`.
_SMOOTHING = 6


class Pattern(NamedTuple):
    """How a stencil is laid."""

    #: In half-widths: the centre, and then pairs from the inside out.
    points: np.ndarray
    #: Its half-width over the function's scale. That power of it which the polynomial leaves out
    #: of a second derivative is then about 1e-10, as round-off is.
    share: float
    #: The points at which another version of the function shows how much it differs.
    few: np.ndarray


def _mirrored(pairs: int) -> np.ndarray:
    """The extrema of a Chebyshev polynomial."""
    return np.append(0, np.outer(np.sin(np.pi / 2 * np.arange(1, pairs + 1) / pairs), [1, -1]))


#: A zero far from the axis needs the higher degree, since it is found by extrapolation.
NEAR_AXIS = Pattern(_mirrored(4), 0.04, np.array([0, 1, 2, 5, 6]))
OFF_AXIS = Pattern(_mirrored(8), 0.1, np.arange(17))
#: A zero within this many half-widths of the centre lies well inside the first pair of either.
CENTRAL = 0.1


def pattern_for(real: bool) -> Pattern:
    """One that serves any zero of a `real` or of a complex function."""
    return NEAR_AXIS if real else OFF_AXIS


def interpolated(points: Array, values: Array) -> Array:
    """The coefficients of the polynomial in the distance from the first of the `points`.

    `values` may have a second axis. The constant term is exactly the first value.
    """
    powers = (points[1:, None] - points[0]) ** np.arange(1, len(points))
    return xp.concatenate([values[:1], solve(powers.astype(values.dtype), values[1:] - values[0])])


def taylor(coefficients: Array, t: Array, terms: int) -> list[Array]:
    """The first coefficients of a polynomial about `t`, by Horner's rule."""
    sums = [0 * coefficients[0] * t] * terms
    for coefficient in coefficients[::-1]:
        sums = [x * t + lower for x, lower in zip(sums, [coefficient, *sums[:-1]], strict=True)]
    return sums


def _value(t: Array, coefficients: Array) -> Array:
    return taylor(coefficients, t, 1)[0]


def _polished(coefficients: Array, t: Array) -> tuple[Array, Array]:
    """The zero that Newton's method finds from `t`, and its last step."""

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope = taylor(coefficients, state[0], 2)
        return state[0] - value / slope, abs(value / slope)

    t = t + 0 * coefficients[0]
    return fori_loop(0, _NEWTON, step, (t, abs(t)))


def zero_of(coefficients: Array, near: Array) -> Array:
    """That of a polynomial, with its derivatives by the coefficients."""
    return implicit(_value, _polished(stop_gradient(coefficients), near)[0], coefficients)


def _scale(coefficients: Array) -> Array:
    """The distance over which higher terms overtake the first two.

    One coefficient may vanish by chance, so they count in pairs. The second and third overstate
    the variation beside another zero, and the fourth and fifth where they are round-off.
    """
    sizes, k = abs(coefficients[:6]), np.arange(2, 6)
    higher = sizes[2:] + np.finfo(float).tiny
    each = xp.maximum((sizes[0] / higher) ** (1 / k), (sizes[1] / higher) ** (1 / (k - 1)))
    return xp.minimum(each.reshape(2, 2).min(1).max(), _FURTHEST)


def _towards_zero(c: list[Array]) -> Array:
    """Ostrowski's step, ±1/√-(ln f)″, from four Taylor coefficients.

    It ignores any exponential factor in f, and passes no zero if all of them are real. The sign of
    (ln f)‴ points to the nearest. Where a real f shows no real zero, the step is Newton's.
    """
    second = c[1] ** 2 - 2 * c[0] * c[2]
    third = 3 * c[0] * (c[0] * c[3] - c[1] * c[2]) + c[1] ** 3
    root = xp.sqrt(second if is_complex(second) else abs(second))
    step = c[0] / xp.where(xp.real(third * xp.conj(root) ** 3) > 0, -root, root)
    return step if is_complex(second) else xp.where(second > 0, step, -c[0] / c[1])


class Stencil(NamedTuple):
    """Points about a zero."""

    centre: Array
    half_width: Array
    #: The zero, which is complex if the function is; and the function's own scale there.
    zero: Array
    scale: Array
    status: Array

    def points(self, pattern: Pattern) -> Array:
        """Those of the `pattern`, with the innermost moved to just beside the zero."""
        inner = xp.real(self.zero) + _BESIDE * self.half_width
        return xp.append(inner, (self.centre + self.half_width * pattern.points)[1:])


class _Search(NamedTuple):
    stencil: Stencil
    #: The last centre at which the function could be evaluated.
    sound: Array
    steps: Array


def nearest_zero(
    function: Function, pattern: Pattern, guess: Array, scale: Array, widest: float = np.inf
) -> Stencil:
    """A stencil about the zero nearest to `guess`, which has the type of the function's values.

    `scale` is a first idea of the distance over which the function varies, and `widest` limits
    the half-width. Nothing may carry a derivative.
    """

    def step(search: _Search) -> _Search:
        (centre, half, zero, _, _), sound, steps = search
        values, status = function(centre + half * pattern.points)
        coefficients = interpolated(pattern.points, values[:, None])[:, 0]
        status = first(status, flag(~xp.isfinite(coefficients).all(), Status.NO_ROOT))
        scale, t = _scale(coefficients), (zero - centre) / half
        t = xp.where(abs(t) < 1, t, 0)
        stride = _towards_zero(taylor(coefficients, t, 4))
        stride = xp.where(xp.isfinite(stride) & (scale > 1), stride, 0)
        t = t + stride / xp.maximum(abs(stride) / scale, 1)
        polished, last = _polished(coefficients, t)
        settled = (last < _SETTLED) & (abs(polished - t) < 0.5) & (abs(polished) < 1)
        t = xp.where(settled, polished, t)
        above = abs(xp.imag(t)) * (abs(xp.real(t)) < scale / 2)
        wanted = xp.maximum(pattern.share * scale, xp.minimum(above / _HEIGHT, scale))
        wanted = xp.minimum(wanted, widest / half)
        found = settled & (abs(xp.real(t)) < CENTRAL) & (abs(t) < 1.1 * _HEIGHT)
        found &= abs(xp.log(wanted)) < np.log(_SUITED)
        zero, failed = centre + half * t, status != 0
        moved = (xp.where(found, centre, xp.real(zero)), xp.where(found, half, wanted * half))
        onward = Stencil(*moved, zero, scale * half, flag(~found, Status.NO_ROOT))
        back = Stencil((centre + sound) / 2, half / 4, (centre + sound) / 2, half, status)
        stencil = Stencil(*(xp.where(failed, *pair) for pair in zip(back, onward, strict=True)))
        return _Search(stencil, xp.where(failed, sound, centre), steps + 1)

    def going(search: _Search) -> Array:
        return (search.stencil.status != 0) & (search.steps < _MOST_STEPS)

    centre, unfound = xp.real(guess), flag(True, Status.NO_ROOT)
    start = Stencil(centre, xp.minimum(pattern.share * scale, widest), guess, scale, unfound)
    return while_loop(going, step, _Search(start, centre, FINE)).stencil


def panel_points(low: float, high: float) -> np.ndarray:
    """Chebyshev's, which leave out the two ends."""
    return (low + high) / 2 + (high - low) / 2 * chebyshev.chebpts1(_PANEL)


def _series(values: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    """Through the `values` of a panel: the series, its largest term, and the size of its last."""
    series = chebyshev.chebfit(chebyshev.chebpts1(_PANEL), values, _PANEL - 1)
    size = abs(series).max(0)
    return series, size, np.maximum(abs(series[-3:]).max(0), _PANEL * np.finfo(float).eps * size)


def misses_feature(values: np.ndarray, t: np.ndarray, between: np.ndarray) -> bool:
    """Whether the `values` of a panel give no hint of those `between`, at the places `t` in ±1.

    Both have a column for each of several functions. One that is not finite tells nothing.
    """
    finite = np.isfinite(values).all(0) & np.isfinite(between).all(0)
    series, size, tail = _series(np.where(finite, values, 0))
    errors = abs(chebyshev.chebval(t, series).T - np.where(finite, between, 0))
    return bool((errors > _SURPRISE * tail + _NOTICEABLE * size).any())


def is_smooth(values: np.ndarray, share: float) -> bool:
    """Whether the `values` of a panel show no kink, if it is this `share` of a resolved one."""
    if not np.isfinite(values).all():
        return False
    _, size, tail = _series(values)
    return bool(tail <= max(_TAIL * share**_SMOOTHING, _NOTICEABLE) * size)


def reach(zero: complex, scale: float) -> float:
    """About the half-width of the stencil for a `zero` of a function with this `scale`."""
    return max(_SUITED * NEAR_AXIS.share * scale, abs(zero.imag) / _HEIGHT)


def panel_zeros(low: float, high: float, values: np.ndarray) -> np.ndarray | None:
    """The zeros along a panel, from the `values` at its points; None if it has to be divided.

    A real function gives its real zeros alone. Those at the ends may lie slightly outside.
    """
    if not np.isfinite(values).all():
        return None
    series, size, tail = _series(values)
    if tail > _TAIL * size:
        return None
    zeros = chebyshev.chebroots(chebyshev.chebtrim(series, tail / 100)) + 0j
    # What the series has left out grows off the panel as its last polynomial does.
    growth = np.maximum(abs(chebyshev.chebval(zeros, np.eye(_PANEL)[-1])), 1)
    doubt = tail * growth / abs(chebyshev.chebval(zeros, chebyshev.chebder(series)))
    apart = (abs(zeros[:, None] - zeros) + np.eye(len(zeros))).min(1, initial=1)
    resolved, beyond = doubt < _DISTINCT * apart, np.maximum(abs(zeros.real) - 1, 0)
    if (~resolved & (np.hypot(zeros.imag, _NEAR * beyond / _DISTINCT) < _NEAR)).any():
        return None
    taken = resolved & (beyond <= doubt) & (abs(zeros.imag) <= _IN_SIGHT * is_complex(values))
    return (low + high) / 2 + (high - low) / 2 * zeros[taken]
