"""Z = h²·Q at the nodes, as a few arrays over nodes times a few over elements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import AnyArray
from .._core.status import Status, first, flag
from .._grids.samples import Samples
from .._methods.base import SERIES_REACH, State


class Channel(NamedTuple):
    """The elements: energy, l, and l·s where there is a spin-orbit term."""

    energy: AnyArray
    l: AnyArray
    spin: AnyArray = None
    #: For bound states, an amount by which V is lowered beyond r_max.
    drop: AnyArray = None


class Equation(NamedTuple):
    """Z = terms[0] + Σ weights[i]·terms[i + 1]."""

    terms: tuple[AnyArray, ...]
    weights: tuple[AnyArray, ...]
    #: Which elements need the closed forms; None if the grid rules that out.
    closed: AnyArray

    def at(self, index: AnyArray) -> AnyArray:
        return combine([term[index] for term in self.terms], self.weights)


def uncapped(rows: Sequence[AnyArray], weights: Sequence[AnyArray]) -> AnyArray:
    """Z from the terms at some nodes; or, being linear in them, a stencil of Z from theirs."""
    z = rows[0][..., None]
    for row, weight in zip(rows[1:], weights, strict=True):
        z = z + row[..., None] * weight
    return z


def overshoot(z: AnyArray) -> AnyArray:
    """Positive where Z is capped."""
    return (jnp.maximum(z.real, abs(z.imag)) if jnp.iscomplexobj(z) else z) - SERIES_REACH


def combine(rows: Sequence[AnyArray], weights: Sequence[AnyArray]) -> AnyArray:
    """Z as the kernel sees it, capped from above.

    Grids let that happen only where the solution is negligible and needs merely to grow; anywhere
    else, the error estimate sees it.
    """
    z = uncapped(rows, weights)
    over = overshoot(z) > 0 if jnp.iscomplexobj(z) else z > SERIES_REACH
    return jnp.where(over, SERIES_REACH, z)


def cleaned(samples: Samples) -> tuple[Samples, AnyArray]:
    """Samples that are safe to compute with, and the status of the original ones."""
    sound = (samples.kinetic > 0) & jnp.isfinite(samples.kinetic) & samples.ordered
    kinetic = jnp.where(sound, samples.kinetic, 1.0)
    wall = lax.stop_gradient(1e100 * kinetic / (samples.ends[1] - samples.ends[0]) ** 2)
    fields, finite = {}, True
    for name in ("potential", "spin_orbit", "end_values", "coulomb"):
        if (values := getattr(samples, name)) is not None:
            if name == "end_values":
                # A formula may be singular at the very end.
                limits = samples.potential[np.array([0, -1])]
                values = jnp.where(values.real > -jnp.inf, values, limits)
            values = jnp.where(values.real > wall, wall, values)
            finite &= jnp.isfinite(values).all()
            fields[name] = jnp.where(jnp.isfinite(values), values, 0)
    status = first(flag(~sound, Status.INVALID_PROBLEM), flag(~finite, Status.INVALID_POTENTIAL))
    return replace(samples, kinetic=kinetic, **fields), status


def _terms(samples: Samples, channel: Channel) -> Equation:
    nodes = samples.nodes
    scale = nodes.step**2 / samples.kinetic
    terms, weights = [nodes.schwarzian + scale * samples.potential, -scale], [channel.energy]
    if samples.radial:
        terms.append((nodes.step / nodes.r) ** 2)
        weights.append(channel.l * (channel.l + 1))
    if samples.spin_orbit is not None:
        terms.append(scale * samples.spin_orbit)
        weights.append(channel.spin)
    return Equation(tuple(terms), tuple(weights), None)


def energy_at(samples: Samples, channel: Channel, z: float, *, exact: bool = False) -> AnyArray:
    """The energy above which Z falls below `z` somewhere.

    Unless `exact`, a central potential's barrier is left out: one number then serves all elements.
    """
    terms, weights, _ = lax.stop_gradient(_terms(samples, channel))
    rest = terms[0].real[:, None]
    if exact or samples.spin_orbit is not None:
        rest += sum(t.real[:, None] * w for t, w in zip(terms[2:], weights[1:], strict=True))
    return ((z - rest) / terms[1][:, None]).min(0)


def ceiling(samples: Samples, channel: Channel, reach: float) -> AnyArray:
    """The highest energy that the grid resolves, for a method of this `reach`."""
    return energy_at(samples, channel, -(reach if samples.general else SERIES_REACH))


def resolved(samples: Samples, channel: Channel, reach: float) -> tuple[Channel, AnyArray]:
    """`channel` with its energies lowered to the `ceiling`, and a status for those that were."""
    top = ceiling(samples, channel, reach)
    coarse = channel.energy.real > top
    energy = jnp.where(coarse, top, channel.energy)
    return channel._replace(energy=energy), flag(coarse, Status.COARSE_GRID)


def equation(samples: Samples, channel: Channel) -> Equation:
    result = _terms(samples, channel)
    if not samples.general:
        return result
    return result._replace(closed=channel.energy.real > energy_at(samples, channel, -SERIES_REACH))


def _exponent_squared(samples: Samples, channel: Channel, node: AnyArray) -> AnyArray:
    excess = samples.potential[node] - channel.energy
    if samples.spin_orbit is not None:
        excess = excess + channel.spin * samples.spin_orbit[node]
    return (channel.l + 0.5) ** 2 + samples.nodes.r[node] ** 2 * excess / samples.kinetic


def launch(samples: Samples, channel: Channel, checking: AnyArray = False) -> State:
    """(u, u′) at the first node: a wall, or the power law r^(½ + μ) that V suggests there.

    When `checking`, μ is taken from further out, so that an error estimate includes this guess.
    """
    zero = jnp.zeros_like(channel.energy)
    if not samples.origin:
        return zero, zero + 1
    square = _exponent_squared(samples, channel, jnp.where(checking, 8, 0))
    positive = square.real > 1e-15
    exponent = 0.5 + jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)
    return jnp.where(samples.from_zero, zero, samples.nodes.r[0] / exponent), zero + 1


def singular(samples: Samples, channel: Channel) -> AnyArray:
    """The status of elements that would fall to the centre."""
    falls = samples.origin & (_exponent_squared(samples, channel, 0).real < -1e-6)
    return flag(falls & ~samples.from_zero, Status.SINGULAR_POTENTIAL)


def capped(samples: Samples, channel: Channel) -> AnyArray:
    """Whether, on a line, `combine` caps Z anywhere."""
    base, by_energy = lax.stop_gradient(_terms(samples, channel).terms[:2])
    return channel.energy < ((SERIES_REACH - base.real) / by_energy).max()
