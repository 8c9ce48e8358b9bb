"""The sectors of coupled channels: limits from the adiabatic curves, and the local error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..._boundaries.probes import depths
from ..._core.linear import diagonal_of
from ..._equation.elements import equation_at, in_parts, values_at
from ..._plan.adiabatic import CoupledProfile
from ..._plan.grid import Segments
from ..._plan.mesh import LocalError, Sectors, even_sectors
from ..._plan.needs import Waves
from ..base import Method
from .links import APART, DEPTH, NEGLIGIBLE, NODES, POINTS, ROUGH, TO_SERIES, series_of

ORDER = 14
#: The most e-folds by which solutions grow in a sector; and, if it is dense, that and the radians.
_STEEPEST, _DENSE_STEEPEST, _DENSE = 12.0, 6.0, 2.2
#: Where the channels have come apart, a sector spans at most this share of the distance from there.
_GROWTH = 0.66
#: The last term that is kept exceeds those left out by about this factor; as does the last of V's.
_OVERSTATED, _OVERSTATED_TAIL = 3.0, 3e2
#: Channels that little couples yet are planned for as if this share of V did, for the gradient.
_LATENT = 1e-2
#: The share of ROUGH that a sector may have, and the error in one whose zeros are counted.
_SMOOTH, _COUNTED = 0.4, 1e-3
#: Places just inside the edges, and from a sector's nodes to its polynomial there.
_RIMS = np.array([1e-6, 1 - 1e-6])
_TO_RIMS = legendre.legvander(2 * _RIMS - 1, NODES - 1) @ TO_SERIES
#: A misfit that rises steeply to an edge has about a third of the 0.009 before the first node for
#: its width. The extrapolation multiplies round-off by up to that.
_UNSEEN, _GAIN = POINTS[0] / 3, abs(_TO_RIMS).sum()
#: The numbers in the series of the sectors that are held at once.
_HELD = 2**18
#: η_DEPTH(0)
_LAST_ETA = 1 / np.prod(np.arange(1.0, 2 * DEPTH + 2, 2))


def _is_connected(profile: CoupledProfile) -> bool:
    """Whether couplings above the latent one link all channels. A rotor's are taken to."""
    channels = profile.channels
    if len(channels.l) > 1:
        return True

    def strong(r: np.ndarray, values: np.ndarray) -> np.ndarray:
        w, strength = equation_at(channels, profile.whole.kinetic, r, np.nan_to_num(values))
        return np.asarray(np.any(abs(w) > _LATENT * strength[..., None, None], 0))

    r = profile.path(profile.x[:: max(len(profile.x) // 40, 1)] * profile.length)
    links = in_parts(profile.whole, r, strong).any(0) + np.eye(channels.size)
    for _ in range(channels.size.bit_length()):
        links = np.sign(links @ links)
    return bool(links.all())


def _errors(
    profile: CoupledProfile, low: np.ndarray, high: np.ndarray, energies: np.ndarray, latent: float
) -> np.ndarray:
    """(2, blocks, sectors) the relative error in each link, and its perturbation over ROUGH."""
    domain, channels = profile.whole, profile.channels
    r = profile.path((low + (high - low) * np.append(POINTS, _RIMS)[:, None]) * profile.length)
    length = np.diff(profile.path(np.stack([low, high]) * profile.length), axis=0).T
    values = np.nan_to_num(values_at(domain, r.ravel())).reshape(*r.shape, -1)
    # The foot of a peak may lie between an edge and the first node, where the check misses it too.
    r, values, rims = r[:NODES], values[:NODES], values[NODES:]
    misfit = abs(channels.potential(np.tensordot(_TO_RIMS, values, 1) - rims)).max((-1, -2)).sum(0)
    w, strength = equation_at(channels, domain.kinetic, r, values)
    change = profile.change((low + (high - low) * POINTS[:, None]).ravel()) / profile.length**2
    change = change.reshape(*r.shape, 1)
    w, strength = w + change[..., None, None] * channels.generic_matrices(), strength + abs(change)
    w = w + latent * strength[..., None, None] * (1 - np.eye(channels.size))
    series = series_of(w * length[..., None, None] ** 2, strength.max(0) * abs(length) ** 2)
    # The terms are largest at the energy where Z is nearest to 0.
    z = series.mean[..., None] - (length**2)[..., None, None] * energies / domain.kinetic
    crossing = np.real(z).max(-1) * np.real(z).min(-1) < 0
    k = np.sqrt(np.maximum(np.where(crossing, 0, abs(z).min(-1)), 1))
    eta = np.minimum(_LAST_ETA, k ** -(DEPTH + 1.0)) / k
    shares = np.concatenate([eta, eta * k], axis=-1)[..., None]
    value, slope = abs(series.ends[-1])
    last = (shares * (value * k[..., None, :] + slope)).max((-1, -2)) / _OVERSTATED
    noise = 1e-14 * abs(diagonal_of(w)).max((0, -1)) * abs(length) ** 2
    tail = np.maximum(abs(series.perturbation[-2:]).max((0, -1, -2)) - noise, 0) / _OVERSTATED_TAIL
    unseen = _UNSEEN * np.maximum(misfit / domain.kinetic * abs(length) ** 2 - _GAIN * noise, 0)
    return np.stack([np.minimum(last + tail + unseen / k.min(-1), 1).T, series.size.T / ROUGH])


def _limits(waves: Waves, profile: CoupledProfile) -> np.ndarray:
    """The least density of sectors at each point."""
    needs, x, alive = waves.needs, profile.x, waves.live.any(0)
    energies, steepest = (
        np.real(needs.energies) * profile.strength,
        _DENSE_STEEPEST if needs.dense else _STEEPEST,
    )
    curves = profile.curves[:, 0]
    lowest = np.sqrt(np.maximum(profile.q - energies.min(), 0))
    # Solutions that grow faster than those they are coupled to would swamp them.
    highest = np.minimum(curves[:, -1], curves[:, 0] + profile.coupling / NEGLIGIBLE)
    rate = np.sqrt(np.maximum(highest - energies.min(), 0))
    fastest = np.sqrt(np.maximum(curves[:, -1] - energies.min(), 1e-30))
    distance = x - np.maximum.accumulate(np.where(highest >= curves[:, -1], x, -np.inf))
    ahead = np.minimum.accumulate(np.where(highest >= curves[:, -1], x, np.inf)[::-1])[::-1] - x
    least = np.maximum(
        rate / steepest, 1 / (_GROWTH * np.minimum(distance, ahead) + steepest / fastest)
    )
    least = np.where(
        alive, least, needs.dense * np.minimum((rate - lowest) / steepest, 1e3 / profile.scale())
    )
    # Channels that V leaves apart have no derivative by their coupling, unless sectors are short.
    gap, change = curves[:, -1] - curves[:, 0], abs(profile.change(x))
    latent = (profile.coupling - change < 10 * NEGLIGIBLE * gap) & (change > NEGLIGIBLE * gap)
    least = np.maximum(least, alive * latent * np.sqrt(1.5 * gap / APART))
    if needs.dense:
        top = max(energies.max(), needs.reach * profile.strength)
        least = np.maximum(least, np.sqrt(np.maximum(top - profile.q, 0)) / _DENSE)
    if (contour := profile.whole.right.contour) is not None:
        waving = np.sqrt(
            abs(np.subtract.outer(needs.energies * profile.strength, profile.q)).max(0)
        )
        least = np.maximum(least, (x * profile.length > contour.start) * waving / steepest)
    return least


def _first_point(waves: Waves) -> int:
    """Within the first stretch, the last point before the solution matters."""
    profile = waves.profile
    if profile.domain.left.matched:
        return 0
    dead = (
        min(int(waves.live.any(0).argmax()), int(np.searchsorted(profile.x, profile.edges[1])) - 1)
        - 1
    )
    return max(dead, int(profile.domain.origin))


def plan(waves: Waves) -> Callable[[float], Segments]:
    profile, needs = waves.profile, waves.needs
    assert isinstance(profile, CoupledProfile)
    goal, latent = waves.tol * needs.leeway, 0.0 if _is_connected(profile) else _LATENT
    weight = (waves.weight * waves.live).max(0)
    if len(profile.channels.l) > 1:
        # A block of high J need be right only where it is not deep in its barrier.
        own = profile.curves[..., 0].T - np.real(needs.energies).max() * profile.strength
        depth = np.minimum(*depths(profile.widths(), own, needs.open_ends))
        weight = np.minimum(weight, np.exp(-np.minimum(depth, 300) * 1.5) * (depth < needs.depth))
    energies = np.array(
        [needs.energies[f(np.real(needs.energies))] for f in (np.argmin, np.argmax)]
    )
    step = max(_HELD // (2 * NODES * profile.channels.l.size * profile.channels.size), 1)

    def error(sectors: Sectors) -> tuple[np.ndarray, np.ndarray]:
        (low, high), peak = sectors[:2], sectors.largest(weight)
        parts = [slice(i, i + step) for i in range(0, len(low), step)]
        errors, sizes = np.dstack(
            [_errors(profile, low[i], high[i], energies, latent) for i in parts]
        )
        # The perturbation grows as h³, and must stay well short of being dropped.
        fewest = np.cbrt(np.minimum(sizes / _SMOOTH, 100)) * (peak > 1e-3 * goal)
        if needs.dense:
            fewest = np.maximum(fewest, (errors / _COUNTED) ** (1 / (ORDER + 1)))
        return (errors * peak).max(0), fewest.max(0)

    least = _limits(waves, profile)
    return even_sectors(waves, LocalError(ORDER, NODES, least, error, _first_point(waves)))


@dataclass(frozen=True, repr=False)
class CoupledSectors(Method):
    """The perturbation method for coupled channels, which `system` samples on its sectors."""

    name, family = "cpm", "coupled channels"
    #: Where the gaps between channels limit a sector, its error falls more slowly than ORDER says.
    order, fewest, most, cost, radians = ORDER - 4, 1, 2**16, 8, 40.0

    def plan(self, waves: Waves) -> Callable[[float], Segments]:
        return plan(waves)
