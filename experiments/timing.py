"""Timing solvers side by side."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

Solver = Callable[[], Any]


class Row(NamedTuple):
    work: str
    ours: float
    our_error: float
    peer: str
    theirs: float
    their_error: float


def race(*solvers: Solver, budget: float = 1.5) -> list[float]:
    """The best warm time of each. They take turns, so that a noisy machine treats them alike."""
    best, start = np.full(len(solvers), np.inf), None
    for lap in range(400):
        for i, solver in enumerate(solvers):
            began = time.perf_counter()
            jax.block_until_ready(solver())
            best[i] = min(best[i], time.perf_counter() - began)
        start = start or time.perf_counter()
        if lap >= 3 and time.perf_counter() - start > budget:
            break
    return best.tolist()


def loosest(
    make: Callable[[Any], Solver],
    settings: Iterable[Any],
    error: Callable[[Any], float],
    goal: float,
) -> tuple[Any, Solver]:
    """The first setting that meets `goal`, or else the most accurate."""
    tried = []
    for setting in settings:
        solver = make(setting)
        tried.append((np.nan_to_num(error(solver()), nan=np.inf), len(tried), setting, solver))
        if tried[-1][0] <= goal:
            break
    return min(tried)[2:]


def compare(
    work: str, ours: Solver, peer: str, theirs: Solver, error: Callable[[Any], float]
) -> Row:
    errors = error(ours()), error(theirs())
    times = race(ours, theirs)
    return Row(work, times[0], errors[0], peer, times[1], errors[1])
