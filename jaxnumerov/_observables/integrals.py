"""Integrals ∫u·f·v dr over wavefunctions, by Gauss quadrature on their pieces."""

import numpy as np

from .._core.arrays import Array, in_jax, xp
from .._core.control import jit, stop_gradient
from .._equation import PotentialFunction, evaluate
from .._plan.panels import Panels
from .._solutions.bound import States
from .._solutions.curve import between_nodes, interpolate
from .phase_shifts import PhaseShifts

#: A function is not asked about places where every state is below this fraction of its peak.
_UNREACHED = 1e-30
#: The most values of states that are interpolated at once.
_HELD = 2**21


@jit
def reached(r: Array, u: Array) -> Array:
    size = xp.maximum(u.max(0), -u.min(0))
    return xp.where(size > _UNREACHED * size.max(), r, xp.take(r, size.argmax()))


def weighted(f: PotentialFunction, r: Array, weights: Array, u: Array) -> Array:
    """weights·f(r), for the (states, points) values `u`."""
    if not callable(f):
        raise TypeError(f"f must be a function of r, not {f!r}.")
    return weights * evaluate(f, reached(r, stop_gradient(u)))


@jit
def common_points(mine: States, theirs: States) -> tuple[Array, Array]:
    """Gauss points and weights between the edges of both, in the coordinate of the first."""
    own, others = mine.panels.edges, mine.place(theirs.position(theirs.panels.edges))
    edges = xp.sort(xp.concatenate([own, xp.clip(others, own[0], own[-1])]))
    panels = Panels(edges[:-1], xp.diff(edges), xp.ones_like(edges[1:]))
    r, weights = panels.r.ravel(), panels.weights.ravel()
    if mine.density is not None:
        weights = weights * between_nodes(mine.panels, mine.density, r)
    return r, weights


def between_states(mine: States, theirs: States, f: PotentialFunction | None) -> Array:
    """The matrix of integrals, with f = 1 for None."""

    def part(r: Array, weights: Array, u: Array, v: Array) -> Array:
        return (u * (weights if f is None else weighted(f, r, weights, u))) @ v.T

    if mine is theirs:
        r, weights, u = mine.at_nodes()
        return part(r, weights, u, u)
    r, weights = common_points(mine, theirs)
    size = (
        len(r) if in_jax(mine, theirs) else max(_HELD // (len(mine.found) + len(theirs.found)), 1)
    )
    total = np.zeros(())
    # Every part takes points from all over the range, so that it sees where the states peak.
    for start in range(parts := -(-len(r) // size)):
        x, u = (
            mine.position(r[start::parts]),
            interpolate(mine.panels, mine.values, r[start::parts]),
        )
        total = total + part(x, weights[start::parts], u, theirs.at(x))
    return total


def with_continuum(mine: States, waves: PhaseShifts, f: PotentialFunction | None) -> Array:
    """The matrix of integrals with scattering states; NaN if those have too many radians."""
    if mine.density is not None:
        raise TypeError(
            "Scattering states go with a Line only if it has no weight and no singular end."
        )
    r, _, u = mine.at_nodes()
    extent = reached(r, stop_gradient(u)).max()
    edges, enough = waves._resolving(extent)
    edges = xp.sort(xp.minimum(xp.concatenate([mine.panels.edges, edges]), stop_gradient(extent)))
    edges = edges if in_jax(edges) else np.unique(edges)
    panels = Panels(edges[:-1], xp.diff(edges), xp.ones_like(edges[1:]))
    r, weights = panels.r.ravel(), panels.weights.ravel()
    u = interpolate(mine.panels, mine.values, r)
    weights = weights if f is None else weighted(f, r, weights, u)
    return xp.where(enough, (u * weights) @ waves._normalised(r).T, np.nan)
