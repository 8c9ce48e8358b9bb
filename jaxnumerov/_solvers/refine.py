"""Choosing a grid: plan one, measure its error, and scale it until the tolerance is met."""

from collections.abc import Callable

import numpy as np

from .._core.status import Status
from .._grids.grid import MAX_STEPS, Grid, scaled
from .measure import Arrays, Measured

_PILOT = 256
_ROUNDS = 8
_FULL = 0.98 * MAX_STEPS


def slack(size: int) -> float:
    """How far below `tol` to bring the error, so that the grid survives changes in the parameters.

    A few elements may have small errors by chance. The worst of a large batch has not.
    """
    return 4.0 if size <= 4 * _PILOT else 2.0


def _excess(measured: Measured, target: float) -> np.ndarray:
    """The error over the target; 0 for an element that more steps cannot help."""
    curable = np.isin(measured.status, [Status.OK, Status.INACCURATE])
    excess = np.where(curable, np.nan_to_num(measured.relative, nan=0.0) / target, 0.0)
    return np.where(measured.status == Status.COARSE_GRID, np.inf, excess)


def _failures(measured: Measured) -> int:
    return int(np.count_nonzero(measured.status))


def refine(
    measure: Callable[[Grid, Arrays], Measured], inputs: Arrays, grid: Grid, order: int, tol: float
) -> tuple[Grid, Measured]:
    """A grid for `inputs`, starting from the planned `grid`, and the results on it."""
    size = len(inputs["l"])
    target = tol / slack(size)
    if size > 4 * _PILOT:
        chosen = np.random.default_rng(0).choice(size, _PILOT - 2, replace=False)
        pilot = {name: x[np.append(chosen, [0, -1])] for name, x in inputs.items()}
        grid = refine(measure, pilot, grid, order, 0.9 * target * slack(_PILOT))[0]
    best, planned = (grid, measure(grid, inputs)), grid.steps
    excess = _excess(best[1], target)
    hopeful, stalls = excess > 1, 0
    for _ in range(_ROUNDS):
        if not hopeful.any() or grid.steps >= _FULL:
            break
        worst = excess[hopeful].max()
        factor = 2.0 if np.isinf(worst) else np.clip((1.2 * worst) ** (1 / order), 1.05, 8.0)
        factor = min(max(factor, 1.5 * np.any(stalls * hopeful)), 1.005 * _FULL / grid.steps)
        grid = scaled(grid, factor)
        measured = measure(grid, inputs)
        before, excess = excess, _excess(measured, target)
        # An error that more steps twice fail to lower is round-off, if it has settled.
        settled = (excess * tol < 1e-5) | (grid.steps > 100 * planned)
        stalls = (stalls + 1) * ((excess >= before / factor) & np.isfinite(excess) & settled)
        hopeful = (excess > 1) & (stalls < 2)
        if _failures(measured) <= _failures(best[1]):
            best = grid, measured
    grid, measured = best
    spent = (measured.status == Status.INACCURATE) & (grid.steps < _FULL)
    status = np.where(spent, np.int32(Status.ROUND_OFF), measured.status)
    return grid, measured._replace(status=status)
