"""Resonances in a parameter, such as a magnetic field: the poles of a scattering length."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Inexact

from .._boundaries.channel_truncation import check_length
from .._core import fitting_mode
from .._core.arrays import EPS, Array, as_float, in_jax, peek, staging, xp
from .._core.control import lenient, stop_gradient
from .._core.derivatives import nan_where
from .._core.status import IMPRECISE, Status, failure, first, flag
from .._driver.arguments import MIN_TOL
from .._driver.channel_observable import coupled_options
from .._driver.doubts import doubted
from .._driver.neighbour import LEEWAY
from .._driver.results import Result
from .._driver.solve import Job
from .._driver.traced import traceable
from .._equation import Radial
from .._equation.coupled import Coupled
from .._plan.grid import Grid
from .._propagators.base import Method
from .._propagators.channels.threshold_sizes import ThresholdSectors
from .._roots import analytic
from .._roots.analytic import Pattern, Stencil
from .feshbach_pole import Pole, pole_of, with_derivatives
from .jost import Family, Probe, determinants, jost_of

#: A search first takes D to vary over this share of the guess, as it does for alkali atoms.
_FIRST_SCALE = 0.25
#: A position near zero is judged against this share of the field over which D varies.
_LEAST_POSITION = 1e-2
#: Widths and backgrounds come from differences, whose round-off may reach this in a deep well.
_DIFFERENCES = 1e-6
#: A grid is planned anew up to this often. It then aims that many times lower than is needed, but
#: no lower than the least `tol`.
_ROUNDS, _AMPLE, _TIGHTEST = 3, 4.0, MIN_TOL
#: A panel is planned at this share of its length, since a term may vanish at a round field.
_OFF_CENTRE = 0.5 + 0.01 * np.pi
#: A window is divided down to this share of the field, and into that many panels at most.
_FINEST, _MOST_PANELS = 1e-11, 4000
#: Degenerate levels are a multiple zero, which no panel resolves. They are passed over once a panel
#: is this share of the field, if the length varies by less than that share of itself on it.
_DEGENERATE, _FLAT = 1e-7, 1e-4

_REMEDIES = {
    Status.NO_ROOT: (
        "No pole of the scattering length was found near the guess. Try another guess; "
        "find_feshbach lists those in a window."
    ),
    Status.ROUND_OFF: (
        "Finer grids do not bring its position within tol. It may decay so fast, or lie so near to "
        "another pole or to a crossing of thresholds, that real fields cannot place it. Raise tol."
    ),
}


class Feshbach(Result):
    """The result of `feshbach` and of `find_feshbach`.

    Near each resonance, the scattering length at the field B is

        background·(1 - width/(B - position)) + O(B - position).

    All three are complex if the length is, as when a channel is open below. The real part of
    `position` is then the centre of the resonance, and twice the size of its imaginary part is the
    width that decay gives it. `error` is that of `position`. A `width` and a `background` are
    within 1,000·`tol` of their size, or 1e-6 if that is more, and are NaN otherwise. A `width` that
    is below `tol` of the position is judged as if it were that large.

    >>> well = lambda depth: jn.Radial(jn.potentials.SquareWell(-depth, 1.0))
    >>> found = jn.feshbach(well, 2.0)
    >>> print(f"{found.position:.6f} {found.background * found.width:.6f}")
    2.467401 -2.000000
    """

    position: Inexact[jax.Array, "..."]
    width: Inexact[jax.Array, "..."]
    background: Inexact[jax.Array, "..."]


class _Found(NamedTuple):
    pole: Pole
    #: The fields that it was read from.
    stencil: Stencil
    error: Array
    #: That error over what `tol` allows, and the same for the width and the background.
    excess: Array
    blur: Array
    status: Array


def _solved(
    probe: Callable[[Array], Probe],
    check: Callable[[Array], Probe],
    stencil: Stencil,
    pattern: Pattern,
    tol: float | None,
) -> _Found:
    """The pole within a `stencil`. Its error is that of the polynomial, and that of the grid.

    The first shows without the outermost fields, and the second on the halved grid of the `check`.
    """
    probes = probe(fields := stencil.points(pattern))
    pole, status = pole_of(stencil, fields, probes), first(stencil.status, probes.status.max())
    status = first(status, flag(~xp.isfinite(stop_gradient(pole.position)), Status.NO_ROOT))
    if tol is None:
        return _Found(pole, stencil, np.array(np.nan), np.array(0.0), np.array(0.0), status)
    fixed, probes = stop_gradient((pole, probes))
    inner, few = (
        pole_of(stencil, fields[i], jax.tree.map(operator.itemgetter(i), probes))
        for i in (np.s_[:-2], pattern.few)
    )
    halved = pole_of(stencil, fields[pattern.few], checks := check(fields[pattern.few]))
    rows = zip(fixed, inner, few, halved, strict=True)
    errors = Pole(*(abs(a - b) + 2 * abs(c - d) + 4 * EPS * abs(a) for a, b, c, d in rows))
    size = xp.maximum(abs(fixed.position), _LEAST_POSITION * stencil.scale)
    # The pole of a broad resonance makes up much of its own background, which may then cancel.
    allowed = max(LEEWAY * tol, _DIFFERENCES) * (1 + abs(fixed.width) / stencil.scale)
    width = xp.maximum(abs(fixed.width), tol * size)
    blur = xp.maximum(errors.background / abs(fixed.background), errors.width / width) / allowed
    excess = errors.position / (tol * size)
    status = first(status, checks.status.max(), flag(~(excess <= 1), Status.INACCURATE))
    return _Found(pole, stencil, errors.position, excess, blur, status)


def _searched(
    probe: Callable[[Array], Probe], pattern: Pattern, guess: Array, scale: Array
) -> Stencil:
    def function(fields: Array) -> tuple[Array, Array]:
        return determinants(probes := probe(fields)), probes.status.max()

    return analytic.nearest_zero(function, pattern, guess, scale)


class _Plan(NamedTuple):
    """A grid, and the problem at the field that it was made for."""

    job: Job
    grid: Grid
    status: Array
    #: A zero whose derivative is NaN if the grid does not follow the change in V; or None.
    doubt: Array | None

    def of_kind(self, real: bool) -> "_Plan":
        return self._replace(grid=replace(self.grid, _real_length=real))


def _plan(family: Family, field: Any, tol: float | None) -> _Plan:
    """A grid for this `tol`; or the given one, checked for any feature of V that it misses."""
    grid = family.options.grid
    job = family.job(field, grid, tol)
    answer = family.planned(job, grid, tol)
    return _Plan(job, answer.grid, answer.measured.status[0], answer.doubt)


def _on_grid(family: Family, plan: _Plan, guess: Array, scale: Array) -> _Found:
    """One resonance in NumPy."""
    real, tol, given = bool(plan.grid._real_length), family.options.tol, family.options.grid
    probe = family.plain(plan.job, plan.grid)
    check = probe if tol is None else family.plain(plan.job, plan.grid, 2)
    guess = np.real(guess) if real else guess + 0j
    stencil = _searched(probe, pattern := analytic.NEAR_AXIS, guess, scale)
    # Most resonances decay slowly, and so need only half the fields.
    if not real and abs(stencil.zero.imag) > analytic.CENTRAL * stencil.half_width:
        stencil = _searched(probe, pattern := analytic.OFF_AXIS, stencil.zero, stencil.scale)
    found = _solved(probe, check, stencil, pattern, tol)
    if given is not None and tol is not None and found.status == 0:
        plan = _plan(family, stencil.centre[()], tol)
    return found._replace(status=first(plan.status, found.status))


def _refined(family: Family, plan: _Plan, guess: Array, scale: Array) -> tuple[_Found, _Plan]:
    """The same on ever finer grids, for as long as that is needed and helps."""
    found, aim = _on_grid(family, plan, guess, scale), family.options.tol
    if family.options.grid is not None or aim is None:
        return found, plan
    for _ in range(_ROUNDS):
        worst, (_, _, zero, scale, _) = max(found.excess, found.blur), found.stencil
        if found.status not in (Status.OK, Status.INACCURATE) or not worst > 1 or aim <= _TIGHTEST:
            break
        aim = max(aim / float(_AMPLE * worst), _TIGHTEST)
        finer = _plan(family, np.float64(zero.real), aim).of_kind(bool(plan.grid._real_length))
        better = _on_grid(family, finer, zero, scale)
        if better.status not in (Status.OK, found.status):
            break
        if better.status == found.status and not max(better.excess, better.blur) < worst:
            break
        found, plan = better, finer
    stalled = flag(found.status == Status.INACCURATE, Status.ROUND_OFF)
    return found._replace(status=first(stalled, found.status)), plan


def _all_plain(
    family: Family, plans: list[_Plan], guesses: np.ndarray, scales: np.ndarray
) -> tuple[_Found, _Plan]:
    """Each resonance has a grid of its own. The finest stands for all, also in derivatives."""
    real = all(plan.grid._real_length for plan in plans)
    plans = [plan.of_kind(real) for plan in plans]
    each, used = zip(*map(partial(_refined, family), plans, guesses, scales), strict=True)
    found: _Found = jax.tree.map(lambda *x: np.stack(x), *each)
    plan = max(used, key=lambda x: x.grid.steps)
    if not plan.job.domain.traced or fitting_mode.only_planning():
        return found, plan
    jost, sampler = jost_of(plan.job, plan.grid), family.sampler(plan.grid)
    moving = with_derivatives(found.pole, found.stencil, jost, sampler)
    return found._replace(pole=moving), plan


def _all_traced(family: Family, plan: _Plan, guesses: Array, scales: Array) -> _Found:
    """Under `jit` or `vmap`."""
    (job, grid, _, _), tol, real = plan, family.options.tol, bool(plan.grid._real_length)
    probe, sampler = jax.vmap(jost_of(job, grid).probe), family.sampler(grid)
    pattern = analytic.pattern_for(real)
    halved = sampler if tol is None else family.sampler(grid, 2)

    def one(guess: Array, scale: Array) -> _Found:
        stencil = _searched(lambda x: probe(sampler.fixed(x)), pattern, guess, scale)
        probes = lambda x: probe(sampler(x)), lambda x: probe(halved.fixed(x))
        found = _solved(*probes, stencil, pattern, tol)
        return found._replace(status=first(plan.status, found.status))

    return jax.vmap(one)(jnp.asarray(guesses, float if real else complex), jnp.asarray(scales))


def _result(family: Family, found: _Found, plan: _Plan, guess: Array) -> Feshbach:
    """It has the shape of the `guess`, which names a failed element."""
    pole, _, error, _, blur, status = jax.tree.map(lambda x: x.reshape(guess.shape), found)
    known, guesses, shaped = peek(status), peek(guess), blur <= 1
    if family.options.throw and known is not None and guesses is not None and known.any():
        cause, where = Status(int(known[known != 0][0])), np.real(guesses[known != 0][0])
        remedy = _REMEDIES.get(cause, cause.message)
        raise failure(cause, f"The resonance near {where:.10g} failed. {remedy}")
    if (doubt := plan.doubt) is not None:
        pole = Pole(*(doubted(x, doubt) for x in pole))
    if family.options.grid is None:
        fitting_mode.note(plan.grid._lasting())
    if not in_jax(status) and (sound := (status == 0) & shaped).any():
        check_length(plan.job.domain, family.channel, np.asarray(peek(pole.background))[sound][:1])
    estimated, failed = xp.isin(status, np.array([Status.OK, *IMPRECISE])), status != 0
    return Feshbach(
        nan_where(failed, pole.position),
        nan_where(failed | ~shaped, pole.width),
        nan_where(failed | ~shaped, pole.background),
        error=jax.device_put(xp.where(estimated, error, np.nan)),
        status=jax.device_put(status),
        grid=plan.grid._lasting(),
    )


def _family(problem_at: Callable[[Any], Radial | Coupled], channel: int, *options: Any) -> Family:
    if not callable(problem_at):
        raise TypeError(
            "problem_at must be a function from the field to a Radial or a Coupled, such as "
            f"lambda field: pair.channels(field, M), not {type(problem_at).__name__}."
        )
    chosen = coupled_options(*options)._replace(method=ThresholdSectors())
    return Family(problem_at, operator.index(channel), chosen)


@lenient
@traceable
def feshbach(
    problem_at: Callable[[Any], Radial | Coupled],
    guess: ArrayLike,
    channel: int = 0,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Feshbach:
    """The pole of the scattering length that is nearest to `guess`, however narrow it is.

    The position, width and background can be differentiated by anything that `problem_at` closes
    over. Under `grad`, `jit` or `vmap`, `problem_at` must accept a traced field.

    Args:
        problem_at: A function from a real scalar to a `Radial` or a `Coupled`, which is smooth in
            that scalar. It is called the field here, but may be any parameter. It is also
            evaluated at fields around the resonance, typically up to a few percent from it.
        guess: Fields of any shape, which the results then have. Only their real parts count.
        channel: The index of the s wave at whose threshold the length is taken. It must have no
            Coulomb tail.
        method: Only "cpm" is accepted, which is the default.
        tol: The relative error of a position. For one near zero, it is relative to about a
            hundredth of the distance between neighbouring resonances. None skips the check.
        grid: That of an earlier result. Under `jit` and `vmap`, it saves choosing one.
        throw: Whether a failed element raises an error in a plain call. Otherwise it is NaN, and
            its `status` gives the cause.

    Returns:
        A `Feshbach`, whose position and width are in the unit of the field.

    Raises:
        SolveError: If there is no pole near a guess, or one cannot be placed within `tol`.

    >>> def atoms(field):
    ...     well = [([[-10, 2], [2, -60]], jn.potentials.SquareWell(1.0, 1.0))]
    ...     return jn.Coupled(well, l=[0, 0], thresholds=[0, 25 + field])
    >>> print(f"{jn.feshbach(atoms, 5.0).position:.6f}")
    5.036898
    """
    family = _family(problem_at, channel, method, tol, grid, throw)
    guess, tol = as_float(guess, "guess", allow_complex=True), family.options.tol
    guess = xp.real(stop_gradient(guess))
    if (known := peek(guess)) is not None and throw and not np.isfinite(known).all():
        raise ValueError(f"guess must be finite, not {known}.")
    if not guess.size:
        raise ValueError("guess is empty. Give at least one field.")
    guesses = guess.ravel() if known is None else known.ravel()
    valid = xp.isfinite(guesses)
    guesses = xp.where(valid, guesses, xp.where(valid.any(), guesses[valid.argmax()], 1.0))
    scales = _FIRST_SCALE * xp.where(guesses == 0, 1, abs(guesses))
    plan = _plan(family, guesses[0], tol)
    if known is None or not plan.job.domain.concrete:
        found = _all_traced(family, plan, guesses, scales)
    else:
        plans = [plan, *(_plan(family, field, tol) for field in guesses[1:])]
        found, plan = _all_plain(family, plans, np.asarray(guesses), np.asarray(scales))
    found = found._replace(status=first(flag(~valid, Status.NO_ROOT), found.status))
    return _result(family, found, plan, guess)


class _Candidate(NamedTuple):
    field: complex
    #: The length of the panel on which it was seen.
    scale: float
    plan: _Plan


def _candidates(family: Family, low: float, high: float) -> tuple[list[_Candidate], _Plan]:
    """The zeros of D in a window, which is halved until a polynomial resolves D on each panel."""
    found, panels, least = [], [(low, high)], _LEAST_POSITION * (high - low)
    for _ in range(_MOST_PANELS):
        low, high = panels.pop()
        plan = _plan(family, np.float64(low + _OFF_CENTRE * (high - low)), family.options.tol)
        probes = family.plain(plan.job, plan.grid)(fields := analytic.panel_points(low, high))
        if plan.grid._real_length and (probes.status == Status.INVALID_PROBLEM).any():
            # Another channel opens within the panel.
            probes = family.plain(plan.job, plan.of_kind(False).grid)(fields)
        cause = Status(int(first(plan.status, probes.status.max())))
        values = np.asarray(determinants(probes))
        zeros = None if cause else analytic.panel_zeros(low, high, values)
        share = (high - low) / max(abs(low), abs(high), least)
        flat = (abs(probes.length / probes.length[0] - 1) < _FLAT).all()
        if zeros is not None:
            found += [_Candidate(zero, high - low, plan) for zero in zeros]
        elif share < _DEGENERATE and flat and not cause:
            pass
        elif share > _FINEST and not probes.status.all():
            panels += [((low + high) / 2, high), (low, (low + high) / 2)]
        else:
            reason = "The problem may jump there, or two levels may reach the threshold together."
            message = f"The search failed near {low:.10g}. {cause.message if cause else reason}"
            raise failure(cause or Status.NO_ROOT, message)
        if not panels:
            return found, plan
    raise failure(
        Status.NO_ROOT,
        f"The search has taken {_MOST_PANELS} panels to reach {low:.10g}. The problem may not be "
        "smooth in the field there. Otherwise, search narrower windows.",
    )


def _distinct(found: _Found, starts: np.ndarray, low: float, high: float) -> np.ndarray:
    """The indices of the resonances in the window, ascending. Two panels may have seen the same."""
    failed = found.status != 0
    positions = np.where(failed, starts, np.asarray(peek(found.pole.position)))
    errors = np.where(failed, 0, np.fmax(found.error, _FINEST * abs(positions)))
    order = np.argsort(np.real(positions), kind="stable")
    new = abs(np.diff(positions[order], prepend=np.inf)) > (
        errors[order] + errors[np.roll(order, 1)]
    )
    return order[new & (low <= np.real(positions)[order]) & (np.real(positions)[order] <= high)]


@lenient
def find_feshbach(
    problem_at: Callable[[Any], Radial | Coupled],
    low: float,
    high: float,
    channel: int = 0,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Feshbach:
    """Every pole of the scattering length between the fields `low` and `high`, in ascending order.

    The search looks for the levels that pass through the threshold, in either direction, and not at
    the length. So a resonance shows however narrow it is. A level in channels that no coupling
    links to this one is left out. One that a symmetry keeps apart may be listed with a width of
    about zero. If the length is complex, a pole may be left out if decay spreads it over more than
    a fifth of the window, or of the distance between resonances.

    Args:
        problem_at, channel, method, tol, grid: Those of `feshbach`.
        low, high: The ends of the window, which must be concrete scalars. Under `jit` or `vmap`,
            pass the positions to `feshbach`.
        throw: Whether a resonance that misses `tol` raises an error. Otherwise it is NaN.

    Returns:
        A `Feshbach` of 1-D arrays, which are empty if the window holds no resonance.

    Raises:
        SolveError: If the search cannot be completed, even with `throw=False`.

    >>> well = lambda depth: jn.Radial(jn.potentials.SquareWell(-depth, 1.0))
    >>> print((jn.find_feshbach(well, 1.0, 70.0).position ** 0.5 / np.pi).round(6))
    [0.5 1.5 2.5]
    """
    ends = [peek(as_float(x, name)) for name, x in (("low", low), ("high", high))]
    if staging() or ends[0] is None or ends[1] is None:
        raise ValueError("find_feshbach needs concrete values. Under jit or vmap, use feshbach.")
    if ends[0].ndim or ends[1].ndim or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"low and high must be finite scalars with low < high, not {low}, {high}.")
    low, high = float(ends[0]), float(ends[1])
    family = _family(problem_at, channel, method, tol, grid, throw)
    candidates, plan = _candidates(family, low, high)
    if not candidates:
        none = jnp.zeros(0, float if plan.grid._real_length else complex)
        return Feshbach(
            none, none, none, error=jnp.zeros(0), status=jnp.zeros(0, "int32"), grid=plan.grid
        )
    starts, scales, plans = zip(*candidates, strict=True)
    starts = np.array(starts)
    found, plan = _all_plain(family, list(plans), starts, np.array(scales))
    order = _distinct(found, starts, low, high)
    return _result(family, jax.tree.map(lambda x: x[order], found), plan, starts[order])
