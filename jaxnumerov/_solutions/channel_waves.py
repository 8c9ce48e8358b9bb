"""Scattering states of coupled channels, which are the rows u of a matrix.

A sweep on the halved sectors gives Y = u⁻¹·u′ at every edge, and the match at r_max gives u there.
From the right edge of a sector, u goes back to any point by the F⁻¹ of `chain`, with Y at that
point. So a point costs two links, which are those of the two parts of its sector. No step follows
a wave in the direction in which a closed channel could swamp it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.ends import Origin
from .._core.arrays import Array, in_jax, on_host, peek, repeat_last, staging, to_numpy, xp
from .._core.control import jit, scan, stop_gradient
from .._core.derivatives import opened
from .._core.linear import diagonal, diagonal_of, solve
from .._driver.batching import Load, over_elements
from .._driver.plain_derivatives import with_plain_derivatives
from .._equation.elements import WALL
from .._plan.grid import Grid
from .._propagators.channels import chain
from .._propagators.channels.links import (
    DEPTH,
    NEGLIGIBLE,
    NODES,
    POINTS,
    ROUGH,
    TO_SERIES,
    Sectors,
)
from .._propagators.channels.sizing import MOST_FOLDS
from .._propagators.channels.system import Samples, System, sample
from .._propagators.channels.table_sizes import DIVERGENT
from .._propagators.collocation import RADIANS
from .._special.gauss import legendre_at
from .channel_tails import continued

#: The numbers in the links of a piece of energies, and in those of a group of points.
_PIECE, _GROUP = 2**23, 2**17
#: A point on an edge still has a part of its sector on either side, which is this share of it.
_NO_LENGTH = 1e-30
#: The sectors of kicks are split until the last term of their tables is below this. If their
#: values are not known yet, there is room for that many times as many.
_LAST_TERM, _ROOM = 1e-12, 4
#: Edges that resolve the waves for an integral: under `jit`, and at most.
_UNKNOWN, _MOST = 256, 50_000


class ChannelContinuum(NamedTuple):
    """What a result keeps, to find its wavefunctions later."""

    #: It gives the `Samples`. Under plain `grad` it is a program that takes them only then, since
    #: most gradients never need them.
    samples: jax.tree_util.Partial
    #: The energies that were solved, and whether each is sound.
    energy: Array
    ok: Array
    #: For each element, the index of its energy and that of its block.
    places: tuple[Array, Array]
    kinetic: Array
    #: (1, N)
    thresholds: Array
    #: The problem's `basis`, or None for the unit matrix.
    basis: Array | None = None

    def harmless(self) -> "ChannelContinuum":
        """A failed energy borrows another."""
        other = xp.take(self.energy, self.ok.argmax())
        return self._replace(energy=xp.where(self.ok, self.energy, other))

    def fixed_samples(self) -> Samples:
        return to_numpy(to_numpy(stop_gradient(self.samples))())


def _taken(samples: Samples) -> Samples:
    return samples


def remember(
    domain: Domain, grid: Grid, energy: Array, ok: Array, places: tuple[Array, Array]
) -> ChannelContinuum:
    if domain.traced and domain.concrete:
        # A cut has traced numbers of its own, which are not to count as parameters.
        program = opened(lambda: sample(domain.remade_from(domain.as_posed()), grid, 2, False))
    else:
        program = _taken, sample(domain, grid, 2, False)
    assert domain.channels is not None
    samples, thresholds = jax.tree_util.Partial(*program), domain.channels.thresholds[:1]
    return ChannelContinuum(samples, energy, ok, places, domain.kinetic, thresholds)


def _parts(sectors: Sectors, index: Array, low: Array, width: Array) -> Sectors:
    """Of the sectors with this `index`, the parts that start at `low`, in units of their length."""
    r, values, length, used = (xp.take(x, index, axis=0) for x in sectors)
    t = low[:, None] + width[:, None] * POINTS
    basis = legendre_at(t)[..., :NODES] @ TO_SERIES
    return Sectors(
        r[:, :1] + length[:, None] * (t - POINTS[0]), basis @ values, length * width, used
    )


def _extremes(system: System) -> tuple[Array, Array, Array]:
    """For each sector: the least and most on the diagonal of W·h² at E = 0, and its coupling."""
    channels, (r, values, length, _) = system.channels, system.sectors
    r, values, scale = r[:, NODES // 2], values[:, :: NODES - 1], length**2 / system.kinetic
    own = xp.real(channels.diagonal(values)).mean(1) + channels.thresholds
    own = own + system.kinetic * channels.l * (channels.l + 1) / r[:, None, None] ** 2
    coupling = channels.coupling(values).max((1, 2, 3))
    return own.min((1, 2)) * scale, own.max((1, 2)) * scale, coupling * scale


@jit
def _wanted_parts(samples: Samples) -> Array:
    """Into how many parts tables need each sector to be split, if it was planned for kicks."""
    least, most, coupling = _extremes(samples.system())
    gap = xp.minimum(most - least, WALL**0.25)
    parts = (coupling * (gap / DIVERGENT) ** DEPTH / _LAST_TERM) ** (1 / (2 * DEPTH + 2))
    parts = xp.maximum(parts, 2 * xp.sqrt(gap) / MOST_FOLDS)
    return xp.where((coupling > NEGLIGIBLE * gap) & (coupling < ROUGH), xp.floor(parts) + 1, 1)


class _Split(NamedTuple):
    """Sectors for tables, as parts of those of the samples. The first fields are for `_parts`."""

    parent: Array
    low: Array
    width: Array
    used: Array


def _split_of(samples: Samples) -> tuple[_Split | None, Array]:
    """The parts of sectors that were planned for kicks, and whether there was room for all."""
    if not samples.kicked:
        return None, np.array(True)
    parts = to_numpy(_wanted_parts(samples))
    count = _ROOM * len(parts) if (known := peek(parts)) is None else int(known.sum())
    marks = xp.append(0, xp.cumsum(parts))
    number = xp.minimum(np.arange(count), marks[-1] - 1)
    index = xp.searchsorted(marks, number, side="right") - 1
    width, used = 1 / xp.take(parts, index), 1.0 * (np.arange(count) < marks[-1])
    return _Split(index, (number - xp.take(marks, index)) * width, width, used), marks[-1] <= count


def _for_tables(samples: Samples, split: _Split | None) -> System:
    system = samples.system()
    if split is None:
        return system
    sectors = _parts(system.sectors, *split[:3])._replace(used=split.used)
    return replace(system, sectors=sectors, kicked=False)


def _at_edges(system: System, energy: Array) -> tuple[Array, Array]:
    """(sectors, energies, N, N) Y at the left edge of each sector, and u at its right edge."""

    def step(ratio: Array, link: Array) -> tuple[Array, tuple[Array, Array]]:
        after, back = chain.onward(link, ratio)
        return after, (ratio, back)

    def cross(ratio: Array, group: Sectors) -> tuple[Array, tuple[Array, Array]]:
        return scan(step, ratio, system.links(group, energy)[:, 0])

    start = system.start(energy)[0][0] + xp.zeros_like(system.potential(1))
    ratio, found = scan(cross, start, system.groups(len(energy)))
    ratios, backs = (x.reshape(-1, *x.shape[2:])[: len(system.sectors.r)] for x in found)
    # The wave (i/2)·H⁻ comes in, and has the Wronskian k with H⁺.
    waves = system.outside(energy).waves()
    k = _wavenumbers(energy, system.channels.thresholds, system.kinetic)
    incoming = waves.amplitude[0] * xp.sqrt(k)
    end = incoming[..., None] * solve(ratio - diagonal(waves.slope[0]), np.eye(ratio.shape[-1]))
    return ratios, scan(lambda u, back: (u @ back, u), end, backs, reverse=True)[1]


def _wavenumbers(energy: Array, thresholds: Array, kinetic: Array) -> Array:
    """(energies, N) k, or 1 for a closed channel."""
    square = (energy[:, None] - thresholds) / kinetic
    return xp.sqrt(xp.where(square > 0, square, 1))


def _within(system: System, energy: Array, at_edges: tuple[Array, Array], r: Array) -> Array:
    """(points, energies, N, N) u at radii up to r_max."""
    (nodes, _, length, used), first = system.sectors, system.ends[0]
    lows, inside = nodes[:, 0] - length * POINTS[0], xp.where(r < first, first, r)
    index = xp.searchsorted(
        *stop_gradient((xp.where(used > 0, lows, np.inf), inside)), side="right"
    )
    index = xp.maximum(index - 1, 0)
    t = (inside - xp.take(lows, index)) / xp.take(length, index)
    t = t + stop_gradient(xp.clip(t, 0.0, 1.0) - t)
    low, width = xp.concatenate([0 * t, t]), xp.concatenate([t, 1 - t]) + _NO_LENGTH
    links = system.links(_parts(system.sectors, xp.append(index, index), low, width), energy)[:, 0]
    ratio, u = (xp.take(x, index, axis=0) for x in at_edges)
    u = u @ chain.onward(links[len(r) :], chain.onward(links[: len(r)], ratio)[0])[1]
    # The sectors begin just off the origin, or so deep in a wall that u is 0 for all purposes.
    before = (r < first)[:, None, None, None]
    if system.left is not Origin:
        return xp.where(before, 0, u)
    tapering = (r < first) & (r > 0)
    power = xp.real(diagonal_of(at_edges[0][0]))[:, None, :] * first
    factor = xp.exp(power * xp.log(xp.where(tapering, r / first, 1))[:, None, None, None])
    return xp.where(before & ~tapering[:, None, None, None], 0, u * factor)


def _solver(system: System, energy: Array) -> Callable[[Array], Array]:
    """From radii to the (points, energies, N, N) states of a `system` of one block."""
    at_edges, r_max = _at_edges(system, energy), system.r_max
    beyond = partial(continued, system.outside(energy), at_edges[1][-1])
    inside = partial(_within, system, energy, at_edges)

    def states(r: Array) -> Array:
        far = r > r_max
        if in_jax(system, energy, r):
            there, here = beyond(xp.where(far, r, r_max)), inside(xp.where(far, r_max, r))
            return xp.where(far[:, None, None, None], there, here)
        parts = [f(r[own]) for own, f in ((~far, inside), (far, beyond)) if own.any()]
        return xp.concatenate(parts)[np.argsort(np.argsort(far, kind="stable"))]

    return states


def _of_energies(
    shared: tuple[Samples, _Split | None, Array, Array | None], energy: Array
) -> Array:
    """(energies, blocks, N, points, N) the states, or (energies, blocks, N, S) their projections.

    Those are sums over the points and channels of (points, S, N) `sources` times a state.
    """
    (samples, split, r, sources), size = shared, shared[0].channels.size
    system = _for_tables(samples, split)
    count = min(-(-len(r) * 8 * size**2 * max(len(energy), NODES) // _GROUP), len(r))
    total, traced = count * -(-len(r) // count), in_jax(shared, energy)
    if sources is not None:
        sources = xp.pad(sources, [(0, total - len(r)), (0, 0), (0, 0)])
    groups = jax.tree.map(
        lambda x: repeat_last(x, total).reshape(count, -1, *x.shape[1:]), (r, sources)
    )

    def block(_: None, index: Array) -> tuple[None, Array]:
        own = replace(system, channels=system.channels.blocks(index))
        states = _solver(own, energy)

        def group(_: None, points: tuple[Array, Array | None]) -> tuple[None, Array]:
            u, weights = states(points[0]), points[1]
            return None, u if weights is None else xp.tensordot(u, weights, ((0, 3), (0, 2)))

        # Reverse mode makes the links of a group again, instead of storing those of all points.
        found = scan(jax.checkpoint(group, prevent_cse=False) if traced else group, None, groups)[1]
        if sources is None:
            return None, xp.moveaxis(found.reshape(total, *found.shape[2:])[: len(r)], 0, 2)
        return None, found.sum(0)

    blocks = np.arange(len(system.channels.l))[:, None]
    return scan(block, None, jax.numpy.asarray(blocks) if traced else blocks)[1].swapaxes(0, 1)


def _is_plain_derivative(*trees: Any) -> bool:
    return not (staging() or on_host(trees)) and on_host(stop_gradient(trees))


def _solved(kept: ChannelContinuum, r: Array, sources: Array | None) -> tuple[Array, Array]:
    fixed = kept.fixed_samples()
    split, enough = _split_of(fixed)
    numbers = 4 * fixed.channels.size**2 * len(fixed.length if split is None else split.used)
    load = Load(0, numbers, width=max(_PIECE // numbers, 1))

    def shared() -> Any:
        return kept.samples(), split, r, sources

    if _is_plain_derivative(kept, r):
        points, energy = to_numpy(stop_gradient((r, kept.energy)))
        u = over_elements(_of_energies, (fixed, split, points, None), energy, load)
        u = with_plain_derivatives(_of_energies, load, u, shared, kept.energy)
    else:
        u = over_elements(_of_energies, to_numpy(shared()), kept.energy, load)
    return u[kept.places], enough


def wavefunctions(kept: ChannelContinuum, r: Array) -> tuple[Array, Array]:
    """(elements, N, points, N) the states at `r`, and whether the grid could give them."""
    u, enough = _solved(kept, xp.where(xp.isnan(r), 0, r), None)
    return xp.where(xp.isnan(r)[:, None], np.nan, u), enough


def projections(kept: ChannelContinuum, r: Array, sources: Array) -> tuple[Array, Array]:
    """(elements, N, S) the sums of (S, N, points) `sources` times the states; and the same flag.

    Here the states are normalised in energy.
    """
    if _is_plain_derivative(kept, r, sources):
        # The states may depend on few parameters, but the sources would count as very many.
        u, enough = _solved(kept, r, None)
        sums = xp.tensordot(u, sources, ((2, 3), (2, 1)))
    else:
        sums, enough = _solved(kept, r, xp.moveaxis(sources, -1, 0))
    k = _wavenumbers(xp.take(kept.energy, kept.places[0]), kept.thresholds, kept.kinetic)
    return sums / xp.sqrt(np.pi * kept.kinetic * k)[..., None], enough


def resolving(kept: ChannelContinuum, extent: Array) -> tuple[Array, Array]:
    """Radii a few radians of these waves apart, up to `extent`; and whether they are enough."""
    samples, (energy, extent) = (
        kept.fixed_samples(),
        to_numpy(stop_gradient((kept.energy.max(), extent))),
    )
    system, edges = jit(Samples.system)(samples), samples.panels.edges
    channels, r_max, span = system.channels, edges[-1], xp.maximum(extent - edges[-1], 0)
    pull = 0 if channels.coulomb is None else xp.maximum(-channels.coulomb, 0).max() / r_max
    excess = energy - channels.thresholds
    least, _, coupling = _extremes(system)
    squares = energy * system.sectors.length**2 / system.kinetic - least
    squares = squares + xp.minimum(coupling, ROUGH)
    squares = xp.append(squares, (excess.max() + pull) * span**2 / system.kinetic)
    turned = xp.append(0, xp.cumsum(xp.sqrt(xp.maximum(squares, 1))))
    places = xp.append(edges, r_max + span)
    total = xp.interp(extent, places, turned)
    count = _UNKNOWN if (known := peek(total)) is None else int(min(known / RADIANS, _MOST)) + 1
    even = xp.interp(total * np.linspace(0, 1, count + 1), turned, places)
    # Beyond r_max, a closed channel may die away over a far shorter length.
    closing = r_max + span * 0.7 ** np.arange(1, 40)
    return xp.concatenate([edges, even, closing]), total <= RADIANS * count
