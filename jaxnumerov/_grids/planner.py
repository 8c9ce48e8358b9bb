"""A first grid for given energies, from a model of the local error.

The model decides where the steps go. How many are needed is then measured, not trusted.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import AnyArray
from .._core.status import Status, failure
from .grid import MAX_STEPS, Grid, Segment, signature, whole_blocks
from .partition import partition
from .terrain import Terrain

#: A solution that has decayed by exp(-DEPTH) no longer affects any result.
DEPTH = 20.0
_MOST_LOG_STEP = 0.35


class Needs(NamedTuple):
    """What a grid must serve."""

    energies: AnyArray
    l: np.ndarray
    #: The ends at which the solution is matched, and so matters however small it is there.
    open_ends: tuple[int, ...] = (-1,)
    #: How far into forbidden regions the solution must stay right, in e-folds.
    depth: float = DEPTH
    #: The error in phase that corresponds to an error of 1 in the result.
    leeway: float = 1.0
    #: A higher energy that must be within reach, though not to full accuracy.
    reach: float = -np.inf
    #: Radians a step. The series reach 1.5, which leaves room for parameters to move.
    phase: float = 1.15


def _few(values: np.ndarray) -> np.ndarray:
    values = np.unique(values)
    return values[np.unique(np.linspace(0, len(values) - 1, 5).round().astype(int))]


def _depths(widths: np.ndarray, q: AnyArray, open_ends: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each row of Q, the e-folds from the nearest allowed region, and whether between two."""
    decay = np.sqrt(np.maximum(q.real, 0))
    gained = np.minimum((decay[:, 1:] + decay[:, :-1]) / 2 * widths, 1e3)
    total = np.concatenate([np.zeros((len(q), 1)), np.cumsum(gained, axis=1)], axis=1)
    anchor = q.real <= 0
    anchor[:, list(open_ends)] = True
    anchor[np.arange(len(q)), q.real.argmin(1)] = True
    behind = total - np.maximum.accumulate(np.where(anchor, total, -np.inf), axis=1)
    ahead = np.minimum.accumulate(np.where(anchor, total, np.inf)[:, ::-1], axis=1)[:, ::-1] - total
    return np.minimum(behind, ahead), behind + ahead < 2 * DEPTH


class _Model:
    """The local wavenumber and importance of each point, for a spread of energies and l."""

    def __init__(self, terrain: Terrain, needs: Needs, logarithmic: bool) -> None:
        low, high = needs.l.min(), needs.l.max()
        ladder = np.unique(
            np.clip(np.append(np.round(2.5 ** np.arange(11.0)), [low, high]), low, high)
        )
        energy, l = (a.ravel() for a in np.meshgrid(_few(needs.energies), ladder))
        self.l = l[:, None]
        rounds_left = 16
        while True:
            self.bare = terrain.q - energy[:, None] * terrain.strength
            self.q = self.bare + terrain.barrier(l, logarithmic)
            self.wavenumber = np.sqrt(abs(self.q))
            width = np.diff(terrain.x) * (np.diff(terrain.segment(terrain.x)) == 0)
            self.depth, between = _depths(width, self.q, needs.open_ends)
            # Place the edges of the region that matters to within a few e-folds.
            near = np.minimum(self.depth[:, 1:], self.depth[:, :-1])
            blurred = abs(np.diff(self.depth)) > 6 + near / 4
            blurred = (blurred & (near < needs.depth)).any(0) & (width > 1e-12 * abs(terrain.x[1:]))
            if not blurred.any() or not rounds_left or len(terrain.x) > 200_000:
                break
            terrain.subdivide(blurred)
            rounds_left -= 1
        # What tunnels through a barrier must be right in proportion to its own size.
        between |= (len(needs.open_ends) == 2) & (self.depth < needs.depth)
        self.weight = np.maximum(np.exp(-2 * self.depth), 0.05 * between)


def _first_point(terrain: Terrain, model: _Model, needs: Needs, tol: float) -> int:
    """The last point from which a power law, or a WKB slope, is a good enough start."""
    term = model.bare * terrain.x**2
    # The last term keeps the start early even where V - E happens to vanish.
    drift = abs(term - term[:, :1]) + terrain.x**2
    settled = (drift <= 1e-8) & (drift * model.weight <= 1e-7 * tol)
    good = (settled | (model.depth > needs.depth)).all(0) & (terrain.x < terrain.edges[1] / 2)
    return max(int(np.argmin(good)) - 1, 1)


def _error_rate(model: _Model, slopes: np.ndarray) -> np.ndarray:
    """The error in phase for each unit of length, over h⁶, given the derivatives of Q."""
    k = np.minimum(model.wavenumber, 1e30)
    d1, d2, _, d4, _, d6 = np.minimum(slopes, 1e100)
    # These are the h⁸ terms of PL4. Those linear in Q average out over waves where Q is slow.
    linear = d6 / 6048 + np.minimum(k * k * d4, 16 * d6 + 4 * d2 * d2) / 500
    quadratic = d2 * d2 / 500 + (k * d1) ** 2 / 130
    return (model.weight * (linear + quadratic) / (k + np.cbrt(d1) + d2**0.25 + 1)).max(0)


def _step_limits(
    terrain: Terrain, model: _Model, needs: Needs, tol: float, first: int
) -> np.ndarray:
    """The largest step at each point that keeps Z in reach and spreads the error evenly."""
    x, k = terrain.x, model.wavenumber
    resolved = k * np.where(model.depth < DEPTH, 1, (model.depth < needs.depth) / 1.5)
    top = needs.energies.real.max()
    swing = np.maximum(top * terrain.strength - terrain.q.real, 0)
    swing = np.maximum(swing, 0.7 * (needs.reach * terrain.strength - terrain.q.real))
    limit = needs.phase / np.maximum(np.maximum(resolved.max(0), np.sqrt(swing)), 1e-3)

    orders = np.arange(1, 7)[:, None, None]
    slopes = terrain.derivatives()[:, None, :]
    rates = [_error_rate(model, slopes)]
    if terrain.domain.radial:
        # Even steps feel the centrifugal term vary; logarithmic ones feel r²(V - E) vary instead.
        inverse = np.maximum(x, 1e-30) ** -orders
        barrier = np.cumprod(orders + 1, axis=0) * inverse * model.l * (model.l + 1) / x**2
        swell = 2.0**orders * inverse * abs(model.bare)
        rates = [_error_rate(model, slopes + barrier), _error_rate(model, slopes + swell)]
    density = np.array(rates) ** (1 / 7) + 1e-100
    total = np.trapezoid(density.min(0)[first:], x[first:])
    limits = np.minimum(limit, (tol * needs.leeway / total) ** (1 / 6) / density)
    limits = np.maximum(limits, 1e-12 * abs(x) + 1e-14 * (not terrain.domain.origin))
    if not terrain.domain.radial:
        return np.stack([limits[0], np.zeros_like(x)])
    if first:
        limits[0] = np.minimum(limits[0], x / 8)
    return np.stack([limits[0], np.minimum(limits[1], _MOST_LOG_STEP * x)])


def plan(terrain: Terrain, needs: Needs, tol: float) -> Grid:
    logarithmic = terrain.domain.origin and not (terrain.regular and needs.l.max() == 0)
    if logarithmic and terrain.q[0].real * terrain.x[0] ** 2 < -((needs.l.max() + 0.5) ** 2) - 1e-9:
        raise failure(Status.SINGULAR_POTENTIAL, Status.SINGULAR_POTENTIAL.message)
    model = _Model(terrain, needs, logarithmic)
    first = _first_point(terrain, model, needs, tol) if logarithmic else 0
    limits = _step_limits(terrain, model, needs, tol, first)
    edges = terrain.edges
    bounds = np.searchsorted(terrain.segment(terrain.x), np.arange(len(edges)))
    segments, counts = [], []
    for index in range(len(edges) - 1):
        part = slice(max(bounds[index], first), bounds[index + 1])
        x, allowed, length = terrain.x[part], limits[:, part].copy(), np.diff(edges)[index]
        low = x[0] / length if logarithmic and index == 0 else 0.0
        if terrain.domain.origin and index == 0 and not logarithmic:
            allowed[1, 0] = 1e-300
        for end, steps, log in partition(x, allowed):
            high = 1.0 if end == x[-1] else (end - edges[index]) / length
            segments.append(Segment(index, float(low), float(high), log))
            counts.append(whole_blocks(steps))
            low = high
    if sum(counts) > MAX_STEPS:
        raise failure(
            Status.COARSE_GRID,
            f"This problem needs about {sum(counts):.2g} steps, and the limit is {MAX_STEPS}. "
            "Lower the energy, shorten the interval, or check the units of kinetic and V.",
        )
    return Grid(tuple(segments), tuple(counts), terrain.inner, signature(terrain.domain))
