"""Perey and Buck's potential for n + ²⁰⁸Pb at 30 MeV, beside jitr if that is installed.

    python -m experiments.non_local

Each solver gets the parameters of the model, evaluates the kernel, and gives S for every partial
wave within 1e-6. jitr has its smallest basis that does so, and its free matrices and outer waves
are made once. Its kernel comes from SciPy, which takes most of its time. So it is timed twice: with
the kernel on its whole grid, and with half of that mirrored.
"""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import ive, spherical_jn, spherical_yn

import jaxnumerov as jn
from jaxnumerov.potentials import PereyBuck, WoodsSaxonSurface, WoodsSaxonVolume

from .timing import loosest, race

ENERGY, KINETIC, R_MAX, GOAL = 30.0, 20.8218, 24.0, 1e-6
#: The depth, radius and diffuseness of the real and of the imaginary part, and the range.
PARAMETERS = np.array([-71.0, 7.2285, 0.65, -15.0, 7.2285, 0.47, 0.85])


def strength(p: Any) -> Any:
    return WoodsSaxonVolume(p[0], p[1], p[2]) + WoodsSaxonSurface(1j * p[3], p[4], p[5])


def scatter(p: Any, **options: Any) -> jn.Elastic:
    problem = jn.NonLocal(PereyBuck(strength(p), p[6]), R_MAX, kinetic=KINETIC)
    return jn.elastic(problem, ENERGY, 1.0, **options)


def by_jitr(waves: int, mirrored: bool, basis: int) -> Callable[[], np.ndarray]:
    from jitr import rmatrix
    from jitr.reactions.system import Asymptotics, Channels

    k, solver, prepared, one = (ENERGY / KINETIC) ** 0.5, rmatrix.Solver(basis), [], np.ones(1)
    a, l = k * R_MAX, np.arange(waves)
    h, slope = (1j * spherical_jn(l, a, d) - spherical_yn(l, a, d) for d in (False, True))
    for order, value, rise in zip(
        l[:, None], a * h[:, None], (h + a * slope)[:, None], strict=True
    ):
        channels = Channels(ENERGY * one, k * one, one, 0 * one, a, 1.0 * order, np.eye(1))
        outside = Asymptotics(value, value.conj(), rise, rise.conj())
        prepared.append((channels, outside, solver.free_matrix(a, order, ENERGY * one)))
    ends = solver.precompute_boundaries(a)
    rows, columns = np.tril_indices(basis, 0 if mirrored else basis)
    r, s = solver.radial_grid(a, k)[rows], solver.radial_grid(a, k)[columns]

    def solve() -> np.ndarray:
        b, kernel = PARAMETERS[6], np.empty((waves, basis, basis), complex)
        common = strength(PARAMETERS)((r + s) / 2) * 2 * np.sqrt(r * s) / b**2
        values = common * np.exp(-(((r - s) / b) ** 2)) * ive(l[:, None] + 0.5, 2 * r * s / b**2)
        # jitr 3.0.1 divides a kernel by k once too often.
        kernel[:, rows, columns] = k * values
        if mirrored:
            kernel[:, columns, rows] = kernel[:, rows, columns]
        return np.ravel(
            [
                solver.solve(x, y, nonlocal_potential=own, free_matrix=z, basis_boundary=ends)[1]
                for (x, y, z), own in zip(prepared, kernel, strict=True)
            ]
        )

    return solve


def main() -> None:
    start = time.perf_counter()
    first = scatter(PARAMETERS, tol=GOAL)
    print(f"The first plain call takes {time.perf_counter() - start:.2f} s, and has {first.grid}.")
    # Neither solver is given partial waves that are within the goal of 1.
    exact = np.asarray(scatter(PARAMETERS, tol=1e-11).s_matrix)
    exact = exact[: np.flatnonzero(abs(exact - 1) > GOAL)[-1] + 1]
    own = partial(scatter, grid=first.grid, l_max=len(exact) - 1)

    def error(s_matrix: Any) -> float:
        return abs(np.asarray(s_matrix) - exact).max()

    solvers, errors = {}, {}
    for name, tol in (("with the estimate", GOAL), ("with tol=None", None)):
        value = jax.jit(lambda p, tol=tol: own(p, tol=tol).s_matrix)
        gradient = jax.jit(jax.grad(lambda p, tol=tol: own(p, tol=tol).reaction))
        solvers[f"compiled, {name}"] = partial(value, PARAMETERS)
        solvers[f"its gradient, {name}"] = partial(gradient, PARAMETERS)
        errors[f"compiled, {name}"] = error(value(PARAMETERS))
    if importlib.util.find_spec("jitr"):
        basis, peer = loosest(partial(by_jitr, len(exact), True), range(40, 120, 2), error, GOAL)
        for name, solve in (("whole", by_jitr(len(exact), False, basis)), ("mirrored", peer)):
            solvers[name := f"jitr, {basis} functions, {name}"] = solve
            errors[name] = error(solve())
    print(f"{len(exact)} partial waves:")
    for name, seconds in zip(solvers, race(*solvers.values()), strict=True):
        print(f"{name:34}{1e3 * seconds:7.2f} ms", f"{errors[name]:9.0e}" if name in errors else "")


if __name__ == "__main__":
    main()
