"""The base class of potentials, and their sum."""

import abc
import operator
from functools import reduce
from typing import Any

import equinox as eqx

from .._core.arrays import Array, Value, in_jax, require_x64
from .._core.control import like_numpy
from .._equation import PotentialFunction, as_pytree
from .._equation.functions import jump_sizes


class Potential(eqx.Module):
    """A function of r whose fields are its parameters. Subclass it and define `__call__`.

    Override the properties `breakpoints` and `coulomb` if the potential has any.

    >>> class Exponential(jn.potentials.Potential):
    ...     strength: float
    ...     def __call__(self, r):
    ...         return self.strength * jnp.exp(-r)
    >>> total = Exponential(-3.0) + jn.potentials.ChargedSphere(2.0, 1.5)
    >>> total.coulomb, total.breakpoints
    (2.0, (1.5,))
    """

    @abc.abstractmethod
    def __call__(self, r: Array) -> Array:
        """V at an array of radii, with the same shape."""

    @property
    def _built_in(self) -> bool:
        """Whether it is written so that no derivative overflows."""
        return type(self).__module__.startswith(__name__.rpartition(".")[0])

    def _jump_sizes(self) -> tuple[Value | None, ...]:
        """By how much V rises at each breakpoint, or None if that is not known."""
        return (0.0 if self._built_in else None,) * len(self.breakpoints)

    @property
    def breakpoints(self) -> tuple[Value, ...]:
        """Where V or one of its derivatives jumps."""
        return ()

    @property
    def coulomb(self) -> Value:
        """The limit of r·V at large r."""
        return 0.0

    def __add__(self, other: PotentialFunction) -> "Potential":
        return Sum((*_terms(self), *_terms(other))) if callable(other) else NotImplemented

    def __radd__(self, other: Any) -> "Potential":
        if isinstance(other, int) and other == 0:
            return self
        return Sum((*_terms(other), *_terms(self))) if callable(other) else NotImplemented


class Sum(Potential):
    terms: tuple[PotentialFunction, ...]

    @like_numpy
    def __call__(self, r: Array) -> Array:
        values = [term(r) for term in self.terms]
        if in_jax(values):
            require_x64()
        return reduce(operator.add, values)

    @property
    def breakpoints(self) -> tuple[Value, ...]:
        return tuple(
            point for term in self._by_jumps() for point in getattr(term, "breakpoints", ())
        )

    def _by_jumps(self) -> list[PotentialFunction]:
        # Of two breakpoints that coincide the grid follows the first, which should be a jump.
        return sorted(
            self.terms,
            key=lambda term: all(isinstance(x, float) and x == 0 for x in jump_sizes(term)),
        )

    def _jump_sizes(self) -> tuple[Value | None, ...]:
        return tuple(size for term in self._by_jumps() for size in jump_sizes(term))

    @property
    def _built_in(self) -> bool:
        return all(getattr(term, "_built_in", False) for term in self.terms)

    @property
    def coulomb(self) -> Value:
        return sum(getattr(term, "coulomb", 0.0) for term in self.terms)


def _terms(potential: PotentialFunction) -> tuple[PotentialFunction, ...]:
    return potential.terms if isinstance(potential, Sum) else (as_pytree(potential, "A term"),)
