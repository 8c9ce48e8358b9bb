"""The scattering length and the effective range of coupled channels, from Y at r_max.

Let ψ be the solution that is r - a in the channel, and has u′/u = L in the others. With dots for
derivatives by k², Bethe's formula is r_e = 2·ψᵀ·(Ẏ - L̇)·ψ/a², if Ẏ leaves out free motion.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._boundaries.cut_off import missed_moments
from .._boundaries.domain import Domain
from .._boundaries.ends.threshold import FACTORS, differenced, free_slopes
from .._core.arrays import EPS, Array, fetched, in_jax, record, xp
from .._core.control import stop_gradient
from .._core.linear import diagonal, transposed
from .._core.status import FINE, Status, first, flag
from .._driver.channel_observable import CoupledObservable, noise
from .._driver.observable import Accuracy, Outcome
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._plan.needs import Needs
from .._propagators.base import Method, Resolution
from .._propagators.channels import threshold, threshold_kicks
from .._propagators.channels.elimination import solve
from .._propagators.channels.system import Samples, System

#: A length below this fraction of r_max is round-off in a potential that does not scatter.
_NO_SCATTERING = 1e-13
#: Beside a pole or a zero, a length is as good as the problem if it is right to what this relative
#: change in kinetic does to it. Fitted curves of atoms have about a fifth of that in round-off. It
#: is measured with a larger nudge, and only for a `tol` below the last of these: it costs a sweep.
_LAST_DIGITS, _NUDGE, _SHARP = 2e-13, 1e-12, 1e-6
#: An effective range has no such allowance. It is given up where that fifth alone exceeds `tol`.
_ROUNDED = _LAST_DIGITS / 5
#: An effective range that nearly vanishes is judged against this fraction of the length.
LEAST_RANGE = 1e-3
#: Another s wave at the threshold adds i·k·(its amplitude/a)² to k·cot δ, which leaves no effective
#: range. Below this amplitude, that factor of k is round-off.
_UNCOUPLED = EPS**0.5
#: Two thresholds are one if (κ·r_max)² of their gap is below this. Where a cut reads the limits of
#: V, it may leave up to EPS of its tail in that.
_LEVEL = 16 * EPS
#: They are also one if they differ by this share of the largest gap, as after a diagonalisation.
_DEGENERATE = 64 * EPS
#: The round-off of a sector of kicks at the radius r moves a length by this many times EPS·r, as
#: measured over thousands of them. That counts where there are more than those few far out.
_WALK, _FEW_SECTORS = 6.0, 16


class Expansion(NamedTuple):
    length: Any
    effective_range: Any
    #: 1 if there is no effective range, and else 0.
    missing: Any


class Length(NamedTuple):
    length: Any


class _Solved(NamedTuple):
    length: Array
    effective_range: Array
    missing: Any
    status: Array
    #: For a measured sweep, the logarithms of the factors of det(u′ - L·u): one for each sector,
    #: and a last one.
    growth: Array | None = None


@record
class _Sampled:
    """A system, or its samples, with the `missed_moments` of its channel's own tail."""

    inner: Any
    moments: Array

    @property
    def r(self) -> Array:
        return self.inner.r

    def system(self) -> "_Sampled":
        return _Sampled(self.inner.system(), self.moments)

    @property
    def status(self) -> Array:
        return self.inner.status


def gaps_from(thresholds: Array, channel: int) -> Array:
    """From the threshold of the `channel` to each of them. Round-off must not open a channel."""
    gaps = thresholds - thresholds[0, channel]
    fixed = stop_gradient(gaps)
    return gaps - xp.where(abs(fixed) < _DEGENERATE * abs(fixed).max(), fixed, 0)


def _lever(system: System) -> Array:
    """The round-off in a length, over EPS. It is the difference between r and u/u′ far out."""
    r, places = stop_gradient((system.r_max, system.sectors.r[:, -1]))
    if not system.kicked:
        return 2 * r
    return 2 * r + _WALK * xp.sqrt(xp.maximum((places**2).sum() - _FEW_SECTORS * r * r, 0))


@dataclass(frozen=True)
class ZeroEnergy(CoupledObservable[Array, Any]):
    """At an s-wave `channel`'s threshold, its u is r - a, and the others lead outward or decay."""

    channel: int
    l: tuple[int, ...]
    #: Whether nothing is absorbed, and no other channel is open.
    real: bool
    #: The tolerance to judge the results by, if there is one.
    tol: float | None
    #: Whether it also finds the effective range.
    ranged: bool = False
    optional, traceable = ("effective_range",), True

    def typical(self, domain: Domain, given: Any) -> Any:
        assert domain.channels is not None
        return fetched(stop_gradient(domain.channels.thresholds[:, self.channel]))

    def energy(self, domain: Domain, given: Any, values: Any) -> Array:
        assert domain.channels is not None
        return domain.channels.thresholds[:, self.channel]

    def needs(self, profile: Any, wave: PartialWave, given: Array) -> Needs:
        energy = self.typical(profile.whole, given)
        return Needs(energy, np.zeros(1), leeway=0.1, once=True)

    def sample(
        self, domain: Domain, grid: Grid, method: Method, wave: PartialWave, resolution: Resolution
    ) -> _Sampled:
        samples: Samples = super().sample(domain, grid, method, wave, resolution)
        seen = domain.nearer() if resolution.refinement > 1 else domain
        return _Sampled(samples, missed_moments(seen, self.channel) if self.ranged else np.zeros(5))

    def _outside(self, system: System) -> tuple[Array, Array, Array]:
        """(N,) L and L̇, and a status. Only an effective range and a mixing need L̇."""
        channels, r, l = system.channels, system.r_max, np.array(self.l)
        square = -channels.thresholds[0] / system.kinetic
        if channels.coulomb is None:
            return *free_slopes(l, square, r, self.real), FINE
        sloped = self.ranged or channels.mixing is not None
        scaled = channels._replace(thresholds=(FACTORS if sloped else 1) * channels.thresholds)
        waves = replace(system, channels=scaled).outside(xp.zeros_like(square[:1])).waves()
        slopes = xp.real(waves.slope[:, 0]) if self.real else waves.slope[:, 0]
        change = differenced(slopes, square) if sloped else 0 * square
        return xp.where(square == 0, -l / r, slopes[0]), change, waves.status

    def _tilt(self, system: System) -> Array | None:
        """About i/k for each open channel."""
        if self.real:
            return None
        square, r = stop_gradient((-system.channels.thresholds[0] / system.kinetic, system.r_max))
        return xp.where(square * r * r > 1, 1j / xp.sqrt(abs(square) + r**-2), 0)

    def _solved(self, system: System, moments: Array, measured: bool = False) -> _Solved:
        """For a `system` whose energies count from the channel's threshold."""
        r, own = system.r_max, np.arange(len(self.l)) == self.channel
        energy = xp.zeros_like(system.channels.thresholds[:, 0])
        (ratio, status), (slope, change, beyond) = system.start(energy), self._outside(system)
        sweep = threshold.Sweep(self.channel, self.ranged, self._tilt(system), measured)
        if system.kicked:
            rest, feeble = threshold_kicks.without_feeble_tail(system, self.channel)
            moments = moments + feeble
            ratio, moved, growth = threshold_kicks.to_end(
                rest, ratio[0, 0], sweep, np.array(self.l)
            )
        else:
            ratio, moved, growth = threshold.to_end(system, ratio[0, 0], sweep)
        source = own - r * ratio[self.channel]
        mismatch = transposed(ratio) - diagonal(slope)
        if system.channels.mixing is not None:
            mismatch = mismatch + system.channels.mixing * change / system.kinetic
        wave = solve(mismatch, source[:, None])[:, 0]
        length, status = -wave[self.channel], first(status, beyond)
        # What the sweep has left out of the tail acts in first order, on the line r - a itself.
        a, m = length, moments / system.kinetic
        offset = a + (m[2] - a * m[1])
        length = offset / (steepening := 1 + (m[1] - a * m[0]))
        if growth is not None:
            last = threshold.log_determinant(mismatch) + xp.log(steepening + 0j)
            growth = xp.append(growth, last)
        if moved is None:
            return _Solved(length, xp.zeros_like(length), np.True_, status, growth)
        wave, singular = wave + r * own, self._singular(system)
        area = wave @ moved @ wave - (xp.where(singular, 0, change) * wave) @ wave
        area = area + (4 * a * m[3] - m[4]) / 3 - a * a * m[2]
        leaks = (singular & (abs(wave) > _UNCOUPLED * abs(length))).any()
        missing = leaks | ~(abs(length) >= _NO_SCATTERING * r) | ~xp.isfinite(area)
        effective_range = 2 * xp.where(missing, 0, area) / xp.where(missing, 1, offset) ** 2
        return _Solved(length, effective_range, missing, status)

    def _singular(self, system: System) -> Array:
        """(N,) the other channels at the threshold whose L has no series in k²."""
        channels = system.channels
        kind = (np.array(self.l) == 0) & (np.arange(len(self.l)) != self.channel)
        if channels.coulomb is not None:
            kind = kind | (channels.coulomb[0] != 0)
        return kind & (abs(channels.thresholds[0]) <= _LEVEL * system.kinetic / system.r_max**2)

    def _blur(self, system: System, moments: Array, found: _Solved, tol: Array) -> tuple[Any, Any]:
        """What a relative change of 1 in kinetic does to both results, over `tol`."""
        if self.tol is None or self.tol > _SHARP or (not in_jax(system) and system.checking):
            return 0.0, 0.0
        system, moments, found = stop_gradient((system, moments, found))
        moved = self._solved(replace(system, kinetic=system.kinetic * (1 + _NUDGE)), moments)
        factor = 1 / (_NUDGE * tol)
        return (
            factor * abs(moved.length - found.length),
            factor * abs(moved.effective_range - found.effective_range),
        )

    def _from_threshold(self, system: System) -> tuple[System, Array]:
        """`system` with its energies counted from the channel's threshold, and a status."""
        # Far out, any round-off in the energy would bend the straight line.
        shifted = gaps_from(system.channels.thresholds, self.channel)
        system = replace(system, channels=system.channels._replace(thresholds=shifted))
        coulomb = system.channels.coulomb
        # Under `jit`, another threshold may have moved below this one.
        opened = flag(self.real & xp.any(shifted < 0), Status.INVALID_PROBLEM)
        charged = flag(coulomb is not None and coulomb[0, self.channel] != 0, Status.OUT_OF_RANGE)
        return system, first(opened, charged)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[Any]:
        (system, status), moments = self._from_threshold(system.inner), system.moments
        found = self._solved(system, moments)
        status = first(found.status, status)
        length, effective_range = (
            (xp.real(x) if self.real else x + 0j).reshape(1) for x in found[:2]
        )
        size, r = abs(stop_gradient(length)), stop_gradient(system.r_max)
        blur, range_blur = self._blur(system, moments, found, accuracy.tol)
        scale = xp.maximum(xp.where(size < _NO_SCATTERING * r, r, size), _LAST_DIGITS * blur)
        lever = _lever(system)
        rounding = noise(system, xp.zeros_like(scale)) + lever / scale
        if not self.ranged:
            return Outcome(Length(length), Length(scale), status, rounding)
        span = xp.maximum(abs(stop_gradient(effective_range)), LEAST_RANGE * xp.minimum(size, r))
        # It divides by a², and so has twice the relative round-off of the length.
        rounded = (_ROUNDED * range_blur > span) | (2 * EPS * lever > accuracy.tol * size)
        missing = (found.missing | rounded).reshape(1)
        # With no scale it is no part of the status, and is compiled only if it is used.
        scales = Expansion(scale, xp.where(missing, np.inf, span) if self.tol else None, None)
        return Outcome(Expansion(length, effective_range, 1.0 * missing), scales, status, rounding)
