"""The Wronskian of the regular solution with a free one at r_max, as an integral over V.

W′ = V·u·f/kinetic. Far out, W is a tiny difference of large products, while the integrand keeps
its relative accuracy.
"""

import jax.numpy as jnp

from .._core.arrays import AnyArray
from .._grids.samples import Samples
from .._methods.base import SERIES_REACH

#: The integrand is linear in u, so u must stay right for twice the usual e-folds of decay.
DEEP = 42.0


def wronskian(samples: Samples, u: AnyArray, f: AnyArray, initial: AnyArray) -> AnyArray:
    """initial + ∫V·u·f/kinetic dr. For a free wave f, that carries u′·f - u·f′ out to r_max."""
    step = samples.nodes.step
    strength = step**2 * samples.potential / samples.kinetic
    # Inside a hard core the kernel caps Z, and u decays no faster than that.
    strength = jnp.where(strength.real > 2 * SERIES_REACH, SERIES_REACH, strength)
    return initial + (samples.weights * strength / step) @ (u * f)
