"""The difference schemes, as functions of Z = h²·Q for y″ = Q·y."""

from .base import Method
from .family import NAMED
from .four_step import FourStep

METHODS: dict[str, Method] = {
    "numerov": NAMED["numerov"],
    "four-step": FourStep(),
    **NAMED,
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a result of analysis.design, not {method!r}.")
    if method.lower() not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method.lower()]
