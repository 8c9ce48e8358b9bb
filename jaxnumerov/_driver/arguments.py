"""Checking and flattening what users pass to a solver."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from .._boundaries.domain import Domain
from .._core import fitting_mode
from .._core.arrays import Array, Value, as_float, in_jax, peek, require_x64, staging, to_numpy, xp
from .._core.control import stop_gradient
from .._core.memory import require_memory
from .._core.status import FINE, MAX_L, MAX_N, Status, first, flag
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._propagators import resolve
from .._propagators.base import Method

MIN_TOL = 1e-14
#: What a grid is planned for if there is no `tol`.
_USUAL_TOL = 1e-9
#: The fewest numbers that any solver holds for each element.
_HELD = 8


class Options(NamedTuple):
    method: Method
    tol: float | None
    grid: Any
    throw: bool
    #: The steps that a grid may have if it is chosen under `jit`; None for the method's own.
    capacity: int | None = None

    @property
    def traced(self) -> bool:
        """Whether a grid has to be chosen under `jit`."""
        return self.grid is None and staging()

    @property
    def goal(self) -> float:
        """The tolerance to plan for."""
        return self.tol or _USUAL_TOL


def options_of(method: str | Method | None, tol: float | None, grid: Any, throw: bool) -> Options:
    require_x64()
    if grid is None and staging():
        grid = fitting_mode.next_grid()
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
    method = resolve("pl4" if method is None else method)
    if isinstance(grid, Grid) and grid._capacity:
        return Options(method, tol if staging() else tol or _USUAL_TOL, None, throw, grid._capacity)
    unchecked = fitting_mode.skips_estimates() and grid is not None
    return Options(method, None if unchecked else tol, grid, throw)


class Argument(NamedTuple):
    """One argument of a solver, in its own shape."""

    name: str
    given: Array
    #: With a harmless value in place of each invalid one, which `status` marks.
    safe: Array
    status: Array
    #: A whole number as it was given, if that may be differentiated.
    whole: Array | None = None


def _argument(name: str, x: Array, valid: Array, stand_in: Value, cause: Status) -> Argument:
    if not in_jax(valid) and valid.all():
        return Argument(name, x, x, FINE)
    return Argument(name, x, xp.where(valid, x, stand_in), flag(~valid, cause))


def traced_float(value: Any) -> Array | None:
    """`value`, if it may carry a derivative."""
    return value if isinstance(value, Tracer) and value.dtype.kind == "f" else None


def index_argument(name: str, value: Any) -> Argument:
    """`l` or `n`."""
    x, most = stop_gradient(as_float(value, name)), MAX_L if name == "l" else MAX_N
    valid = (x >= 0) & (x <= most) & (x == xp.floor(x))
    return _argument(name, x, valid, 0.0, Status.INVALID_INDEX)._replace(whole=traced_float(value))


def order_argument(value: Any) -> Argument:
    """The `l` of bound states, which is any real number from -½ on."""
    x = as_float(value, "l")
    seen = stop_gradient(x)
    return _argument("l", x, (seen >= -0.5) & (seen <= MAX_L), 0.0, Status.INVALID_INDEX)


def finite_argument(name: str, value: Any) -> Argument:
    x = as_float(value, name)
    return _argument(name, x, xp.isfinite(stop_gradient(x)), 0.0, Status.INVALID_ENERGY)


def above_argument(value: Any, domain: Domain, thresholds: Array) -> Argument:
    """Energies that are above the lowest of the `thresholds`, and at none of them."""
    x = as_float(value, "energy")
    seen, thresholds, kinetic, end = stop_gradient((x, thresholds, domain.kinetic, domain.ends[1]))
    thresholds, kinetic, end = to_numpy((thresholds, kinetic, end))
    valid = xp.isfinite(seen) & (seen > thresholds.min()) & (seen[..., None] != thresholds).all(-1)
    stand_in = thresholds.min() + np.pi * (kinetic / end**2 + 1e-9 * abs(thresholds.min()))
    return _argument("energy", x, valid, stand_in, Status.INVALID_ENERGY)


def energy_argument(
    name: str, value: Any, domain: Domain, *, positive: bool = True, complex_: bool = False
) -> Argument:
    """Its safe values count from the `domain`'s offset."""
    given = as_float(value, name, allow_complex=complex_)
    x = given if domain.offset is None else given - domain.offset
    seen = as_float(stop_gradient(x), name, allow_complex=True)
    valid = xp.isfinite(seen) & (not positive or (seen != 0 if complex_ else seen > 0))
    # Any grid will do at this energy.
    kinetic, (low, high) = stop_gradient((domain.kinetic, domain.ends))
    x = x.astype(complex) if complex_ else x
    stand_in = kinetic / (high - low) ** 2
    return _argument(name, x, valid, stand_in, Status.INVALID_ENERGY)._replace(given=given)


class Elements(NamedTuple):
    """The arguments that broadcast."""

    shape: tuple[int, ...]
    arguments: tuple[Argument, ...]

    def flat(self, x: Array) -> Array:
        """`x` for each element. With no elements, one stand-in gives the results their types."""
        if 0 in self.shape:
            return np.ones(1, x.dtype)
        return (x if x.shape == self.shape else xp.broadcast_to(x, self.shape)).reshape(-1)

    @property
    def status(self) -> Array:
        status = first(*(argument.status for argument in self.arguments), FINE)
        return self.flat(status) * (Status.INVALID_ENERGY.value if 0 in self.shape else 1)

    def wave(self, l: Argument, domain: Domain | None = None) -> PartialWave:
        if domain is not None and not domain.radial:
            if (known := peek(l.given)) is not None and known.any():
                raise ValueError(
                    "A Line has no angular momentum: l must be 0. Use a Radial problem."
                )
            return PartialWave()
        if 0 in self.shape or not (in_jax(l.safe) or l.safe.any()):
            return PartialWave()
        return PartialWave(l.safe.reshape(1) if l.safe.size == 1 else self.flat(l.safe))


def elements_of(*arguments: Argument) -> Elements:
    shapes = " and ".join(f"{a.name} {a.given.shape}" for a in arguments)
    try:
        shape = np.broadcast_shapes(*(a.given.shape for a in arguments))
    except ValueError:
        raise ValueError(f"The shapes of {shapes} do not broadcast.") from None
    if not in_jax([a.given for a in arguments]):
        require_memory(_HELD * math.prod(shape), f"The results for {shapes}")
    return Elements(shape, arguments)
