"""How coupled channels count and match: by the matrix M = Y_left - Y_right at an edge.

The levels below E number the zeros of det u on both sides, plus the negative eigenvalues of M. So
level n is where one particular eigenvalue falls through 0, also if others do at the same energy.
M is diagonalised at one edge only: where it is nearest to singular, and so the state is large.
"""

from typing import NamedTuple

import numpy as np

from .._boundaries.ends.decaying import Decaying
from .._boundaries.probes import depths
from .._core.arrays import EPS, Array, Value, xp
from .._core.control import fori_loop, stop_gradient
from .._core.linear import diagonal, diagonal_of, eigensystem, eigenvalues, solve, symmetric
from .._core.roots import Trial, implicit
from .._core.status import Status, first, flag
from .._equation.elements import equation_at, largest_coupling
from .._propagators.channels import chain
from .._propagators.channels.links import NEGLIGIBLE, STEEPEST, Tables, capped, links_of, mirrored
from .._propagators.channels.system import System
from .spectrum import Level, Spectrum, Stop

#: Eigenvalues of M that are this close belong to one degenerate level. It is the default `tol`.
DEGENERATE = 1e-9
#: Within a degenerate level, the states are told apart by a tilt of M's diagonal, of this share.
_TILT = 1e-3
#: The nodes of a sector at which the adiabatic curves are found: the outer ones, and three between.
_CURVE_NODES = np.array([0, 3, 6, 8, 11])
#: The most radians in a sector whose zeros are counted, which is just short of half a wavelength.
_COUNTABLE = 0.95 * np.pi
#: What lies this many e-folds inside a barrier moves a level by less than exp(-24), or 4e-11.
_BURIED = 12.0
#: Halvings of the well's depth in a first guess, which leave 6e-8 of it.
_HALVINGS = 24
#: A state's kinetic energy is taken as this over the slope of its phase. A ground state has ½.
_KINETIC = 0.3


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


def _scales(system: System, tables: Tables, energy: Array) -> Array:
    (r, _, length, _), (mean, weight, _), energy = stop_gradient((system.sectors, tables, energy))
    least = abs(length) / (abs(r[:, -1] - r[0, 0]) + 0.01 * abs(length))
    z = mean[:, None] - weight[..., None] * energy[:, None]
    # In a core the links cap the growth, and so u′/u. Against the true k, M would seem singular.
    square = abs(capped(z)) + (least**2)[:, None, None]
    scale = xp.sqrt(abs(length)[:, None, None] / xp.sqrt(square))
    return xp.concatenate([scale, scale[-1:]])


def swept(
    system: System, tables: Tables, energy: Array, outer: Array, links: Array | None = None
) -> Sweeps:
    """`outer` is the (energies, N, N) u′/u at r_max. The `links` are by default the tables'."""
    links = links_of(tables, energy) if links is None else links
    ways = xp.stack([links, mirrored(links)[::-1]], axis=1)
    ratios = chain.at_edges(ways, xp.stack([system.start(energy)[0][0], -outer]))
    return Sweeps(links, ratios[:, 0], ratios[::-1, 1], _scales(system, tables, energy))


def at_edge(x: Array, edge: Array) -> Array:
    """For each energy, `x` at its own edge."""
    return x[edge, np.arange(x.shape[1])]


def _matching_point(matching: Array) -> Array:
    """The edge where M is nearest to singular, as its inverse shows on two arbitrary vectors."""
    probes = np.sin(np.arange(1.0, matching.shape[-1] + 1)[:, None] ** 2 * [1.0, 1.7])
    sizes = abs(solve(matching, xp.zeros_like(matching[..., :1]) + probes)).sum((-1, -2))
    return xp.argmax(sizes, axis=0)


class Match(NamedTuple):
    """The solutions at a level, joined at an edge."""

    sweeps: Sweeps
    edge: Array
    #: (elements, N) M's null vector, and (elements, N, N) the projector on all of those.
    vector: Array
    projector: Array

    def bordered(self) -> Array:
        """M with its null space filled in. It is regular, and leaves that space as it is."""
        return at_edge(self.sweeps.matching(), self.edge) + self.projector

    def solution(self) -> tuple[Array, Array]:
        """(edges, elements, N) u, and (edges, elements, N, N) u′/u from the side that it is on."""
        (links, left, right, scale), edge = self.sweeps, self.edge
        vector = solve(self.bordered(), self.vector[..., None])[..., 0] * at_edge(scale, edge)
        before = chain.traced_back(links, left, edge, vector)
        after = chain.traced_back(mirrored(links)[::-1], right[::-1], len(links) - edge, vector)
        on_left = (np.arange(len(left))[:, None] < edge)[..., None]
        return xp.where(on_left, before, after[::-1]), xp.where(on_left[..., None], left, -right)


class ChannelSpectrum(Spectrum):
    """Levels within `split` in M count as degenerate. Only a `judged` level has its shifts."""

    def __init__(self, system: System, judged: bool = False, split: float = DEGENERATE) -> None:
        self.system, self.tables, self.judged, self.split = system, system.tables(), judged, split
        fixed = stop_gradient(system)
        (r, values, self.length, _), self.kinetic = fixed.sectors, fixed.kinetic
        self.r = r[:, _CURVE_NODES]
        w = equation_at(fixed.channels, self.kinetic, self.r, values[:, _CURVE_NODES])[0]
        w = w[:, :, 0] * self.kinetic
        #: (sectors, nodes, N) the adiabatic curves, as energies.
        self.curves = eigenvalues(w)
        lowest = self.curves[..., 0]
        #: In each sector, the highest curve that the lowest is coupled to.
        coupled = lowest + largest_coupling(w) / NEGLIGIBLE
        self.top = xp.minimum(self.curves[..., -1], coupled).max(1)
        self.langer = 0.25 * self.kinetic / self.r**2
        self.bottom = (lowest + self.langer).min()
        self.ceiling = (lowest.min(1) + self.kinetic * (_COUNTABLE / self.length) ** 2).min()
        outside = fixed.outside(np.zeros(1), bound=True)
        threshold = (Decaying(outside.site).threshold() - outside.energy).min()
        self.threshold = threshold - 16 * EPS * abs(threshold)

    def _links(self, energy: Array) -> Array:
        """Deep in a barrier, a sector may be so long that the series of its link diverges.

        That link would make up zeros. A solution need only grow there, and so it is made to.
        """
        excess, h = (self.curves[..., 0].ravel() - stop_gradient(energy)[:, None]), self.length
        depth = xp.minimum(*depths(xp.diff(self.r.ravel()), excess / self.kinetic, ()))
        buried = depth.reshape(len(energy), len(h), -1).min(-1).T > _BURIED
        steep = self.top[:, None] - energy > (self.kinetic * (STEEPEST / h) ** 2)[:, None]
        unit, rate = np.eye(self.curves.shape[-1]), (STEEPEST / h)[:, None, None, None]
        growing = np.cosh(STEEPEST) * np.kron(np.eye(2), unit) + np.sinh(STEEPEST) * (
            np.kron(np.eye(2, k=1), unit) * rate + np.kron(np.eye(2, k=-1), unit) / rate
        )
        return xp.where((buried & steep)[..., None, None], growing, links_of(self.tables, energy))

    def _swept(self, energy: Array) -> Sweeps:
        outer = diagonal(self.system.outside(energy, bound=True).decaying()[0])
        return swept(self.system, self.tables, energy, outer, self._links(energy))

    def _zeros(self, sweeps: Sweeps, energy: Array) -> Array:
        """(edges, energies) those of det u on both sides of each edge."""
        links, left, right, _ = sweeps
        zeros = chain.zeros_passed(links, left)
        zeros = zeros + chain.zeros_passed(mirrored(links)[::-1], right[::-1])[::-1]
        if self.system.channels.coulomb is None:
            return zeros
        outside = stop_gradient(self.system).outside(energy, bound=True)
        beyond = Decaying(outside.site).state(outside.wave, outside.energy).zeros
        assert beyond is not None
        return zeros + beyond.reshape(outside.shape)[0].sum(-1)

    def level_range(self, n: Array) -> tuple[Value, Value]:
        outside = self.system.outside(xp.zeros_like(n), bound=True)
        each = xp.repeat(n, self.system.channels.size)
        limits = Decaying(outside.site).level_range(outside.wave, each)
        least, most = ((x - outside.energy).reshape(outside.shape)[0].min(-1) for x in limits)
        return least, most

    def status(self, energy: Array) -> Array:
        return self.system.start(energy)[1]

    def guess(self, n: Array, low: Array, high: Array) -> tuple[Array, Array]:
        curves = (self.curves + self.langer[..., None])[:, len(_CURVE_NODES) // 2]

        def halve(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (pair[0] + pair[1]) / 2
            speeds = xp.sqrt(xp.maximum(middle[:, None, None] - curves, 0) / self.kinetic)
            below = xp.floor(self.length @ speeds / np.pi + 0.5).sum(-1) <= n
            return xp.where(below, middle, pair[0]), xp.where(below, pair[1], middle)

        below, above = fori_loop(0, _HALVINGS, halve, (low, high))
        return below, above - low

    def stop(self, n: Array, rtol: Value) -> Stop:
        return Stop(atol=rtol)

    def trial(self, n: Array, energy: Array, step: Array, spread: Array) -> Trial:
        """The angle is -arctan of the level's eigenvalue, and beyond ±π/2 that of the next turn."""
        sweeps, size = self._swept(xp.concatenate([energy, energy - step])), len(n)
        matching, own = sweeps.matching(), Sweeps(*(x[:, :size] for x in sweeps))
        edge = _matching_point(matching[:, :size])
        angles = xp.arctan(eigenvalues(at_edge(matching, xp.tile(edge, 2))))
        turns, index = xp.divmod(n - at_edge(self._zeros(own, energy), edge), angles.shape[-1])
        chosen = np.arange(angles.shape[-1]) == index[:, None]
        angle, before = (angles.reshape(2, size, -1) * chosen).sum(-1)
        # An angle that hardly moves with the energy is no sign of a root, however small it is.
        slope = abs(before - angle) / step
        turn = xp.clip(slope * spread, 1e-6, 1)
        return Trial(-(angle + np.pi * turns) / turn, slope / turn)

    def counts(self, energies: Array, margin: Value) -> Array:
        """Every edge gives a count. The majority decides, so it owes nothing to any one match."""
        sweeps = self._swept(energies.ravel())
        matching, zeros = sweeps.matching(), self._zeros(sweeps, energies.ravel())
        majority = xp.sort(zeros + chain.negatives(matching), axis=0)[len(zeros) // 2]
        # The margin is one in phase only where the state is large.
        edge, margin = _matching_point(matching), (margin + xp.zeros_like(energies)).ravel()
        raised = at_edge(matching, edge) + np.pi * margin[:, None, None] * np.eye(len(matching.T))
        own = at_edge(zeros, edge) + chain.negatives(raised)
        return xp.where(margin > 0, xp.minimum(majority, own), majority).reshape(energies.shape)

    def match(self, n: Array, energy: Array) -> Match:
        """At level `n`. Only the sweeps have derivatives."""
        sweeps, size = self._swept(energy), self.curves.shape[-1]
        fixed, energy = stop_gradient((sweeps, energy))
        edge = _matching_point(matching := fixed.matching())
        tilt = _TILT * self.split * np.diag(np.linspace(0, 1, size))
        values, vectors = eigensystem(at_edge(matching, edge) + tilt)
        index = xp.clip(n - at_edge(self._zeros(fixed, energy), edge), 0, size - 1)
        own = np.arange(size) == index[:, None]
        close = abs(values - (values * own).sum(-1, keepdims=True)) < self.split
        projector = (vectors * close[:, None]) @ vectors.swapaxes(1, 2)
        return Match(sweeps, edge, (vectors * own[:, None]).sum(-1), projector)

    def described(self, n: Array, level: Level, last: Trial) -> Level:
        kinetic = xp.minimum(_KINETIC / last.slope, abs(level.energy - self.bottom))
        # A phase that jumps belongs to a state that lies beyond r_max.
        status = first(level.status, flag(level.steplike, Status.TRUNCATED))
        level = level._replace(status=status, scale=xp.maximum(level.scale, kinetic))
        if not self.judged:
            return level
        match = self.match(n, level.energy)
        u, changes = match.solution()[0][-1], _beyond(self.system, level.energy)
        shift, uncoupling = abs(xp.einsum("ei,seik,ek->se", u, changes, u)) / last.slope
        return level._replace(
            partner=1.0 * (diagonal_of(match.projector).sum(-1) > 1.5),
            shift=shift / level.scale,
            uncoupling=uncoupling / level.scale,
        )


def _beyond(system: System, energy: Array) -> Array:
    """(2, energies, N, N) about how u′/u at r_max would change, if V went on beyond it.

    The first is for the slope of its diagonal, and the second for its coupling.
    """
    (r, values, _, _), charge = system.sectors, system.channels.coulomb
    outer = system.outside(energy, bound=True).decaying()[0]
    v = diagonal_of(system.channels.potential(values[-1, -2:]))[:, 0]
    v, r = v if charge is None else v - charge / r[-1, -2:, None], r[-1, -2:]
    rise = xp.where(abs(v[1] - v[0]) > 1e-12 * abs(values[-1, -1]).max(), v[1] - v[0], 0)
    steepening = rise / ((r[1] - r[0]) * (4 * outer**2 + 20 / system.r_max**2))
    rates = abs(outer[..., None] + outer[..., None, :]) + 1 / system.r_max
    coupling = system.potential(1) * (1 - np.eye(system.channels.size)) / rates
    return xp.stack([diagonal(steepening), coupling]) / system.kinetic


def level_energy(system: System, n: Array, level: Level, split: float = DEGENERATE) -> Array:
    """That of the `level`, with its derivatives."""
    return implicit(_mismatch, level.energy, (system, n, np.array(split)))


def _mismatch(energy: Array, args: tuple[System, Array, float]) -> Array:
    """Its root moves as the mean of a degenerate level does."""
    system, n, split = args
    match = ChannelSpectrum(system, split=split).match(n, energy)
    # Projected on one side only, round-off would be divided by the square of a doublet's gap.
    return (match.projector * solve(match.bordered(), match.projector)).sum((1, 2))
