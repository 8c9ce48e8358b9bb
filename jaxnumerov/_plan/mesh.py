"""Laying a mesh, by evening out the local error of a propagator.

A piece of length h adds an error c·h^(order + 1) to the phase, so the fewest pieces for a given
total have equal errors. A mesh is held as the number of pieces between neighbouring points of the
profile, and its edges lie where the running sum of those passes a whole number. Each round measures
the errors on the present pieces, and shares the pieces out anew.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .grid import Segment, Segments
from .needs import Waves

#: The edges move in this many rounds, and in as many more sectors are only added. Smooth potentials
#: come to rest in two or three.
_ROUNDS = 5
#: A mesh will do if no sector has more than this many times its share of the error, which is a
#: tenth too long, and the mesh could lose no more than that share of its sectors.
_UNEVEN, _SPARE = 4.0, 0.1
#: A sector grows to at most the inverse of this in a round, since the model of its error says
#: little about a much longer one.
_MERGED = 0.3
#: Nodes for each length over which Q changes: at first, and at least, lest a feature be missed.
_FIRST_NODES, _FEWEST_NODES = 8.0, 2.4
#: The first mesh has at most this many sectors between two points of the profile, which resolve Q.
_FIRST_AMOUNT = 4.0
#: The most e-folds of r in a sector near a singular origin; and those if the mesh is dense.
_WIDEST, _WIDEST_DENSE = 2.5, 1.0
#: Against a hard wall, a piece need be no thinner than round-off: this share of its position, and
#: on a line that share of the interval.
_THINNEST, _THINNEST_AT_ZERO = 1e-12, 1e-14
#: A sector's length grows by at most this for each unit of distance, so by e² from one to the next.
#: A sector's outer nodes lie 1% inside it. In a much longer one, they and those of its halves would
#: all miss the foot of a peak beside it, and the check would confirm what the plan had left out.
_GRADING = 2.0
#: This is above the sectors that any propagator takes. More are only counted, and not laid out.
_TOO_MANY = 2**18


def splitting(total: float, order: int, goal: float, coherence: float) -> float:
    """Into how many pieces to split one whose error is 1, so that all errors add up to `goal`.

    One whose error is e is split into e^(1/(order + 1)) times as many, and `total` is the sum of
    those roots. N equal errors add up to N^`coherence` times one of them: the power is 1 if they
    have one sign, and ½ if their signs are random.
    """
    return (total**coherence / goal) ** (1 / (order + 1 - coherence))


def thinnest(waves: Waves) -> np.ndarray:
    """The least length of a piece at each point."""
    profile = waves.profile
    return _THINNEST * abs(profile.x) + _THINNEST_AT_ZERO * (not profile.domain.origin)


class Sectors(NamedTuple):
    """Those of a round."""

    low: np.ndarray
    high: np.ndarray
    #: The first and the last interval between the profile's points that each one touches.
    starts: np.ndarray
    stops: np.ndarray

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Within each sector, for `values` with the profile's points on their last axis."""
        values = np.maximum(values[..., 1:], values[..., :-1])
        return np.maximum(np.maximum.reduceat(values, self.starts, -1), values[..., self.stops])


class LocalError(NamedTuple):
    """What a propagator with sectors tells the loop."""

    order: int
    #: How many values of V a sector has.
    nodes: int
    #: At each point, the density of sectors that it needs whatever its error.
    least: np.ndarray
    #: For each sector: its error in the result, and the fewest parts that it must have otherwise.
    of: Callable[[Sectors], tuple[np.ndarray, np.ndarray | float]]
    #: The point at which the mesh starts.
    first: int
    #: As in `splitting`.
    coherence: float = 0.5


def _graded(waves: Waves, amounts: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """`amounts`, raised where the solution is alive so that no sector dwarfs its neighbour."""
    x, width, alive = waves.profile.x, waves.profile.widths(), alive[1:] & alive[:-1]
    ramp = _GRADING * (x[1:] + x[:-1]) / 2
    length = np.where(alive & (width * amounts > 0), width / amounts, np.inf)
    behind = np.minimum.accumulate(length - ramp) + ramp
    ahead = np.minimum.accumulate((length + ramp)[::-1])[::-1] - ramp
    allowed = np.maximum(np.minimum(behind, ahead), _GRADING * width / 2)
    return np.where(alive & (width > 0), np.maximum(amounts, width / allowed), amounts)


def even_sectors(waves: Waves, error: LocalError) -> Callable[[float], Segments]:
    """From a factor to a mesh with that many times the sectors that the `error` asks for."""
    profile, first, alive = waves.profile, error.first, waves.live.any(0)
    detail, densest = waves.sharpness() * alive / error.nodes, 1 / thinnest(waves)
    least = np.maximum(error.least, _FEWEST_NODES * detail)
    if waves.singular:
        widest = _WIDEST_DENSE if waves.needs.dense else _WIDEST
        least = np.maximum(least, alive / (widest * profile.x))
    least, most = waves.per_interval(np.minimum(least, densest)), waves.per_interval(densest)
    fence, reached = waves.fenced(alive), alive[1:] | alive[:-1]

    def bounded(amounts: np.ndarray) -> np.ndarray:
        return _graded(waves, np.clip(amounts * reached, least, most), alive)

    amounts = bounded(np.minimum(waves.per_interval(_FIRST_NODES * detail), _FIRST_AMOUNT))
    for index in range(2 * _ROUNDS):
        if (count := amounts[first:].sum()) > _TOO_MANY:
            break
        _, low, high = profile.divided(amounts + fence, first)
        errors, fewest = error.of(Sectors(low, high, *profile.intervals(low, high)))
        roots, goal = errors ** (1 / (error.order + 1)), waves.tol * waves.needs.leeway
        parts = np.maximum(
            roots * splitting(roots.sum(), error.order, goal, error.coherence), fewest
        )
        new = profile.shared_out(amounts, low, high, np.maximum(parts, _MERGED))
        new = bounded(new if index < _ROUNDS else np.maximum(new, amounts))
        # Each stretch rounds its sectors up to a whole number anyway.
        spare = count - new[first:].sum() - len(profile.edges)
        if parts.max() ** (error.order + 1) <= _UNEVEN and spare <= _SPARE * count:
            break
        amounts = new

    @cache
    def segments(factor: float) -> Segments:
        if (count := factor * amounts[first:].sum()) > _TOO_MANY:
            return (Segment(0, 0.0, 1.0, int(count)),)
        return profile.segments(*profile.divided(factor * amounts + fence, first))

    return segments
