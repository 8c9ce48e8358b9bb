"""Coupled channels.

coupled.json holds values from Gauss collocation of order 24, and for levels from finite elements,
good to 1e-10. They were checked against MOLSCAT, BOUND, CCFULL and jitr.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxnumerov as jn
from experiments import coupled_oracle
from jaxnumerov._io.formula import parse
from jaxnumerov.potentials import Gaussian, SquareWell, WoodsSaxon

from .support import ROOT, as_complex, close

CASES = {case["id"]: case for case in json.loads((ROOT / "tests" / "coupled.json").read_text())}
_ARGUMENTS = ("r_max", "l", "thresholds", "r_min", "kinetic", "coulomb", "breakpoints", "left")
MIXING = np.array([[-8.0, 2.0, 0.5], [2.0, -12.0, 1.0], [0.5, 1.0, -3.0]])


def problem(name, **changes):
    case = CASES[name]
    terms = [(term["matrix"], parse(term["radial"], {})) for term in case["terms"]]
    return jn.Coupled(terms, **({key: case[key] for key in _ARGUMENTS if key in case} | changes))


def three(matrix=MIXING, thresholds=(0, 1, 9), r_max=7.0, l=(0, 2, 1)):
    return jn.Coupled([(matrix, Gaussian(1.0, 1.5))], r_max, l=l, thresholds=thresholds)


def feshbach(gap, r_max=np.inf):
    return jn.Coupled(
        [([[-10, 2], [2, -60]], SquareWell(1.0, 1.0))], r_max, l=[0, 0], thresholds=[0, gap]
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "s_matrix" in case])
def test_reference_s_matrix(name):
    result = jn.s_matrix(problem(name), CASES[name]["energies"])
    for matrix, is_open, expected in zip(
        *map(np.array, (result.s_matrix, result.open)), CASES[name]["s_matrix"], strict=True
    ):
        close(matrix[np.ix_(is_open, is_open)], as_complex(expected), atol=1e-9)
        assert not matrix[~is_open].any() and not matrix[:, ~is_open].any()
    close(result.absorption, result.open - (abs(result.s_matrix) ** 2).sum(1), atol=1e-9)


@pytest.mark.parametrize(
    "name", ["noro-taylor", pytest.param("rotor-levels", marks=pytest.mark.slow)]
)
def test_reference_levels(name):
    expected = CASES[name]["levels"]
    states = jn.bound_states(problem(name), np.arange(len(expected)))
    close(states.energy, expected, rtol=1e-9)
    close(states.matrix_elements(), np.eye(len(expected)), atol=1e-11)
    assert jn.count_states(problem(name), CASES[name]["below"]) == len(expected)


@pytest.mark.parametrize("r_max", [50.0, np.inf])
def test_reference_poles(r_max):
    expected = as_complex(CASES["noro-taylor"]["poles"])
    close(
        jn.poles(problem("noro-taylor", r_max=r_max), [4.8, 7.2, 8 - 3j]).energy,
        expected,
        rtol=1e-9,
    )


def test_fusion_far_below_the_barrier():
    result = jn.s_matrix(problem("fusion"), CASES["fusion"]["energies"])
    close(result.absorption[:, 0], CASES["fusion"]["absorption"], rtol=1e-9)


def test_absorption_keeps_its_digits():
    """Through a square barrier it is the transmission of a line, 1e-52 here."""
    barrier = [(np.eye(2), lambda r: 901.0 * (abs(r - 2.5) < 1))]
    tunnel = jn.Coupled(barrier, 4.0, l=[0, 0], r_min=1.0, breakpoints=[1.5, 3.5], left="incoming")
    close(jn.s_matrix(tunnel, 1.0).absorption, 1 / (1 + (901 * np.sinh(60) / 60) ** 2), rtol=1e-9)


@pytest.mark.parametrize("r_max", [np.inf, 1.5, 6.0])
def test_feshbach_resonance(r_max):
    close(jn.scattering_length(feshbach(29.0, r_max)).length, 1.009462529415, rtol=1e-9)
    close(jn.scattering_length(feshbach(30.03, r_max)).length, 2.181245782836, rtol=1e-9)
    top = jn.count_states(feshbach(30.03, r_max)) - 1
    close(jn.bound_states(feshbach(30.03, r_max), top).energy, -0.006104411959, rtol=1e-9)


def test_an_inelastic_length_is_the_limit_of_s():
    length = jn.scattering_length(feshbach(3.0), 1).length
    k = 1e-3
    s = jn.s_matrix(feshbach(3.0), 3 + k * k).s_matrix[1, 1]
    close(length, (1 - s) / (1 + s) / (1j * k), rtol=1e-5)
    assert length.imag < 0 and jn.scattering_length(feshbach(3.0)).length.dtype == float


def test_an_inelastic_length_with_a_power_tail():
    terms = [([[1, 0.1], [0.1, 0.9]], jn.potentials.LennardJones(100, 1))]
    atoms, k = jn.Coupled(terms, l=[0, 0], thresholds=[-20, 0]), 1e-4
    s = jn.s_matrix(atoms, k * k).s_matrix[1, 1]
    close(jn.scattering_length(atoms, 1).length, (1 - s) / (1 + s) / (1j * k), rtol=1e-5)


@pytest.mark.parametrize("gap", [0.0, 2.0])
def test_the_length_of_an_ion_and_an_atom(gap):
    """For V = -β²/(1 + r²)², a = s·cot(πs/2) with s² = 1 + β². A closed channel stays apart."""
    matrix = np.array([[5.0, 1.5 * (gap == 0)], [1.5 * (gap == 0), 1.0]])
    squares, vectors = np.linalg.eigh(matrix)
    s = (1 + squares) ** 0.5
    atoms = jn.Coupled([(matrix, lambda r: -((1 + r * r) ** -2))], l=[0, 0], thresholds=[0, gap])
    close(
        jn.scattering_length(atoms).length, vectors[0] ** 2 @ (s / np.tan(np.pi * s / 2)), rtol=1e-9
    )


def test_a_hard_core_is_a_wall():
    coupling, core = (
        (1 - np.eye(2), Gaussian(3.0, 2.0)),
        (np.eye(2), lambda r: np.where(r < 1, np.inf, 0)),
    )
    walled = jn.s_matrix(jn.Coupled([coupling], 12.0, l=[0, 1], r_min=1), 2.0)
    hard = jn.s_matrix(jn.Coupled([core, coupling], 12.0, l=[0, 1], breakpoints=[1]), 2.0)
    close(hard.s_matrix, walled.s_matrix, atol=2e-9)


def test_a_level_that_r_max_shifts():
    trap = jn.Coupled([(np.eye(2), np.square)], 3.0, l=[0, 1])
    assert jn.bound_states(trap, 0, throw=False).status == jn.Status.TRUNCATED


def reid(r):
    x = 0.7 * r
    y = {n: np.exp(-n * x) / x for n in (1, 2, 4, 6)}
    central = -10.463 * y[1] + 105.468 * y[2] - 3187.8 * y[4] + 9924.3 * y[6]
    tensor = (
        -10.463 * ((1 + 3 / x + 3 / x**2) * y[1] - (12 / x + 3 / x**2) * y[4])
        + 351.77 * y[4]
        - 1673.5 * y[6]
    )
    orbital = 708.91 * y[4] - 2713.1 * y[6]
    rows = [[central, 8**0.5 * tensor], [8**0.5 * tensor, central - 2 * tensor - 3 * orbital]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


@pytest.mark.parametrize("r_max", [np.inf, 40.0])
def test_deuteron(r_max):
    state = jn.bound_states(jn.Coupled(reid, r_max, l=[0, 2], kinetic=41.47), 0)
    close(state.energy, -2.2246020776, rtol=1e-9)
    close(state.expectation(lambda r: np.diag([0.0, 1.0])), 0.0646961057, rtol=2e-9)


@pytest.mark.parametrize("r_max", [15.0, np.inf])
def test_uncoupled_channels_are_single_ones(r_max):
    l, thresholds, well = np.array([0, 3]), np.array([0.0, 0.75]), WoodsSaxon()
    both, alone = (
        jn.Coupled([(np.eye(2), well)], r_max, l=l, thresholds=thresholds),
        jn.Radial(well, r_max),
    )
    close(
        jn.s_matrix(both, 20.0).s_matrix,
        np.diag(jn.phase_shifts(alone, 20 - thresholds, l).s_matrix),
        atol=2e-9,
    )
    levels = np.sort((jn.bound_states(alone, np.arange(4)[:, None], l).energy + thresholds).ravel())
    states, r = jn.bound_states(both, np.arange(4)), np.array([1e-9, 0.3, 4.0, 9.0])
    close(states.energy, levels[:4], rtol=2e-9)
    close(
        states.wavefunction(r)[0, :, 0],
        jn.bound_states(alone, 0).wavefunction(r),
        atol=1e-11,
        rtol=1e-10,
    )
    close(jn.scattering_length(both).length, jn.scattering_length(alone).length, rtol=2e-9)


def test_degenerate_levels_of_hydrogen():
    """The limit and the 1/r term are found, and 2s and 2p have one energy."""
    atom = jn.Coupled([(np.eye(2), lambda r: 0.25 - 1 / r)], l=[0, 1], kinetic=0.5)
    states = jn.bound_states(atom, np.arange(5))
    close(states.energy, 0.25 - 0.5 / np.array([1, 2, 2, 3, 3]) ** 2, rtol=1e-9)
    close(states.matrix_elements(), np.eye(5), atol=1e-10)
    close(states.expectation(lambda r: r)[1:3].sum(), 6 + 5, rtol=1e-9)
    close(jn.s_matrix(atom, 0.7).s_matrix, np.eye(2), atol=1e-9)
    assert jn.count_states(atom, 0.2) == 5


def test_a_rotation_of_degenerate_channels_rotates_s():
    turn, depths = stats.special_ortho_group.rvs(3, random_state=1), np.array([-3.0, -3.0, -11.0])
    mixed = jn.Coupled([(turn * depths @ turn.T, Gaussian(1.0, 1.0))], 7.0, l=[1, 1, 1])
    own = [jn.phase_shifts(jn.Radial(Gaussian(x, 1.0), 7.0), 2.0, 1).s_matrix for x in depths]
    result = jn.s_matrix(mixed, 2.0)
    close(result.s_matrix, turn * np.array(own) @ turn.T, atol=2e-9)
    close(np.exp(2j * result.eigenphase_sum), np.prod(own), atol=5e-9)


def test_s_is_symmetric_and_unitary_only_as_far_as_it_is_accurate():
    def defects(**options):
        s = np.array(jn.s_matrix(three(), 12.0, **options).s_matrix)
        return np.array([abs(s - s.T).max(), abs(s @ s.conj().T - np.eye(3)).max()])

    assert (defects() < 1e-9).all() and (defects(tol=1e-2) > 1e-8).all()


def test_a_deeply_closed_channel():
    terms = [(np.array([[-4.0, 40], [40, 0]]), lambda r: np.exp(-r * r))]
    case = coupled_oracle.Channels(terms, np.array([0, 1]), np.array([0, 2e4]), 0.0, 6.0)
    found = jn.s_matrix(jn.Coupled(terms, 6.0, l=case.l, thresholds=case.thresholds), 1.0)
    close(found.s_matrix, coupled_oracle.s_matrix(case, 1.0), atol=1e-9)


def test_a_power_tail_on_an_infinite_range():
    turn, strengths = np.array([[0.8, 0.6], [-0.6, 0.8]]), (100.0, 60.0)
    curves = [jn.potentials.LennardJones(x, 1) for x in strengths]
    pair = jn.Coupled([(np.outer(v, v), f) for v, f in zip(turn.T, curves, strict=True)], l=[0, 0])
    own = [np.exp(2j * 4.9182335883), jn.phase_shifts(jn.Radial(curves[1]), 1.0).s_matrix]
    close(jn.s_matrix(pair, 1.0).s_matrix, turn * np.array(own) @ turn.T, atol=2e-9)
    lengths = np.array([-0.09232854869, jn.scattering_length(jn.Radial(curves[1])).length])
    close(jn.scattering_length(pair).length, turn[0] ** 2 @ lengths, rtol=2e-9)


def test_a_pole_of_a_well_that_ends():
    pole = jn.poles(feshbach(45.0, 30.0), 14.0)
    energy = pole.energy.real + pole.width * np.array([-0.5, 0.5])
    s = jn.s_matrix(feshbach(45.0, 30.0), energy).s_matrix[:, 0, 0]
    close(s[1] / s[0], -1, atol=0.05)
    close(jn.poles(feshbach(45.0), 14.0).energy, pole.energy, rtol=1e-9)


def test_failures():
    result = jn.s_matrix(three(), [-1.0, 0.0, 1.0, 2.0], throw=False)
    assert result.status.tolist() == [jn.Status.INVALID_ENERGY] * 3 + [0]
    assert np.isnan(result.s_matrix[:3]).all() and np.isfinite(result.s_matrix[3]).all()
    with pytest.raises(jn.SolveError, match="not exactly at any threshold"):
        jn.s_matrix(three(), 1.0)
    assert jn.bound_states(three(), [0, 50], throw=False).status.tolist() == [0, jn.Status.NO_LEVEL]
    lopsided = jn.Coupled(
        [
            (np.eye(2), Gaussian(-1, 1)),
            ([[0, 1], [0, 0]], Gaussian(1, 1)),
            ([[0, 0], [1, 0]], lambda r: Gaussian(1, 1)(r) * (r > 0.1)),
        ],
        6.0,
        l=[0, 0],
        breakpoints=[0.1],
    )
    assert jn.s_matrix(lopsided, 1.0, throw=False).status == jn.Status.UNSYMMETRIC


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jn.s_matrix(three(np.triu(MIXING)), 2.0), "must be symmetric"),
        (lambda: three(np.eye(2)), "but l has 3 channels"),
        (lambda: three(thresholds=[0, 1]), "but l has 3 channels"),
        (lambda: jn.s_matrix(jn.Coupled(jnp.exp, 5.0, l=[0, 0]), 1.0), "returned shape"),
        (lambda: three(l=[0, 0.5, 1]), "whole numbers"),
        (lambda: jn.Coupled(jnp.exp, l=[0] * 5000), "too many"),
        (lambda: jn.Rotor([jnp.exp], dict.fromkeys(range(3000), 0.0)).channels(3000), "too many"),
        (lambda: jn.s_matrix(three(), 2.0, method="pl4"), "difference scheme"),
        (lambda: jn.bound_states(three(), 0, method="numerov"), "difference scheme"),
        (lambda: jn.bound_states(three(), 0, l=1), "its own l"),
        (lambda: jn.bound_states(three(MIXING * 1j), 0), "real potential"),
        (lambda: jn.scattering_length(three(), 1), "with l = 0"),
        (lambda: jn.Coupled(jnp.exp, l=[0], left="incoming"), "absorbs at r_min"),
        (
            lambda: jn.s_matrix(jn.Coupled([(MIXING, lambda r: 1 / r)], l=[0] * 3), 1.0),
            "couples the channels",
        ),
        (
            lambda: jn.s_matrix(
                three(),
                2.0,
                grid=jn.phase_shifts(jn.Radial(Gaussian(1, 1), 7), 2, method="cpm").grid,
            ),
            "made for cpm",
        ),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
def test_gradient_of_a_feshbach_resonance():
    slope = jax.grad(lambda gap: jn.scattering_length(feshbach(gap)).length)(30.03)
    close(slope, 170.95809111, rtol=1e-8)


@pytest.mark.slow
def test_gradient_by_a_coupling_that_is_zero():
    def element(strength, tol=1e-9):
        matrix = np.diag(np.diag(MIXING)) + strength * (1 - np.eye(3))
        return jn.s_matrix(three(matrix), 12.0, tol=tol).s_matrix[0, 2]

    close(
        jax.jacfwd(element)(0.0), (element(1e-3, 1e-12) - element(-1e-3, 1e-12)) / 2e-3, rtol=1e-6
    )


@pytest.mark.slow
def test_gradients_at_a_degeneracy():
    """Two equal oscillators: the coupling splits them, and the stiffness moves both."""

    def levels(p):
        terms = [(p[0] * np.eye(2), jnp.square), (p[1] * (1 - np.eye(2)), lambda r: 1.0)]
        return jn.bound_states(jn.Coupled(terms, 7.0, l=[0, 0]), [0, 1]).energy

    close(jax.jacrev(levels)(np.array([1.0, 0.0])), [[1.5, 0], [1.5, 0]], atol=1e-8)


@pytest.mark.slow
def test_gradient_of_a_wavefunction():
    def weight(gap):
        return jn.bound_states(three(thresholds=[0, gap, 9]), 0).expectation(
            lambda r: np.diag([0.0, 1, 0])
        )

    close(jax.grad(weight)(1.0), (weight(1.0001) - weight(0.9999)) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_fit():
    energy = np.linspace(1.5, 8, 6)

    def model(strength):
        return abs(jn.s_matrix(three(MIXING * strength), energy).s_matrix[:, 0, 1]) ** 2

    close(jn.fit(model, 0.97, model(1.0), 1e-3).params, 1, rtol=1e-7)


@pytest.mark.slow
def test_a_grid_remembers_whether_the_length_is_real():
    def compiled(gap):
        grid = jn.scattering_length(feshbach(gap)).grid
        return jax.jit(lambda gap: jn.scattering_length(feshbach(gap), grid=grid))

    close(compiled(-3.0)(-3.0).length, jn.scattering_length(feshbach(-3.0)).length, rtol=1e-12)
    elastic = compiled(29.0)
    assert elastic(29.0).length.dtype == float and not elastic(-3.0).ok


@pytest.mark.slow
def test_a_dipole_coupling_to_a_closed_channel_binds_two_states():
    """The levels are those of finite elements out to r = 10⁶."""
    coupling = [([[0, 1.0], [1, 0]], lambda r: -1.5 / r**2)]
    problem = jn.Coupled(coupling, l=[0, 1], thresholds=[0, 1e-4], kinetic=0.5, r_min=1.0)
    levels = jn.bound_states(problem, [0, 1, 2], throw=False)
    close(levels.energy[:2], [-1.57318111e-02, -1.35325882e-04], rtol=1e-8)
    assert levels.status[2] == jn.Status.NO_LEVEL


@pytest.mark.slow
def test_a_derivative_by_the_matrix_of_a_charge_names_its_remedy():
    def element(charge):
        terms = [(1 - np.eye(2), lambda r: np.exp(-r)), (charge * np.eye(2), lambda r: 1 / r)]
        return jn.s_matrix(jn.Coupled(terms, l=[0, 1]), 1.0).s_matrix[0, 0].imag

    with pytest.raises(ValueError, match="into the term's function"):
        jax.grad(element)(-1.0)
