"""The command `levels`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._boundaries.asymptote import NoLimit
from .._core.status import MAX_L, MAX_N, SolveError, Status, failure, warn
from .._equation import Radial, evaluate
from .._io.table import read_table
from .._observables.bound_states import bound_states, count_states
from .._observables.states import BoundStates
from ..potentials import Tabulated
from .options import Common, numbers, with_common
from .output import in_parts, report

#: A table has levelled off if its tail would add less than this fraction of its depth.
_LEVELLED = 0.03
_MOST_LEVELS = 5000
_COLUMNS = ("n", "l", "energy", "error", "r_mean", "rotational_constant")


def _columns(text: str | None) -> Any:
    if text is None:
        return None
    names = [name.strip() for name in text.split(",")]
    if len(names) != 2 or "0" in names:
        raise ValueError("--columns takes two header names or numbers from 1, such as 1,3.")
    return tuple(int(name) - 1 if name.isdecimal() else name for name in names)


def _from_table(
    common: Common,
    r: np.ndarray,
    values: np.ndarray,
    power: np.ndarray,
    limit: float | None,
    degree: Any,
) -> tuple[Radial, float]:
    """The problem, with the extrapolations that suit the table, and the highest energy to list."""
    if common.mass is None and common.kinetic is None:
        raise ValueError("--table needs --mass, --length and --energy-unit, or else --kinetic.")
    if r[0] < 0:
        raise ValueError(f"The table starts at r = {r[0]:g}, but radii cannot be negative.")
    left: Any = "wall" if len(r) > 1 and values[0] > values[1] else "flat"
    table = partial(Tabulated, r, values, left=left, degree=degree)
    curve, r_max, below = table(right="power", power=power.tolist(), limit=limit), np.inf, np.inf
    asymptote = float(evaluate(curve, np.array([1e100]))[0])
    right = f"an {', '.join(f'r^-{p:g}' for p in power)} tail to {asymptote:.10g}"
    if (
        limit is None
        and asymptote - values[-1] > _LEVELLED * (values[-1] - values.min())
        and values[-1] > values[-2]
    ):
        curve, r_max, below = table(right="wall"), 3 * r[-1], values[-1]
        right = f"a wall. It has not levelled off, so only levels below {below:.10g} are listed"
    start = "an exponential wall" if left == "wall" else "a constant"
    print(
        f"The table is a spline of degree {curve.degree}. It goes on to the left as {start}, and "
        f"to the right as {right}.",
        file=sys.stderr,
    )
    return common.problem(curve, r_max), below


def _count(problem: Radial, below: float, l: int, most: int | None, common: Common) -> int:
    try:
        count = min(int(count_states(problem, below, l, **common.solver)), most or MAX_N + 1)
    except (NoLimit, SolveError) as error:
        if getattr(error, "status", Status.ENDLESS) != Status.ENDLESS:
            raise
        if most is None:
            kind = ValueError if problem.coulomb else NoLimit
            raise kind(f"{error} Pass --count or --below to list some levels.") from None
        count = most
    if count > _MOST_LEVELS:
        raise ValueError(
            f"That is {count} levels or more, and the limit is {_MOST_LEVELS}. Pass --count, or "
            "check the units."
        )
    return count


def _solved(problem: Radial, count: int, l: int, common: Common) -> list[tuple[BoundStates, int]]:
    """Batches of levels, each with the number of them to list."""
    parts = []
    for n in in_parts(np.arange(count), 64) if count else ():
        states = bound_states(problem, n, l, throw=False, **common.solver)
        failed = np.flatnonzero(states.status)
        parts.append((states, int(failed[0]) if failed.size else len(n)))
        if failed.size:
            level, cause = n[failed[0]], Status(int(states.status[failed[0]]))
            if cause != Status.TRUNCATED or not level:
                raise failure(cause, f"Level n = {level}, l = {l} failed. {cause.message}")
            warn(f"The list stops before level n = {level}, l = {l}. {cause.message}")
            break
    if not count:
        print(f"There are no bound levels with l = {l}.", file=sys.stderr)
    return parts


def _orders(items: list[str]) -> list[int]:
    """As `numbers`, and first:last for every l between."""
    texts = ",".join(items).split(",")
    for index, text in enumerate(texts):
        first, _, last = text.partition(":")
        if first.strip().isdecimal() and last.strip().isdecimal():
            texts[index] += f":{abs(int(last) - int(first)) + 1}"
    found = numbers(texts, "--l")
    if not ((abs(found - found.round()) < 1e-9) & (found >= 0) & (found <= MAX_L)).all():
        raise ValueError(f"--l takes whole numbers from 0 to {MAX_L}.")
    return found.round().astype(int).tolist()


@with_common
def levels(
    common: Common,
    *,
    table: Annotated[Path | None, Option(metavar="FILE", help="A text table of r and V.")] = None,
    l: Annotated[list[str], Option("--l", help="Angular momenta, such as 0,2,4 or 0:10.")] = ["0"],
    below: Annotated[float | None, Option(help="List only the levels below this energy.")] = None,
    count: Annotated[
        int | None, Option(min=1, help="List at most this many levels for each l.")
    ] = None,
    columns: Annotated[
        str | None, Option(help="The table's columns of r and V: names, or numbers from 1.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="The table's decimal mark, if it is ambiguous.")
    ] = None,
    tail_power: Annotated[
        str, Option(help="Beyond the table, V is limit - C/r^power. Several: 6,8,10.")
    ] = "6",
    degree: Annotated[
        int | None, Option(help="That of the table's spline. [default: by cross-validation]")
    ] = None,
    limit: Annotated[
        float | None, Option(help="The tail's limit. [default: from its last rows]")
    ] = None,
) -> None:
    """List the bound levels, with their mean radius and rotational constant."""
    if table is not None and (common.potential is not None or common.param):
        raise ValueError("Give either --table or --potential, not both.")
    if table is None:
        problem, top = common.problem(), np.inf
    else:
        mark: Any = decimal
        rows = read_table(table, columns=_columns(columns), decimal=mark)
        problem, top = _from_table(
            common, *rows, numbers([tail_power], "--tail-power"), limit, degree or "auto"
        )
    top, orders = top if below is None else float(np.minimum(top, below)), _orders(l)
    parts = [
        (order, *part)
        for order in orders
        for part in _solved(problem, _count(problem, top, order, count, common), order, common)
    ]

    curve, batches = problem.potential, []
    for order, states, size in parts:
        fields: list[Any] = [
            states._kept.n.astype(int),
            np.full(size, order),
            states.energy,
            states.error,
        ]
        fields += map(states.expectation, (lambda r: r, lambda r: problem.kinetic / r**2))
        if isinstance(curve, Tabulated):
            fields.append(curve.interpolation_error(states))
        batches.append([np.asarray(field)[:size] for field in fields])
    names = _COLUMNS + ("interpolation_error",) * (table is not None)
    results = {
        name: np.concatenate([np.zeros(0, int), *(batch[index] for batch in batches)])
        for index, name in enumerate(names)
    }

    def draw(plot: Any, ax: Any) -> None:
        order, states, _ = parts[0] if parts else (orders[0], None, 0)
        plot.potential(problem, states, l=order, ax=ax)
        if common.mass is not None:
            ax.set_xlabel(f"r ({common.length})", parse_math=False)
            ax.set_ylabel(f"energy ({common.energy_unit})", parse_math=False)

    report(common, results, draw)
