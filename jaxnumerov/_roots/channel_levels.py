"""Levels of coupled channels, from the matching matrix M = Y_left - Y_right at an edge.

The levels below E number the zeros of det u on both sides, plus the negative eigenvalues of M. So
level n is where one particular eigenvalue falls through 0, also if others do at the same energy.
Of all edges, the search uses that at which this eigenvalue is least: there the state is large.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.ends.decaying import Decaying
from .._core.arrays import EPS, Array, xp
from .._core.control import fori_loop, stop_gradient
from .._core.linear import diagonal, diagonal_of, eigensystem, eigenvalues, solve, symmetric
from .._core.roots import CLIFF, Trial, implicit, newton
from .._core.status import MAX_N, VISIBLE, Status, first, flag
from .._driver.channel_observable import CoupledObservable
from .._driver.observable import Accuracy, Outcome
from .._equation.elements import equation_at, values_at
from .._equation.waves import PartialWave
from .._plan.adiabatic import CoupledProfile
from .._plan.needs import Needs
from .._propagators.channels import chain
from .._propagators.channels.links import Tables, capped, links_of, mirrored
from .._propagators.channels.system import System
from .spectrum import certificate, judged_level

#: The slope is a difference over this fraction of the range of energies that matters.
_DIFFERENCE = 1e-7
#: Eigenvalues of M that are this close belong to one degenerate level.
DEGENERATE = 1e-9
#: Within a degenerate level, the states are told apart by a tilt of M's diagonal, of this share.
_TILT = 1e-3
#: On a finer grid they must be closer, but this is left for a thousand sectors' round-off.
_LEAST_SPLIT = 1e-11
#: The start at an origin is chosen before the levels are known, for a wave of this many radians in
#: the interval. That is about the most that the sectors of a search can hold.
_RADIANS = 1e3
#: A state within this of the threshold's phase is not bound.
_MARGINAL = 1e-11


class Sweeps(NamedTuple):
    """The edges or sectors are on the first axis, and the energies on the second."""

    links: Array
    left: Array
    #: With slopes towards the left.
    right: Array
    #: (edges, energies, N) 1/√k for a typical wavenumber k of each channel.
    scale: Array

    def matching(self) -> Array:
        return symmetric(self.left + self.right) * self.scale[..., None] * self.scale[..., None, :]


def swept(system: System, tables: Tables, energy: Array, outer: Array) -> Sweeps:
    """`outer` is the (energies, N, N) u′/u at r_max."""
    links = links_of(tables, energy)
    left = chain.at_edges(links, system.start(energy)[0][0])
    right = chain.at_edges(mirrored(links)[::-1], -outer)[::-1]
    (r, _, length, _), (mean, weight, _), energy = stop_gradient((system.sectors, tables, energy))
    least = abs(length) / (abs(r[:, -1] - r[0, 0]) + 0.01 * abs(length))
    z = mean[:, None] - weight[..., None] * energy[:, None]
    # In a core the links cap the growth, and so u′/u. Against the true k, M would seem singular.
    square = abs(capped(z)) + (least**2)[:, None, None]
    scale = xp.sqrt(abs(length)[:, None, None] / xp.sqrt(square))
    return Sweeps(links, left, right, xp.concatenate([scale, scale[-1:]]))


def at_edge(x: Array, edge: Array) -> Array:
    """For each energy, `x` at its own edge."""
    return x[edge, np.arange(x.shape[1])]


def bound_sweeps(system: System, tables: Tables, energy: Array) -> Sweeps:
    return swept(system, tables, energy, diagonal(system.outside(energy, bound=True).decaying()[0]))


def _spectrum(system: System, tables: Tables, energy: Array) -> tuple[Array, Array, Array]:
    """At every edge: the zeros on both sides, M, and the angles arctan of its eigenvalues."""
    sweeps, outside = bound_sweeps(system, tables, energy), system.outside(energy, bound=True)
    zeros = chain.zeros_passed(sweeps.links, sweeps.left)
    zeros = zeros + chain.zeros_passed(mirrored(sweeps.links)[::-1], sweeps.right[::-1])[::-1]
    if system.channels.coulomb is not None:
        beyond = Decaying(outside.site).state(outside.wave, outside.energy).zeros
        assert beyond is not None
        zeros = zeros + beyond.reshape(outside.shape)[0].sum(-1)
    matching = sweeps.matching()
    return zeros, matching, xp.arctan(eigenvalues(matching))


def _phases(zeros: Array, angles: Array, n: Array) -> Array:
    """At every edge, an angle that rises through 0 at level `n`."""
    index, size = n - zeros, angles.shape[-1]
    own = (angles * (np.arange(size) == index[..., None])).sum(-1)
    return xp.where(index < 0, np.pi / 2, xp.where(index >= size, -np.pi / 2, -own))


class Range(NamedTuple):
    #: (sectors, N) the adiabatic curves as energies, with Langer's term.
    curves: Array
    bottom: Array
    #: The lowest threshold, and the highest energy at which no sector spans half a wavelength.
    threshold: Array
    ceiling: Array


def range_of(system: System) -> Range:
    r, values, length, _ = system.sectors
    nodes = np.array([0, 3, 6, 8, 11])
    w = equation_at(system.channels, system.kinetic, r[:, nodes], values[:, nodes])[0][:, :, 0]
    curves = eigenvalues(w) * system.kinetic
    ceiling = (curves[..., 0].min(1) + system.kinetic * (0.95 * np.pi / length) ** 2).min()
    curves = curves + (0.25 * system.kinetic / r[:, nodes] ** 2)[..., None]
    outside = system.outside(np.zeros(1), bound=True)
    threshold = (Decaying(outside.site).threshold() - outside.energy).min()
    return Range(curves[:, 2], curves.min(), threshold - 16 * EPS * abs(threshold), ceiling)


def _tail_range(system: System, n: Array) -> tuple[Array, Array]:
    """From the Coulomb tails alone: the least energy of any level, and the most of level `n`."""
    outside = system.outside(xp.zeros_like(n), bound=True)
    limits = Decaying(outside.site).level_range(outside.wave, xp.repeat(n, system.channels.size))
    least, most = ((x - outside.energy).reshape(outside.shape)[0].min(-1) for x in limits)
    return least, most


class Level(NamedTuple):
    energy: Array
    status: Array
    #: What its error is relative to.
    scale: Array
    #: From it up to the threshold.
    binding: Array
    #: The share of its scale by which r_max moves it: by the diagonal, and by ending the coupling.
    shift: Array
    uncoupling: Array
    edge: Array
    #: (elements, N) M's null vector, and (elements, N, N) the projector on all of those.
    vector: Array
    projector: Array


def _wkb_level(system: System, bounds: Range, n: Array, low: Array, high: Array) -> Array:
    def halve(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (pair[0] + pair[1]) / 2
        speeds = xp.sqrt(xp.maximum(middle[:, None, None] - bounds.curves, 0) / system.kinetic)
        below = xp.floor(system.sectors.length @ speeds / np.pi + 0.5).sum(-1) <= n
        return xp.where(below, middle, pair[0]), xp.where(below, pair[1], middle)

    return fori_loop(0, 24, halve, (low, high))[0]


def _steepening(system: System, outer: Array) -> Array:
    """About how much faster each channel would decay, if its V went on beyond r_max."""
    (r, values, _, _), charge = system.sectors, system.channels.coulomb
    v = diagonal_of(system.channels.potential(values[-1, -2:]))[:, 0]
    v, r = v if charge is None else v - charge / r[-1, -2:, None], r[-1, -2:]
    rise = xp.where(abs(v[1] - v[0]) > 1e-12 * abs(values[-1, -1]).max(), v[1] - v[0], 0)
    return rise / (system.kinetic * (r[1] - r[0]) * (4 * outer**2 + 20 / system.r_max**2))


def _shifts(system: System, tables: Tables, level: Level, matching: Array) -> Array:
    """(2, elements) the change in M's null eigenvalue, if V's diagonal or its coupling went on."""
    outer = system.outside(level.energy, bound=True).decaying()[0]
    rates = abs(outer[..., None] + outer[..., None, :]) + 1 / system.r_max
    coupling = system.potential(1) * (1 - np.eye(system.channels.size)) / (system.kinetic * rates)
    ends = [diagonal(outer - _steepening(system, outer)), diagonal(outer) - coupling]
    sweeps = swept(system, tables, xp.tile(level.energy, 2), xp.concatenate(ends))
    moved = at_edge(sweeps.matching(), xp.tile(level.edge, 2)).reshape(2, *matching.shape)
    return abs(xp.einsum("ei,seik,ek->se", level.vector, moved - matching, level.vector))


def _certified(
    system: System, tables: Tables, n: Array, level: Level, tol: Array, high: Array
) -> Array:
    """The status that the counts on either side of a level give it.

    Every edge gives those counts, and the majority decides, so that they owe nothing to the edge
    at which the level was matched.
    """
    reach = tol * level.scale
    energies = xp.concatenate([level.energy - reach, xp.minimum(level.energy + reach, high)])
    zeros, _, angles = _spectrum(system, tables, energies)
    lower, upper = xp.sign(_phases(zeros, angles, xp.tile(n, 2))).sum(0).reshape(2, -1)
    return certificate(lower <= 0, upper > 0, reach >= level.binding, tol)


def locate(
    system: System,
    n: Array,
    near: Level | None,
    rtol: Array | float,
    tol: Array | None = None,
    degenerate: float = DEGENERATE,
) -> Level:
    """Level `n`, from one `near` it or else from WKB. With a `tol`, it is certified to that."""
    tables, bounds, size = system.tables(), range_of(system), len(n)
    least, most = _tail_range(system, n)
    most = xp.minimum(most, bounds.threshold)
    high = xp.minimum(most, bounds.ceiling)
    # The curves are known at a few points only, so the lowest level may lie a little below them.
    bottom = xp.minimum(xp.minimum(bounds.bottom, least), high)
    low = bottom - (high - bottom)
    zeros, _, angles = _spectrum(system, tables, high)
    phases = _phases(zeros, angles, n)
    missing = at_edge(phases, abs(phases).argmin(0)) < _MARGINAL
    guess = (
        _wkb_level(system, bounds, n, bottom, high)
        if near is None
        else xp.minimum(near.energy, high)
    )

    def spread_at(energy: Array) -> Array:
        return abs(energy - bottom) + 1e-6 * (high - bottom)

    def around(energy: Array) -> tuple[Array, Array, Array, Array, Array]:
        spread = spread_at(energy)
        step = (
            _DIFFERENCE * xp.minimum(abs(bounds.threshold - energy), spread)
            + 1e-13 * spread
            + 64 * EPS * abs(energy)
        )
        zeros, matching, angles = _spectrum(system, tables, xp.concatenate([energy, energy - step]))
        phases = _phases(zeros, angles, xp.tile(n, 2))
        edge = xp.maximum(abs(phases[:, :size]), abs(phases[:, size:])).argmin(0)
        value, before = at_edge(phases, xp.tile(edge, 2)).reshape(2, -1)
        slope = xp.maximum((value - before) / step, 1e-6 / spread)
        return value, slope, edge, at_edge(zeros[:, :size], edge), at_edge(matching[:, :size], edge)

    def trial(energy: Array, _: Array) -> Trial:
        value, slope = around(energy)[:2]
        # An angle that hardly moves with the energy is no sign of a root, however small it is.
        turn = xp.minimum(slope * spread_at(energy), 1)
        return Trial(xp.where(missing, 0, value / turn), slope / turn)

    root = newton(trial, guess, rtol=4 * EPS, atol=rtol, limits=(low, high), bracket=(low, high))
    value, slope, edge, zeros, matching = around(root.x)
    values, vectors = eigensystem(
        matching + _TILT * degenerate * np.diag(np.linspace(0, 1, system.channels.size))
    )
    own = (
        np.arange(system.channels.size) == xp.clip(n - zeros, 0, system.channels.size - 1)[:, None]
    )
    close = abs(values - (values * own).sum(-1, keepdims=True)) < degenerate
    status = first(
        system.start(root.x)[1],
        flag(missing & (bounds.ceiling < most), Status.COARSE_GRID),
        flag(missing, Status.NO_LEVEL),
        flag(~root.found, Status.NO_ROOT),
        flag(abs(value) > CLIFF, Status.TRUNCATED),
    )
    spread = abs(root.x - bottom)
    scale = xp.maximum(abs(root.x), xp.minimum(0.3 / slope, spread))
    projector = (vectors * close[:, None]) @ vectors.swapaxes(1, 2)
    vector, shift = (vectors * own[:, None]).sum(-1), xp.zeros_like(scale)
    binding = bounds.threshold - root.x
    level = Level(root.x, status, scale, binding, shift, shift, edge, vector, projector)
    if tol is None:
        return level
    shift, uncoupling = _shifts(system, tables, level, matching) / (slope * scale)
    status = first(status, _certified(system, tables, n, level, tol, high))
    return level._replace(status=status, shift=shift, uncoupling=uncoupling)


def bordered(sweeps: Sweeps, level: Level) -> Array:
    """M with its null space filled in, so that it is regular.

    Its inverse leaves that space as it is.
    """
    return at_edge(sweeps.matching(), level.edge) + level.projector


def _mismatch(energy: Array, args: tuple[System, Level]) -> Array:
    """Its root moves as the mean of a degenerate level does."""
    system, level = args
    sweeps = bound_sweeps(system, system.tables(), energy)
    # Projected on one side only, round-off would be divided by the square of a doublet's gap.
    return (level.projector * solve(bordered(sweeps, level), level.projector)).sum((1, 2))


def level_energy(system: System, level: Level) -> Array:
    """With its derivatives."""
    return implicit(_mismatch, level.energy, (system, level))


def _threshold(profile: CoupledProfile) -> float:
    channels, end = profile.channels, np.asarray(profile.domain.ends[1]).reshape(1)
    limits = diagonal_of(channels.potential(values_at(profile.whole, end)))[0] + channels.thresholds
    return float((limits if channels.coulomb is None else limits - channels.coulomb / end).min())


class Energy(NamedTuple):
    energy: Any


@dataclass(frozen=True)
class Levels(CoupledObservable[Array, Energy]):
    stores = bound = True
    #: The share of the tolerance that the energies have to meet.
    share: float = 1.0

    def is_single(self, root: Level) -> Array:
        return diagonal_of(root.projector).sum(-1) < 1.5

    def typical(self, domain: Domain, given: Any) -> np.ndarray:
        assert domain.channels is not None
        low, high = domain.core()
        fastest = domain.kinetic * (_RADIANS / (high - low)) ** 2 / self.share
        return np.asarray(domain.channels.thresholds.min() + fastest).reshape(1)

    def needs(self, profile: Any, wave: PartialWave, given: Array) -> Needs:
        n, top = np.asarray(given), _threshold(profile)
        highest, reach = (
            profile.wkb_energy(x, 0, top) for x in (1.05 * n.max(), 1.1 * n.max() + 1)
        )
        lowest = min(float((profile.q + 0.25 / profile.x**2).min() / profile.strength), highest)
        energies = np.linspace(lowest, highest, 4)
        return Needs(
            energies, np.zeros(1), (), depth=30.0, leeway=self.share, reach=reach, dense=True
        )

    def search(
        self,
        system: Any,
        wave: PartialWave,
        given: Array,
        near: Level | None,
        accuracy: Accuracy,
        judged: bool,
    ) -> Level:
        tol, split = accuracy.tol if judged else None, max(self.share * DEGENERATE, _LEAST_SPLIT)
        return locate(system, given, near, self.share * accuracy.rtol, tol, split)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: Level, accuracy: Accuracy
    ) -> Outcome[Energy]:
        doubt = flag(root.shift > xp.maximum(VISIBLE, accuracy.tol), Status.TRUNCATED)
        values = Energy(level_energy(system, root))
        outcome = Outcome(values, Energy(root.scale), root.status, doubt=doubt)
        return judged_level(outcome, root.binding, accuracy.tol, self.share)


@dataclass(frozen=True)
class Count(CoupledObservable[Array, Energy]):
    stores = bound = counts = True

    def typical(self, domain: Domain, given: Any) -> np.ndarray:
        return Levels().typical(domain, given)

    def needs(self, profile: Any, wave: PartialWave, given: Array) -> Needs:
        return Needs(np.minimum(given, _threshold(profile)), np.zeros(1), (), dense=True)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[Energy]:
        system = stop_gradient(system)
        bounds, highest = range_of(system), _tail_range(system, xp.zeros_like(given) + MAX_N)[1]
        endless = (highest < bounds.threshold) & (given > highest)
        below = xp.minimum(
            xp.where(endless, _tail_range(system, 0 * given)[1], given), bounds.threshold
        )
        zeros, _, angles = _spectrum(system, system.tables(), xp.minimum(below, bounds.ceiling))
        count = at_edge(zeros + (angles < -_MARGINAL).sum(-1), abs(angles).min(-1).argmin(0))
        status = first(
            flag(endless, Status.ENDLESS),
            system.start(below)[1],
            flag(below > bounds.ceiling, Status.COARSE_GRID),
        )
        return Outcome(Energy(1.0 * count), Energy(1.0), status)
