"""What a grid that is chosen under `jit` costs, beside a fixed one and beside pyslise."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxnumerov as jn

from . import peers
from .problems import woods_saxon
from .timing import race

LEVELS = np.arange(14)


def levels(strength: Any, **options: Any) -> jn.BoundStates:
    return jn.bound_states(woods_saxon(strength), LEVELS, method="cpm", **options)


def main() -> None:
    right = levels(-50.0, tol=1e-12).energy
    choices = {
        "no grid": {},
        "`Grid.adaptive(16)`": {"grid": jn.Grid.adaptive(16)},
        "… with `tol=None`": {"grid": jn.Grid.adaptive(16), "tol": None},
        "the grid of a plain call": {"grid": levels(-50.0).grid},
    }
    solvers, firsts = {}, {}
    for name, options in choices.items():
        solvers[name] = partial(jax.jit(lambda v, own=options: levels(v, **own).energy), -50.0)
        start = time.perf_counter()
        jax.block_until_ready(solvers[name]())
        firsts[name] = f"{time.perf_counter() - start:.1f}"
    well = peers.woods_saxon_well(-50.0)
    solvers["pyslise with its set-up"] = peers.pyslise_levels([well], LEVELS, 1e-9)
    print("| 14 levels by `cpm` | First call, s | Later, ms | Error |\n|---|---|---|---|")
    for (name, solver), seconds in zip(solvers.items(), race(*solvers.values()), strict=True):
        error = abs(solver() / right - 1).max()
        print(f"| {name} | {firsts.get(name, '')} | {1e3 * seconds:.2g} | {error:.0e} |")


if __name__ == "__main__":
    main()
