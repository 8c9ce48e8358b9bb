"""Scattering states of coupled channels beyond r_max, where each channel goes on by itself.

The state that comes in by channel i is F·δ_ji plus a wave that only leaves, so

    u_j(r) = F(r)·δ_ji + (u_j(r_max) - F(r_max)·δ_ji)·H⁺(r)/H⁺(r_max).

In a closed channel, the wave that decays takes the place of H⁺. No term outgrows u, however high
the barrier or the threshold is.
"""

import numpy as np

from .._boundaries.ends.decaying import LEAST_BINDING
from .._boundaries.ends.outside import Outside
from .._boundaries.ends.scattering import standing_waves
from .._core.arrays import Array, in_jax, xp
from .._core.control import stop_gradient
from .._core.derivatives import elementwise
from .._core.linear import diagonal
from .._core.status import MAX_N
from .._special.outgoing import coulomb_tail, free_outgoing
from .._special.taylor import Coulomb, walk

#: The e-folds after which a wave that decays beside a charge is far below round-off, and is 0.
_GONE = 45.0


@elementwise
def _charged_decay(l: Array, g: Array, e: Array, x: Array) -> Array:
    """u(x)/u(1) for the decaying solution of the Coulomb equation, with g and e as in `taylor`."""
    equation = Coulomb(l, g, e)
    # A walk has no derivative by its start, so that lies a little further out.
    start = stop_gradient(x + equation.stride(x) / 2)
    tail = coulomb_tail(l, g * start, e * start**2)
    inner = walk(equation, start, tail.u, tail.du / start)
    return equation.step(start, x, tail.u, tail.du / start)[0] / inner.u * xp.exp(-inner.log)


def _decay(l: Array, g: Array | None, e: Array, x: Array) -> Array:
    """The same with or without a charge, and however far out x is."""
    e = xp.where(e < -LEAST_BINDING, e, -LEAST_BINDING)
    if g is None:
        far, near = (free_outgoing(l, -xp.sqrt(-e) * place)[1] for place in (x, 1.0))
        return xp.exp(far - near)
    least = stop_gradient((xp.minimum(g, 0) / (4 * MAX_N)) ** 2)
    e = xp.where(e < -least, e, -least)
    # Beyond twice the last turning point, the wave decays at over 0.7 of its final rate.
    gone = x > xp.maximum(4 * g / e, 1) + _GONE / (0.7 * xp.sqrt(-e))
    e, g, x = (xp.where(gone, harmless, y) for harmless, y in ((-1.0, e), (0.0, g), (1.0, x)))
    return xp.where(gone, 0, _charged_decay(l + xp.zeros_like(x), g, e, x))


def continued(outside: Outside, at_end: Array, r: Array) -> Array:
    """(points, energies, N, N) the states at radii from r_max on, given their values `at_end`.

    The states are the rows. They are NaN where the Coulomb functions cannot be had.
    """
    site, l, excess = outside.site, outside.wave.l, outside.energy
    assert l is not None
    r_max, is_open = site.r[0], excess > 0
    # Each kind of channel is harmless where the other kind is meant.
    square = excess * r_max**2 / site.kinetic
    g = None if site.coulomb is None else site.coulomb * r_max / (2 * site.kinetic)
    x, rho = xp.concatenate([np.ones(1), r / r_max])[:, None], xp.sqrt(xp.where(is_open, square, 1))
    eta = None if g is None else xp.where(is_open, g, 0) / rho + 0 * x
    (f, _, irregular, _, log), status = standing_waves(
        xp.where(is_open, l, 0), eta, rho * xp.where(is_open, x, 1)
    )
    regular = xp.where(is_open, f * xp.exp(-log), 0)
    leaving = (irregular + 1j * f * xp.exp(-2 * log)) * xp.exp(log - log[0])
    leaving = xp.where(status == 0, leaving / leaving[0], np.nan)[1:]
    if in_jax(is_open) or not is_open.all():
        charge = None if g is None else xp.where(is_open, 0, g)
        closed = (xp.where(is_open, 0, l), charge, xp.where(is_open, -1, square))
        leaving = xp.where(is_open, leaving, _decay(*closed, xp.where(is_open, 1, x[1:])))
    regular, leaving = (y.reshape(len(y), *outside.shape[1:]) for y in (regular, leaving))
    return diagonal(regular[1:]) + (at_end - diagonal(regular[0])) * leaving[..., None, :]
