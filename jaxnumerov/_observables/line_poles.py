"""Poles on a line: the energies at which one solution is outgoing at both ends.

An outgoing wave grows outward, so shooting in from an end would lose it. Instead, two solutions u₁
and u₂ run out from the middle. With W the Wronskian of each with the outgoing wave at an end,

    W_left(u₁)·W_right(u₂) - W_left(u₂)·W_right(u₁) = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, is_complex, square_modulus, xp
from .._core.control import branch, stop_gradient
from .._core.roots import implicit
from .._core.status import Status, first, flag
from .._driver.observable import Accuracy, Observable, Outcome, within_reach
from .._driver.sampling import System
from .._equation.waves import PartialWave, State
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.base import Propagator
from .._propagators.chain import Solution, from_left, from_right, joined
from .._propagators.chain.composite import outward, tabled
from .._propagators.chain.links import Tabled
from .._propagators.ray import Scaled
from .._propagators.sectors import by_panel
from .._roots.pole_search import PoleRoot, PoleValues, judged_pole, pole_needs, search_pole
from .._solutions.wronskian import densely, from_best_edge, transit


class _Sheet(NamedTuple):
    """The two wavenumbers as functions of z, where E = V/weight + z² at the lower of the ends."""

    #: (2, 1) V/weight and √(weight/kinetic) at the ends.
    limits: Array
    speeds: Array
    #: (2, elements) √(E - limit) at the guess, on the branch that is followed.
    roots: Array

    @staticmethod
    def of(system: System, guess: Array) -> "_Sheet":
        ends = [end.site.coefficients(0) for end in (system.left, system.right)]
        limits = xp.stack([v / weight for v, _, weight in ends])[:, None]
        speeds = xp.stack([xp.sqrt(weight / kinetic) for _, kinetic, weight in ends])[:, None]
        excess = stop_gradient(guess - limits)
        # A wave that leaves by the lower end only decays into the other.
        closed = (xp.real(excess) < 0) & (xp.real(excess).max(0) > 0)
        return _Sheet(limits, speeds, xp.where(closed, 1j * xp.sqrt(-excess), xp.sqrt(excess)))

    def _lower(self, pair: Array) -> Array:
        return xp.where(self.limits[0].real <= self.limits[1].real, pair[0], pair[1])

    def start(self) -> Array:
        return self._lower(self.roots)

    def energy(self, z: Array) -> Array:
        return self._lower(self.limits) + z * z

    def wavenumbers(self, z: Array) -> Array:
        excess = z * z + (self._lower(self.limits) - self.limits)
        return self.speeds * self.roots * xp.sqrt(excess / self.roots**2)


def _departures(system: System, side: int, energy: Array) -> tuple[Array, Array]:
    """At the nodes: V - E·weight less its value at one end, and the like share of kinetic."""
    site, (v, _, _, medium) = (system.left, system.right)[side].site, system.at_panels
    own, kinetic, weight = site.coefficients(0)
    change = by_panel(v - own)[..., None] / system.kinetic + 0 * energy
    if medium is None:
        return change, np.zeros(())
    heavier, stiffer = (
        by_panel(x)[..., None] for x in (medium.weight - weight, medium.kinetic / kinetic)
    )
    return change - energy * heavier, 1 - 1 / stiffer


def _middle(system: System, energy: Array) -> Array:
    """The edge that leaves the least departure from free motion on either side."""
    assert system.panels is not None
    sizes = [
        (abs(_departures(system, i, energy)[0]) * system.panels.weights.T[..., None]).sum(0)
        for i in (0, 1)
    ]
    nil = xp.zeros_like(sizes[0][:1])
    before = xp.cumsum(xp.concatenate([nil, sizes[0]]), axis=0)
    after = xp.cumsum(xp.concatenate([sizes[1], nil])[::-1], axis=0)[::-1]
    return xp.argmin(xp.maximum(before, after), axis=0)


def _wronskians(
    system: System, links: Tabled, energy: Array, guess: Array, side: int, k: Array, middle: Array
) -> tuple[list[Array], Array]:
    """Those of u₁ and u₂ at one end, over exp(log), and that `log`."""
    panels, mesh, sign = system.panels, system.mesh, 2 * side - 1
    assert panels is not None and mesh is not None
    onward = sign * (np.arange(len(panels.low) + 1)[:, None] - middle) >= 0
    own, centre = outward(links, xp.take(mesh.joints, middle), side), xp.take(panels.edges, middle)
    end = (system.left, system.right)[side]
    slope = 1j * sign * k * end.site.coefficients(0)[1] / system.kinetic
    change, stiffer = _departures(system, side, energy)
    unit, found = stop_gradient(xp.take(links.unit[:, 0], xp.take(mesh.joints, middle))), []
    solutions = [
        (from_right, from_left)[side](own, State(u + 0j, sign * du + 0j))
        for u, du in ((1 + 0 * unit, 0 * unit), (0 * unit, 1 / unit))
    ]
    if isinstance(end, Scaled):
        drift = transit(stop_gradient(system), PartialWave(), guess) * (onward[:-1] & onward[1:])
        slope, turn = end.slope(PartialWave(), energy), drift.sum(0) * (energy - guess)
        pair = [(du - u * slope, log + turn) for u, du, log in (x.pick(-side) for x in solutions)]
        scale = xp.real(stop_gradient(pair[0][1]))
        return [value * xp.exp(log - scale) for value, log in pair], scale
    for solution in solutions:
        dense = densely(system, PartialWave(), energy, solution)
        logs = (
            dense.solution.log + 1j * sign * k * (dense.edges - centre),
            dense.solution.log[:-1] + 1j * sign * k * (dense.r - centre),
        )
        found.append((dense, logs))
    sizes = [xp.where(onward, stop_gradient(logs[0]).real, -np.inf) for _, logs in found]
    scale = xp.stack(sizes).max((0, 1))
    results = []
    for dense, logs in found:
        f, inner = (
            xp.exp(xp.where(onward, logs[0] - scale, 0)),
            xp.exp(xp.where(onward[:-1] & onward[1:], logs[1] - scale, -np.inf)),
        )
        terms = (
            sign * dense.weights * inner * (change * dense.u + stiffer * dense.du * (1j * sign * k))
        )
        own_part, free_part = dense.solution.du * f, dense.solution.u * f * slope
        results.append(
            from_best_edge(own_part[::sign], free_part[::sign], onward[::sign], terms[:, ::sign])
        )
    return results, scale


def _determinant(
    system: System, equation: Propagator, sheet: _Sheet, z: Array
) -> tuple[Array, Array]:
    """As value·exp(log), where `log` is real and has no derivative."""
    energy, _ = within_reach(equation, sheet.energy(z))
    guess = stop_gradient(sheet.energy(sheet.start()))
    middle = _middle(stop_gradient(system), guess)
    links, k = tabled(equation.at(energy), False), sheet.wavenumbers(z)
    ((a, b), first_log), ((c, d), last_log) = (
        _wronskians(system, links, energy, guess, i, k[i], middle) for i in (0, 1)
    )
    return a * d - b * c, first_log + last_log


def _vanishing(z: Array, args: tuple[System, Array]) -> Array:
    system, guess = args
    return _determinant(system, system.equation(PartialWave()), _Sheet.of(system, guess), z)[0]


def _width(system: System, energy: Array, k: Array) -> Array:
    """Twice the outgoing flux over the norm, in which every factor keeps its own digits."""
    ends = [end.site.coefficients(0) for end in (system.left, system.right)]
    k = xp.stack(
        [
            1j * end.state(PartialWave(), energy).du * system.kinetic / ends[i][1]
            if isinstance(end, Scaled)
            else k[i]
            for i, end in enumerate((system.left, system.right))
        ]
    )
    starts = [State(1 + 0 * k[i], -1j * k[i] * ends[i][1] / system.kinetic) for i in (0, 1)]
    links = system.equation(PartialWave()).at(energy)
    dense = densely(system, PartialWave(), energy, joined(links, *starts))
    (u, _, log), medium = Solution(*dense.solution), system.at_panels.medium
    weights = (
        dense.weights if medium is None else dense.weights * by_panel(medium.weight)[..., None]
    )
    norm, flux = ((weights * square_modulus(dense.u)).sum(0) * xp.exp(2 * log[:-1])).sum(0), 0.0
    for i, (_, kinetic, weight) in enumerate(ends):
        size, closed = square_modulus(u[-i]) * xp.exp(2 * log[-i]), k[i].imag > k[i].real
        norm = norm + xp.where(closed, weight * size / (2 * xp.where(closed, k[i].imag, 1)), 0)
        flux = flux + xp.where(closed, 0, kinetic * k[i].real * size)
    return 2 * flux / norm


@dataclass(frozen=True)
class LinePole(Observable[Array, PoleValues]):
    dense, sweeps, footprint = True, 48, 16.0

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        lowest = (np.real(profile.q) / profile.strength)[[0, -1]].min()
        reach = lowest + 3 * abs(np.asarray(given) - lowest).max()
        return pole_needs(profile, wave, given)._replace(open_ends=(0, -1), reach=reach)

    def search(
        self,
        system: System,
        wave: PartialWave,
        given: Array,
        near: PoleRoot | None,
        accuracy: Accuracy,
        judged: bool,
    ) -> PoleRoot:
        equation, sheet, pair = (
            system.equation(wave),
            _Sheet.of(system, given),
            _Sheet.of(system, xp.tile(given, 2)),
        )
        root = search_pole(
            lambda z: _determinant(system, equation, pair, z),
            sheet.start() if near is None else near.k,
            accuracy,
        )
        top, ends = equation.ceiling(), (system.left, system.right)
        status = first(
            flag((sheet.roots == 0).any(0), Status.INVALID_ENERGY),
            flag(given.real > top, Status.COARSE_GRID),
            root.status,
            flag(sheet.energy(root.k).real > top, Status.NO_ROOT),
            *(end.status(wave, sheet.energy(root.k)) for end in ends if isinstance(end, Scaled)),
        )
        return root._replace(status=status)

    def evaluate(
        self, system: System, wave: PartialWave, given: Array, root: PoleRoot, accuracy: Accuracy
    ) -> Outcome[PoleValues]:
        sheet, z = _Sheet.of(system, given), implicit(_vanishing, root.k, (system, given))
        energy = sheet.energy(z)

        def narrow(wanted: Array) -> Array:
            k = sheet.wavenumbers(z)
            return branch(
                wanted, lambda any_: _width(system, energy, k) if any_ else 0 * energy.real
            )

        real = not is_complex(system.at_nodes.potential)
        return judged_pole(energy, z * z, root, accuracy, narrow if real else None)
