import jax
import numpy as np
import pytest
from scipy import integrate, special
from sympy.physics import wigner

import jaxnumerov as jn
from experiments.problems import atom_and_rotor
from jaxnumerov._special.wigner import clebsch_gordan, six_j
from jaxnumerov.potentials import ChargedSphere, Gaussian

from .support import close
from .test_coupled import CASES

COSINES, WEIGHTS = np.polynomial.legendre.leggauss(60)


def test_symbols():
    rng = np.random.default_rng(0)
    for a, b, c, d, e, f in rng.integers(0, 7, (300, 6)).tolist():
        close(six_j(a, b, c, d, e, f), float(wigner.wigner_6j(a, b, c, d, e, f)), atol=1e-15)
        p, q = d - 3, e - 3
        close(
            clebsch_gordan(a, p, b, q, c),
            float(wigner.clebsch_gordan(a, b, c, p, q, p + q)),
            atol=1e-15,
        )
    close(
        six_j(4, 900, 902, 900, 6, 2), float(wigner.wigner_6j(4, 900, 902, 900, 6, 2)), rtol=1e-14
    )


def test_channels_are_those_of_the_reference():
    case, channels = CASES["rotor-16"], atom_and_rotor([6, 0, 2, 4]).channels(6)
    assert channels.l.tolist() == case["l"]
    close(channels.thresholds, case["thresholds"], rtol=1e-14)
    close(channels.potential[1][0], case["terms"][1]["matrix"], atol=1e-15)


@pytest.mark.slow
def test_reference_cross_sections():
    result = jn.inelastic(atom_and_rotor([0, 2]), 1.1, J_max=150)
    close(
        result.cross_sections, [[24.767186160, 1.135728364], [5.605820982, 28.607097007]], rtol=1e-9
    )
    close(result.reaction, 0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [{0: 0.0, 1: 0.3, 2: 0.9, 3: 9.0}, {1: 0.4, 2: 0.0}])
def test_angular_distributions_integrate_to_the_cross_sections(levels):
    terms = [Gaussian(-3 - 0.4j, 1.0), Gaussian(1.5, 0.9), Gaussian(-1.0, 1.1)]
    result = jn.inelastic(jn.Rotor(terms, levels, 6.5), [2.0, 3.1], np.arccos(COSINES))
    lowest = np.argmin([*levels.values()])
    close(
        2 * np.pi * result.differential @ WEIGHTS,
        result.cross_sections[..., lowest],
        atol=1e-12,
        rtol=1e-10,
    )
    assert (result.reaction[:, :2] > 0).all()


def test_weak_coupling_is_the_born_approximation():
    angles, strength = np.array([0.3, 1.2, 2.9]), 1e-4
    rotor = jn.Rotor({3: Gaussian(strength, 1.0)}, {0: 0.0, 3: 1.0}, 6.0)
    k, other = 2.0, 3**0.5

    def born(angle):
        q = np.sqrt(k * k + other**2 - 2 * k * other * np.cos(angle))
        amplitude = integrate.quad(
            lambda r: special.spherical_jn(3, q * r) * Gaussian(1.0, 1.0)(r) * r * r, 0, 6
        )[0]
        return other / k * (strength * amplitude) ** 2 / 7

    close(
        jn.inelastic(rotor, 4.0, angles, J_max=25, tol=1e-12).differential[1],
        [born(x) for x in angles],
        rtol=1e-7,
    )


@pytest.mark.parametrize("charge", [0.0, 6.0])
@pytest.mark.parametrize("r_max", [7.0, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_without_coupling_it_is_elastic(charge, r_max):
    well, angles = Gaussian(-5 - 1j, 1.0) + ChargedSphere(charge, 1.2), np.array([0.2, 1.0, 3.0])
    found = jn.inelastic(jn.Rotor([well], {1: 0.0, 3: 1.0}, r_max), 4.0, angles)
    expected = jn.elastic(jn.Radial(well, r_max), [4.0, 3.0], angles)
    close(found.differential, [expected.differential[0], 0 * angles], atol=1e-20, rtol=1e-8)
    close(found.reaction, expected.reaction, rtol=1e-8)
    close(np.diag(found.cross_sections), expected.total - expected.reaction, rtol=1e-9)


def test_a_sum_that_is_cut_short_warns():
    with pytest.warns(jn.SolveWarning, match="cut short"):
        jn.inelastic(atom_and_rotor([0, 2]), 1.1, J_max=10)


def test_a_cut_that_only_the_backward_angles_feel_warns():
    """The last J adds under 0.1% to the sum of |S - 1|², but outweighs the amplitude at 175°."""
    core = Gaussian(-4 - 2j, 2.0) + ChargedSphere(1.0, 1.5)
    rotor = jn.Rotor({0: core, 2: lambda r: 0.3 * r * r / (1 + r * r) ** 2.5}, {0: 0, 2: 0.2}, 25.0)
    with pytest.warns(jn.SolveWarning, match="change a differential"):
        jn.inelastic(rotor, 9.0, np.radians(175), J_max=30, tol=1e-4)
    with pytest.warns(jn.SolveWarning, match="change an integrated"):
        jn.inelastic(rotor, 9.0, J_max=30, tol=1e-4)


@pytest.mark.slow
def test_the_sum_over_j_converges_by_itself():
    def tail(r):
        return -30 / (1 + r * r) ** 3

    rotor = jn.Rotor({0: tail, 2: tail}, {0: 0.0, 2: 0.5})
    found = jn.inelastic(rotor, 2.0)
    longer = jn.inelastic(rotor, 2.0, J_max=150)
    close(
        found.cross_sections, longer.cross_sections, atol=2e-9 * float(longer.cross_sections.max())
    )


@pytest.mark.slow
def test_gradient_by_a_deformation_and_a_level():
    def solve(p, grid=None):
        rotor = jn.Rotor({0: Gaussian(-4.0, 1.0), 2: Gaussian(p[0], 1.0)}, {0: 0.0, 2: p[1]}, 6.0)
        return jn.inelastic(rotor, 3.0, 1.0, grid=grid)

    def value(p, grid=None):
        result = solve(p, grid)
        return result.cross_sections[1, 0] + result.differential[1]

    start, steps = np.array([1.0, 0.5]), 1e-4 * np.eye(2)
    gradient = jax.jit(jax.grad(value), static_argnums=1)(start, solve(start).grid)
    close(gradient, [(value(start + h) - value(start - h)) / 2e-4 for h in steps], rtol=1e-6)
