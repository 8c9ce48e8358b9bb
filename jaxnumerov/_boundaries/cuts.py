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
from .._equation import evaluate, wkb
from .._equation.elements import one_channel
from .asymptote import PER_OCTAVE, Asymptote, NoLimit, any_asymptote, asymptote, sampled_side
from .boundary import Cut
from .cut_off import RANGED_POWER
from .domain import Domain
from .following import with_changes
from .tails import Wells, decay_depth, limits_of, tail_at, tail_of, with_higher_waves

#: The share of `tol` for a power, and for a fast tail, where more room is cheap.
_SLOW_SHARE, _FAST_SHARE = 1 / 30, 1e-3
#: The e-folds through which a level decays up to `near`, and up to `far`. The second serves the
#: wavefunctions of one channel. Closed channels make every length costly, and go no further than
#: their mesh follows a state.
_NEAR_DEPTH, _FAR_DEPTH, _COUPLED_DEPTH = 60.0, 300.0, 30.0
#: A tail of more radians than this is crossed in sectors. A centrifugal term asks for many more.
_LONG, _LONGER_WITH_L = 1000.0, 100.0
#: Up to `near`, round-off and the Coulomb functions allow at most this many radians.
_MOST_RADIANS = 2e5
#: In units of the core: the furthest cut, and the wall of a line for a level at the threshold.
_FURTHEST, _REMOTE = 2.0**60, 2.0**36
#: Below this fraction of a limit other than 0, the rest of V is continued by a series.
_DROWNED = 1e-5
#: A length is the difference between r and u/u′ at the cut. The check's cut lies where round-off in
#: that is at most this share of `tol`, and the result's has about ten times as much.
_ROUNDED_SHARE = 1e-2
#: Over more e-folds than this, a growing wave leaves no digits of a pole.
_MOST_GROWTH = 30.0
#: A level that is known closely may still rise by this share of its binding energy.
_HEADROOM = 0.2
#: A grid must resolve every period of an oscillating tail. States follow it for this many times
#: the distance of its first few periods, which makes one or two hundred.
_MOST_OSCILLATION = 24.0

Planner = Callable[[Domain, int], Cut]


class Span(NamedTuple):
    """Distances that a solver asks for."""

    near: float
    #: What to take for the core if V has no length of its own.
    natural: float = 1.0
    #: Where the solution has died away, if it does.
    far: float = 0.0
    widest_core: float = np.inf
    #: For waves: how many times further than the check the result follows a power, with no fold.
    further: float = 4.0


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
    further = 2 if folded else span.further if slow and not span.far else 1.25
    far = max(near * further, min(span.far, _FURTHEST * core))
    stop = far * (1 + folded)
    # The limit is read where the rest is lost in round-off, also in integrals over the tail.
    alone = tail.alone or tail
    faded = 1.5 * max(stop, alone.beyond(alone.size * near**2 > EPS * domain.kinetic))
    gauge, series = min(stop * 2.0**50 if slow else faded, last / 2), None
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
        gauge if tail.settles else None,
        domain.radial and tail.settles and charged,
        alone.power,
        series,
    )


def _decayed(domain: Domain, tail: Asymptote, curve: np.ndarray, energy: float) -> Span:
    """Where a solution at `energy` has died away under a `curve`, beyond its last turning point."""
    depth = decay_depth(tail.distance, (np.real(curve) - energy) / domain.kinetic)
    if domain.channels is not None:
        return Span(near := tail.beyond(depth < _COUPLED_DEPTH), far=near)
    return Span(tail.beyond(depth < _NEAR_DEPTH), far=tail.beyond(depth < _FAR_DEPTH))


def require_scattering(domain: Domain, tail: Asymptote) -> None:
    if tail.require_law().confining:
        if domain.channels is not None:
            raise tail.refuse("some of it rises without end, which only bound states may have")
        raise tail.refuse("it rises without end, so nothing scatters")
    if tail.power < (2 if tail.smooth else 2.5):
        kind = "falls" if tail.smooth else "oscillates, and falls"
        raise tail.refuse(f"it {kind} as the power -{tail.power:.3g}, too slowly for a phase")
    # The limit is read over the last octaves, where a formula that overflows may still be falling.
    unknown = tail.size[-3 * PER_OCTAVE - 1 :].max() + EPS * abs(tail.values[-1]) + 1e-200
    if domain.radial and abs(np.imag(tail.limit)) > unknown:
        raise tail.refuse(f"its limit {tail.limit:.3g} is complex")


def settled(domain: Domain, sign: int) -> Domain:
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


def _open_waves(domain: Domain, limits: np.ndarray, energy: np.ndarray, poles: bool) -> np.ndarray:
    """The wavenumbers that reach a cut. One channel is also solved where its wave decays."""
    k = np.emath.sqrt(np.subtract.outer(energy, np.unique(limits)) / domain.kinetic)
    if domain.channels is not None:
        return k[np.real(k * k) > 0]
    return k[(np.real(k) > 0) | ((k != 0) & (poles or not domain.radial))]


def _folds(domain: Domain, tail: Asymptote) -> bool:
    return tail.smooth and domain.spin_orbit is None


def _most_radians(tol: float) -> float:
    return float(np.clip(tol / (32 * EPS), 3e3, _MOST_RADIANS))


def _span_of_waves(
    domain: Domain,
    tail: Asymptote,
    limits: np.ndarray,
    k: np.ndarray,
    l: float,
    tol: float,
    poles: bool,
    folded: bool,
) -> Span:
    """The tail beyond d turns a wave by about d·V/(k·kinetic). The channels open at `limits`."""
    l, further = l if domain.channels is None else float(domain.channels.l.max()), 4.0
    kinetic, slowest, fastest = float(domain.kinetic), abs(k).min(), abs(k).max()
    rho, strength = slowest * tail.distance, tail.size * tail.distance**2 / kinetic
    error = strength / rho
    if domain.channels is not None and tail.smooth and not poles:
        # Every length is costly here. So the phase has its true factor, and the result goes on
        # only until a third of it is left, which the difference from the check still covers.
        error, further = error / (2 * (tail.power - 1)), max(3 ** (1 / (tail.power - 1)), 1.25)
    if folded:
        # Folding keeps the eikonal phase, and the next orders are smaller by this much.
        eta = tail.charge / (2 * kinetic * slowest) or 1.0 * tail.moving_charge
        second = (10 if eta else 0.3) * strength + 0.3 * (l * l + 1) + eta**2
        # It does not keep the coupling between waves that are nearly in step.
        limits = np.sort(np.real(limits))
        gap = np.diff(np.unique(limits)).min(initial=np.inf) / (2 * kinetic * fastest)
        in_step = (10 / (gap * tail.distance)) ** 4 + (np.diff(limits) == 0).any() * (
            l * l + 1
        ) / rho
        error = error * np.minimum(second / rho**2 + 300 / rho**4 + in_step, 1)
    error = np.minimum(error, tail.felt * tail.distance**2 / kinetic / rho)
    near = tail.beyond(error > tol * (_SLOW_SHARE if tail.power < np.inf else _FAST_SHARE))
    if tail.power < np.inf:
        near = min(near, _most_radians(tol) / fastest)
    elif poles:
        growth = np.exp(np.minimum(-2 * np.imag(k).min() * tail.distance, 600))
        near = min(max(near, tail.beyond(error * growth > tol**2)), 4 * near)
    return Span(near, 1 / fastest, widest_core=_LONG / fastest, further=further)


def for_waves(energy: np.ndarray, l: np.ndarray, tol: float, poles: bool = False) -> Planner:
    """For scattering at these energies, or for `poles` near them."""
    energy, least, most = energy[np.isfinite(energy)], l.min(), l.max()

    def plan(posed: Domain, sign: int) -> Cut:
        domain, highest = settled(posed, sign), np.real(energy).max(initial=-np.inf)
        tail = tail_of(domain, sign)
        if tail.confining and not domain.radial and energy.size:
            return cut_at(domain, tail, Span(_decayed(domain, tail, tail.values, highest).near))
        require_scattering(domain, tail)
        if domain.spin_orbit is not None:
            other = asymptote(domain, sign, domain.spin_orbit)
            require_scattering(domain, other)
            size = np.interp(tail.distance, other.distance, np.minimum(other.size, 1e200))
            tail = tail._replace(size=tail.size + min(most, 100) * size)
        limits, own = limits_of(domain, tail), tail
        if not (k := _open_waves(domain, limits, energy, poles)).size:
            return cut_at(domain, tail, Span(0.0))
        tail = tail_at(domain, tail, limits, highest)
        tail = with_changes(posed, tail, highest, partial(require_scattering, domain), least)
        span_for, folded = (
            partial(_span_of_waves, domain, tail, limits, k, most, tol, poles),
            _folds(domain, tail),
        )
        cut = cut_at(domain, tail, span_for(folded), folded)
        if folded and domain.channels is not None and not poles:
            # A fold lengthens the range by itself, and gains little where l is large.
            bare = span_for(False)
            if bare.near * abs(k).max() < 0.99 * _most_radians(tol):
                cut = min(cut, cut_at(domain, tail, bare), key=lambda x: x.edges[-1])
        if own.power < np.inf and -2 * np.imag(k).min() * cut.far > _MOST_GROWTH:
            raise tail.refuse(
                "the wave of so broad a pole grows faster than V falls, and V cannot be continued "
                "to complex positions",
                "Write its tail as an analytic formula that accepts them. Or: ",
            )
        radians, strength = abs(k).max() * np.ptp(cut.edges), own.size * own.distance**2
        return cut._replace(
            long=bool(not poles and radians > _LONG + _LONGER_WITH_L * most),
            strength=float(np.interp(cut.near, own.distance, strength) / domain.kinetic),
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
        solver = "phase_shifts" if domain.channels is None else "s_matrix"
        raise tail.refuse(f"{fault} leaves no scattering length", f"Use {solver}. Or: ")


#: The effective range of coupled channels may move the cut out by this factor at most, since the
#: round-off in the length grows as much. Tails that are fast or folded ask for less.
_RANGE_REACH = 2.0


def _span_of_length(domain: Domain, tail: Asymptote, tol: float, folded: bool) -> Span:
    """The tail beyond d changes a by about d³·V/kinetic, and a²·r_e by d⁵·V/kinetic."""
    d, kinetic = tail.distance, float(domain.kinetic)
    # Beside a repulsive charge, the square of the regular solution grows as exp(4·√(β·d)).
    growth = np.exp(np.minimum(4 * np.sqrt(max(tail.charge, 0) / kinetic * d), 600))
    reach = d**3 / kinetic / (1 + max(-tail.charge, 0) / kinetic * d) ** 1.5
    change = np.minimum(tail.size, tail.felt) * reach
    length = np.minimum(change, d).max()
    if folded:
        # A fold leaves the second order in V, and that in a/d. There is room for a large a.
        left = tail.size * d * d / kinetic + (30 * length / d) ** 2
        change = np.minimum(change, tail.size * reach * left)
    if domain.channels is None and tail.power > 5:
        change = change * np.maximum(d / (length + 1e-300), 1) ** 2
    share = _FAST_SHARE if domain.channels is None else _SLOW_SHARE
    near = tail.beyond(change * growth > share * tol * length)
    if domain.channels is not None and tail.power >= RANGED_POWER:
        # The first order in a folded tail is added to the effective range afterwards.
        moment = np.minimum(tail.size, tail.felt) * reach * d * d
        area = np.minimum(moment, d**3).max()
        if folded:
            moment = np.minimum(moment, (tail.size * reach) ** 2 * d)
        wanted = tail.beyond(moment > share * tol * area)
        near = max(near, min(wanted, _RANGE_REACH * near))
    if domain.channels is not None and tail.power <= 3:
        near = min(near, _ROUNDED_SHARE * tol * length / EPS)
    return Span(near, _natural(domain, tail) / 16)


def for_length(tol: float, channel: int) -> Planner:
    def plan(domain: Domain, sign: int) -> Cut:
        own = tail_of(domain, sign)
        limits = np.real(limits_of(domain, own))
        energy = limits[0, channel]
        tail = tail_at(domain, own, limits, energy)
        if domain.channels is not None and own.power == 3:
            tail, between = with_higher_waves(domain, tail, limits, energy)
            _require_length(domain, between._replace(charge=own.charge))
        else:
            _require_length(domain, own)

        def require(change: Asymptote) -> None:
            if change.charge and not own.charge:
                raise change.refuse("a scattering length is not smooth in a charge at 0")
            _require_length(domain, change._replace(charge=own.charge))

        tail = with_changes(domain, tail, energy, require)
        # Round-off in r - a grows with the range, so a slow tail is folded in. That would not keep
        # the effective range of one channel.
        folded = domain.channels is not None and tail.smooth and not tail.charge and tail.power > 3
        span = _span_of_length(domain, tail, tol, folded)
        if (k := _open_waves(domain, limits, energy[None], False)).size:
            waves = _span_of_waves(domain, tail, limits, k, 0, tol, False, _folds(domain, tail))
            span = span._replace(near=max(span.near, waves.near))
        return cut_at(domain, tail, span, folded)._replace(at_threshold=folded)

    return plan


def _level_above(domain: Domain, wells: Wells, half_waves: float) -> float:
    """An energy at which the wells hold so many `half_waves`, or else the threshold.

    It is a value that a sample has, since a narrow well may be known by its bottom alone.
    """
    curves, kinetic, top = wells.curves, float(domain.kinetic), wells.threshold
    energy = wkb.level(curves / kinetic, wells.widths, half_waves, 1 / kinetic, top)
    return float(curves[curves >= energy].min(initial=top))


def _span_of_states(domain: Domain, wells: Wells, energy: float) -> Span:
    """States at the threshold never die away, unless V is held above it from the cut on."""
    if energy < wells.threshold or not wells.tail.settles:
        return _decayed(domain, wells.tail, wells.lowest, min(energy, wells.threshold))
    return Span(np.inf, far=np.inf)


def _cut_for_states(domain: Domain, wells: Wells, energy: float, tol: float) -> Cut:
    """For states up to `energy`."""
    tail, span = wells.tail, _span_of_states(domain, wells, energy)
    # Whatever the energy, a tail no longer matters where d²·V/kinetic is negligible.
    strength = np.minimum(tail.size, tail.felt) * tail.distance**2 / domain.kinetic
    weak = tail.beyond(strength > _FAST_SHARE * tol * min(strength.max(), 1))
    affordable = _MOST_OSCILLATION * tail.oscillates_from()
    if not tail.settles and np.isinf(weak):
        if span.near > affordable or np.isinf(span.far):
            if not tail.power:
                fault = "it has no limit there, and these states do not die away below it"
                raise tail.refuse(fault, "Ask for a lower energy or level. Or: ")
            raise tail.refuse(
                "it binds states without end", "Ask for a lower energy or level. Or: "
            )
    elif energy >= wells.threshold or span.near > affordable:
        # The check shows whether the states are compact enough for this.
        weak = min(weak, affordable)
    if weak >= span.near and span.near < np.inf:
        return cut_at(domain, tail, span)
    cut = cut_at(domain, tail, Span(weak, _natural(domain, tail)))
    if domain.radial:
        return cut
    return cut._replace(edges=_ladder([*cut.edges, min(span.far, _REMOTE * cut.far)]))


def _energy_of_levels(domain: Domain, wells: Wells, n: float) -> float:
    """An energy above level `n`, with a wide margin if that can be afforded."""
    tail, energy = wells.tail, _level_above(domain, wells, 1.1 * n + 2)
    near, affordable = _span_of_states(domain, wells, energy).near, tail.oscillates_from()
    # A slow tail is followed far at the threshold, which is cheap only without closed channels.
    cheap = np.isinf(tail.power) and tail.settles or (tail.smooth and np.ndim(tail.felt) == 0)
    if cheap or near < _MOST_OSCILLATION * affordable:
        return energy
    # Between hard walls at its turning points, the level would have this action.
    energy = _level_above(domain, wells, n + 1)
    return energy + _HEADROOM * (wells.threshold - energy)


def for_levels(
    n: float, l: float, tol: float, highest: Callable[[], float] | None = None
) -> Planner:
    """For levels up to `n`.

    A change in V that never dies away is followed for as far as the states reach. If WKB cannot
    tell that, `highest` solves for them.
    """

    def plan(domain: Domain, sign: int) -> Cut:
        wells = Wells.of(domain, sign, l)
        energy, top = _energy_of_levels(domain, wells, n), wells.threshold
        tail = wells.tail if highest is None else with_changes(domain, wells.tail, energy)
        if highest and tail.alone is not None and np.isinf(tail.size[-1]) and energy >= top:
            found = highest()
            if -np.inf < found < top:
                energy = found + _HEADROOM * (top - found)
            else:
                tail = tail.alone
        return _cut_for_states(domain, wells._replace(tail=tail), energy, tol)

    return plan


def _require_finite_count(domain: Domain, wells: Wells, energy: float, l: float) -> None:
    """An attraction that falls more slowly than the critical inverse square binds without end.

    The count itself notices that of a charge.
    """
    tail = wells.tail
    if (channels := domain.channels) is not None:
        lowest = np.lexsort((channels.l[0], limits_of(domain, tail)[0]))[0]
        alone = np.diag(np.arange(channels.size) == lowest)[None]
        tail, l = any_asymptote(one_channel(domain, 1.0 * alone), 1), float(channels.l[0, lowest])
    if not tail.attractive or tail.power > 2 or tail.charge:
        return
    strength = (tail.size * tail.distance**tail.power)[tail.size > 1e-200][-1]
    critical = domain.kinetic * (l + 0.5 if domain.radial else 0.5) ** 2
    if energy < wells.threshold - 2 * tail.size[-1]:
        return
    if tail.power < 2 or strength > critical * (1 + 1e-3):
        cause = "falls more slowly than an inverse square"
        if tail.power == 2:
            cause = f"is an inverse square below the critical -{critical:.3g}/r²"
        raise failure(
            Status.ENDLESS,
            f"The tail -{strength:.3g}/r^{tail.power:.3g} {cause}, so it binds infinitely many "
            "states. Pass a value of below that is under the threshold.",
        )


def for_count(below: float, l: float, tol: float) -> Planner:
    """`l` is the least."""

    def plan(domain: Domain, sign: int) -> Cut:
        wells, energy = Wells.of(domain, sign, l), below
        if not domain.radial and np.isinf(domain.ends[(1 - sign) // 2]):
            other = Wells.of(domain, -sign, l)
            energy = min(below, other.threshold if other.tail.settles else np.inf)
        _require_finite_count(domain, wells, energy, l)
        return _cut_for_states(domain, wells, energy, tol)

    return plan


def frame(domain: Domain) -> list[float]:
    """Finite ends for a picture of V."""
    plain, ends = domain.without_derivatives(), []
    for sign, end in zip((-1, 1), plain.ends, strict=True):
        ends.append(
            float(end) if np.isfinite(end) else sign * for_levels(0, 0, 1)(plain, sign).edges[0]
        )
    return ends
