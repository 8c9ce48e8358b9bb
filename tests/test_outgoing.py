"""Waves that leave: total reflection, and poles whose tails the real axis cannot serve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxnumerov as jn

from .support import close


def before(wall):
    """V is 0 on the left, and `wall` on the right of x = 0."""
    return lambda x: np.where(x < 0, 0.0, wall(np.maximum(x, 0)))


def reflected_by(slope, k):
    """r, if u′/u is `slope` at x = 0."""
    return (1j * k - slope) / (1j * k + slope)


def airy_slope(energy):
    value, slope = special.airy(-energy)[:2]
    return slope / value


#: For each wall: V, and r as a function of k.
WALLS = {
    "exponential": (np.exp, lambda k: special.gamma(2j * k) / special.gamma(-2j * k)),
    "linear": (before(lambda x: x), lambda k: reflected_by(airy_slope(k * k), k)),
    "step": (before(lambda x: 50.0), lambda k: reflected_by(-np.sqrt(50 - k * k), k)),
    "harmonic": (
        before(np.square),
        lambda k: reflected_by(
            -2 * special.gamma((3 - k * k) / 4) / special.gamma((1 - k * k) / 4), k
        ),
    ),
}


@pytest.mark.parametrize("sign", [1, -1], ids=["right", "left"])
@pytest.mark.parametrize("wall", WALLS)
def test_total_reflection(wall, sign, method):
    (potential, exact), k = WALLS[wall], np.array([0.3, 1.4, 4.0])
    line = jn.Line(lambda x: potential(sign * x), breakpoints=[0.0])
    result = jn.transmission(line, k * k, method=method)
    close(result.r, exact(k), atol=1e-9)
    assert not result.probability.any() and not result.t.any()


def wall_phase(height, sign, **options):
    """V = height·exp(±x) is exp(±x) moved by ln height, so arg r falls by 2k·ln height."""
    return jnp.angle(
        jn.transmission(jn.Line(lambda x: height * jnp.exp(sign * x)), 2.0, **options).r
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_gradient_of_total_reflection(sign):
    close(jax.grad(wall_phase)(1.5, sign), -2 * 2**0.5 / 1.5, rtol=1e-7)


@pytest.mark.slow
def test_total_reflection_under_jit():
    grid = jn.transmission(jn.Line(lambda x: 1.5 * jnp.exp(-x)), 2.0, method="cpm").grid
    slope = jax.jit(jax.grad(lambda height: wall_phase(height, -1, method="cpm", grid=grid)))
    close(slope(1.6), -2 * 2**0.5 / 1.6, rtol=1e-7)


def test_each_energy_arrives_from_its_own_open_side():
    step = jn.Line(lambda x: np.where(x < 0, 3.0, 0.0), -1, 1, breakpoints=[0])
    result = jn.transmission(step, [-1.0, 2.0, 4.0], throw=False)
    assert result.status.tolist() == [jn.Status.INVALID_ENERGY, 0, 0]
    r = reflected_by(-1.0, 2**0.5)
    close(result.r[1:], [r, -1 / 3], atol=1e-9)
    close(result.t[1], (1 + r) / np.e, rtol=1e-9)


def test_an_absorbing_wall_on_the_left():
    """V = c·exp(-x) is exp(-x) moved by ln c, also for a complex c."""
    height, k = 2 - 1j, 1.2
    result = jn.transmission(jn.Line(lambda x: height * np.exp(-x)), k * k)
    close(result.r, WALLS["exponential"][1](k) * height ** (-2j * k), atol=1e-9)


@pytest.mark.parametrize("ends", [(), (-40, 30)])
def test_a_wall_whose_formula_overflows(ends, method):
    """Morse's potential, whose waves are Whittaker functions."""
    k, root = 0.7, 5.0
    line = jn.Line(lambda x: root**2 * (np.exp(-2 * x) - 2 * np.exp(-x)), *ends)
    share = special.gamma(2j * k) / special.gamma(0.5 - root + 1j * k) * (2 * root) ** (-1j * k)
    close(jn.transmission(line, k * k, method=method).r, share / share.conj(), atol=1e-9)


def test_an_opaque_barrier(method):
    """Each side of it is the exponential wall, moved by 20."""
    line = jn.Line(lambda x: np.exp(20 - abs(x)), breakpoints=[0.0])
    result = jn.transmission(line, 1.0, method=method)
    close(result.r, WALLS["exponential"][1](1.0) * np.exp(-40j), atol=1e-9)
    assert abs(result.t) < 1e-100
