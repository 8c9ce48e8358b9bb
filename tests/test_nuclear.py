"""Names, kinematics, the global model and deformed wells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxnumerov as jn
from jaxnumerov import nuclear
from jaxnumerov._driver import boundaries
from jaxnumerov._driver.arguments import Options, options_of
from jaxnumerov._driver.boundaries import for_waves
from jaxnumerov._driver.solve import solve as plain_solve
from jaxnumerov._observables import elastic as elastic_module
from jaxnumerov.nuclear import KoningDelaroche, Nucleus, deformed_terms
from jaxnumerov.potentials import (
    ChargedSphere,
    SquareWell,
    WoodsSaxonSpinOrbit,
    WoodsSaxonSurface,
    WoodsSaxonVolume,
)

from .support import close

ANGLES = np.radians([10, 50, 90])
RADII = np.array([0.5, 4.0, 5.9, 7.0, 12.0])
#: From jitr 3.0.1 with a basis of 160: dσ/dΩ at the angles, the analysing power at 50°, the
#: reaction cross section, and T for l = 2 with j = 5/2 and 3/2.
JITR = {
    ("n", "24Mg", 1.0, False): [
        504.364,
        323.502,
        114.526,
        -0.00781186,
        1998.79,
        0.0250504,
        0.0480565,
    ],
    ("p", "56Fe", 14.0, False): [70196.9, 95.0043, 16.0982, -0.118355, 999.185, 0.825675, 0.921393],
    ("n", "90Zr", 200.0, True): [
        784.618,
        0.081369,
        5.61013e-05,
        0.782377,
        887.413,
        0.885363,
        0.90269,
    ],
    ("n", "120Sn", 5.0, False): [2124.09, 67.1584, 25.0967, 0.138986, 2223.08, 0.845432, 0.740935],
    ("p", "209Bi", 65.0, True): [33714, 23.6454, 0.408504, 0.478145, 2027.3, 0.954322, 0.957283],
}


@pytest.mark.parametrize("name", ["208Pb", "Pb208", "pb-208", "208-PB", "²⁰⁸Pb", (208, 82)])
def test_spellings(name):
    assert (Nucleus(name).A, Nucleus(name).Z) == (208, 82)


def test_masses_are_those_of_bare_nuclei():
    """CODATA's values. The electrons' binding energy is what is left."""
    masses = {"n": 1.00866491606, "p": 1.0072764666, "d": 2.0135532125, "alpha": 4.0015061791}
    close([Nucleus(name).mass for name in masses], [*masses.values()], atol=1e-7)
    assert Nucleus("14N").Z == 7 and Nucleus("70Ca", mass=70.05).mass == 70.05


def test_relativistic_momentum_is_that_of_a_lorentz_boost():
    m, M = (931.49410372 * Nucleus(name).mass for name in ("p", "12C"))
    lab = np.array([1e-3, 200.0, 2000.0])
    momentum = np.sqrt(lab * (lab + 2 * m))
    speed = momentum / (lab + m + M)
    pair = nuclear.kinematics("p", "12C", lab, relativistic=True)
    close(pair.wavenumber, M * speed / np.sqrt(1 - speed**2) / 197.3269804, rtol=1e-9)
    close(pair.sommerfeld[0], 6 / 137.035999 / np.sqrt(2 * lab[0] / m), rtol=1e-5)


@pytest.mark.parametrize("case", JITR)
def test_the_global_model_meets_jitr(case):
    result = nuclear.elastic(*case[:3], ANGLES, relativistic=case[3])
    found = [*result.differential, result.analyzing_power[1], result.reaction]
    close([*found, *result.transmission[2]], JITR[case], rtol=1e-4)


def test_energies_broadcast_and_fail_alone():
    energy = np.array([[5.0, np.nan, -1.0], [0.0, 1.0, np.inf]])
    result = nuclear.elastic("n", "24Mg", energy, ANGLES, throw=False, tol=1e-6)
    assert result.ok.tolist() == [[True, False, False], [False, True, False]]
    assert np.isnan(np.asarray(result.transmission)[~np.asarray(result.ok)]).all()
    alone = nuclear.elastic("n", "24Mg", 1.0, ANGLES, tol=1e-6)
    close(result.differential[1, 1], alone.differential, rtol=1e-13)
    l, k = np.arange(result.s_matrix.shape[2]), nuclear.kinematics("n", "24Mg", 1.0).wavenumber
    summed = (np.stack([l + 1, l], axis=1) * np.asarray(result.transmission)[1, 1]).sum()
    close(10 * np.pi / k**2 * summed, alone.reaction, rtol=1e-12)
    assert nuclear.elastic("n", "24Mg", [], ANGLES, tol=1e-3).differential.shape == (0, 3)


def test_a_model_of_ones_own_gives_rutherford_far_below_the_barrier():
    def model(projectile, target, lab_energy):
        return ChargedSphere(1.43996455 * projectile.Z * target.Z, 7.0), None

    found = nuclear.elastic(Nucleus("alpha", 4), Nucleus("Au197", 197), 5.0, np.pi, model=model)
    close(found.differential, 10 * (1.43996455 * 158 / (20 * 197 / 201)) ** 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("target", "energy", "words"),
    [("12C", 9.0, "to A = 12"), ("238U", 250.0, "238 and above 200"), ("56Fe", 1e-4, "below")],
)
def test_it_warns_outside_the_range(target, energy, words):
    with pytest.warns(jn.SolveWarning, match=words) as caught:
        KoningDelaroche()("n", target, energy)
    assert caught[0].filename == __file__


WELL = WoodsSaxonVolume(-50.0, 6.0, 0.6)


@pytest.mark.parametrize(
    ("projectile", "depth", "words"),
    [("p", -50 - 5j, "solved as neutral"), ("n", -50 + 5j, "creates flux")],
)
def test_slips_in_a_model_draw_a_warning(projectile, depth, words):
    def model(*_):
        return WoodsSaxonVolume(depth, 4.0, 0.6), None

    with pytest.warns(jn.SolveWarning, match=words):
        nuclear.elastic(projectile, "40Ca", 5.0, model=model, tol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Nucleus("Pb"), "names no nucleus"),
        (lambda: Nucleus("N"), "names no nucleus"),
        (lambda: Nucleus((82, 208)), "no nucleus with"),
        (lambda: Nucleus("300Pb"), "Give it in u"),
        (lambda: Nucleus("p", mass=938.3), "in u"),
        (lambda: nuclear.elastic("208Pb", "n", 14.0), "before the target"),
        (lambda: nuclear.elastic("n", "208Pb", "14"), "lab_energy must be"),
        (lambda: nuclear.elastic("n", "208Pb", [1.0, 0.0]), "positive, not 0"),
        (lambda: nuclear.elastic("n", "208Pb", 14.0, [30.0]), "radians"),
        (lambda: nuclear.elastic("n", "208Pb", 14.0, model=KoningDelaroche), "instance"),
        (lambda: KoningDelaroche(v1_0=[59, 60])("n", "208Pb", 14.0), "vmap"),
        (lambda: deformed_terms(WELL), "beta or as lengths"),
        (lambda: deformed_terms(WELL, beta=0.3), "map each λ"),
        (lambda: deformed_terms(np.exp, beta={2: 0.3}), "give lengths"),
        (lambda: deformed_terms(WELL, beta={2: 0.3}, moments={2: 6.0}), "charge of the target"),
        (lambda: deformed_terms(SquareWell(-9.0, 2.0), beta={2: 0.3}), "smooth"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_under_jit_the_last_wave_is_chosen_and_checked(monkeypatch):
    """A grid that `jit` lays takes many seconds to compile, so it is only said to be traced."""

    def solve(job, options):
        return plain_solve(job, Options(*options))

    class Traced(Options):
        traced = True

    def wide(*_):
        return WoodsSaxonVolume(-50 - 5j, 30.0, 0.6), None

    plain = nuclear.elastic("n", "40Ca", 14.0, tol=1e-5)
    monkeypatch.setattr(elastic_module, "options_of", lambda *x: Traced(*options_of(*x)))
    monkeypatch.setattr(elastic_module, "solve", solve)
    monkeypatch.setattr(
        boundaries, "for_waves", lambda domain, own, *x: for_waves(domain, Options(*own), *x)
    )
    guessed = nuclear.elastic("n", "40Ca", 14.0, tol=1e-5)
    assert len(guessed.s_matrix) > len(plain.s_matrix)
    close(guessed.total, plain.total, rtol=1e-4)
    short = nuclear.elastic("n", "40Ca", 14.0, model=wide, tol=1e-5, throw=False)
    assert short.status == jn.Status.FEW_PARTIAL_WAVES


@pytest.mark.slow
def test_the_model_is_differentiated_and_mapped_as_a_pytree():
    def reaction(model, energy, **options):
        return nuclear.elastic(
            "p", "24Mg", energy, model=model, relativistic=True, **options
        ).reaction

    model, energy = KoningDelaroche(), np.array([6.0, 8.0])
    grid = nuclear.elastic("p", "24Mg", 9.0, tol=1e-10).grid
    change = jax.tree.map(lambda x: x * np.sin(1e4 * x), model), np.array([1.0, -2.0])
    values, slopes = jax.jit(
        lambda *x: jax.jvp(lambda m, e: reaction(m, e, grid=grid, tol=None), (model, energy), x)
    )(*change)
    up, down = (
        reaction(*jax.tree.map(lambda x, dx, h=h: x + h * dx, (model, energy), change))
        for h in (1e-5, -1e-5)
    )
    close(values, (up + down) / 2, rtol=1e-7)
    close(slopes, (up - down) / 2e-5, rtol=1e-4)


def test_deformed_wells_are_their_projections():
    well = WELL + WoodsSaxonSurface(-7j, 6.5, 0.5)
    beta = {2: 0.3, 3: -0.1}
    terms = deformed_terms(well, beta=beta)
    assert [*terms] == [*range(9)]

    def integrand(cosine, order):
        y = sum(x * special.sph_legendre_p(n, 0, np.arccos(cosine)) for n, x in beta.items())
        y = np.squeeze(y)
        f, g = (
            special.expit((6 * (1 + y) - RADII) / 0.6),
            special.expit((6.5 * (1 + y) - RADII) * 2),
        )
        return (order + 0.5) * (-50 * f - 28j * g * (1 - g)) * special.eval_legendre(order, cosine)

    for order in (0, 1, 4):
        right = integrate.quad_vec(integrand, -1, 1, args=(order,))[0]
        close(terms[order](RADII), right, atol=1e-9)


def test_first_order_is_the_limit_of_a_small_deformation():
    well = WELL + WoodsSaxonSurface(-7j, 6.5, 0.5) + ChargedSphere(90.0, 6.2)
    well = well + (lambda r: -3j / (1 + jnp.exp(r - 5)) ** 2)
    exact, linear = (
        deformed_terms(well, lengths={2: 1e-6, 3: 2e-6}, first_order=x) for x in (False, True)
    )
    assert [*linear] == [0, 2, 3]
    for order, term in linear.items():
        close(exact[order](RADII), term(RADII), rtol=2e-5)


def test_multipoles_are_those_of_the_deformed_charge():
    """Coulomb's law, summed over the body, at a point on its axis."""
    terms = deformed_terms(ChargedSphere(1.0, 6.0), beta={2: 0.3, 4: 0.1}, orders=range(0, 13, 2))

    def edge(c):
        harmonics = 0.3 * 5**0.5 * special.eval_legendre(2, c) + 0.3 * special.eval_legendre(4, c)
        return 6 * (1 + harmonics / np.sqrt(4 * np.pi))

    def over_body(f):
        return integrate.dblquad(lambda s, c: s * s * f(s, c), -1, 1, 0, edge)[0]

    right = over_body(lambda s, c: (400 + s * s - 40 * s * c) ** -0.5) / over_body(lambda s, c: 1)
    close(sum(term(np.array(20.0)) for term in terms.values()), right, rtol=1e-7)


@pytest.mark.slow
def test_carbon_meets_fresco():
    pair = nuclear.kinematics(Nucleus("alpha", 4), Nucleus("12C", 12), 100.0)
    R = 1.2 * (4 ** (1 / 3) + 12 ** (1 / 3))
    real = WoodsSaxonVolume(-40, R, 0.65) + ChargedSphere(pair.coulomb, R)
    well = real + WoodsSaxonVolume(-10j, R, 0.5) + WoodsSaxonSurface(-6j, R, 0.5)
    terms = deformed_terms(well, lengths={2: 1.3}, moments={2: 6.3}, target="12C", first_order=True)
    rotor = jn.Rotor(terms, {0: 0.0, 2: 4.43}, kinetic=pair.kinetic)
    result = jn.inelastic(rotor, pair.energy, initial=[0], tol=1e-6)
    close(10 * result.cross_sections[1, 0], 26.32977, rtol=1e-5)


def test_uranium_with_spin_meets_frescox():
    pair = nuclear.kinematics(Nucleus("n", 1.0087), Nucleus("238U", 238.05), 2.5)
    size = 238 ** (1 / 3)
    well = WoodsSaxonVolume(-45.5, 1.26 * size, 0.63) + WoodsSaxonSurface(-4j, 1.26 * size, 0.52)
    rotor = jn.Rotor(
        deformed_terms(well, lengths={2: 1.55}, first_order=True),
        {0: 0.0, 2: 0.045, 4: 0.148},
        20.0,
        kinetic=pair.kinetic,
        spin_orbit=WoodsSaxonSpinOrbit(-6.2, 1.12 * size, 0.47),
    )
    result = jn.inelastic(rotor, pair.energy, initial=[0], J_max=12.5, tol=1e-6)
    excited = 10 * np.asarray(result.cross_sections)[1:, 0]
    close(
        [*excited, excited.sum() + 10 * result.reaction[0]], [534.197, 104.994, 3346.24], rtol=3e-6
    )
    assert result.J_max == 12.5


@pytest.mark.slow
def test_gradient_by_a_deformation_and_a_spin_orbit_term():
    def value(p):
        well = WoodsSaxonVolume(-45 - 5j, 3.5, 0.6) + ChargedSphere(8.0, 3.6)
        terms = deformed_terms(well, beta={2: p[0]}, first_order=True)
        spin_orbit = WoodsSaxonSpinOrbit(p[1], 3.2, 0.6)
        rotor = jn.Rotor(terms, {0: 0.0, 2: 1.4}, 12.0, kinetic=21.0, spin_orbit=spin_orbit)
        with pytest.warns(jn.SolveWarning):
            result = jn.inelastic(rotor, 5.0, 1.0, initial=[0], J_max=2.5, tol=1e-7)
        return result.differential[1] + result.analyzing_power[1]

    start, step = np.array([0.3, -6.0]), np.array([1e-4, 3e-3])
    close(jax.grad(value)(start) @ step, (value(start + step) - value(start - step)) / 2, rtol=1e-4)


@pytest.mark.slow
def test_gradient_of_the_terms_to_all_orders():
    def value(p):
        well = WoodsSaxonVolume(-45.0, p[0], 0.6) + ChargedSphere(80.0, p[0])
        return deformed_terms(well, beta={2: p[1]}, orders=[0, 4])[4](RADII).sum()

    start, step = np.array([6.2, 0.3]), np.array([3e-5, 1e-5])
    slope = jax.jit(jax.grad(value))(start) @ step
    close(slope, (value(start + step) - value(start - step)) / 2, rtol=1e-6)
