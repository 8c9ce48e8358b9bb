"""Run by test_devices with four CPU devices: sharded results must equal those on one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxnumerov as jn

from .support import WOODS_SAXON, close

GRID = jn.phase_shifts(WOODS_SAXON, [1.0, 200.0]).grid


def phases(strength, energy):
    problem = jn.Radial(jn.potentials.WoodsSaxon(strength), 15.0)
    return jn.phase_shifts(problem, energy, grid=GRID, tol=None).delta


def sweep(energy):
    delta, pull_back = jax.vjp(lambda e: phases(-50.0, e), energy)
    return delta, *pull_back(jnp.ones_like(delta))


def check(function, x, kind):
    expected = jax.jit(function)(x)
    sharding = NamedSharding(jax.make_mesh((4,), ("x",), axis_types=(kind,)), jax.P("x"))
    sharded = jax.device_put(x, sharding)
    compiled = jax.jit(function).lower(sharded).compile()
    assert "all-gather" not in compiled.as_text()
    for found, single in zip(compiled(sharded), expected, strict=True):
        assert found.sharding.is_equivalent_to(sharding, 1)
        close(found, single, rtol=1e-6)


for kind in (AxisType.Auto, AxisType.Explicit):
    check(sweep, np.linspace(1, 200, 8192), kind)
check(
    jax.vmap(jax.value_and_grad(lambda v: phases(v, 9.0))), np.linspace(-52, -48, 8), AxisType.Auto
)
