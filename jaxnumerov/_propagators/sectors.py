"""What methods with one panel to a link share: Z = h²·Q at the Gauss points, and its outline."""

from typing import Self

import numpy as np

from .._core.arrays import Array, record, xp
from .._core.control import jit, stop_gradient
from .._equation.waves import PartialWave
from .._plan.grid import Segments
from .._plan.panels import Panels, panels_of
from .._special.gauss import NODES
from .base import Mesh, Resolution, Sampled
from .chain import Outline
from .terms import Terms


def terms_on(panels: Panels, sampled: Sampled, wave: PartialWave) -> tuple[Array, Array]:
    """Z at E = 0 as (NODES, panels, partial waves), and -dZ/dE as a column."""
    weight = panels.width**2 / sampled.kinetic
    potential, spin_orbit = (x if x is None else weight * by_panel(x) for x in sampled[:2])
    assert potential is not None
    barrier = None if wave.l is None else (panels.width / panels.r.T) ** 2
    return Terms(potential, weight, barrier, spin_orbit).at_rest(wave), weight[:, None]


def langer(panels: Panels, wave: PartialWave) -> Array:
    """What WKB adds to Z for l < 0. By Hardy's inequality no level lies below the sum, either."""
    if wave.l is None:
        return np.zeros((NODES, 1, 1))
    return stop_gradient(
        (panels.width / panels.r.T)[..., None] ** 2 * xp.where(wave.l < 0, 0.251, 0)
    )


@record
class PanelMesh(Mesh):
    """A mesh with one link for each panel."""

    r: Array
    start: Array
    panels: Panels | None
    joints: Array

    @classmethod
    def on(cls, segments: Segments, edges: Array, resolution: Resolution) -> Self:
        panels = panels_of(segments, edges, resolution.refinement, resolution.per_octave)
        return cls(*_points(panels), panels, np.arange(len(panels.low) + 1))


@jit
def _points(panels: Panels) -> tuple[Array, Array]:
    """The nodes, and the left end."""
    return panels.r.ravel(), panels.low[0]


def by_panel(x: Array) -> Array:
    """Samples as (NODES, panels)."""
    return x.reshape(-1, NODES).T


def outline_of(panels: Panels, left: Array, right: Array, weight: Array) -> Outline:
    least = panels.width / (panels.low - panels.low[0] + panels.width)
    return stop_gradient(
        Outline(left.real, right.real, panels.used[:, None], weight, least[:, None])
    )


def rescalings(unit: Array) -> Array:
    """For each panel, as a column, √(h/h′) from its own unit of length to that of the next."""
    return xp.sqrt(unit[:-1] / unit[1:])
