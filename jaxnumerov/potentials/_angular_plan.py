"""Choosing the panels in θ for a surface, by halving those on which it is no polynomial.

The same panels serve every radius, so that the terms are as smooth in r as the surface is, and so
that they can be traced. Neither the units nor the range are known here. The surface is therefore
probed over sixty decades of r, and more closely wherever its shape changes.
"""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax.core import eval_context

from .._core.arrays import Array, as_float, fetched, in_jax, is_concrete, peek, repeat_last, xp
from .._core.control import stop_gradient
from .._core.derivatives import opened
from .._equation.change import generic
from .._equation.elements import WALL
from .._equation.functions import call
from ._angular_rule import Edges, allowed_error, cosines, panel_errors

#: From a (2, points) array of r and cos θ to V.
Surface = Callable[[Array], Array]

#: Four radii in each octave of the range in which the solvers look for a tail. Between two of
#: them whose shapes differ by that share, there are so many more.
_RADII, _UNLIKE, _CLOSER = 2.0 ** np.arange(-80, 120, 0.25), 1e-3, 16
#: A well is taken for round-off if a single panel errs by more than this share of its depth.
_NOISY = 1e-2
#: Each eager JAX operation compiles once for each shape, so a surface gets this many points.
_PIECE = 2**16
#: The panels meet this share of the tolerance, which leaves room for the radii between the probes.
_MARGIN = 0.25
#: A derivative may err by this many times the tolerance, as those of the solvers may.
_FOR_DERIVATIVES = 1e3
#: A kink meets 1e-13 after about 20 halvings. A jump would need 40, and has to fail, since the
#: derivative by its position would be lost.
_HALVINGS = 28
#: The most panels. A radius that wants to halve more than that many at once has only noise.
MOST_PANELS, _MOST_ROUGH = 256, 48


def values_of(surface: Surface, r: Array, x: np.ndarray, padded: bool) -> Array:
    """(radii, angles) V, in pieces of one size if it is `padded`."""

    def checked(pairs: Array) -> Array:
        if (values := fetched(call(surface, pairs))) is None:
            raise TypeError("The surface returned None. It must return an array of the shape of r.")
        values = as_float(values, "The value of the surface", allow_complex=True)
        if values.shape not in ((), pairs.shape[1:]):
            raise ValueError(
                f"The surface returned shape {values.shape} for r and cos θ of shape "
                f"{pairs.shape[1:]}. It must give one value for each pair."
            )
        return xp.broadcast_to(values, pairs.shape[1:])

    pairs = xp.stack(xp.broadcast_arrays(r[:, None], x.ravel())).reshape(2, -1)
    if not padded:
        return checked(pairs).reshape(len(r), x.size)
    starts = range(0, size := pairs.shape[1], _PIECE)
    pieces = [checked(repeat_last(pairs.T[i : i + _PIECE], _PIECE).T) for i in starts]
    return xp.concatenate(pieces)[:size].reshape(len(r), x.size)


def probed(surface: Surface) -> tuple[np.ndarray, Array, bool]:
    """The radii that the surface accepts, its values on a single panel, and whether it is JAX's."""
    x, answers = cosines(np.zeros(1), np.array([np.pi / 2])), []

    def watched(pairs: Array) -> Array:
        answers.append(in_jax(values := surface(pairs)))
        return values

    try:
        return _RADII, values_of(watched, _RADII, x, True), answers[0]
    except ValueError:
        # A table may refuse the radii that lie outside it.
        rows = {}
        for r in _RADII:
            with contextlib.suppress(ValueError):
                rows[r] = values_of(watched, np.array([r]), x, False)
        if not rows:
            raise
        return np.array([*rows]), xp.concatenate([*rows.values()]), answers[0]


def depth_of(values: Array) -> Array:
    """That of the outermost well in the `probed` values, or else the height of a hill, or 0."""
    values, reach = xp.nan_to_num(stop_gradient(values)), 4
    # These leave out the few angles at which a surface may have a pole.
    curves = xp.stack([-xp.quantile(xp.real(values), 0.25, axis=1), xp.median(abs(values), axis=1)])
    error = panel_errors(values.reshape(len(values), 2, 1, -1), np.ones(1))[:, 0]
    clear = error < _NOISY * curves
    curves = xp.pad(curves, [(0, 0), (1, reach)], constant_values=np.inf)
    before, own, *after = (curves[:, i : i + len(values)] for i in range(reach + 2))
    # A flat bottom counts too. The next octave falls steadily, which round-off rarely does.
    top = clear & (own > (1 - _UNLIKE) * before) & (own > after[0]) & (own < WALL)
    top = top & (xp.diff(abs(xp.stack([own, *after])), axis=0) <= 0).all(0)
    last = len(values) - 1 - top[:, ::-1].argmax(1)
    well, hill = xp.where(top.any(1), own[np.arange(2), last], 0)
    return xp.where(well > 0, well, hill)


def _telling_radii(r: np.ndarray, values: np.ndarray) -> np.ndarray:
    """One radius for each shape of the surface, and closer ones where that changes."""
    shapes = np.nan_to_num(abs(values) / abs(values).max(1, keepdims=True))
    changes = abs(np.diff(shapes, axis=0)).max(1) > _UNLIKE
    between = np.geomspace(r[:-1][changes], r[1:][changes], _CLOSER + 1)
    return np.union1d(r[:: _CLOSER // 2], between)


def _changed(surface: Surface) -> Surface:
    """The change of the surface with its traced parameters, along a generic direction."""

    def change(pairs: Array) -> Array:
        function, parameters = opened(lambda: surface(pairs))
        numbers = [np.asarray(peek(x)) for x in parameters]
        moves = [
            (generic(x.shape, i) * np.where(x == 0, 1, x)).astype(x.dtype)
            for i, x in enumerate(numbers)
        ]
        with eval_context():
            return jax.jvp(function, (numbers,), (moves,))[1]

    return change


def _halved(
    sample: Callable[[np.ndarray, np.ndarray], np.ndarray],
    r: np.ndarray,
    edges: np.ndarray,
    allowed: Callable[[np.ndarray], Array],
) -> tuple[np.ndarray, np.ndarray]:
    """`edges` with those that the radii `r` add, and which of those cannot be served."""

    def errors_on(r: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Array, np.ndarray]:
        values = sample(r, x := cosines(low, high))
        return panel_errors(values.reshape(-1, *x.shape), np.cos(low) - np.cos(high)), values

    low, high, rows = edges[:-1], edges[1:], np.arange(len(r))
    errors, values = errors_on(r, low, high)
    goal, hopeless = _MARGIN * allowed(values), np.zeros(len(r), bool)
    for halvings in range(_HALVINGS + 1):
        rough = errors > goal[rows, None] / len(low)
        wanting = errors.sum(1) > goal[rows]
        hopeless[rows] = wanting
        wanting &= rough.sum(1) <= _MOST_ROUGH
        rows, errors, split = rows[wanting], errors[wanting], rough[wanting].any(0)
        if not rows.size or len(low) + split.sum() > MOST_PANELS or halvings == _HALVINGS:
            break
        middle = (low + high)[split] / 2
        halves = np.append(low[split], middle), np.append(middle, high[split])
        errors = np.hstack([errors[:, ~split], errors_on(r[rows], *halves)[0]])
        low, high = np.append(low[~split], halves[0]), np.append(high[~split], halves[1])
    return np.union1d(low, high), hopeless


def edges_for(
    surface: Surface, probes: tuple[np.ndarray, Array, bool], least: np.ndarray, tol: float
) -> Edges:
    """The angles between panels, which include the `least` ones. The values must not be hidden.

    Radii that no panels can serve ask for none. They fail only if a solver comes to them.
    """
    (r, values, padded), edges = probes, least
    depth, known = np.asarray(peek(depth_of(np.asarray(peek(values))))), np.asarray(peek(values))
    matters = np.convolve(abs(known).max(1) > tol * depth / _FOR_DERIVATIVES, np.ones(3))[1:-1] > 0
    r = _telling_radii(r[matters], known[matters]) if matters.any() else r[:1]
    goals = [(surface, depth, tol)]
    if not is_concrete(values):
        goals.append((_changed(surface), np.zeros(()), _FOR_DERIVATIVES * tol))
    for function, floor, share in goals:

        def sample(r: np.ndarray, x: np.ndarray, function: Surface = function) -> np.ndarray:
            return np.asarray(values_of(lambda p: peek(function(p)), r, x, padded))  # type: ignore

        def allowed(values: np.ndarray, floor: Array = floor, share: float = share) -> Array:
            return allowed_error(values, floor, share)

        found, hopeless = _halved(sample, r, edges, allowed)
        if hopeless.any():
            found = edges if hopeless.all() else _halved(sample, r[~hopeless], edges, allowed)[0]
        edges = found
    return tuple(edges.tolist())
