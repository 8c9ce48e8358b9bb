"""Nuclear scattering from the names of the nuclei, in MeV, fm, u and mb.

This package knows physics and no numerics: it poses problems for the public solvers.
"""

from ._deformation import deformed_terms
from ._elastic import CrossSections, elastic
from ._kinematics import Kinematics, kinematics
from ._koning_delaroche import KoningDelaroche
from ._nucleus import Nucleus

__all__ = [
    "CrossSections",
    "Kinematics",
    "KoningDelaroche",
    "Nucleus",
    "deformed_terms",
    "elastic",
    "kinematics",
]
