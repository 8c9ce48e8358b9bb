"""The other solvers, set up for the benchmark problems. Each is imported only when it is used."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn
from jaxnumerov._propagators import METHODS
from jaxnumerov._propagators.entire import BEND

from .oracle import coulomb_waves
from .problems import woods_saxon

_WALL = np.array([0.0, 1.0])


def _phase(energy: np.ndarray, u: Any, du: Any) -> np.ndarray:
    """δ (mod π) from the s wave at r = 15."""
    k = np.sqrt(energy)
    return np.arctan2(k * u, du) - 15 * k


class Well(NamedTuple):
    """A problem for pyslise: a scalar potential between two walls."""

    potential: Callable[[float], float]
    low: float
    high: float

    def set_up(self, tolerance: float) -> Any:
        from pyslise import Pyslise

        return Pyslise(*self, tolerance=tolerance)


def woods_saxon_well(strength: float) -> Well:
    def potential(r: float) -> float:
        z = math.exp((r - 7) / 0.6)
        return strength * (1 - z / (0.6 * (1 + z))) / (1 + z)

    return Well(potential, 0, 15)


def morse_well(depth: float) -> Well:
    return Well(lambda r: depth * (math.expm1(3 - r) ** 2 - 1), 1, 15)


#: Hydrogen with l = 5, in rydbergs. It starts where the barrier has damped the states.
RYDBERG = Well(lambda r: (30 / r - 2) / r, 0.2, 2800)


def pyslise_phases(energy: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    propagate, values = woods_saxon_well(-50.0).set_up(tolerance).propagate, energy.tolist()
    return lambda: _phase(energy, *np.array([propagate(e, _WALL, 0, 15)[0] for e in values]).T)


def pyslise_calls(energy: np.ndarray, tolerance: float) -> Callable[[], np.ndarray]:
    """The same calls over no distance, which leaves the cost of making them from Python."""
    propagate, values = woods_saxon_well(-50.0).set_up(tolerance).propagate, energy.tolist()
    return lambda: np.array([propagate(e, _WALL, 0, 0)[0] for e in values])


def pyslise_levels(
    wells: list[Well], n: np.ndarray, tolerance: float, ready: bool = False
) -> Callable[[], np.ndarray]:
    """The consecutive levels `n` of each well, with set-up unless `ready`. A dropped one is NaN.

    pyslise drops levels that decay through too long a range, so the wells here are kept short.
    """
    solvers, indices = [well.set_up(tolerance) for well in wells if ready], n.tolist()

    def one(solver: Any) -> list[float]:
        found = dict(solver.eigenvaluesByIndex(indices[0], indices[-1] + 1, _WALL))
        return [found.get(index, math.nan) for index in indices]

    return lambda: np.array([one(s) for s in solvers or (well.set_up(tolerance) for well in wells)])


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


def jitr_coupled(problem: jn.Coupled, energies: np.ndarray, basis: int) -> Callable[[], np.ndarray]:
    """S of open channels by jitr's R-matrix.

    Its free matrices and Coulomb functions are made once.
    """
    from jitr import rmatrix
    from jitr.reactions.system import Asymptotics, Channels

    solver, size, prepared = rmatrix.Solver(basis), len(problem.l), []
    for energy in energies:
        excess = energy - problem.thresholds
        k = np.sqrt(excess / problem.kinetic)
        eta, a = problem.coulomb / (2 * problem.kinetic * k), k[0] * problem.r_max
        waves = [
            coulomb_waves(*x) for x in zip(problem.l.tolist(), eta, k * problem.r_max, strict=True)
        ]
        f, df, g, dg = np.array(waves, complex).T
        # Its radius is k·r of the first channel.
        values, slopes = (g + 1j * f) / k**0.5, (dg + 1j * df) * k**0.5 / k[0]
        channels = Channels(excess, k, np.ones(size), eta, a, 1.0 * problem.l, np.eye(size))
        free = solver.free_matrix(a, problem.l, excess)
        outside = Asymptotics(values, values.conj(), slopes, slopes.conj())
        prepared.append((channels, outside, free, solver.precompute_boundaries(a)))
    r = solver.kernel.quadrature.abscissa * problem.r_max

    def solve() -> np.ndarray:
        v = sum(matrix[..., None] * np.asarray(f(r)) for matrix, f in problem.potential)
        return np.array(
            [
                solver.solve(x, y, v, free_matrix=z, basis_boundary=ends)[1]
                for x, y, z, ends in prepared
            ]
        )

    return solve
