"""Panels: pieces of the interval on which a function is known by its values at Gauss points."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, repeat_last, rounded_up, xp
from .._core.control import jit
from .._special.gauss import POINTS, WEIGHTS
from .grid import Segment, Segments, is_traced
from .maps import Table, numbered, padded, place, table_of

#: Panels close in on the origin by halves, down to this fraction of the first stretch.
_INNERMOST = 1e-15


class Panels(NamedTuple):
    low: Array
    width: Array
    #: 1, or 0 for a copy of the last panel that only pads the arrays.
    used: Array

    @property
    def r(self) -> Array:
        """(panels, NODES)"""
        return self.low[:, None] + self.width[:, None] * POINTS

    @property
    def weights(self) -> Array:
        return (self.width * self.used)[:, None] * WEIGHTS

    @property
    def edges(self) -> Array:
        return xp.concatenate(
            [self.low + (1 - self.used) * self.width, (self.low + self.width)[-1:]]
        )

    @property
    def unit(self) -> Array:
        """At each edge, as a column, the width of the panel that follows or else of the last."""
        return xp.concatenate([self.width, self.width[-1:]])[:, None]


def _layout(
    segments: Segments, refinement: int, per_octave: int | None
) -> tuple[Table, Array, Array, Array]:
    table = table_of(segments, refinement)
    segment, t = numbered(np.asarray(table.steps))
    size = len(t) if per_octave is None else rounded_up(len(t), 32 // per_octave, per_octave)
    used = np.where(np.arange(size) < len(t), 1.0, 0.0)
    if segments[0].used is not None:
        used = xp.take(segments[0].used, segment)
    return padded(table, size), repeat_last(segment, size), repeat_last(t, size), used


_remembered = lru_cache(maxsize=32)(_layout)


@jit
def _placed(table: Table, segment: Array, t: Array, used: Array, edges: Array) -> Panels:
    low, high = place(table, edges, segment, xp.stack([t, t + 1])).r
    return Panels(low, high - low, used)


def panels_of(segments: Segments, edges: Array, refinement: int, per_octave: int | None) -> Panels:
    """One panel for each step. With `per_octave`, they are padded to one of a few sizes."""
    layout = _layout if is_traced(segments) else _remembered
    return _placed(*layout(segments, refinement, per_octave), edges)


def from_origin(segments: Segments) -> Segments:
    """The same panels, with the first stretch reaching in towards r = 0 by halves."""
    first, rest = segments[0], segments[1:]
    if first.low == 0:
        start = first.high / first.steps
        rest = (first._replace(low=start, steps=first.steps - 1),) * (first.steps > 1) + rest
    else:
        start, rest = first.low, segments
    halvings = max(int(np.ceil(np.log2(start / _INNERMOST))), 1)
    return Segment(0, start / 2**halvings, start, halvings, True), *rest
