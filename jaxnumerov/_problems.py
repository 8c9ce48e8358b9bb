"""The problems that the solvers take."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ._core.arrays import AnyArray, as_float, on_host, peek

PotentialFunction = Callable[[Any], Any]


class _Function(eqx.Module):
    """A plain callable as a pytree without leaves, so that a problem can pass through `jit`."""

    function: PotentialFunction = eqx.field(static=True)

    def __call__(self, r: AnyArray) -> AnyArray:
        return self.function(r)

    def __getattr__(self, name: str) -> Any:
        if name in ("breakpoints", "coulomb"):
            return getattr(self.function, name)
        raise AttributeError(name)


def as_pytree(function: Any, name: str) -> PotentialFunction:
    if not callable(function) or isinstance(function, type):
        raise TypeError(
            f"{name} must be a function of r or an instance from jaxnumerov.potentials, "
            f"not {function!r}."
        )
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    plain = is_leaf and not issubclass(type(function), eqx.Module)
    return _Function(function) if plain else function


def _scalar(value: Any, name: str) -> AnyArray:
    value = as_float(value, name)
    if value.ndim:
        raise ValueError(f"{name} must be a scalar; use jax.vmap to vary it.")
    known = peek(value)
    if known is not None and not np.isfinite(known):
        raise ValueError(f"{name} must be finite, not {known}.")
    return float(value) if on_host(value) else value


def _is_zero(value: AnyArray) -> bool:
    return on_host(value) and value == 0


def _check(kinetic: AnyArray, low: AnyArray, high: AnyArray, points: Sequence, x: str) -> None:
    kinetic, low, high = peek(kinetic), peek(low), peek(high)
    if kinetic is not None and kinetic <= 0:
        raise ValueError(f"kinetic is ħ²/2μ and must be positive, not {kinetic}.")
    if low is None or high is None:
        return
    if low >= high:
        raise ValueError(f"{x}_max = {high} must be greater than {x}_min = {low}.")
    for point in map(peek, points):
        if point is not None and not low <= point <= high:
            raise ValueError(f"The breakpoint {point} lies outside the interval [{low}, {high}].")


def _points(breakpoints: Any) -> tuple[AnyArray, ...]:
    if not isinstance(breakpoints, list | tuple):
        breakpoints = as_float(breakpoints, "breakpoints").reshape(-1)
    return tuple(_scalar(point, "a breakpoint") for point in breakpoints)


class Radial(eqx.Module):
    """The radial equation -kinetic·u″ + [kinetic·l(l+1)/r² + V(r)]·u = E·u.

    u is regular at 0, or has a hard wall at `r_min` > 0. Beyond `r_max`, V is `coulomb`/r; for
    bound states, plus the constant that makes it continuous.

    Args:
        potential: V, as a function from an array of radii to a real or complex array of that
            shape. It includes any Coulomb term.
        r_max, r_min: Scalars.
        kinetic: The scalar ħ²/2μ; see `units.kinetic`.
        coulomb: The scalar strength of the tail. At 0, that of a built-in potential is used.
        breakpoints: Where V or a derivative jumps. Built-in potentials add their own.

    >>> problem = jn.Radial(lambda r: -2 / r, 60.0, coulomb=-2.0)
    >>> print(f"{jn.bound_states(problem, n=1).energy:.8f}")
    -0.25000000
    """

    potential: PotentialFunction
    r_max: AnyArray
    kinetic: AnyArray
    breakpoints: tuple[AnyArray, ...]
    # None where the argument was a concrete 0, so that `jit` still knows it.
    _wall: AnyArray
    _coulomb: AnyArray

    def __init__(
        self,
        potential: PotentialFunction,
        r_max: ArrayLike,
        *,
        r_min: ArrayLike = 0.0,
        kinetic: ArrayLike = 1.0,
        coulomb: ArrayLike = 0.0,
        breakpoints: Sequence[ArrayLike] | ArrayLike = (),
    ) -> None:
        self.potential = as_pytree(potential, "potential")
        self.r_max, self.kinetic = _scalar(r_max, "r_max"), _scalar(kinetic, "kinetic")
        self.breakpoints = _points(breakpoints)
        r_min, coulomb = _scalar(r_min, "r_min"), _scalar(coulomb, "coulomb")
        self._wall = None if _is_zero(r_min) else r_min
        self._coulomb = None if _is_zero(coulomb) else coulomb
        if (known := peek(r_min)) is not None and known < 0:
            raise ValueError(f"r_min must not be negative, but is {known}. Use a Line for that.")
        _check(self.kinetic, r_min, self.r_max, self.breakpoints, "r")

    @property
    def r_min(self) -> AnyArray:
        """The hard wall, or 0."""
        return 0.0 if self._wall is None else self._wall

    @property
    def coulomb(self) -> AnyArray:
        """The strength of the 1/r tail."""
        return getattr(self.potential, "coulomb", 0.0) if self._coulomb is None else self._coulomb


class Line(eqx.Module):
    """The equation -kinetic·u″ + V(x)·u = E·u on an interval.

    Bound states vanish at both ends. For transmission, V stays at its end values outside.
    The arguments are those of `Radial`.

    >>> oscillator = jn.Line(lambda x: x**2, -8.0, 8.0)
    >>> print(jn.bound_states(oscillator, [0, 1, 2]).energy.round(6))
    [1. 3. 5.]
    """

    potential: PotentialFunction
    x_min: AnyArray
    x_max: AnyArray
    kinetic: AnyArray
    breakpoints: tuple[AnyArray, ...]

    def __init__(
        self,
        potential: PotentialFunction,
        x_min: ArrayLike,
        x_max: ArrayLike,
        *,
        kinetic: ArrayLike = 1.0,
        breakpoints: Sequence[ArrayLike] | ArrayLike = (),
    ) -> None:
        self.potential = as_pytree(potential, "potential")
        self.x_min, self.x_max = _scalar(x_min, "x_min"), _scalar(x_max, "x_max")
        self.kinetic = _scalar(kinetic, "kinetic")
        self.breakpoints = _points(breakpoints)
        _check(self.kinetic, self.x_min, self.x_max, self.breakpoints, "x")


Problem = Radial | Line


class Domain(eqx.Module):
    """Either problem in one form, for the code that makes and samples grids."""

    potential: PotentialFunction
    spin_orbit: PotentialFunction | None
    ends: tuple[AnyArray, AnyArray]
    kinetic: AnyArray
    #: None without a Coulomb tail.
    coulomb: AnyArray
    breakpoints: tuple[AnyArray, ...]
    radial: bool = eqx.field(static=True)
    #: Whether the left end is r = 0 rather than a wall.
    origin: bool = eqx.field(static=True)


def domain_of(problem: Any, *kinds: type, spin_orbit: Any = None) -> Domain:
    """The Domain of `problem`, which must be one of `kinds`."""
    if not issubclass(type(problem), kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"This solver takes a {names}, not {type(problem).__name__}.")
    spin_orbit = None if spin_orbit is None else as_pytree(spin_orbit, "spin_orbit")
    own = [getattr(part, "breakpoints", ()) for part in (problem.potential, spin_orbit)]
    points = _points((*problem.breakpoints, *own[0], *own[1]))
    radial = isinstance(problem, Radial)
    ends = (problem.r_min, problem.r_max) if radial else (problem.x_min, problem.x_max)
    coulomb = as_float(problem.coulomb, "coulomb") if radial else 0.0
    return Domain(
        problem.potential,
        spin_orbit,
        (as_float(ends[0], "the left end"), as_float(ends[1], "the right end")),
        as_float(problem.kinetic, "kinetic"),
        None if _is_zero(coulomb) else coulomb,
        points,
        radial,
        origin=radial and problem._wall is None,
    )
