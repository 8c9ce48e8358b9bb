import jax
import mpmath as mp
import numpy as np
import pytest

import jaxnumerov as jn
from jaxnumerov.potentials import LennardJones, SquareWell, WoodsSaxon

from .support import CASES, WOODS_SAXON, as_complex, cases, close, outside_data, problem


@cases("resonances")
def test_reference(case):
    close(jn.find_resonances(problem(case), *case["window"]).energy, case["energy"], rtol=1e-9)


def test_gradient_plain_and_compiled():
    case = CASES["woods-saxon-depth"]

    def energy(strength, grid=None):
        return jn.resonances(jn.Radial(WoodsSaxon(strength), 15.0), case["guess"], grid=grid).energy

    value, slope = jax.value_and_grad(energy)(case["P"])
    close(value, case["energy"], rtol=1e-9)
    grid = jn.resonances(WOODS_SAXON, case["guess"]).grid
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: energy(p, grid))))(np.full(2, case["P"]))
    close([slope, *slopes], case["dE_dP"], rtol=1e-6)


@pytest.mark.parametrize("height", [100, 600])
def test_narrow_resonance(height):
    """The widths are 3e-10 and 1e-23 of the window."""
    shell = jn.Radial(SquareWell(height, 2) + SquareWell(-height, 1), 3)

    def trapped(energy):
        k = mp.sqrt(energy)
        return k * mp.cot(k) + mp.sqrt(height - energy)

    roots, exact = jn.find_resonances(shell, 1, 50).energy, float(mp.findroot(trapped, 8.6))
    assert len(roots) == 5
    close(roots[1], exact, rtol=1e-8)


def test_roots_beside_a_turning_point_of_the_phase():
    def excess(energy, depth):
        k, inner = mp.sqrt(energy), mp.sqrt(energy + depth)
        return inner * mp.cot(inner) + k * mp.tan(k)

    # At this depth δ just touches π/2, so a slightly deeper well has two roots close together.
    energy, depth = mp.findroot(
        lambda e, d: (excess(e, d), mp.diff(lambda x: excess(x, d), e)), (9.5, 12)
    )
    roots = jn.find_resonances(jn.Radial(SquareWell(-float(depth) - 1e-5, 1), 2), 8, 40).energy
    assert len(roots) == 2
    close(
        roots,
        [float(mp.findroot(lambda e: excess(e, depth + 1e-5), x)) for x in roots.tolist()],
        rtol=1e-9,
    )


def test_window_without_roots():
    assert jn.find_resonances(WOODS_SAXON, 400, 900).energy.shape == (0,)


@cases("poles")
def test_poles(case):
    result, exact = jn.poles(problem(case), as_complex(case["guess"])), as_complex(case["energy"])
    close(result.energy, exact, rtol=1e-9)
    close(result.width, -2 * exact.imag, atol=1e-8)


def test_quasibound_level_meets_level():
    energy = np.loadtxt(outside_data("LJ126_LEVEL_levels.dat"))[-1, 2]
    pole = jn.poles(jn.Radial(LennardJones(1000, 1), 20, r_min=0.6, kinetic=1 / 0.9), 58.0, 18)
    # LEVEL's value is semiclassical, with a width of 1.054.
    close([pole.energy.real, pole.width], [energy, 1.054], atol=0.06)
