"""The other solvers, set up for the benchmark problems. Each is imported only when it is used."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn
from jaxnumerov._methods import METHODS
from jaxnumerov._methods.entire import BEND

from .problems import woods_saxon

_WALL = np.array([0.0, 1.0])


def _phase(energy: np.ndarray, u: Any, du: Any) -> np.ndarray:
    """δ (mod π) from the s wave at r = 15."""
    k = np.sqrt(energy)
    return np.arctan2(k * u, du) - 15 * k


def _matslise(strength: float, tolerance: float) -> Any:
    from pyslise import Pyslise

    def potential(r: float) -> float:
        z = math.exp((r - 7) / 0.6)
        return strength * (1 - z / (0.6 * (1 + z))) / (1 + z)

    return Pyslise(potential, 0, 15, tolerance=tolerance)


def pyslise_phases(energy: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    propagate, values = _matslise(-50.0, tolerance).propagate, energy.tolist()
    return lambda: _phase(energy, *np.array([propagate(e, _WALL, 0, 15)[0] for e in values]).T)


def pyslise_levels(strengths: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    """14 levels of each potential, set-up included. A dropped level is NaN."""

    def one(strength: float) -> list[float]:
        found = dict(_matslise(strength, tolerance).eigenvaluesByIndex(0, 14, _WALL))
        return [found.get(n, math.nan) for n in range(14)]

    return lambda: np.array([one(strength) for strength in strengths.tolist()])


def diffrax_phases(energy: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    import diffrax

    potential = woods_saxon().potential
    term = diffrax.ODETerm(lambda r, y, e: (y[1], (potential(r) - e) * y[0]))
    control = diffrax.PIDController(tolerance, tolerance)

    @jax.jit
    @jax.vmap
    def solve(e: Any) -> Any:
        start = (jnp.zeros(()), jnp.sqrt(e))
        ys = diffrax.diffeqsolve(
            term,
            diffrax.Dopri8(),
            0.0,
            15.0,
            None,
            start,
            e,
            stepsize_controller=control,
            max_steps=2**15,
        ).ys
        return ys[0][0], ys[1][0]

    return lambda: _phase(energy, *solve(energy))


def numba_phases(energy: np.ndarray, steps: int) -> Callable[[], np.ndarray]:
    """PL4 on equal steps with the package's own polynomials, vectorised over energies by numba."""
    import numba

    beta, bend, h = METHODS["pl4"].beta[5::-1], BEND[9:0:-1], 15 / steps  # type: ignore
    samples = h * h * woods_saxon().potential(h * np.arange(steps + 2))

    @numba.njit(fastmath=True, parallel=True, error_model="numpy")
    def run(samples: np.ndarray, shift: np.ndarray) -> np.ndarray:
        ends = np.empty((2, len(shift)))
        for part in numba.prange(len(shift) // 256):
            e = shift[256 * part : 256 * (part + 1)]
            y, d = np.ones(256), np.ones(256)
            for n in range(1, steps + 1):
                if n == steps:
                    ends[0, 256 * part : 256 * (part + 1)] = d
                    ends[1, 256 * part : 256 * (part + 1)] = y
                low, middle, high = samples[n - 1], samples[n], samples[n + 1]
                for i in range(256):
                    z, b, s = middle - e[i], 0.0, 0.0
                    for c in numba.literal_unroll(beta):
                        b = b * z + c
                    for k in numba.literal_unroll(bend):
                        s = s * z + k
                    push = s * z * (1 - b * z) + b * (high - 2 * middle + low)
                    d[i] = ((1 - b * (low - e[i])) * d[i] + push * y[i]) / (1 - b * (high - e[i]))
                    y[i] += d[i]
            ends[0, 256 * part : 256 * (part + 1)] += d
        return ends

    def phases() -> np.ndarray:
        rise, y = run(samples, h * h * energy)
        turn = np.sqrt(h * h * energy - samples[steps])
        # V is nearly flat at r = 15, so the slope follows from a central difference.
        return _phase(energy, y, rise / 2 * turn / np.sin(turn) / h)

    return phases


def jitr_elastic(
    problem: jn.Radial,
    energy: float,
    angles: np.ndarray,
    charge: int,
    l_max: int,
    basis: int,
    cut: float = 1e-9,
) -> Callable[[Any, Any], Any]:
    """A function from the potential and the spin-orbit term to jitr's cross sections, in mb."""
    from jitr import reactions, rmatrix, utils, xs

    k = math.sqrt(energy / problem.kinetic)
    mass = utils.constants.HBARC**2 / (2 * problem.kinetic)
    kinematics = utils.kinematics.ChannelKinematics(
        energy, energy, mass, k, problem.coulomb / (2 * problem.kinetic * k)
    )
    # The nuclei only tell jitr that there is a charge; the kinematics are those above.
    reaction = reactions.ElasticReaction((round(2.4 * charge), charge), (1, 1))
    workspace = xs.elastic.DifferentialWorkspace.build_from_system(
        reaction, kinematics, problem.r_max, rmatrix.Solver(basis), l_max, angles, cut
    )
    r = workspace.radial_grid()
    # jitr's spin-orbit term is the factor of l·σ = 2·l·s.
    return lambda potential, spin_orbit: workspace.xs(potential(r), spin_orbit(r) / 2)
