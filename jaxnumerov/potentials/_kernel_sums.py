"""Sums and multiples of the kernels of non-local potentials."""

from copy import copy
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from .._core.arrays import Array, Value, peek
from .._equation.non_local import KernelFunction, as_kernel
from ._base import _number


class Summable(eqx.Module):
    """A kernel with the arithmetic that a `Potential` has."""

    #: NumPy's numbers then leave a product with a kernel to its own operators.
    __array_ufunc__ = None

    def __add__(self, other: KernelFunction) -> "Combination":
        return _combined((1.0, self), (1.0, other))

    def __radd__(self, other: Any) -> "Combination":
        # The built-in `sum` starts from 0.
        if isinstance(other, int) and other == 0:
            return self * 1.0
        return _combined((1.0, other), (1.0, self))

    def __sub__(self, other: KernelFunction) -> "Combination":
        return _combined((1.0, self), (-1.0, other))

    def __rsub__(self, other: Any) -> "Combination":
        return (-self).__radd__(other)

    def __neg__(self) -> "Combination":
        return self * -1.0

    def __mul__(self, factor: ArrayLike) -> "Combination":
        return _combined((factor, self))

    def __rmul__(self, factor: ArrayLike) -> "Combination":
        return self * factor

    def __truediv__(self, divisor: ArrayLike) -> "Combination":
        if peek(number := _number(divisor)) == 0:
            raise ZeroDivisionError("A kernel cannot be divided by 0.")
        return self * (1 / number)


class Combination(Summable):
    """The sum of the `terms`, each times its factor."""

    factors: tuple[Array, ...]
    terms: tuple[KernelFunction, ...]

    def __call__(self, r: ArrayLike, s: ArrayLike, l: ArrayLike) -> Any:
        # A user's term may write into its arguments.
        pairs = zip(self.factors, self.terms, strict=True)
        return sum(factor * term(copy(r), copy(s), l) for factor, term in pairs)

    @property
    def breakpoints(self) -> tuple[Value, ...]:
        return tuple(point for term in self.terms for point in getattr(term, "breakpoints", ()))

    @property
    def _built_in(self) -> bool:
        return all(getattr(term, "_built_in", False) for term in self.terms)


def _combined(*parts: tuple[ArrayLike, Any]) -> Combination:
    return Combination(
        tuple(_number(factor) for factor, _ in parts),
        tuple(as_kernel(term, "A term of a kernel") for _, term in parts),
    )
