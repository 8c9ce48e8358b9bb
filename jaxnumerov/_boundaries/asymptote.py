"""What a potential does at a large distance d: V → limit + charge/d + rest, or V → +∞.

V is sampled over sixty decades, since its units are not known. The difference V(d) - V(2d) has no
limit in it, and V(d) - 3·V(2d) + 2·V(4d) no charge either, so those show how the rest falls.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import EPS
from .._equation import evaluate
from .domain import Domain

_PER_OCTAVE = 40
_OCTAVE = 2.0 ** (np.arange(_PER_OCTAVE) / _PER_OCTAVE)
_DISTANCES = np.outer(2.0 ** np.arange(-80, 120), _OCTAVE).ravel()
#: A difference shows a power if it is this far above its round-off, and above underflow.
_CLEAR, _UNDERFLOW = 1e3, 1e-250
#: Two octaves have one power if they agree to this fraction. A lower power than that is no decay.
_STEADY, _SLOWEST = 0.1, 0.05
#: A power this near to a multiple of ½ is taken for it.
_SNAP = 0.02


class NoLimit(ValueError):
    """A potential cannot be followed to infinity."""


class Asymptote(NamedTuple):
    #: 1 on the right, and -1 on the left.
    sign: int
    distance: np.ndarray
    values: np.ndarray
    #: Infinite if V confines.
    limit: complex
    charge: float
    #: The most that |rest| reaches from each distance on.
    size: np.ndarray
    #: The rest falls as d^-power; faster than any power if that is infinite.
    power: float = np.inf
    #: Whether it does so without oscillating, and with which sign.
    smooth: bool = False
    attractive: bool = False
    #: If `size` and `power` include the change of V with its parameters: whether that has a 1/r
    #: term, and the tail of V alone.
    moving_charge: bool = False
    alone: "Asymptote | None" = None

    @property
    def confining(self) -> bool:
        return bool(np.isinf(self.limit))

    def beyond(self, wanting: np.ndarray) -> float:
        """The distance from which on a mask over the samples is false."""
        index = np.flatnonzero(wanting)
        return float(np.append(self.distance, np.inf)[index[-1] + 1]) if index.size else 0.0

    def refuse(self, fault: str, remedy: str = "") -> NoLimit:
        end = "+∞" if self.sign > 0 else "-∞"
        return NoLimit(
            f"The potential cannot be followed to {end}: {fault}. "
            f"{remedy}Give the problem a finite end there."
        )


def _difference(values: np.ndarray, weights: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Σ weight_i·V(2^i·d), and its round-off."""
    count = len(values) - _PER_OCTAVE * (len(weights) - 1)
    terms = np.array([w * values[i * _PER_OCTAVE :][:count] for i, w in enumerate(weights)])
    total, noise = terms.sum(0), 8 * EPS * abs(terms).sum(0) + _UNDERFLOW
    sound = np.isfinite(noise)
    return np.where(sound, total, 1e300), np.where(sound, noise, 0)


def _power(change: np.ndarray, noise: np.ndarray) -> tuple[float, int]:
    """The power with which a difference falls, and the last sample that shows it."""
    clear = np.flatnonzero(abs(change) > _CLEAR * noise)
    if not clear.size or (last := int(clear[-1])) < 3 * _PER_OCTAVE:
        return np.inf, 0
    peaks = abs(change[last + 1 - 3 * _PER_OCTAVE : last + 1]).reshape(3, -1).max(1)
    before, power = -np.diff(np.log2(peaks + 1e-300))
    ended = last + _PER_OCTAVE // 4 < len(change)
    # A power sinks slowly into the round-off. A tail that is cut off ends well above it.
    abrupt = ended and abs(change[last]) > 10 * _CLEAR * noise[last]
    # A narrow peak shows in two octaves of a difference, as if that did not fall.
    falling = power > _SLOWEST or abs(change[last]) < 1e-3 * peaks[-1]
    steady = power > _SLOWEST and abs(power - before) <= _STEADY * power
    if abrupt or (ended and falling and not steady):
        return np.inf, last
    if power > 2 * _SLOWEST and power > 1.5 * before > 0:
        return np.inf, last
    return float(round(2 * power) / 2 if abs(power - round(2 * power) / 2) < _SNAP else power), last


def classified(sign: int, d: np.ndarray, values: np.ndarray, radial: bool) -> Asymptote:
    found = Asymptote(sign, d, values, values[-1], 0.0, np.full(len(d), np.inf))
    change, noise = _difference(values, (1, -1))
    power, last = _power(change, noise)
    rising = (np.diff(np.real(values[-2 * _PER_OCTAVE :])) > 0).all()
    if values[-1].real == np.inf or (power < _SLOWEST and rising):
        return found._replace(limit=np.inf)
    if power < _SLOWEST or not np.isfinite(values[-1]):
        raise found.refuse("it has no limit there, and does not rise without end")
    factor = 1 - 2.0**-power
    if radial and power == 1 and abs(change[last].imag) <= noise[last]:
        limit = 2 * values[-1] - values[-1 - _PER_OCTAVE]
        found = found._replace(limit=limit, charge=float(2 * d[last] * change[last].real))
        change, noise = _difference(values, (1, -3, 2))
        power, last = _power(change, noise)
        factor = (1 - 2.0**-power) * (1 - 2.0 ** (1 - power))
    size = np.zeros(len(d))
    size[: len(change)] = np.maximum(abs(change) - noise, 0) / max(abs(factor), 1e-2)
    if np.isfinite(power):
        size[last:] = np.maximum(size[last:], size[last] * (d[last:] / d[last]) ** -power)
        octave = slice(last + 1 - _PER_OCTAVE, last + 1)
        shape = change[octave] / change[last] * (d[octave] / d[last]) ** power
        smooth = bool(abs(shape - 1).max() < 0.2)
        found = found._replace(smooth=smooth, attractive=smooth and change[last].real * factor < 0)
    return found._replace(size=np.maximum.accumulate(size[::-1])[::-1], power=power)


def sampled_positions(domain: Domain, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances on one side of 0 within the interval, and the positions to sample for them.

    The nearest one moves to each landmark, which then shows at its full height.
    """
    x = sign * _DISTANCES
    x = x[(x > domain.ends[0]) & (x < domain.ends[1])]
    d, marks = sign * x, sign * np.array(domain.boundaries[sign > 0].landmarks)
    marks = marks[marks > 0]
    x[np.minimum(np.searchsorted(d, marks), len(d) - 1)] = sign * marks
    return d, x


def sampled_side(domain: Domain, sign: int, function: object = None) -> tuple[np.ndarray, ...]:
    """Those distances, and V there."""
    d, x = sampled_positions(domain, sign)
    values = evaluate(function if callable(function) else domain.potential, x) if x.size else x
    return d, np.asarray(values)


def asymptote(domain: Domain, sign: int, function: object = None) -> Asymptote:
    """That of V or of another `function`, at an infinite end of a `domain` without derivatives."""
    d, values = sampled_side(domain, sign, function)
    # Formulas such as exp(r)/(1 + exp(r))² are NaN far beyond where they matter.
    known = np.flatnonzero(~np.isnan(values))
    if len(known) < 3 * _PER_OCTAVE:
        raise Asymptote(sign, d, values, 0, 0, d).refuse("it is NaN there")
    return classified(sign, d[: known[-1] + 1], values[: known[-1] + 1], domain.radial)
