"""Bound states by their number of nodes, and how many there are."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from .._core.arrays import EPS, AnyArray, as_float, namespace, peek
from .._core.derivatives import conceal
from .._core.roots import implicit
from .._core.status import MAX_N, Status, first, flag, warn
from .._grids.grid import Grid
from .._grids.planner import Needs
from .._grids.samples import Samples, evaluate
from .._grids.terrain import Terrain
from .._kernel.equation import Channel, resolved, singular
from .._methods.base import Method
from .._problems import Line, PotentialFunction, Problem, Radial, domain_of
from . import arguments, driver, wavefunctions
from .levels import counting_phase, highest, locate, outside_only, threshold
from .measure import Arrays, Observable, Outcome, Setting
from .results import Result

#: A level that r_max shifts by more than this, relatively, fails. By less, it draws a warning.
_VISIBLE = 1e-6
#: Wavefunctions keep their relative accuracy for this many e-folds of decay.
_DEPTH = 250.0


class BoundStates(Result):
    """The result of `bound_states`. Its methods solve for the wavefunctions each time.

    Wavefunctions have unit norm and start out positive from the left.

    >>> states = jn.bound_states(jn.Line(lambda x: x**2, -8.0, 8.0), [0, 1, 2])
    >>> states.energy.shape, states.wavefunction(np.zeros(5)).shape
    ((3,), (3, 5))
    """

    energy: Float[Array, "..."]
    _levels: wavefunctions.Levels
    _method: Method = eqx.field(static=True)

    def _shown(self, x: AnyArray, found: AnyArray, extra: tuple[int, ...] = ()) -> AnyArray:
        failed = ~(self.ok & found.reshape(self.status.shape))
        return conceal(x.reshape(self.status.shape + extra), failed)

    def wavefunction(self, r: ArrayLike) -> Float[Array, "..."]:
        """u(r), of shape `energy.shape + r.shape`.

        >>> hydrogen = jn.Radial(lambda r: -2 / r, 40.0, coulomb=-2.0)
        >>> print(f"{jn.bound_states(hydrogen, 0).wavefunction(1.0) * np.e:.7f}")
        2.0000000
        """
        x = as_float(r, "r")
        if not self.status.size:
            return jnp.zeros(self.status.shape + x.shape)
        states = wavefunctions.solve(self._levels, self._method)
        return self._shown(wavefunctions.values(states, x.reshape(-1)).T, states.found, x.shape)

    def expectation(self, f: PotentialFunction) -> Inexact[Array, "..."]:
        """∫ u²·f dr, of the shape of `energy`. `f` must be smooth between breakpoints.

        >>> hydrogen = jn.Radial(lambda r: -2 / r, 60.0, coulomb=-2.0)
        >>> print(jn.bound_states(hydrogen, [0, 1]).expectation(lambda r: r).round(6))
        [1.5 6. ]
        """
        if not self.status.size:
            return jnp.zeros(self.status.shape)
        states = wavefunctions.solve(self._levels, self._method)
        u = states.curve.u
        return self._shown(
            wavefunctions.weighted(f, states.curve.r, states.weights, u) @ u**2, states.found
        )

    def matrix_elements(
        self, f: PotentialFunction | None = None, other: "BoundStates | None" = None
    ) -> Inexact[Array, "..."]:
        """∫ u·f·v dr for the states v of `other`, of shape `energy.shape + other.energy.shape`.

        `f` defaults to 1, and `other` to these states. It may belong to another potential.

        >>> states = jn.bound_states(jn.Line(lambda x: x**2, -8.0, 8.0), [0, 1])
        >>> print(f"{states.matrix_elements(lambda x: x)[0, 1] ** 2:.7f}")
        0.5000000
        """
        other = self if other is None else other
        if not isinstance(other, BoundStates):
            raise TypeError(f"other must be a result of bound_states, not {type(other).__name__}.")
        if not self.status.size * other.status.size:
            return jnp.zeros(self.status.shape + other.status.shape)
        mine = theirs = wavefunctions.solve(self._levels, self._method)
        r, weights, u, v = mine.curve.r, mine.weights, mine.curve.u, mine.curve.u
        if other is not self:
            theirs = wavefunctions.solve(other._levels, other._method)
            r, weights, u, v = wavefunctions.on_common_points(mine, theirs)
        weights = weights if f is None else wavefunctions.weighted(f, r, weights, u)
        columns = other._shown(v.T @ (weights[:, None] * u), theirs.found, (u.shape[1],))
        return self._shown(columns.reshape(-1, u.shape[1]).T, mine.found, other.status.shape)

    def overlap(self, other: "BoundStates") -> Float[Array, "..."]:
        """∫ u·v dr, shaped as in `matrix_elements`. Its square is a Franck–Condon factor.

        >>> lower = jn.bound_states(jn.Line(lambda x: x**2, -9.0, 9.0), 0)
        >>> upper = jn.bound_states(jn.Line(lambda x: (x - 2) ** 2, -9.0, 9.0), 0)
        >>> print(f"{lower.overlap(upper) * np.e:.7f}")
        1.0000000
        """
        return self.matrix_elements(None, other)


def _shift(samples: Samples, energy: AnyArray, outside: AnyArray) -> AnyArray:
    """How far a level would move if V went on beyond r_max as it was going."""
    index = samples.forward.tails[np.array([0, 3, 6]), -1]
    r, v = samples.nodes.r[index], samples.potential[index]
    v = v if samples.coulomb is None else v - samples.coulomb / r
    rise = jnp.diff(v)
    slope, before = jnp.where(
        abs(rise) > 8 * EPS * abs(samples.potential[index[0]]), rise, 0
    ) / jnp.diff(r)
    # Where V is levelling off, only so much of it is left.
    levelling = jnp.where(
        abs(slope) < abs(before), abs(slope / (before - slope)) * (r[0] - r[1]), jnp.inf
    )
    decay = 0.5 * jnp.sqrt(samples.kinetic / abs(threshold(samples) - energy))
    return lax.stop_gradient(
        outside * abs(slope) * jnp.minimum(jnp.minimum(levelling, decay), r[0])
    )


def _evaluate(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    method, channel = setting.method, Channel(inputs["hint"], inputs["l"])
    root, by_grid = locate(
        samples, method, channel, inputs["n"], setting.rtol, setting.checking, setting.detailed
    )
    channel = channel._replace(energy=root.x)
    energy = implicit(partial(counting_phase, method), root.x, (samples, channel, setting.checking))
    if samples.coulomb is not None:
        energy = outside_only(samples, root, energy)
    scale, shift = abs(root.x), 0.0
    if setting.detailed:
        kinetic, outside = root.extra
        scale = jnp.fmax(scale, kinetic)
        shift = _shift(samples, root.x, outside) / scale if samples.radial else 0.0
    missing = ~root.found & (root.value < 0)
    status = first(
        singular(samples, channel),
        flag(missing & by_grid, Status.COARSE_GRID),
        flag(missing, Status.NO_LEVEL),
        flag(~root.found, Status.NO_ROOT),
    )
    doubt = flag(shift > jnp.maximum(_VISIBLE, inputs["tol"]), Status.TRUNCATED)
    return Outcome({"energy": energy, "shift": shift}, {"energy": scale}, status, doubt=doubt)


def _in_order(energy: AnyArray, inputs: Arrays, ok: AnyArray) -> AnyArray:
    """`energy` without the inversions that round-off makes among equal levels."""
    if not 1 < len(energy) <= 2048:
        return energy
    xp, n, l = namespace(energy, inputs, ok), inputs["n"], inputs["l"]
    fixed = energy if xp is np else lax.stop_gradient(energy)
    lower = (n < n[:, None]) & (l == l[:, None]) & ok
    return energy + xp.where(lower, xp.maximum(fixed - fixed[:, None], 0), 0).max(1)


def _threshold(terrain: Terrain) -> float:
    domain = terrain.domain
    if not domain.radial:
        return np.inf
    end = domain.ends[1]
    return float(evaluate(domain.potential, end[None])[0] - (domain.coulomb or 0.0) / end)


def _needs(terrain: Terrain, inputs: Arrays) -> Needs:
    n, l, top = inputs["n"], inputs["l"], _threshold(terrain)
    lowest = terrain.wkb_energy(n.min() - 0.9, l.min(), top)
    highest = terrain.wkb_energy(1.05 * n.max(), l.max(), top)
    energies = np.linspace(lowest, highest, 3)
    return Needs(energies, l, open_ends=(), depth=_DEPTH, leeway=2 + n.max() / 2)


_LEVELS = Observable(_evaluate, hint="energy", two_way=True, footprint=32)


def bound_states(
    problem_or_line: Problem,
    n: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> BoundStates:
    """The levels E of -kinetic·u″ + [kinetic·l(l+1)/r² + V]·u = E·u whose u has `n` nodes.

    `n` and `l` broadcast. `tol` is relative to |E|, or to the mean kinetic energy if that is
    larger. The other arguments are those of `phase_shifts`.

    >>> problem = jn.Radial(jn.potentials.WoodsSaxon(), 15.0)
    >>> print(jn.bound_states(problem, [0, 13]).energy.round(6))
    [-49.457789  -3.908232]
    """
    options = arguments.options(method, tol, grid, throw)
    job = _job(_LEVELS, problem_or_line, "bound_states", _needs, n=n, l=l)
    limit = np.full(max(len(job.elements.status), 1), options.tol or np.inf)
    answer = driver.solve(job, options, lambda inputs: {**inputs, "tol": limit})
    values, ok = answer.measured.values, answer.measured.status == 0
    shift = peek(namespace(values, ok).where(ok, values["shift"], 0))
    if options.tol is not None and shift is not None and (shift > options.tol).any():
        warn(f"Levels move by up to {shift.max():.0e} of their energy. {Status.TRUNCATED.message}")
    levels = wavefunctions.remember(job, answer)
    energy = _in_order(values["energy"], job.elements.safe, ok)
    common = answer.common(answer.measured.errors["energy"])
    return BoundStates(answer.shown(energy), levels, options.method, **common)


def _job(
    observable: Observable, problem: Problem, solver: str, needs: driver.NeedsOf, **given: AnyArray
) -> driver.Job:
    domain = domain_of(problem, Radial, Line)
    driver.require_real(domain, solver)
    elements = arguments.elements(0.0, positive=False, **given)
    if not domain.radial and (l := peek(elements.given["l"])) is not None and l.any():
        raise ValueError("A Line has no angular momentum: l must be 0. Use a Radial problem.")
    return driver.Job(observable, domain, elements, needs)


def _count(samples: Samples, setting: Setting, inputs: Arrays) -> Outcome:
    l = inputs["l"]
    endless = (samples.coulomb is not None) and (samples.coulomb < 0) & (
        inputs["below"] > highest(samples, MAX_N, l)
    )
    below = jnp.minimum(inputs["below"], highest(samples, jnp.where(endless, 0, MAX_N), l))
    channel, status = resolved(samples, Channel(below, l), setting.method.reach)
    phase = counting_phase(setting.method, channel.energy, (samples, channel, setting.checking))
    # A state exactly at the threshold, as for V = 0, is not bound.
    count = jnp.maximum(jnp.ceil(phase / jnp.pi - 1e-11), 0)
    status = first(flag(jnp.asarray(endless), Status.ENDLESS), singular(samples, channel), status)
    return Outcome({"count": lax.stop_gradient(count)}, {"count": 1.0}, status)


def _count_needs(terrain: Terrain, inputs: Arrays) -> Needs:
    return Needs(np.minimum(inputs["below"], _threshold(terrain)), inputs["l"], open_ends=())


_COUNT = Observable(_count, two_way=True, footprint=32)


def count_states(
    problem_or_line: Problem,
    below: ArrayLike = 0.0,
    l: ArrayLike = 0,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Int[Array, "..."]:
    """The number of bound states with E < `below`, from the nodes of u at that energy.

    `below` and `l` broadcast. A `below` above the threshold of a `Radial` problem counts all its
    states. A failed element is -1. The other arguments are those of `phase_shifts`.

    >>> print(jn.count_states(jn.Radial(jn.potentials.WoodsSaxon(), 15.0), l=[0, 2]))
    [14 13]
    """
    options = arguments.options(method, tol, grid, throw)
    if isinstance(problem_or_line, Radial):
        below = as_float(below, "below")
        below = namespace(below).minimum(below, 1e300)
    answer = driver.solve(
        _job(_COUNT, problem_or_line, "count_states", _count_needs, below=below, l=l), options
    )
    count, status = answer.measured.values["count"], answer.measured.status
    count = namespace(count, status).where(status == 0, count, -1).astype(int)
    return jax.device_put(count.reshape(answer.shape))
