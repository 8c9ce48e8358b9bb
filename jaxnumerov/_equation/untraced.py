"""Functions of r that depend on nothing that `jit` is tracing.

In a scan over a field only the matrices of coupled channels change. The radial functions are then
sampled at once, as in a plain call, so that they are neither traced nor compiled.
"""

import contextlib
from typing import Any

import numpy as np
from jax.core import eval_context

from .._core.arrays import Array, is_concrete, record, staging, static
from .functions import Function, PotentialFunction, sample, sample_with_derivatives


def _now(function: PotentialFunction, r: Array) -> Array:
    with eval_context():
        return sample(function, r, eager=True)[: len(r)]


@record
class Untraced:
    function: Function = static()

    #: It guards its own derivatives, and its caches are filled.
    _built_in = True

    def __call__(self, r: Array) -> Array:
        if is_concrete(r):
            return _now(self.function, r)
        return sample_with_derivatives(self.function, r, False)

    def __getattr__(self, name: str) -> Any:
        if name == "function":
            raise AttributeError(name)
        return getattr(self.function, name)


def untraced(function: PotentialFunction) -> PotentialFunction:
    """Under `jit`, a stand-in for a plain callable that closes over no tracer; else `function`."""
    if isinstance(function, Function) and staging():
        # An operation on a tracer fails here. The solver reports any other fault when it samples.
        with contextlib.suppress(Exception), eval_context():
            declared = [getattr(function, name, None) for name in ("breakpoints", "coulomb")]
            if is_concrete(declared, _now(function, np.ones(1))):
                return Untraced(function)
    return function
