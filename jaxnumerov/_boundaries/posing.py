"""Reading a user's problem, once, into an equation and its two boundaries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.arrays import Array, as_float, fetched, is_concrete, peek, staging, to_numpy, xp
from .._core.control import stop_gradient
from .._equation.change import Change, Functions
from .._equation.coincident import with_shared_edges
from .._equation.coupled import ASYMMETRY, ChannelSystem
from .._equation.coupling import Channels, Coupling, matrices_at, stack
from .._equation.functions import (
    Constant,
    Medium,
    PotentialFunction,
    as_pytree,
    fill_caches,
    jump_sizes,
    probe,
)
from .._equation.problems import Radial, is_zero, points_of
from .boundary import Boundary
from .domain import Domain
from .ends import Decaying, Incoming, Origin, Robin, Wall


def _medium_of(problem: Any) -> Medium[PotentialFunction] | None:
    if isinstance(problem, Radial) or (problem.weight is None and not callable(problem.kinetic)):
        return None
    pairs = (
        (problem.kinetic, "kinetic"),
        (1.0 if problem.weight is None else problem.weight, "weight"),
    )
    return Medium(*(x if callable(x) else Constant(as_float(x, name)) for x, name in pairs))


def domain_of(
    problem: Any,
    *kinds: type,
    spin_orbit: Any = None,
    others: Sequence[Array] = (),
    points: Sequence[Any] = (),
) -> Domain:
    """The Domain of `problem`, which must be one of `kinds`.

    A problem that is built on it adds its `others` among the values, and its `points` as
    breakpoints.
    """
    if not issubclass(type(problem), kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"This solver takes a {names}, not {type(problem).__name__}.")
    spin_orbit = None if spin_orbit is None else as_pytree(spin_orbit, "spin_orbit")
    medium = _medium_of(problem)
    for function in (problem.potential, spin_orbit, *(medium or ())) if staging() else ():
        fill_caches(function)
    own = [getattr(part, "breakpoints", ()) for part in (problem.potential, spin_orbit)]
    declared = (
        *problem.breakpoints,
        *points,
        *(x for f in medium or () for x in getattr(f, "breakpoints", ())),
    )
    given = (*declared, *own[0], *own[1])
    points = points_of(given)
    radial = isinstance(problem, Radial)
    low, high = (problem.r_min, problem.r_max) if radial else (problem.x_min, problem.x_max)
    ends = as_float(low, "the left end"), as_float(high, "the right end")
    # Under `jit` an end is hidden, and only the problem knows that it was infinite.
    left, right = (
        was if (known := peek(end)) is None else bool(np.isinf(known))
        for end, was in zip(ends, problem._infinite, strict=True)
    )
    ends = np.array(-np.inf) if left else ends[0], np.array(np.inf) if right else ends[1]
    inside = np.ones(()) if left and right else ends[0] + 1 if right else ends[1]
    jumps = [
        *[None] * len(declared),
        *jump_sizes(problem.potential),
        *jump_sizes(spin_orbit),
    ]
    unknown = tuple(i for i, jump in enumerate(jumps) if jump is None)
    jumping = tuple(
        i
        for i, jump in enumerate(jumps)
        if jump is not None and not (isinstance(jump, float) and jump == 0)
    )
    # One position that is given twice is no coincidence.
    unknown = tuple(i for i in unknown if not any(given[i] is other for other in given[:i]))
    jumping = tuple(i for i in jumping if not any(given[i] is given[j] for j in unknown))
    points = with_shared_edges(points, jumps, jumping, (*points,) if left or right else ends)
    kinetic = np.ones(()) if medium else as_float(problem.kinetic, "kinetic")
    coulomb = as_float(problem.coulomb, "coulomb") if radial else np.zeros(())
    # One value of each function shows its type, and what traces it.
    r = stop_gradient(inside).reshape(1)
    functions = Functions(problem.potential, spin_orbit, medium)
    probed = functions.map(lambda f: probe(f, r))
    probes = [pair[0] for pair in probed[:2] if pair is not None]
    coefficients = [pair[0] for pair in probed.medium or ()]
    if any(map(np.iscomplexobj, coefficients)):
        raise TypeError("kinetic and weight must be real, not complex.")
    pairs = (None, None) if radial else problem._conditions
    first, last = (pair and xp.stack([as_float(x, "an end") for x in pair]) for pair in pairs)
    probes += others
    values = [*probes, *coefficients, *ends, kinetic, coulomb, *points]
    values += [x for x in (first, last) if x is not None]
    traced = not is_concrete(values)
    if not (traced or staging()):
        functions = probed.map(lambda pair: pair[1])
    start = Origin if radial and problem._wall is None else Robin if pairs[0] else Wall
    domain = Domain(
        potential=functions.potential,
        spin_orbit=functions.spin_orbit,
        kinetic=kinetic,
        medium=functions.medium,
        coulomb=None if is_zero(coulomb) else coulomb,
        channels=None,
        ends=ends,
        breakpoints=points,
        unknown=unknown,
        jumping=jumping,
        radial=radial,
        absorbing=any(map(np.iscomplexobj, probes)),
        left=Boundary(start, first, left),
        right=Boundary(Decaying if radial else Robin if pairs[1] else Wall, last, right),
        traced=traced,
        concrete=not staging() and not (traced and any(peek(x) is None for x in values)),
    )
    return _with_change(domain)


def _with_change(domain: Domain, matrices: Sequence[Array] = ()) -> Domain:
    """`matrices` are those of the terms of coupled channels."""
    if not domain.traced:
        return domain
    (left, right), ends = domain.infinite, stop_gradient(domain.ends)
    inside = np.ones(()) if left and right else ends[0] + 1 if right else ends[1]
    change = Change(domain.functions, inside.reshape(1), domain.concrete, matrices)
    return replace(domain, change=change)


def _require_symmetric(channels: Channels, r: Array, values: Array) -> None:
    if (known := peek(channels.potential(values.T)[:, 0])) is None:
        return
    excess = abs(known - known.swapaxes(1, 2)) - ASYMMETRY * abs(known).max((1, 2), keepdims=True)
    if (excess > 0).any():
        point, i, k = np.argwhere(excess > 0)[0]
        raise ValueError(
            f"V must be symmetric, also if it is complex, but at r = {peek(r[point]):.6g} its "
            f"element [{i}, {k}] is {known[point, i, k]:.10g} and [{k}, {i}] is "
            f"{known[point, k, i]:.10g}."
        )


def coupled_domain(system: ChannelSystem) -> Domain:
    radial, functions, channels, incoming, matrices = system
    size = channels.size if channels.matrices is None else 0
    for function in functions if staging() else ():
        fill_caches(function)
    low, high = fetched(stop_gradient((radial.r_min, radial.r_max)))
    high = low + 1 if radial._infinite[1] else high
    r = low + (high - low) * np.array([0.07, 0.23, 0.61])
    if size:
        values, remembered = matrices_at(functions[0], r, size).reshape(len(r), -1).T, functions
    else:
        rows, remembered = zip(*(probe(f, r) for f in functions), strict=True)
        values = stack([row[: len(r)] for row in rows])
    _require_symmetric(*to_numpy(stop_gradient((channels, r, values))))
    charges = channels.coulomb
    if charges is None and channels.matrices is not None:
        own = xp.stack([as_float(getattr(f, "coulomb", 0.0), "coulomb") for f in functions])
        if not is_concrete(own) or own.any():
            charges = xp.real(xp.einsum("k,kbii->bi", own, channels.matrices))
    channels = channels._replace(coulomb=None if charges is None else charges + 0 * channels.l)
    points = [x for f in functions for x in getattr(f, "breakpoints", ())]
    domain = domain_of(
        radial, Radial, others=[values, *(x for x in channels if x is not None)], points=points
    )
    domain = replace(
        domain,
        potential=Coupling(
            remembered if domain.concrete and not domain.traced else functions, size, domain.traced
        ),
        channels=channels,
        left=Boundary(Incoming) if incoming else domain.left,
    )
    return _with_change(domain, matrices)
