"""An infinite range of coupled channels. All their functions are cut at the same place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Array, peek, xp
from .._core.linear import diagonal_of, eigenvalues
from .._driver.arguments import Options
from .._driver.ranges import cuts_for, known_values
from .._problems import Domain
from .._problems.domain import Cut, Reach
from .._ranges import reach
from .._ranges.asymptote import Asymptote, NoLimit, asymptote
from .._ranges.closed import Closed, closed
from .._ranges.following import with_changes
from .profile import in_parts, one_channel
from .system import equation_at

#: What is left of the coupling far out, or of its 1/r term, in proportion to the diagonal.
_UNCOUPLED = 1e-9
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


def _require_diagonal(domain: Domain, values: Array, what: str, scale: Array) -> None:
    """V's limit or 1/r term must be real, and couple no channels."""
    assert domain.channels is not None
    known, size = peek(domain.channels.potential(values)), peek(scale)
    if known is not None and size is not None:
        rest = np.where(np.eye(domain.channels.size) > 0, np.imag(known), known)
        if abs(rest).max() > _UNCOUPLED * (abs(known).max() + abs(size).max()):
            raise NoLimit(
                f"The potential cannot be followed to +∞: its {what} couples the channels, or is "
                "complex. Choose channels in which it is diagonal, or give a finite r_max."
            )


def _closed(domain: Domain, cuts: Reach) -> Domain:
    """The limits of V's diagonal go into the thresholds, and its 1/r terms into `coulomb`."""
    result, channels, cut = closed(domain, cuts, False), domain.channels, cuts[1]
    assert channels is not None and cut is not None and isinstance(result.potential, Closed)
    if cut.gauge is None:
        return replace(result, channels=channels._replace(coulomb=None))
    side = result.potential.far[0]
    limits = xp.real(channels.diagonal(side.limit[..., 0]))
    charges = xp.real(channels.diagonal(side.charge[..., 0])) if cut.charged else None
    return replace(
        result,
        potential=replace(result.potential, offset=side.limit),
        channels=channels._replace(thresholds=channels.thresholds + limits, coulomb=charges),
        coulomb=None,
    )


def _close(domain: Domain, options: Options, planner: Callable[[float], reach.Planner]) -> Domain:
    if (cuts := cuts_for(domain, options, planner)) is None:
        return domain
    result, channels, cut = domain.after(partial(_closed, cuts=cuts)), domain.channels, cuts[1]
    assert channels is not None and cut is not None and isinstance(result.potential, Closed)
    side, typical = result.potential.far[0], domain.kinetic / cut.near**2 + abs(channels.thresholds)
    if cut.gauge is not None:
        _require_diagonal(domain, side.limit[..., 0], "limit", typical)
    if cut.charged:
        _require_diagonal(domain, side.charge[..., 0], "1/r term", typical * cut.near)
    return result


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
) -> tuple[Asymptote, reach.Span]:
    assert domain.channels is not None
    tail, kinetic = tail_of(domain), float(domain.kinetic)
    reach.require_scattering(domain, tail)
    thresholds = np.unique(limits := limits_of(domain, tail))
    excess = np.subtract.outer(energy[np.isfinite(energy)], thresholds)
    if not (np.real(excess) > 0).any():
        return tail, reach.Span(0.0)
    k, highest = np.sqrt(excess[np.real(excess) > 0] / kinetic), np.nanmax(np.real(energy))
    tail = with_changes(domain, tail, highest, partial(reach.require_scattering, domain))
    slowest, fastest, l = abs(k).min(), abs(k).max(), float(domain.channels.l.max())
    # The fold keeps the phases, but not the coupling between waves that are nearly in step.
    gap = np.diff(thresholds).min(initial=np.inf) / (2 * kinetic * fastest) * tail.distance
    in_step = (np.diff(np.sort(limits), axis=1) == 0).any()
    apart = np.minimum((10 / gap) ** 4, 1) + in_step * (l * l + 1) / (slowest * tail.distance)
    return tail, reach.span_of_waves(tail, kinetic, k, l, tol, growing, tail.smooth, apart)


def for_waves(domain: Domain, options: Options, energy: Any) -> Domain:
    def planner(tol: float) -> reach.Planner:
        def plan(plain: Domain, _: int) -> Cut:
            energies = known_values(energy, "guess")
            tail, span = _for_waves(plain, energies, tol, np.iscomplexobj(energies))
            return reach.cut_at(plain, tail, span, tail.smooth)

        return plan

    return _close(domain, options, planner)


def for_length(domain: Domain, options: Options, channel: int) -> Domain:
    def planner(tol: float) -> reach.Planner:
        def plan(plain: Domain, _: int) -> Cut:
            tail = tail_of(plain)
            threshold = limits_of(plain, tail)[0, channel : channel + 1]
            waves = _for_waves(plain, threshold, tol)[1]
            tail = reach.tail_for_length(plain, tail, float(threshold[0]))
            # Round-off in r - a grows with the range, so a slow tail is folded in.
            folded = tail.smooth and not tail.charge
            own = reach.span_of_length(plain, tail, 30 * tol, False, folded)
            span = own._replace(near=max(own.near, waves.near))
            return reach.cut_at(plain, tail, span, folded)._replace(at_threshold=True)

        return plan

    return _close(domain, options, planner)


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


def for_levels(
    domain: Domain,
    options: Options,
    n: Any = None,
    below: Any = None,
    highest: Callable[[], float] | None = None,
) -> Domain:
    """For levels up to `n`, or else for a count `below` an energy."""

    def planner(tol: float) -> reach.Planner:
        def plan(plain: Domain, _: int) -> Cut:
            assert (channels := plain.channels) is not None
            whole = tail_of(plain)
            far = np.asarray(plain.potential(whole.distance[-1:] / 2))[:, 0]
            diagonals = (
                np.real(diagonal_of(channels.potential(np.nan_to_num(far))))[0]
                + channels.thresholds[0]
            )
            index = np.lexsort((channels.l[0], diagonals))[0]
            l = float(channels.l[0, index])
            # By the variational principle, no level lies above the same one of the lowest channel.
            alone, shift = (
                one_channel(plain, np.diag(np.arange(channels.size) == index)[None] * 1.0),
                float(channels.thresholds[0, index]),
            )
            tail = asymptote(alone, 1)
            if not (whole.confining or tail.confining):
                size = np.interp(tail.distance, whole.distance, np.minimum(whole.size, 1e200))
                tail = whole._replace(
                    distance=tail.distance,
                    values=tail.values - size,
                    limit=tail.limit,
                    size=size + tail.size,
                )
            if n is None:
                top = np.nanmax(known_values(below, "below"), initial=-np.inf) - shift
                return _shortened(reach.cut_for_count(alone, tail, top, l, tol), top, tail)
            last = max(np.nanmax(known_values(n, "n"), initial=0), 0)
            level = reach.level_above(alone, last, l)
            if not (whole.confining or tail.confining):
                top = min(level, tail.limit.real) + shift
                level = min(level, _level_above(plain, whole, last, top) - shift)
            tail, level = reach.tail_for_levels(plain, tail, level, highest, shift)
            return _shortened(reach.cut_for_states(alone, tail, level, tol), level, tail)

        return plan

    return _close(domain, options, planner)
