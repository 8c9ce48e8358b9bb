"""The commands `resonances`, `phase-shifts` and `elastic`."""

from typing import Annotated, Any

import numpy as np
from typer import Option

from .._io import formula
from .._observables import elastic as cross_sections
from .._observables import phase_shifts as phases
from .._observables.resonances import find_resonances
from .options import MAX_POINTS, Common, numbers, with_common
from .output import in_parts, report

_LIST = "Numbers such as 1,2,5, or first:last:count."


def _check_size(rows: int) -> None:
    if rows > MAX_POINTS:
        raise ValueError(f"That makes {rows} rows, and the limit is {MAX_POINTS}. Split the run.")


def _gather(results: list[Any], name: str, axis: int = 0) -> Any:
    return np.concatenate([getattr(result, name) for result in results], axis=axis)


@with_common
def resonances(
    common: Common,
    *,
    e_min: Annotated[float, Option(help="The lowest energy.")] = 1.0,
    e_max: Annotated[float, Option(help="The highest energy.")] = 1000.0,
    l: Annotated[int, Option("--l", help="The angular momentum.")] = 0,
) -> None:
    """List the energies at which the phase shift is pi/2 (mod pi)."""
    problem = common.problem()
    roots = find_resonances(problem, e_min, e_max, l, **common.solver)

    def draw(plot: Any, ax: Any) -> None:
        energy = np.union1d(np.geomspace(e_min, e_max, 1000), roots.energy)
        result = phases.phase_shifts(
            problem, energy, l, method=common.method, tol=1e-6, throw=False
        )
        plot.phase_shifts(energy, result, resonances=roots, ax=ax)
        ax.set_xscale("log" if e_max > 50 * e_min else "linear")

    report(common, {"energy": roots.energy, "error": roots.error, "l": l}, draw)


@with_common
def phase_shifts(
    common: Common,
    *,
    energy: Annotated[list[str], Option(help=_LIST)] = ["1:1000:100"],
    l: Annotated[list[str], Option("--l", help=f"Angular momenta. {_LIST}")] = ["0"],
) -> None:
    """List phase shifts, in radians, and the S-matrix."""
    problem, energies, orders = common.problem(), numbers(energy, "--energy"), numbers(l, "--l")
    _check_size(energies.size * orders.size)
    results = [
        phases.phase_shifts(problem, part, orders[:, None], **common.solver)
        for part in in_parts(energies, max(2**16 // len(orders), 1))
    ]
    delta, s_matrix, error = (_gather(results, name, 1) for name in ("delta", "s_matrix", "error"))
    columns = {"energy": energies, "l": orders[:, None].astype(int), "delta": delta.real}
    if np.iscomplexobj(delta):
        columns["delta_imag"] = delta.imag
    columns |= {"s_real": s_matrix.real, "s_imag": s_matrix.imag, "error": error}
    labels = [f"l = {order:g}" for order in orders]
    report(
        common, columns, lambda plot, ax: plot.phase_shifts(energies, delta, labels=labels, ax=ax)
    )


@with_common
def elastic(
    common: Common,
    *,
    energy: Annotated[list[str], Option(help=f"In the centre-of-mass frame. {_LIST}")] = ["30"],
    angles: Annotated[list[str], Option(help=f"In degrees. {_LIST}")] = ["5:180:36"],
    spin_orbit: Annotated[str | None, Option(help="The factor of l.s, as a formula in r.")] = None,
    l_max: Annotated[int | None, Option(help="The last partial wave. [default: enough]")] = None,
) -> None:
    """List cross sections, in length squared, and analysing powers."""
    problem, energies, degrees = (
        common.problem(),
        numbers(energy, "--energy"),
        numbers(angles, "--angles"),
    )
    _check_size(energies.size * degrees.size)
    if not ((degrees >= 0) & (degrees <= 180)).all():
        raise ValueError("--angles must be from 0 to 180 degrees.")
    spin = None if spin_orbit is None else formula.parse(spin_orbit, common.parameters)
    theta = np.radians(degrees)
    results = [
        cross_sections.elastic(problem, part, theta, spin_orbit=spin, l_max=l_max, **common.solver)
        for part in in_parts(energies, 256)
    ]
    columns = {"energy": energies[:, None], "angle": degrees}
    charged = bool(problem.coulomb) or bool(np.isinf(results[0].total).any())
    for name in [
        "differential",
        *["rutherford"] * charged,
        *["analyzing_power"] * bool(spin),
    ]:
        columns[name] = _gather(results, name)
    for name in ["reaction", *["total"] * (not charged), "error"]:
        columns[name] = _gather(results, name)[:, None]
    labels = [f"E = {value:g}" for value in energies[:256]]
    report(
        common,
        columns,
        lambda plot, ax: plot.angular_distribution(theta, results[0], labels=labels, ax=ax),
    )
