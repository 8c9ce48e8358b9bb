"""The sectors of the perturbation method, from the size of the last terms that it keeps.

A sector's error goes as h¹⁷, so the fewest sectors for a given total have equal errors. Each round
measures the V_n on the present sectors, and moves the edges to even those out.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._core.arrays import Array
from ..._equation.functions import Medium
from ..._plan.grid import Segment, Segments
from ..._plan.needs import Waves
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
#: The most e-folds of r in a sector near a singular origin.
_WIDEST = 2.5
#: Sectors for each length over which Q changes: at first, and at least, lest a feature be missed.
_FIRST, _FEWEST = 0.5, 0.15
#: Rounds in which the edges move, until no sector has more than this many times its share.
_ROUNDS, _EVEN = 6, 4.0
#: A sector grows to at most the inverse of this in a round. A factor asks for at most that much
#: more of the model, and beyond it only multiplies the sectors, up to that many.
_MERGED, _STRICTEST, _MOST = 0.3, 1.5, 2**17
#: Places just inside the edges; the share of a sector that lies before its first node; round-off.
_RIMS, _UNSEEN, _NOISE = np.array([1e-4, 1 - 1e-4]), 0.003, 1e-14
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
    errors += _UNSEEN * np.maximum(abs(lagrange(_RIMS) @ z[:NODES] - z[NODES:]).sum(0) - noise, 0)
    errors = np.where(legendre[1:].sum(0) > ROUGH / 2, 1, np.minimum(errors, 1))
    return errors.reshape(-1, len(low))


def plan(waves: Waves) -> Callable[[float], Segments]:
    profile, needs, x = waves.profile, waves.needs, waves.profile.x
    live = waves.live
    fastest = (waves.wavenumber * live).max(0)
    steepest = np.sqrt(
        np.maximum(np.real(profile.q) - np.real(needs.energies).min() * profile.strength, 0)
    )
    sharpness, alive = waves.sharpness() * live.any(0), live.any(0)
    least = np.maximum(_FEWEST * sharpness, np.minimum(steepest, fastest) / _STEEPEST)
    least = np.maximum(least, waves.variation)
    if needs.dense:
        least = np.maximum(least, fastest / _DENSE)
    # Against a hard wall, a sector need be no thinner than round-off.
    least = np.minimum(least, 1 / (1e-12 * abs(x) + 1e-14 * (not profile.domain.origin)))
    if waves.singular:
        least = np.maximum(least, alive / (x * (1.0 if needs.dense else _WIDEST)))
    least, fence = waves.per_interval(least), waves.fenced(alive)
    amounts = np.maximum(least, np.minimum(waves.per_interval(_FIRST * sharpness), 4))

    def by_l(values: np.ndarray) -> np.ndarray:
        """The largest over the energies, for each interval."""
        values = values.reshape(len(waves.ladder), -1, len(x)).max(1)
        return np.maximum(values[:, 1:], values[:, :-1])

    weight, wavenumber = by_l(waves.weight * live), by_l(waves.wavenumber * live)

    def evened(amounts: np.ndarray, goal: float) -> tuple[np.ndarray, Segments]:
        """The sectors in each interval for the next round, and the present ones if they will do."""
        stretch, low, high = profile.divided(amounts + fence, waves.first)
        starts, stops = profile.intervals(low, high)
        peak, k = (
            np.maximum(np.maximum.reduceat(y, starts, axis=1), y[:, stops])
            for y in (weight, wavenumber)
        )
        excess = (
            (peak * _errors(waves, low, high, k * (high - low))).max(0) * len(low) ** 0.5 / goal
        )
        parts = np.maximum(excess ** (1 / (ORDER + 1)), _MERGED)
        new = profile.shared_out(amounts, low, high, parts)
        tight = parts.sum() > len(low) - len(profile.edges) - fence.sum()
        good = excess.max() <= _EVEN and (tight or goal < waves.tol * needs.leeway)
        return new * weight.any(0), profile.segments(stretch, low, high) if good else ()

    @cache
    def segments(factor: float) -> Segments:
        nonlocal amounts
        trial = factor * amounts
        for index in range(2 * _ROUNDS):
            if trial.sum() > _MOST:
                return (Segment(0, 0.0, 1.0, int(trial.sum())),)
            new, found = evened(trial, waves.tol * needs.leeway / min(factor, _STRICTEST) ** ORDER)
            if found:
                break
            # If the edges do not come to rest, sectors are only added.
            trial = np.maximum(
                factor * least, new if index < _ROUNDS and factor == 1 else np.maximum(new, trial)
            )
        else:
            found = profile.segments(*profile.divided(trial + fence, waves.first))
        amounts = trial if factor == 1 else amounts
        return found

    return segments
