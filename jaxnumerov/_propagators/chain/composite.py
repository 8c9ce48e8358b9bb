"""Links made from others: those of several methods one after another, and a part of a chain."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..._core.arrays import Array, record, xp
from ..._core.control import stop_gradient
from ..._equation.waves import State
from .links import Links, Matrix, Outline, Sensitivity, Tabled

_NO_LENGTH = Outline(*np.zeros((5, 1, 1)))._replace(least=np.ones((1, 1)))


@record
class _Rescaling(Links):
    """A sector of no length, from one unit of length to another."""

    sectors: Array
    unit: Array
    like: Array

    def matrix(self, sector: Array, like: State, together: bool) -> tuple[Matrix, Array | None]:
        up = sector + self.like
        return Matrix(up, 0 * up, 0 * up, 1 / up), None if like.zeros is None else 0 * xp.real(up)

    def cross(self, sector: Array, state: State, together: bool) -> State:
        return state._replace(u=state.u * sector, du=state.du / sector)

    def outline(self) -> Outline:
        return _NO_LENGTH


def _stack(*columns: Array) -> Array:
    width = max(x.shape[1] for x in columns)
    return xp.concatenate([xp.broadcast_to(x, (len(x), width)) for x in columns])


@record
class Composite(Links):
    pieces: tuple[Links, ...]
    unit: Array
    like: Array
    sectors: None = None

    @staticmethod
    def of(first: Links, *others: Links) -> "Composite":
        pieces = [first]
        for links in others:
            unit = xp.concatenate([pieces[-1].unit[-1:], links.unit[:1]])
            pieces += [_Rescaling(xp.sqrt(unit[:1] / unit[1:]), unit, first.like), links]
        units = [*(links.unit[:-1] for links in pieces), pieces[-1].unit[-1:]]
        return Composite(tuple(pieces), xp.concatenate(units), first.like)

    def parts(self) -> tuple[Links, ...]:
        return self.pieces

    def mirrored(self) -> "Composite":
        return Composite(tuple(x.mirrored() for x in self.pieces[::-1]), self.unit[::-1], self.like)

    def _shares(self, states: Any) -> list[Any]:
        marks = np.cumsum([0, *(len(links.unit) - 1 for links in self.pieces)])
        rows = map(slice, marks[:-1], marks[1:])
        return [jax.tree.map(lambda x, row=row: x[row], states) for row in rows]

    def cross(self, sector: None, state: State, together: bool) -> State:
        """All sectors together: a scan takes the `parts` in turn."""
        pairs = zip(self.pieces, self._shares(state), strict=True)
        return jax.tree.map(_stack, *(links.cross(links.sectors, x, True) for links, x in pairs))

    def sensitivity(self, tangent: Any, y: State, z: State) -> Sensitivity:
        rows = zip(self.pieces, tangent.pieces, self._shares((y, z)), strict=True)
        return jax.tree.map(_stack, *(links.sensitivity(t, *x) for links, t, x in rows))

    def outline(self) -> Outline:
        return self.outline_of([links.outline() for links in stop_gradient(self.pieces[::2])])

    @staticmethod
    def outline_of(parts: list[Outline]) -> Outline:
        """That of the links made `of` parts with these."""
        return jax.tree.map(_stack, *[x for part in parts for x in (part, _NO_LENGTH)][:-1])


def tabled(links: Links, counting: bool) -> Tabled:
    """The same links with their matrices made once, for several solutions to share."""
    nil = links.like + np.zeros((len(links.unit) - 1, 1))
    like = State(nil, nil, xp.real(nil) if counting else None)
    sectors = links.specialised(lambda links: links.matrix(links.sectors, like, True))
    return Tabled(sectors, links.unit, links.like, links.outline())


def outward(links: Tabled, edge: Array, side: int) -> Tabled:
    """The `links` left (0) or right (1) of each element's `edge`. The others change nothing."""
    up = xp.sqrt(links.unit[:-1] / links.unit[1:])
    kept = (np.arange(len(up))[:, None] >= edge) == bool(side)
    pairs = zip(links.sectors[0], (up, 0, 0, 1 / up), strict=True)
    return replace(links, sectors=(Matrix(*(xp.where(kept, *pair) for pair in pairs)), None))
