"""Matching the regular solution to free or Coulomb waves at r_max."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import AnyArray, peek, staging
from .._core.status import Status, first, flag, warn
from .._grids.planner import Needs
from .._grids.samples import Samples, evaluate
from .._grids.terrain import Terrain
from .._kernel.equation import Channel, resolved, singular
from .._methods.base import Method
from .._problems import Domain
from .._special.standing import Standing, coulomb, in_range, riccati_bessel, wkb_phase
from .batching import lanes_for, over_elements
from .measure import Arrays


def channel_of(samples: Samples, method: Method, inputs: Arrays) -> tuple[Channel, AnyArray]:
    """The channel that `inputs` describe, made safe, and its status."""
    channel = Channel(inputs["energy"], inputs["l"], inputs.get("spin"))
    safe, status = resolved(samples, channel, method.reach)
    return safe, first(singular(samples, channel), status)


def needs(terrain: Terrain, inputs: Arrays) -> Needs:
    return Needs(inputs["energy"], inputs["l"])


def noise(samples: Samples, inputs: Arrays) -> AnyArray:
    """Round-off in a phase that both grids share: that of k·r_max."""
    return 16 + 2 * lax.stop_gradient(inputs["k"] * samples.ends[1])


def covered(samples: Samples, k: AnyArray) -> AnyArray:
    """Whether the Coulomb functions at r_max are within their range for this wavenumber."""
    return in_range(samples.coulomb / (2 * samples.kinetic * k), k * samples.ends[1])


def outer_waves(shared: Any, inputs: Arrays) -> Arrays:
    """F and G, the wavenumber, their phase and a status. `shared` is (r, kinetic, coulomb)."""
    r, kinetic, charge = shared
    k = jnp.sqrt(inputs["energy"] / kinetic)
    rho, l = k * r, inputs["l"]
    if charge is None:
        eta, valid = jnp.zeros_like(k), jnp.isfinite(rho) & (rho > 0)
        waves = riccati_bessel(l, jnp.where(valid, rho, 1.0))
    else:
        eta = charge / (2 * kinetic * k)
        valid = in_range(eta, rho)
        waves = coulomb(l, jnp.where(valid, eta, 0.0), jnp.where(valid, rho, 1.0))
    phase = wkb_phase(l, *lax.stop_gradient((eta, rho)))
    return {**waves._asdict(), "k": k, "phase": phase, "status": flag(~valid, Status.OUT_OF_RANGE)}


def with_outer_waves(domain: Domain, inputs: Arrays) -> Arrays:
    """`inputs` and their `outer_waves`, which are constants under `jit` if the energies are."""
    shared = (domain.ends[1], domain.kinetic, domain.coulomb)
    needed = {"energy": inputs["energy"], "l": inputs["l"]}
    return {**inputs, **over_elements(outer_waves, shared, needed, lanes_for(1))}


class Match(NamedTuple):
    """u = cos·F + sin·G, with both factors scaled by exp(-log)."""

    sin: AnyArray
    cos: AnyArray
    #: The phase of u in the sense of the outer waves, from 0 to π past its last node.
    angle: AnyArray

    @property
    def s_matrix(self) -> AnyArray:
        return (self.cos + 1j * self.sin) / (self.cos - 1j * self.sin)


def match(u: AnyArray, du: AnyArray, outer: Arrays) -> Match:
    f, df, g, dg, log = (outer[name] for name in Standing._fields)
    du, small = du / outer["k"], jnp.exp(-2 * log)
    across = du * (g * g + (small * f) ** 2) - u * (g * dg + small**2 * f * df)
    unit = jnp.where(u == 0, 1, jnp.sign(u)).conj()
    angle = jnp.arctan2(*lax.stop_gradient((abs(u) * small, (unit * across).real)))
    return Match(small * (u * df - du * f), du * g - u * dg, angle)


def absolute_phase(matched: Match, turned: AnyArray, outer: Arrays) -> AnyArray:
    """δ on the branch that follows from u having `turned` through this many radians at nodes."""
    if jnp.iscomplexobj(matched.cos):
        delta = jnp.log(matched.s_matrix) / 2j
    else:
        sign = jnp.where(matched.cos < 0, -1.0, 1.0)
        delta = jnp.arctan2(sign * matched.sin, sign * matched.cos)
    rough = turned + matched.angle - outer["phase"]
    return delta + jnp.pi * jnp.round(lax.stop_gradient(rough - delta.real) / jnp.pi)


def warn_of_tail(domain: Domain, energy: AnyArray) -> None:
    """Warn if V beyond r_max, were it continued, would plainly change the phases."""
    values = [peek(x) for x in (*domain.ends, domain.kinetic, energy)]
    charge = 0.0 if domain.coulomb is None else peek(domain.coulomb)
    if staging() or charge is None or any(x is None for x in values) or not values[3].size:
        return
    start, end, kinetic, energy = values
    r = end - (end - start) * np.array([0.0, 0.02, 0.15])
    if (v := peek(evaluate(domain.potential, r))) is None or not np.isfinite(v).all():
        return
    v = v - charge / r
    # The phase that the rest of the potential would add, for each unit of its range.
    rate = abs(v[0]) / (2 * kinetic * max(np.sqrt(abs(energy).min() / kinetic), 1 / end))
    if rate * end < 1e-7 or abs(v[0]) < 1e-12 * abs(charge) / end:
        return
    if abs(v * r / (v[0] * end) - 1).max() < 0.01:
        warn(
            f"The potential has a 1/r tail at r_max that coulomb = {charge:g} does not account "
            f"for, so it is cut off there. Pass coulomb={(charge + v[0] * end).real:.10g}."
        )
    elif rate * min(end, (r[0] - r[1]) / max(abs(np.log(abs(v[1] / v[0]) + 1e-300)), 1e-9)) > 1e-3:
        warn(
            f"The potential is cut off too early: it is still {v[0]:.3g} at r_max = {end:g}, and "
            "is taken as 0 (or coulomb/r) beyond. Increase r_max."
        )
