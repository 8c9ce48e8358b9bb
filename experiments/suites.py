"""The rows of the benchmark. Errors are against the oracle or a closed form, in the same run."""

import importlib.util
import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn

from . import oracle, peers
from .problems import lead, woods_saxon
from .timing import Row, Solver, compare, loosest, race

METHODS = ("cpm", "pl4")
ENERGY = np.linspace(1, 1000, 16384)
SAMPLE = np.linspace(0, len(ENERGY) - 1, 96).astype(int)
TOLERANCES = [10.0**-n for n in range(3, 13)]


def _case(strength: float = -50.0) -> oracle.Case:
    return oracle.Case(woods_saxon(strength).potential, 0, 15)


def phase_error(energy: np.ndarray = ENERGY, index: np.ndarray = SAMPLE) -> Callable[[Any], float]:
    """From δ at all energies, or at those of `index` alone, to its largest error among those."""
    exact = np.array([oracle.s_matrix(_case(), e, 0) for e in energy[index]])

    def error(delta: Any) -> float:
        delta = np.asarray(delta)[index] if len(delta) > len(index) else np.asarray(delta)
        return float(abs(np.angle(np.exp(2j * delta) / exact)).max() / 2)

    return error


def sweep(energy: np.ndarray, method: str, grid: Any = None) -> Solver:
    """Compiled, on the grid that a plain call chooses unless one is given."""
    options = {
        "method": method,
        "grid": grid or jn.phase_shifts(woods_saxon(), energy, method=method).grid,
    }
    solve = jax.jit(lambda v, e: jn.phase_shifts(woods_saxon(v), e, tol=None, **options).delta)
    return partial(solve, -50.0, jnp.asarray(energy))


def phases() -> Iterator[Row]:
    error = phase_error()
    tolerance, theirs = loosest(partial(peers.pyslise_phases, ENERGY), TOLERANCES, error, 1e-9)
    name, ours = f"pyslise, {tolerance:g}", {m: sweep(ENERGY, m) for m in METHODS}
    *times, full, calls = race(*ours.values(), theirs, peers.pyslise_calls(ENERGY, tolerance))
    for peer, seconds in ((name, full), ("… less its calls from Python", full - calls)):
        for (method, solver), own in zip(ours.items(), times, strict=True):
            yield Row(
                f"sweep, compiled, {method}", own, error(solver()), peer, seconds, error(theirs())
            )
    plain = {
        f"sweep, plain call, {m}": lambda m=m: (
            jn.phase_shifts(woods_saxon(), ENERGY, method=m).delta
        )
        for m in METHODS
    }
    yield from compare(
        plain, {f"{name}, with set-up": lambda: peers.pyslise_phases(ENERGY, tolerance)()}, error
    )


def others() -> Iterator[Row]:
    error = phase_error()
    equal = {"sweep, 1,024 equal steps, pl4": sweep(ENERGY, "pl4", 1024)}
    yield from compare(equal, {"numba, same steps": peers.numba_phases(ENERGY, 1024)}, error)
    # diffrax gets the sample alone, and its time is scaled up: its cost is linear by then.
    tolerance, theirs = loosest(
        partial(peers.diffrax_phases, ENERGY[SAMPLE]), TOLERANCES[6:], error, 1e-9
    )
    ours = {"sweep, compiled, cpm": sweep(ENERGY, "cpm")}
    for row in compare(ours, {f"diffrax, {tolerance:g}": theirs}, error):
        yield row._replace(theirs=row.theirs * len(ENERGY) / len(SAMPLE))


def high_energies() -> Iterator[Row]:
    energy = np.linspace(1, 1e6, len(ENERGY))
    high, low = (sweep(e, "cpm") for e in (energy, ENERGY))
    errors = phase_error(energy, np.array([0, 1, 2, 9, 99, 999, -1]))(high()), phase_error()(low())
    times = race(high, low)
    yield Row(
        "sweep to E = 10⁶, compiled, cpm", times[0], errors[0], "to E = 10³", times[1], errors[1]
    )


def _relative(exact: np.ndarray, scale: np.ndarray) -> Callable[[Any], float]:
    return lambda found: float((abs(np.asarray(found) - exact) / scale).max())


def _levels(
    work: str,
    make: Callable[[Any], Any],
    start: float,
    n: np.ndarray,
    l: int,
    peer: peers.Well,
    error: Any,
) -> Iterator[Row]:
    """One problem, with set-up on both sides and then on neither."""
    tolerance, theirs = loosest(partial(peers.pyslise_levels, [peer], n), TOLERANCES, error, 1e-9)
    name, plain, compiled = f"pyslise, {tolerance:g}", {}, {}
    for method in METHODS:
        solve = partial(jn.bound_states, n=n, l=l, method=method)
        plain[f"{work}, plain call, {method}"] = lambda solve=solve: solve(make(start)).energy
        solve = partial(solve, grid=solve(make(start)).grid, tol=None)
        compiled[f"{work}, compiled, {method}"] = partial(
            jax.jit(lambda p, solve=solve: solve(make(p)).energy), start
        )
    yield from compare(plain, {f"{name}, with set-up": theirs}, error)
    yield from compare(
        compiled, {name: peers.pyslise_levels([peer], n, tolerance, ready=True)}, error
    )


def _oracle_levels(strength: float) -> tuple[np.ndarray, np.ndarray]:
    guesses = jn.bound_states(woods_saxon(strength), np.arange(14)).energy.tolist()
    found = [oracle.level(_case(strength), e, 0)[:3] for e in guesses]
    energy, nodes, kinetic = np.array(found).T
    assert (nodes == np.arange(14)).all()
    return energy, np.maximum(abs(energy), kinetic)


def levels() -> Iterator[Row]:
    well, error = peers.woods_saxon_well(-50.0), _relative(*_oracle_levels(-50.0))
    yield from _levels("14 levels", woods_saxon, -50.0, np.arange(14), 0, well, error)

    n = np.arange(28)
    exact = -((30.6 - n - 0.5) ** 2)
    error = _relative(exact, np.maximum(-exact, (n + 0.5) * (30.6 - n - 0.5)))

    def morse(depth: Any) -> jn.Radial:
        return jn.Radial(jn.potentials.Morse(depth, 3.0, 1.0), 15.0, r_min=1.0)

    yield from _levels("28 Morse levels", morse, 30.6**2, n, 0, peers.morse_well(30.6**2), error)

    n = np.arange(14, 24)
    exact = -1 / (n + 6.0) ** 2

    def atom(charge: Any) -> jn.Radial:
        return jn.Radial(jn.potentials.PointCharge(charge), 2800.0)

    yield from _levels(
        "10 Rydberg levels", atom, -2.0, n, 5, peers.RYDBERG, _relative(exact, -exact)
    )


def wells() -> Iterator[Row]:
    n, strengths, rows = np.arange(14), np.linspace(-55, -50, 256), [0, 128, 255]
    judge = _relative(*np.transpose([_oracle_levels(strengths[i]) for i in rows], (1, 0, 2)))

    def error(found: Any) -> float:
        return judge(np.asarray(found)[rows]) + 0 * float(np.sum(found))

    def solve(strengths: Any, grid: Any, method: str) -> Any:
        options = {"method": method, "grid": grid, "tol": None}
        return jax.vmap(lambda v: jn.bound_states(woods_saxon(v), n, **options).energy)(strengths)

    def planned(method: str) -> Any:
        return jn.bound_states(woods_saxon(strengths[0]), n, method=method).grid

    compiled, others = (
        jax.jit(solve, static_argnums=2),
        [*map(peers.woods_saxon_well, strengths.tolist())],
    )
    tolerance, theirs = loosest(partial(peers.pyslise_levels, others, n), TOLERANCES, error, 1e-9)
    name, work = f"pyslise, {tolerance:g}", "14 levels in 256 wells"
    whole = {
        f"{work}, with planning, {m}": lambda m=m: compiled(strengths, planned(m), m)
        for m in METHODS
    }
    yield from compare(whole, {f"{name}, with set-up": theirs}, error)
    ready = {f"{work}, compiled, {m}": partial(compiled, strengths, planned(m), m) for m in METHODS}
    yield from compare(ready, {name: peers.pyslise_levels(others, n, tolerance, ready=True)}, error)


def elastic() -> Iterator[Row]:
    if not importlib.util.find_spec("jitr"):
        print("jitr is not installed: it needs Python 3.12 or later.", file=sys.stderr)
        return
    angles, (problem, spin_orbit) = np.radians(np.arange(10, 171, 20)), lead()
    cases = Path(__file__).parents[1] / "tests" / "reference.json"
    exact = next(case for case in json.loads(cases.read_text()) if case["id"] == "proton-on-lead")

    def error(found: Any) -> float:
        relative = abs(found[0] / np.array(exact["differential"]) - 1).max()
        return float(max(relative, abs(found[1] - np.array(exact["analyzing_power"])).max()))

    def ours(method: str, tol: float) -> Solver:
        solve = partial(
            jn.elastic, energy=30.0, angles=angles, spin_orbit=spin_orbit, method=method
        )
        grid = solve(problem, tol=tol).grid

        def observables(strength: Any) -> Any:
            result = solve(lead(strength)[0], grid=grid, tol=None)
            return result.differential, result.analyzing_power

        return partial(jax.jit(observables), -52.0)

    def theirs(basis: int) -> Solver:
        solve = peers.jitr_elastic(problem, 30.0, angles, 82, 32, basis)
        return lambda: ((xs := solve(problem.potential, spin_orbit)).dsdo / 10, xs.Ay)

    mine = {
        f"p + Pb, compiled, {m}": loosest(partial(ours, m), TOLERANCES[1:], error, 1e-6)[1]
        for m in METHODS
    }
    settings = (loosest(theirs, range(30, 161, 10), error, goal) for goal in (1e-6, 1e-3))
    yield from compare(mine, {f"jitr, basis {basis}": peer for basis, peer in settings}, error)


def _gradient(method: str, make: Callable[[Any], Any], start: Any, energy: np.ndarray) -> Row:
    grid = jn.phase_shifts(jn.Radial(make(start), 15.0), energy, method=method).grid

    def total(p: Any) -> Any:
        problem = jn.Radial(make(p), 15.0)
        return jn.phase_shifts(problem, energy, method=method, grid=grid, tol=None).delta.sum()

    value, both = jax.jit(total), jax.jit(jax.value_and_grad(total))
    change = (value(start * (1 + 1e-5)) - value(start * (1 - 1e-5))) / 2e-5
    times = race(partial(both, start), partial(value, start))
    work = f"gradient, {len(start):,} parameters, {len(energy):,} energies, {method}"
    return Row(
        work, times[0], float(abs(both(start)[1] @ start / change - 1)), "the value", times[1], 0.0
    )


def gradients() -> Iterator[Row]:
    """The peer here is the value alone, and the error is that of the gradient by differences."""
    centres = np.linspace(0, 12, 1000)
    potentials = (
        (lambda p: jn.potentials.WoodsSaxon(*p), jnp.array([-50.0, 7.0, 0.6])),
        (
            lambda p: lambda r: jnp.exp(-((r[:, None] - centres) ** 2) * 4) @ p,
            jnp.asarray(-0.3 * np.exp(-centres / 4)),
        ),
    )
    for method in METHODS:
        for make, start in potentials:
            for energy in (ENERGY[::512], ENERGY[::16]):
                yield _gradient(method, make, start, energy)


SUITES = {s.__name__: s for s in (phases, high_energies, levels, wells, elastic, gradients, others)}
