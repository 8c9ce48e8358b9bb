"""Results do not depend on the device, on threads, on JAX's settings or on how V keeps its data."""

import functools
import io
import re
import sys
import threading
import time
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnumerov as jn
from jaxnumerov._core import arrays, progress, status
from jaxnumerov._core.derivatives import opened
from jaxnumerov._equation.overflow import guarded
from jaxnumerov.potentials import Gaussian, Tabulated

from .support import ROOT, close, python


@pytest.fixture
def accelerator(monkeypatch):
    """Every JAX array seems to be on one."""
    monkeypatch.setattr(arrays, "_on_accelerator", lambda x: True)


def test_a_concrete_zero_on_an_accelerator_is_zero(accelerator):
    zero = jnp.zeros(())
    hydrogen = jn.Radial(lambda r: -2 / r, r_min=zero, coulomb=zero)
    assert hydrogen._wall is None
    close(jn.bound_states(hydrogen, 0, 1).energy, -0.25, rtol=1e-9)


def test_small_work_on_an_accelerator_compiles_nothing(accelerator, caplog):
    x = np.linspace(-3, 3, 5000)
    depth, n, points, coupling = jax.device_put((1.0, np.arange(2), x, np.diag([1.0, 4.0])))
    with jax.log_compiles():
        trap = jn.Line(lambda x: jax.device_put(x * x), -9.0, 9.0, kinetic=depth)
        states = jax.device_put(jn.bound_states(trap, n))
        u, spread = states.wavefunction(points), states.expectation(lambda x: jax.device_put(x * x))
        pair = jn.Coupled([(coupling, lambda r: jax.device_put(r * r))], 7.0, l=[0, 0])
        levels = jn.bound_states(pair, n).energy
    assert "Compiling" not in caplog.text
    close(np.asarray(u)[0], np.pi**-0.25 * np.exp(-x * x / 2), atol=1e-8)
    close(spread, [0.5, 1.5], rtol=1e-8)
    close(levels, [3, 6], rtol=1e-9)


def test_a_large_batch_stays_on_its_accelerator(accelerator):
    small, large = (jax.device_put(np.ones(arrays.SMALL + more)) for more in (0, 1))
    assert isinstance(arrays.as_float(small, "energy"), np.ndarray)
    assert isinstance(arrays.as_float(large, "energy"), jax.Array)


def test_fit_takes_data_on_an_accelerator(accelerator):
    x = np.linspace(0, 1, 5000)
    found = jn.fit(lambda p: p * x, jax.device_put(1.0), jax.device_put(3 * x))
    close(found.params, 3, rtol=1e-9)


SHARDED_FIT = """
import jax, numpy as np, jaxnumerov as jn
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
    plain, split = np.linspace(0, 1, 8), jax.NamedSharding(mesh, jax.P("x"))
    x, data, sigma, start = jax.device_put((plain, 3 * plain + 1, 1 + plain, np.ones(2)), split)
    for given in (plain, x):
        found = jn.fit(lambda p: p[0] * given + p[1], start, data, sigma)
        np.testing.assert_allclose(found.params, [3, 1], rtol=1e-9)
        with jax.set_mesh(mesh):
            found = jn.fit(lambda p: p[0] * given + p[1], start, data, sigma)
        np.testing.assert_allclose(found.params, [3, 1], rtol=1e-9)
"""


@pytest.mark.slow
def test_fit_takes_sharded_data():
    flags = "--xla_force_host_platform_device_count=2"
    process = python("-c", SHARDED_FIT, XLA_FLAGS=flags, JAX_PLATFORMS="cpu")
    assert process.returncode == 0, process.stderr[-3000:]


class Trap:
    """V = (frequency·r)², whose lowest radial level is 3·frequency."""

    def __init__(self, frequency=2.0):
        self.frequency = frequency

    @functools.cached_property
    def strength(self):
        return jnp.square(self.frequency)

    def __call__(self, r):
        return self.strength * r * r


HOLDERS = {
    "alone": lambda trap: jn.Radial(trap, 6.0),
    "sum": lambda trap: jn.Radial(Gaussian(0.0, 1.0) + trap, 6.0),
    "closure": lambda trap: jn.Radial(Gaussian(0.0, 1.0) + (lambda r: trap(r)), 6.0),
    "coupled": lambda trap: jn.Coupled([(np.eye(1), trap)], 6.0, l=[0]),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_cached_array_is_never_a_tracer(holder):
    def level(trap, grid=None):
        return jn.bound_states(HOLDERS[holder](trap), 0, grid=grid, method="cpm")

    plain, staged = Trap(), Trap()
    found = level(plain)
    close(found.energy, 6, rtol=1e-9)
    if holder != "coupled":
        jax.eval_shape(lambda: level(staged, found.grid).energy)
    assert plain.strength == staged.strength == 4


@pytest.mark.slow
@pytest.mark.parametrize("holder", ["closure", "coupled"])
def test_a_cached_array_may_depend_on_a_parameter(holder):
    def level(frequency, grid=None):
        return jn.bound_states(HOLDERS[holder](Trap(frequency)), 0, grid=grid, method="cpm")

    grid, constant = level(2.0).grid, Trap()
    close(jax.grad(lambda w: level(w).energy)(2.0), 3, rtol=1e-7)
    close(jax.jit(jax.grad(lambda w: level(w, grid).energy))(2.0), 3, rtol=1e-7)
    solve = jax.jit(lambda: jn.bound_states(HOLDERS[holder](constant), 0, grid=grid, method="cpm"))
    close([solve().energy, constant.strength], [6, 4], rtol=1e-9)


def test_dataclasses_with_arrays_pass_through_jit():
    @dataclass
    class Series:
        coefficients: np.ndarray

        def __call__(self, r):
            return self.coefficients[0] + self.coefficients[1] * r

    value = jax.jit(lambda problem: problem.potential(2.0))
    for slope in (1.0, 1.0, 3.0):
        assert value(jn.Radial(Series(np.array([1.0, slope])), 5.0)) == 1 + 2 * slope


def test_an_opened_function_holds_no_tracer():
    kept = []

    def square(x):
        function, inputs = opened(lambda: x * x)
        kept.append(function)
        return function(inputs)

    with jax.checking_leaks():
        assert jax.grad(square)(3.0) == 6


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_gradients_leak_no_tracer(compiled):
    def level(frequency, grid=None):
        return jn.bound_states(jn.Line(lambda x: (frequency * x) ** 2, -7.0, 7.0), 0, grid=grid)

    grid = level(1.3).grid if compiled else None
    slope = jax.grad(lambda w: level(w, grid).energy)
    with jax.checking_leaks():
        close((jax.jit(slope) if compiled else slope)(1.3), 1, rtol=1e-7)


@pytest.mark.slow
def test_a_moving_point_leaks_no_tracer():
    def value(x):
        r = x * np.ones(2)
        return guarded(lambda: r * r, r).sum()

    with jax.checking_leaks():
        assert jax.jit(jax.grad(value))(3.0) == 12


def test_nothing_is_returned_in_single_precision():
    r = np.linspace(0.0, 10.0, 21)
    table, well = Tabulated(r, (r - 5) ** 2), jn.Radial(Gaussian(-1.0, 1.0), 6.0)
    states, phases = jn.bound_states(jn.Line(table, 0.0, 10.0), 0), jn.phase_shifts(well, 1.0)
    fitted = jn.fit(lambda p: p * r, 1.0, 2 * r)
    calls = [
        lambda: states.expectation(lambda x: x),
        lambda: states.wavefunction(r),
        lambda: states.overlap(states),
        lambda: phases.wavefunction(r),
        lambda: table(r),
        lambda: table.interpolation_error(states),
        lambda: well.potential(jnp.ones(2)),
        lambda: fitted.residuals,
        lambda: jn.analysis.periodicity_interval("numerov"),
    ]
    with jax.enable_x64(False):
        for call in calls:
            with pytest.raises(RuntimeError, match="jax_enable_x64 is off"):
                call()
        close((well.potential + well.potential)(r), -2 * np.exp(-r * r), rtol=1e-13)


def test_muting_holds_for_one_thread_alone():
    other = threading.Thread(target=status.warn, args=("heard",))
    with warnings.catch_warnings(record=True, action="always") as caught, status.muted():
        status.warn("unheard")
        other.start()
        other.join()
    assert [str(warning.message) for warning in caught] == ["heard"]


def test_the_package_leaves_the_filters_of_warnings_alone():
    """They are shared by all threads, so even a change that is undone is not safe."""
    pattern = re.compile(
        r"^(?!\s*(>>>|\.\.\.)).*(catch_warnings|simplefilter|filterwarnings)", re.M
    )
    sources = (ROOT / "jaxnumerov").rglob("*.py")
    assert not [path.name for path in sources if pattern.search(path.read_text())]


def test_a_long_solve_shows_progress_on_a_terminal_and_can_be_interrupted(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def potential(r):
        if "Solving" in sys.stderr.getvalue():
            raise KeyboardInterrupt
        time.sleep(0.02)
        return np.exp(-r)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(KeyboardInterrupt):
        for _ in range(100):
            jn.phase_shifts(jn.Radial(potential, 30.0), 1.0)
    assert not progress._shown and not progress._watching.locked()
