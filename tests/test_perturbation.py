"""What is particular to `cpm`. The tests of the solvers run on both kinds of method."""

import mpmath as mp
import numpy as np
import pytest

import jaxnumerov as jn
from experiments import derive_sectors
from jaxnumerov._propagators.eta import etas

from .support import CASES, WOODS_SAXON, as_complex, close
from .test_phase_shifts import exponential_s


def test_table_comes_from_the_derivation():
    assert derive_sectors.source() == derive_sectors.TARGET.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "z",
    [
        [0, 1e-9, -5, 15.99, 16.01, -15.99, -16.01, 2304, -1e4, -1e10],
        [3 + 4j, 9j, -17j, 11 + 12j, -900 + 500j, 900j],
    ],
)
def test_etas_meet_mpmath(z):
    for m, values in enumerate(etas(11, False, np.array(z)), -1):
        for x, value in zip(z, values, strict=True):
            exact = complex(mp.hyp0f1(m + 1.5, mp.mpmathify(x) / 4) / mp.fac2(2 * m + 1))
            root = np.sqrt(complex(x))
            envelope = np.exp(root.real) / max(abs(root) ** (m + 1), float(mp.fac2(2 * m + 1)))
            assert abs(value - exact) < envelope * (2e-10 if m > 5 else 1e-12 + 1e-15 * abs(root))


def test_order_is_sixteen():
    well, exact = jn.Radial(lambda r: -10 * np.exp(-r), 40.0), complex(exponential_s(10, 4))
    errors = [
        abs(jn.phase_shifts(well, 4.0, method="cpm", grid=n, tol=None).s_matrix - exact)
        for n in (20, 40)
    ]
    assert 14 < np.log2(errors[0] / errors[1]) < 18


def test_sectors_do_not_depend_on_the_energy():
    high = jn.phase_shifts(WOODS_SAXON, [1.0, 1e3, 1e6], method="cpm")
    assert high.grid.steps < 25
    close(high.delta[2], jn.phase_shifts(WOODS_SAXON, 1e6).delta, atol=2e-9)


def test_equal_sectors_with_a_barrier():
    case = CASES["woods-saxon"]
    result = jn.phase_shifts(WOODS_SAXON, case["energies"], [[0], [1], [5]], method="cpm", grid=150)
    assert result.grid.steps == 150
    close(result.s_matrix, as_complex(case["s_matrix"])[:3], atol=1e-9)


def test_sectors_that_are_too_long_fail():
    with pytest.raises(jn.SolveError, match="too coarse"):
        jn.phase_shifts(WOODS_SAXON, 25.0, method="cpm", grid=2, tol=None)


def test_grids_pass_within_a_kind_of_method_alone():
    steps, sectors = (
        jn.phase_shifts(WOODS_SAXON, 25.0, method=m, tol=1e-11).grid for m in ("pl4", "cpm")
    )
    for method in ("pl1", "chawla-rao", "four-step"):
        delta = jn.phase_shifts(WOODS_SAXON, 25.0, method=method, grid=steps, tol=1e-5).delta
        close(delta, CASES["woods-saxon"]["delta_l0"][2], atol=1e-5)
    for method, grid, words in (("cpm", steps, "difference schemes"), ("pl4", sectors, "for cpm")):
        with pytest.raises(ValueError, match=words):
            jn.phase_shifts(WOODS_SAXON, 25.0, method=method, grid=grid)


def test_it_is_no_difference_scheme():
    with pytest.raises(ValueError, match="difference scheme"):
        jn.integrate(lambda x, y: -y, np.arange(9), 0.0, 1.0, method="cpm")
    with pytest.raises(ValueError, match="difference scheme"):
        jn.analysis.coefficients("cpm", 1.0)


def test_fit():
    def model(strength):
        problem = jn.Radial(jn.potentials.WoodsSaxon(strength), 15)
        return jn.phase_shifts(problem, CASES["woods-saxon"]["energies"], method="cpm").delta

    close(jn.fit(model, -51.0, CASES["woods-saxon"]["delta_l0"]).params, -50, rtol=1e-9)


def test_partial_waves_in_rows_equal_those_alone():
    energy, l = np.linspace(1, 100, 16), np.array([3, 0, 7])
    together = jn.phase_shifts(WOODS_SAXON, energy[:, None], l, method="cpm").delta
    close(together.T, [jn.phase_shifts(WOODS_SAXON, energy, i).delta for i in l], atol=2e-9)
