"""Infinite ends, against closed forms and reference values."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.special import loggamma

import jaxnumerov as jn
from jaxnumerov.potentials import Gaussian, LennardJones, PointCharge, SquareWell, WoodsSaxon

from .test_phase_shifts import exponential_s


def caesium(r):
    damping = np.where(r < 23.165, np.exp(-((23.165 / r - 1) ** 2)), 1)
    tail = 7020 / r**6 + 1.1e6 / r**8 + 1.7e8 / r**10
    return 0.0008 * r**5.53 * np.exp(-1.072 * r) - tail * damping


def test_lennard_jones(method):
    problem = jn.Radial(LennardJones(100, 1))
    close(jn.scattering_length(problem, method=method).length, -0.09232854869, rtol=1e-9)
    close(jn.phase_shifts(problem, 1.0, method=method).delta, 4.9182335883, atol=1e-9)


def test_caesium(method):
    problem = jn.Radial(caesium, r_min=3, kinetic=1 / 2.422e5)
    assert jn.count_states(problem, method=method) == 58
    close(jn.scattering_length(problem, method=method).length, 68.215967, atol=1e-6)
    states = jn.bound_states(problem, [0, 57, 58], method=method, throw=False)
    assert states.status.tolist() == [0, 0, jn.Status.NO_LEVEL]


@pytest.mark.parametrize("limit", [0.0, 3.0])
def test_hydrogen_without_a_declared_charge(method, limit):
    problem, n = jn.Radial(lambda r: limit - 1 / r, kinetic=0.5), np.array([1, 2, 10, 77, 200])
    found = jn.bound_states(problem, n - 1, method=method).energy
    close(found, limit - 0.5 / n**2, rtol=1e-9)
    energy = limit + np.array([0.01, 1, 50])
    close(jn.phase_shifts(problem, energy, [[0], [3]], method=method).delta, 0, atol=1e-9)


@pytest.mark.slow
def test_gradient_by_a_charge_and_a_limit():
    def level(p):
        return jn.bound_states(jn.Radial(lambda r: p[1] - p[0] / r, kinetic=0.5), 2).energy

    close(jax.grad(level)(np.array([2.0, 0.0])), [-2 / 9, 1], rtol=1e-9)


@pytest.mark.parametrize(("charge", "limit"), [(0, 0), (0, -2), (-2, 0), (1, 5)])
def test_inverse_square(method, charge, limit):
    """It changes l to λ, with λ(λ + 1) = l(l + 1) + g."""
    energy, l = np.array([0.3, 2.0, 20.0]), np.array([[0], [2]])
    problem = jn.Radial(lambda r: limit + charge / r + 1.3 / r**2)
    result = jn.phase_shifts(problem, limit + energy, l, method=method)
    order, eta = np.sqrt((l + 0.5) ** 2 + 1.3) - 0.5, charge / (2 * np.sqrt(energy))
    coulomb = (loggamma(order + 1 + 1j * eta) - loggamma(l + 1 + 1j * eta)).imag
    close(result.delta, np.pi / 2 * (l - order) + coulomb, atol=1e-9)
    assert result.grid.steps < 10_000


def test_gradient_of_a_folded_tail(method):
    def delta(g):
        return jn.phase_shifts(jn.Radial(lambda r: g / r**2), 2.0, 1, method=method).delta

    close(jax.grad(delta)(1.3), -np.pi / 4 / np.sqrt(2.25 + 1.3), atol=1e-8)


def test_quantum_defect(method):
    n, order = np.array([0, 5, 60]), np.sqrt(2.25 - 0.8) - 0.5
    states = jn.bound_states(jn.Radial(lambda r: -2 / r - 0.8 / r**2), n, 1, method=method)
    close(states.energy, -1 / (n + order + 1) ** 2, rtol=1e-9)


def test_polarisation_tail(method):
    """With a wall at 1, u = r·sin(β - β/r) at E = 0. The threshold law is O'Malley's."""
    problem, k = jn.Radial(lambda r: -4 / r**4, r_min=1.0), 1e-3
    result = jn.scattering_length(problem, method=method)
    close(result.length, 2 / np.tan(2), rtol=1e-9)
    assert result.ok and np.isnan(result.effective_range)
    delta = jn.phase_shifts(problem, k * k, 2, method=method, tol=1e-11).delta
    close(delta, np.pi * 4 * k * k / (3 * 5 * 7), rtol=1e-3)


@pytest.mark.slow
def test_length_gradient():
    def length(beta):
        return jn.scattering_length(jn.Radial(lambda r: -(beta**2) / r**4, r_min=1.0)).length

    close(jax.grad(length)(2.0), 1 / np.tan(2) - 2 / np.sin(2) ** 2, rtol=1e-8)


def test_van_der_waals_effective_range(method):
    """Flambaum, Gribakin and Harabati's formula is exact for a wall far inside."""
    result = jn.scattering_length(jn.Radial(lambda r: -1 / r**6, r_min=0.05), method=method)
    mean = float(2 * mp.pi / mp.gamma(0.25) ** 2)
    ratio, factor = mean / result.length, float(mp.gamma(0.25) ** 4 / (6 * mp.pi**2))
    close(result.effective_range, factor * mean * (1 - 2 * ratio + 2 * ratio**2), rtol=1e-4)


@pytest.mark.slow
def test_exponential_tail_and_its_grid_under_jit(method):
    def solve(depth, rate, grid=None):
        well = jn.Radial(lambda r: -depth * jnp.exp(-rate * r))
        return jn.phase_shifts(well, 4.0, method=method, grid=grid)

    grid = solve(10.0, 1.0).grid
    moved = jax.jit(solve, static_argnums=2)
    close(moved(9.0, 1.0, grid).s_matrix, complex(exponential_s(9, 4)), atol=1e-9)
    assert moved(1.0, 0.3, grid).status == jn.Status.INACCURATE


def test_morse_on_the_whole_line(method):
    def states(s):
        well = jn.Line(lambda x: s**2 * (jnp.exp(-2 * x) - 2 * jnp.exp(-x)))
        return jn.bound_states(well, np.arange(6), method=method)

    binding = 5.51 - np.arange(6) - 0.5
    close(states(5.51).energy, -(binding**2), rtol=1e-9, atol=1e-10)
    close(states(5.51).matrix_elements(), np.eye(6), atol=1e-9)
    close(jax.jacfwd(lambda s: states(s).energy)(5.51), -2 * binding, atol=1e-8)


@pytest.mark.parametrize("order", [1e-6, 1.0015, 2.5])
def test_levels_of_a_sech_well(method, order):
    well, n = jn.Line(lambda x: -order * (order + 1) / np.cosh(x) ** 2), np.arange(np.ceil(order))
    assert jn.count_states(well, method=method) == len(n)
    close(jn.bound_states(well, n, method=method).energy, -((order - n) ** 2), rtol=1e-6)
    with pytest.raises(jn.SolveError, match="no"):
        jn.bound_states(well, len(n), method=method)


@pytest.mark.slow
def test_sech_barrier(method):
    def probability(height):
        barrier = jn.Line(lambda x: height / jnp.cosh(x) ** 2)
        return jn.transmission(barrier, 1.0, method=method).probability

    def exact(height):
        return 1 / (1 + (jnp.cosh(np.pi * jnp.sqrt(height - 0.25)) / np.sinh(np.pi)) ** 2)

    close(jax.value_and_grad(probability)(2.0), jax.value_and_grad(exact)(2.0), atol=1e-9)


def test_slow_tails_on_a_line(method):
    """u = (1 - i/(i·k·z))·exp(ikx) solves V = 2/z² with z = |x| + 1, on each side."""
    k, line = 0.7, jn.Line(lambda x: 2 / (abs(x) + 1) ** 2, breakpoints=[0.0])
    u, du = 1 + 1j / k, 1j * k * (1 + 1j / k) - 1j / k
    even, odd = -np.conj(du) / du, -np.conj(u) / u
    result = jn.transmission(line, k * k, method=method)
    close([result.r, result.t], [(even + odd) / 2, (even - odd) / 2], atol=1e-9)


def test_confining(method):
    n = np.array([0, 1, 150])
    close(
        jn.bound_states(jn.Line(lambda x: (x - 3) ** 2), n, method=method).energy, 2 * n + 1, 1e-9
    )
    airy = [-float(mp.airyaizero(int(i) + 1)) for i in n]
    close(jn.bound_states(jn.Radial(lambda r: r), n, method=method).energy, airy, 1e-9)
    close(jn.bound_states(jn.Line(lambda x: -x, x_max=0), n, method=method).energy, airy, 1e-9)
    assert jn.count_states(jn.Line(lambda x: x**2), 100.0, method=method) == 50


@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_units_do_not_matter(unit):
    problem = jn.Radial(LennardJones(100 * unit**3, unit), kinetic=unit**5)
    close(jn.scattering_length(problem).length / unit, -0.09232854869, rtol=1e-9)
    close(jn.phase_shifts(problem, unit**3).delta, 4.9182335883, atol=1e-9)


@pytest.mark.slow
def test_roots_and_cross_sections_with_a_limit(method):
    def solved(limit, r_max):
        problem = jn.Radial(lambda r: limit + 7.5 * r**2 * np.exp(-r), r_max, kinetic=0.5)
        return [
            jn.poles(problem, limit + 3.4, method=method).energy - limit,
            jn.find_resonances(problem, limit + 3.4, limit + 3.5, method=method).energy[0] - limit,
            jn.elastic(problem, limit + 1.0, 1.0, method=method).differential,
        ]

    found = solved(-7.0, np.inf)
    close(found[0], 3.426390310 - 0.012774481j, atol=5e-9)
    close(found, solved(0.0, 60.0), rtol=1e-8)


def test_a_formula_that_is_nan_far_out():
    def written_out(r):
        q = np.exp((r - 7) / 0.6)
        return -50 / (1 + q) + 50 / 0.6 * q / (1 + q) ** 2

    found = jn.phase_shifts(jn.Radial(written_out), 25.0).delta
    close(found, jn.phase_shifts(jn.Radial(WoodsSaxon(), 40.0), 25.0).delta, atol=1e-9)


def test_absorption_in_a_long_tail(method):
    g = 1.3 - 0.4j
    found = jn.phase_shifts(jn.Radial(lambda r: g / r**2), 2.0, 1, method=method).delta
    close(found, np.pi / 2 * (1.5 - np.sqrt(2.25 + g)), atol=1e-9)


@pytest.mark.slow
def test_a_problem_passes_through_jit():
    problem = jn.Radial(SquareWell(-1.0, 1.0))
    grid = jn.scattering_length(problem).grid
    length = jax.jit(lambda problem: jn.scattering_length(problem, grid=grid).length)
    close(length(problem), 1 - np.tan(1), rtol=1e-9)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (np.sin, "no limit"),
        (lambda r: -r, "no limit"),
        (lambda r: r, "nothing scatters"),
        (lambda r: (1 + r) ** -1.5, "too slowly"),
        (lambda r: np.sin(r) / r, "too slowly"),
        (lambda r: 0 * r - 1j, "complex"),
    ],
)
def test_no_usable_limit(potential, message):
    with pytest.raises(ValueError, match=message):
        jn.phase_shifts(jn.Radial(potential), 1.0)


def test_other_refusals():
    well = jn.Radial(Gaussian(-1, 1))
    for grid in (100, jn.phase_shifts(jn.Radial(Gaussian(-1, 1), 9), 1.0).grid):
        with pytest.raises(ValueError, match="infinite range"):
            jn.phase_shifts(well, 1.0, grid=grid)
    with pytest.raises(ValueError, match="no scattering length"):
        jn.scattering_length(jn.Radial(lambda r: (1 + r) ** -3.0))
    for problem in (jn.Radial(lambda r: -1 / r**2, r_min=1), jn.Radial(lambda r: -1 / r)):
        with pytest.raises(jn.SolveError, match="nfinitely many"):
            jn.count_states(problem)
    with pytest.warns(jn.SolveWarning, match="not used"):
        jn.phase_shifts(jn.Radial(Gaussian(-1, 1), coulomb=2.0), 1.0)


@pytest.mark.parametrize("charge", [-1.5, 0.03, 2.0])
def test_coulomb_modified_length(method, charge):
    """Against C²·k·cot δ + 2kη·h(η) = -1/a + r_e·k²/2 from mpmath, for a charged hard sphere."""

    def expansion(k):
        eta = charge / (2 * k)
        cot = -mp.coulombg(0, eta, k) / mp.coulombf(0, eta, k)
        h = mp.digamma(1j * eta).real - mp.log(abs(eta))
        return 2 * mp.pi * eta / mp.expm1(2 * mp.pi * eta) * k * cot + charge * h

    with mp.workdps(30):
        k = [mp.mpf(i) / 100 for i in (1, 2, 3)]
        terms = mp.lu_solve([[1, x**2 / 2, x**4] for x in k], [expansion(x) for x in k])
    result = jn.scattering_length(jn.Radial(PointCharge(charge), r_min=1.0), method=method)
    close(result.length, float(-1 / terms[0]), rtol=1e-8)
    close(result.effective_range, float(terms[1]), rtol=1e-5)


@pytest.mark.slow
def test_coulomb_modified_length_inside_a_well(method):
    """u is a Coulomb function at the well's own energy, and the outer waves are Bessel's."""

    def length(depth):
        problem = jn.Radial(SquareWell(-depth, 2.0) + PointCharge(3.0))
        return jn.scattering_length(problem, method=method).length

    def exact(depth):
        def wronskian(bessel):
            k = mp.sqrt(depth)
            u, f = lambda r: mp.coulombf(0, 1.5 / k, k * r), lambda r: bessel(2 * mp.sqrt(3 * r))
            return mp.diff(u, 2) * f(2) - u(2) * mp.diff(f, 2)

        return wronskian(lambda z: z * mp.besseli(1, z) / 6) / wronskian(
            lambda z: z * mp.besselk(1, z)
        )

    slope = (exact(5 + 1e-5) - exact(5 - 1e-5)) / 2e-5
    value, gradient = jax.value_and_grad(length)(5.0)
    close(value, float(exact(5)), rtol=1e-9)
    close(gradient, float(slope), rtol=1e-7)


def test_photoionisation_of_hydrogen(method):
    """σ/α = (4π²/3)·ω·⟨1s|r|Ep⟩², and Stobbe's formula for it."""
    atom, k = jn.Radial(lambda r: -1 / r, kinetic=0.5), np.array([0.1, 1.0, 6.0])
    omega, ground = (1 + k**2) / 2, jn.bound_states(atom, 0, method=method)
    dipole = ground.matrix_elements(lambda r: r, jn.phase_shifts(atom, k**2 / 2, 1, method=method))
    exact = 2**9 * np.pi**2 / 3 / (2 * omega) ** 4 * np.exp(-4 * np.arctan(k) / k)
    close(4 * np.pi**2 / 3 * omega * dipole**2, exact / -np.expm1(-2 * np.pi / k), rtol=1e-9)
    close(4 * np.pi**2 / 3 * dipole[1] ** 2, 4.5578905637, rtol=1e-9)


def test_a_formula_that_overflows_at_the_origin():
    hulthen, n = (
        jn.Radial(lambda r: -0.2 * np.exp(-0.1 * r) / (1 - np.exp(-0.1 * r))),
        np.arange(1, 5),
    )
    close(jn.bound_states(hulthen, n - 1).energy, -((1 / n - 0.05 * n) ** 2), rtol=1e-9)


def test_a_wave_that_turns_back_beyond_the_cut_fails():
    problem, exact = jn.Radial(lambda r: 2 / r**2), np.pi / 2 * (5.5 - np.sqrt(5.5**2 + 2))
    result = jn.phase_shifts(problem, [1e-12, 1e4], 5, throw=False)
    assert result.ok.tolist() == [False, True]
    close([result.delta[1], jn.phase_shifts(problem, 1e-12, 5).delta], exact, atol=1e-9)


def test_cross_section_of_a_power_tail():
    problem = jn.Radial(jn.potentials.LennardJones(3.0, 1.0))
    finite = jn.Radial(problem.potential, 400.0)
    close(*(jn.elastic(p, 0.01, [0.0, 2.0]).differential for p in (problem, finite)), rtol=1e-5)


def test_round_off_near_the_origin_is_no_well(method):
    """The last term is 0 but for round-off, which grows inward as r⁻³."""

    def potential(r):
        return r * r + (np.exp(-r) * np.exp(-2 * r) - np.exp(-3 * r)) / r**3

    close(jn.bound_states(jn.Radial(potential), [0, 1], 1, method=method).energy, [5, 9], rtol=1e-9)
