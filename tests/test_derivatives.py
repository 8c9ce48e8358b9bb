import jax
import numpy as np
import pytest

import jaxnumerov as jn
from jaxnumerov.potentials import WoodsSaxon

from .observables import NAMES, START, observable, plain
from .support import close

pytestmark = pytest.mark.slow

DIRECTION = np.array([0.8, -0.5, 0.3, 0.6])


@pytest.mark.parametrize("name", NAMES)
def test_first_and_second_derivatives(name):
    """Forward over reverse under jit and vmap, against differences of plain calls."""
    f = observable(name, tol=None)

    @jax.jit
    @jax.vmap
    def derivatives(p):
        (_, gradient), (slope, curvature) = jax.jvp(jax.value_and_grad(f), (p,), (DIRECTION,))
        return gradient @ DIRECTION, slope, curvature @ DIRECTION

    reverse, forward, second = np.array(derivatives(np.stack([START, START])))[:, 1]
    h = 0.004
    values = np.array([plain(name, START + n * h * DIRECTION) for n in range(-2, 3)])
    close([reverse, forward], values @ [1, -8, 0, 8, -1] / (12 * h), rtol=1e-6)
    close(second, values @ [-1, 16, -30, 16, -1] / (12 * h * h), rtol=1e-4)


def test_reverse_over_reverse_on_equal_steps():
    def level(p):
        return jn.bound_states(jn.Line(lambda x: p * x**2, -8, 8), 1, grid=300, tol=None).energy

    close(jax.jit(jax.grad(jax.grad(level)))(1.0), -0.75, rtol=1e-7)


def test_problems_and_results_pass_through_jit():
    problem = jn.Radial(WoodsSaxon(), 15.0)
    first = jn.phase_shifts(problem, 25.0)
    solve = jax.jit(
        jax.value_and_grad(
            lambda p, grid: ((r := jn.phase_shifts(p, 25.0, grid=grid)).delta, r), has_aux=True
        )
    )
    (_, result), gradient = solve(problem, first.grid)
    close(result.delta, first.delta, atol=1e-12)
    # Scaling V, E and kinetic together changes nothing.
    by_energy = np.diff(jn.phase_shifts(problem, [25 - 1e-3, 25 + 1e-3]).delta) / 2e-3
    close(-50 * gradient.potential.strength + gradient.kinetic, -25 * by_energy, rtol=1e-7)
    assert "delta=22.216525" in repr(result)
