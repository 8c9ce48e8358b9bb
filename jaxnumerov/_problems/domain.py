"""Either problem in one form, for the code that makes and samples grids."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import Array, as_float, is_concrete, peek, record, staging, static, xp
from .._core.control import stop_gradient
from .change import Change, Functions
from .chart import Chart, Flanks
from .coincident import with_shared_edges
from .coupling import Channels, Contour
from .functions import (
    Constant,
    Function,
    Medium,
    PotentialFunction,
    StandIn,
    as_pytree,
    evaluate,
    fill_caches,
    jump_sizes,
    sample,
)
from .problems import Radial, is_zero, points_of


class Cut(NamedTuple):
    """How an infinite end is made finite. All lengths are distances from 0."""

    #: Those of the tail's stretches, from the end of the core to the end of the interval.
    edges: tuple[float, ...]
    #: Where the check gives up V, where the result does, and whether they fold its tail in.
    near: float
    far: float
    folded: bool
    #: Where V is at its limit, or None if it confines; and whether it has a 1/r term.
    gauge: float | None
    charged: bool
    #: The power with which the rest falls, and from where on a series has to stand for it.
    power: float
    series: float | None
    #: Whether the tail has too many waves for a difference scheme.
    long: bool = False
    #: d²·|rest|/kinetic at `near`, for waves.
    strength: float = 0.0
    #: Whether the fold is for a scattering length.
    at_threshold: bool = False


Reach = tuple[Cut | None, Cut | None]


class Scaling(NamedTuple):
    """How an infinite end leaves the real axis, at the distance `start` from 0."""

    start: float
    #: That of the ray for the result, and for its check.
    angles: tuple[float, float]
    #: Distances along the ray.
    edges: tuple[float, ...]


Scalings = tuple[Scaling | None, Scaling | None]


class PlannedChange(NamedTuple):
    """A change in V/kinetic that a grid must follow, and where the wave feels it, by place."""

    in_q: Callable[[np.ndarray], np.ndarray]
    matters: Callable[[np.ndarray], np.ndarray]


class Derivation(NamedTuple):
    """A problem as it was posed, and the steps that have made its ends regular and finite."""

    posed: "Domain"
    steps: tuple[Callable[["Domain"], "Domain"], ...]


@record
class Domain:
    potential: PotentialFunction
    spin_orbit: PotentialFunction | None
    ends: tuple[Array, Array]
    kinetic: Array
    #: None without a Coulomb tail.
    coulomb: Array | None
    breakpoints: tuple[Array, ...]
    #: Which of those belong to the user's own functions, and which to built-in jumps.
    unknown: tuple[int, ...] = static()
    jumping: tuple[int, ...] = static()
    radial: bool = static()
    #: The kind of each end, by its name in `_ends`. The right one is that for bound states.
    left: str = static()
    right: str = static()
    #: Whether the functions have complex values, and whether those are traced.
    absorbing: bool = static()
    traced: bool = static()
    #: Whether nothing hides the values of the problem, as `jit` and `vmap` do.
    concrete: bool = static()
    #: Which ends the problem has at infinity, and where `_ranges` has cut them.
    infinite: tuple[bool, bool] = static(default=(False, False))
    reach: Reach | None = static(default=None)
    #: The ends that go on along complex rays, and so no longer count as infinite.
    scalings: Scalings | None = static(default=None)
    #: The limit that has been taken off V, and is to be taken off energies.
    offset: Array | None = None
    #: On a line, a kinetic and a weight that vary. The number `kinetic` is then 1.
    medium: Medium[PotentialFunction] | None = None
    #: The numbers that belong to the kind of each end.
    conditions: tuple[Array | None, Array | None] = (None, None)
    #: How a line's singular or infinite ends have become flanks, and the coordinate of those.
    flanks: Flanks | None = static(default=None)
    chart: Chart | None = None
    #: For coupled channels, whose `potential` gives the values of several functions.
    channels: Channels | None = None
    contour: Contour | None = static(default=None)
    derivation: Derivation | None = static(default=None)
    #: How the functions, as they were posed, change with any traced parameters.
    change: Change | None = static(default=None)
    planned_change: PlannedChange | None = static(default=None)
    #: Positions of narrow features far out, which the planners of cuts must not step over.
    landmarks: tuple[float, ...] = static(default=())

    @property
    def functions(self) -> Functions[PotentialFunction]:
        return Functions(self.potential, self.spin_orbit, self.medium)

    def with_functions(self, functions: Functions[Any]) -> "Domain":
        return replace(self, **functions._asdict())

    def after(self, step: Callable[["Domain"], "Domain"]) -> "Domain":
        """`step` of this problem, which remembers how it was made."""
        posed, steps = self.derivation or (self, ())
        return replace(step(self), derivation=Derivation(posed, (*steps, step)))

    def as_posed(self) -> "Domain":
        if self.derivation is None:
            return self
        posed = self.derivation.posed
        return posed if self.traced else posed.without_derivatives()

    def remade_from(self, posed: "Domain") -> "Domain":
        """Another problem, with its ends made regular and finite as those of this one were."""
        for step in self.derivation.steps if self.derivation else ():
            posed = posed.after(step)
        return posed

    def core(self) -> tuple[Array, Array]:
        """The interval without its tails."""
        if self.chart is not None:
            left, right = self.chart.sides
            return left.at(0) if left else self.ends[0], right.at(0) if right else self.ends[1]
        low, high = self.reach or (None, None)
        return (
            self.ends[0] if low is None else np.array(-low.edges[0]),
            self.ends[1] if high is None else np.array(high.edges[0]),
        )

    def absolute(self, energy: Array) -> Array:
        """An `energy` that counts from the offset, on V's own zero."""
        return energy if self.offset is None else energy + self.offset

    def position(self, place: Array) -> Array:
        """x or r, at a `place` in the interval."""
        return place if self.chart is None else self.chart.position(place)[0]

    def _with_functions(self, change: Callable[[Any], Any]) -> "Domain":
        return self.with_functions(self.functions.map(change))

    def nearer(self) -> "Domain":
        """This problem as the check of a result sees it, with any tails cut earlier."""
        return self._with_functions(lambda f: f.nearer() if isinstance(f, StandIn) else f)

    def uniform(self, place: float, energy: float = 0.0) -> "Domain":
        """With the `medium` that it has at one `place`, and its wavenumbers at this `energy`."""
        if (medium := self.medium) is None:
            return self
        kinetic, weight = (evaluate(f, np.array([place]))[0] for f in medium)

        def potential(x: Array) -> Array:
            v, p, w = (evaluate(f, x) for f in (self.potential, *medium))
            return v * (kinetic / p) / weight + energy * (1 - (w / weight) * (kinetic / p))

        return replace(self, potential=potential, kinetic=kinetic / weight, medium=None)

    @property
    def origin(self) -> bool:
        """Whether the left end is r = 0."""
        return self.left == "origin"

    def without_derivatives(self) -> "Domain":
        """This problem, which must be `concrete`, with NumPy's values."""

        def on_cpu(x: Any) -> Any:
            # If it can, it stays a JAX array, to show that `sample` should keep to one shape.
            return fixed if is_concrete(fixed := stop_gradient(x)) else peek(x)

        def plain(function: Any) -> PotentialFunction:
            if isinstance(function, StandIn):
                return function.plain(plain)
            function = jax.tree.map(
                lambda x: peek(x) if isinstance(x, jax.Array) else x,
                function,
                is_leaf=lambda x: isinstance(x, Function),
            )
            return lambda r: jax.tree.map(on_cpu, function(r))

        if not self.traced:
            return self
        numbers = jax.tree.map(peek, self._with_functions(lambda _: None))
        return replace(numbers, traced=False).with_functions(self.functions.map(plain))


def _medium_of(problem: Any) -> Medium[PotentialFunction] | None:
    if isinstance(problem, Radial) or (problem.weight is None and not callable(problem.kinetic)):
        return None
    pairs = (
        (problem.kinetic, "kinetic"),
        (1.0 if problem.weight is None else problem.weight, "weight"),
    )
    return Medium(*(x if callable(x) else Constant(as_float(x, name)) for x, name in pairs))


def domain_of(
    problem: Any,
    *kinds: type,
    spin_orbit: Any = None,
    others: Sequence[Array] = (),
    points: Sequence[Any] = (),
) -> Domain:
    """The Domain of `problem`, which must be one of `kinds`.

    A problem that is built on it adds its `others` among the values, and its `points` as
    breakpoints.
    """
    if not issubclass(type(problem), kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"This solver takes a {names}, not {type(problem).__name__}.")
    spin_orbit = None if spin_orbit is None else as_pytree(spin_orbit, "spin_orbit")
    medium = _medium_of(problem)
    for function in (problem.potential, spin_orbit, *(medium or ())) if staging() else ():
        fill_caches(function)
    own = [getattr(part, "breakpoints", ()) for part in (problem.potential, spin_orbit)]
    declared = (
        *problem.breakpoints,
        *points,
        *(x for f in medium or () for x in getattr(f, "breakpoints", ())),
    )
    given = (*declared, *own[0], *own[1])
    points = points_of(given)
    radial = isinstance(problem, Radial)
    low, high = (problem.r_min, problem.r_max) if radial else (problem.x_min, problem.x_max)
    ends = as_float(low, "the left end"), as_float(high, "the right end")
    # Under `jit` an end is hidden, and only the problem knows that it was infinite.
    left, right = (
        was if (known := peek(end)) is None else bool(np.isinf(known))
        for end, was in zip(ends, problem._infinite, strict=True)
    )
    ends = np.array(-np.inf) if left else ends[0], np.array(np.inf) if right else ends[1]
    inside = np.ones(()) if left and right else ends[0] + 1 if right else ends[1]
    jumps = [
        *[None] * len(declared),
        *jump_sizes(problem.potential),
        *jump_sizes(spin_orbit),
    ]
    unknown = tuple(i for i, jump in enumerate(jumps) if jump is None)
    jumping = tuple(
        i
        for i, jump in enumerate(jumps)
        if jump is not None and not (isinstance(jump, float) and jump == 0)
    )
    # One position that is given twice is no coincidence.
    unknown = tuple(i for i in unknown if not any(given[i] is other for other in given[:i]))
    jumping = tuple(i for i in jumping if not any(given[i] is given[j] for j in unknown))
    points = with_shared_edges(points, jumps, jumping, (*points,) if left or right else ends)
    kinetic = np.ones(()) if medium else as_float(problem.kinetic, "kinetic")
    coulomb = as_float(problem.coulomb, "coulomb") if radial else np.zeros(())
    # One value of each function shows its type, and what traces it.
    r = stop_gradient(inside).reshape(1)
    probes = [sample(f, r) for f in (problem.potential, spin_orbit) if f is not None]
    coefficients = [sample(f, r) for f in medium or ()]
    if any(map(np.iscomplexobj, coefficients)):
        raise TypeError("kinetic and weight must be real, not complex.")
    pairs = (None, None) if radial else problem._conditions
    first, last = (pair and xp.stack([as_float(x, "an end") for x in pair]) for pair in pairs)
    probes += others
    values = [*probes, *coefficients, *ends, kinetic, coulomb, *points]
    values += [x for x in (first, last) if x is not None]
    traced = not is_concrete(values)
    domain = Domain(
        problem.potential,
        spin_orbit,
        ends,
        kinetic,
        None if is_zero(coulomb) else coulomb,
        points,
        unknown,
        jumping,
        radial,
        left="origin" if radial and problem._wall is None else "robin" if pairs[0] else "wall",
        right="decaying" if radial else "robin" if pairs[1] else "wall",
        absorbing=any(map(np.iscomplexobj, probes)),
        traced=traced,
        concrete=not staging() and not (traced and any(peek(x) is None for x in values)),
        infinite=(left, right),
        medium=medium,
        conditions=(first, last),
    )
    return with_change(domain)


def with_change(domain: Domain, matrices: Sequence[Array] = ()) -> Domain:
    """`matrices` are those of the terms of coupled channels."""
    if not domain.traced:
        return domain
    (left, right), ends = domain.infinite, stop_gradient(domain.ends)
    inside = np.ones(()) if left and right else ends[0] + 1 if right else ends[1]
    change = Change(domain.functions, inside.reshape(1), domain.concrete, matrices)
    return replace(domain, change=change)
