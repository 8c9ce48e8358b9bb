"""Cross sections, the low-energy limit and transmission."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnumerov as jn
from experiments.problems import CADMIUM, START, optical
from jaxnumerov._io.formula import parse
from jaxnumerov.potentials import Gaussian, PointCharge, SquareWell

from .support import cases, close, outside_data, problem


@cases("elastic")
@pytest.mark.parametrize("automatic", [False, True])
def test_elastic_reference(case, automatic, method):
    angles, l_max = np.radians(case["angles_deg"]), None if automatic else case["l_max"]
    result = jn.elastic(
        problem(case),
        case["energy"],
        angles,
        spin_orbit=parse(case["spin_orbit"], {}),
        l_max=l_max,
        method=method,
    )
    close(result.differential, case["differential"], rtol=5e-9)
    close(result.analyzing_power, case["analyzing_power"], atol=5e-9)
    close(result.reaction, case["reaction"], rtol=1e-9)


def test_s_matrix_meets_fresco():
    l, j, real, imag = np.loadtxt(outside_data("p_Cd112_27.9MeV_fresco_smatrix.dat")).T
    cadmium, spin_orbit = optical(START | {"V": 52.1838, "rV": 1.1814, "W": 2.8955, "Wd": 8.1821})
    result = jn.elastic(cadmium, CADMIUM["energy"], 1.0, spin_orbit=spin_orbit)
    close(result.s_matrix[l.astype(int), (j < l).astype(int)], real + 1j * imag, atol=2e-4)


def test_rutherford():
    angles, energy = np.linspace(0.1, np.pi, 7), np.array([0.5, 9.0])
    result = jn.elastic(jn.Radial(PointCharge(-3), 5), energy, angles)
    exact = (3 / (4 * energy[:, None] * np.sin(angles / 2) ** 2)) ** 2
    close(result.differential, exact, rtol=1e-8)
    close(result.rutherford, exact, rtol=1e-13)
    assert np.isinf(result.total).all()


def test_optical_theorem():
    x, weights = np.polynomial.legendre.leggauss(60)
    result = jn.elastic(
        jn.Radial(Gaussian(-9 - 2j, 1), 7), 6.0, np.arccos(x), spin_orbit=Gaussian(1, 1)
    )
    close(2 * np.pi * weights @ result.differential + result.reaction, result.total, rtol=1e-9)
    assert result.reaction > 0.1 * result.total


def test_a_given_l_max_is_judged_at_each_angle():
    """By Born's formula, the amplitude is 1e-7 of the forward one at 180°."""
    weak, k = jn.Radial(Gaussian(1e-4, 1), 7), 4.0
    forward = jn.elastic(weak, k * k, 0.0, l_max=14).differential
    close(forward, np.pi / 16 * 1e-8, rtol=1e-4)
    with pytest.warns(jn.SolveWarning, match="change a differential"):
        jn.elastic(weak, k * k, [0.0, np.pi], l_max=14)


def test_too_few_partial_waves_are_reported():
    well = jn.Radial(Gaussian(-9, 1), 7)
    with pytest.warns(jn.SolveWarning, match="l_max"):
        jn.elastic(well, 20.0, 1.0, l_max=2)
    low = jn.elastic(well, 0.5, 1.0).grid
    with pytest.raises(jn.SolveError, match="partial-wave"):
        jn.elastic(well, 30.0, 1.0, grid=low, tol=1e-5)


@cases("length")
def test_length_reference(case, method):
    close(jn.scattering_length(problem(case), method=method).length, case["length"], rtol=1e-9)


@pytest.mark.parametrize("depth", [1.0, 2.46, 30.0, 3 + 2j])
def test_square_well_length_and_range(depth, method):
    result, root = (
        jn.scattering_length(jn.Radial(SquareWell(-depth, 1), 900), method=method),
        np.sqrt(depth),
    )
    a = 1 - np.tan(root) / root
    close(
        [result.length, result.effective_range],
        [a, 1 - 1 / (depth * a) - 1 / (3 * a * a)],
        rtol=1e-9,
    )


def test_weak_and_absent_potentials(method):
    close(
        jn.scattering_length(jn.Radial(SquareWell(-3e-11, 1), 5), method=method).length,
        -1e-11,
        rtol=1e-9,
    )
    assert jn.scattering_length(jn.Radial(lambda r: 0, 5), method=method).length == 0


def test_rectangular_barrier_with_gradient(method):
    def exact(p, energy):
        kappa = jnp.sqrt(p[0] - energy + 0j)
        return (1 / (1 + (p[0] * jnp.sinh(2 * kappa * p[1]) / kappa) ** 2 / (4 * energy))).real

    def solved(p, energy):
        return jn.transmission(jn.Line(SquareWell(*p), -5, 6), energy, method=method).probability

    p, energy = np.array([100.0, 4.0]), np.array([19.0, 99.0, 130.0])
    close(solved(p, energy), exact(p, energy), rtol=1e-9)
    close(jax.jacfwd(solved)(p, energy), jax.jacfwd(exact)(p, energy), rtol=1e-10)


def test_sech_squared_barrier(method):
    k = np.array([0.1, 1.0, 3.0])
    result = jn.transmission(jn.Line(lambda x: 2 / np.cosh(x) ** 2, -20, 20), k**2, method=method)
    close(
        result.probability,
        1 / (1 + (np.cosh(np.pi * 7**0.5 / 2) / np.sinh(np.pi * k)) ** 2),
        atol=1e-9,
    )
    close(abs(result.t) ** 2 + abs(result.r) ** 2, 1, atol=2e-9)


def test_step_above_and_below(method):
    step = jn.Line(lambda x: np.where(x < 0, -1.0, 3.0), -2, 1, breakpoints=[0])
    energy = np.array([-0.5, 3.0, 8.0])
    result, k, q = (
        jn.transmission(step, energy, method=method),
        np.sqrt(energy + 1),
        np.sqrt(energy - 3 + 0j),
    )
    close(result.r, (k - q) / (k + q), atol=1e-9)
    close(result.probability, 4 * k * q.real / abs(k + q) ** 2, atol=1e-9)
    with pytest.raises(jn.SolveError, match="above V at the left end"):
        jn.transmission(step, -2.0, method=method)
