"""The check of derivatives: a grid carries them if it also serves a neighbouring problem.

A derivative is exact for the computed result, so its error is the derivative of the result's error.
Let V + ε·δV change the result by about ε of its scale. If that adds no more than 1,000·tol·ε to the
estimated error, the derivative is within 1,000·tol. The neighbour is solved as any problem is, so
the check needs no derivative of the solver, and is the same for both modes and any number of
parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.custom_derivatives import SymbolicZero

from .._core.arrays import EPS, Array, xp
from .._core.control import stop_gradient, while_loop
from .._core.derivatives import nan_change, with_rule
from .._core.status import Status
from .._grids.grid import Grid, edges_of
from .._grids.panels import panels_of
from .._problems import Domain
from .._problems.change import Functions, Moved, generic
from .._ranges.probes import FAINTEST
from .measure import Inputs, Measured, Solver, worst
from .unseen import Sight

#: A derivative is within this many times `tol` of its scale, or else NaN.
LEEWAY = 1e3
#: The neighbours that are tried, in radians of phase. The first is far enough for its error to stand
#: out from that of the problem itself. The others serve where that loses a level or hits a resonance.
_STEPS = np.array([1e-2, -3e-3, 3e-4])
#: A result that happens not to change is judged as if it did by this share of the step.
_LEAST_SHARE = 0.2
#: Deep in a barrier, δV counts with this amplitude, so that the first step is at most a third of an
#: e-fold there. It is left out where the amplitude is below that, which is 15 e-folds deep.
_BARRIER, _DEAD = 0.03, 1e-13
#: No method follows more e-folds than this in a step. Grids have such steps where the amplitude is
#: below that.
_STEEPEST, _FAINT = 18.0, 1e-6
#: Two estimates of an error differ by up to this share of `tol` since their roots are not exact, and
#: altogether if they are below that, which may be round-off.
_JITTER, _ROUND_OFF = 0.02, 1e-11
#: An error below this share of δq/q deep in a barrier is round-off beside any effect of its size.
_LOST = 1e-13
#: A change with a smaller effect than this is none.
_NIL = 1e-200
#: A relative change in kinetic or weight counts as this many radians, so that they stay positive.
_MEDIUM = 0.1


class _Steps(NamedTuple):
    """The steps of a grid, as the wave meets them."""

    edges: Array
    #: Which steps it reaches and the method can follow. δV may end at their edges.
    reached: Array
    #: Its largest amplitude in each step that is too steep to follow, and 0 in the others.
    lost: Array

    @staticmethod
    def of(sight: Sight, grid: Grid) -> "_Steps":
        domain, x, presence = sight.domain, sight.probes.x, sight.presence
        stretches = stop_gradient(edges_of(grid._edges, domain))
        edges = stop_gradient(domain.position(panels_of(grid._segments, stretches, 1, None).edges))
        first, last = (xp.searchsorted(x, own) for own in (edges[:-1], edges[1:]))
        first, last = xp.clip(first - 1, 0, len(x) - 1), xp.minimum(last, len(x) - 1)
        alive = xp.cumsum(1.0 * (presence.amplitude > _DEAD))
        nearer, further = (
            pick(*(xp.take(presence.amplitude, i) for i in (first, last)))
            for pick in (xp.maximum, xp.minimum)
        )
        steep = (further < nearer * np.exp(-2 * _STEEPEST)) & (nearer < _FAINT)
        reached = (xp.take(alive, last) > xp.take(alive, first)) | (nearer > _DEAD)
        return _Steps(edges, reached & ~steep, xp.where(steep, nearer, 0))

    def at(self, column: Array, x: Array) -> Array:
        return xp.take(column, xp.searchsorted(self.edges[1:-1], xp.real(x)))


class _Directions(NamedTuple):
    #: How much of each turns the wave by a radian, or lowers a barrier by as much as it can bear.
    amounts: Array
    #: The largest of the radians by which those amounts do turn it.
    effect: Array
    #: Whether the grid misses a part of any of them altogether.
    blind: Array


def _directions(sight: Sight, steps: _Steps, moving: Array, tol: float) -> _Directions:
    probes, posed = sight.probes, sight.posed
    presence = sight.presence._replace(alive=steps.at(steps.reached, probes.x))
    potential, medium = probes.changes(posed, moving)
    if sight.domain.offset is not None:
        # Energies count from the limit of V, so a change in that does nothing.
        potential = potential - potential[:, -1:]
    change = presence.in_q(probes, potential, medium)
    sizes = presence.size(change, _BARRIER)
    if medium is not None:
        sizes = sizes + _MEDIUM * (abs(medium) * presence.alive).max(1)
    inverse = xp.where(sizes > _NIL, 1 / xp.maximum(sizes, _NIL), 0)

    hidden = (None if x is None else sight.hidden(x) for x in (potential, medium))
    missed = presence.phase(presence.in_q(probes, *hidden))
    # In a step that is too steep, δV from anywhere acts as if it were at the entrance.
    missed = missed + (abs(change) * steps.at(steps.lost, probes.x) / presence.k**2).max(1)
    for side, ladder in sight.ladders.items():
        heights = ladder.features(ladder.probes.changes(posed, moving)[0] / ladder.probes.weight)
        felt, whole = (
            sight.beyond(side, heights, sight.wave.highest()[None])[:, 0],
            heights.max(1) * (ladder.distance[0] ** 2 / ladder.probes.kinetic[0]),
        )
        missed = missed + xp.where(felt > EPS * whole, felt, 0)
    effects = presence.phase(change)
    scales = xp.maximum(effects, FAINTEST * sizes)
    blind = missed > _LEAST_SHARE * LEEWAY * tol * scales + _LOST * presence.out_of_reach(change)
    return _Directions(generic(sizes.shape) * inverse, (effects * inverse).max(), blind.any())


def _neighbour(
    domain: Domain, amounts: Array, reached: Callable[[Array], Array], moving: Array
) -> Domain:
    posed, change = domain.as_posed(), domain.change
    assert change is not None

    def moved(function: Any, index: int) -> Moved:
        def added(r: Array) -> Array:
            slopes = jax.tree.leaves(change(r, moving))[index]
            return xp.where(reached(r), xp.tensordot(amounts, slopes, 1), 0)

        return Moved(function, added)

    indices = iter(range(4))
    functions: Functions[Any] = posed.functions
    posed = posed.with_functions(functions.map(moved, functions.map(lambda _: next(indices))))
    if posed.channels is not None and change.matrices:
        posed = replace(posed, channels=posed.channels.with_generic_terms(len(change.matrices)))
    return domain.remade_from(posed)


def failed(
    solver: Solver,
    grid: Grid,
    inputs: Inputs,
    measured: Measured,
    sight: Sight,
    tol: float,
    moving: Array,
) -> Any:
    """For each value, the elements whose derivative the grid does not carry.

    `moving` says which of the problem's parameters are differentiated, and last whether l is.
    """
    domain, change = solver.domain, solver.domain.change
    reached, (amounts, effect, blind) = None, (np.zeros(0), 1.0, np.False_)
    if change is not None and change.parameters:
        steps = _Steps.of(sight, grid)
        reached = partial(steps.at, steps.reached)
        amounts, effect, blind = _directions(sight, steps, moving[:-1], tol)

    def passes(step: Array) -> Any:
        own = (
            domain if reached is None else _neighbour(domain, step * amounts, reached, moving[:-1])
        )
        wave = inputs.wave
        if wave.l is not None:
            wave = wave._replace(l=wave.l + abs(step) * moving[-1])
        other = solver._replace(domain=own).measure(
            grid, inputs._replace(wave=wave), tol, measured.root
        )
        solved = xp.isin(other.status, np.array([Status.OK, Status.INACCURATE, Status.ROUND_OFF]))

        def judged(scale: Array, value: Array, error: Array, moved: Array, new: Array) -> Array:
            size = xp.maximum(worst(abs(moved - value)), _LEAST_SHARE * abs(step) * effect * scale)
            jitter = _JITTER * tol * scale + xp.minimum(error, _ROUND_OFF * scale)
            return solved & (abs(new - error) <= LEEWAY * tol * size + jitter)

        rows = (measured.scales, measured.values, measured.errors, other.values, other.errors)
        return [None if row[0] is None else judged(*row) for row in zip(*rows, strict=True)]

    def attempt(carry: Any) -> Any:
        count, failing = carry
        passed = passes(xp.take(_STEPS, count))
        return count + 1, jax.tree.map(lambda x, y: x & ~y, failing, passed)

    def undecided(carry: Any) -> Any:
        return (carry[0] < len(_STEPS)) & xp.stack(jax.tree.leaves(carry[1])).any() & ~blind

    ok = measured.status == 0
    start = (0 * moving.sum(), [None if x is None else ok for x in measured.scales])
    return type(measured.values)(*while_loop(undecided, attempt, start)[1])


def _doubt_rule(verdict: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    zeros, _, constants = primals
    changes = [x for x in tangents[1] if x is not None and not isinstance(x, SymbolicZero)]
    moving = np.array([any(x is y for y in changes) for x in tangents[1]])
    failures = verdict(stop_gradient(constants), moving)
    # This is 0, but through it a NaN reaches every parameter in reverse mode.
    nil = sum((0 * jnp.real(x).sum() for x in changes), jnp.zeros(()))
    return zeros, jax.tree.map(lambda x: nan_change(x, nil + jnp.zeros(x.shape)), failures)


@with_rule(_doubt_rule, static=1)
def _doubt(verdict: Callable[..., Any], zeros: Any, parameters: Any, constants: Any) -> Any:
    return zeros


def parameters_of(domain: Domain, inputs: Inputs) -> list[Array | None]:
    """The tracers that a grid may fail to serve. The last is l, or None."""
    own = [] if domain.change is None else domain.change.parameters
    return [*own, inputs.wave.l if isinstance(inputs.wave.l, Tracer) else None]


def doubt(failures: Any, parameters: list[Array | None]) -> Any:
    """Zeros to add to the values, whose derivatives are NaN at the `failures`."""
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), failures)
    return _doubt(lambda *_: failures, zeros, parameters, [])


def doubt_if(verdict: Callable[[Array], Any], parameters: list[Array | None]) -> Any:
    """The same under `jit`, where the `verdict` follows from which parameters are moving.

    It is traced now, but compiled and run only if the result turns out to be differentiated.
    """
    traced, shapes = jax.make_jaxpr(verdict, return_shape=True)(np.ones(len(parameters), bool))
    later = partial(_evaluated, traced.jaxpr, jax.tree.structure(shapes))
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
    return _doubt(later, zeros, parameters, stop_gradient(list(traced.consts)))


def _evaluated(jaxpr: Any, structure: Any, constants: list[Array], moving: Array) -> Any:
    return structure.unflatten(eval_jaxpr(jaxpr, constants, moving))
