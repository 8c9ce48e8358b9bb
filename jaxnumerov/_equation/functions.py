"""The user's functions of r: holding them in a pytree, and sampling them."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

from .._core.arrays import (
    Array,
    T,
    as_float,
    fetched,
    in_jax,
    is_concrete,
    record,
    repeat_last,
    rounded_up,
    staging,
    to_numpy,
    transforming,
    xp,
)
from .._core.derivatives import opened
from .._core.expansion import plainly_traced
from .._core.programs import content, host_program
from .overflow import guarded

PotentialFunction = Callable[[Any], Any]

#: Outside `jit`, a function sees this many points at a time: each eager JAX operation in it
#: compiles once for each shape.
_PIECE = 2048
#: A function that answers in NumPy gets all its points at once. It may still use JAX within, so
#: their number is rounded up to that many sizes in each octave, from the least on.
_LEAST, _SIZES = 128, 8
#: Runs of this many points are kept, as the ladders towards an infinite end are; and at most that
#: many of them, which is twice what the two ends of a line take.
_LONG_RUN, _MOST_RUNS = 4096, 8

#: The points at which a function is called only to see what it does.
_TRIAL = np.ones(2)
#: What a function may say about itself.
_DECLARED = ("breakpoints", "coulomb")


def fill_caches(function: Any) -> None:
    """Call `function` before it is traced, so that what it caches on first use is no tracer.

    This opens no trace. Whatever does not depend on the caller's own tracers gets its value now,
    also under `jit`. If the function fails, the solver reports that when it takes its samples.
    """
    if function is None or getattr(function, "_built_in", False):
        return
    at_once = jax.ensure_compile_time_eval() if staging() else contextlib.nullcontext()
    with at_once, contextlib.suppress(Exception):
        for name in _DECLARED:
            getattr(function, name, None)
        call(function, _TRIAL)


@dataclass(frozen=True, eq=False)
class _Identity:
    """A callable, with what it computed when `jit` asked."""

    function: PotentialFunction
    program: Hashable = field(repr=False)

    def __hash__(self) -> int:
        return hash(self.program)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Identity) or self.program != other.program:
            return False
        try:
            return self.function is other.function or bool(self.function == other.function)
        except Exception:
            # Dataclasses compare their fields, which fails for arrays. They count as different.
            return False


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Function:
    """A plain callable as a pytree without leaves, so that a problem can pass through `jit`.

    `jit` compiles anew when a pytree's structure changes. The structure holds the callable's
    program, so that also happens when the callable, or anything that it reads, has changed.
    """

    function: PotentialFunction

    def __call__(self, r: Array) -> Array:
        return self.function(r)

    def __getattr__(self, name: str) -> Any:
        if name in _DECLARED:
            return getattr(self.function, name)
        raise AttributeError(name)

    def tree_flatten(self) -> tuple[tuple[()], _Identity]:
        fill_caches(self.function)
        program = None
        # What cannot be traced, such as a function of NumPy's, cannot be compiled either.
        with contextlib.suppress(Exception):
            program = content(jax.make_jaxpr(lambda r: self.function(r))(_TRIAL))
        own = content([getattr(self.function, name, None) for name in _DECLARED])
        return (), _Identity(self.function, (program, own))

    @classmethod
    def tree_unflatten(cls, identity: _Identity, _: tuple[()]) -> "Function":
        return cls(identity.function)


class Medium(NamedTuple, Generic[T]):
    """The coefficients in -(kinetic·u′)′ + V·u = E·weight·u: as functions, or their values."""

    kinetic: T
    weight: T


@record
class Constant:
    value: Array

    _built_in = True

    def __call__(self, r: Array) -> Array:
        return self.value


class StandIn(ABC):
    """What a solver puts in place of a user's function, to follow it towards an end."""

    #: Its derivatives need no further guard.
    _built_in = True
    #: Whether it gives several values for each point, which are then on the first axis.
    stacked = False

    @abstractmethod
    def __call__(self, x: Array, /) -> Array: ...

    @abstractmethod
    def nearer(self) -> "StandIn":
        """As the check of a result sees it."""

    @abstractmethod
    def plain(self, plain: Callable[[Any], PotentialFunction]) -> "StandIn":
        """Without derivatives. `plain` takes them from a user's function."""


@jax.tree_util.register_static
class Remembered:
    """A user's function during one plain call, which keeps its long runs of samples.

    The planners of a line's two ends look along the same ladders, and the planner of a cut samples
    ahead for the check of the result. Whoever comes second reads what the first has sampled.
    """

    def __init__(self, function: PotentialFunction, in_numpy: bool) -> None:
        self.function, self._in_numpy = function, in_numpy
        self._built_in = getattr(function, "_built_in", False)
        self._runs: list[tuple[np.ndarray, Array]] = []

    def __call__(self, r: Array) -> Array:
        return self.function(r)

    @property
    def has_room(self) -> bool:
        return len(self._runs) < _MOST_RUNS

    def at(self, r: np.ndarray) -> Array:
        """The values at the 1-D array `r`."""
        for points, values in self._runs:
            start = int((points == r[0]).argmax())
            part = slice(start, start + len(r))
            if (
                points[start] == r[0]
                and points.dtype == r.dtype
                and np.array_equal(points[part], r)
            ):
                return values[part]
        if self._in_numpy:
            padded = repeat_last(r, rounded_up(len(r), _LEAST, _SIZES))
            values = _checked(call(self.function, padded), padded)[: len(r)]
        else:
            values = _in_pieces(self.function, r)[: len(r)]
        if len(r) >= _LONG_RUN and self.has_room:
            self._runs.append((r.copy(), values))
        return values


def as_pytree(function: Any, name: str) -> PotentialFunction:
    if not callable(function) or isinstance(function, type):
        raise TypeError(
            f"{name} must be a function of r or an instance from jaxnumerov.potentials, "
            f"not {function!r}."
        )
    if issubclass(type(function), Function | eqx.Module):
        return function
    return (
        Function(function)
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
        else function
    )


def jump_sizes(function: Any) -> tuple[Any, ...]:
    """For each of its own breakpoints, by how much it rises there, or None if that is not known."""
    own = getattr(function, "_jump_sizes", None)
    return own() if own else (None,) * len(getattr(function, "breakpoints", ()))


def call(function: PotentialFunction, r: Array) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(r.copy())
    except (ConcretizationTypeError, TracerArrayConversionError) as error:
        raise TypeError(
            "Under jit, vmap or grad the potential must be written with jax.numpy, and with "
            "jnp.where in place of if."
        ) from error


def _checked(values: Any, r: Array) -> Array:
    if values is None:
        raise TypeError("The potential returned None. It must return an array of the shape of r.")
    values = as_float(fetched(values), "The value of the potential", allow_complex=True)
    if values.shape not in ((), (1,), r.shape):
        raise ValueError(
            f"The potential returned shape {values.shape} for radii of shape {r.shape}. It must "
            "give one value for each radius; use jax.vmap to solve several potentials."
        )
    return values if values.shape == r.shape else xp.broadcast_to(values, r.shape)


def probe(function: PotentialFunction, r: Array) -> tuple[Array, Remembered]:
    """A first `sample` at a few points; and `function` as a plain call goes on to use it."""

    def sampled() -> tuple[Array, bool]:
        eager = is_concrete(r) and not staging()
        points = repeat_last(np.asarray(r), _PIECE) if eager else to_numpy(r)
        raw = call(function, points)
        return _checked(raw, points), not in_jax(raw)

    values, in_numpy = plainly_traced(sampled) if transforming() else sampled()
    return values, Remembered(function, bool(in_numpy))


def undifferentiated(function: PotentialFunction) -> PotentialFunction:
    """`function`, run as a program on the values of any tracers of a plain `grad` that it holds.

    If it were called, each of its operations would be compiled and differentiated, all for nothing.
    """
    programs: dict[Any, PotentialFunction | None] = {}

    def values(r: Array) -> Array:
        if in_jax(r) or staging():
            return function(r)
        if (kind := (r.shape, r.dtype)) not in programs:
            programs[kind] = None
            with contextlib.suppress(Exception):
                if opened(lambda: function(r))[1]:
                    programs[kind] = host_program(function, r)
        # Where a program gives NaN, the function itself may say why.
        if (program := programs[kind]) is None or np.isnan(found := program(r)).any():
            return function(r)
        return jax.device_put(found)

    return function if getattr(function, "_built_in", False) else values


def _in_pieces(function: PotentialFunction, r: np.ndarray) -> Array:
    """`function` at `r`, and at copies of the last point up to one of a few sizes."""
    padded = repeat_last(r, rounded_up(len(r), _PIECE))
    raw = call(function, padded[:_PIECE])
    head = _checked(raw, padded[:_PIECE])
    if len(r) <= _PIECE:
        return head
    if not is_concrete(head):
        return _checked(call(function, padded), padded)
    size = _PIECE if in_jax(raw) else len(r)
    rest = (padded[start : start + size] for start in range(_PIECE, len(r), size))
    return np.concatenate([head, *(_checked(call(function, part), part) for part in rest)])


def _values(function: PotentialFunction, r: Array, eager: bool) -> Array:
    """`function` at the 1-D array `r`, after which more values may follow."""
    if not eager:
        return _checked(call(function, r), r)
    r = np.asarray(r)
    if isinstance(function, Remembered) and len(r):
        return function.at(r)
    if isinstance(function, StandIn) and not getattr(function, "traced", True):
        # Its own arithmetic is NumPy's, and it samples the user's function through this module.
        return _checked(call(function, r), r)
    return _in_pieces(function, r)


def sample(function: PotentialFunction, r: Array, eager: bool | None = None) -> Array:
    """`function` at the 1-D array `r`. More values may follow, to keep the shapes few.

    That is only if it runs `eager`, which by default is outside `jit`.
    """
    eager = is_concrete(r) and (not staging() if eager is None else eager)
    values = _values(function, r, eager)
    return repeat_last(values, rounded_up(len(values), _PIECE)) if eager else values


def sample_with_derivatives(function: PotentialFunction, r: Array, eager: bool) -> Array:
    """As `sample`, with a derivative also where the user's formula overflows."""
    if getattr(function, "_built_in", False):
        return sample(function, r, eager)
    points = repeat_last(r, rounded_up(len(r), _PIECE)) if eager else r
    return guarded(lambda: _checked(call(function, points), points), points)


def sample_ahead(function: PotentialFunction, r: np.ndarray) -> None:
    """Take one long run of samples whose parts will be asked for, if `function` can keep it."""
    if isinstance(function, Remembered) and function.has_room:
        function.at(r)


def evaluate(function: PotentialFunction, r: Array) -> Array:
    """`function` at the 1-D array `r`."""
    return _values(function, r, is_concrete(r) and not staging())[: len(r)]


def values_at(function: PotentialFunction, r: Array, traced: bool) -> Array:
    """As `evaluate`, with the guard on its derivatives if it is `traced`."""
    if isinstance(function, StandIn) and function.stacked:
        return function(r)
    if traced:
        return sample_with_derivatives(function, r, not staging())[: len(r)]
    return evaluate(function, r)
