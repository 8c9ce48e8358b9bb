"""Choosing a grid: plan one, measure its error, and scale it until the tolerance is met."""

from collections.abc import Callable

import numpy as np

from .._core.status import Status
from .._grids.grid import MAX_STEPS, Grid, scaled
from .measure import Arrays, Measured

#: The error is brought this far below `tol`, so that the grid survives changes in the parameters.
SLACK = 4.0
_PILOT = 256
_ROUNDS = 8


def _excess(measured: Measured, tol: float) -> np.ndarray:
    """The error over the target; 0 for an element that more steps cannot help."""
    curable = np.isin(measured.status, [Status.OK, Status.INACCURATE])
    excess = np.where(curable, np.nan_to_num(measured.relative, nan=0.0) * SLACK / tol, 0.0)
    return np.where(measured.status == Status.COARSE_GRID, np.inf, excess)


def _failures(measured: Measured) -> int:
    return int(np.count_nonzero(measured.status))


def refine(
    measure: Callable[[Grid, Arrays], Measured], inputs: Arrays, grid: Grid, order: int, tol: float
) -> tuple[Grid, Measured]:
    """A grid for `inputs`, starting from the planned `grid`, and the results on it."""
    size = len(inputs["l"])
    if size > 4 * _PILOT:
        chosen = np.random.default_rng(0).choice(size, _PILOT - 2, replace=False)
        pilot = {name: x[np.append(chosen, [0, -1])] for name, x in inputs.items()}
        grid = refine(measure, pilot, grid, order, tol * 0.8)[0]
    best = grid, measure(grid, inputs)
    excess = _excess(best[1], tol)
    open_ = excess > 1
    for _ in range(_ROUNDS):
        if not open_.any() or grid.steps >= MAX_STEPS * 0.99:
            break
        worst = excess[open_].max()
        factor = 2.0 if np.isinf(worst) else min(max((1.5 * worst) ** (1 / order), 1.15), 8.0)
        factor = min(factor, MAX_STEPS * 0.995 / grid.steps)
        grid = scaled(grid, factor)
        measured = measure(grid, inputs)
        before, excess = excess, _excess(measured, tol)
        # An error that is small already, and that more steps hardly lower, is round-off.
        stalled = (
            (excess >= before / factor) & (excess * tol < 1e-5) & (factor > 1.3 or tol < 1e-11)
        )
        open_ = (excess > 1) & ~stalled
        if _failures(measured) <= _failures(best[1]) and (
            open_.any() or not stalled.all() or _failures(best[1])
        ):
            best = grid, measured
    grid, measured = best
    spent = (measured.status == Status.INACCURATE) & (grid.steps < MAX_STEPS * 0.99)
    return grid, measured._replace(
        status=np.where(spent, np.int32(Status.ROUND_OFF), measured.status)
    )
