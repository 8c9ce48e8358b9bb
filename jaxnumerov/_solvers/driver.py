"""What every solver does around its observable: find a grid, solve, and report failures."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import fitting_mode
from .._core.arrays import AnyArray, namespace, on_host, peek, transforming
from .._core.derivatives import conceal
from .._core.status import SolveError, Status, failure, first, warn
from .._grids.grid import Grid, equal_steps, given_grid
from .._grids.planner import Needs, plan
from .._grids.samples import Snapshot, evaluate, snapshot
from .._grids.terrain import Terrain, known
from .._problems import Domain
from .arguments import Elements, Options
from .measure import Arrays, Measured, Observable, measure, s_waves
from .refine import refine, slack

#: Wavefunctions are computed on the grid with each step split in this many.
WAVE_REFINEMENT = 4


#: What a grid must serve, given the valid concrete inputs.
NeedsOf = Callable[[Terrain, Arrays], Needs]


class Job(NamedTuple):
    observable: Observable
    domain: Domain
    elements: Elements
    needs: NeedsOf
    #: The last partial wave, for the grid to remember.
    l_max: int | None = None


class Answer(NamedTuple):
    """Flat results. Failed elements hold finite numbers until they pass through `shown`."""

    measured: Measured
    grid: Grid
    shape: tuple[int, ...]

    def shown(self, x: AnyArray) -> AnyArray:
        return conceal(x.reshape(self.shape), self.measured.status.reshape(self.shape) != 0)

    def value(self, name: str) -> AnyArray:
        return self.shown(self.measured.values[name])

    def common(self, error: AnyArray) -> dict[str, Any]:
        """The fields that every result has."""
        status = self.measured.status
        estimated = (status == 0) | (status == Status.INACCURATE) | (status == Status.ROUND_OFF)
        fields = (namespace(error, status).where(estimated, error, np.nan), status)
        error, status = (x.reshape(self.shape) for x in fields)
        if on_host(error, status):
            error, status = jax.device_put((error, status))
        return {"error": error, "status": status, "grid": self.grid}


def concrete(domain: Domain) -> Domain:
    """`domain` without derivatives. Its functions are sampled through `known`."""
    ends, kinetic, coulomb, points = jax.tree.map(
        known, (domain.ends, domain.kinetic, domain.coulomb, domain.breakpoints)
    )
    potential, spin_orbit = (
        function and (lambda r, function=function: known(evaluate(function, r)))
        for function in (domain.potential, domain.spin_orbit)
    )
    fields = {"ends": ends, "kinetic": kinetic, "coulomb": coulomb, "breakpoints": points}
    return replace(domain, potential=potential, spin_orbit=spin_orbit, **fields)


def _jumps(terrain: Terrain) -> str:
    places = [f"{b.position:.12g}" for b in terrain.breaks if b.jump]
    listed = ", ".join(places[:6]) + ", …" * (len(places) > 6)
    return f"The potential jumps at {listed}, which is not among the breakpoints." if places else ""


def _probe(domain: Domain) -> list[AnyArray]:
    """The problem's functions at one point, to learn their type."""
    r = domain.ends[1].reshape(1)
    r = r if on_host(r) else jax.lax.stop_gradient(r)
    return [evaluate(f, r) for f in (domain.potential, domain.spin_orbit) if f is not None]


def is_complex(domain: Domain) -> bool:
    return any(np.issubdtype(x.dtype, np.complexfloating) for x in _probe(domain))


def require_real(domain: Domain, solver: str) -> None:
    if is_complex(domain):
        raise ValueError(f"{solver} needs a real potential. Use poles for a complex one.")


def _differentiated(domain: Domain) -> bool:
    return not on_host(_probe(domain))


def _choose(job: Job, options: Options) -> tuple[Grid, Measured | None]:
    """A grid, and the results on it if they were found on the way."""
    assert options.tol is not None
    domain, inputs = concrete(job.domain), jax.tree.map(known, job.elements.safe)
    valid = known(job.elements.status) == 0
    stand_in = equal_steps(16 * (len(domain.breakpoints) + 1), domain)
    if not valid.any():
        return stand_in, None
    # Invalid elements borrow the inputs of a valid one, so that they ask nothing of the grid.
    inputs = {name: np.where(valid, x, x[valid.argmax()]) for name, x in inputs.items()}
    terrain = Terrain(domain, options.tol, min(inputs["l"].max(), 16) / 2)
    if message := _jumps(terrain):
        if transforming():
            message += " A derivative cannot follow it unless you declare it with breakpoints=."
            raise failure(Status.INACCURATE, message)
        warn(f"{message} It is handled here; declare it with breakpoints= before you move it.")
    grid = plan(terrain, job.needs(terrain, inputs), options.tol * slack(1) / slack(len(valid)))

    def on(grid: Grid, inputs: Arrays) -> Measured:
        return measure(job.observable, domain, inputs, options.method, options.tol, grid)

    return refine(on, inputs, grid, options.method.order, options.tol)


def _diagnosis(job: Job, options: Options, cause: Status) -> str:
    """What a survey of the potential adds to a failure on a given grid."""
    if options.grid is None or cause not in (Status.INACCURATE, Status.INVALID_POTENTIAL):
        return ""
    try:
        return _jumps(Terrain(concrete(job.domain), options.tol or 1e-9))
    except SolveError as error:
        return str(error).removesuffix(cause.message).strip()


def raise_first(job: Job, options: Options, status: AnyArray, relative: AnyArray = None) -> None:
    """Raise for the first failed element, if that is wanted and can be known."""
    if not options.throw or (status := peek(status)) is None or not status.any():
        return
    failed = np.flatnonzero(status)
    index, shape = failed[0], job.elements.shape
    cause = Status(int(status[index]))
    given = {name: peek(x) for name, x in job.elements.given.items()}
    values = ", ".join(f"{name} = {x[index]:.10g}" for name, x in given.items() if x is not None)
    place = f"Element {list(map(int, np.unravel_index(index, shape)))}" if shape else "The solve"
    parts = [
        f"{place} ({values}) failed." if values else f"{place} failed.",
        cause.message,
        _diagnosis(job, options, cause),
    ]
    if cause in (Status.INACCURATE, Status.ROUND_OFF) and (error := peek(relative)) is not None:
        parts.append(f"The estimate is {error[index]:.1e} against tol = {options.tol:g}.")
    if status.size > 1:
        parts.append(f"{failed.size} of {status.size} failed; throw=False returns them as NaN.")
    raise failure(cause, " ".join(filter(None, parts)))


def _grid(job: Job, options: Options) -> tuple[Grid, Measured | None, int]:
    """The grid, any results on it so far, and a status that applies to all elements."""
    if options.grid is not None:
        return given_grid(options.grid, job.domain), None, 0
    try:
        return *_choose(job, options), 0
    except SolveError as error:
        if options.throw:
            raise
        return equal_steps(16 * (len(job.domain.breakpoints) + 1), job.domain), None, error.status


def solve(job: Job, options: Options, extras: Callable[[Arrays], Arrays] = dict) -> Answer:
    """Solve `job`. `extras` extends its inputs with values that do not depend on the grid.

    An extra named "status" marks further invalid elements.
    """
    elements = job.elements
    empty = 0 in elements.shape
    if empty:
        # One invalid stand-in gives the results their types.
        safe = {k: np.full(1, k not in ("l", "n"), x.dtype) for k, x in elements.safe.items()}
        elements = elements._replace(safe=safe, status=np.array([Status.INVALID_ENERGY], np.int32))
    else:
        raise_first(job, options, elements.status)
    inputs = extras(elements.safe)
    elements = elements._replace(
        safe=inputs, status=first(elements.status, inputs.pop("status", 0))
    )
    job = job._replace(elements=elements)
    grid, found, overall = _grid(job, options)
    if found is not None:
        elements = elements._replace(status=known(elements.status))
    measured = found
    if found is None or not on_host(job.domain, inputs) or _differentiated(job.domain):
        tol = options.tol if found is None else None
        measured = measure(job.observable, job.domain, inputs, options.method, tol, grid)
        measured = measured if found is None else found._replace(values=measured.values)
    assert measured is not None
    measured = measured._replace(status=first(elements.status, np.int32(overall), measured.status))
    if empty:
        measured = jax.tree.map(lambda x: x[:0], measured)
    raise_first(job, options, measured.status, measured.relative)
    if job.l_max is not None:
        grid = replace(grid, _l_max=job.l_max)
    if options.grid is None:
        fitting_mode.note(grid)
    return Answer(measured, grid, elements.shape)


def for_wavefunctions(job: Job, answer: Answer) -> Snapshot:
    return snapshot(job.domain, answer.grid, WAVE_REFINEMENT, s_waves(job.elements.safe))


def energy_unit(domain: Domain) -> AnyArray:
    """An energy at which any grid will do, to stand in for an invalid one."""
    unit = domain.kinetic / (domain.ends[1] - domain.ends[0]) ** 2
    return unit if on_host(unit) else jax.lax.stop_gradient(unit)
