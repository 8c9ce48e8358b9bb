"""Coupled channels at a threshold, and blocks that differ only in l."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxnumerov as jn

from .support import close

MIXING = np.array([[-3.0, 1.0], [1.0, -2.0]])


def test_the_last_levels_below_a_threshold():
    """By finite elements out to r = 6,000. The deepest level decays 300 times as fast as these."""
    singlet = np.outer([0.5, 0.75**0.5], [0.5, 0.75**0.5])

    def curve(well):
        return lambda r: 1393.39 * (well**6 / 2 / r**12 - 1 / r**6)

    terms = [(singlet, curve(5.6)), (np.eye(2) - singlet, curve(8.9))]
    atoms = jn.Coupled(terms, l=[0, 0], thresholds=[0, 1e-7], r_min=4.0, kinetic=1 / 10964)
    right = [-9.257919297e-06, -1.382842098e-06, -2.613599907e-07]
    close(jn.bound_states(atoms, [26, 27, 28]).energy, right, rtol=2e-9)


def dipoles(diagonal):
    terms = [(MIXING, lambda r: np.exp(-r * r)), ([[diagonal, 1], [1, 0.5]], lambda r: r**-3.0)]
    return jn.Coupled(terms, l=[0, 2], r_min=1.0)


def test_a_dipolar_tail_leaves_a_scattering_length():
    """DOP853 in ln r gives a(R), whose error falls as 1/R and is extrapolated away."""

    def slopes(t, y):
        r, (u, du) = np.exp(t), y.reshape(2, 2, 2)
        w = r * r * MIXING * np.exp(-r * r) + np.array([[0, 1], [1, 0.5]]) / r + np.diag([0, 6])
        return np.array([du, du + w @ u]).ravel()

    def length(end):
        ratio = 1e14 * np.eye(2)
        for span in np.linspace(0, np.log(end), 21)[np.arange(20)[:, None] + [0, 1]]:
            start = np.array([np.linalg.inv(ratio), np.eye(2)]).ravel()
            y = integrate.solve_ivp(slopes, span, start, "DOP853", rtol=1e-13, atol=1e-15).y
            u, du = y[:, -1].reshape(2, 2, 2)
            ratio = du @ np.linalg.inv(u)
        return end * (1 - 1 / (ratio[0, 0] - ratio[0, 1] ** 2 / (ratio[1, 1] + 2)))

    first, second, third = map(length, (500, 1000, 2000))
    right = (first - 6 * second + 8 * third) / 3
    close(jn.scattering_length(dipoles(0.0), tol=1e-7).length, right, rtol=1e-7)
    with pytest.raises(ValueError, match="no scattering length"):
        jn.scattering_length(dipoles(1e-3))


def test_a_length_beside_its_pole():
    """A square well whose phase is 1e-7 short of 3π/2, where a is 4e7 times the range."""
    phase = 1.5 * np.pi - 1e-7
    well = jn.Coupled([(-np.eye(1) * phase**2, jn.potentials.SquareWell(1.0, 1.0))], l=[0])
    found, right = jn.scattering_length(well), 1 - np.tan(phase) / phase
    close(found.length, right, atol=float(found.error) + 1e-8 * abs(right))
    assert found.error < 1e-5 * abs(right)


def pair(l, strength=1.0, form=list):
    def matrix(r):
        return strength * MIXING * jnp.exp(-r)[..., None, None]

    terms = [(strength * MIXING, lambda r: jnp.exp(-r))] if form is list else matrix
    return jn.Coupled(terms, 30.0, l=[l, l + 2], thresholds=[0, 1.5])


@pytest.mark.parametrize("form", [list, callable])
@pytest.mark.parametrize("count", [3, 60])
def test_l_is_added_to_every_channel(form, count):
    energy, l = np.array([1.0, 4.0]), np.arange(count)[:, None]
    found = jn.s_matrix(pair(0, form=form), energy, l, tol=1e-7)
    assert found.s_matrix.shape == (count, 2, 2, 2) and found.error.shape == (count, 2)
    for own in range(3):
        right = jn.s_matrix(pair(own), energy)
        close(found.s_matrix[own], right.s_matrix, atol=1e-7)
        close(found.open[own], right.open)
    with pytest.raises(ValueError, match="whole numbers"):
        jn.s_matrix(pair(0), energy, 0.5)


@pytest.mark.slow
def test_gradient_through_many_l():
    """So many blocks at one energy are crossed by kicks, and the differences by tables."""

    def slope(strength):
        return jn.s_matrix(pair(0, strength), 4.0, np.arange(400), tol=1e-7).s_matrix[:3].imag.sum()

    def apart(strength):
        return sum(
            jn.s_matrix(pair(l, strength), 4.0, tol=1e-12).s_matrix.imag.sum() for l in range(3)
        )

    close(jax.grad(slope)(1.0), (apart(1 + 1e-5) - apart(1 - 1e-5)) / 2e-5, rtol=1e-6)
