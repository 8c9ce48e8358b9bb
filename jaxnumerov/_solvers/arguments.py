"""Checking and flattening what users pass to a solver."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import fitting_mode
from .._core.arrays import AnyArray, as_float, namespace, require_x64, staging
from .._core.status import MAX_L, MAX_N, Status, first, flag
from .._grids.terrain import NEEDS_GRID
from .._methods import resolve
from .._methods.base import Method

MIN_TOL = 1e-14


class Options(NamedTuple):
    method: Method
    tol: float | None
    grid: Any
    throw: bool


def options(method: str | Method, tol: float | None, grid: Any, throw: bool) -> Options:
    require_x64()
    if grid is None and staging() and (grid := fitting_mode.next_grid()) is None:
        raise ValueError(NEEDS_GRID)
    if tol is None:
        if grid is None:
            raise ValueError("tol=None needs a grid: without a tolerance, none can be chosen.")
    elif isinstance(tol, bool) or not isinstance(tol, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"tol must be a number or None, not {tol!r}.")
    elif not MIN_TOL <= (tol := float(tol)) < math.inf:
        raise ValueError(
            f"tol = {tol} is out of reach: it must be finite and at least {MIN_TOL}, which is "
            "round-off in double precision."
        )
    return Options(resolve(method), None if fitting_mode.skips_estimates() else tol, grid, throw)


class Elements(NamedTuple):
    """The broadcast arguments, flattened."""

    shape: tuple[int, ...]
    #: As given, for messages.
    given: dict[str, AnyArray]
    #: With harmless values in place of invalid ones, which `status` marks.
    safe: dict[str, AnyArray]
    status: AnyArray


def _validity(name: str, x: AnyArray, positive: bool) -> tuple[AnyArray, Status]:
    xp = namespace(x)
    if name in ("l", "n"):
        most = MAX_L if name == "l" else MAX_N
        return (x >= 0) & (x <= most) & (x == xp.floor(x)), Status.INVALID_INDEX
    valid = xp.isfinite(x)
    if positive:
        valid = valid & (x != 0 if xp.iscomplexobj(x) else x > 0)
    return valid, Status.INVALID_ENERGY


def elements(
    unit: AnyArray, *, positive: bool = True, complex_: bool = False, **given: Any
) -> Elements:
    """Broadcast `given`. Invalid energies become `unit`, and invalid l or n become 0."""
    arrays = {
        name: as_float(value, name, allow_complex=complex_ and name == "guess")
        for name, value in given.items()
    }
    if complex_:
        arrays["guess"] = arrays["guess"].astype(complex)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {x.shape}" for name, x in arrays.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast.") from None
    flat = {name: namespace(x).broadcast_to(x, shape).reshape(-1) for name, x in arrays.items()}
    safe, statuses = {}, []
    for name, x in flat.items():
        valid, cause = _validity(name, x, positive)
        if name == "spin" or (namespace(valid) is np and valid.all() and namespace(x) is np):
            safe[name] = x
        else:
            stand_in = 0.0 if cause == Status.INVALID_INDEX else unit
            safe[name] = namespace(x, stand_in).where(valid, x, stand_in)
        statuses.append(flag(~valid & (name != "spin"), cause))
    return Elements(shape, flat, safe, first(*statuses))
