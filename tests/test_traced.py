"""Grids that are chosen under `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import jaxnumerov as jn

P, jit, slow = jn.potentials, jax.jit, pytest.mark.slow


def exponential_phase(strength, k):
    """For V = -strength·exp(-r), exp(2iδ) is a ratio of Bessel functions."""
    order, z = 2j * k, 2 * np.sqrt(strength)
    jost = mpmath.besselj(order, z) * mpmath.gamma(1 + order) * (z / 2) ** -order
    return complex(jost / mpmath.conj(jost))


@slow
def test_each_lane_gets_its_own_range():
    def level(charge):
        return jn.bound_states(jn.Radial(lambda r: -charge / r, kinetic=0.5), 2, 1, method="cpm")

    charges = np.array([1e-9, 1.0, np.nan, 92.0, -1.0])
    found = jit(jax.vmap(level))(charges)
    assert found.ok.tolist() == [True, True, False, True, False]
    assert found.status[4] == jn.Status.NO_LEVEL
    np.testing.assert_allclose(found.energy[found.ok], -(charges[found.ok] ** 2) / 32, rtol=1e-9)


@slow
def test_a_bare_vmap_over_energies_leaves_bad_ones_alone():
    well, k = jn.Radial(lambda r: -30 * jnp.exp(-r)), np.geomspace(0.01, 300, 9)
    found = jax.vmap(lambda e: jn.phase_shifts(well, e))(np.append(k * k, [-1, np.nan]))
    assert found.status.tolist() == [0] * 9 + [jn.Status.INVALID_ENERGY] * 2
    right = [exponential_phase(30, x) for x in k]
    np.testing.assert_allclose(found.s_matrix[:9], right, rtol=0, atol=1e-9)


@slow
def test_a_scan_has_a_gradient_by_a_moving_edge():
    def length(radius):
        return jn.scattering_length(jn.Radial(P.SquareWell(-4.0, radius)), method="cpm").length

    def total(radii):
        return jax.lax.scan(lambda so_far, x: (so_far + length(x), None), 0.0, radii)[0]

    radii = np.array([0.01, 1.0, 30.0])
    value, slopes = jit(jax.value_and_grad(total))(radii)
    np.testing.assert_allclose(value, (radii - np.tan(2 * radii) / 2).sum(), rtol=1e-9)
    np.testing.assert_allclose(slopes, -(np.tan(2 * radii) ** 2), rtol=1e-6)


@slow
def test_the_resonance_of_the_paper_and_its_gradient():
    def resonance(depth):
        return jn.resonances(jn.Radial(P.WoodsSaxon(depth), 15.0), 160.0).energy

    found = jit(jax.value_and_grad(resonance))(-50.0)
    np.testing.assert_allclose(found, [163.215341, -6.971045], rtol=2e-7)


@slow
def test_a_length_and_its_range_in_a_power_tail():
    """A hard core in -1/r⁶: u = √r·(J and Y of order ¼ at 1/2r²), by Gribakin and Flambaum."""
    core = 0.2

    def solve(strength):
        return jn.scattering_length(jn.Radial(lambda r: -strength / r**6, r_min=core))

    found, x = jit(solve)(1.0), 1 / (2 * core**2)
    mean = special.gamma(0.75) / special.gamma(1.25) / 2
    length = mean * special.jv(-0.25, x) / special.jv(0.25, x)
    np.testing.assert_allclose(found.length, length, rtol=1e-9)
    np.testing.assert_allclose(found.effective_range, solve(1.0).effective_range, rtol=2e-9)


@slow
def test_states_at_a_kink_that_was_not_declared():
    def solve(place):
        states = jn.bound_states(jn.Line(lambda x: abs(x - place)), np.arange(4))
        return states.energy, states.expectation(lambda x: x), states.wavefunction(place)

    energy, mean, middle = jit(solve)(7.3)
    zeros, turns = special.ai_zeros(2)[:2]
    np.testing.assert_allclose(energy, np.sort(-np.append(zeros, turns)), rtol=1e-9)
    np.testing.assert_allclose(mean, 7.3, rtol=1e-8)
    np.testing.assert_allclose(middle[::2] ** 2, -0.5 / turns, rtol=1e-7)


@slow
def test_transmission_through_two_masses():
    def solve(width):
        def inside(a, b):
            return lambda x: jnp.where(abs(x) < width / 2, a, b)

        edges = [-width / 2, width / 2]
        line = jn.Line(inside(3.0, 0.0), kinetic=inside(0.5, 1.0), breakpoints=edges)
        return jn.transmission(line, 1.0, method="cpm").probability

    widths = np.array([0.1, 2.0, 20.0])
    np.testing.assert_allclose(jit(jax.vmap(solve))(widths), np.cosh(2 * widths) ** -2, rtol=3e-9)


@slow
def test_a_weight_moves_the_threshold_in_any_units():
    """With constant coefficients it is Pöschl and Teller's well, whose levels are -4 and -1."""
    length, energy = 1e-9, 1.6e-19

    def levels(weight):
        def potential(x):
            return weight * energy * (5 - 6 / jnp.cosh(x / length) ** 2)

        kinetic = weight * energy * length**2
        line = jn.Line(potential, kinetic=lambda x: kinetic, weight=lambda x: weight)
        return jn.bound_states(line, np.arange(3), method="cpm")

    found = jit(jax.vmap(levels))(np.array([0.1, 10.0]))
    assert found.status.tolist() == [[0, 0, jn.Status.NO_LEVEL]] * 2
    np.testing.assert_allclose(found.energy[:, :2], [[energy, 4 * energy]] * 2, rtol=1e-9)


@slow
def test_a_gradient_by_the_mass_of_a_formula_that_is_noisy_at_the_origin():
    def level(kinetic):
        hulthen = jn.Radial(lambda r: -1 / (jnp.exp(r) - 1), kinetic=kinetic)
        return jn.bound_states(hulthen, 0, method="cpm").energy

    # The level is -(1 - kinetic)²/(4·kinetic).
    np.testing.assert_allclose(jit(jax.value_and_grad(level))(0.5), [-0.125, 0.75], rtol=1e-8)


@slow
def test_bands_of_the_mathieu_equation():
    def edges(q):
        return jn.bands(jn.Periodic(lambda x: 2 * q * jnp.cos(2 * x), np.pi), np.arange(3)).energy

    right = [special.mathieu_a(0, 5), special.mathieu_b(2, 5), special.mathieu_a(2, 5)]
    np.testing.assert_allclose(jit(edges)(5.0), right, rtol=1e-8)


@slow
def test_protons_with_spin_on_an_infinite_range():
    def solve(energy, **options):
        charge = P.ChargedSphere(118.0, 7.2)
        lead = jn.Radial(P.WoodsSaxonVolume(-52 - 8j, 7.2, 0.66) + charge, kinetic=20.8)
        spin_orbit = P.WoodsSaxonSpinOrbit(-6.0, 6.5, 0.6)
        return jn.elastic(lead, energy, [0.5, 2.0], spin_orbit=spin_orbit, l_max=40, **options)

    found, right = jit(solve)(30.0), solve(30.0, method="cpm", tol=1e-11)
    np.testing.assert_allclose(found.s_matrix, right.s_matrix, rtol=0, atol=1e-9)


@slow
def test_coupled_channels_and_their_gradient():
    """With equal thresholds, a fixed rotation takes the channels apart."""
    k = 1.5

    def element(mixing):
        matrix = -jnp.array([[20, mixing], [mixing, 20]])
        pair = jn.Coupled([(matrix, lambda r: jnp.exp(-r))], l=[0, 0])
        return jn.s_matrix(pair, k * k).s_matrix[0, 1].real

    def right(mixing):
        return (exponential_phase(20 + mixing, k) - exponential_phase(20 - mixing, k)).real / 2

    value, slope = jit(jax.value_and_grad(element))(3.0)
    assert abs(value - right(3.0)) < 1e-9
    assert abs(slope - (right(3.0001) - right(2.9999)) / 2e-4) < 1e-6


@slow
def test_lanes_of_coupled_channels_that_need_different_sectors():
    """One lane crosses sectors that the other leaves unused."""

    def length(depth):
        matrix = -depth * np.array([[1.0, 0.5], [0.5, 1.0]])
        pair = jn.Coupled([(matrix, P.SquareWell(1.0, 1.0))], l=[0, 0], thresholds=[0, depth])
        return jn.scattering_length(pair).length

    def right(depth):
        squares, basis = np.linalg.eigh(depth * np.array([[1.0, 0.5], [0.5, 0.0]]))
        k = np.emath.sqrt(squares)
        y = (basis * (k / np.tan(k)).real) @ basis.T
        return 1 - 1 / (y[0, 0] - y[0, 1] ** 2 / (y[1, 1] + depth**0.5))

    depths = np.array([3.0, 3e4])
    np.testing.assert_allclose(jit(jax.vmap(length))(depths), [*map(right, depths)], rtol=1e-9)


@slow
def test_what_cannot_be_served_is_named():
    def solve(numbers, grid=None):
        step, charge, ripple = numbers

        def potential(r):
            return jnp.where(r < 1, step, 0) + charge / r + ripple * jnp.cos(20 * r) * jnp.exp(-r)

        return jn.phase_shifts(jn.Radial(potential), 2.0, method="cpm", grid=grid)

    found = jit(jax.vmap(solve))(np.diag([-1.0, 0.1, 1e3]))
    causes = [jn.Status.UNDECLARED_JUMP, jn.Status.UNKNOWN_TAIL, jn.Status.CAPACITY]
    assert found.status.tolist() == causes and np.isnan(found.delta).all()
    assert "Grid.adaptive" in jn.Status.CAPACITY.message
    ripple, larger = np.array([0, 0, 1e3]), jn.Grid.adaptive(8 * found.grid.steps)
    again = jit(lambda x: solve(x, larger))(ripple)
    assert abs(again.delta - solve(ripple).delta) < 2e-9


def test_a_sum_of_partial_waves_needs_its_last_one():
    well = jn.Radial(P.WoodsSaxon(), 15.0)
    with pytest.raises(ValueError, match="l_max"):
        jax.jit(lambda energy: jn.elastic(well, energy, 1.0).total)(50.0)


def test_a_rotor_needs_a_grid():
    rotor = jn.Rotor({0: P.Gaussian(-1.0, 1.0)}, {0: 0.0})
    with pytest.raises(ValueError, match="earlier result"):
        jax.jit(lambda energy: jn.inelastic(rotor, energy, J_max=5).reaction)(1.0)


def test_an_absurd_energy_does_not_ask_for_an_absurd_grid():
    found = jax.eval_shape(lambda v: jn.phase_shifts(jn.Radial(P.WoodsSaxon(v), 15.0), 1e30), -50.0)
    assert found.grid.steps == 16 * 3072


def test_no_energies_give_no_phases():
    def phases(energy):
        return jn.phase_shifts(jn.Radial(P.Gaussian(-1.0, 1.0)), energy, method="cpm").delta

    assert jax.eval_shape(phases, np.zeros(0)).shape == (0,)


@slow
def test_it_lowers_for_cuda_without_callbacks():
    def level(depth):
        return jn.bound_states(jn.Radial(P.Morse(depth, 2.0, 1.0)), 0).energy

    text = jax.jit(level).trace(50.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
