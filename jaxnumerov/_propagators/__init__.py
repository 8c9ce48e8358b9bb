"""The methods. Each lays its nodes on a grid, makes links from them, and plans its own grids."""

from .base import Method
from .differences.family import NAMED
from .differences.four_step import FourStep
from .differences.scheme import DifferenceScheme
from .perturbation.method import Perturbation

#: A method is registered by its place in this list.
_ALL = (NAMED["numerov"], FourStep(), *NAMED.values(), Perturbation())
METHODS: dict[str, Method] = {method.name: method for method in _ALL}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a result of analysis.design, not {method!r}.")
    if method.lower() not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method.lower()]


def resolve_scheme(method: str | Method) -> DifferenceScheme:
    """For what only a difference scheme has: coefficients, and steps for any y″ = f."""
    if not isinstance(scheme := resolve(method), DifferenceScheme):
        raise ValueError(f"This needs a difference scheme such as pl4, and {scheme.name} is none.")
    return scheme
