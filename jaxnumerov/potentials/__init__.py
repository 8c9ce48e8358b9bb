"""Ready-made potentials. They are pytrees, add up with `+`, and know their breakpoints and tail.

A `strength` is signed, so a well has a negative one, and may be complex.
"""

from ._analytic import (
    ChargedSphere,
    Gaussian,
    LennardJones,
    Morse,
    PointCharge,
    SquareWell,
    WoodsSaxon,
    WoodsSaxonSpinOrbit,
    WoodsSaxonSurface,
    WoodsSaxonVolume,
    Yukawa,
)
from ._base import Potential
from ._legendre import legendre_terms
from ._perey_buck import PereyBuck
from ._tabulated import Tabulated

__all__ = [
    "ChargedSphere",
    "Gaussian",
    "LennardJones",
    "Morse",
    "PereyBuck",
    "PointCharge",
    "Potential",
    "SquareWell",
    "Tabulated",
    "WoodsSaxon",
    "WoodsSaxonSpinOrbit",
    "WoodsSaxonSurface",
    "WoodsSaxonVolume",
    "Yukawa",
    "legendre_terms",
]
