"""A differentiable solver of the radial and one-dimensional Schrödinger equation, in JAX."""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from . import potentials
from ._core.status import SolveError, SolveWarning, Status
from ._equation import Line, Periodic, Radial
from ._equation.coupled import Coupled
from ._equation.non_local import NonLocal
from ._equation.rotor import Rotor
from ._fit.fit import fit
from ._fit.result import Fit
from ._integrate import Trajectory, integrate
from ._io.table import read_table
from ._observables.bands import Bands, bands
from ._observables.bound_states import bound_states, count_states
from ._observables.elastic import Elastic, elastic
from ._observables.feshbach import Feshbach, feshbach, find_feshbach
from ._observables.inelastic import Inelastic, inelastic
from ._observables.phase_shifts import PhaseShifts, phase_shifts
from ._observables.poles import Poles, poles
from ._observables.resonances import Resonances, find_resonances, resonances
from ._observables.s_matrix import SMatrix, s_matrix
from ._observables.scattering_length import ScatteringLength, scattering_length
from ._observables.states import BoundStates
from ._observables.transmission import Transmission, transmission
from ._plan.grid import Grid

if _typing.TYPE_CHECKING:
    from . import analysis, atoms, nuclear, plot, units

__version__ = "0.1.0"

__all__ = [
    "Bands",
    "BoundStates",
    "Coupled",
    "Elastic",
    "Feshbach",
    "Fit",
    "Grid",
    "Inelastic",
    "Line",
    "NonLocal",
    "Periodic",
    "PhaseShifts",
    "Poles",
    "Radial",
    "Resonances",
    "Rotor",
    "SMatrix",
    "ScatteringLength",
    "SolveError",
    "SolveWarning",
    "Status",
    "Trajectory",
    "Transmission",
    "analysis",
    "atoms",
    "bands",
    "bound_states",
    "count_states",
    "elastic",
    "feshbach",
    "find_feshbach",
    "find_resonances",
    "fit",
    "inelastic",
    "integrate",
    "nuclear",
    "phase_shifts",
    "plot",
    "poles",
    "potentials",
    "read_table",
    "resonances",
    "s_matrix",
    "scattering_length",
    "transmission",
    "units",
]


def __getattr__(name: str) -> _typing.Any:
    # These are slow to import, and most runs need none of them.
    if name in ("analysis", "atoms", "nuclear", "plot", "units"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
