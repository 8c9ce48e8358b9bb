"""The residuals of a model as a function of its free parameters, and their linear algebra."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import fitting_mode
from .._core.arrays import Array, xp
from .._core.sharding import gathered
from .parameters import Layout

#: Singular values of the scaled Jacobian below this fraction of the largest count as zero.
_DEGENERATE = 1e-7


class Target(NamedTuple):
    """The arrays of a fit."""

    #: The points that are not masked, and their places in the flattened data.
    data: Array
    sigma: Array
    places: Array


def standardise(prediction: Array, target: Target) -> Array:
    """Real residuals in units of sigma."""
    scaled = (xp.take(prediction.ravel(), target.places) - target.data) / target.sigma
    return xp.concatenate([scaled.real, scaled.imag]) if np.iscomplexobj(scaled) else scaled


@dataclass(frozen=True, eq=False)
class Objective:
    """The part of a fit that is no array."""

    model: Callable[[Any], Any]
    layout: Layout
    #: All parameters, and which of them are free.
    start: np.ndarray
    free: tuple[int, ...]
    grids: tuple[Any, ...]

    def params(self, x: Array) -> Any:
        # Fixed parameters stay constants, so that nothing is differentiated by them.
        return self.layout.build(self.start, np.array(self.free), x)

    def residuals(self, x: Array, target: Target) -> Array:
        with fitting_mode.replaying(self.grids):
            return standardise(gathered(jnp.asarray(self.model(self.params(x)))), target)

    def linearise(self, x: Array, target: Target) -> tuple[Array, Array]:
        """The residuals and their Jacobian, in the cheaper mode."""
        mode = jax.jacfwd if len(x) <= 2 * target.data.size else jax.jacrev
        return mode(lambda x: (self.residuals(x, target),) * 2, has_aux=True)(x)[::-1]


class Point(NamedTuple):
    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def sound(self) -> bool:
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.jacobian).all())

    @property
    def chi2(self) -> float:
        return float(self.residuals @ self.residuals)


def column_sizes(jacobian: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(jacobian, axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _decomposed(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The significant part of the SVD of the Jacobian with unit columns."""
    u, s, vt = np.linalg.svd(jacobian / column_sizes(jacobian), full_matrices=False)
    kept = s > _DEGENERATE * s.max(initial=0)
    return u[:, kept], s[kept], vt[kept]


def pressed(point: Point, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The parameters that sit at a bound and would go past it."""
    gradient = point.residuals @ point.jacobian
    return np.where(gradient > 0, point.x <= low, point.x >= high)


def remaining_gain(point: Point, low: np.ndarray, high: np.ndarray) -> float:
    """By how much a Gauss–Newton step would lower χ²."""
    u = _decomposed(point.jacobian[:, ~pressed(point, low, high)])[0]
    return float(np.sum((point.residuals @ u) ** 2))


def covariance(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(JᵀJ)⁻¹, and which parameters the data leave undetermined. Their variance is infinite."""
    _, s, vt = _decomposed(jacobian)
    root = vt / s[:, None] / column_sizes(jacobian)
    matrix, loose = root.T @ root, 1 - np.sum(vt**2, axis=0) > 1e-6
    matrix[loose[:, None] | loose] = np.nan
    matrix[loose, loose] = np.inf
    return matrix, loose
