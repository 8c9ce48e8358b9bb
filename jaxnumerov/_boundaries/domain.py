"""An equation between its two boundaries, which is what the planners and the driver work on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from .._core.arrays import Array, is_concrete, peek, record, static, xp
from .._core.control import stop_gradient
from .._equation.change import Change
from .._equation.equation import Equation
from .._equation.functions import Function, PotentialFunction, StandIn, undifferentiated
from .boundary import Boundary
from .chart import Chart
from .ends import Origin


class Derivation(NamedTuple):
    """A problem as it was posed, and the steps that have made its ends regular and finite."""

    posed: "Domain"
    steps: tuple[Callable[["Domain"], "Domain"], ...]


@record
class Domain(Equation):
    #: The condition of the right one is that for bound states.
    left: Boundary
    right: Boundary
    #: Whether any value is traced; and whether nothing hides the values, as `jit` and `vmap` do.
    traced: bool = static()
    concrete: bool = static()
    #: How the functions, as they were posed, change with any traced parameters.
    change: Change | None = static(default=None)
    #: The limit that a cut has taken off V, and is to be taken off energies.
    offset: Array | None = None
    #: The coordinate of a line with layers.
    chart: Chart | None = None
    derivation: Derivation | None = static(default=None)

    @property
    def boundaries(self) -> tuple[Boundary, Boundary]:
        return self.left, self.right

    def with_boundary(self, side: int, **changes: Any) -> "Domain":
        """`side` is 0 for the left one and 1 for the right."""
        changed = replace(self.boundaries[side], **changes)
        return replace(self, right=changed) if side else replace(self, left=changed)

    @property
    def origin(self) -> bool:
        """Whether the left end is r = 0."""
        return self.left.kind is Origin

    @property
    def infinite(self) -> tuple[bool, bool]:
        return self.left.infinite, self.right.infinite

    @property
    def is_cut(self) -> bool:
        return bool(self.left.cut or self.right.cut)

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
        low, high = self.left.cut, self.right.cut
        return (
            self.ends[0] if low is None else xp.asarray(-low.edges[0]),
            self.ends[1] if high is None else xp.asarray(high.edges[0]),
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
            function = undifferentiated(function)
            return lambda r: jax.tree.map(on_cpu, function(r))

        if not self.traced:
            return self
        numbers = jax.tree.map(peek, self._with_functions(lambda _: None))
        return replace(numbers, traced=False).with_functions(self.functions.map(plain))
