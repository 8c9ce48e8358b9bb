"""Conversions between (u, u′) and a difference scheme's own (y, d), where a run of steps ends.

d is the backward difference of y. The hybrid schemes compute ỹ = y + (Z·y)″/240 + … rather than y.
Applying that filter on the way in and undoing it on the way out is what makes them of sixth order
when the potential varies.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, polynomial, xp
from ..._core.control import kept, stacked
from ..._equation.waves import PartialWave
from ..chain import Matrix
from ..entire import COTH, product
from ..terms import Terms, capped, too_steep
from . import magnus

# For a method fitted at the local frequency, the response to a slow change in Z is known to all
# orders in Z: the factor of Z′·y′ is (coth²√Z - 2/3 - 1/Z)/8Z, which starts as 1/120.
_SHIFT = [term / 8 for term in product(COTH, COTH)[2:8]]
_SWELL = [(n + 1) * term / 2 for n, term in enumerate(_SHIFT)]


@cache
def _stencils() -> list[np.ndarray]:
    """Z, Z′ and Z″ at the first two nodes, and then as the step between them sees them."""
    return [magnus.stencil(t, order) for order in range(3) for t in (0, 1)] + magnus.moments(0)


#: Which of those remain where Z is flat.
_FLAT = np.array([1.0, 1, 0, 0, 0, 0, 1, 0, 0])[:, None, None, None]


class RunEnds(NamedTuple):
    """The two ends of each run. The last axes of the arrays are (2, runs)."""

    #: At the first nodes, from the end inward, and their `_stencils`.
    nodes: Terms
    stencils: Terms
    #: g″/2g′, along the way inward.
    bend: Array
    #: (runs,) √(h/h′) from the last node of a run to the first of the next.
    rescaling: Array


def run_ends(nodes: Terms, bend: Array, rescaling: Array) -> RunEnds:
    return RunEnds(nodes, nodes.map(lambda x: magnus.apply(_stencils(), x)), bend, rescaling)


def _inward(gain: tuple[float, ...], z: Array, bend: Array) -> Matrix:
    """From (u, u′) at an end to (ỹ, d) at the next node. `z` holds the `_stencils`."""
    step = magnus.increment(z[6], z[7], z[8])
    rise, here = (step.a, step.b), (0.0, 0.0)
    if gain:
        # The factors of y and of y′ in ỹ - y, at both nodes.
        z, slope, curvature = z[:2], z[2:4], z[4:6]
        slow = z * z * polynomial(gain[2:], z)
        by_y = slow + (1 + slow) * curvature * polynomial(_SWELL, z)
        by_y, by_slope = stacked(by_y, (1 + slow) * slope * polynomial(_SHIFT, z))
        here = by_y[0], by_slope[0]
        rise = (
            step.a + by_y[1] * (1 + step.a) + by_slope[1] * step.c,
            step.b + by_y[1] * step.b + by_slope[1] * (1 + step.d),
        )
    b, d = rise[1], rise[1] - here[1]
    return Matrix(*stacked(1 + rise[0] - b * bend, b, rise[0] - here[0] - d * bend, d))


def conversions(gain: tuple[float, ...], ends: RunEnds, wave: PartialWave, energy: Array) -> Array:
    """(4, 1 + 2·runs, elements) matrices: the identity, those into each run, and those out of it.

    `gain` is the series in Z of ỹ/y - 1 for slowly varying Z, or empty if there is no filter.
    """
    nodes = ends.nodes.at(wave, energy)
    z = xp.where(too_steep(nodes).any(0), _FLAT * capped(nodes[0]), ends.stencils.at(wave, energy))
    both = _inward(gain, z, ends.bend[..., None])
    # Leaving a run is the inverse of entering it from the other side.
    (a, b, c, d), rescaling = both.pick(1), ends.rescaling[:, None]
    leave = xp.stack([d * rescaling, (b - d) * rescaling, c / rescaling, (a - c) / rescaling])
    identity = np.eye(2).reshape(4, 1, 1) + xp.zeros_like(leave[:, :1])
    table = xp.concatenate([identity, xp.stack(both.pick(0)), leave / (a * d - b * c)], axis=1)
    return kept(table)
