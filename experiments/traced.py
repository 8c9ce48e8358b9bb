"""Grids that are chosen under `jit`, against plain calls on the same random problems.

    python -m experiments.traced [--count 60] [--method cpm] [SUITE…]

Each suite is one `vmap`. Its potential is picked by a traced index from a list of kinds, and has
random strengths and random units. It is wrong if it is further from a plain call than their
two errors allow, and refused if only the plain call succeeds.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn

TOL = 1e-9
Shape = Callable[[Any, Any], Any]

#: In units with kinetic = 1: a shape of r and of a number p from 0 to 1; and the typical strength.
FADING: dict[str, tuple[Shape, float]] = {
    "Woods-Saxon": (lambda r, p: -jax.nn.sigmoid((3 + 5 * p - r) / 0.6), 30),
    "Lennard-Jones": (lambda r, p: r**-12 - 2 * r**-6, 1000),
    "ion and atom": (lambda r, p: r**-8 - 2 * r**-4, 300),
    "Morse": (lambda r, p: (1 - jnp.exp(-(1 + p) * (r - 3))) ** 2 - 1, 1500),
    "Yukawa": (lambda r, p: -jnp.exp(-(0.05 + p) * r) / r, 10),
    "Hulthén": (lambda r, p: -1 / jnp.expm1((0.1 + p) * r), 10),
    "barrier": (lambda r, p: (r**2 - 8 * p) * jnp.exp(-r), 15),
    "far well": (lambda r, p: -jnp.exp(-((r - 10 - 40 * p) ** 2)), 30),
    "shifted": (lambda r, p: 1 + p - 1 / jnp.cosh(r) ** 2, 30),
    "rippled": (lambda r, p: -jnp.cos(5 * r) * jnp.exp(-r / (1 + 3 * p)), 30),
    "kinked": (lambda r, p: -jnp.exp(-abs(r - 1 - 3 * p)), 30),
}
COUPLED = {name: kind for name, kind in FADING.items() if name != "shifted"}
BINDING = FADING | {
    "Coulomb": (lambda r, p: -1 / r, 2),
    "oscillator": (lambda r, p: r**2 + p * r**4, 1),
    "Cornell": (lambda r, p: r - p / r, 1),
    "Kratzer": (lambda r, p: 1 / r**2 - 2 / r, 300),
    "logarithm": (lambda r, p: jnp.log(r), 1),
    "inverse square": (lambda r, p: r**2 - 0.02 * p / r**2, 1),
}
BARRIERS: dict[str, tuple[Shape, float]] = {
    "Eckart": (lambda x, p: 1 / jnp.cosh(x - 20 * p) ** 2, 10),
    "well": (lambda x, p: -jnp.exp(-x * x), 10),
    "step": (lambda x, p: p * jnp.tanh(x) - 1 / jnp.cosh(x) ** 2, 10),
    "double": (lambda x, p: jnp.exp(-((x - 2) ** 2)) + jnp.exp(-((x + 2 + p) ** 2)), 5),
    "power": (lambda x, p: -1 / (1 + x * x) ** 2, 10),
    "Morse": (lambda x, p: jnp.exp(-2 * x) - 2 * jnp.exp(-x), 100),
    "cusp": (lambda x, p: -jnp.exp(-abs(x - p)), 10),
}
WELLS = {name: BARRIERS[name] for name in ("well", "step", "power", "Morse", "cusp")} | {
    "oscillator": (lambda x, p: (x - 30 * p) ** 2, 1),
    "double well": (lambda x, p: (x * x - 1 - 2 * p) ** 2 + 0.01 * x, 3),
    "triangle": (lambda x, p: abs(x), 1),
    "soft Coulomb": (lambda x, p: -1 / jnp.sqrt(x * x + 0.1 + p), 2),
    "weak": (lambda x, p: -jnp.exp(-x * x), 0.02),
}
CELLS: dict[str, tuple[Shape, float]] = {
    "Mathieu": (lambda x, p: jnp.cos(x), 10),
    "threefold": (lambda x, p: jnp.cos(3 * x) + p * jnp.sin(6 * x), 30),
    "peaked": (lambda x, p: -jnp.exp(8 * (jnp.cos(x - p) - 1)), 30),
}


class Draw(NamedTuple):
    kind: Any
    strength: Any
    p: Any
    #: The units of length and energy, an energy over the strength, and l.
    length: Any
    energy: Any
    height: Any
    l: Any

    @property
    def kinetic(self) -> Any:
        return self.energy * self.length**2


def draw(seed: int, kinds: dict[str, tuple[Shape, float]]) -> Draw:
    random, kind = np.random.default_rng(seed), seed % len(kinds)
    strength = list(kinds.values())[kind][1] * 10 ** random.uniform(-0.7, 0.7)
    units = 10 ** random.uniform(-10, 10, 2) if random.random() < 0.5 else np.ones(2)
    l = random.choice([0, 0, 1, 3, 10])
    return Draw(kind, strength, random.random(), *units, 10 ** random.uniform(-3, 0.7), l)


def potential(kinds: dict[str, tuple[Shape, float]], d: Draw) -> Callable[[Any], Any]:
    shapes = [shape for shape, _ in kinds.values()]
    pick = shapes[d.kind] if isinstance(d.kind, int) else partial(jax.lax.switch, d.kind, shapes)
    return lambda r: d.strength * d.energy * pick(jnp.asarray(r) / d.length, d.p)


def energies(v: Callable[[Any], Any], d: Draw) -> Any:
    above = d.strength * d.energy * d.height * np.array([0.1, 0.4, 1])
    return v(1e9 * d.length) + above


def phases(d: Draw, **options: Any) -> tuple[Any, Any]:
    v = potential(FADING, d)
    result = jn.phase_shifts(jn.Radial(v, kinetic=d.kinetic), energies(v, d), d.l, **options)
    return result, result.delta


def levels(d: Draw, **options: Any) -> tuple[Any, Any]:
    problem = jn.Radial(potential(BINDING, d), kinetic=d.kinetic)
    result = jn.bound_states(problem, np.array([0, 1, 4, 12]), d.l, **options)
    return result, result.energy


def lengths(d: Draw, **options: Any) -> tuple[Any, Any]:
    result = jn.scattering_length(jn.Radial(potential(FADING, d), kinetic=d.kinetic), **options)
    return result, result.length


def barriers(d: Draw, **options: Any) -> tuple[Any, Any]:
    v = potential(BARRIERS, d)
    result = jn.transmission(jn.Line(v, kinetic=d.kinetic), energies(v, d), **options)
    return result, result.r


def wells(d: Draw, **options: Any) -> tuple[Any, Any]:
    line = jn.Line(potential(WELLS, d), kinetic=d.kinetic)
    result = jn.bound_states(line, np.array([0, 1, 4, 12]), **options)
    return result, result.energy


def bands(d: Draw, **options: Any) -> tuple[Any, Any]:
    ring = jn.Periodic(potential(CELLS, d), 2 * np.pi * d.length, kinetic=d.kinetic)
    result = jn.bands(ring, np.array([0, 1, 4, 12]), 3 * d.p, **options)
    return result, result.energy


def _coupled(d: Draw, l: list[int]) -> jn.Coupled:
    v, unit = potential(COUPLED, d), d.strength * d.energy
    mixing = np.array([[1, 0.2, 0.05], [0.2, 0.9, 0.3], [0.05, 0.3, 1.2]])
    thresholds = unit * np.array([0, 0.05, 0.4])
    return jn.Coupled([(mixing, v)], l=l, thresholds=thresholds, kinetic=d.kinetic)


def channels(d: Draw, **options: Any) -> tuple[Any, Any]:
    energy = d.strength * d.energy * d.height * np.array([0.3, 1])
    result = jn.s_matrix(_coupled(d, [0, 2, 2]), energy, d.l, **options | {"method": "cpm"})
    return result, result.s_matrix[:, 0, 0]


def channel_lengths(d: Draw, **options: Any) -> tuple[Any, Any]:
    result = jn.scattering_length(_coupled(d, [0, 0, 2]), **options | {"method": "cpm"})
    return result, result.length


SUITES = {
    "phases": (phases, FADING),
    "levels": (levels, BINDING),
    "lengths": (lengths, FADING),
    "barriers": (barriers, BARRIERS),
    "wells": (wells, WELLS),
    "bands": (bands, CELLS),
    "channels": (channels, COUPLED),
    "channel-lengths": (channel_lengths, COUPLED),
}


def run(name: str, method: str, count: int, first: int = 0) -> Counter[str]:
    solve, kinds = SUITES[name]

    @jax.jit
    @jax.vmap
    def compiled(d: Draw) -> Any:
        result, value = solve(d, method=method, tol=TOL)
        return value, result.error, result.status

    counts, draws = Counter[str](), [draw(seed, kinds) for seed in range(first, first + count)]
    found = map(np.asarray, compiled(jax.tree.map(lambda *x: np.stack(x), *draws)))
    for seed, (d, value, error, status) in enumerate(zip(draws, *found, strict=True), first):
        plain, right = solve(d, method="cpm", tol=TOL, throw=False)
        scale = 1 if name in ("phases", "barriers", "channels") else abs(right)
        close = abs(value - right) <= np.maximum(TOL * scale, error) + plain.error
        missing = (status == jn.Status.NO_LEVEL) != (plain.status == jn.Status.NO_LEVEL)
        wrong = ((status == 0) & plain.ok & ~close) | (missing & (plain.ok | (status == 0)))
        refused = (status != 0) & plain.ok
        verdict = "wrong" if wrong.any() else "refused" if refused.any() else "right"
        counts[verdict] += 1
        if verdict != "right":
            print(
                f"  {verdict}: seed {seed}, {list(kinds)[d.kind]}, l = {d.l}",
                status,
                error,
                plain.grid,
            )
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("suites", nargs="*", default=list(SUITES))
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", action="append")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jn.SolveWarning)
    for suite in given.suites:
        for method in given.method or ("pl4", "cpm")["channel" in suite :]:
            start, found = time.process_time(), run(suite, method, given.count, given.first_seed)
            print(
                f"{suite} by {method}: {dict(found)}, {time.process_time() - start:.0f} s",
                flush=True,
            )
