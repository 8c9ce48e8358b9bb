"""Lobatto elements as a method, and the choice of their edges.

A kernel has no local wavenumber from which to predict an error. So the planner solves a few lanes
on a trial mesh, and measures the error of each element. It then evens those errors out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._boundaries.kernels import KernelDomain
from ..._core.arrays import Array
from ..._equation import evaluate
from ..._plan.grid import Segment, Segments
from ..._plan.needs import Waves
from ..._plan.panels import Panels
from ..._plan.profile import Profile
from ..base import Method

#: The planners take K(r, r) for a local potential, times this share of r_max. For the kernels of
#: nuclear physics that is within a small factor of ∫K(r, s) ds.
_SHADOW = 1 / 16
#: The first mesh has this many radians of the fastest free wave in an element, and at least that
#: many elements.
_RADIANS, _FEWEST = 8.0, 3.0
#: A trial mesh shows the error of a feature only if its points see it. So the length over which the
#: potential changes gets this share of an element, wherever it is that many times less than r.
#: Any broader feature is seen anyway, and so is a power of r at the origin.
_PER_FEATURE, _NARROW = 0.08, 12.0
#: The errors of all elements, in radians, may add up to this share of `tol`. The estimate is twice
#: the error in S, which is twice that in the phase, and the driver aims at a quarter of `tol`.
_SHARE = 1 / 12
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
        def potential(r: Array) -> Array:
            rows = domain.kernel(r, r, orders)
            shadow = _SHADOW * domain.ends[1] * rows.mean(0)
            return evaluate(domain.potential, r) + shadow

        super().__init__(replace(domain, potential=potential), tol, orders.max() / 2)
        self.errors = errors


def _shared_out(edges: np.ndarray, parts: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """New edges, with the `stretches` among them, that split each element into about its `parts`."""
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
    order = 16
    fewest, most, cost, radians, enough = 1, 64, 12, 20.0, 0.5

    def _evened(self, waves: Waves) -> np.ndarray:
        """The edges, in the units of the profile."""
        profile, goal = waves.profile, _SHARE * waves.tol * waves.needs.leeway
        assert isinstance(profile, KernelProfile)

        def errors_on(edges: np.ndarray) -> np.ndarray:
            r = edges * profile.length
            return profile.errors(Panels(r[:-1], np.diff(r), np.ones(len(r) - 1)))

        sharpness = waves.sharpness()
        features = waves.per_interval(_PER_FEATURE * sharpness * (sharpness * profile.x > _NARROW))
        fastest = np.sqrt(max(waves.needs.energies.max(), 0) * profile.strength)
        even = max(fastest / _RADIANS, _FEWEST / profile.edges[-1]) * profile.widths()
        _, low, high = profile.divided(np.maximum(features, even) * (1 - 1e-3), 0)
        edges, passed = np.append(low, high[-1]), []
        for _ in range(_ROUNDS):
            if len(edges) > self.most:
                return edges
            errors = errors_on(edges)
            if errors.sum() <= goal:
                passed.append(edges)
            parts = np.clip((errors * len(errors) / goal) ** (1 / self.order), *_PARTS)
            least = np.diff(np.interp(edges, profile.x, np.append(0, np.cumsum(features))))
            new = _shared_out(edges, np.maximum(parts, least), profile.edges)
            if passed and len(new) >= min(map(len, passed)):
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
