import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import airy, ellipj

import jaxnumerov as jn
from experiments.resonance_problem import errors

from .support import close


def order(solve, steps):
    coarse, fine = solve(steps), solve(2 * steps)
    return np.log2(coarse / fine)


@pytest.mark.parametrize(
    ("method", "filtered", "expected"),
    [("pl4", False, 4), ("pl4", True, 6), ("four-step", True, 6)],
)
def test_airy(method, filtered, expected):
    def error(steps):
        x = np.linspace(0, -12, steps + 1)
        exact = airy(x)[0]
        return abs(
            jn.integrate(lambda x, y: x * y, x, *exact[:2], method=method, filter=filtered).y
            - exact
        ).max()

    close(order(error, 240), expected, atol=0.2)


@pytest.mark.parametrize(("filtered", "expected"), [(False, 4), (True, 6)])
def test_duffing(filtered, expected):
    def error(steps):
        x = np.linspace(0, 10, steps + 1)
        y = jn.integrate(lambda x, y: -y - y**3, x, 1.0, dy0=0.0, frequency=1.0, filter=filtered).y
        return abs(y - ellipj(np.sqrt(2) * x, 0.25)[1]).max()

    close(order(error, 200), expected, atol=0.2)


@pytest.mark.parametrize(("filtered", "expected"), [(False, 4), (True, 6)])
def test_kepler(filtered, expected):
    def error(steps):
        x, start, speed = (
            np.linspace(0, 2 * np.pi, steps + 1),
            np.array([0.7, 0]),
            [0, (1.3 / 0.7) ** 0.5],
        )
        y = jn.integrate(
            lambda x, y: -y / jnp.sum(y**2) ** 1.5, x, start, dy0=speed, filter=filtered
        ).y
        return abs(y[-1] - start).max()

    close(order(error, 200), expected, atol=0.25)


@pytest.mark.slow
def test_ranking_by_frequency_rule():
    found = np.transpose([errors(f"pl{k}", 32)[:, 1] for k in (1, 2, 3, 4)])
    expected = [
        [7.7e-1, 1.4e-1, 1.3e-2, 7.2e-4],
        [3.0e-2, 1.2e-3, 1.1e-5, 3.7e-5],
        [3.2e-5, 3.2e-5, 3.1e-5, 3.8e-5],
    ]
    assert [[float(f"{x:.1e}") for x in row] for row in found] == expected


@pytest.mark.slow
def test_gradient():
    def end(k):
        return jn.integrate(lambda x, y: -k * k * y, np.linspace(0, 3, 31), 0.0, dy0=k).y[-1]

    close(jax.grad(end)(2.0), 3 * np.cos(6), rtol=1e-9)


@pytest.mark.parametrize(("method", "H"), [("pl2", 4.5778), ("pl3", 3.35), ("pl3", 3.34)])
def test_pole_is_a_failure(method, H):
    with pytest.raises(jn.SolveError, match="pole"):
        jn.integrate(lambda x, y: -H * H * y, np.arange(9), 0.0, 1.0, method=method, filter=False)
    with pytest.raises(jn.SolveError, match="too coarse"):
        jn.phase_shifts(jn.Radial(lambda r: 0, 100), H * H, method=method, grid=100, tol=None)


def test_a_changed_closure_is_noticed_and_the_same_one_is_not_compiled_again(caplog):
    def force(x, y):
        return -e * y

    for e in (1.0, 1 + 0.5j):
        end = jn.integrate(force, np.linspace(0, 5, 51), 0.0, dy0=1.0).y[-1]
        close(end, np.sin(5 * e**0.5) / e**0.5, rtol=1e-9)
    with jax.log_compiles():
        jn.integrate(lambda x, y: -e * y, np.linspace(0, 4, 51), 0.0, dy0=2.0)
    assert "Compiling" not in caplog.text
