"""The sectors of coupled channels: limits from the adiabatic curves, and the local error."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from ..._boundaries.probes import depths
from ..._core.linear import diagonal, diagonal_of
from ..._equation.elements import equation_at, in_parts, largest_coupling, values_at
from ..._plan.adiabatic import CoupledProfile
from ..._plan.grid import Grid, Segments, steps_in
from ..._plan.mesh import LocalError, Sectors, even_sectors
from ..._plan.needs import Needs, Waves
from ..base import Method
from . import kick_sizes, kicks, links
from .links import APART, DEPTH, NEGLIGIBLE, NODES, POINTS, ROUGH, TO_SERIES, series_of
from .spot_checks import spot_checked

Planned = Callable[[float], Segments]

ORDER = 14
#: The most e-folds by which solutions grow in a sector; and, if it is dense, that and the radians.
_STEEPEST, _DENSE_STEEPEST, _DENSE = 12.0, 9.0, 2.2
#: Where the channels have come apart, a sector spans at most this share of the distance from there.
_GROWTH = 0.66
#: The last term that is kept exceeds those left out by about this factor; as does the last of V's.
_OVERSTATED, _OVERSTATED_TAIL = 3.0, 3e2
#: The change of Z across a sector at a turning point, with which tables meet a `tol` of 1e-10.
_TURNING = 3.0
#: Binding energies, as shares of the deepest, down to its round-off.
_RUNGS = 2.5 ** -np.arange(48.0)
#: Channels that little couples yet are planned for as if this share of V did, for the gradient.
_LATENT = 1e-2
#: The share of ROUGH that a sector may have, and the error in one whose zeros are counted.
_SMOOTH, _COUNTED = 0.4, 1e-3
#: The series in a gap of Z has a last term of about (gap over this)^DEPTH times the coupling. It is
#: the root of 2^DEPTH·(DEPTH + 1)!/η_DEPTH(0).
_DIVERGENT = 85.0
#: A bound state lies in the channels whose curves dip below its energy, and in that many more.
_ADMIXED = 1
#: Places just inside the edges, and from a sector's nodes to its polynomial there.
_RIMS = np.array([1e-6, 1 - 1e-6])
_TO_RIMS = legendre.legvander(2 * _RIMS - 1, NODES - 1) @ TO_SERIES
#: A misfit that rises steeply to an edge has about a third of the 0.009 before the first node for
#: its width. The extrapolation multiplies round-off by up to that.
_UNSEEN, _GAIN = POINTS[0] / 3, abs(_TO_RIMS).sum()
#: A sector of tables costs this many of kicks for one energy, and each further energy adds half to
#: the kicks. At about that `tol`, tables need half as many sectors. Both were measured on rotors of
#: 4 and 16 channels.
_TABLE, _LOOSE = 7.0, 1e-5
#: Planning for tables costs as much as solving some twenty blocks. So that is done only to compare
#: a mesh of more sectors than this, for that many blocks.
_LONG, _MANY_BLOCKS = 1000, 40
#: With no more elements than this in all the blocks' matrices, or than that in all the sectors of
#: kicks, tables take a fraction of a second.
_SMALL, _SLIGHT = 200, 30_000
#: So many radians out, a plain call may cross panels and leave the sectors unchecked. Compiled code
#: needs them, so their errors count by that factor: a Coulomb tail's add up to five times the plan.
_REMOTE, _UNVERIFIED = 100.0, 6.0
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


def _sampled(profile: CoupledProfile, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """The (NODES, sectors) radii, the functions there, (sectors, 1) h, and the misfit at the edges.

    The foot of a peak may lie between an edge and the first node, where the check misses it too.
    """
    r = profile.path((low + (high - low) * np.append(POINTS, _RIMS)[:, None]) * profile.length)
    length = np.diff(profile.path(np.stack([low, high]) * profile.length), axis=0).T
    values = np.nan_to_num(values_at(profile.whole, r.ravel())).reshape(*r.shape, -1)
    misfit = np.tensordot(_TO_RIMS, values[:NODES], 1) - values[NODES:]
    return r[:NODES], values[:NODES], length, misfit


def _kick_errors(
    profile: CoupledProfile, low: np.ndarray, high: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """(4, blocks, sectors) the `kick_sizes.sizes`, with the error in V added to the first."""
    (r, values, length, misfit), channels = _sampled(profile, low, high), profile.channels
    sectors = links.Sectors(r.T, values.swapaxes(0, 1), length[:, 0], np.ones(len(low)))
    crossing = kicks.crossing_of(channels, profile.whole.kinetic, sectors, energies)
    errors, phase, radians, size = kick_sizes.sizes(channels, crossing)
    change = abs(profile.change((low + (high - low) * POINTS[:, None]).ravel())).reshape(r.shape)
    phase = phase + change.max(0) * (high - low) ** 2 / (2 * radians)
    rough = _UNSEEN * abs(misfit).sum(0) - _GAIN * 1e-14 * abs(values).max(0)
    rough = np.maximum(rough, 0) * length**2 / profile.whole.kinetic
    rough = (abs(channels.diagonal(rough)) + channels.coupling(rough)).max(-1).T
    return np.stack([np.minimum(errors + rough / radians, 1), phase, radians, size])


def _errors(
    profile: CoupledProfile,
    low: np.ndarray,
    high: np.ndarray,
    energies: np.ndarray,
    latent: float,
    harmless: Callable[[np.ndarray], np.ndarray],
    occupied: int,
) -> np.ndarray:
    """(3, blocks, sectors) the relative error of each link, and its perturbation over ROUGH.

    The first error is that in the lowest channels, of which so many are `occupied`. The second
    includes the highest channel, which stands for all others.

    For the sectors that start at some places, `harmless` gives an error that does not matter. Those
    that cannot have more are given none, which saves making their series.
    """
    domain, channels = profile.whole, profile.channels
    r, values, length, misfit = _sampled(profile, low, high)
    misfit = abs(channels.potential(misfit)).max((-1, -2)).sum(0)
    w, strength = equation_at(channels, domain.kinetic, r, values)
    change = profile.change((low + (high - low) * POINTS[:, None]).ravel()) / profile.length**2
    change = change.reshape(*r.shape, 1)
    if change.any():
        w = w + change[..., None, None] * channels.generic_matrices()
    if latent:
        # Channels that have come apart stay so.
        coupled = largest_coupling(w) > NEGLIGIBLE * np.ptp(abs(diagonal_of(w)), -1)
        added = latent * (strength + abs(change)) * coupled
        w = w + added[..., None, None] * (1 - np.eye(channels.size))
    scaled = np.asarray(w * length[..., None, None] ** 2)
    found, allowed = np.zeros((3, len(channels.l), len(low))), harmless(low)
    kept = ~(_most_error(scaled) < allowed) if allowed.any() else allowed == 0
    if not kept.any():
        return found
    w, length, misfit = w[:, kept], length[kept], misfit[kept]
    rows = np.argsort(np.real(diagonal_of(w)).mean(0))
    rows = np.delete(rows, np.s_[occupied:-1], -1)
    series = series_of(scaled[:, kept], rows)
    # The terms are largest at the energy where Z is nearest to 0.
    z = series.mean[..., None] - (length**2)[..., None, None] * energies / domain.kinetic
    crossing = np.real(z).max(-1) * np.real(z).min(-1) < 0
    k = np.sqrt(np.maximum(np.where(crossing, 0, abs(z).min(-1)), 1))
    own = np.take_along_axis(k, rows, -1)
    eta = np.minimum(_LAST_ETA, own ** -(DEPTH + 1.0)) / own
    shares = np.concatenate([eta, eta * own], axis=-1)[..., None]
    value, slope = abs(series.ends[-1])
    last = np.maximum(*np.split(shares * (value * k[..., None, :] + slope), 2, -2)) / _OVERSTATED
    # Any higher channel holds a share of the state that is about the coupling over its gap.
    mean = np.real(series.mean)
    gaps = mean - np.sort(mean)[..., :occupied].max(-1, keepdims=True)
    held = np.where(gaps > series.size[..., None], series.size[..., None] / gaps, 1)[..., None, :]
    last = np.stack([(last[..., :occupied, :] * held).max((-1, -2)), last.max((-1, -2))])
    noise = 1e-14 * abs(diagonal_of(w)).max((0, -1)) * abs(length) ** 2
    tail = np.maximum(abs(series.perturbation[-2:]).max((0, -1, -2)) - noise, 0) / _OVERSTATED_TAIL
    unseen = _UNSEEN * np.maximum(misfit / domain.kinetic * abs(length) ** 2 - _GAIN * noise, 0)
    errors = np.minimum(last + tail + unseen / k.min(-1), 1)
    found[..., kept] = np.swapaxes([*errors, series.size / ROUGH], 1, 2)
    return found


def _most_error(w: np.ndarray) -> np.ndarray:
    """For each sector, a generous estimate of the error in its links, from (NODES, …) W·h².

    Each term of the series has one factor of the perturbation, and others that may be gaps.
    """
    mean = diagonal_of(w).mean(0)
    change, gaps = abs(w - diagonal(mean)).max(0), abs(mean[..., None] - mean[..., None, :])
    size, widest = change.sum(-1).max(-1), gaps.max((-1, -2))
    first = (change * (gaps / _DIVERGENT) ** DEPTH).sum(-1).max(-1)
    second = size**2 * ((widest + size) / _DIVERGENT) ** (DEPTH - 1) / _DIVERGENT
    return (first + second + size / _OVERSTATED_TAIL).max(-1)


def _lowest_alive(profile: CoupledProfile, needs: Needs, energies: np.ndarray) -> np.ndarray:
    """At each point, an energy below those of all the solutions that reach it.

    Far out in a tail that is only the last levels, and the deep ones ask for no sectors there.
    """
    if needs.open_ends:
        return energies.min()
    rungs = energies.max() - np.ptp(energies) * _RUNGS
    alive = np.minimum(*depths(profile.widths(), profile.q - rungs[:, None], ())) < needs.depth
    return rungs[np.where(alive.any(0), np.maximum(alive.argmax(0) - 1, 0), -1)]


def _limits(waves: Waves, profile: CoupledProfile) -> np.ndarray:
    """The least density of sectors at each point."""
    needs, x, alive = waves.needs, profile.x, waves.live.any(0)
    energies, steepest = (
        np.real(needs.energies) * profile.strength,
        _DENSE_STEEPEST if needs.dense else _STEEPEST,
    )
    curves, floor = profile.curves[:, 0], _lowest_alive(profile, needs, energies)
    lowest = np.sqrt(np.maximum(profile.q - floor, 0))
    # Solutions that grow faster than those they are coupled to would swamp them.
    highest = np.minimum(curves[:, -1], curves[:, 0] + profile.coupling / NEGLIGIBLE)
    rate = np.sqrt(np.maximum(highest - floor, 0))
    fastest = np.sqrt(np.maximum(curves[:, -1] - floor, 1e-30))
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


def _weights(waves: Waves, profile: CoupledProfile) -> np.ndarray:
    """How much an error counts at each point, for each block if there are several."""
    needs, weight = waves.needs, (waves.weight * waves.live).max(0)
    if len(profile.channels.l) == 1:
        return weight
    # A block of high J need be right only where it is not deep in its barrier.
    own = profile.curves[..., 0].T - np.real(needs.energies).max() * profile.strength
    behind, ahead = depths(profile.widths(), own, needs.open_ends)
    depth, through = np.minimum(behind, ahead), behind + ahead < needs.tunnelling
    own = np.exp(-np.minimum(depth, 300) * 1.5) * (depth < needs.depth)
    return np.minimum(weight, np.maximum(own, through * profile.domain.left.matched))


def _smooth(sizes: np.ndarray, matters: np.ndarray) -> np.ndarray:
    """The parts that keep a perturbation, which grows as h³, well short of being dropped."""
    return np.cbrt(np.minimum(sizes / _SMOOTH, 100)) * matters


def _turning(waves: Waves, profile: CoupledProfile, slope: float) -> np.ndarray:
    """The density of sectors that the turning points of all blocks need, sampled or not.

    Where the centrifugal term turns a wave back, it changes by 2k²·h³/r within a sector, which may
    be at most this `slope`.
    """
    energies = np.real(waves.needs.energies) * profile.strength
    turns = (profile.curves[..., 0].max(1) > energies.min()) & (len(profile.channels.l) > 1)
    return turns * np.cbrt(2 * np.maximum(energies.max() - profile.q, 0) / profile.x / slope)


def _for_tables(waves: Waves, profile: CoupledProfile, energies: np.ndarray) -> LocalError:
    needs, weight = waves.needs, _weights(waves, profile)
    remote = (waves.bare.real.min(0) * profile.x**2 < -(_REMOTE**2)) & needs.once
    weight = weight * np.where(remote, _UNVERIFIED, 1)
    latent, occupied = 0.0 if _is_connected(profile) else _LATENT, profile.channels.size
    if needs.dense:
        occupied = _ADMIXED + (profile.curves.min(0) < energies.max() * profile.strength).sum()
    own = partial(_errors, energies=energies, latent=latent, occupied=occupied)

    def error(sectors: Sectors) -> tuple[np.ndarray, np.ndarray]:
        peak = sectors.largest(weight)
        # Most sectors of a dense mesh lie in a tail, and are as short as its closed channels ask.
        share = 1e-3 * waves.tol * needs.leeway / np.atleast_2d(peak).max(0)
        harmless = partial(np.interp, xp=sectors.low, fp=needs.dense * np.fmin(share, _COUNTED))
        errors, most, sizes = spot_checked(
            waves,
            sectors,
            partial(own, harmless=harmless),
            (ORDER + 1, ORDER + 1, 3),
            2 * NODES,
            peak,
        )
        fewest = _smooth(sizes, peak > 1e-3 * waves.tol * needs.leeway)
        if needs.dense:
            fewest = np.maximum(fewest, (most / _COUNTED) ** (1 / (ORDER + 1)))
        return (errors * peak).max(0), fewest.max(0)

    slope = _TURNING * (waves.tol / 1e-10) ** (3 / (ORDER + 6))
    least = np.maximum(_limits(waves, profile), _turning(waves, profile, slope))
    return LocalError(ORDER, NODES, least, error, _first_point(waves))


def _for_kicks(waves: Waves, profile: CoupledProfile, energies: np.ndarray) -> LocalError:
    weight, goal = _weights(waves, profile), waves.tol * waves.needs.leeway
    own = partial(_kick_errors, energies=energies)

    def error(sectors: Sectors) -> tuple[np.ndarray, np.ndarray]:
        peak = sectors.largest(weight)
        errors, phase, radians, sizes = spot_checked(
            waves, sectors, own, kick_sizes.POWERS, 2, peak
        )
        fewest = kick_sizes.resolving(phase * peak, radians, goal / len(sectors.low) ** 0.5)
        return (errors * peak).max(0), np.maximum(fewest, _smooth(sizes, peak > 1e-3 * goal)).max(0)

    excess = profile.q - energies.max() * profile.strength
    least = np.sqrt(abs(excess)) / np.where(excess < 0, kick_sizes.MOST_RADIANS, _STEEPEST)
    least = np.maximum(least, _turning(waves, profile, kick_sizes.steepest_turn(goal)))
    least, first = least * waves.live.any(0), _first_point(waves)
    return LocalError(kick_sizes.ORDER, NODES, least, error, first, kick_sizes.COHERENCE)


def _tables_by_estimate(waves: Waves, profile: CoupledProfile, energies: np.ndarray) -> float:
    """About the sectors of tables, from those that kicks need at a loose tolerance."""
    loose = copy.copy(waves)
    loose.tol = max(waves.tol, _LOOSE)
    kicked = steps_in(even_sectors(loose, _for_kicks(loose, profile, energies))(1.0))
    return kicked / 2 * (loose.tol / waves.tol) ** (1 / ORDER)


def plan(waves: Waves) -> Planned:
    """For kicks, unless tables are cheaper.

    They are if many energies share them, if `tol` asks for their higher order, or if they are too
    small to cost much.
    """
    profile, count = waves.profile, len(energies := waves.needs.energies)
    assert isinstance(profile, CoupledProfile) and (channels := profile.whole.channels) is not None
    energies = np.array([energies[f(np.real(energies))] for f in (np.argmin, np.argmax)])
    tabled = cache(lambda: even_sectors(waves, _for_tables(waves, profile, energies)))
    # A grid for a few energies of one block is most often meant for a sweep between them.
    numbers, most = channels.l.size * channels.size, _TABLE if len(channels.l) > 1 else 2
    if not waves.needs.once or numbers <= _SMALL or count >= most:
        return tabled()
    kicked = even_sectors(waves, _for_kicks(waves, profile, energies))
    if (steps := steps_in(kicked(1.0))) * numbers < _SLIGHT:
        return tabled()
    if steps > _LONG and len(channels.l) >= _MANY_BLOCKS:
        others = steps_in(tabled()(1.0))
    else:
        others = _tables_by_estimate(waves, profile, energies) if waves.tol < _LOOSE else steps / 2
    if steps * (1 + count) / 2 > _TABLE * others:
        return tabled()
    return lambda factor: tuple(x._replace(outer=True) for x in kicked(factor))


@dataclass(frozen=True, repr=False)
class CoupledSectors(Method):
    """The perturbation method for coupled channels, which `system` samples on its sectors."""

    name, family = "cpm", "coupled channels"
    #: Where the gaps between channels limit a sector, its error falls more slowly than ORDER says.
    order, fewest, most, cost, radians = ORDER - 4, 1, 2**16, 8, 40.0
    enough = 0.75

    def order_on(self, grid: Grid) -> float:
        return kick_sizes.ORDER - 0.5 if grid._segments[0].outer else self.order

    def plan(self, waves: Waves) -> Planned:
        return plan(waves)
