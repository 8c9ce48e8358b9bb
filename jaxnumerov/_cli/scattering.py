"""The commands `resonances`, `phase-shifts` and `elastic`."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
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
#: The shared options that describe a problem.
_PROBLEM = (
    *("potential", "r_max", "r_min", "breakpoint", "coulomb"),
    *("kinetic", "mass", "length", "energy_unit"),
)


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


def _refuse_a_formula(common: Common, **own: Any) -> None:
    """The names of the nuclei decide the whole problem, so no other option may describe it."""
    given = [name for name in _PROBLEM if getattr(common, name) != getattr(Common, name)]
    if given := given + [name for name, value in own.items() if value is not None]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} does not go with --projectile, --target and "
            "--lab-energy, which decide the potential and the kinematics. Leave it out."
        )


def _by_names(common: Common, projectile: str, target: str, relativistic: bool) -> Callable:
    """`nuclear.elastic` for these nuclei, with the coefficients that --param gives."""
    from .. import nuclear

    names = [field.name for field in fields(nuclear.KoningDelaroche)]
    if unknown := [name for name in common.parameters if name not in names]:
        raise ValueError(f"The model has no coefficient {unknown[0]}, only {', '.join(names)}.")
    model = nuclear.KoningDelaroche(**common.parameters)
    return partial(nuclear.elastic, projectile, target, model=model, relativistic=relativistic)


@with_common
def elastic(
    common: Common,
    *,
    energy: Annotated[
        list[str] | None, Option(help=f"In the centre-of-mass frame. {_LIST} [default: 30]")
    ] = None,
    angles: Annotated[list[str], Option(help=f"In degrees. {_LIST}")] = ["5:180:36"],
    spin_orbit: Annotated[str | None, Option(help="The factor of l.s, as a formula in r.")] = None,
    l_max: Annotated[int | None, Option(help="The last partial wave. [default: enough]")] = None,
    projectile: Annotated[
        str | None, Option(help="n or p, for the Koning-Delaroche model in place of a formula.")
    ] = None,
    target: Annotated[str | None, Option(help="With --projectile: such as 208Pb.")] = None,
    lab_energy: Annotated[
        list[str] | None, Option(help=f"With --projectile: in MeV. {_LIST}")
    ] = None,
    relativistic: Annotated[
        bool, Option("--relativistic", help="With --projectile: relativistic kinematics.")
    ] = False,
) -> None:
    """List cross sections, in length squared, and analysing powers.

    With --projectile, --target and --lab-energy, they are those of the Koning-Delaroche model, in
    mb and mb/sr, and --param sets its coefficients.
    """
    if named := any(x is not None for x in (projectile, target, lab_energy)) or relativistic:
        if projectile is None or target is None or lab_energy is None:
            raise ValueError("Give all of --projectile, --target and --lab-energy, or none.")
        _refuse_a_formula(common, energy=energy, spin_orbit=spin_orbit)
        solve = _by_names(common, projectile, target, relativistic)
        heading, energies = "lab_energy", numbers(lab_energy, "--lab-energy")
    else:
        problem = common.problem()
        spin = None if spin_orbit is None else formula.parse(spin_orbit, common.parameters)
        solve = partial(cross_sections.elastic, problem, spin_orbit=spin)
        heading, energies = "energy", numbers(energy or ["30"], "--energy")
    degrees = numbers(angles, "--angles")
    _check_size(energies.size * degrees.size)
    if not ((degrees >= 0) & (degrees <= 180)).all():
        raise ValueError("--angles must be from 0 to 180 degrees.")
    theta = np.radians(degrees)
    results = [solve(part, theta, l_max=l_max, **common.solver) for part in in_parts(energies, 256)]
    columns = {heading: energies[:, None], "angle": degrees}
    charged = bool(np.isinf(results[0].total).any())
    for name in [
        "differential",
        *["rutherford"] * charged,
        *["analyzing_power"] * (named or spin_orbit is not None),
    ]:
        columns[name] = _gather(results, name)
    for name in ["reaction", *["total"] * (not charged), "error"]:
        columns[name] = _gather(results, name)[:, None]
    labels = [f"E = {value:g}" for value in energies[:256]]

    def draw(plot: Any, ax: Any) -> None:
        plot.angular_distribution(theta, results[0], labels=labels, ax=ax)
        if named and not charged:
            ax.set_ylabel("dσ/dΩ (mb/sr)")

    report(common, columns, draw)
