"""The steps of a difference scheme, from a model of its local error.

With an error of rate·h⁶ in phase for each unit of length, the fewest steps for a given total have
h ∝ rate^(-1/7). The rate does not depend on the steps, so one round evens the errors out. The
model decides where the steps go. How many are needed is then measured.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._boundaries.probes import DEPTH
from ..._core.arrays import Array, xp
from ..._plan.grid import Segment, Segments
from ..._plan.mesh import splitting, thinnest
from ..._plan.needs import Waves
from ..._plan.traced.laying import Density
from ..._plan.traced.waves import TracedWaves
from .partition import partition

#: Radians a step. The series reach 1.5, which leaves room for parameters to move.
_PHASE = 1.15
#: The largest step in log r.
_LOG_STEP = 0.35
#: A dense grid has steps this much shorter, so that eight of them span under four radians.
_DENSE = 0.3
#: Deep in a barrier, and at the energy that must merely be in reach, steps may be this much longer.
_DEEP, _IN_REACH = 1.5, 1.2
#: The most steps in a run on which a varying kinetic is one polynomial.
_RUN = 12


def _error_rate(waves: Waves, d1: Array, d2: Array, d4: Array, d6: Array) -> Array:
    """The error in phase for each unit of length, over h⁶, given derivatives of Q."""
    k = xp.minimum(waves.wavenumber, 1e30)
    # These are the h⁸ terms of PL4. Those linear in Q average out over waves where Q is slow.
    linear = d6 / 6048 + xp.minimum(k * k * d4, 16 * d6 + 4 * d2 * d2) / 500
    quadratic = d2 * d2 / 500 + (k * d1) ** 2 / 130
    rate = k + xp.cbrt(d1) + xp.sqrt(xp.sqrt(d2)) + 1 / waves.profile.scale()
    return (waves.weight * (linear + quadratic) / rate).max(0)


def _error_rates(waves: Waves) -> list[Array]:
    """For even steps and, on a radial problem, for logarithmic ones."""
    orders, x = (1, 2, 4, 6), xp.maximum(waves.profile.x, 1e-30)
    sizes = waves.derivatives + waves.profile.drift(abs(waves.needs.energies).max())
    own = [xp.minimum(sizes[n - 1], 1e100) for n in orders]
    if not waves.profile.domain.radial:
        return [_error_rate(waves, *own)]
    # Even steps feel the centrifugal term vary; logarithmic ones feel r²(V - E) vary instead.
    powers, bare = [x**-n for n in orders], abs(waves.bare)
    barrier = abs(waves.l * (waves.l + 1)) / x**2 if waves.turns else 0.0
    terms = list(zip(orders, own, powers, strict=True))
    even = (xp.minimum(d + math.factorial(n + 1) * power * barrier, 1e100) for n, d, power in terms)
    log = (xp.minimum(d + 2.0**n * power * bare, 1e100) for n, d, power in terms)
    return [_error_rate(waves, *even), _error_rate(waves, *log)]


def _limits(waves: Waves) -> Array:
    """The largest step at each point that keeps Z in reach and spreads the error evenly."""
    profile, needs, x = waves.profile, waves.needs, waves.profile.x
    share = _DENSE if needs.dense else 1.0
    followed = xp.where(waves.depth < DEPTH, 1, waves.live / _DEEP)
    swing = xp.maximum(
        xp.real(needs.energies).max() * profile.strength - xp.real(profile.q),
        (needs.reach * profile.strength - xp.real(profile.q)) * (share / _IN_REACH) ** 2,
    )
    swing = xp.maximum(swing, 1e-6 / profile.scale() ** 2)
    fastest = xp.maximum((waves.wavenumber * followed).max(0), xp.sqrt(swing))
    fastest = xp.maximum(fastest, _RUN * waves.variation)
    density = xp.stack(_error_rates(waves)) ** (1 / 7) + 1e-100
    total = waves.integral(density.min(0))
    accurate = 1 / (density * splitting(total, 6, waves.tol * needs.leeway, 1.0))
    limits = xp.maximum(xp.minimum(share * _PHASE / fastest, accurate), thinnest(waves))
    if not profile.domain.radial:
        return xp.stack([limits[0], xp.zeros_like(x)])
    even = xp.minimum(limits[0], x / 8) if waves.singular else limits[0]
    return xp.stack([even, xp.minimum(limits[1], share * _LOG_STEP * x)])


def plan(waves: Waves) -> Callable[[float], Segments]:
    profile, limits, edges = waves.profile, np.asarray(_limits(waves)), waves.profile.edges
    bounds = np.searchsorted(profile.stretch(profile.x), np.arange(len(edges)))
    segments = []
    for index, length in enumerate(np.diff(edges)):
        part = slice(max(bounds[index], waves.first), bounds[index + 1])
        x, allowed = profile.x[part], limits[:, part].copy()
        low = x[0] / length if waves.singular and index == 0 else 0.0
        if profile.domain.origin and index == 0 and not waves.singular:
            allowed[1, 0] = 1e-300
        for end, steps, log in partition(x, allowed):
            high = 1.0 if end == x[-1] else (end - edges[index]) / length
            segments.append(Segment(index, float(low), float(high), _whole_sectors(steps), log))
            low = high
    return lambda factor: tuple(
        s._replace(steps=_whole_sectors(s.steps * factor)) for s in segments
    )


def density(waves: TracedWaves) -> Density:
    """What a grid that is laid under `jit` has to follow."""
    windows, limits, alive = waves.profile, _limits(waves), waves.live.any(0)
    logarithmic = alive * windows.x / limits[1] if windows.domain.radial else None
    return Density(alive / limits[0], logarithmic)


def _whole_sectors(steps: float) -> int:
    return 8 * max(2, math.ceil(steps / 8))
