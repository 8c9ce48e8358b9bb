"""All the functions of a problem at some points, as terms of u″/u, for planners under `jit`."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, Value, xp
from .._core.control import stop_gradient
from .equation import Equation
from .functions import values_at


class Terms(NamedTuple):
    #: (terms, points) V/kinetic. For coupled channels, each function times the size of its matrix.
    rows: Array
    #: weight/kinetic, by which an energy is multiplied.
    strength: Array
    #: (2, points) the logarithms of a kinetic and a weight that vary.
    logs: Array | None
    #: The values of the potential as it gives them.
    values: Array


def terms_at(equation: Equation, x: Array, spin: Value) -> Terms:
    """`spin` is the value of l·s to include with a spin-orbit term. Nothing has a derivative."""
    kinetic, channels = stop_gradient((equation.kinetic, equation.channels))
    if channels is not None:
        values, matrices = stop_gradient(equation.potential(x)), channels.matrices
        sizes = np.ones(()) if matrices is None else abs(matrices).sum(-1).max((1, 2))[:, None]
        return Terms(xp.where(sizes > 0, values * sizes, 0) / kinetic, 1 / kinetic, None, values)
    values, spin_orbit, medium = stop_gradient(
        equation.functions.map(lambda function: values_at(function, x, False))
    )
    whole = values if spin_orbit is None else values + spin * spin_orbit
    if medium is None:
        return Terms(whole[None] / kinetic, 1 / kinetic, None, values)
    logs = xp.log(xp.stack(medium))
    return Terms(whole[None] / medium.kinetic, medium.weight / medium.kinetic, logs, values)
