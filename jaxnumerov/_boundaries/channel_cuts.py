"""An infinite range of coupled channels. All their functions are cut at the same place."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.linear import diagonal_of, eigenvalues
from .._equation.elements import equation_at, in_parts, one_channel
from . import cuts
from .asymptote import Asymptote, asymptote
from .boundary import Cut
from .domain import Domain
from .following import with_changes

#: Wells are sought where r²·V/kinetic is above this, in that many samples, which span 15 octaves.
_BINDING, _SAMPLES = 1e-2, 600
#: A level has decayed by 60 e-folds at the check's cut, so the result's need lie only this much
#: further. Closed channels make every length costly.
_FURTHER = 1.25


def tail_of(domain: Domain) -> Asymptote:
    """That of all elements together."""
    assert domain.channels is not None
    tail = asymptote(one_channel(domain, domain.channels.mixture()), 1)
    return tail._replace(size=tail.size * 2 * domain.channels.size**0.5)


def limits_of(domain: Domain, tail: Asymptote) -> np.ndarray:
    """(blocks, N) the thresholds with the limits of V."""
    assert domain.channels is not None
    values = np.asarray(domain.potential(tail.distance[-1:] / 2))[:, 0]
    limits = np.real(diagonal_of(domain.channels.potential(np.nan_to_num(values))))
    return domain.channels.thresholds + limits * (
        abs(limits) > 1e3 * (tail.size[-80] + abs(tail.charge) / tail.distance[-1])
    )


def _for_waves(
    domain: Domain, energy: np.ndarray, tol: float, growing: bool = False
) -> tuple[Asymptote, cuts.Span]:
    assert domain.channels is not None
    tail, kinetic = tail_of(domain), float(domain.kinetic)
    cuts.require_scattering(domain, tail)
    thresholds = np.unique(limits := limits_of(domain, tail))
    excess = np.subtract.outer(energy[np.isfinite(energy)], thresholds)
    if not (np.real(excess) > 0).any():
        return tail, cuts.Span(0.0)
    k, highest = np.sqrt(excess[np.real(excess) > 0] / kinetic), np.nanmax(np.real(energy))
    tail = with_changes(domain, tail, highest, partial(cuts.require_scattering, domain))
    slowest, fastest, l = abs(k).min(), abs(k).max(), float(domain.channels.l.max())
    # The fold keeps the phases, but not the coupling between waves that are nearly in step.
    gap = np.diff(thresholds).min(initial=np.inf) / (2 * kinetic * fastest) * tail.distance
    in_step = (np.diff(np.sort(limits), axis=1) == 0).any()
    apart = np.minimum((10 / gap) ** 4, 1) + in_step * (l * l + 1) / (slowest * tail.distance)
    return tail, cuts.span_of_waves(tail, kinetic, k, l, tol, growing, tail.smooth, apart)


def for_waves(energy: np.ndarray, l: float, tol: float, growing: bool = False) -> cuts.Planner:
    def plan(domain: Domain, _: int) -> Cut:
        tail, span = _for_waves(domain, energy, tol, growing)
        return cuts.cut_at(domain, tail, span, tail.smooth)

    return plan


def for_length(tol: float, channel: int) -> cuts.Planner:
    def plan(domain: Domain, _: int) -> Cut:
        tail = tail_of(domain)
        threshold = limits_of(domain, tail)[0, channel : channel + 1]
        waves = _for_waves(domain, threshold, tol)[1]
        tail = cuts.tail_for_length(domain, tail, float(threshold[0]))
        # Round-off in r - a grows with the range, so a slow tail is folded in.
        folded = tail.smooth and not tail.charge
        own = cuts.span_of_length(domain, tail, 30 * tol, False, folded)
        span = own._replace(near=max(own.near, waves.near))
        return cuts.cut_at(domain, tail, span, folded)._replace(at_threshold=True)

    return plan


def _level_above(domain: Domain, tail: Asymptote, n: float, top: float) -> float:
    """An energy below `top` that lies safely above level `n`, by WKB on all adiabatic curves.

    It is infinite if there is none. Wells that the samples miss can only raise it.
    """
    assert (channels := domain.channels) is not None
    kinetic = float(domain.kinetic)
    r = tail.distance[tail.size * tail.distance**2 > _BINDING * kinetic][-_SAMPLES::2]
    if len(r) < 2 or not np.isfinite(top):
        return np.inf

    def adiabatic(r: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(eigenvalues(equation_at(channels, domain.kinetic, r, values)[0][:, 0]))

    curves, width = in_parts(domain, r, adiabatic) + 0.25 / r[:, None] ** 2, np.gradient(r)
    for energy in np.sort(curves[curves < top / kinetic])[:: channels.size]:
        # A state lies at the action (n + ½)·π, or at (n + ¾)·π against a hard wall.
        states = np.floor(width @ np.sqrt(np.maximum(energy - curves, 0)) / np.pi + 0.25).sum()
        if states >= 1.1 * n + 2:
            return float(energy * kinetic)
    return np.inf


def _shortened(cut: Cut, energy: float, tail: Asymptote) -> Cut:
    """For states up to an `energy`, which have died away at the cut if it is below the limit."""
    if not (energy < tail.limit.real and cut.far > (far := _FURTHER * cut.near)):
        return cut
    return cut._replace(edges=(*(x for x in cut.edges if x <= cut.near), far), far=far)


class _Lowest(NamedTuple):
    """The channel with the lowest threshold, on its own.

    By the variational principle, no level lies above the same one of this channel.
    """

    domain: Domain
    l: float
    threshold: float
    #: Its tail, which has the size of that of all elements; and the tail of those.
    tail: Asymptote
    whole: Asymptote

    @staticmethod
    def of(domain: Domain) -> "_Lowest":
        assert (channels := domain.channels) is not None
        whole = tail_of(domain)
        far = np.nan_to_num(np.asarray(domain.potential(whole.distance[-1:] / 2))[:, 0])
        diagonals = np.real(diagonal_of(channels.potential(far)))[0] + channels.thresholds[0]
        index = np.lexsort((channels.l[0], diagonals))[0]
        alone = one_channel(domain, np.diag(np.arange(channels.size) == index)[None] * 1.0)
        tail = asymptote(alone, 1)
        if not (whole.confining or tail.confining):
            size = np.interp(tail.distance, whole.distance, np.minimum(whole.size, 1e200))
            tail = whole._replace(
                distance=tail.distance,
                values=tail.values - size,
                limit=tail.limit,
                size=size + tail.size,
            )
        l, threshold = float(channels.l[0, index]), float(channels.thresholds[0, index])
        return _Lowest(alone, l, threshold, tail, whole)


def for_levels(
    n: float, l: float, tol: float, highest: Callable[[], float] | None = None
) -> cuts.Planner:
    def plan(domain: Domain, _: int) -> Cut:
        alone, l, threshold, tail, whole = _Lowest.of(domain)
        level = cuts.level_above(alone, n, l)
        if not (whole.confining or tail.confining):
            top = min(level, tail.limit.real) + threshold
            level = min(level, _level_above(domain, whole, n, top) - threshold)
        tail, level = cuts.tail_for_levels(domain, tail, level, highest, threshold)
        return _shortened(cuts.cut_for_states(alone, tail, level, tol), level, tail)

    return plan


def for_count(below: float, l: float, tol: float) -> cuts.Planner:
    def plan(domain: Domain, _: int) -> Cut:
        alone, l, threshold, tail, _whole = _Lowest.of(domain)
        top = below - threshold
        return _shortened(cuts.cut_for_count(alone, tail, top, l, tol), top, tail)

    return plan
