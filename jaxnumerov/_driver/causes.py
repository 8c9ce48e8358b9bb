"""Why more steps did not bring an error below the tolerance. Each cause is tried by experiment."""

from dataclasses import replace

import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.probes import Probes
from .._core.arrays import EPS
from .._core.status import Status
from .._plan.grid import Grid
from .measure import Inputs, Measured, Solver, worst
from .unseen import interior

#: A change in `kinetic` by a few units in its last place makes every operation round differently.
_LAST_PLACES = 8 * EPS
#: Two draws of round-off differ by less than this share of their size one time in about forty.
_CHANCE = 1 / 30
#: Round-off alone reaches this over the most steps that a grid may have.
_ROUNDING = 1e-11
#: The tail is to blame if the error falls below this share once both solves cut it alike.
_WITHOUT_TAIL = 0.3
#: Every so many of the probes are asked twice. That makes some hundreds, too few to be remembered.
_EVERY = 16
#: The failures whose cause is looked for.
_SPENT = (Status.INACCURATE, Status.ROUND_OFF)


def _moved(measured: Measured, other: Measured) -> np.ndarray:
    """The largest change in any value, in proportion to its scale."""
    rows = zip(measured.values, other.values, measured.scales, strict=True)
    return np.fmax.reduce([worst(abs(a - b)) / scale for a, b, scale in rows if scale is not None])


def _is_repeatable(domain: Domain) -> bool:
    """Whether V gives the same values twice. One that does not would pass for round-off."""
    x = domain.position(interior(domain)[::_EVERY])
    first, second = (Probes.of(domain.as_posed(), x).potential for _ in range(2))
    return bool(np.allclose(first, second, rtol=_ROUNDING, atol=0))


def from_tail(
    solver: Solver, grid: Grid, inputs: Inputs, measured: Measured, tol: float
) -> np.ndarray:
    """Which elements owe their error to the tail, which the check cuts earlier than the result."""
    if not solver.domain.is_cut:
        return np.zeros(inputs.size, bool)
    alike = solver._replace(domain=solver.domain.nearer()).measure(grid, inputs, tol, measured.root)
    return np.asarray(alike.relative < _WITHOUT_TAIL * measured.relative)


def with_causes(
    solver: Solver, grid: Grid, inputs: Inputs, measured: Measured, tol: float
) -> Measured:
    """`measured`, in which the elements that are still INACCURATE have their cause for a status.

    Round-off may be above `tol` and still be the lesser part of an error that the tail makes.
    """
    status = np.array(measured.status)
    if not (spent := np.flatnonzero(np.isin(status, _SPENT))).size:
        return measured
    inputs, own = inputs.pick(spent), measured.pick(spent)
    nudged = replace(solver.domain, kinetic=solver.domain.kinetic * (1 + _LAST_PLACES))
    other = solver._replace(domain=nudged).measure(grid, inputs, None, own.root)
    moved = _moved(own, other) > _CHANCE * own.relative
    rounded = (moved | (own.relative < _ROUNDING)) & _is_repeatable(solver.domain)
    rounded |= own.status == Status.ROUND_OFF
    status[spent] = np.where(rounded, Status.ROUND_OFF, Status.NO_CONVERGENCE)
    if not moved.all():
        status[spent[from_tail(solver, grid, inputs, own, tol) & ~moved]] = Status.SLOW_TAIL
    return measured._replace(status=status)
