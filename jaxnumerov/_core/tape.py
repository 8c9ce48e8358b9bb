"""Reverse-mode derivatives for NumPy: the change of a dual number, as a linear function.

A derivative rule does nothing to a change but add it to others, multiply it by known arrays and
rearrange it. A `Linear` stands in for the array and records those steps, and `gradients` takes them
backwards. A weight g on a change δx stands for the number Re Σ g·δx.
"""

from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import count
from math import prod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_clock = count()
#: Functions that only move, repeat or leave out the entries of their arguments.
_REARRANGING = {np.take, np.broadcast_to, np.moveaxis, np.repeat, np.tile, np.take_along_axis}
_REARRANGING |= {np.ravel, np.stack, np.concatenate}

#: An argument of a step, and what the weight on the result adds to the weight on that argument.
_Source = tuple["Linear", Callable[[np.ndarray], np.ndarray]]


class NotInNumPy(TypeError):
    """This derivative has to be left to JAX."""


def _same(weight: np.ndarray) -> np.ndarray:
    return weight


def _rearranged(move: Callable[[list[np.ndarray]], np.ndarray], arrays: Sequence[Any]) -> "Linear":
    """The `move` of the entries' own numbers shows where each has gone. Constants are zeros."""
    marks = np.cumsum([0, *(np.size(x) if type(x) is not Linear else x.size for x in arrays)])
    parts = [*map(slice, marks[:-1], marks[1:])]
    numbers = np.arange(marks[-1])
    places = move(
        [numbers[part].reshape(np.shape(x)) for x, part in zip(arrays, parts, strict=True)]
    )
    dtype = np.result_type(*(x.dtype for x in arrays if type(x) is Linear))

    def returned(weight: np.ndarray) -> np.ndarray:
        total = np.zeros(len(numbers), weight.dtype)
        np.add.at(total, places.ravel(), weight.ravel())
        return total

    pairs = zip(arrays, parts, strict=True)
    own = [
        (x, lambda g, x=x, at=at: g[at].reshape(x.shape)) for x, at in pairs if type(x) is Linear
    ]
    return Linear(places.shape, dtype, [(Linear(numbers.shape, dtype, own), returned)])


def _rearranging(name: str) -> Callable[..., "Linear"]:
    return lambda x, *args, **options: _rearranged(
        lambda own: getattr(own[0], name)(*args, **options), [x]
    )


def _product(a: Any, b: Any) -> "Linear":
    """a @ b for matrices, or stacks of them."""
    if min(a.ndim, b.ndim) < 2:
        raise NotInNumPy("Only products of matrices are recorded.")
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    source: _Source = (
        (a, lambda g: g @ b.swapaxes(-1, -2))
        if type(a) is Linear
        else (b, lambda g: a.swapaxes(-1, -2) @ g)
    )
    return Linear(shape, np.result_type(a.dtype, b.dtype), [source])


def _entrywise(args: Sequence[Any], *backward: Callable[[np.ndarray], np.ndarray]) -> "Linear":
    shape = np.broadcast_shapes(*(getattr(x, "shape", ()) for x in args))
    dtype = np.result_type(*(getattr(x, "dtype", x) for x in args))
    return Linear(
        shape, dtype, [p for p in zip(args, backward, strict=True) if type(p[0]) is Linear]
    )


_UFUNCS: dict[Any, Callable[..., "Linear"]] = {
    np.add: lambda a, b: _entrywise((a, b), _same, _same),
    np.subtract: lambda a, b: _entrywise((a, b), _same, np.negative),
    np.multiply: lambda a, b: _entrywise((a, b), lambda g: g * b, lambda g: a * g),
    np.divide: lambda a, b: _entrywise((a, b), lambda g: g / b, _same),
    np.negative: lambda a: _entrywise((a,), np.negative),
    np.conjugate: lambda a: a.conj(),
    np.matmul: _product,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda c, a, b: _entrywise(
        (c, a, b), _same, lambda g: np.where(c, g, 0), lambda g: np.where(c, 0, g)
    ),
    np.cumsum: lambda x, axis: _entrywise(
        (x,), lambda g: np.flip(np.flip(g, axis).cumsum(axis), axis)
    ),
    np.diff: lambda x: x[..., 1:] - x[..., :-1],
    np.sum: lambda x, *args, **options: x.sum(*args, **options),
    np.real: lambda x: x.real,
    np.imag: lambda x: x.imag,
    np.shape: lambda x: x.shape,
    np.zeros_like: lambda x: np.zeros(x.shape, x.dtype),
}


class Linear(NDArrayOperatorsMixin):
    """Without `sources`, it is the change by which the others are differentiated."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, sources: Sequence[_Source] = ()) -> None:
        self.shape, self.dtype, self.sources = shape, np.dtype(dtype), sources
        self.ndim, self.size, self.time = len(shape), prod(shape), next(_clock)

    reshape, ravel, squeeze = map(_rearranging, ("reshape", "ravel", "squeeze"))
    swapaxes, transpose, __getitem__ = map(_rearranging, ("swapaxes", "transpose", "__getitem__"))
    T = property(transpose)

    @property
    def real(self) -> "Linear":
        return Linear(self.shape, float, [(self, _same)])

    @property
    def imag(self) -> "Linear":
        return Linear(self.shape, float, [(self, lambda g: -1j * g)])

    def conj(self) -> "Linear":
        return Linear(self.shape, self.dtype, [(self, np.conj)])

    def astype(self, dtype: Any) -> "Linear":
        return Linear(self.shape, dtype, [(self, _same)])

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Linear":
        kept = np.broadcast_to(False, self.shape).any(axis, keepdims=True).shape
        spread: _Source = self, lambda g: np.broadcast_to(g, self.shape)
        total = Linear(kept, self.dtype, [spread])
        return total if keepdims else total.squeeze(axis)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise NotInNumPy("A recorded change has no value.")

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None) -> Any:
        if method != "__call__" or ufunc not in _UFUNCS:
            raise NotInNumPy(f"{ufunc.__name__} is not recorded.")
        return _UFUNCS[ufunc](*args)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        if function not in _REARRANGING:
            raise NotInNumPy(f"{function.__name__} is not recorded.")
        if type(args[0]) is Linear:
            return _rearranged(lambda own: function(own[0], *args[1:], **options), args[:1])
        return _rearranged(lambda own: function(own, *args[1:], **options), args[0])


def _fitted(weight: np.ndarray, x: Linear) -> np.ndarray:
    """Summed over the axes along which `x` was broadcast, and real if `x` is."""
    if weight.shape != x.shape:
        weight = weight.sum(tuple(range(weight.ndim - x.ndim)))
        weight = weight.sum(tuple(i for i, n in enumerate(x.shape) if n == 1), keepdims=True)
    return weight if x.dtype.kind == "c" else np.real(weight)


def gradients(result: Linear, weight: np.ndarray, variables: list[Linear]) -> list[np.ndarray]:
    """The weights on the `variables` that follow from one on the `result`."""
    weights, waiting = {result.time: weight}, [(-result.time, result)]
    # A step is taken back after all that came later, which have added to its weight.
    while waiting:
        step = heappop(waiting)[1]
        if not step.sources:
            continue
        own = weights.pop(step.time)
        for x, backward in step.sources:
            part = _fitted(np.asarray(backward(own)), x)
            if x.time in weights:
                part = part + weights[x.time]
            else:
                heappush(waiting, (-x.time, x))
            weights[x.time] = part
    return [weights.get(x.time, np.zeros(x.shape, x.dtype)) for x in variables]
