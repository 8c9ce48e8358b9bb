"""The paper's numerical experiment, as it describes it: no filter, and matching at two points."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn

from .problems import RESONANCES

METHODS = {
    "numerov": "I: Numerov",
    "four-step": "II: four-step (stand-in)",
    "chawla-rao": "III: Chawla–Rao",
    "pl1": "IV: PL1",
    "pl2": "V: PL2",
    "pl3": "VI: PL3",
    "pl4": "VII: PL4",
}
RULES = ("table as printed", "table, sign corrected", "local frequency")


def evaluations(method: str, per_unit: int) -> int:
    """Function evaluations: one a step, or two for a hybrid method."""
    return 15 * per_unit * (1 if method in ("numerov", "four-step") else 2)


def errors(method: str, per_unit: int) -> np.ndarray:
    """(rules, resonances) errors in E at h = 1/per_unit; NaN if above 1, or if not periodic."""
    h, potential = 1 / per_unit, jn.potentials.WoodsSaxon()
    x = np.arange(15 * per_unit + 1) * h

    @jax.jit
    @jnp.vectorize
    def mismatch(rule: jax.Array, energy: jax.Array) -> jax.Array:
        def frequency(x: jax.Array) -> jax.Array:
            table = 25 - 12.5 * jnp.clip((x - 6.5) / h, -2, 2)
            return jnp.sqrt(energy + jnp.array([-table, table, -potential(x)])[rule])

        y = jn.integrate(
            lambda x, y: (potential(x) - energy) * y,
            x,
            0.0,
            h,
            method=method,
            frequency=frequency,
            filter=False,
        ).y
        k = jnp.sqrt(energy)
        return y[-1] * jnp.cos(k * x[-2]) - y[-2] * jnp.cos(k * x[-1])

    rules = np.arange(len(RULES))[:, None]
    energy = np.tile(RESONANCES, (len(RULES), 1))
    for _ in range(8):
        value = np.asarray(mismatch(rules, energy))
        step = 1e-4 * value / (np.asarray(mismatch(rules, energy + 1e-4)) - value)
        energy = energy - step
    error = abs(energy - RESONANCES)
    periodic = h * h * np.add(RESONANCES, 50) < jn.analysis.periodicity_interval(method)
    return np.where((error < 1) & (abs(step) < 1e-8) & periodic, error, np.nan)
