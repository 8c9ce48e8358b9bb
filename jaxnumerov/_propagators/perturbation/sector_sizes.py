"""The local error of the perturbation method, from the size of the last terms that it keeps."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._core.arrays import Array, xp
from ..._equation.functions import Medium
from ..._plan.grid import Segments
from ..._plan.mesh import LocalError, Sectors, even_sectors
from ..._plan.needs import Waves
from ..._plan.traced.laying import Density
from ..._plan.traced.waves import TracedWaves
from ..._plan.varying import VaryingProfile
from ..._special.gauss import NODES, POINTS, TO_LEGENDRE, lagrange
from ..eta import etas
from ..liouville import transformed
from .corrections import ETAS, Corrections, corrections
from .table import ORDER

#: Beyond this sum of the |V_n|, the series is not to be trusted at all.
ROUGH = 40.0
#: The last two orders that are kept exceed those left out by about this factor.
_OVERSTATED = 30.0
#: The most e-folds in a sector where the solution matters, and the most radians if it is dense.
_STEEPEST, _DENSE = 25.0, 3.0
#: Places just inside the edges; the share of a sector that lies before its first node; round-off.
_RIMS, _UNSEEN, _NOISE = np.array([1e-4, 1 - 1e-4]), 0.003, 1e-14
_TO_RIMS = lagrange(_RIMS)
#: Radians a sector, for which the sizes of the terms are tabulated. Further on they only fall.
_PHASES = np.linspace(0.0, 24.0, 13)


@cache
def _last_terms() -> tuple[Corrections, np.ndarray]:
    """The last two orders, and for each of _PHASES their largest effect on a phase up to that."""
    table = corrections()
    last = (table.products + 2 * (table.products > 0)).sum(1) >= ORDER - 1
    table = table._replace(products=table.products[last], shares=table.shares[..., last])
    k = np.maximum(_PHASES, 1)[:, None]
    a, b, c, d = abs(np.array(etas(ETAS, False, -(_PHASES**2))).T @ table.shares)
    return table, np.maximum.accumulate(np.maximum(a + d, b * k + c / k) / 2, axis=0)


def _errors(waves: Waves, low: np.ndarray, high: np.ndarray, radians: np.ndarray) -> np.ndarray:
    """(l, sectors) the error in phase, for a solution that is large there."""
    width, profile = high - low, waves.profile
    x = low + width * np.append(POINTS, _RIMS)[:, None]
    q = (profile.sample(x.ravel()) + profile.change(x.ravel())).reshape(x.shape)[:, None]
    if waves.ladder.any():
        q = q + (waves.ladder * (waves.ladder + 1))[:, None] / x[:, None] ** 2
    z = (q * width**2).reshape(len(x), -1)
    noise = _NOISE * abs(z).max(0)
    legendre = TO_LEGENDRE @ z[:NODES]
    if isinstance(profile, VaryingProfile):
        medium = Medium[Array](*(y.reshape(NODES, -1) for y in profile.medium(x[:NODES].ravel())))
        legendre = transformed(width, q[:NODES, 0] * medium.kinetic, medium).series
    legendre = np.clip(abs(legendre) - noise, 0, 2 * ROUGH)
    table, sizes = _last_terms()
    column = np.minimum(np.searchsorted(_PHASES, radians.ravel()), len(_PHASES) - 1)
    errors = (table.monomials(legendre) * sizes[column].T).sum(0) / _OVERSTATED
    # The foot of a peak may lie between an edge and the first node, where the check misses it too.
    errors += _UNSEEN * np.maximum(abs(_TO_RIMS @ z[:NODES] - z[NODES:]).sum(0) - noise, 0)
    errors = np.where(legendre[1:].sum(0) > ROUGH / 2, 1, np.minimum(errors, 1))
    return errors.reshape(-1, len(low))


def _least(waves: Waves) -> Array:
    """The density of sectors that is needed whatever their error."""
    profile, needs = waves.profile, waves.needs
    fastest = (waves.wavenumber * waves.live).max(0)
    barrier = xp.real(profile.q) - xp.real(needs.energies).min() * profile.strength
    least = xp.minimum(xp.sqrt(xp.maximum(barrier, 0)), fastest) / _STEEPEST
    return xp.maximum(xp.maximum(least, waves.variation), needs.dense * fastest / _DENSE)


def density(waves: TracedWaves) -> Density:
    """Under `jit`. The derivatives of Q stand for the terms of each sector."""
    least = xp.maximum(_least(waves), waves.least_density())
    return Density(waves.live.any(0) * xp.maximum(least, waves.sector_density()))


def plan(waves: Waves) -> Callable[[float], Segments]:
    profile, least = waves.profile, np.asarray(_least(waves))
    # For each l, the largest over the energies.
    weight, wavenumber = (
        (x * waves.live).reshape(len(waves.ladder), -1, len(profile.x)).max(1)
        for x in (waves.weight, waves.wavenumber)
    )

    def error(sectors: Sectors) -> tuple[np.ndarray, float]:
        low, high = sectors[:2]
        errors = _errors(waves, low, high, sectors.largest(wavenumber) * (high - low))
        return (sectors.largest(weight) * errors).max(0), 0.0

    return even_sectors(waves, LocalError(ORDER, NODES, least, error, waves.first))
