"""A differentiable solver of the radial and one-dimensional Schrödinger equation, in JAX."""

import importlib
import os
from typing import TYPE_CHECKING, Any

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from ._core.status import SolveError, SolveWarning, Status
from ._grids.grid import Grid
from ._problems import Line, Radial
from ._solvers.bound_states import BoundStates, bound_states, count_states
from ._solvers.elastic import Elastic, elastic
from ._solvers.phase_shifts import PhaseShifts, phase_shifts
from ._solvers.poles import Poles, poles
from ._solvers.resonances import Resonances, find_resonances, resonances
from ._solvers.scattering_length import ScatteringLength, scattering_length
from ._solvers.transmission import Transmission, transmission
