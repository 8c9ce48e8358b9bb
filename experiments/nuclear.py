"""The Koning-Delaroche model beside jitr, which needs Python 3.12.

`samples` carries 1,000 samples of the coefficients to angular distributions. Each program runs in a
process of its own, at its cheapest setting that meets the goal on a few checked samples.
`agreement` compares the two on five nuclei, for both nucleons, from 1 to 200 MeV.
"""

import argparse
import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

ANGLES = np.radians(np.arange(10, 171, 5))
NUCLEI = [(24, 12), (56, 26), (90, 40), (120, 50), (209, 83)]
ENERGIES = [1.0, 5.0, 14.0, 65.0, 200.0]
#: The sampled coefficients by our name and by jitr's, where * is the projectile, and their relative
#: standard deviations.
SAMPLED = {
    "v1_0": ("v1_0", 0.02),
    "rv_0": ("rv_0", 0.01),
    "av_0": ("av_0", 0.03),
    "w1*_0": ("w1_0", 0.1),
    "d1_0": ("d1_0", 0.1),
    "rd_0": ("rd_0", 0.01),
    "ad*_0": ("ad_0", 0.03),
    "vso1_0": ("Vso1_0", 0.1),
}
LEAD, ENERGY, SAMPLES, CHECKED = (208, 82), 30.0, 1000, 5
#: The choices for each setting, from the cheapest on. Ours is `tol`. jitr's are the last partial
#: wave, the channel radius in fm, and the size of the basis.
SETTINGS: dict[str, list[Any]] = {
    "jaxnumerov": [[1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9]],
    "jitr": [range(18, 37, 2), range(14, 23), [30, 35, 40, 45, 50, 60, 70, 80, 100, 130, 160]],
}


def factors(count: int) -> np.ndarray:
    """(count, coefficients) each sample over the published value."""
    spreads = [spread for _, spread in SAMPLED.values()]
    return np.random.default_rng(0).normal(1, spreads, (count, len(spreads)))


def shorten_jitr_setup() -> None:
    """Where nothing is timed, this saves many minutes and gigabytes, and changes only round-off.

    jitr asks mpmath for each Coulomb function a dozen times. It also builds the free matrices of
    all l as one array, though they are linear in l(l + 1).
    """
    from jitr.rmatrix import Solver
    from jitr.utils.free_solutions import CoulombAsymptotics as waves

    def free_matrices(solver: Solver, radius: float, orders: np.ndarray, coupled: bool) -> list:
        first, second = whole(solver, radius, np.arange(2), coupled=coupled)
        return [first + l * (l + 1) / 2 * (second - first) for l in orders]

    whole, Solver.free_matrix = Solver.free_matrix, free_matrices
    waves.F, waves.G = (staticmethod(functools.cache(f)) for f in (waves.F, waves.G))


def jitr_solver(
    nucleon: str,
    target: tuple[int, int],
    energy: float,
    l_max: int,
    radius: float,
    basis: int,
    relativistic: bool = False,
    coulomb: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Callable[[np.ndarray], Any]:
    """From one row of `factors` to jitr's cross sections. `coulomb` replaces the model's own."""
    from jitr import reactions, rmatrix, xs
    from jitr.optical_potentials import kduq

    projectile = (1, int(nucleon == "p"))
    reaction = reactions.ElasticReaction(target, projectile)
    motion = reaction.kinematics(energy, relativistic)
    workspace = xs.elastic.DifferentialWorkspace.build_from_system(
        reaction, motion, radius, rmatrix.Solver(basis), l_max, ANGLES, 0.0
    )
    model, published, r = kduq.KDUQ(projectile), kduq.get_kd03(projectile), workspace.radial_grid()
    places = [model.params.index(name) for name, _ in SAMPLED.values()]

    def solve(row: np.ndarray) -> Any:
        coefficients = published.copy()
        coefficients[places] *= row
        central, spin_orbit, own = model(r, reaction, motion, *coefficients)
        return workspace.xs(central, spin_orbit, own if coulomb is None else coulomb(r))

    return solve


def our_solver(nucleon: str, tol: float) -> Callable[..., Any]:
    """From one row of `factors`, and a grid, to our cross sections."""
    from jaxnumerov import nuclear

    published, names = nuclear.KoningDelaroche(), [x.replace("*", nucleon) for x in SAMPLED]

    def solve(row: Any, grid: Any = None) -> Any:
        changed = {name: getattr(published, name) * row[i] for i, name in enumerate(names)}
        model = nuclear.KoningDelaroche(**changed)
        return nuclear.elastic(nucleon, LEAD, ENERGY, ANGLES, model=model, tol=tol, grid=grid)

    return solve


def shared_grid(nucleon: str, tol: float) -> Any:
    """One for a finer tolerance has room for the samples, each of which is checked at `tol`."""
    return our_solver(nucleon, tol / 10)(np.ones(len(SAMPLED))).grid


def sampler(program: str, nucleon: str, setting: Any) -> Callable[[np.ndarray], np.ndarray]:
    """From `factors` to the differential cross sections."""
    if program == "jitr":
        solve = jitr_solver(nucleon, LEAD, ENERGY, *setting)
        return lambda rows: np.array([solve(row).dsdo for row in rows])
    import jax

    solve, grid = our_solver(nucleon, *setting), shared_grid(nucleon, *setting)
    compiled = jax.jit(jax.vmap(lambda row: solve(row, grid).differential))
    return lambda rows: np.asarray(compiled(rows))


def one_run(program: str, nucleon: str, setting: Any, path: str) -> None:
    """The whole job, and then the same samples once more. It saves the moment when each ended."""
    solve, rows = sampler(program, nucleon, setting), factors(SAMPLES)
    values, ended, used = solve(rows), time.time(), time.process_time()
    solve(rows)
    again = [time.time() - ended, time.process_time() - used]
    np.savez(path, values=values, ended=ended, used=used, again=again)


def samples(nucleon: str, goal: float) -> None:
    """The reference is ours at `tol` = 1e-11, and jitr's largest basis confirms it."""
    rows = factors(SAMPLES)[:CHECKED]
    exact = np.array([our_solver(nucleon, 1e-11)(row).differential for row in rows])

    def error(values: np.ndarray) -> float:
        return float(abs(values[:CHECKED] / exact - 1).max())

    def plain(program: str, setting: Any) -> np.ndarray:
        if program == "jitr":
            return sampler(program, nucleon, setting)(rows)
        solve, grid = our_solver(nucleon, *setting), shared_grid(nucleon, *setting)
        return np.array([solve(row, grid).differential for row in rows])

    def cheapest(program: str) -> list[Any]:
        """Each setting in turn is lowered as far as the goal allows."""
        setting = [choices[-1] for choices in SETTINGS[program]]
        for i, choices in enumerate(SETTINGS[program]):
            trials = ([*setting[:i], x, *setting[i + 1 :]] for x in choices)
            # The earlier settings leave half of the goal to the last.
            allowed = goal if i == len(setting) - 1 else goal / 2
            setting = next((x for x in trials if error(plain(program, x)) <= allowed), setting)
        return setting

    print(f"{nucleon} + 208Pb at {ENERGY:g} MeV, {SAMPLES} samples, {len(ANGLES)} angles")
    print("The times in brackets are those of the processor, summed over its cores.")
    print(f"The reference differs from jitr's best by {error(plain('jitr', (36, 22, 160))):.0e}.\n")
    print("| Program | Setting | Error | Start to end, s | Compiled, s |\n|---|---|---|---|---|")
    for program in SETTINGS:
        setting = cheapest(program)
        with tempfile.TemporaryDirectory() as folder:
            path, start = str(Path(folder) / "run.npz"), time.time()
            job = json.dumps([program, nucleon, setting, path])
            subprocess.run([sys.executable, "-m", "experiments.nuclear", "--run", job], check=True)
            with np.load(path) as run:
                assert np.isfinite(run["values"]).all()
                times = "{:.1f} ({:.1f}) | {:.3f} ({:.3f})".format(
                    run["ended"] - start, run["used"], *run["again"]
                )
                print(f"| {program} | {setting} | {error(run['values']):.0e} | {times} |")


def smooth_charge(charge: int, r: np.ndarray) -> np.ndarray:
    """A Coulomb potential in MeV that has no kink, as the model's has at the edge of its sphere."""
    return 1.43996455 * charge * special.erf(r / 5) / r


def _differences(
    nucleon: str,
    target: tuple[int, int],
    energy: float,
    basis: int,
    relativistic: bool,
    smooth: bool,
) -> list[float]:
    """In dσ/dΩ, the analysing power and the reaction cross section, taken as at least 1e-3 mb."""
    from jaxnumerov import nuclear

    def smoothed(*arguments: Any) -> tuple[Any, Any]:
        central, spin_orbit = nuclear.KoningDelaroche()(*arguments)
        return sum(central.terms[:-1]) + coulomb, spin_orbit

    coulomb = functools.partial(smooth_charge, target[1]) if smooth else None
    case, model = (nucleon, target, energy), smoothed if smooth else None
    ours = nuclear.elastic(*case, ANGLES, model=model, relativistic=relativistic)
    radius = 1.25 * target[0] ** (1 / 3) + 16 + 4 * smooth
    l_max = int(nuclear.kinematics(*case, relativistic=relativistic).wavenumber * radius) + 6
    theirs = jitr_solver(*case, l_max, radius, basis, relativistic, coulomb)(np.ones(len(SAMPLED)))
    return [
        abs(theirs.dsdo / ours.differential - 1).max(),
        abs(theirs.Ay - ours.analyzing_power).max(),
        abs(theirs.rxn - ours.reaction) / max(ours.reaction, 1e-3),
    ]


def agreement(basis: int, relativistic: bool) -> None:
    """The largest differences over all the nuclei and angles."""
    print("| Projectile | MeV | dσ/dΩ | Analysing power | Reaction |\n|---|---|---|---|---|")
    cases = [*itertools.product("np", ENERGIES, [False]), ("p", ENERGIES[-1], True)]
    for nucleon, energy, smooth in cases:
        rows = [_differences(nucleon, x, energy, basis, relativistic, smooth) for x in NUCLEI]
        cells = (f"{x:.0e} |" for x in np.max(rows, axis=0))
        print(f"| {nucleon}{', smooth charge' * smooth} | {energy:g} |", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["samples", "agreement"], default="samples")
    parser.add_argument("--projectile", choices=["n", "p"], default="n", help="of the samples")
    parser.add_argument("--goal", type=float, default=1e-4, help="the relative error in dσ/dΩ")
    parser.add_argument("--basis", type=int, default=160, help="jitr's, for the agreement")
    parser.add_argument("--relativistic", action="store_true", help="for the agreement")
    parser.add_argument("--run", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        return one_run(*json.loads(arguments.run))
    shorten_jitr_setup()
    if arguments.what == "samples":
        samples(arguments.projectile, arguments.goal)
    else:
        agreement(arguments.basis, arguments.relativistic)


if __name__ == "__main__":
    main()
