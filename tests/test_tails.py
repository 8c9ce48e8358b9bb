"""Tails and ends that follow no simple law, and what following them costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from scipy.linalg import block_diag

import jaxnumerov as jn

from .support import close


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e7])
def test_a_formula_that_cancels_at_a_singular_end(unit):
    """Hulthén's ground state."""
    line = jn.Line(lambda x: -5 / (np.exp(x / unit) - 1), 0, kinetic=unit**2)
    close(jn.bound_states(line, 0).energy, -4.0, rtol=1e-9)


@pytest.mark.parametrize("unit", [3e-10, 1e12])
def test_a_side_on_which_the_potential_vanishes_borrows_a_length(unit):
    """The levels of -6/cosh² are -4 and -1."""
    line = jn.Line(lambda x: -6 / np.cosh(x / unit + 400) ** 2, kinetic=unit**2)
    close(jn.bound_states(line, [0, 1]).energy, [-4.0, -1.0], rtol=1e-9)


def levels_on_sines(potential, start, stop, kinetic, count=300):
    """The eigenvalues between two walls, for a V that gives a number or a matrix at each point."""
    n = np.arange(1, count + 1)
    sines = np.sin(np.outer(n, n) * np.pi / (count + 1)) * (2 / (count + 1)) ** 0.5
    blocks = [np.atleast_2d(potential(x)) for x in start + (stop - start) * n / (count + 1)]
    motion = sines * kinetic * (n * np.pi / (stop - start)) ** 2 @ sines
    return np.linalg.eigvalsh(np.kron(motion, np.eye(len(blocks[0]))) + block_diag(*blocks))


def test_a_trap_posed_as_coupled_channels():
    """The matrix has the eigenvalues 1 and 4, so the frequencies are 2 and 4."""
    trap = jn.Coupled([([[2.5, 1.5], [1.5, 2.5]], lambda r: r * r)], l=[0, 0])
    close(jn.bound_states(trap, np.arange(3)).energy, [3.0, 6.0, 7.0], rtol=1e-9)


@pytest.mark.parametrize("wall", [lambda r: r**4, np.cosh, lambda r: (r * r - 36) ** 2 / 100])
def test_coupled_channels_in_a_trap_that_outgrows_every_float(wall):
    terms = [(np.eye(2), wall), ([[0.5, 1], [1, -0.5]], lambda r: 0.3 + 0.05 * r * r)]
    right = levels_on_sines(lambda r: sum(np.array(m) * f(r) for m, f in terms), 0, 12, 1.0)
    close(jn.bound_states(jn.Coupled(terms, l=[0, 0]), [0, 5]).energy, right[[0, 5]], atol=1e-8)


def test_a_coupling_that_outlasts_the_state():
    """Morse's ground state in the deeper of two rotated wells. V is far from 0 where it is cut."""
    mixing = np.array([[1.0, 0.4], [0.4, 2.0]])
    pair = jn.Coupled([(mixing, jn.potentials.Morse(5000.0, 2.0, 1.5))], l=[0, 0], kinetic=2.4)
    depth = 5000 * np.linalg.eigvalsh(mixing)[1]
    close(jn.bound_states(pair, 0).energy, -((depth**0.5 - 0.75 * 2.4**0.5) ** 2), rtol=1e-9)


def test_a_confined_channel_beside_a_free_one():
    """The closed wave is fed where the coupling is, however far that is from the origin."""
    own, mixing = np.diag([1.0, 0]), np.array([[0, 1.0], [1, 0]])
    terms = [(own, lambda r: 0.015 * r * r), (mixing, lambda r: 0.1 * np.exp(-((r - 6) ** 2)))]
    found = jn.bound_states(jn.Coupled(terms, l=[0, 0], thresholds=[0, 1.1], kinetic=0.68), [0, 1])

    def matrix(r):
        return sum(m * f(r) for m, f in terms) + np.diag([0, 1.1])

    close(found.energy, levels_on_sines(matrix, 0, 50, 0.68)[:2], rtol=1e-9)


@pytest.mark.parametrize("place", [250, 500, 700, 3000])
def test_the_deepest_well_is_narrow_and_far_out_on_a_coulomb_tail(place):
    def potential(r):
        return -1 / r - 3 * np.exp(-((r - place) ** 2))

    found = jn.bound_states(jn.Radial(potential, kinetic=0.5), 0, method="cpm")
    close(found.energy, levels_on_sines(potential, place - 10, place + 10, 0.5)[0], rtol=1e-9)


def test_a_compact_state_under_a_tail_that_oscillates():
    def potential(x):
        return -20 * np.cos(2 * x) / (1 + x**2)

    found = jn.bound_states(jn.Line(potential), 0)
    close(found.energy, levels_on_sines(potential, -10, 10, 1.0)[0], rtol=1e-9)


@pytest.mark.parametrize("shift", np.linspace(0, 3, 5))
def test_the_power_of_a_tail_that_oscillates(shift):
    with pytest.raises(ValueError, match=r"oscillates, and falls as the power -(2|1\.9\d|2\.0\d),"):
        jn.phase_shifts(jn.Radial(lambda r: np.sin(2 * r + shift) / (1 + r) ** 2), 2.0)


def test_a_medium_that_falls_to_zero():
    """The Ornstein-Uhlenbeck process relaxes at the rates 2n."""

    def density(x):
        return np.exp(-x * x)

    process = jn.Line(lambda x: 0 * x, kinetic=density, weight=density)
    close(jn.bound_states(process, [1, 2, 3]).energy, [2.0, 4.0, 6.0], rtol=1e-9)


def test_an_endless_count_names_the_inverse_square():
    with pytest.raises(jn.SolveError, match="inverse square below the critical"):
        jn.count_states(jn.Radial(lambda r: -1.26 / r**2, r_min=1.0))


def test_overtones_of_a_black_hole():
    """Leaver's values. Towards the horizon, the formula has a branch cut across every ray."""

    def regge_wheeler(x):
        r = 2 + 2 * special.wrightomega(x / 2 - 1)
        return (1 - 2 / r) * (6 / r**2 - 6 / r**3)

    right = np.array([0.3467109969 - 0.2739148753j, 0.3010534546 - 0.4782769832j])
    found = jn.poles(jn.Line(regge_wheeler), right.round(2) ** 2, tol=1e-7)
    close(found.energy, right**2, rtol=1e-7)


@pytest.mark.slow
def test_a_series_for_an_exponential_tail_has_the_derivative_by_its_rate():
    """An overtone of the barrier 5/cosh²(ax), in a formula that drops imaginary parts."""

    def found(a):
        barrier = jn.Line(lambda x: 5 / jnp.cosh(a * jnp.real(x)) ** 2)
        return jn.poles(barrier, (2.2 - 1.5j) ** 2, tol=1e-7).energy

    def right(a):
        return (jnp.sqrt(5 - a * a / 4) - 1.5j * a) ** 2

    (value, slope), (exact, its_slope) = (jax.jvp(f, (1.0,), (1.0,)) for f in (found, right))
    close(value, exact, rtol=1e-7)
    close(slope, its_slope, rtol=1e-4)


def test_a_well_with_two_masses_in_a_field():
    """Airy's functions in the three layers, with u and kinetic·u′ continuous."""
    inner, outer, field = 0.0380998 / 0.067, 0.0380998 / 0.092, 0.02

    def airy(x, energy, kinetic, step):
        """Columns for Ai and Bi, and rows for u and kinetic·u′."""
        scale = (field / kinetic) ** (1 / 3)
        ai, dai, bi, dbi = special.airy(-scale * (x + (energy - step) / field))
        return np.array([[ai, bi], [-kinetic * scale * dai, -kinetic * scale * dbi]])

    def mismatch(energy):
        left = airy(-5, energy, outer, 0.25)[:, 0]
        right = airy(5, energy, outer, 0.25) @ [1j, 1]
        u = airy(5, energy, inner, 0) @ np.linalg.solve(airy(-5, energy, inner, 0), left)
        return u[1] / u[0] - right[1] / right[0]

    well = jn.Line(
        lambda x: np.where(abs(x) < 5, 0, 0.25) - field * x,
        kinetic=lambda x: np.where(abs(x) < 5, inner, outer),
        breakpoints=[-5, 5],
    )
    close(jn.poles(well, 0.007).energy, optimize.newton(mismatch, 0.005 + 0j, tol=1e-14), rtol=1e-9)
