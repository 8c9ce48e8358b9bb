"""A solution between its nodes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.arrays import AnyArray
from .._grids.routes import Route

_POINTS = 12


class Curve(NamedTuple):
    #: (nodes,) and (nodes, elements).
    r: AnyArray
    u: AnyArray
    #: u/u′ at the first node: 0 at a wall, where u is 0 further left, else that of a power law.
    lead: AnyArray
    route: Route


def interpolate(curve: Curve, x: AnyArray) -> AnyArray:
    """(points, elements) values from the polynomial through the nearest nodes of each segment.

    Past the last node the value there is returned.
    """
    r, first, last = curve.r, curve.route.heads[0], curve.route.tails[0]
    inside = jnp.where(x < r[0], r[0], jnp.where(x > r[-1], r[-1], x))
    node = jnp.minimum(jnp.searchsorted(r, inside), last[-1])
    segment = jnp.searchsorted(last, node)
    begin = jnp.clip(node - _POINTS // 2, first[segment], last[segment] + 1 - _POINTS)
    index = begin[:, None] + np.arange(_POINTS)
    nodes, same = r[index], np.eye(_POINTS, dtype=bool)
    gaps = jnp.where(same, 1, nodes[:, :, None] - nodes[:, None, :])
    factors = jnp.where(same, 1, (inside[:, None] - nodes)[:, None, :] / gaps)
    weights = factors[..., 0]
    for i in range(1, _POINTS):
        weights = weights * factors[..., i]
    value = sum(weights[:, i, None] * curve.u[index[:, i]] for i in range(_POINTS))
    before, wall = (x < r[0])[:, None], curve.lead == 0
    ratio = jnp.where(before & ~wall & (x > 0)[:, None], x[:, None] / r[0], 1)
    value = value * ratio ** (r[0] / jnp.where(wall, 1, curve.lead))
    return jnp.where(before & (wall | (x <= 0)[:, None]), 0, value)
