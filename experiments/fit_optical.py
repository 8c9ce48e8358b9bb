"""Fit an optical potential to elastic proton scattering, beside jitr with SciPy if it is installed.

The file has three columns: centre-of-mass angle in degrees, ratio to Rutherford, and its error.
"""

import argparse
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import jaxnumerov as jn

from .peers import jitr_elastic
from .problems import CADMIUM, START, optical, ratio_to_rutherford


def _timed(function: Callable[[], Any]) -> tuple[Any, str]:
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return result, f"{seconds[0]:.2f} s the first time, {min(seconds[1:]):.2f} s after"


def _with_jitr(system: dict[str, float], free: list[str], table: np.ndarray, basis: int) -> None:
    angles, data, sigma = table
    start = time.perf_counter()
    solve = jitr_elastic(optical(START, system)[0], system["energy"], angles, 48, 30, basis)
    set_up = time.perf_counter() - start
    rutherford = 10 * (system["coulomb"] / (4 * system["energy"] * np.sin(angles / 2) ** 2)) ** 2

    def residuals(x: np.ndarray) -> np.ndarray:
        problem, spin_orbit = optical(START | dict(zip(free, x, strict=True)), system)
        return (solve(problem.potential, spin_orbit).dsdo / rutherford - data) / sigma

    found, times = _timed(lambda: least_squares(residuals, [START[name] for name in free]))
    print(
        f"jitr, basis {basis}: chi2/N = {2 * found.cost / len(data):.4f}, {times}, plus "
        f"{set_up:.2f} s to set up"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--target", type=float, nargs=3, metavar=("A", "Z", "E_LAB"), help="default: 112 48 27.9"
    )
    parser.add_argument("--plot", type=Path, help="draw the eight-parameter fit")
    arguments = parser.parse_args()
    system = CADMIUM
    if arguments.target:
        mass, charge, lab = arguments.target
        system = {
            "kinetic": jn.units.kinetic(jn.units.reduced_mass(1, mass), length="fm", energy="MeV"),
            "coulomb": jn.units.coulomb(1, charge, length="fm", energy="MeV"),
            "energy": jn.units.center_of_mass_energy(lab, 1, mass),
            "size": mass ** (1 / 3),
        }
    degrees, data = jn.read_table(arguments.file, columns=(0, 1))
    table = np.array(
        [np.radians(degrees), data, jn.read_table(arguments.file, columns=(0, 2)).values]
    )
    model = partial(ratio_to_rutherford, angles=table[0], system=system)
    for count in (4, 8):
        result, times = _timed(
            partial(jn.fit, model, START, *table[1:], fixed=list(START)[count:], progress=False)
        )
        print(f"\n{result}\njaxnumerov: chi2/N = {result.chi2 / len(data):.4f}, {times}")
        for basis in (40, 60, 100) if importlib.util.find_spec("jitr") else ():
            _with_jitr(system, list(START)[:count], table, basis)
        if arguments.plot and count == 8:
            top, bottom = jn.plot.fit(degrees, result)
            top.set(ylabel="σ / σ(Rutherford)", yscale="log")
            bottom.set_xlabel("centre-of-mass angle (degrees)")
            top.figure.savefig(arguments.plot)  # type: ignore


if __name__ == "__main__":
    main()
