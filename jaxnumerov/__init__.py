import jax
jax.config.update("jax_enable_x64",True)
from ._problems import Radial, Line
from ._solvers.phase_shifts import phase_shifts
from ._core.status import *
