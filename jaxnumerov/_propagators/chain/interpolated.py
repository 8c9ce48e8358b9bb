"""The links of many energies in NumPy, from those of a few.

A link is an entire function of the energy, and spans only a few radians. So over the whole range of
a sweep it is a polynomial of low degree to within round-off, and one matrix product gives its value
at every energy. The last coefficients of each sector's Chebyshev series show whether that holds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import EPS, Array, foreign, record
from ..._core.heap import keep_heap
from ..._equation.waves import State
from .links import Links, Matrix, Outline, Tabled

#: The series of cos(φ·√E) has the terms J₂ₙ(φ), which are below round-off from n = 19 on for the
#: longest sectors, of 12 radians.
_NODES = 22
#: With fewer energies than this, nothing is gained.
MANY = 3 * _NODES
#: The last terms of a series that has converged, which are noise, over the largest value.
_NOISE = 8 * EPS
#: Round-off is that of the largest energy and the largest link in the range. Neither may exceed the
#: smallest by more than this, which leaves an energy twelve digits and a link fourteen.
_WIDEST, _MOST_GROWTH = 1e4, 30.0

_ANGLES = np.linspace(0, np.pi, _NODES)
#: Those of the barycentric formula, and from values at the nodes to the last three terms.
_WEIGHTS = (-1.0) ** np.arange(_NODES) * np.pad(np.ones(_NODES - 2), 1, constant_values=0.5)
_LAST = np.cos(np.outer(_ANGLES, np.arange(3))) * _WEIGHTS[:, None] * 2 / (_NODES - 1)


class Nodes(NamedTuple):
    """Chebyshev's points across some `energy`, and Lagrange's polynomials from them to that."""

    energy: Array
    points: np.ndarray
    basis: np.ndarray

    @staticmethod
    def across(energy: Array, *inputs: Any) -> "Nodes | None":
        """None unless the energies are many, and they and the `inputs` are real and NumPy's."""
        if np.size(energy) < MANY or foreign((energy, inputs)):
            return None
        if any(map(np.iscomplexobj, jax.tree.leaves((energy, inputs)))):
            return None
        low, high = energy.min(), energy.max()
        if not _NODES**2 * EPS * abs(high) < high - low < _WIDEST * abs(energy).min():
            return None
        keep_heap()
        points = np.append(low + (high - low) * np.sin(_ANGLES[:-1] / 2) ** 2, high)
        gaps = energy - points[:, None]
        terms = np.where((gaps == 0).any(0), gaps == 0, _WEIGHTS[:, None] / gaps)
        return Nodes(energy, points, terms / terms.sum(0))

    def spread(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(entries, sectors, energies) from values at the points, and in which sectors it holds."""
        norms = abs(known).max(0)
        smooth = abs(known @ _LAST).max((0, 2)) <= _NOISE * norms.max(1)
        # A difference from the first value is small where a link hardly changes, as is its error.
        values = (known - known[..., :1]) @ self.basis
        values += known[..., :1]
        return values, smooth & (norms.max(1) <= _MOST_GROWTH * norms.min(1))


@record
class _Interpolated(Tabled):
    """Its `shape` is the equation, which outlines itself only if that is asked for."""

    energy: Array

    def outline(self) -> Outline:
        equation: Any = self.shape
        return equation.outline(self.energy)


def _table(links: Links, chosen: Any) -> tuple[np.ndarray, np.ndarray]:
    sectors = jax.tree.map(lambda x: x[chosen], links.sectors)
    nil = links.like + np.zeros((len(jax.tree.leaves(sectors)[0]), 1))
    like = State(nil, nil, nil)
    matrix, fewest = links.specialised(lambda links: links.matrix(sectors, like, True))
    return np.array(matrix), np.asarray(fewest)


def interpolated(
    equation: Any, nodes: Nodes, few: Links, exactly: Callable[[np.ndarray], tuple[Links, Any]]
) -> Links:
    """The links of an `equation` that the elements share, from the `few` at the points of `nodes`.

    For a mask of the sectors where that fails, `exactly` gives links and their index among those.
    """
    known, counts = _table(few, np.s_[:])
    matrix, smooth = nodes.spread(known)
    # From one point to the next a solution gains at most one zero, and then b changes its sign.
    b, before = known[1], np.searchsorted(nodes.points, nodes.energy, side="right") - 1
    smooth &= np.isin(np.diff(counts), (0, 1)).all(1)
    smooth &= abs(b).min(1) > _NODES * _NOISE * np.ptp(b, axis=1)
    fewest = counts.take(before, 1) + ((matrix[1] < 0) != (b < 0).take(before, 1))
    if not smooth.all():
        matrix[:, ~smooth], fewest[~smooth] = _table(*exactly(~smooth))
    sectors, like = (Matrix(*matrix), fewest), np.zeros_like(nodes.energy)
    return _Interpolated(sectors, few.unit, like, equation, nodes.energy)
