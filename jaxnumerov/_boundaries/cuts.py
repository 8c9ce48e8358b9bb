"""How far a solver must follow a tail: the distance `near` from which on it may be left out.

The result follows it further, to `far`, and the check on the halved grid stops at `near`. So the
estimates here only have to be about right: `error` measures what they miss.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.arrays import EPS
from .._core.status import Status, failure
from .._equation import evaluate
from .asymptote import Asymptote, NoLimit, asymptote, sampled_side
from .boundary import Cut
from .domain import Domain
from .following import with_changes

#: The share of `tol` for a power, and for a fast tail, where more room is cheap.
_SLOW_SHARE, _FAST_SHARE = 1 / 30, 1e-3
#: The e-folds through which a level decays up to `near`, and up to `far`.
_NEAR_DEPTH, _FAR_DEPTH = 60.0, 300.0
#: A tail of more radians than this is crossed in sectors. A centrifugal term asks for many more.
_LONG, _LONGER_WITH_L = 1000.0, 100.0
#: Up to `near`, round-off and the Coulomb functions allow at most this many radians.
_MOST_RADIANS = 2e5
#: In units of the core: the furthest cut, and the wall of a line for a level at the threshold.
_FURTHEST, _REMOTE = 2.0**60, 2.0**36
#: Below this fraction of a limit other than 0, the rest of V is continued by a series.
_DROWNED = 1e-5
#: Over more e-folds than this, a growing wave leaves no digits of a pole.
_MOST_GROWTH = 30.0
#: A level that has been solved for may rise by this share of its binding energy.
_HEADROOM = 0.2
#: The samples of the last three octaves.
_LAST_SAMPLES = 121

Planner = Callable[[Domain, int], Cut]


class Span(NamedTuple):
    """Distances that a solver asks for."""

    near: float
    #: What to take for the core if V has no length of its own.
    natural: float = 1.0
    far: float = 0.0
    widest_core: float = np.inf


def _least_core(domain: Domain) -> float:
    places = [abs(float(x)) for x in (*domain.ends, *domain.breakpoints)]
    return 1.5 * max((x for x in places if x < np.inf), default=0.0)


def _own_length(tail: Asymptote, kinetic: float) -> float:
    """Beyond this V is its last power alone. It is 0 if V has no length of its own."""
    if not tail.smooth:
        return np.inf
    scaled = np.log(tail.size + 1e-300) + tail.power * np.log(tail.distance)
    shown = (tail.size > 1e-200) & (tail.size < 1e200)
    strong = (tail.size * tail.distance**2 > kinetic) & (tail.power > 2)
    return 8 * (tail.beyond(shown & (abs(scaled - scaled[shown][-1]) > 0.2)) or tail.beyond(strong))


def _ladder(marks: list[float]) -> tuple[float, ...]:
    """Edges through the `marks` that at most double."""
    edges = marks[:1]
    for mark in marks[1:]:
        if mark > 1.01 * edges[-1]:
            count = int(np.ceil(np.log2(mark / edges[-1]) - 1e-9))
            edges += [*np.geomspace(edges[-1], mark, count + 1)[1:-1].tolist(), mark]
    return tuple(edges)


def cut_at(domain: Domain, tail: Asymptote, span: Span, folded: bool = False) -> Cut:
    least, last = _least_core(domain), float(tail.distance[-1])
    near = max(1.1 * span.near, least) or span.natural
    slow = np.isfinite(tail.power)
    own = _own_length(tail, float(domain.kinetic)) or least
    own = own or (near / 4096 if near < np.inf else span.natural)
    core = max(min(own, near, span.widest_core), least)
    if np.isinf(core):
        raise tail.refuse("it does not settle within the range of floats")
    near = min(near, _FURTHEST * core)
    core = near if near < 1.5 * core else core
    far = max(near * (2 if folded else 4 if slow else 1.25), min(span.far, _FURTHEST * core))
    stop = far * (1 + folded)
    # The limit is read where the rest is lost in round-off, also in integrals over the tail.
    gauge, series = min(stop * (2.0**50 if slow else 1.5), last / 2), None
    alone = tail.alone or tail
    if tail.smooth and alone.smooth:
        drowned = alone.beyond(alone.size > _DROWNED * abs(alone.limit))
        if drowned < gauge or gauge < stop * 2.0**40:
            series = max(min(drowned, last / 8), core)
    elif stop > last:
        raise tail.refuse(f"it is NaN beyond {tail.sign * last:.3g}, where it still matters")
    charged = tail.charge != 0 or tail.moving_charge or domain.coulomb is not None
    return Cut(
        _ladder([core, near, far, stop]),
        near,
        far,
        folded,
        None if tail.confining else gauge,
        domain.radial and not tail.confining and charged,
        alone.power,
        series,
    )


def _decayed(tail: Asymptote, kinetic: float, energy: float) -> list[float]:
    """Where a solution at `energy` has decayed by the two depths beyond its last turning point."""
    d = tail.distance
    q = np.nan_to_num((np.real(tail.values) - energy) / kinetic, nan=0)
    turning = max(tail.beyond(q <= 0), d[0])
    depth = np.cumsum(np.sqrt(np.clip(q, 0, 1e200)) * np.gradient(d) * (d > turning))
    return [tail.beyond(depth < wanted) for wanted in (_NEAR_DEPTH, _FAR_DEPTH)]


def require_scattering(domain: Domain, tail: Asymptote) -> None:
    if tail.confining:
        raise tail.refuse("it rises without end, so nothing scatters")
    if tail.power < (2 if tail.smooth else 2.5):
        kind = "falls" if tail.smooth else "oscillates, and falls"
        raise tail.refuse(f"it {kind} as the power -{tail.power:.3g}, too slowly for a phase")
    # The limit is read over the last octaves, where a formula that overflows may still be falling.
    unknown = tail.size[-_LAST_SAMPLES:].max() + EPS * abs(tail.values[-1]) + 1e-200
    if domain.radial and abs(np.imag(tail.limit)) > unknown:
        raise tail.refuse(f"its limit {tail.limit:.3g} is complex")


def _settled(domain: Domain, sign: int) -> Domain:
    """The line as waves see it far out on one side, where kinetic and weight are constants."""
    if domain.medium is None:
        return domain
    start = 0.0
    for function in domain.medium:
        try:
            tail = asymptote(domain, sign, function)
        except NoLimit:
            tail = None
        if tail is None or not 0 < tail.limit.real < np.inf or tail.power < np.inf:
            raise NoLimit(
                "Waves can be followed to an infinite end only if kinetic and weight level off "
                "there, faster than any power. Give the line a finite end."
            )
        start = max(start, tail.beyond(tail.size > 0))
    start = max(start, _least_core(domain))
    kinetic, scale = (evaluate(f, np.array([sign * 1.1 * start]))[0] for f in domain.medium)
    return replace(
        domain,
        potential=lambda x: evaluate(domain.potential, x) / scale,
        kinetic=kinetic / scale,
        medium=None,
        breakpoints=(*domain.breakpoints, np.array(sign * start)),
    )


def span_of_waves(
    tail: Asymptote,
    kinetic: float,
    k: np.ndarray,
    l: float,
    tol: float,
    growing: bool,
    folded: bool,
    unfolded: np.ndarray | float = 0.0,
) -> Span:
    """For these wavenumbers. A fold leaves the share `unfolded` of the error, beside its own."""
    slowest, fastest = abs(k).min(), abs(k).max()
    rho, strength = slowest * tail.distance, tail.size * tail.distance**2 / kinetic
    error = strength / rho
    if folded:
        # Folding keeps the eikonal phase, and the next orders are smaller by this much.
        eta = tail.charge / (2 * kinetic * slowest) or 1.0 * tail.moving_charge
        second = (10 if eta else 0.3) * strength + 0.3 * (l * l + 1) + eta**2
        error = error * np.minimum(second / rho**2 + 300 / rho**4 + unfolded, 1)
    near = tail.beyond(error > tol * (_SLOW_SHARE if tail.power < np.inf else _FAST_SHARE))
    if growing and np.isinf(tail.power):
        growth = np.exp(np.minimum(-2 * np.imag(k).min() * tail.distance, 600))
        near = min(max(near, tail.beyond(error * growth > tol**2)), 4 * near)
    if tail.power < np.inf:
        near = min(near, np.clip(tol / (32 * EPS), 3e3, _MOST_RADIANS) / fastest)
    return Span(near, 1 / fastest, widest_core=_LONG / fastest)


def for_waves(energy: np.ndarray, l: float, tol: float, growing: bool = False) -> Planner:
    """For scattering at these energies. If `growing`, they are guesses of poles."""

    def plan(posed: Domain, sign: int) -> Cut:
        domain = _settled(posed, sign)
        tail, kinetic = asymptote(domain, sign), float(domain.kinetic)
        valid = energy[np.isfinite(energy)]
        if tail.confining and not domain.radial and valid.size:
            return cut_at(domain, tail, Span(_decayed(tail, kinetic, valid.max())[0]))
        require_scattering(domain, tail)
        if domain.spin_orbit is not None:
            other = asymptote(domain, sign, domain.spin_orbit)
            require_scattering(domain, other)
            size = np.interp(tail.distance, other.distance, np.minimum(other.size, 1e200))
            tail = tail._replace(size=tail.size + min(l, 100) * size)
        k = np.emath.sqrt((valid - tail.limit) / kinetic)
        k = k[(k.real > 0) | ((k != 0) & (growing or not domain.radial))]
        if not k.size:
            return cut_at(domain, tail, Span(0.0))
        fastest, strength = abs(k).max(), tail.size * tail.distance**2 / kinetic
        slow = tail.power < np.inf
        tail = with_changes(posed, tail, np.real(valid).max(), partial(require_scattering, domain))
        folded = tail.smooth and domain.spin_orbit is None
        cut = cut_at(domain, tail, span_of_waves(tail, kinetic, k, l, tol, growing, folded), folded)
        if slow and -2 * np.imag(k).min() * cut.far > _MOST_GROWTH:
            raise tail.refuse(
                "the wave of so broad a pole grows faster than V falls, and V cannot be continued "
                "to complex positions",
                "Write its tail as an analytic formula that accepts them. Or: ",
            )
        longest = _LONG + _LONGER_WITH_L * l
        return cut._replace(
            long=bool(not growing and fastest * np.ptp(cut.edges) > longest),
            strength=float(np.interp(cut.near, tail.distance, strength)),
        )

    return plan


def _natural(domain: Domain, tail: Asymptote) -> float:
    """A length for a side on which V has none: from its charge, or from the other side of 0."""
    if tail.charge:
        return 16 * float(domain.kinetic) / abs(tail.charge)
    d, values = sampled_side(domain, -tail.sign)
    strength = np.nan_to_num(abs(values - tail.limit)) * d**2 / domain.kinetic
    felt = d[(strength > 0) & (strength >= min(strength.max(initial=0), 1))]
    return float(felt[0]) if felt.size else 1.0


def _require_length(domain: Domain, tail: Asymptote) -> None:
    require_scattering(domain, tail)
    if tail.power <= 3 or (tail.charge > 0 and tail.power < np.inf):
        fault = "beside a repulsive charge, any power" if tail.power > 3 else "so slow a tail"
        raise tail.refuse(f"{fault} leaves no scattering length", "Use phase_shifts. Or: ")


def tail_for_length(domain: Domain, tail: Asymptote, threshold: float) -> Asymptote:
    """`tail`, with the changes in it that leave a scattering length."""
    _require_length(domain, tail)

    def require(change: Asymptote) -> None:
        if change.charge and not tail.charge:
            raise change.refuse("a scattering length is not smooth in a charge at 0")
        _require_length(domain, change._replace(charge=tail.charge))

    return with_changes(domain, tail, threshold, require)


def span_of_length(
    domain: Domain, tail: Asymptote, tol: float, with_range: bool, folded: bool = False
) -> Span:
    """The tail beyond d changes a by about d³·V/kinetic, and a²·r_e by d⁵·V/kinetic."""
    d, kinetic = tail.distance, float(domain.kinetic)
    # Beside a repulsive charge, the square of the regular solution grows as exp(4·√(β·d)).
    growth = np.exp(np.minimum(4 * np.sqrt(max(tail.charge, 0) / kinetic * d), 600))
    change = tail.size * d**3 / kinetic / (1 + max(-tail.charge, 0) / kinetic * d) ** 1.5
    length = np.minimum(change, d).max()
    if folded:
        # A fold leaves the second order in V, and that in a/d. There is room for a large a.
        change = change * np.minimum(tail.size * d * d / kinetic + (30 * length / d) ** 2, 1)
    if tail.power > 5 and with_range:
        change = change * np.maximum(d / (length + 1e-300), 1) ** 2
    return Span(
        tail.beyond(change * growth > _FAST_SHARE * tol * length), _natural(domain, tail) / 16
    )


def for_length(tol: float, channel: int) -> Planner:
    def plan(domain: Domain, sign: int) -> Cut:
        tail = asymptote(domain, sign)
        tail = tail_for_length(domain, tail, tail.limit.real)
        return cut_at(domain, tail, span_of_length(domain, tail, tol, True))

    return plan


def level_above(domain: Domain, n: float, l: float) -> float:
    """A value of V that lies safely above level `n`, or infinity."""
    sides = [sampled_side(domain, sign) for sign in (-1, 1)]
    x = np.concatenate([-sides[0][0][::-1], sides[1][0]])
    # Formulas such as 1/(1 - exp(-r)) overflow near the origin, where they do not matter.
    v = np.nan_to_num(
        np.real(np.concatenate([sides[0][1][::-1], sides[1][1]])), nan=1e300, neginf=1e300
    )
    v = v + domain.radial * domain.kinetic * (l + 0.5) ** 2 / x**2
    candidates, width = np.sort(v), np.gradient(x)
    low, high = 0, len(v)
    while low < high:
        middle = (low + high) // 2
        action = width @ np.sqrt(np.clip(candidates[middle] - v, 0, 1e200) / domain.kinetic)
        low, high = (middle + 1, high) if action < np.pi * (1.1 * n + 2) else (low, middle)
    return float(candidates[low]) if low < len(v) else np.inf


def cut_for_states(domain: Domain, tail: Asymptote, energy: float, tol: float) -> Cut:
    """For states up to `energy`."""
    kinetic = float(domain.kinetic)
    near, far = _decayed(tail, kinetic, energy) if energy < tail.limit.real else [np.inf] * 2
    if tail.confining and np.isinf(far):
        raise tail.refuse("it binds states without end", "Ask for a lower energy or level. Or: ")
    # Whatever the energy, a tail no longer matters where d²·V/kinetic is negligible.
    strength = tail.size * tail.distance**2 / kinetic
    weak = tail.beyond(strength > _FAST_SHARE * tol * min(strength.max(), 1))
    if weak >= near and near < np.inf:
        return cut_at(domain, tail, Span(near, far=far))
    cut = cut_at(domain, tail, Span(weak, _natural(domain, tail)))
    if domain.radial:
        return cut
    return cut._replace(edges=_ladder([*cut.edges, min(far, _REMOTE * cut.far)]))


def tail_for_levels(
    domain: Domain,
    tail: Asymptote,
    energy: float,
    highest: Callable[[], float] | None,
    threshold: float = 0.0,
) -> tuple[Asymptote, float]:
    """`tail` with its changes, and an energy above the levels.

    A change that never dies away is followed for as far as the states reach. If WKB cannot tell
    that, `highest` solves for them. The `tail` and the energies here count from the `threshold` of
    a channel.
    """
    limit = tail.limit.real
    if highest is not None:
        tail = with_changes(domain, tail, min(energy, limit) + threshold)
        if tail.alone is not None and np.isinf(tail.size[-1]) and not energy < limit:
            energy = highest() - threshold
            if not -np.inf < energy < limit:
                return tail.alone, np.inf
            energy += _HEADROOM * (limit - energy)
    return tail, energy


def for_levels(
    n: float, l: float, tol: float, highest: Callable[[], float] | None = None
) -> Planner:
    def plan(domain: Domain, sign: int) -> Cut:
        tail, energy = asymptote(domain, sign), level_above(domain, n, l)
        return cut_for_states(domain, *tail_for_levels(domain, tail, energy, highest), tol)

    return plan


def cut_for_count(domain: Domain, tail: Asymptote, energy: float, l: float, tol: float) -> Cut:
    reached, shown = energy >= tail.limit.real - 2 * tail.size[-1], tail.size > 1e-200
    if tail.attractive and tail.power <= 2 and not tail.charge and reached:
        strength = (tail.size * tail.distance**2)[shown][-1] / domain.kinetic
        if tail.power < 2 or strength > (l + 0.5) ** 2 * (1 + 1e-3):
            raise failure(Status.ENDLESS, Status.ENDLESS.message)
    return cut_for_states(domain, tail, energy, tol)


def for_count(below: float, l: float, tol: float) -> Planner:
    """`l` is the least."""

    def plan(domain: Domain, sign: int) -> Cut:
        energy = below
        if not domain.radial and np.isinf(domain.ends[(1 - sign) // 2]):
            energy = min(below, asymptote(domain, -sign).limit.real)
        return cut_for_count(domain, asymptote(domain, sign), energy, l, tol)

    return plan


def frame(domain: Domain) -> list[float]:
    """Finite ends for a picture of V."""
    plain, ends = domain.without_derivatives(), []
    for sign, end in zip((-1, 1), plain.ends, strict=True):
        ends.append(
            float(end) if np.isfinite(end) else sign * for_levels(0, 0, 1)(plain, sign).edges[0]
        )
    return ends
