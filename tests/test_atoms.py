"""Pairs of atoms, and thresholds that are given as a matrix."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import sph_harm_y

import jaxnumerov as jn
from experiments import rubidium
from jaxnumerov._observables.scattering_length import _splitting
from jaxnumerov.atoms import Atom, AtomPair, alkali

from .support import close

BOSON, FERMION = Atom(0.5, 1.3, 2.0, -0.1), Atom(1.0, -0.7, 2.1, 0.2)
CURVES = jn.potentials.Gaussian(-9.0, 1.0), jn.potentials.Gaussian(-2.0, 1.5)
SPIN_SPIN = jn.potentials.Gaussian(1.5, 2.0)


@pytest.mark.parametrize("name", ["Li6", "K40", "87Rb"])
@pytest.mark.parametrize("field", [0.0, 30.0, 5000.0])
def test_breit_rabi(name, field):
    atom = alkali(name, energy="MHz")
    i, splitting = atom.nuclear_spin, atom.hyperfine * (atom.nuclear_spin + 0.5)
    x = (atom.electron_moment - atom.nuclear_moment) * field / splitting

    def energy(f, m):
        root = np.sqrt(1 + 4 * m * x / (2 * i + 1) + x * x)
        root = 1 + np.sign(m) * x if abs(m) > i else root
        return splitting * ((f - i) * root - 0.5 / (2 * i + 1)) + atom.nuclear_moment * field * m

    pair = AtomPair(*CURVES, atom)
    states = pair.states(field, 1, l_max=2)
    sums = np.array([energy(*row[:2]) + energy(*row[2:4]) for row in states])
    close(pair.channels(field, 1, l_max=2).thresholds, sums - sums[0], atol=1e-10)
    close(atom.energy(field, *states[0, :2]), energy(*states[0, :2]), rtol=1e-13)
    assert (np.lexsort((sums.round(8), states[:, 4])) == np.arange(len(sums))).all()


def test_constants():
    gauss, tesla = alkali("Rb87", energy="Hz"), alkali("Rb87", energy="K", field="tesla")
    close(gauss.energy(0.0, 2, 0) - gauss.energy(0.0, 1, 0), 6834682610.904, rtol=1e-12)
    close(
        jn.units.convert(tesla.energy(0.01, 1, 1), "K", "Hz"), gauss.energy(100, 1, 1), rtol=1e-13
    )
    close(jn.units.bohr_magneton(energy="J", field="T"), 9.2740100657e-24, rtol=1e-10)


def spin(s):
    m = np.arange(s, -s - 1, -1)
    raising = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([raising + raising.T, (raising - raising.T) / 1j, 2 * np.diag(m)]) / 2


def by_brute_force(first, second, field, total, l_max):
    """The free atoms, s₁·s₂, the spin-spin operator and l(l+1), from Cartesian spin matrices."""
    parts = []
    for atom in (first, second or first):
        nuclear = spin(atom.nuclear_spin)
        s, i = np.kron(spin(0.5), np.eye(len(nuclear[0]))), np.kron(np.eye(2), nuclear)
        zeeman = atom.electron_moment * s[2] + atom.nuclear_moment * i[2]
        parts.append((s, atom.hyperfine * (s @ i).sum(0) + field * zeeman, np.diag(s[2] + i[2])))
    (s1, h1, m1), (s2, h2, m2) = parts
    l, m = np.array([(l, m) for l in range(l_max % 2, l_max + 1, 2) for m in range(-l, l + 1)]).T
    cosine, weights = np.polynomial.legendre.leggauss(6)
    theta, phi = np.meshgrid(np.arccos(cosine), np.arange(12) * np.pi / 6, indexing="ij")
    n = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    y = sph_harm_y(l[:, None, None], m[:, None, None], theta, phi)
    moments = np.einsum("ptf,atf,btf,qtf,t->abpq", y.conj(), n, n, y, weights * np.pi / 6)
    unit, size = np.eye(len(l)), len(m1) * len(m2)
    scalar = np.kron(unit, sum(np.kron(a, b) for a, b in zip(s1, s2, strict=True)))
    axes = itertools.product(range(3), repeat=2)
    tensor = scalar - 3 * sum(np.kron(moments[a, b], np.kron(s1[a], s2[b])) for a, b in axes)
    free = np.kron(unit, np.kron(h1, np.eye(len(m2))) + np.kron(np.eye(len(m1)), h2))
    allowed = np.diag(1.0 * (np.add.outer(m, np.add.outer(m1, m2)).ravel() == total))
    if second is None:
        swap = np.eye(size).reshape(len(m1), -1, size).swapaxes(0, 1).reshape(size, size)
        statistics = 1 if first.nuclear_spin % 1 else -1
        allowed = allowed @ np.kron(unit, np.eye(size) + statistics * (-1) ** l_max * swap) / 2
    values, vectors = np.linalg.eigh(allowed)
    basis, barrier = vectors[:, values > 0.5], np.diag(np.repeat(l * (l + 1), size))
    return [basis.T @ x @ basis for x in (free, scalar, tensor, barrier)]


@pytest.mark.parametrize(
    ("first", "second", "total", "l_max"),
    [
        (BOSON, None, 0, 2),
        (BOSON, None, 1, 3),
        (FERMION, None, -1, 2),
        (FERMION, None, 0, 1),
        (BOSON, FERMION, 0.5, 2),
        (Atom(0, 0.0, 2.0, 0.0), BOSON, -0.5, 1),
    ],
)
def test_hamiltonian(first, second, total, l_max):
    """A sum of all the operators has the same eigenvalues in any basis."""
    pair = AtomPair(*CURVES, first, second, spin_spin=SPIN_SPIN)
    coupled = pair.channels(0.8, total, l_max)
    singlet, triplet, tensor = (matrix for matrix, _ in coupled.potential)
    own = np.diag(coupled.thresholds + coupled.l * (coupled.l + 1)) + 2 * triplet + 3 * tensor
    free, scalar, dipolar, barrier = by_brute_force(first, second, 0.8, total, l_max)
    expected = np.linalg.eigvalsh(free + barrier + 2 * scalar + 3 * dipolar)
    close(np.diff(np.linalg.eigvalsh(own)), np.diff(expected), atol=1e-12)
    close(singlet + triplet, np.eye(len(own)), atol=1e-15)
    close(singlet @ singlet, singlet, atol=1e-14)


@pytest.mark.parametrize(
    ("first", "second", "total", "l_max"),
    [(BOSON, None, 0, 2), (FERMION, None, 0, 1), (BOSON, FERMION, 0.5, 0)],
)
def test_basis_of_a_pair(first, second, total, l_max):
    """In that basis the interaction is the same at all fields, and the free atoms are linear."""
    pair = AtomPair(*CURVES, first, second, spin_spin=SPIN_SPIN)
    problems = [pair.channels(field, total, l_max) for field in (0.0, 0.8, -0.8)]
    posed = [[x.basis @ matrix @ x.basis.T for matrix, _ in x.potential] for x in problems]
    close(posed[1:], [posed[0]] * 2, atol=1e-14)
    free = [x.basis @ np.diag(x.thresholds - x.thresholds.mean()) @ x.basis.T for x in problems]
    close(free[1] + free[2], 2 * free[0], atol=1e-14)
    rows = pair.states(0.0, total, l_max)
    close(problems[0].basis, np.eye(len(rows))[np.lexsort(rows.T[[3, 2, 1, 0, 4]])], atol=1e-15)


@pytest.mark.parametrize(("name", "total"), [("Rb87", 0), ("Rb85", -2), ("K40", -6), ("Cs133", 4)])
def test_order_at_zero_field(name, total):
    pair = AtomPair(*CURVES, alkali(name, energy="MHz"))
    assert (pair.states(0.0, total, 2) == pair.states(1e-2, total, 2)).all()


def test_traced_in_the_field_and_the_constants():
    def matrices(x):
        coupled = AtomPair(*CURVES, Atom(0.5, *x[1:]), spin_spin=SPIN_SPIN).channels(x[0], 1, 2)
        xp = np if isinstance(x, np.ndarray) else jnp
        return xp.stack([xp.diag(coupled.thresholds), *(a for a, _ in coupled.potential)])

    # At zero field the thresholds are degenerate, and the channels are those of a higher field.
    x, way, step = np.array([0.0, 1.3, 2.0, -0.1]), np.array([1.0, 0.3, -0.2, 0.5]), 1e-7
    slope = jax.jit(lambda x: jax.jvp(matrices, (x,), (way,))[1])(x)
    close(slope, (matrices(x + step * way) - matrices(x)) / step, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Atom(0.3, 1, 1, 0), "half-whole"),
        (lambda: Atom(-0.5, 1, 1, 0), "from 0"),
        (lambda: Atom(0.5, np.nan, 1, 0), "finite"),
        (lambda: BOSON.energy(0.0, 1, 2), "no state"),
        (lambda: alkali("Rb86", energy="K"), "Choose from Li6"),
        (lambda: alkali("Rb85", energy="K", field="volt"), "gauss"),
        (lambda: AtomPair(*CURVES, "Rb85"), "must be an Atom"),
        (lambda: AtomPair(*CURVES, BOSON).channels(1.0, 0.5), "a whole number"),
        (lambda: AtomPair(*CURVES, BOSON).channels(1.0, 3), "at most 2"),
        (lambda: AtomPair(*CURVES, FERMION).channels(1.0, 3), "fermions .* odd"),
        (lambda: AtomPair(*CURVES, BOSON).channels(1.0, 0, -2), "l_max"),
        (lambda: AtomPair(*CURVES, BOSON).channels([1.0, 2.0], 0), "vmap"),
        (lambda: AtomPair(*CURVES, Atom(4, 1, 1, 0)).channels(1.0, 0, 30), "too many"),
        (lambda: jn.Coupled(np.exp, l=[0, 2], thresholds=np.ones((2, 2))), "differ in l"),
        (lambda: jn.Coupled(np.exp, l=[0, 0], thresholds=[[0, 1], [2, 0]]), "symmetric"),
        (lambda: jn.Coupled(np.exp, l=[0, 0], thresholds=np.eye(3)), "N by N"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_rubidium():
    """The values are MOLSCAT's. Its width and background come from a fit to three fields."""
    pair, bohr = rubidium.pair(), rubidium.BOHR
    close(jn.scattering_length(pair.channels(800.0, 4)).length / bohr, -392.4685, atol=1e-4)
    with_d_waves = jn.scattering_length(pair.channels(800.0, 4, l_max=2), tol=1e-6)
    close(with_d_waves.length / bohr, -392.3631, rtol=1e-6)
    found = jn.find_feshbach(lambda field: pair.channels(field, 4), 800.0, 900.0)
    close(found.position, [851.87577], atol=1e-5)
    close(found.width, [-1.210], atol=5e-4)
    close(found.background / bohr, [-399.55], rtol=2e-4)


WELL = np.array([[-10, 2, 1], [2, -30, 0.7], [1, 0.7, -25]])
CHANGE = np.array([[0.3, 1, 0.2], [1, 0.5, -0.8], [0.2, -0.8, -0.1]])
TURN = np.linalg.qr(CHANGE + np.eye(3))[0]


def square_well(matrix, **options):
    return jn.Coupled([(matrix, jn.potentials.SquareWell(1.0, 1.0))], **options)


def test_adding_a_constant():
    well, r = jn.potentials.SquareWell(-10.0, 1.0), np.array([0.5, 2.0])
    close([(well + 1)(r), (1j - well)(r), (well - 2.5)(r)], [[-9, 1], [10 + 1j, 1j], [-12.5, -2.5]])
    level, raised = (jn.bound_states(jn.Radial(x), 0).energy for x in (well, np.float64(3) + well))
    close(raised, level + 3, rtol=1e-8)
    close(jax.grad(lambda x: (well - x)(r).sum())(1.0), -2)


def test_matrix_of_thresholds():
    """The channel with l = 2 comes first as it is posed, and last as it is solved."""
    turn = block_diag(1, [[0.8, -0.6], [0.6, 0.8]])[:, [2, 1, 0]]
    options = {"l": [2, 0, 0], "thresholds": turn @ np.diag([1.0, 3.0, 0.5]) @ turn.T}
    expected = jn.s_matrix(square_well(WELL, l=[0, 0, 2], thresholds=[1, 3, 0.5]), 5.0).s_matrix
    matrix = turn @ WELL @ turn.T
    for coupled in (
        square_well(matrix, **options),
        jn.Coupled(lambda r: matrix * (r <= 1)[..., None, None], breakpoints=[1.0], **options),
    ):
        assert coupled.l.tolist() == [0, 0, 2]
        close(coupled.thresholds, [1, 3, 0.5], atol=1e-14)
        close(coupled.basis, turn, atol=1e-14)
        close(jn.s_matrix(coupled, 5.0).s_matrix, expected, atol=1e-9)


def test_integrals_between_different_channels():
    """Without a well to tell them apart, each state is one radial function times an eigenvector."""
    angles, f = (0.3, 1.2), np.array([[1.0, 2.0], [-0.5, 0.7]])
    turns = [np.array([[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]]) for x in angles]
    first, second = (
        square_well(-10 * np.eye(2), l=[0, 0], thresholds=x @ np.diag([0.0, 3.0]) @ x.T)
        for x in turns
    )
    u, v, mine = jn.bound_states(first, 0), jn.bound_states(second, 0), turns[0][:, 0]
    close(abs(u.overlap(v)), np.cos(angles[1] - angles[0]), rtol=1e-8)
    close(abs(u.matrix_elements(lambda r: f, v)), abs(mine @ f @ turns[1][:, 0]), rtol=1e-8)
    close(u.expectation(lambda r: f), mine @ f @ mine, rtol=1e-8)
    single = jn.Radial(jn.potentials.SquareWell(-10.0, 1.0))
    radial = jn.bound_states(single, 0).matrix_elements(np.sqrt, jn.phase_shifts(single, [5.0, 2]))
    found = u.matrix_elements(lambda r: np.sqrt(r)[:, None, None] * f, jn.s_matrix(second, 5.0))
    close(abs(found), abs(radial * (mine @ f @ turns[1])), rtol=1e-6)


@pytest.mark.slow
def test_derivative_at_degenerate_thresholds():
    """The change couples the two degenerate channels, inside the well and beyond it."""

    def length(x):
        thresholds = TURN @ np.diag([0.0, 3.0, 3.0]) @ TURN.T + x * CHANGE
        return jn.scattering_length(square_well(WELL, l=[0] * 3, thresholds=thresholds)).length

    close(jax.jvp(length, (0.0,), (1.0,))[1], (length(1e-4) - length(-1e-4)) / 2e-4, rtol=1e-6)


def test_no_derivative_where_the_entrance_splits():
    """The length goes as the square root of a gap, but not if the third channel moves alone.

    The doubt that is added to it is tested by itself, since the solve would compile for long.
    """

    def doubt(x, change):
        problem = square_well(WELL, l=[0] * 3, thresholds=np.diag([0.0, 0.0, 3.0]) + x * change)
        return _splitting(problem, 0, problem.thresholds)

    changes = np.array([np.diag([-1.0, 1.0, 0.0]), np.eye(3)[[1, 0, 2]], np.diag([0.0, 0.0, 1.0])])
    slopes = jax.vmap(lambda change: jax.jvp(lambda x: doubt(x, change), (0.0,), (1.0,))[1])
    np.testing.assert_array_equal(jax.jit(slopes)(changes), [np.nan, np.nan, 0])
