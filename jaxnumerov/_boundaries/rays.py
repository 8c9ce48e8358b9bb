"""Planning the complex rays that stand for the infinite ends of a pole.

The wave of a pole grows outward, faster than a power or a slow exponential falls, so such a tail
cannot be cut off. A ray needs V to be analytic between itself and the real axis. Cauchy's theorem
is the test: integrals of V around that triangle must vanish.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.arrays import Array
from .._equation import evaluate
from .._special.gauss import NODES, POINTS, TO_LEGENDRE, WEIGHTS
from . import exponentials
from .asymptote import NoLimit, any_asymptote, asymptote, sampled_side
from .boundary import Ray, Rays
from .domain import Domain
from .following import changes_at, with_changes
from .wave_cuts import settled

#: The share of ∮|V| that ∮V may have, the panels on each side, and the starts that are tried.
_ANALYTIC, _PANELS, TRIES = 1e-10, 48, 8
#: The least and the wanted angle between a ray and the wave's own direction of constant size.
_LEAST_TURN, _TURN = 0.15, 0.5
#: The steepest rays that are tried. A Gaussian grows beyond π/4.
_STEEPEST = (1.45, 0.75)
#: The e-folds through which the guess decays. They leave room for a pole that lies lower.
_DEPTH = 45.0
#: A fast tail is simply cut off, unless the wave grows by more e-folds than this within it.
_GROWTH = 6.0
#: A ray starts where the wavelength changes by less than this within a radian.
_STEADY = 0.5
#: A feature changes V this much faster than any of so many samples before it, and by that of k².
_SUDDEN, _WINDOW, _FAINT = 1.5, 20, 1e-13
#: A tail is continued by a series if the wave's square grows at this share of the rate at which the
#: tail falls. The series starts within that many e-folds of it.
_OUTGROWN, _MOST_FOLDS = 0.7, 16
_RADIANS, _MOST_PANELS, _MOST_RADIANS = 2.0, 2000, 1e5

_Function = Callable[[np.ndarray], Array]


def _tried(function: _Function, points: np.ndarray) -> np.ndarray:
    """A user's function may refuse complex points in any way, which gives NaN.

    One that drops their imaginary parts instead is not analytic, and fails Cauchy's test.
    """
    try:
        return np.asarray(function(points))
    except Exception:
        return np.full(points.shape, np.nan)


def is_analytic(function: _Function, start: float, length: float, angle: float) -> bool:
    """Between the real axis and the ray, from `start` on for this `length`."""
    corners = start + length * np.array([0, np.exp(1j * angle), 1, 0])
    marks = (1 - np.cos(np.linspace(0, np.pi, _PANELS + 1))) / 2
    edges = corners[:-1, None] + np.diff(corners)[:, None] * marks
    r, dr = (
        (edges[:, :-1, None] * first + np.diff(edges)[..., None] * x).ravel()
        for first, x in ((1, POINTS), (0, WEIGHTS))
    )
    v = _tried(function, r)
    terms = v * dr * ((r - start) / length) ** np.arange(3)[:, None]
    bounded = abs(v).max() <= 1e3 * abs(v[2 * len(v) // 3 :]).max()
    return bool(bounded and (abs(terms.sum(1)) <= _ANALYTIC * abs(terms[0]).sum()).all())


def last_feature(d: np.ndarray, v: np.ndarray, square: np.ndarray | float) -> float:
    """The last distance at which V/kinetic suddenly changes faster, by enough to reflect a wave.

    `d` rises geometrically, and `square` is k² there. A ray that ends earlier would not notice it.
    """
    change = abs(np.diff(v, prepend=v[0]))
    before = sliding_window_view(np.pad(change, (_WINDOW, 0), constant_values=np.inf), _WINDOW)
    sudden = change > _SUDDEN * before[:-1].max(1) + _FAINT * (square + abs(v))
    return float(d[sudden & (d * square**0.5 < 10 * _MOST_RADIANS)].max(initial=0))


def _limit(domain: Domain, sign: int, guess: np.ndarray) -> tuple[complex, bool]:
    """V's limit on one side, which may be ±∞; and whether its tail needs a ray."""
    side = (sign + 1) // 2
    if not domain.infinite[side]:
        end = domain.ends[side]
        return complex(evaluate(domain.uniform(float(end)).potential, end.reshape(1))[0]), False
    try:
        tail = asymptote(domain, sign)
    except NoLimit:
        values = np.real(sampled_side(domain, sign)[1])
        last = values[np.isfinite(values)][-80:]
        falling = last.size > 1 and bool((np.diff(last) < 0).all())
        return -np.inf if falling else np.nan, falling
    if tail.confining:
        return np.inf, False
    k = np.sqrt((guess - tail.limit) / domain.kinetic)
    tail = with_changes(domain, tail, np.real(guess).max())
    extent = tail.beyond(tail.size > 1e-16 * domain.kinetic * abs(k).min() ** 2)
    ended = tail.size[tail.distance > extent / 2][:1].sum() < 1e-200
    broad = -2 * np.imag(k).min() * extent > _GROWTH and not (ended and not tail.charge)
    return tail.limit, tail.power < np.inf or np.isinf(extent) or bool(broad)


def _edges(q: _Function, potential: _Function, start: float, angle: float) -> np.ndarray | None:
    """Distances along the ray. `q` gives u″/u as (guesses, points)."""
    turn, first = np.exp(1j * angle), abs(q(np.array([start + 0j]))).max() ** -0.5
    t = np.append(0, min(first, start) * np.geomspace(1e-2, 1e7, 500))
    rates = np.sqrt(q(start + t * turn) * turn**2)
    depth = np.cumsum(rates.real.min(0)[1:] * np.diff(t))
    if not (depth > _DEPTH).any():
        return None
    t = t[: (depth > _DEPTH).argmax() + 2]
    density = abs(rates).max(0)[: len(t)] / _RADIANS + 2 / (start + t)
    total = np.append(0, np.cumsum(density[1:] * np.diff(t)))
    if not total[-1] < _MOST_PANELS:
        return None
    edges = np.interp(np.linspace(0, total[-1], int(total[-1]) + 2), total, t)
    for _ in range(6):
        points = start + turn * (edges[:-1, None] + np.diff(edges)[:, None] * POINTS)
        v = _tried(potential, points.ravel()).reshape(-1, NODES)
        rest = abs(v @ TO_LEGENDRE[-2:].T).max(1) - 1e-14 * abs(v).max(1)
        if (good := rest * np.diff(edges) ** 2 < 1e-12).all():
            return edges
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[~good] / 2)
    return None


def _ray(
    domain: Domain, sign: int, guess: np.ndarray, l: float, limit: complex, leaving: np.ndarray
) -> Ray | None:
    """`leaving` says which guesses have an outgoing wave on this side."""

    def potential(d: np.ndarray) -> np.ndarray:
        return np.asarray(evaluate(domain.potential, sign * d)) / domain.kinetic

    def q(potential: _Function, d: np.ndarray) -> np.ndarray:
        return _tried(potential, d) + l * (l + 1) / d**2 - guess[:, None] / domain.kinetic

    d, values = sampled_side(domain, sign)
    own = (values - guess[:, None]) / domain.kinetic + l * (l + 1) / d**2
    barrier = (own.real > 0) & (np.real(guess) > limit.real)[:, None]
    unsteady = abs(np.gradient(own, d, axis=1)) > 2 * _STEADY * abs(own) ** 1.5
    places = [sign * float(x) for x in (*domain.breakpoints, *domain.ends) if np.isfinite(x)]
    nearest = d[(d * np.sqrt(abs(own).max(0)) > 0.5).argmax()]
    places += [d[(barrier | unsteady).any(0)].max(initial=0)]
    places += [last_feature(d, values / domain.kinetic, abs(own).min(0))]
    changes = changes_at(domain, sign * d)[:, d * abs(own).min(0) ** 0.5 < _MOST_RADIANS]
    places += [last_feature(d[: len(row)], row, 0.0) for row in changes]
    first = 1.05 * float(max(nearest, *places))
    k = np.sqrt(-own[:, min(int(np.searchsorted(d, first)), len(d) - 1)])
    if not first * abs(k).max() < _MOST_RADIANS:
        return None
    k = np.sqrt(guess - limit) if np.isfinite(limit) else k
    lowest = float(np.angle(k[leaving]).min(initial=0))
    angles = sorted({min(_TURN - lowest, most) for most in _STEEPEST}, reverse=True)
    angles = [angle for angle in angles if angle + lowest > _LEAST_TURN]

    def along(function: _Function, start: float, angle: float, rate: float = 0.0) -> Ray | None:
        flatter = angle - (angle + lowest) / 5
        if (edges := _edges(partial(q, function), function, start, flatter)) is None:
            return None
        # Where V falls without end, k² turns with the ray, and must stay on its own sheet.
        turned = np.unwrap(np.angle(-q(function, start + edges * np.exp(1j * angle))[leaving]))
        sound = (turned < 3).all() and (rate or is_analytic(function, start, edges[-1], angle))
        return Ray(float(start), (angle, flatter), tuple(edges.tolist()), rate) if sound else None

    def candidates() -> Iterator[Ray | None]:
        for angle, i in product(angles, range(TRIES)):
            yield along(potential, first * 1.4**i, angle)
        # A series is less exact than V itself, so it serves only a wave that outgrows the tail.
        rate = exponentials.rate_of(potential, any_asymptote(domain, sign))
        if angles and -2 * np.imag(k).min() > _OUTGROWN * rate * domain.kinetic**0.5 > 0:
            for start in first + np.arange(_MOST_FOLDS) / rate:
                if exponentials.meets(potential, start, rate):
                    yield along(exponentials.series(potential, start, rate), start, angles[0], rate)

    return next(filter(None, candidates()), None)


def plan(domain: Domain, guess: np.ndarray, l: float) -> Rays | None:
    """For a `domain` without derivatives. A side is None if the real axis has to serve there."""
    guess = guess[np.isfinite(guess)]
    if not guess.size:
        return None
    # A large batch is planned by its extremes.
    keys = (np.real(guess), np.imag(guess), np.angle(guess))
    guess = np.unique([guess[pick(key)] for key in keys for pick in (np.argmin, np.argmax)])
    far = [settled(domain, 2 * i - 1) if domain.infinite[i] else domain for i in (0, 1)]
    left = (np.inf, False) if domain.radial else _limit(far[0], -1, guess)
    sides = [left, _limit(far[1], 1, guess)]
    is_open = [np.real(guess) > np.real(limit) for limit, _ in sides]
    neither = ~(is_open[0] | is_open[1]) & (np.imag(guess) < 0)
    first, second = (
        _ray(far[i], 2 * i - 1, guess, l, limit, is_open[i] | neither) if wanted else None
        for i, (limit, wanted) in enumerate(sides)
    )
    return (first, second) if first or second else None
