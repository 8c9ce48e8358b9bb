"""Solving on one grid, with the error measured against the same grid halved."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import EPS, AnyArray, namespace, on_host, rung, staging
from .._core.roots import precision
from .._core.status import Status, first, flag
from .._grids.grid import Grid
from .._grids.routes import Capacity, blocks_in
from .._grids.samples import Samples, Snapshot, lay_out, snapshot
from .._kernel.equation import cleaned
from .._methods.base import Method
from .._problems import Domain
from .batching import lanes_for, over_elements

Arrays = dict[str, AnyArray]


class Setting(NamedTuple):
    """What an observable is told about the run."""

    method: Method
    #: Whether the scales and doubts of the outcome will be used.
    detailed: bool
    #: How closely to iterate.
    rtol: AnyArray
    #: Whether this is the run on the halved grid.
    checking: AnyArray


class Outcome(NamedTuple):
    """What an observable gives for each element."""

    values: Arrays
    #: For each value that must meet `tol`, what its error is relative to.
    scales: Arrays
    status: AnyArray
    #: A relative error that both grids may share, in units of round-off.
    noise: AnyArray = 16.0
    #: A status that counts only if there is a tolerance.
    doubt: AnyArray = 0


@dataclass(frozen=True)
class Observable:
    evaluate: Callable[[Samples, Setting, Arrays], Outcome]
    #: The value that the checking run gets from the first as the input "hint"; NaN in the first.
    hint: str | None = None
    two_way: bool = False
    #: Numbers held for each element and block.
    footprint: int = 1
    #: The fewest elements to compile for.
    width: int = 16


class Measured(NamedTuple):
    values: Arrays
    errors: Arrays
    #: The largest error in proportion to its scale.
    relative: AnyArray
    status: AnyArray


@dataclass(frozen=True)
class _Run:
    observable: Observable
    method: Method
    detailed: bool

    def __call__(self, shared: Any, inputs: Arrays) -> Outcome:
        samples, status = cleaned(shared[0])
        outcome = self.observable.evaluate(
            samples, Setting(self.method, self.detailed, *shared[1:]), inputs
        )
        finite = reduce(operator.and_, (jnp.isfinite(outcome.values[k]) for k in outcome.scales))
        status = first(status, outcome.status, flag(~finite, Status.INACCURATE))
        outcome = outcome._replace(status=status)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, inputs["l"].shape), outcome)


def capacity(counts: tuple[int, ...], block: int, traced: bool, size: int = 1) -> Capacity | None:
    """Outside `jit`, pad so that the kernel compiles for few sizes. Padding slows derivatives."""
    if staging():
        return None
    blocks = blocks_in(counts, block)
    # Junctions cost little beside a few elements, but not beside many.
    segments = rung(len(counts), 32, 4) if size <= 256 else rung(len(counts), 1, 2)
    return Capacity(rung(blocks, 256, 2) if traced else rung(blocks, 1024, 4), segments)


def run(
    observable: Observable, method: Method, shot: Snapshot, inputs: Arrays, tol: float | None
) -> Outcome:
    """`observable` on one set of samples."""
    room = capacity(shot.counts, method.block, not on_host(shot, inputs), len(inputs["l"]))
    samples = lay_out(shot, method.block, room, two_way=observable.two_way)
    shared = (samples, np.float64(precision(tol)), np.bool_(shot.refinement > 1))
    lanes = lanes_for(len(samples.forward.mask) * observable.footprint)
    # Outside `jit`, one compiled kernel serves with and without an estimate.
    detailed = on_host(shot, inputs) or (tol is not None and shot.refinement == 1)
    return over_elements(
        _Run(observable, method, detailed), shared, inputs, lanes, observable.width
    )


def _compare(tol: float, outcome: Outcome, check: Outcome) -> Measured:
    xp = namespace(outcome, check)
    errors, relative = {}, 0.0
    with np.errstate(all="ignore"):
        for name, scale in outcome.scales.items():
            # Twice the change covers any order of convergence from the first up.
            change = abs(outcome.values[name] - check.values[name])
            errors[name] = 2 * change + EPS * outcome.noise * scale
            relative = xp.maximum(
                relative, xp.where((change == 0) | xp.isinf(scale), 0, 2 * change / scale)
            )
        relative = relative + EPS * outcome.noise
        status = first(
            outcome.status,
            check.status,
            outcome.doubt,
            flag(EPS * outcome.noise > tol, Status.ROUND_OFF),
            flag(~(relative <= tol), Status.INACCURATE),
        )
    return Measured(outcome.values, errors, relative, status)


def _frozen(tree: Any) -> Any:
    return jax.tree.map(lambda x: x if on_host(x) else lax.stop_gradient(x), tree)


def s_waves(inputs: Arrays) -> AnyArray:
    return (inputs["l"] == 0).all()


def measure(
    observable: Observable,
    domain: Domain,
    inputs: Arrays,
    method: Method,
    tol: float | None,
    grid: Grid,
) -> Measured:
    solve = partial(run, observable, method, tol=tol)
    if observable.hint:
        dtype = inputs["guess"].dtype if "guess" in inputs else float
        inputs = {**inputs, "hint": np.full(len(inputs["l"]), np.nan, dtype)}
    outcome = solve(snapshot(domain, grid, 1, s_waves(inputs)), inputs)
    if tol is None:
        unknown = np.full(outcome.status.shape, np.nan)
        errors = dict.fromkeys(outcome.scales, unknown)
        return Measured(outcome.values, errors, unknown, outcome.status)
    fixed = _frozen(outcome)
    if observable.hint:
        inputs["hint"] = fixed.values[observable.hint]
    check = solve(_frozen(snapshot(domain, grid, 2, s_waves(inputs))), _frozen(inputs))
    return _compare(tol, fixed, check)._replace(values=outcome.values)
