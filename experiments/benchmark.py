"""Time the solvers beside their peers, at verified accuracy, on one core and on all.

It runs on whatever device JAX finds. Errors are against the oracle, on a sample of the elements.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn

from . import oracle, peers
from .problems import lead, woods_saxon
from .timing import Row, compare, loosest, race

ENERGY = np.linspace(1, 1000, 16384)
_SAMPLE = np.linspace(0, len(ENERGY) - 1, 96).astype(int)
_TOLERANCES = [10.0**-n for n in range(5, 13)]


def _case(strength: float = -50.0) -> oracle.Case:
    return oracle.Case(woods_saxon(strength).potential, 0, 15)


def _phase_error(index: np.ndarray = _SAMPLE) -> Any:
    exact = np.array([oracle.s_matrix(_case(), e, 0) for e in ENERGY[_SAMPLE]])
    return lambda delta: float(
        abs(np.angle(np.exp(2j * np.asarray(delta)[index]) / exact)).max() / 2
    )


def _sweep(energy: np.ndarray, grid: Any, tol: float | None = None) -> Any:
    solve = jax.jit(lambda v, e: jn.phase_shifts(woods_saxon(v), e, grid=grid, tol=tol).delta)
    return partial(solve, -50.0, jnp.asarray(energy))


def phases() -> Iterator[Row]:
    error, grid = _phase_error(), jn.phase_shifts(woods_saxon(), ENERGY).grid
    ours = _sweep(ENERGY, grid)
    tolerance, theirs = loosest(partial(peers.pyslise_phases, ENERGY), _TOLERANCES, error, 1e-9)
    name = f"pyslise, {tolerance:g}"
    yield compare("δ, 16,384 energies", ours, name, theirs, error)
    yield compare("… with its error estimate", _sweep(ENERGY, grid, 1e-9), name, theirs, error)
    yield compare(
        "… as a plain call",
        lambda: jn.phase_shifts(woods_saxon(), ENERGY).delta,
        name,
        theirs,
        error,
    )
    yield compare(
        "… on 1,024 equal steps",
        _sweep(ENERGY, 1024),
        "numba, same steps",
        peers.numba_phases(ENERGY, 1024),
        error,
    )
    # diffrax gets the sample alone, and its time is scaled up: its cost is linear by then.
    few = _phase_error(np.arange(len(_SAMPLE)))
    tolerance, theirs = loosest(
        partial(peers.diffrax_phases, ENERGY[_SAMPLE]), _TOLERANCES[4:], few, 1e-9
    )
    times = race(ours, theirs)
    yield Row(
        "δ, 16,384 energies",
        times[0],
        error(ours()),
        f"diffrax, {tolerance:g}",
        times[1] * len(ENERGY) / len(_SAMPLE),
        few(theirs()),
    )


def levels() -> Iterator[Row]:
    n = np.arange(14)
    grid = jn.bound_states(woods_saxon(), n).grid

    def solve(strength: Any) -> Any:
        return jn.bound_states(woods_saxon(strength), n, grid=grid, tol=None).energy

    for work, strengths in (
        ("14 levels, 256 depths", np.linspace(-55, -50, 256)),
        ("14 levels, one potential", np.array([-50.0])),
    ):
        ours = partial(jax.jit(jax.vmap(solve)), jnp.asarray(strengths))
        rows = np.unique([0, len(strengths) // 2, len(strengths) - 1])
        exact = np.array(
            [[oracle.level(_case(strengths[i]), e, 0) for e in ours()[i].tolist()] for i in rows]
        )
        assert (exact[..., 1] == n).all()

        def error(found: Any, rows: Any = rows, exact: Any = exact) -> float:
            scale = np.maximum(abs(exact[..., 0]), exact[..., 2])
            return float(
                (abs(np.asarray(found)[rows] - exact[..., 0]) / scale).max() + 0 * np.sum(found)
            )

        tolerance, theirs = loosest(
            partial(peers.pyslise_levels, strengths), [1e-3, 1e-4, *_TOLERANCES], error, 1e-9
        )
        yield compare(work, ours, f"pyslise, {tolerance:g}", theirs, error)


def elastic() -> Iterator[Row]:
    if not importlib.util.find_spec("jitr"):
        print("jitr is not installed: it needs Python 3.12 or later.", file=sys.stderr)
        return
    angles, (problem, spin_orbit) = np.radians(np.arange(10, 171, 20)), lead()
    cases = Path(__file__).parents[1] / "tests" / "reference.json"
    exact = next(case for case in json.loads(cases.read_text()) if case["id"] == "proton-on-lead")

    def error(found: Any) -> float:
        return float(
            max(
                abs(found[0] / np.array(exact["differential"]) - 1).max(),
                abs(found[1] - np.array(exact["analyzing_power"])).max(),
            )
        )

    def ours(tol: float) -> Any:
        grid = jn.elastic(problem, 30.0, angles, spin_orbit=spin_orbit, tol=tol).grid

        def solve(strength: Any) -> Any:
            result = jn.elastic(
                lead(strength)[0], 30.0, angles, spin_orbit=spin_orbit, grid=grid, tol=None
            )
            return result.differential, result.analyzing_power

        return partial(jax.jit(solve), -52.0)

    def theirs(basis: int) -> Any:
        solve = peers.jitr_elastic(problem, 30.0, angles, 82, 32, basis)
        return lambda: ((xs := solve(problem.potential, spin_orbit)).dsdo / 10, xs.Ay)

    mine = loosest(ours, [1e-4, *_TOLERANCES], error, 1e-6)[1]
    for goal in (1e-6, 1e-3):
        basis, peer = loosest(theirs, range(30, 161, 10), error, goal)
        yield compare("p + Pb cross section", mine, f"jitr, basis {basis}", peer, error)


def gradients() -> Iterator[Row]:
    """The peer here is the value alone, and the error is that of the gradient by differences."""
    centres = np.linspace(0, 12, 1000)
    potentials = {
        3: (lambda p: jn.potentials.WoodsSaxon(*p), jnp.array([-50.0, 7.0, 0.6])),
        1000: (
            lambda p: lambda r: jnp.exp(-((r[:, None] - centres) ** 2) * 4) @ p,
            jnp.asarray(-0.3 * np.exp(-centres / 4)),
        ),
    }
    for count, (make, start) in potentials.items():
        for energy in (ENERGY[::512], ENERGY[::16]):
            grid = jn.phase_shifts(jn.Radial(make(start), 15.0), energy).grid
            for tol in (1e-9, None):

                def total(
                    p: Any, make: Any = make, e: Any = energy, grid: Any = grid, tol: Any = tol
                ) -> Any:
                    return jn.phase_shifts(
                        jn.Radial(make(p), 15.0), e, grid=grid, tol=tol
                    ).delta.sum()

                value, both = jax.jit(total), jax.jit(jax.value_and_grad(total))
                change = (value(start * (1 + 1e-5)) - value(start * (1 - 1e-5))) / 2e-5
                times = race(partial(both, start), partial(value, start), budget=0.7)
                work = f"gradient, {count} parameters, {len(energy)} energies, tol={tol}"
                yield Row(
                    work,
                    times[0],
                    float(abs(both(start)[1] @ start / change - 1)),
                    "the value",
                    times[1],
                    0.0,
                )


def _process(*arguments: str, **variables: str) -> str:
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | variables,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout


def command() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def run(cache: str) -> str:
            return _process(
                "-m", "jaxnumerov", "resonances", "--format", "csv", JAX_COMPILATION_CACHE_DIR=cache
            )

        last = float(run(folder).split()[-1].split(",")[0])
        times = race(
            lambda: run(tempfile.mkdtemp(dir=folder)),
            partial(run, folder),
            partial(_process, "-c", "import jax"),
            budget=0,
        )
    for work, ours in zip(("command, first time", "command, afterwards"), times, strict=False):
        yield Row(work, ours, abs(last / 989.7019158829133 - 1), "import jax", times[2], 0.0)


def _memory(gradient: bool) -> None:
    import resource

    grid, energy = jn.phase_shifts(woods_saxon(), ENERGY[::64]).grid, jnp.linspace(1, 1000, 10**6)

    def total(strength: Any, energy: Any) -> Any:
        return jn.phase_shifts(woods_saxon(strength), energy, grid=grid).delta.sum()

    assert np.isfinite(jax.jit(jax.grad(total) if gradient else total)(-50.0, energy))
    print(
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / (2**30 if sys.platform == "darwin" else 2**20)
    )


def large() -> Iterator[Row]:
    grid = jn.phase_shifts(woods_saxon(), ENERGY[::64]).grid
    solvers = [_sweep(np.resize(ENERGY, size), grid) for size in (10**6, 10**5)]
    times, error = race(*solvers, budget=0), _phase_error()
    yield Row(
        "10⁶ energies",
        times[0],
        error(solvers[0]()),
        "10 × 10⁵ energies",
        10 * times[1],
        error(solvers[1]()),
    )


def _chart(path: Path) -> None:
    from matplotlib.figure import Figure

    error, ax = _phase_error(), Figure(figsize=(7, 4.2), layout="constrained").subplots()
    few = _phase_error(np.arange(len(_SAMPLE)))
    tolerances = _TOLERANCES[:7]
    curves = {
        "jaxnumerov": (
            [
                _sweep(ENERGY, jn.phase_shifts(woods_saxon(), ENERGY, tol=t).grid)
                for t in tolerances
            ],
            error,
            len(ENERGY),
        ),
        "pyslise": (
            [peers.pyslise_phases(ENERGY, t) for t in [1e-3, 1e-4, *tolerances]],
            error,
            len(ENERGY),
        ),
        "diffrax (Dopri8)": (
            [peers.diffrax_phases(ENERGY[_SAMPLE], t) for t in _TOLERANCES[3:]],
            few,
            len(_SAMPLE),
        ),
    }
    for label, (solvers, judge, size) in curves.items():
        ax.loglog(
            np.array(race(*solvers)) * 1e6 / size,
            [judge(solver()) for solver in solvers],
            "o-",
            label=label,
        )
    ax.set(
        xlabel="time for each energy (µs)",
        ylabel="largest error in δ",
        title="Woods–Saxon s wave, 1 ≤ E ≤ 1000",
    )
    ax.legend()
    ax.figure.savefig(path, dpi=110)  # type: ignore


SUITES = {suite.__name__: suite for suite in (phases, levels, elastic, gradients, command, large)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", default=[*SUITES, "memory"], help=f"any of {', '.join(SUITES)}, memory"
    )
    parser.add_argument("--plot", type=Path, help="also draw error against time")
    parser.add_argument("--child", choices=["rows", "value", "gradient"], help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    suites = [name for name in arguments.suites if name != "memory"]
    if arguments.child == "rows":
        for row in (row for name in suites for row in SUITES[name]()):
            ours, theirs = (f"{1e3 * t:.4g} ms" for t in (row.ours, row.theirs))
            print(
                f"| {row.work} | {ours} | {row.our_error:.0e} | {row.peer} | {theirs} | "
                f"{row.their_error:.0e} | {row.theirs / row.ours:.3g} |",
                flush=True,
            )
        return
    if arguments.child:
        return _memory(arguments.child == "gradient")
    child = [sys.executable, "-m", __spec__.name, "--child"]
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    for chosen in ([cores[:1]] if len(cores) > 1 else []) + [cores] if suites else []:
        print(f"\n{len(chosen) or 'all'} core(s), JAX {jax.__version__}\n", flush=True)
        print(
            "| Work | Time | Error | Peer | Time | Error | Speed-up |\n" + "|---" * 7 + "|",
            flush=True,
        )
        # A child inherits the affinity, and sizes its thread pools by it.
        if chosen:
            os.sched_setaffinity(0, chosen)
        subprocess.run(
            [*child, "rows", *suites],
            check=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": str(len(chosen) or "")},
        )
    for kind in ("value", "gradient") if "memory" in arguments.suites else ():
        print(
            f"Peak memory for the {kind} of a sum over 10⁶ energies: "
            f"{float(_process(*child[1:], kind)):.2f} GB"
        )
    if arguments.plot:
        _chart(arguments.plot)


if __name__ == "__main__":
    main()
