"""From a solver's arguments to its results: find a grid, solve, and report failures."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from .._core import fitting_mode
from .._core.arrays import Array, T, in_jax, on_host, peek, released, transforming, xp
from .._core.control import stop_gradient
from .._core.derivatives import nan_where
from .._core.status import FINE, SolveError, Status, failure, first, warn
from .._grids.grid import Grid, closure, equal_steps, signature
from .._grids.profile import Profile
from .._grids.varying import profile_of
from .._methods.base import Method
from .._problems import Domain
from .arguments import NEEDS_GRID, Elements, Options
from .certify import deferred_doubt, failed_derivatives, unseen_error, with_error
from .measure import Inputs, Measured, Solver
from .neighbour import doubt, parameters_of
from .observable import Observable, Values
from .planned_change import with_planned_change
from .ranges import method_for
from .refine import choose

#: A chosen grid that fails a derivative is tried once more, with this many times the steps.
_FINER = 2.5
_NOT_CARRIED = (
    "A derivative is NaN, because it could not be found to 1,000 times tol. It may not exist, as "
    "for a term that is too singular or falls too slowly for this quantity. Otherwise raise tol, or "
    "give the problem finite ends."
)
_NOT_CARRIED_BY_GIVEN = (
    "A derivative is NaN, because the given grid does not follow the change in V to 1,000 times "
    "tol. Choose a grid with grid=None under jax.grad, or at parameters where no term vanishes."
)
_TAIL_HINT = (
    "It includes the tail. If that is slow, solve a narrower span of energies, and write V so that "
    "its limit is 0. A broad pole needs a complex guess and an analytic V, or a finite end."
)


class Job(NamedTuple):
    observable: Observable
    domain: Domain
    elements: Elements
    inputs: Inputs
    #: Fields for the grid to remember, which cannot be worked out again under `jit`.
    remembered: dict[str, Any] | None = None
    #: An absolute error of each element that the check cannot see.
    unseen: Array | None = None
    #: The levels, if a first solve has found them.
    levels: np.ndarray | None = None


class Answer(NamedTuple, Generic[Values]):
    """Flat results. Failed elements hold finite numbers until they pass through `shown`."""

    measured: Measured[Values]
    grid: Grid
    shape: tuple[int, ...]
    #: A zero whose derivative is NaN if the grid fails that of any element; or None.
    doubt: Array | None = None

    @property
    def values(self) -> Values:
        return self.measured.values

    @property
    def errors(self) -> Values:
        return self.measured.errors

    @property
    def ok(self) -> Array:
        return self.measured.status == 0

    def shown(self, x: Array) -> jax.Array:
        return nan_where(~self.ok.reshape(self.shape), x.reshape(self.shape + x.shape[1:]))

    def kept(self, tree: T) -> T:
        """What a result keeps for its wavefunctions, which have derivatives only if it has."""
        if fitting_mode.only_planning():
            return released(stop_gradient(tree))
        if (zero := self.doubt) is None:
            return tree
        return jax.tree.map(
            lambda x: x + zero if isinstance(x, Tracer) and x.dtype.kind in "fc" else x, tree
        )

    def common(self, error: Array) -> dict[str, Any]:
        """The keyword arguments of every result."""
        status = self.measured.status
        estimated = (status == 0) | (status == Status.INACCURATE) | (status == Status.ROUND_OFF)
        error, status = (
            x.reshape(self.shape) for x in (xp.where(estimated, error, np.nan), status)
        )
        if on_host(error, status):
            error, status = jax.device_put((error, status))
        return {"error": error, "status": status, "grid": self.grid}


def _equal_grid(steps: int, domain: Domain, method: Method) -> Grid:
    segments, inner = equal_steps(steps, domain, method.fewest, method.most)
    panels = tuple(s._replace(steps=-(-s.steps * method.cost // 4)) for s in segments)
    return Grid(
        segments,
        panels,
        inner,
        signature(domain),
        method.family,
        int(steps * method.radians),
        True,
        **closure(domain),
    )


def _given_grid(grid: object, domain: Domain, method: Method) -> Grid:
    if isinstance(grid, int | np.integer) and not isinstance(grid, bool):
        return _equal_grid(int(grid), domain, method)
    if not isinstance(grid, Grid):
        raise TypeError(
            f"grid must be None, a Python integer or the grid of an earlier result, not {grid!r}."
        )
    if grid._family != method.family:
        raise ValueError(
            f"This grid was made for {grid._family}, and method={method.name!r} cannot use it. "
            "Pass the method that made it, or choose a grid for this one with grid=None."
        )
    if grid._made_for != signature(domain) or grid != replace(grid, **closure(domain)):
        raise ValueError(
            "This grid was made for a problem with another number of breakpoints or another kind "
            "of end. Choose one for this problem with grid=None."
        )
    return grid


def _jumps(profile: Profile) -> str:
    places = [
        f"{profile.domain.position(np.array(b.position)):.12g}" for b in profile.breaks if b.jump
    ]
    listed = ", ".join(places[:6]) + ", …" * (len(places) > 6)
    what = "V, kinetic or weight" if profile.domain.medium else "The potential"
    return f"{what} jumps at {listed}, which is not among the breakpoints." if places else ""


def _chooser(
    solver: Solver, job: Job, inputs: Inputs, valid: np.ndarray, tol: float
) -> Callable[[float], tuple[Grid, Measured]]:
    """`choose` for the plain `solver` and `inputs`, as a function of its factor."""
    # Invalid elements borrow the inputs of a valid one, so that they ask nothing of the grid.
    if not valid.all():
        inputs = inputs.pick(np.where(valid, np.arange(len(valid)), valid.argmax()))
    profile = solver.observable.profile(solver.domain, tol, *inputs)
    if message := _jumps(profile):
        if transforming() and not fitting_mode.only_planning():
            message += " A derivative cannot follow it unless you declare it with breakpoints=."
            raise failure(Status.INACCURATE, message)
        warn(f"{message} It is handled here; declare it with breakpoints= before you move it.")
    *parameters, l = parameters_of(job.domain, job.inputs)
    needs = solver.observable.needs(profile, *inputs)
    if parameters and job.domain.traced and not job.observable.counts:
        if job.levels is not None and job.levels.size:
            # WKB may be far off near a threshold, and a change that grows outward shows that.
            reach = max(needs.reach, needs.energies.max())
            needs = needs._replace(energies=np.quantile(job.levels, [0, 0.5, 1]), reach=reach)
        domain = with_planned_change(solver.domain, profile, needs)
        profile = solver.observable.profile(domain, tol, *inputs)
    # A change in l is one in an inverse square, which is singular at the origin.
    profile.regular &= l is None
    return partial(choose, solver, profile, needs, inputs, tol)


def _diagnosis(domain: Domain, options: Options, cause: Status) -> str:
    """What a survey of the potential adds to a failure on a given grid."""
    surveyed = cause in (Status.INACCURATE, Status.INVALID_POTENTIAL) and domain.channels is None
    if options.grid is None or not surveyed:
        return ""
    try:
        return _jumps(profile_of(domain.without_derivatives(), options.tol or 1e-9))
    except SolveError as error:
        return str(error).removesuffix(cause.message).strip()


def raise_first(
    domain: Domain,
    elements: Elements,
    options: Options,
    status: Array,
    relative: Array | None = None,
    unseen: tuple[Array, Array] | None = None,
) -> None:
    """Raise for the first failed element, if that is wanted and can be known.

    `unseen` is the error from features that the grid misses, and the place of one.
    """
    if (
        not options.throw
        or 0 in elements.shape
        or (known := peek(status)) is None
        or not known.any()
    ):
        return
    failed = np.flatnonzero(known)
    cause, index = Status(int(known[failed[0]])), np.unravel_index(failed[0], elements.shape or 1)
    given = [(argument.name, peek(argument.given)) for argument in elements.arguments]
    values = ", ".join(
        f"{name} = {np.broadcast_to(x, elements.shape or 1)[index]:.10g}"
        for name, x in given
        if x is not None
    )
    place = f"Element {list(map(int, index))}" if elements.shape else "The solve"
    parts = [f"{place} ({values}) failed." if values else f"{place} failed.", cause.message]
    parts.append(_diagnosis(domain, options, cause) if domain.concrete else "")
    missed, where = jax.tree.map(peek, unseen) if unseen else (None, None)
    if missed is not None and missed[failed[0] % len(missed)] > (options.tol or np.inf):
        parts.append(
            f"The grid does not see a feature of V near {where:.3g}. Choose one for this very "
            "problem with grid=None, and declare breakpoints around the feature if it is narrow."
        )
    if cause in (Status.INACCURATE, Status.ROUND_OFF) and (error := peek(relative)) is not None:
        parts.append(f"The estimate is {error[failed[0]]:.1e} against tol = {options.tol:g}.")
        parts.append(_TAIL_HINT if domain.reach else "")
    if known.size > 1:
        parts.append(f"{failed.size} of {known.size} failed; throw=False returns them as NaN.")
    raise failure(cause, " ".join(filter(None, parts)))


def _on_plain_values(
    job: Job, solver: Solver, options: Options, grid: Grid | None, status: Array
) -> tuple[Grid, Measured, Any]:
    """The grid, the results without derivatives, and which of their derivatives it fails."""
    inputs, status = jax.tree.map(peek, (job.inputs, status))
    plain = solver._replace(domain=job.domain.without_derivatives())
    checked = options.tol is not None and not job.observable.counts

    def judged(grid: Grid, measured: Measured) -> tuple[Grid, Measured, Any]:
        measured = measured._replace(status=first(status, measured.status))
        if not checked or options.tol is None:
            return grid, measured, None
        return grid, measured, failed_derivatives(solver, grid, job.inputs, measured, options.tol)

    cause = FINE
    if grid is None and not status.all():
        try:
            assert options.tol is not None
            choice = _chooser(plain, job, inputs, status == 0, options.tol)
            found = judged(*choice(1.0))
        except SolveError as error:
            if options.throw:
                raise
            cause = np.array(error.status, np.int32)
        else:
            if _count(found[2]) and _FINER * found[0].steps <= solver.method.most / 2:
                finer = judged(*choice(_FINER))
                better = _count(finer[2]) < _count(found[2])
                found = (
                    finer
                    if better and _count(finer[1].status) <= _count(found[1].status)
                    else found
                )
            return found
    if grid is None:
        grid = _equal_grid(16 * (len(job.domain.breakpoints) + 1), job.domain, options.method)
    measured = plain.measure(grid, inputs, options.tol)
    return judged(grid, measured._replace(status=first(cause, measured.status)))


def _count(failures: Any) -> int:
    return sum(map(np.count_nonzero, jax.tree.leaves(failures)))


def _measure(
    job: Job, solver: Solver, options: Options, status: Array
) -> tuple[Grid, Measured, Any]:
    """The grid, the results, and their `doubt`.

    Whatever is concrete is first solved without derivatives.
    """
    inputs, grid, tol = job.inputs, options.grid, options.tol
    leaves = jax.tree.leaves(stop_gradient(inputs))
    grid = None if grid is None else _given_grid(grid, job.domain, options.method)
    if grid is not None and not (job.domain.concrete and on_host(leaves) and job.domain.on_cpu):
        measured = solver.measure(grid, inputs, tol)
        measured = measured._replace(status=first(status, measured.status))
        if tol is None or job.observable.counts:
            return grid, measured, None
        return grid, measured, deferred_doubt(solver, grid, inputs, measured, tol)
    if not job.domain.concrete or any(peek(x) is None for x in (*leaves, status)):
        raise ValueError(NEEDS_GRID)

    grid, measured, failures = _on_plain_values(job, solver, options, grid, status)
    if _count(failures):
        warn(_NOT_CARRIED if options.grid is None else _NOT_CARRIED_BY_GIVEN)
    if not (job.domain.traced or in_jax(inputs)) or fitting_mode.only_planning():
        return grid, measured, None
    own = doubt(failures, parameters_of(job.domain, inputs)) if _count(failures) else None
    return grid, solver.differentiate(grid, inputs, measured), own


def _with_doubt(values: Any, doubts: Any) -> Any:
    return type(values)(
        *(
            x if zero is None else x + zero.reshape(-1, *[1] * (x.ndim - 1))
            for x, zero in zip(values, doubts, strict=True)
        )
    )


def solve(job: Job, options: Options) -> Answer:
    status, tol = job.elements.status, options.tol
    raise_first(job.domain, job.elements, options, status)
    solver = Solver(job.observable, job.domain, method_for(job.domain, options.method))
    grid, measured, doubts = _measure(job, solver, options, status)
    unseen = None
    if tol is not None:
        reused = None if options.grid is None else grid
        unseen = unseen_error(solver, reused, job.inputs, measured)
        measured = with_error(measured, unseen[0] + (0 if job.unseen is None else job.unseen), tol)
    if doubts is not None:
        measured = measured._replace(values=_with_doubt(measured.values, doubts))
        doubts = sum(x.sum() for x in jax.tree.leaves(doubts))
    if 0 in job.elements.shape:
        measured = jax.tree.map(lambda x: x[:0], measured)
    raise_first(job.domain, job.elements, options, measured.status, measured.relative, unseen)
    if job.remembered is not None:
        grid = replace(grid, **job.remembered)
    if options.grid is None:
        fitting_mode.note(grid)
    return Answer(measured, grid, job.elements.shape, doubts)


def require_real(domain: Domain, solver: str) -> None:
    if domain.absorbing:
        raise ValueError(f"{solver} needs a real potential. Use poles for a complex one.")
