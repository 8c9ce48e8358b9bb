"""Lobatto elements as a method, and the choice of their edges.

A kernel has no local wavenumber from which to predict an error. So the planner solves a few lanes
on a trial mesh, and measures the error of each element. It then evens those errors out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._boundaries.kernels import KernelDomain
from ..._core.arrays import EPS
from ..._core.status import too_many_steps
from ..._plan.grid import Segment, Segments
from ..._plan.needs import Waves
from ..._plan.panels import Panels
from ..._plan.profile import Profile
from ..base import Method
from .forms import places_in
from .rule import DEGREE, rule

#: The first mesh has this many radians of the fastest free wave in an element, and at least that
#: many elements.
_RADIANS, _FEWEST = 10.0, 3.0
#: Between its points, a smooth function leaves its polynomial by less than this many times the last
#: coefficients of that, or by that many units in its last place.
_SMOOTH, _NOISE = 30.0, 1e3
#: The errors of all elements, in radians, may add up to this share of `tol`. The estimate is twice
#: the error in S, which is twice that in the phase, and their signs differ.
_SHARE = 1 / 6
#: Edges move in this many rounds, in each of which an element counts as from a half to three.
_ROUNDS, _PARTS = 4, (0.5, 3.0)
#: An error that outlasts those is at a singularity, and its element is split, at most this often.
_SPLITS = 24
#: Beside r = 0, that split is at this fraction: the best for a power of r lies near it.
_GRADING = 0.15


class KernelProfile(Profile):
    """That of V with the diagonal of the kernel. `errors` gives those of a mesh's elements."""

    def __init__(
        self,
        domain: KernelDomain,
        tol: float,
        orders: np.ndarray,
        errors: Callable[[Panels], np.ndarray],
    ) -> None:
        super().__init__(domain.shadowed(orders), tol, orders.max() / 2)
        self.errors = errors


def _hidden(waves: Waves, edges: np.ndarray) -> np.ndarray:
    """For each element, a bound on the phase from any feature that falls between its points.

    A trial solve would not show that error, but the profile has resolved the feature. The test is
    on r²·V, which is smooth for a Coulomb or a centrifugal term.
    """
    profile, own, x = waves.profile, rule(DEGREE), waves.profile.x
    panels = Panels(edges[:-1], np.diff(edges), np.ones(len(edges) - 1))
    places = np.stack(
        [places_in(panels, own), edges[:-1, None] + np.diff(edges)[:, None] * own.gauss]
    )
    known, between = places**2 * profile.sample(places.ravel()).reshape(places.shape)
    # At r = 0, the innermost point of the profile stands in.
    known[0, 0] = x[0] ** 2 * profile.q[0] * waves.live[:, 0].any()
    index = np.clip(np.searchsorted(edges, x) - 1, 0, len(known) - 1)
    expected = (own.basis((x - panels.low[index]) / panels.width[index]) * known[index]).sum(1)
    # A narrow feature may meet a Lobatto point or a Gauss point, but not one of each.
    both = np.stack([known, between @ np.linalg.inv(own.basis(own.gauss)).T])
    allowed = _SMOOTH * abs(both @ own.to_legendre[-2:].T).sum(-1).min(0)
    allowed += _NOISE * EPS * abs(known).max(1)
    excess = np.maximum(abs(x**2 * profile.q - expected) - allowed[index], 0) * waves.live.any(0)
    return np.bincount(index, excess * np.gradient(x) / x, len(known))


def _shared_out(edges: np.ndarray, parts: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Edges that split each element into about its `parts`, and include the `stretches`."""
    total = np.append(0, np.cumsum(parts))
    marks, found = np.interp(stretches, edges, total), [stretches]
    for low, high in zip(marks[:-1], marks[1:], strict=True):
        count = max(int(np.ceil(high - low - 1e-9)), 1)
        found.append(np.interp(np.linspace(low, high, count + 1)[1:-1], total, edges))
    return np.sort(np.concatenate(found))


@dataclass(frozen=True, repr=False)
class Lobatto(Method):
    #: The mesh has this many times the elements that its values ask for.
    density: float = 1.0

    name, family = "lobatto", "the Lobatto elements of a NonLocal problem"
    #: Errors fall exponentially. This is about their order at the usual tolerances.
    order = 20
    fewest, most, cost, radians, enough = 1, 64, 12, 20.0, 0.5

    def _evened(self, waves: Waves) -> np.ndarray:
        """The edges, in the units of the profile."""
        profile, goal = waves.profile, _SHARE * waves.tol * waves.needs.leeway
        assert isinstance(profile, KernelProfile)

        def errors_on(edges: np.ndarray) -> np.ndarray:
            r = edges * profile.length
            return profile.errors(Panels(r[:-1], np.diff(r), np.ones(len(r) - 1))) + _hidden(
                waves, edges
            )

        fastest = np.sqrt(max(waves.needs.energies.max(), 0) * profile.strength)
        parts = max(fastest / _RADIANS, _FEWEST / profile.edges[-1]) * np.diff(profile.edges)
        if (count := np.ceil(parts).sum()) > self.most:
            raise too_many_steps(count, self.most)
        edges, passed = _shared_out(profile.edges, parts, profile.edges), []
        for _ in range(_ROUNDS):
            errors = errors_on(edges)
            if errors.sum() <= goal:
                passed.append(edges)
            parts = np.clip((errors * len(errors) / goal) ** (1 / self.order), *_PARTS)
            new = _shared_out(edges, parts, profile.edges)
            if len(new) >= min(map(len, passed), default=self.most):
                break
            edges = new
        if passed:
            return min(passed, key=len)
        for _ in range(_SPLITS):
            if len(edges) > self.most / 2 or (errors := errors_on(edges)).sum() <= goal:
                break
            split = errors > max(goal / len(errors), 1e-3 * errors.max())
            places = edges[:-1] + np.diff(edges) * np.where(edges[:-1] == 0, _GRADING, 0.5)
            edges = np.union1d(edges, places[split])
        return edges

    def plan(self, waves: Waves) -> Callable[[float], Segments]:
        profile, planned = waves.profile, self._evened(waves)

        @cache
        def segments(factor: float) -> Segments:
            parts = np.full(len(planned) - 1, factor * self.density)
            edges = _shared_out(planned, parts, profile.edges)
            low, high = edges[:-1], edges[1:]
            found = profile.segments(profile.stretch((low + high) / 2), low, high)
            return tuple(Segment(*segment[:4]) for segment in found)

        return segments
