"""Locating levels: the roots of a phase that counts the states below an energy.

The Prüfer angle of a solution is θ = π·zeros + arccot(u′/ku). The angles from the left and from the
right add up to (n + 1)·π at level n. They are added at the edge where the two solutions disagree
least, which is where the nearest state is large.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.ends import End
from .._core.arrays import EPS, Array, Value, xp
from .._core.control import stacked, while_loop
from .._core.roots import CLIFF, Trial, less_turns, newton
from .._core.status import Status, first, flag
from .._equation.waves import PartialWave
from .._propagators.base import Propagator
from .._propagators.chain import Outline, shoot_both_ways
from .._propagators.chain.shooting import mismatch
from .spectrum import certificate

#: The slope of the phase is a difference over this fraction of the range of energies that matters.
_DIFFERENCE = 1e-7
#: The weight beyond the right end follows from a change of this fraction in its decay.
_TAIL_DIFFERENCE = 1e-4
#: A first guess is within this many radians of the WKB level.
_ROUGHLY, _WKB_ITERATIONS = 0.02, 50
#: A level with no kinetic energy is judged against this share of the spacing of levels.
_SPACING = 0.03
#: A state whose phase is within this many turns of the threshold's, as for V = 0, is not bound.
MARGINAL = 1e-11


class Box(NamedTuple):
    """An equation between two ends."""

    equation: Propagator
    left: End
    right: End
    wave: PartialWave

    @property
    def soft(self) -> bool:
        """Whether a level can lie below the equation's `bottom`, or have no kinetic energy."""
        return self.left.soft or self.right.soft or self.left.site.medium is not None

    def status(self, energy: Array) -> Array:
        return first(*(end.status(self.wave, energy) for end in (self.left, self.right)))

    def threshold(self) -> Array:
        return xp.minimum(self.left.threshold(), self.right.threshold())

    def mismatch(self, energy: Array) -> Array:
        ends = (end.state(self.wave, energy) for end in (self.left, self.right))
        return mismatch(self.equation.at(energy), *ends)


class Phase(NamedTuple):
    #: (copies, elements) the sum of the angles less π, which is n·π at level n.
    angle: Array
    #: Those of the `Shot`.
    sines: Array


def counting_phase(box: Box, energy: Array, outer_energy: Array | None = None) -> Phase:
    """`energy` is (copies, elements), and `box` has been made for that many.

    All copies meet where the first does, so that they can be subtracted. The right end sees
    `outer_energy`, if there is one.
    """
    size, flat = energy.shape[1], energy.ravel()
    outer = flat if outer_energy is None else outer_energy.ravel()
    ends = box.left.state(box.wave, flat), box.right.state(box.wave, outer)
    left, right, matching, sines, wavenumber = shoot_both_ways(box.equation.at(flat), *ends)
    assert (
        right is not None and matching is not None and sines is not None and wavenumber is not None
    )
    assert left.zeros is not None and right.zeros is not None
    there = (
        xp.tile(matching[:size], len(energy)).reshape(energy.shape),
        np.arange(len(flat)).reshape(energy.shape),
    )
    k = wavenumber[there][0]
    inward, outward = (xp.arctan(state.du[there] / (k * state.u[there])) for state in (left, right))
    return Phase(np.pi * (left.zeros[there] + right.zeros[there]) - inward + outward, sines)


def _kinetic_energy(outline: Outline, sines: Array, slope: Array) -> Array:
    """Roughly ⟨T⟩, and rather too little: half of Σ radians/slope over the sectors.

    The slope that the phase would have at any edge is the inverse of the squared amplitude of the
    state there. Just beside a level, it is in proportion to the mismatch at that edge.
    """
    amplitudes = xp.sqrt((sines.min(0) + 1e-300) / (xp.maximum(sines[1:], sines[:-1]) + 1e-300))
    return 0.5 * (outline.action()[0] * amplitudes).sum(0) / slope


def _wkb_level(box: Box, n: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The energy at which the action is about (n + ½)·π, and its slope there.

    The action is near a power of E - low, so Newton's iteration runs on their logarithms.
    """

    def improve(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        energy, below, above, _, missed = carry[0]
        outline = box.equation.outline(energy)
        action, slope = stacked(*outline.action()).sum(1)
        walls = 1.0 * (outline.left[0] < 0) + (outline.right[-1] < 0) * xp.isinf(
            box.right.threshold()
        )
        wanted = np.pi * (n + 0.5 + walls / 4)
        below, above = (
            xp.where(action < wanted, energy, below),
            xp.where(action < wanted, above, energy),
        )
        new = low + (energy - low) * xp.exp(
            xp.log(wanted / action) * action / (slope * (energy - low))
        )
        miss = xp.where(below < above, abs(action - wanted), 0)
        sound = (new >= below) & (new <= above) & (miss < 0.9 * missed)
        new = xp.where(sound, new, (below + above) / 2)
        # An element that is near enough stays, so that it does not depend on the others.
        return stacked(xp.where(miss > _ROUGHLY, new, energy), below, above, slope, miss), carry[
            1
        ] + 1

    start = xp.stack([high, low, high, high, xp.full_like(high, np.inf)])
    found = while_loop(
        lambda c: (c[0][4] > _ROUGHLY).any() & (c[1] < _WKB_ITERATIONS), improve, (start, 0)
    )[0]
    return found[0], found[3]


class Level(NamedTuple):
    energy: Array
    status: Array
    #: The energy over which the phase changes by its own size.
    spread: Array
    #: Whether the phase jumps past its target, too steeply to be followed.
    steplike: Array
    #: Roughly the mean kinetic energy, and the weight beyond the right end; or 0 if not asked for.
    kinetic: Array
    outside: Array

    @property
    def scale(self) -> Array:
        """What its error is relative to."""
        return xp.fmax(abs(self.energy), self.kinetic)


def _certified(
    box: Box, n: Array, level: Level, tol: Array, highest: Array, threshold: Value
) -> Array:
    """The status that the counts on either side of a level give it. `box` has three copies."""
    reach, energy = tol * level.scale, level.energy
    energies = xp.stack([energy, energy - reach, xp.minimum(energy + reach, highest)])
    _, lower, upper = counting_phase(box, energies).angle / np.pi - n
    at_threshold = energies[2] >= threshold
    return certificate(lower <= 0, upper > MARGINAL * at_threshold, at_threshold, tol)


def locate(
    boxed: Callable[[int], Box], n: Array, near: Level | None, rtol: Value, tol: Array | None = None
) -> Level:
    """Level `n`, from one `near` it or else from WKB. `boxed` makes the box for copies of them.

    With a `tol`, the level has its scale and is certified to that.
    """
    judged = tol is not None
    single = boxed(1)
    threshold, (least, most) = single.threshold(), single.right.level_range(single.wave, n)
    most = xp.minimum(most, threshold)
    copies = 3 if judged else 2
    box = boxed(copies)
    zero, top = xp.zeros_like(n), single.equation.ceiling()
    least = xp.minimum(least, single.left.level_range(single.wave, n)[0])
    bottom = zero + xp.minimum(single.equation.bottom(), least)
    highest = zero + xp.minimum(most, top)
    if single.soft:
        bottom = xp.minimum(bottom, highest - 1e-9 * abs(highest) - 1e-100)
    if near is None:
        start, slope = _wkb_level(single, n, bottom, highest)
        guessed = xp.minimum((n + 1) / slope, abs(highest - bottom))
    else:
        start, guessed = near.energy, near.spread

    def spread_at(energy: Array) -> Array:
        """WKB makes it far too small where it starts at the threshold of a long range."""
        binding = xp.where(xp.isinf(threshold), 0, abs(threshold - energy))
        return xp.maximum(guessed, xp.minimum(binding, abs(energy - bottom)))

    outline = single.equation.outline(start)

    def phase_at(energy: Array, _: Array) -> Trial:
        binding, spread = abs(threshold - energy), spread_at(energy)
        step = _DIFFERENCE * xp.minimum(binding, spread) + 1e-13 * spread + 64 * EPS * abs(energy)
        drop = xp.where(xp.isinf(binding), 0, _TAIL_DIFFERENCE * binding) + step
        energies = xp.stack([energy, energy - step, energy][:copies])
        phase = counting_phase(
            box, energies, xp.stack([energy, energy - step, energy - drop][:copies])
        )
        # A level in another well adds a step of π, which says nothing about this one.
        changes = abs(less_turns(phase.angle[0] - phase.angle[1:]))
        slope = xp.maximum(changes[0] / (energy - energies[1]), 1e-6 / spread)
        if single.soft:
            # With no lower limit, the steps down must grow by degrees.
            slope = xp.maximum(
                slope, (phase.angle[0] - np.pi * n) / (spread + 2 * abs(energy - bottom))
            )
        if not judged:
            return Trial(phase.angle[0], slope)
        kinetic = _kinetic_energy(outline, phase.sines[:, len(n) : 2 * len(n)], slope)
        return Trial(phase.angle[0], slope, (kinetic, changes[1] / (drop * slope)))

    # Beside a level in another well a difference overstates the slope, so only the phase is
    # trusted.
    root = newton(
        phase_at,
        start,
        rtol=4 * EPS,
        atol=rtol * (n + 1),
        limits=(-np.inf if single.soft else bottom, highest),
        target=np.pi * n,
        extras=2 * judged,
    )
    missing = ~root.found & (root.last.value < 0)
    # Up to the threshold, the phase gains at most twice what its slope says, as in an s wave.
    marginal = root.found & (2 * root.last.slope * (threshold - root.x) < np.pi * MARGINAL)
    status = first(
        single.status(root.x),
        flag(missing & (top < most), Status.COARSE_GRID),
        flag(missing | marginal, Status.NO_LEVEL),
        flag(~root.found, Status.NO_ROOT),
    )
    kinetic, outside = root.last.extras or (zero, zero)
    kinetic = xp.minimum(kinetic, root.x - bottom)
    if single.soft:
        kinetic = xp.fmax(
            kinetic, _SPACING * xp.minimum(np.pi / root.last.slope, spread_at(root.x))
        )
    level = Level(
        root.x,
        status,
        spread_at(root.x),
        abs(root.last.value) > CLIFF,
        kinetic,
        xp.minimum(outside, 1),
    )
    if tol is None:
        return level
    return level._replace(status=first(status, _certified(box, n, level, tol, highest, threshold)))
