"""Solve random problems at default settings, and compare each element with an oracle.

With `--suite identities`, compare it with the same problem posed in another way.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from rich.progress import track
from scipy import optimize

import jaxnumerov as jn

from . import coupled_survey, identities, line_survey, oracle
from .checks import Check, Random, between, checks
from .oracle import Case

#: The share of problems that are differentiated, and the relative error allowed in that.
_DIFFERENTIATED, _GRADIENT_TOL = 0.1, 1e-6


def _nuclear(rng: Random, absorbing: bool = False) -> Case:
    depth, radius, edge = between(rng, 0.5, 60), rng.uniform(2, 8), between(rng, 0.1, 0.9)
    loss = 1j * depth * between(rng, 0.002, 0.3) if absorbing else 0
    charge = rng.choice([0, 0, between(rng, 0.3, 30), -between(rng, 0.3, 5)])
    total = jn.potentials.WoodsSaxonVolume(-depth - loss, radius, edge)
    total += jn.potentials.WoodsSaxonSurface(
        rng.uniform(-0.3, 0.5) * depth - loss, 1.1 * radius, edge
    )
    total += jn.potentials.ChargedSphere(charge, radius)
    return Case(
        lambda r: total(r), 0, 1.1 * radius + 24 * edge, coulomb=charge, breakpoints=(radius,)
    )


def _screened(rng: Random) -> Case:
    charge, reach = rng.choice([-1, -1, 1]) * between(rng, 0.5, 40), between(rng, 0.3, 3)
    core, tail = rng.choice([0, rng.uniform(-0.24, 3)]), rng.choice([0, 0, -2.0])
    return Case(
        lambda r: (charge + core / r) * np.exp(-r / reach) / r + tail / r,
        0,
        25 * reach,
        coulomb=tail,
    )


def _molecular(rng: Random) -> Case:
    depth = between(rng, 10, 5000)
    if rng.random() < 0.5:
        return Case(jn.potentials.Morse(depth, 2.0, rng.uniform(1, 3)), 0, 25)
    return Case(jn.potentials.LennardJones(depth, 1.0), rng.choice([0, 0.6]), between(rng, 30, 300))


def _stepped(rng: Random) -> Case:
    edges = np.sort(rng.uniform(0.5, 4, rng.integers(1, 4)))
    heights = np.append(rng.uniform(-40, 20, len(edges)), 0)
    wall = rng.choice([0, 0.4 * edges[0]])
    return Case(lambda r: heights[np.searchsorted(edges, r)], wall, 5, breakpoints=tuple(edges))


def _bumps(rng: Random) -> Case:
    heights, places, widths = (
        rng.uniform(-40, 25, 3),
        rng.uniform(0, 7, 3),
        between(rng, 0.03, 1.5, 3),
    )
    return Case(lambda r: np.exp(-(((r[..., None] - places) / widths) ** 2)) @ heights, 0, 15)


def _rescaled(case: Case, rng: Random) -> tuple[Case, float]:
    """The same problem in other units, and the new size of the old unit of energy."""
    length, energy = (1.0, 1.0) if rng.random() < 0.5 else between(rng, 1e-12, 1e6, 2)
    scaled = Case(
        lambda r: energy * case.potential(r / length),
        case.low * length,
        case.high * length,
        energy * length**2,
        case.coulomb * energy * length,
        tuple(length * point for point in case.breakpoints),
        case.radial,
    )
    return scaled, energy


def _problem(case: Case) -> Any:
    common: Any = {"kinetic": case.kinetic, "breakpoints": case.breakpoints}
    if not case.radial:
        return jn.Line(case.potential, case.low, case.high, **common)
    return jn.Radial(case.potential, case.high, r_min=case.low, coulomb=case.coulomb, **common)


def _any_real(rng: Random) -> Case:
    return (_nuclear, _screened, _molecular, _stepped, _bumps)[rng.integers(5)](rng)


def _endless(case: Case, rng: Random) -> Any:
    """Without its r_max half of the time, if V has died away there."""
    r = np.array([case.high])
    rest = abs(case.potential(r) - case.coulomb / r)[0] * case.high**2 / case.kinetic
    if case.radial and rest < 1e-13 and rng.random() < 0.5:
        return _problem(replace(case, high=np.inf))
    return _problem(case)


def _by_kinetic(solve: Callable[[Any], Any], exact: Callable[[Case], float], case: Case) -> float:
    """The error of a derivative by ln kinetic, beside differences of the oracle, over its size."""
    found = jax.jvp(
        lambda x: solve(_problem(replace(case, kinetic=case.kinetic * x))), (1.0,), (1.0,)
    )[1]

    def error(step: float) -> float:
        values = [
            exact(replace(case, kinetic=case.kinetic * (1 + step * i))) for i in (-2, -1, 1, 2)
        ]
        expected = np.dot(values, [1, -8, 8, -1]) / (12 * step)
        return abs(found - expected) / (abs(expected) + 1e-2 * abs(values[1]))

    # A short step magnifies the oracle's round-off, and a long one straddles resonances.
    return min(error(1e-5), error(2e-4))


def _phases(rng: Random, method: str) -> Iterator[Check]:
    case, unit = _rescaled(_nuclear(rng, True) if rng.random() < 0.25 else _any_real(rng), rng)
    size = rng.choice([1, 4])
    energy = unit * between(rng, 0.02 if case.coulomb else 1e-6, 500, size)
    l = np.floor(between(rng, 1, rng.choice([2, 8, 300]), size)).astype(int) - 1
    result = jn.phase_shifts(_endless(case, rng), energy, l, method=method, throw=False)
    yield from checks(
        "phase",
        result.status,
        lambda i: abs(result.s_matrix[i] - oracle.s_matrix(case, energy[i], int(l[i]))),
    )
    if rng.random() < _DIFFERENTIATED and result.ok[0]:
        error = _by_kinetic(
            lambda problem: jn.phase_shifts(problem, energy[0], l[0], method=method).s_matrix,
            lambda case: oracle.s_matrix(case, energy[0], int(l[0])),
            case,
        )
        yield Check("gradient", 0, error / _GRADIENT_TOL)


def _levels(rng: Random, method: str) -> Iterator[Check]:
    case, l = _any_real(rng), int(rng.choice([0, 0, 1, 4]))
    if rng.random() < 0.25:
        bumps, slope = _bumps(rng), rng.uniform(0.1, 3)
        case, l = Case(lambda x: bumps.potential(x) + slope * (x - 3) ** 2, -9, 15, radial=False), 0
    case, unit = _rescaled(case, rng)
    below, problem = (
        unit * (40 if not case.radial else -0.05 if case.coulomb < 0 else -1e-3),
        _endless(case, rng),
    )
    count, expected = (
        int(jn.count_states(problem, below, l, method=method, throw=False)),
        oracle.count(case, below, l),
    )
    yield Check("count", jn.Status.INACCURATE * (count < 0), 0.0 if count == expected else np.inf)
    n = np.unique(rng.integers(0, expected, 3)) if expected else np.zeros(0, int)
    result = jn.bound_states(problem, n, l, method=method, throw=False)
    states = {i: oracle.level(case, float(result.energy[i]), l) for i in np.flatnonzero(result.ok)}

    def error(i: int) -> float:
        energy, nodes, kinetic = states[i][:3]
        right_level = nodes == n[i] or (case.coulomb < 0 and nodes < n[i])
        return abs(result.energy[i] - energy) / max(abs(energy), kinetic) if right_level else np.inf

    def shape_error(i: int) -> float:
        r, u = states[i][3:]
        found = np.asarray(result.wavefunction(r))[i]
        return abs(found / found[abs(u).argmax()] - u / u[abs(u).argmax()]).max()

    yield from checks("level", result.status, error)
    yield from checks("wavefunction", result.status, shape_error)
    if rng.random() < _DIFFERENTIATED and 0 in states:
        error_in_slope = _by_kinetic(
            lambda problem: jn.bound_states(problem, n[0], l, method=method).energy,
            lambda case: oracle.level(case, oracle.level(case, states[0][0], l)[0], l)[0],
            case,
        )
        yield Check("gradient", 0, error_in_slope / _GRADIENT_TOL)


def _length(rng: Random, method: str) -> Iterator[Check]:
    while (case := _any_real(rng)).coulomb:
        pass
    case, _ = _rescaled(case, rng)
    result = jn.scattering_length(_endless(case, rng), method=method, throw=False)
    return checks(
        "length", result.status, lambda _: abs(result.length / oracle.scattering_length(case) - 1)
    )


def _barriers(rng: Random, method: str) -> Iterator[Check]:
    shape, rise = (_bumps, _stepped)[rng.integers(2)](rng), rng.uniform(-5, 5)
    line = replace(
        shape, potential=lambda x: shape.potential(abs(x)) * (x > 0) + rise * (1 + np.tanh(x)) / 2
    )
    case, unit = _rescaled(
        replace(line, low=-12, high=16, radial=False, breakpoints=(0, *shape.breakpoints)), rng
    )
    energy = unit * between(rng, 0.01, 200, 3)
    result = jn.transmission(_problem(case), energy, method=method, throw=False)
    found = np.stack([result.t, result.r], axis=1)
    return checks(
        "transmission",
        result.status,
        lambda i: abs(found[i] - oracle.transmission(case, energy[i])).max(),
    )


def _trapped(rng: Random, method: str) -> Iterator[Check]:
    """A resonance behind a barrier, as a root of δ - π/2 and as a pole."""
    height, place, charge = rng.uniform(20, 80), rng.uniform(1.5, 3), rng.choice([0, 2.0])
    shell = Case(
        lambda r: height * np.exp(-(((r - place) / 0.25) ** 2)) + charge / r,
        0,
        place + 1.6,
        coulomb=charge,
    )
    (case, unit), l = _rescaled(shell, rng), int(rng.integers(3))
    roots = jn.find_resonances(_problem(case), 0.5 * unit, 25 * unit, l, method=method, throw=False)

    def root_error(i: int) -> float:
        energy = float(roots.energy[i])
        return abs(
            energy
            / oracle.secant(lambda e: oracle.s_matrix(case, e, l).imag, energy, 1e-9 * energy)
            - 1
        )

    brackets = oracle.resonance_brackets(case, 0.5 * unit, 25 * unit, l)
    missed = [not ((roots.energy >= low) & (roots.energy <= high)).any() for low, high in brackets]
    yield Check("count", 0, np.inf if any(missed) else 0.0)
    yield from checks("resonance", roots.status, root_error)
    box = jn.Radial(case.potential, case.high * place / shell.high, kinetic=case.kinetic)
    pole = jn.poles(
        _problem(case), jn.bound_states(box, 0, l, tol=0.1).energy, l, method=method, throw=False
    )
    energy = complex(pole.energy)
    yield from checks("pole", pole.status, lambda _: abs(energy / oracle.pole(case, energy, l) - 1))


def _leaking(rng: Random, method: str) -> Iterator[Check]:
    """A broad pole of a square well with the tail c/r² + z/r, where u is a Coulomb wave."""
    radius, order, depth = rng.uniform(0.7, 2), rng.uniform(0.2, 4), rng.uniform(2, 30)
    charge, l = rng.choice([0, rng.uniform(-2, 6)]), int(rng.integers(3))
    excess = order * (order + 1) - l * (l + 1)

    def mismatch(k: complex) -> complex:
        inner = np.sqrt(k * k + depth)
        f, df = oracle.coulomb_waves(l, 0.0, inner * radius)[:2]
        parts = np.array(oracle.coulomb_waves(order, charge / (2 * k), k * radius), complex)
        outgoing, slope = parts[2:] + 1j * parts[:2]
        return complex(inner * df * outgoing - f * k * slope) / (k * outgoing)

    # The poles lie about π/radius apart, so this box holds one.
    box = np.add.outer(rng.uniform(7, 20) + np.linspace(0, 3.2, 5), [-1j, -2j, -3j]).ravel()
    start = min(box / radius, key=lambda k: abs(mismatch(k)))
    k = optimize.newton(mismatch, start, x1=start + 0.01, tol=1e-12, maxiter=200)
    well = Case(
        lambda r: np.where(r.real < radius, -depth, excess / r**2 + charge / r),
        0,
        np.inf,
        breakpoints=(radius,),
    )
    case, unit = _rescaled(well, rng)
    guess = unit * (k + (rng.uniform(-0.25, 0.25, 2) @ [1, 1j]).item() / radius) ** 2
    pole = jn.poles(_problem(case), guess, l, method=method, throw=False)
    return checks("pole", pole.status, lambda _: abs(pole.energy / (unit * k * k) - 1))


_KINDS = (
    *(_phases, _levels, _phases, _length, _barriers, _phases, _levels, _phases, _trapped),
    *(line_survey.media, line_survey.singular_ends, line_survey.lattices, line_survey.layers),
    *(_phases, _length, coupled_survey.collisions, coupled_survey.coupled_levels),
    *(_phases, _barriers, _phases, _length, line_survey.media, _phases, _barriers, _leaking),
)


def check(seed: int, kind: str | None = None) -> list[Check]:
    """The elements of one random problem. The two kinds of method take turns."""
    kinds = [x for x in _KINDS if kind in (None, x.__name__.strip("_"))]
    with warnings.catch_warnings():
        # Truncated tails are part of the problems as posed.
        warnings.simplefilter("ignore", jn.SolveWarning)
        return list(kinds[seed % len(kinds)](np.random.default_rng(seed), ("pl4", "cpm")[seed % 2]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--suite", choices=["oracles", "identities"], default="oracles")
    kinds = {
        "oracles": sorted({x.__name__.strip("_") for x in _KINDS}),
        "identities": [*identities.KINDS],
    }
    parser.add_argument("--kind", choices=kinds["oracles"] + kinds["identities"])
    parser.add_argument("--identity", choices=identities.IDENTITIES, help="try only this one")
    parser.add_argument("--show", action="store_true", help="print each problem and both values")
    arguments, found = parser.parse_args(), []
    if arguments.kind not in (None, *kinds[arguments.suite]):
        parser.error(f"the kinds of this suite are {', '.join(kinds[arguments.suite])}")
    if arguments.suite == "oracles" and (arguments.identity or arguments.show):
        parser.error("--identity and --show need --suite identities")
    seeds = track(range(arguments.first_seed, arguments.first_seed + arguments.problems), "Solving")
    if arguments.suite == "identities":
        identities.run(seeds, arguments.kind, arguments.identity, arguments.show)
        return
    for seed in seeds:
        try:
            own = check(seed, arguments.kind)
        except (jn.SolveError, ValueError) as error:
            own = [Check("raised", getattr(error, "status", jn.Status.INVALID_PROBLEM), np.nan)]
        found += own
        for item in (item for item in own if not item.excess <= 1):
            name = jn.Status(item.status).name
            print(f"seed {seed}: {item.what}, {name}, error/tol = {item.excess:.3g}", flush=True)
    print(f"{'':16}elements      ok  largest error/tol among ok")
    for what, count in Counter(item.what for item in found).items():
        excess = [item.excess for item in found if item.what == what and not item.status]
        print(f"{what:16}{count:8}{len(excess):8}  {max(excess, default=np.nan):.3f}")


if __name__ == "__main__":
    main()
