from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxnumerov as jn
from experiments import derive_coefficients
from jaxnumerov._propagators import METHODS
from jaxnumerov._propagators.differences import tables
from jaxnumerov._propagators.entire import SWITCH, quotient

from .support import WOODS_SAXON, close

# The paper's series in H², with the zero terms filled in.
PRINTED = {
    ("pl1", "a0"): """1/200 1/5040 1/144000 1/4435200 691/99066240000 1/4790016000
        3617/592812380160000 43867/250445794959360000 174611/35213055381504000000""",
    ("pl2", "a0"): """1/200 1/3780 73/5443200 509/769824000 2833543/88268019840000
        4912333/3177648714240000 288303913/3889442026229760000
        165095552521/46556621053970227200000 15619496804053/92182109686861049856000000""",
    ("pl2", "c1"): """-2 0 0 0 1/18144 13/16329600 31/461894400 308851/105921623808000
        537907/3813178457088000""",
    ("pl3", "a0"): """1/200 1/2520 31/907200 1229/1197504000 18427/980755776000
        -669341/98075577600000 -13764419/25184162304000000 -281298850211/5747730994317312000000
        -161773544323/103459157897711616000000""",
    ("pl3", "c1"): """-2 0 0 0 -1/6048 -17/2721600 -43/57480192 -1515133/23538138624000
        -25819/4483454976000""",
    ("pl3", "b1"): """5/6 0 0 1/3024 11/725760 2353/1437004800 186533/1307674368000
        112457/8826801984000 1635421/1440534083788800""",
    ("pl4", "a0"): """1/200 1/1260 29/504000 1433/1164240000 -63101/363242880000
        -2228861/127135008000000 -8804897/77806624896000000 240953700049/2048959660011264000000
        9699610781879/819583864004505600000000""",
    ("pl4", "c1"): """-2 0 0 0 1/6048 1/43200 1/532224 41/5943974400 -601/24141680640""",
    ("pl4", "b0"): """1/12 0 -1/1008 -31/181440 -221/13685760 -619/1345344000 25031/174356582400
        84256583/2667655710720000 1030007057/290289444157440000""",
    ("pl4", "b1"): """5/6 0 1/504 -29/90720 -3271/47900160 -35293/4540536000 -36019/87178291200
        47333617/1333827855360000 294008389/24562952967168000""",
}


@pytest.mark.parametrize(("method", "name"), PRINTED)
def test_series_are_the_printed_ones(method, name):
    terms = tables.SERIES[method, "p" if name == "a0" else name]
    if name == "a0":
        terms = quotient(terms, tables.SERIES.get((method, "b1"), (5 / 6,)))
    printed = [float(Fraction(term)) for term in PRINTED[method, name].split()]
    close(np.array(terms[:9]) * (-1.0) ** np.arange(9), printed, rtol=1e-12)


def test_tables_come_from_the_derivation():
    assert derive_coefficients.source() == derive_coefficients.TARGET.read_text(encoding="utf-8")


@mp.workdps(60)
def solve_conditions(k, z):
    """a0·b1, b0, b1 and c1 at which k derivatives of the phase lag's numerator vanish."""
    H = mp.sqrt(-mp.mpc(z))
    parts = [
        lambda s: 2 * s**4 * (mp.cos(s) - 1),
        lambda s: 1,
        lambda s: s * s,
        lambda s: 2 * s * s * mp.cos(s),
    ]
    values = [mp.mpf(1) / 240, -2, mp.mpf(5) / 6, mp.mpf(1) / 12]

    def known(s):
        return 2 * mp.cos(s) + sum(
            v * part(s) for v, part in zip(values[k:], parts[k:], strict=True)
        )

    matrix = mp.matrix([[mp.diff(part, H, n) for part in parts[:k]] for n in range(k)])
    values[:k] = mp.lu_solve(matrix, [-mp.diff(known, H, n) for n in range(k)])
    return [complex(values[i]) for i in (0, 3, 2, 1)]


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_coefficients_meet_their_conditions(k):
    edges = np.outer([-1, 1], [1e-3, SWITCH * (1 - 1e-12), SWITCH]).ravel()
    rings = np.outer([0.5, 2.99, 3.01, 6, 9], np.exp(1j * np.arange(0.3, 6.3, 0.5))).ravel()
    for z in (np.append(np.linspace(-9, 9, 36), edges), rings):
        exact = np.array([solve_conditions(k, x) for x in z]).T
        weights = np.array([z**2, z, z, np.ones_like(z)])
        error = abs((np.array(METHODS[f"pl{k}"].coefficients(z)) - exact) * weights).sum(0)
        assert (error / abs(exact * weights).sum(0)).max() < 1e-13


@pytest.mark.parametrize("k", [1, 4])
def test_gradients_at_zero_and_at_the_switch(k):
    z = np.array([0.0, SWITCH, -SWITCH])
    slope = jax.vmap(jax.jacrev(lambda z: jnp.array(METHODS[f"pl{k}"].coefficients(z))))(z)
    exact = [
        np.subtract(solve_conditions(k, x + 1e-4), solve_conditions(k, x - 1e-4)) / 2e-4 for x in z
    ]
    close(slope, exact, atol=1e-9)


def test_series_path_agrees_with_closed_forms():
    # One element beyond the series' reach sends the whole batch through the closed forms.
    fast = jn.phase_shifts(WOODS_SAXON, [25.0, 200.0], grid=400, tol=None)
    general = jn.phase_shifts(WOODS_SAXON, [25.0, 200.0, 5000.0], grid=400, tol=None)
    close(general.delta[:2], fast.delta, atol=1e-11)
    close(general.delta[2], jn.phase_shifts(WOODS_SAXON, 5000.0).delta, atol=1e-4)
