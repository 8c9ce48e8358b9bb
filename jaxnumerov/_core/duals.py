"""Forward-mode derivatives for NumPy: arrays x + ε·dx with ε² = 0.

This is the stand-in for `jax.jvp`. It lets a plain `jax.grad` of a few parameters do without the
compiler. An operation that is not listed here raises an error; none can drop a derivative.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

#: The change in a ufunc's result y, for a change d in each of its arguments.
_CHANGES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda d, y, a, b: d, lambda d, y, a, b: d),
    np.subtract: (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    np.multiply: (lambda d, y, a, b: d * b, lambda d, y, a, b: a * d),
    np.matmul: (lambda d, y, a, b: d @ b, lambda d, y, a, b: a @ d),
    np.divide: (lambda d, y, a, b: d / b, lambda d, y, a, b: -y * d / b),
    np.power: (lambda d, y, a, b: b * a ** (b - 1) * d, lambda d, y, a, b: y * np.log(a) * d),
    np.maximum: (
        lambda d, y, a, b: np.where(a >= b, d, 0),
        lambda d, y, a, b: np.where(a < b, d, 0),
    ),
    np.minimum: (
        lambda d, y, a, b: np.where(a <= b, d, 0),
        lambda d, y, a, b: np.where(a > b, d, 0),
    ),
    np.negative: (lambda d, y, a: -d,),
    np.conjugate: (lambda d, y, a: np.conj(d),),
    np.absolute: (lambda d, y, a: (np.conj(np.sign(a)) * d).real,),
    np.sqrt: (lambda d, y, a: d / (2 * y),),
    np.exp: (lambda d, y, a: y * d,),
    np.log: (lambda d, y, a: d / a,),
    np.sin: (lambda d, y, a: np.cos(a) * d,),
    np.cos: (lambda d, y, a: -np.sin(a) * d,),
    np.cosh: (lambda d, y, a: np.sinh(a) * d,),
    np.sinh: (lambda d, y, a: np.cosh(a) * d,),
    np.arctan: (lambda d, y, a: d / (1 + a * a),),
}
#: Functions that are constant between their jumps.
_STEPWISE = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.isfinite, np.isinf, np.isnan, np.sign, np.rint, np.floor, np.ceil, np.argmin, np.argmax),
    *(np.zeros_like, np.ones_like, np.full_like, np.iscomplexobj, np.shape),
}
#: Functions that are linear in their first argument, which is an array or a list of them.
_LINEAR = {np.stack, np.concatenate, np.take, np.broadcast_to, np.moveaxis, np.cumsum, np.diff}
_LINEAR |= {np.repeat, np.tile, np.sum, np.real, np.imag}


def value_of(x: Any) -> Any:
    return x.value if isinstance(x, Dual) else x


def change_of(x: Any) -> Any:
    return x.change if isinstance(x, Dual) else np.zeros_like(x)


def size_of_both(x: Any) -> np.ndarray:
    """|x| + |dx|, for an iteration in which the derivative has to converge too."""
    return abs(x.value) + abs(x.change) if isinstance(x, Dual) else abs(x)


def _linear_method(name: str) -> Callable[..., "Dual"]:
    return lambda x, *args, **options: Dual(*(getattr(p, name)(*args, **options) for p in x.parts))


def _linear_attribute(name: str) -> property:
    return property(lambda x: Dual(*(getattr(part, name) for part in x.parts)))


class Dual(NDArrayOperatorsMixin):
    def __init__(self, value: Any, change: Any) -> None:
        self.value, self.change = np.asarray(value), np.asarray(change)
        if self.change.shape != self.value.shape:
            self.change = np.broadcast_to(change, self.value.shape)
        self.parts, self.dtype = (self.value, self.change), self.value.dtype
        self.shape, self.ndim = self.value.shape, self.value.ndim

    __getitem__, reshape, ravel = map(_linear_method, ("__getitem__", "reshape", "ravel"))
    sum, conj, swapaxes = map(_linear_method, ("sum", "conj", "swapaxes"))
    astype, copy, transpose = map(_linear_method, ("astype", "copy", "transpose"))
    compress = _linear_method("compress")
    real, imag, T = map(_linear_attribute, ("real", "imag", "T"))

    def __setitem__(self, index: Any, x: Any) -> None:
        self.value[index], self.change[index] = value_of(x), change_of(x)

    def min(self, axis: int, keepdims: bool) -> "Dual":
        index = self.value.argmin(axis, keepdims=True)
        found = (np.take_along_axis(part, index, axis) for part in self.parts)
        return Dual(*(x if keepdims else x.squeeze(axis) for x in found))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return map(Dual, *self.parts)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("This would drop a derivative.")

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None) -> Any:
        # An operator such as += gives a new array, as it does in JAX.
        values = [value_of(x) for x in args]
        if method != "__call__" or not (ufunc in _CHANGES or ufunc in _STEPWISE):
            return NotImplemented
        y = ufunc(*values)
        if ufunc in _STEPWISE:
            return y
        pairs = zip(_CHANGES[ufunc], args, strict=True)
        first, *rest = (rule(x.change, y, *values) for rule, x in pairs if isinstance(x, Dual))
        return Dual(y, first + rest[0] if rest else first)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in _STEPWISE:
            return function(*map(value_of, args), **options)
        parts = (value_of, change_of)
        if function in _LINEAR and isinstance(args[0], Dual):
            return Dual(*(function(part(args[0]), *args[1:], **options) for part in parts))
        if function in _LINEAR:
            return Dual(*(function([*map(part, args[0])], *args[1:], **options) for part in parts))
        if function is np.where:
            return Dual(*(np.where(args[0], part(args[1]), part(args[2])) for part in parts))
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function is np.einsum:
            values = [value_of(x) for x in args]
            first, *rest = (
                np.einsum(*values[:i], x.change, *values[i + 1 :])
                for i, x in enumerate(args)
                if isinstance(x, Dual)
            )
            return Dual(np.einsum(*values), sum(rest, first))
        if function is np.angle:
            return Dual(np.angle(self.value), (self.change / self.value).imag)
        return NotImplemented
