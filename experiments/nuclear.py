"""The Koning-Delaroche model beside jitr, which needs Python 3.12.

`samples` carries 1,000 samples of the coefficients to angular distributions. Each program runs in a
process of its own, at its cheapest setting that meets the goal on a few checked samples.
`agreement` compares the two on five nuclei, for both nucleons, from 1 to 200 MeV.
"""

import argparse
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
LEAD, ENERGY, SAMPLES, CHECKED = (208, 82), 30.0, 1000, 10
#: From the cheapest on: our `tol`, and the size of jitr's basis with its channel radius in fm.
SETTINGS: dict[str, list[Any]] = {
    "jaxnumerov": [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8],
    "jitr": [
        (basis, radius)
        for basis in (30, 35, 40, 45, 50, 60, 70, 80, 100, 130, 160)
        for radius in (15, 17, 19, 21)
    ],
}


def factors(count: int) -> np.ndarray:
    """(count, coefficients) each sample over the published value."""
    spreads = [spread for _, spread in SAMPLED.values()]
    return np.random.default_rng(0).normal(1, spreads, (count, len(spreads)))


def jitr_solver(
    nucleon: str,
    target: tuple[int, int],
    energy: float,
    basis: int,
    radius: float,
    relativistic: bool = False,
    ending: float = 1e-9,
) -> Callable[[np.ndarray], Any]:
    """From one row of `factors` to jitr's cross sections."""
    from jitr import reactions, rmatrix, xs
    from jitr.optical_potentials import kduq

    projectile = (1, int(nucleon == "p"))
    reaction = reactions.ElasticReaction(target, projectile)
    motion = reaction.kinematics(energy, relativistic)
    workspace = xs.elastic.DifferentialWorkspace.build_from_system(
        reaction, motion, radius, rmatrix.Solver(basis), int(motion.k * radius) + 6, ANGLES, ending
    )
    model, published, r = kduq.KDUQ(projectile), kduq.get_kd03(projectile), workspace.radial_grid()
    places = [model.params.index(name) for name, _ in SAMPLED.values()]

    def solve(row: np.ndarray) -> Any:
        coefficients = published.copy()
        coefficients[places] *= row
        return workspace.xs(*model(r, reaction, motion, *coefficients))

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


def sampler(program: str, nucleon: str, setting: Any) -> Callable[[np.ndarray], np.ndarray]:
    """From `factors` to the differential cross sections."""
    if program == "jitr":
        solve = jitr_solver(nucleon, LEAD, ENERGY, *setting, ending=1e-7)
        return lambda rows: np.array([solve(row).dsdo for row in rows])
    import jax

    solve, published = our_solver(nucleon, setting), np.ones(len(SAMPLED))
    # A grid for a finer tolerance has room for the samples, each of which is checked against `tol`.
    grid = our_solver(nucleon, setting / 10)(published).grid
    compiled = jax.jit(jax.vmap(lambda row: solve(row, grid).differential))
    return lambda rows: np.asarray(compiled(rows))


def one_run(program: str, nucleon: str, setting: Any, path: str) -> None:
    """The whole job, and then the same samples once more. It saves the moment when each ended."""
    solve, rows = sampler(program, nucleon, setting), factors(SAMPLES)
    values, ended = solve(rows), time.time()
    solve(rows)
    np.savez(path, values=values, ended=ended, again=time.time() - ended)


def samples(nucleon: str, goal: float) -> None:
    """The reference is ours at `tol` = 1e-11, and jitr's largest basis confirms it."""
    rows = factors(SAMPLES)[:CHECKED]
    exact = np.array([our_solver(nucleon, 1e-11)(row).differential for row in rows])

    def error(values: np.ndarray) -> float:
        return float(abs(values[:CHECKED] / exact - 1).max())

    def plain(program: str, setting: Any) -> np.ndarray:
        if program == "jitr":
            return sampler(program, nucleon, setting)(rows)
        grid = our_solver(nucleon, setting / 10)(np.ones(len(SAMPLED))).grid
        return np.array([our_solver(nucleon, setting)(row, grid).differential for row in rows])

    print(f"{nucleon} + 208Pb at {ENERGY:g} MeV, {SAMPLES} samples, {len(ANGLES)} angles")
    print(f"The reference differs from jitr's best by {error(plain('jitr', (200, 23))):.0e}.\n")
    print("| Program | Setting | Error | Start to end, s | Compiled, s |\n|---|---|---|---|---|")
    for program, settings in SETTINGS.items():
        setting = next((x for x in settings if error(plain(program, x)) <= goal), settings[-1])
        with tempfile.TemporaryDirectory() as folder:
            path, start = str(Path(folder) / "run.npz"), time.time()
            job = json.dumps([program, nucleon, setting, path])
            subprocess.run([sys.executable, "-m", "experiments.nuclear", "--run", job], check=True)
            with np.load(path) as run:
                assert np.isfinite(run["values"]).all()
                times = f"{run['ended'] - start:.1f} | {run['again']:.3f}"
                print(f"| {program} | {setting} | {error(run['values']):.0e} | {times} |")


def agreement(basis: int, relativistic: bool) -> None:
    """The largest relative differences. A reaction cross section counts as at least 1e-3 mb."""
    from jaxnumerov import nuclear

    print("| Projectile | A | dσ/dΩ | Analysing power | Reaction |\n|---|---|---|---|---|")
    for nucleon, target in itertools.product("np", NUCLEI):
        ours = nuclear.elastic(nucleon, target, ENERGIES, ANGLES, relativistic=relativistic)
        radius, published = 1.25 * target[0] ** (1 / 3) + 16, np.ones(len(SAMPLED))
        theirs = [
            jitr_solver(nucleon, target, energy, basis, radius, relativistic, 1e-12)(published)
            for energy in ENERGIES
        ]
        differences = (
            abs(np.array([x.dsdo for x in theirs]) / ours.differential - 1),
            abs(np.array([x.Ay for x in theirs]) - ours.analyzing_power),
            abs(np.array([x.rxn for x in theirs]) - ours.reaction) / np.fmax(ours.reaction, 1e-3),
        )
        print(f"| {nucleon} | {target[0]} |", *(f"{x.max():.0e} |" for x in differences), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["samples", "agreement"], default="samples")
    parser.add_argument("--projectile", choices=["n", "p"], default="n", help="of the samples")
    parser.add_argument("--goal", type=float, default=1e-4, help="the relative error in dσ/dΩ")
    parser.add_argument("--basis", type=int, default=200, help="jitr's, for the agreement")
    parser.add_argument("--relativistic", action="store_true", help="for the agreement")
    parser.add_argument("--run", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.run:
        one_run(*json.loads(arguments.run))
    elif arguments.what == "samples":
        samples(arguments.projectile, arguments.goal)
    else:
        agreement(arguments.basis, arguments.relativistic)


if __name__ == "__main__":
    main()
