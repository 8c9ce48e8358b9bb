"""What users pose, and the equation that it stands for: coefficients, channels and breakpoints."""

from .functions import PotentialFunction, as_pytree, evaluate
from .problems import Line, Periodic, Problem, Radial

__all__ = ["Line", "Periodic", "PotentialFunction", "Problem", "Radial", "as_pytree", "evaluate"]
