"""Non-local potentials, against closed forms, an independent solver and local problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ive, kve

import jaxnumerov as jn
from jaxnumerov.potentials import (
    ChargedSphere,
    Gaussian,
    PereyBuck,
    PointCharge,
    SquareWell,
    WoodsSaxonSurface,
    WoodsSaxonVolume,
)

slow = pytest.mark.slow
KINETIC, ALPHA, BETA = 41.472, 0.2316053, 1.3918324
#: The strength and the inverse range of Yamaguchi's potential.
TRIPLET = np.array([2 * BETA * (ALPHA + BETA) ** 2, BETA])
WELL, SURFACE = WoodsSaxonVolume(-71.0, 7.2285, 0.65), WoodsSaxonSurface(-15j, 7.2285, 0.47)


def yamaguchi(p=TRIPLET, r_max=25.0, exp=np.exp):
    return jn.NonLocal(
        lambda r, s, l: -KINETIC * p[0] * exp(-p[1] * (r + s)), r_max, kinetic=KINETIC
    )


def exact_phase(p, energy, xp=np):
    k2 = energy / KINETIC
    return xp.arctan2(k2**0.5, (k2 - p[1] ** 2) / (2 * p[1]) + (k2 + p[1] ** 2) ** 2 / p[0])


def exact_state(p, r, xp=np):
    a, b = (p[0] / (2 * p[1])) ** 0.5 - p[1], p[1]
    return (xp.exp(-a * r) - xp.exp(-b * r)) * (2 * a * b * (a + b)) ** 0.5 / (b - a)


def lead(strength=WELL + SURFACE, b=0.85):
    return jn.NonLocal(PereyBuck(strength, b), 24.0, kinetic=20.8218)


def both(potential):
    """A local problem, posed with a kernel that is 0 and without one."""
    options = {"r_max": 20.0, "kinetic": 20.8}
    return jn.NonLocal(lambda r, s, l: 0.0, potential=potential, **options), jn.Radial(
        potential, **options
    )


def test_yamaguchi_phases_and_waves():
    energy, r = np.array([1e-4, 1.0, 300.0]), np.array([0.0, 0.4, 3.0, 25.0, 40.0])
    result, delta = jn.phase_shifts(yamaguchi(), energy), exact_phase(TRIPLET, energy)
    assert_allclose(result.delta, delta, rtol=0, atol=1e-9)
    k, delta = np.sqrt(energy / KINETIC)[:, None], delta[:, None]
    u = np.sin(k * r + delta) - np.sin(delta) * np.exp(-BETA * r)
    assert_allclose(result.wavefunction(r), u, rtol=0, atol=1e-8)


@pytest.mark.parametrize("r_max", [25.0, 5000.0])
def test_yamaguchi_level(r_max):
    problem, r = yamaguchi(r_max=r_max), np.array([0.0, 0.01, 1.0, 20.0, 25.0, 60.0])
    result = jn.bound_states(problem, [0, 1], throw=False)
    assert result.status.tolist() == [jn.Status.OK, jn.Status.NO_LEVEL]
    assert_allclose(result.energy[0], -KINETIC * ALPHA**2, rtol=1e-9)
    assert_allclose(result.wavefunction(r)[0], exact_state(TRIPLET, r), rtol=0, atol=1e-8)
    assert jn.count_states(problem) == 1


@pytest.mark.parametrize(("strength", "r_max"), [(TRIPLET[0], 25.0), (1e-6, 25.0), (3 + 1j, 300.0)])
def test_yamaguchi_length(strength, r_max):
    result = jn.scattering_length(yamaguchi((strength, BETA), r_max))
    assert_allclose(result.length, 1 / (BETA / 2 - BETA**4 / strength), rtol=1e-9)
    assert_allclose(result.effective_range, 1 / BETA + 4 * BETA**2 / strength, rtol=1e-9)


def test_perey_buck_is_its_formula():
    r, s = np.geomspace(1e-3, 30, 40)[:, None], np.geomspace(1e-2, 30, 41)
    l, b = np.array([0, 1, 7, 40])[:, None, None], 0.85
    radial = 2 * np.sqrt(r * s) / b**2 * ive(l + 0.5, 2 * r * s / b**2)
    expected = WELL((r + s) / 2) * radial * np.exp(-(((r - s) / b) ** 2))
    assert_allclose(PereyBuck(WELL, b)(r, s, l), expected, rtol=1e-11, atol=1e-250)
    assert np.isnan(PereyBuck(WELL, b)(1.0, 1.0, 0.5))


def test_perey_buck_on_lead():
    """The values are those of extrapolated Numerov steps."""
    s_matrix = [-0.6131388939 + 0.0237236460j, -0.1720304022 + 0.5962513729j]
    assert_allclose(jn.phase_shifts(lead(), 30.0, [0, 5]).s_matrix, s_matrix, rtol=0, atol=1e-9)
    assert_allclose(10 * jn.elastic(lead(), 10.0, 1.0).reaction, 2634.8825010, rtol=1e-9)
    states = jn.bound_states(lead(WELL), [0, 1, 3, 0], [0, 0, 0, 7])
    levels = [-64.049167535, -46.580577325, -2.670754101, -0.421422461]
    assert_allclose(states.energy, levels, rtol=0, atol=2e-9)
    assert_allclose(states.matrix_elements()[:3, :3], np.eye(3), atol=1e-9)
    assert jn.count_states(lead(WELL), l=[0, 7, 8]).tolist() == [4, 1, 0]


@pytest.mark.parametrize("l", [0, 2])
def test_a_kink_on_the_diagonal(l):
    """Eliminating a closed channel leaves its Green's function as a kernel."""

    def coupling(r):
        return 6 * np.exp(-r * r / 4)

    def kernel(r, s, l):
        a, b = 3 * np.minimum(r, s), 3 * np.maximum(r, s)
        green = np.sqrt(r * s) * ive(l + 0.5, a) * kve(l + 0.5, b) * np.exp(a - b)
        return -coupling(r) * green * coupling(s)

    channels = jn.Coupled([(1 - np.eye(2), coupling)], 12.0, l=[l, l], thresholds=[0, 11])
    expected = jn.s_matrix(channels, 2.0, tol=1e-11).s_matrix[0, 0]
    result = jn.phase_shifts(jn.NonLocal(kernel, 12.0), 2.0, l, tol=1e-10)
    assert abs(result.s_matrix - expected) < 1e-10
    assert result.grid.steps < 8


@pytest.mark.parametrize(
    "potential",
    [SquareWell(-50.0, 5.0), WELL + SURFACE, lambda r: 10 * np.exp(-r) / r**2],
    ids=["jump", "absorbing", "singular"],
)
def test_local_phases_are_on_the_same_branch(potential):
    ours, theirs = (jn.phase_shifts(x, [[0.1], [40.0]], [0, 4]) for x in both(potential))
    assert_allclose(ours.delta, theirs.delta, rtol=0, atol=2e-9)


def test_coulomb_and_spin_orbit():
    problems, spin_orbit = (
        both(WELL + SURFACE + ChargedSphere(118.0, 7.0)),
        WoodsSaxonSurface(-1, 7, 0.6),
    )
    ours, theirs = (jn.elastic(x, 20.0, [0.5, 2.0], spin_orbit=spin_orbit) for x in problems)
    assert_allclose(ours.differential, theirs.differential, rtol=1e-7)
    assert_allclose(ours.analyzing_power, theirs.analyzing_power, atol=1e-7)


def test_levels_of_a_coulomb_tail():
    hydrogen = jn.NonLocal(lambda r, s, l: 0.0, 6.0, potential=PointCharge(-2.0))
    states = jn.bound_states(hydrogen, [0, 4, 1], [0, 0, 2])
    assert_allclose(states.energy, [-1, -1 / 25, -1 / 16], rtol=1e-9)
    assert_allclose(states.expectation(lambda r: r), [1.5, 37.5, 21], rtol=1e-8)


def test_coulomb_modified_length():
    ours, theirs = map(jn.scattering_length, both(Gaussian(-30.0, 1.8) + PointCharge(0.7)))
    assert_allclose(ours.length, theirs.length, rtol=2e-9)
    assert_allclose(ours.effective_range, theirs.effective_range, rtol=2e-9)


@pytest.mark.parametrize("place", [0.3, 17.0])
def test_a_narrow_feature_is_found(place):
    """To first order in its strength, it adds -∫∫u·K·u/k to the phase."""
    width, strength = 0.01, 1e-2

    def kernel(r, s, l):
        bump = np.exp(-((r - place) ** 2 + (s - place) ** 2) / width**2)
        return -8 * np.exp(-r - s) + strength * bump

    delta = np.arctan2(1, 0.5)
    u = np.sin(place + delta) - np.sin(delta) * np.exp(-place)
    expected = delta - strength * np.pi * (width * u) ** 2
    problem = jn.NonLocal(kernel, 30.0)
    assert abs(jn.phase_shifts(problem, 1.0).delta - expected) < 1e-9


def test_a_given_grid_fails_for_a_feature_between_its_points():
    def kernel(r, s, l):
        return -8 * np.exp(-r - s) + np.exp(-((r - 17) ** 2 + (s - 17) ** 2) / 1e-4)

    with pytest.raises(jn.SolveError, match="does not see a feature"):
        jn.phase_shifts(jn.NonLocal(kernel, 30.0), 1.0, grid=6)


def test_units_do_not_matter():
    a, e = 1e-15, 1e-13
    problem = jn.NonLocal(
        lambda r, s, l: -8 * e / a * np.exp(-(r + s) / a), 30 * a, kinetic=e * a * a
    )
    assert_allclose(jn.phase_shifts(problem, e).delta, np.arctan2(1, 0.5), rtol=1e-9)
    assert_allclose(jn.bound_states(problem, 0).energy, -e, rtol=1e-9)


def test_a_kernel_of_one_partial_wave():
    problem = jn.NonLocal(lambda r, s, l: -r * s * np.exp(-r - s) if l == 3 else 0.0, 30.0)
    scattered = abs(jn.elastic(problem, 1.0, 1.0).s_matrix - 1) > 1e-9
    assert np.flatnonzero(scattered).tolist() == [3]


def test_an_element_fails_alone():
    problem = jn.NonLocal(lambda r, s, l: np.log(1.5 - l) * np.exp(-r - s), 30.0)
    result = jn.phase_shifts(problem, [1.0, -1.0, 1.0], [0, 0, 2], throw=False)
    assert result.status.tolist() == [0, jn.Status.INVALID_ENERGY, jn.Status.INVALID_POTENTIAL]
    assert np.isnan(result.wavefunction(1.0)).tolist() == [False, True, True]
    assert not jn.phase_shifts(lead(), 100.0, grid=2, throw=False).ok


def test_faults_are_named():
    with pytest.raises(jn.SolveError, match="kernel is not symmetric") as caught:
        jn.phase_shifts(jn.NonLocal(lambda r, s, l: -np.exp(-r - 2 * s), 20.0), 1.0)
    assert caught.value.status == jn.Status.UNSYMMETRIC
    short = yamaguchi(r_max=4.0)
    with pytest.warns(jn.SolveWarning, match="kernel has not ended at r_max = 4"):
        jn.elastic(short, 1.0, 1.0)
    with pytest.warns(jn.SolveWarning, match="kernel has not ended at r_max = 4"):
        jn.bound_states(short, 0)


def test_a_cut_potential_is_not_told_to_drop_r_max():
    problem = jn.NonLocal(lambda r, s, l: 0.0, 8.0, potential=WELL, kinetic=20.9)
    with pytest.warns(jn.SolveWarning, match=r"Increase r_max\.$"):
        jn.phase_shifts(problem, 5.0, tol=1e-3)


def test_a_redundant_solution_is_named_and_its_remedy_works():
    def triplet(c):
        def kernel(r, s, l):
            return -4 * r * s * np.exp(-r - s) * (1 / np.maximum(r, s) - 0.625 + c)

        return jn.NonLocal(
            kernel, 30.0, potential=lambda r: -(1 + 1 / r) * np.exp(-2 * r), kinetic=0.5
        )

    with pytest.raises(jn.SolveError, match="l = 0 has a redundant solution"):
        jn.phase_shifts(triplet(0.0), 0.125, grid=3)
    with pytest.raises(jn.SolveError, match="l = 0 has a redundant solution"):
        jn.elastic(triplet(0.0), 0.125, 1.0, l_max=0, grid=2)
    with pytest.raises(jn.SolveError, match="too coarse"):
        jn.phase_shifts(triplet(1.0), 0.125, grid=1)
    # The static-exchange phase of an electron on hydrogen, at k = 0.5.
    assert_allclose(jn.phase_shifts(triplet(1.0), 0.125).delta, 2.070, atol=5e-4)


def test_kernels_add_and_scale():
    one, other, plain = PereyBuck(WELL, 0.85), PereyBuck(SURFACE, 1.1), yamaguchi().kernel
    at = np.array([1.0, 7.0]), np.array([1.5, 6.5]), np.arange(3)[:, None]
    combined = plain - sum([np.float64(2) * one, -other / 4]) + one * 1j
    assert_allclose(combined(*at), plain(*at) + (1j - 2) * one(*at) + other(*at) / 4, rtol=1e-13)
    assert_allclose(jax.grad(lambda x: (x * one + plain)(*at).sum())(2.0), one(*at).sum())
    problem = jn.NonLocal(0 * one + plain, 25.0, kinetic=KINETIC)
    assert_allclose(jn.phase_shifts(problem, 10.0).delta, exact_phase(TRIPLET, 10.0), rtol=1e-9)
    with pytest.raises(TypeError, match="function of r, s and l"):
        one + WELL


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jn.NonLocal(WELL, 9.0), TypeError, "function of r, s and l"),
        (lambda: yamaguchi(r_max=np.inf), ValueError, "finite r_max"),
        (lambda: PereyBuck(WELL, 0.0), ValueError, "range must be positive"),
        (
            lambda: jn.phase_shifts(jn.NonLocal(lambda r, s, l: r[:3], 9.0), 1.0),
            ValueError,
            "shape",
        ),
        (lambda: jn.phase_shifts(lead(), 1.0, method="cpm"), ValueError, "leave method out"),
        (lambda: jn.bound_states(lead(), 0), ValueError, "real kernel"),
        (lambda: jn.bound_states(lead(WELL), 0, 0.5), ValueError, "whole numbers"),
        (lambda: jn.resonances(lead(WELL), 1.0), TypeError, "not NonLocal"),
        (lambda: jn.poles(lead(), 1.0), TypeError, "not NonLocal"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@slow
def test_plain_gradient_of_a_level():
    def energy(p):
        return jn.bound_states(yamaguchi(p, exp=jnp.exp), 0).energy

    alpha, root = ALPHA, ALPHA + BETA
    expected = -2 * KINETIC * alpha * np.array([root / (2 * TRIPLET[0]), -root / (2 * BETA) - 1])
    assert_allclose(jax.grad(energy)(TRIPLET), expected, rtol=1e-8)


@slow
def test_compiled_second_derivatives():
    grid = jn.phase_shifts(yamaguchi(), 10.0).grid

    def delta(p):
        return jn.phase_shifts(yamaguchi(p, exp=jnp.exp), 10.0, grid=grid, tol=None).delta

    expected = jax.jit(jax.hessian(lambda p: exact_phase(p, 10.0, jnp)))(TRIPLET)
    assert_allclose(jax.jit(jax.hessian(delta))(TRIPLET), expected, rtol=1e-8)


@slow
def test_derivatives_of_a_state_and_of_the_effective_range():
    r = np.array([1.0, 30.0])

    def computed(p):
        problem = yamaguchi(p, exp=jnp.exp)
        u = jn.bound_states(problem, 0, grid=4, tol=None).wavefunction(r)
        return jnp.append(u, jn.scattering_length(problem, grid=5, tol=None).effective_range)

    def exact(p):
        return jnp.append(exact_state(p, r, jnp), 1 / p[1] + 4 * p[1] ** 2 / p[0])

    ours, theirs = (jax.jit(jax.jacfwd(f))(TRIPLET) for f in (computed, exact))
    assert_allclose(ours, theirs, rtol=1e-6)


@slow
def test_compiled_gradient_of_perey_buck():
    """It also runs the result beside its check, which a batched LU makes hang on two cores."""
    options = {"tol": 1e-6, "grid": jn.elastic(lead(), 30.0, 1.0, tol=1e-6).grid}

    def reaction(p):
        problem = lead(WoodsSaxonVolume(p[0], 7.2285, 0.65) + SURFACE, p[1])
        return jn.elastic(problem, 30.0, 1.0, **options).reaction

    p = np.array([-71.0, 0.85])
    expected = [(reaction(p + step) - reaction(p - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(reaction))(p), expected, rtol=1e-6)


@slow
def test_under_vmap_each_problem_has_its_own_status():
    def status(skew):
        problem = jn.NonLocal(lambda r, s, l: -jnp.exp(-r - skew * s), 24.0)
        return jn.elastic(problem, 1.0, 1.0, l_max=0, grid=2, tol=None).status

    found = jax.jit(jax.vmap(status))(np.array([1.0, 2.0, np.nan]))
    assert found.tolist() == [0, jn.Status.UNSYMMETRIC, jn.Status.INVALID_POTENTIAL]


@slow
def test_under_jit_no_edge_hides_a_jump_at_a_round_radius():
    def solved(a):
        problem = jn.NonLocal(lambda r, s, l: -1.0 * (r < a) * (s < a), 6.0)
        return jn.phase_shifts(problem, 0.25, grid=jn.Grid.adaptive(3))

    result = jax.jit(solved)(2.0)
    assert (result.status, result.grid.steps) == (jn.Status.CAPACITY, 3)


@slow
def test_a_derivative_that_the_grid_misses_is_nan():
    def delta(q):
        def kernel(r, s, l):
            return -8 * jnp.exp(-r - s) + q * jnp.exp(-((r - 3) ** 2 + (s - 3) ** 2) / 0.01)

        return jn.phase_shifts(jn.NonLocal(kernel, 30.0), 1.0, grid=5).delta

    value, slope = jax.jit(jax.value_and_grad(delta))(0.0)
    assert_allclose(value, np.arctan2(1, 0.5), rtol=1e-9)
    assert np.isnan(slope)
