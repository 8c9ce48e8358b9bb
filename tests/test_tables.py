"""Splines of any degree, tails of several powers, and the error of an interpolation."""

import jax
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import jaxnumerov as jn
from experiments import tables
from jaxnumerov.potentials import Morse, Tabulated

from .support import close, outside_data

R = np.geomspace(1, 5, 24)


@pytest.mark.parametrize("degree", [1, 5, 9])
def test_splines_meet_scipy(degree):
    x, values = np.linspace(1, 5, 99), Morse(5, 2, 1)(R)
    close(
        Tabulated(R, values, degree=degree)(x), make_interp_spline(R, values, degree)(x), atol=1e-11
    )
    basis = jax.jacrev(lambda v: Tabulated(R, v, degree=degree)(x))(values)
    close(basis, make_interp_spline(R, np.eye(24), degree)(x), atol=1e-9)


def test_an_even_degree_is_exact_for_its_polynomials():
    x = np.linspace(1, 5, 99)
    close(Tabulated(R, (R - 2) ** 4, degree=4)(x), (x - 2) ** 4, atol=1e-11)


@pytest.mark.parametrize("limit", [None, 2.0])
def test_tail_of_several_powers(limit):
    def curve(r):
        return 2 - 50 / r**6 - 900 / r**8 + 300 / r**10

    x = np.array([5.5, 9.0, 1e3])
    close(
        Tabulated(R, curve(R), right="power", power=(6, 8, 10), limit=limit)(x),
        curve(x),
        atol=1e-11,
    )


@pytest.mark.parametrize("options", [{"degree": 0}, {"degree": 2.5}, {"power": (6, 6)}])
def test_bad_options(options):
    with pytest.raises(ValueError, match="degree|powers"):
        Tabulated(R, R, right="power", **options)


def test_cross_validation():
    r = np.linspace(1, 6, 60)
    smooth = np.asarray(Morse(5, 2, 1)(r))
    chosen = [
        Tabulated(r, v, degree="auto").degree for v in (smooth, smooth.round(2), abs(r - 3.1))
    ]
    assert chosen == [9, 3, 3]


@pytest.mark.parametrize(
    "tail",
    [
        [2, 2.25, 2.5, 3, 3.5, 4, 5, 6, 8, 10],
        [2.1, 2.3, 2.5, 2.8, 3.1, 3.5, 4, 4.5, 5, 6, 7, 8],
    ],
)
def test_a_sparse_tail_neither_spoils_the_well_nor_adds_one(tail):
    """Morse's levels. The cubic is 0.04 off at the bottom, and degree 9 can dig a false well."""
    r, n = np.r_[np.linspace(0.8, 1.95, 24), tail], np.array([0, 5, 12, 18, 21])
    values = 30000 * (1 - np.exp(-1.8 * (r - 1.3))) ** 2 - 30000
    curve = Tabulated(r, values, left="wall", right="power", limit=0.0, degree="auto")
    found = jn.bound_states(jn.Radial(curve, kinetic=18.73), n).energy
    exact = -((30000**0.5 - 1.8 * 18.73**0.5 * (n + 0.5)) ** 2)
    assert (abs(np.asarray(found) - exact) < [1e-3, 1e-3, 0.05, 0.05, 0.5]).all()


def test_sparse_rows_keep_the_cubic():
    assert (
        Tabulated(*jn.read_table(outside_data("BeH_koput2011_potential.dat")), degree="auto").degree
        == 3
    )


@pytest.mark.slow
def test_interpolation_error_covers_the_true_error():
    ratios = np.concatenate(
        [tables.ratios(seed, kind) for seed in (20, 21, 22) for kind in tables.KINDS]
    )
    assert np.mean(ratios >= 1) >= 0.95 and np.median(ratios) < 30
