"""The Legendre terms of a surface, and the arithmetic of potentials."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import eval_legendre, expit, spherical_in

import jaxnumerov as jn
from jaxnumerov.potentials import ChargedSphere, Gaussian, SquareWell, legendre_terms

from .support import close

R = np.array([0.9, 2.0, 7.5])


def p2(c):
    return 1.5 * c**2 - 0.5


def lennard_jones(x):
    return x**-12 - 2 * x**-6


SURFACES = {
    "steep wall": lambda r, c: lennard_jones(r / (1 + 0.3 * p2(c) + 0.1 * c)),
    "nucleus": lambda r, c: (-50 - 5j) * expit((7 * (1 + 0.3 * p2(c)) - r) / 0.2),
    "kink": lambda r, c: np.exp(-r) * (abs(c - 0.3) + np.sqrt(1 - c**2)),
    "two centres": lambda r, c: lennard_jones(np.sqrt(r**2 + 0.09 - 0.6 * r * c)),
    "dipole": lambda r, c: (r**2 + 1 - r * c) ** -0.5 - (r**2 + 1 + r * c) ** -0.5,
}


@pytest.mark.parametrize("name", SURFACES)
def test_terms_agree_with_adaptive_quadrature(name):
    surface, theta = SURFACES[name], np.linspace(0, np.pi, 50)
    for order, term in legendre_terms(surface, [0, 5]).items():
        for r, value in zip(R, term(R), strict=True):
            size = abs(surface(r, np.cos(theta))).max()

            def integrand(t, r=r, order=order):
                return surface(r, np.cos(t)) * eval_legendre(order, np.cos(t)) * np.sin(t)

            options = {"epsabs": 1e-13 * size, "epsrel": 0, "points": [np.arccos(0.3)]}
            exact = (order + 0.5) * quad(integrand, 0, np.pi, complex_func=True, **options)[0]
            close(value, exact, 1e-12 * (2 * order + 1) * size)
    # A solver looks this far, past any pole or round-off in the formula.
    assert np.isfinite(term(np.geomspace(1e-6, 1e30, 1500))).all()


def test_one_evaluation_serves_all_orders_once():
    calls = []
    terms = legendre_terms(lambda r, c: calls.append(r) or np.exp(r * c / (1 + r)), range(30))
    calls.clear()
    for _ in range(2):
        for order, term in terms.items():
            close(term(R), (2 * order + 1) * spherical_in(order, R / (1 + R)), 1e-12)
    assert len(calls) == 2


def test_a_rotor_from_its_surface():
    def well(r):
        return np.exp(-(r**2))

    terms = legendre_terms(lambda r, c: well(r) * (-3 + p2(c)), range(7))
    assert not any(terms[order](R).any() for order in (1, 3, 4, 5, 6))
    found, exact = (
        jn.s_matrix(jn.Rotor(x, {0: 0.0, 1: 0.1, 2: 0.3}).channels(2), 1.0).s_matrix
        for x in (terms, {0: -3 * Gaussian(1.0, 1.0), 2: well})
    )
    close(found, exact, 2e-9)


@pytest.mark.slow
def test_a_vanishing_term_keeps_its_derivative():
    def dipole(strength):
        terms = legendre_terms(lambda r, c: jnp.exp(-r) * (1 + strength * abs(c - 0.3)), [1])
        return terms[1](2.0)

    # The kink is not there yet, but the quadrature has to follow it for the derivative.
    close(jax.grad(dipole)(0.0), np.exp(-2) * (0.3**3 - 0.9) / 2, 1e-10)


@pytest.mark.slow
def test_terms_under_jit_and_as_pytrees():
    class Surface(eqx.Module):
        slope: jax.Array

        def __call__(self, r, c):
            return jnp.exp(self.slope * c - r)

    def quadrupole(slope):
        return legendre_terms(Surface(slope), [0, 2])[2](2.0)

    slopes, factor = np.array([0.5, 3.0]), 5 * np.exp(-2)
    values, changes = jax.jit(jax.vmap(jax.value_and_grad(quadrupole)))(slopes)
    close(values, factor * spherical_in(2, slopes), 1e-12)
    close(changes, factor * spherical_in(2, slopes, derivative=True), 1e-12)
    terms = legendre_terms(Surface(jnp.array(0.5)), [0, 2])
    terms[0](2.0)
    moved = eqx.tree_at(lambda x: x._expansion.surface.surface.slope, terms[2], jnp.array(3.0))
    close(moved(2.0), values[1], 1e-12)
    kinked = jax.jit(lambda x: legendre_terms(lambda r, c: abs(c - x) / r, [0])[0](2.0))
    assert np.isnan(kinked(0.3))


def test_surfaces_that_cannot_be_projected():
    def cone(r, c):
        return -(np.maximum(2 + c / 2 - r, 0) ** 2)

    for surface in (cone, lambda r, c: np.exp(-r) * (c > 0.3)):
        with pytest.raises(ValueError, match="cannot be projected within tol"):
            legendre_terms(surface, [0])[0](np.linspace(1.6, 2.4, 9))
    close(legendre_terms(cone, [0], tol=1e-7, points=1000)[0](2.1), -(0.4**3) / 3, 1e-8)
    with pytest.raises(TypeError, match="list of the λ"):
        legendre_terms(cone, 4)
    with pytest.raises(ValueError, match="one value for each pair"):
        legendre_terms(lambda r, c: np.ones(3), [0])


def test_arithmetic_keeps_breakpoints_and_tails():
    sphere, well = ChargedSphere(2.0, 1.5), SquareWell(-1.0, 1.0)
    total = np.float64(3) * sphere - well / 2 + (np.cos - sphere * 2) + -(1j * well)
    close(total(R), sphere(R) - (0.5 + 1j) * well(R) + np.cos(R), 1e-15)
    assert total.coulomb == 2.0
    assert set(total.breakpoints) == {-1.0, 1.0, 1.5}
    for factor, error in ((np.ones(2), ValueError), (well, TypeError), (np.nan, ValueError)):
        with pytest.raises(error, match="potential"):
            factor * sphere


@pytest.mark.slow
def test_derivative_by_a_factor():
    def level(charge):
        atom = jn.Radial(-charge * jn.potentials.PointCharge(1.0), 5.0, kinetic=0.5)
        return jn.bound_states(atom, 0).energy

    close(jax.value_and_grad(level)(1.5), (-1.125, -1.5), 1e-8)
