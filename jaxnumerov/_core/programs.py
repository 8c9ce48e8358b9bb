"""Reusing compiled code for a user's function, without letting anything in it go stale.

`jax.jit` knows a function by its identity, so it misses a change in what the function reads, and
compiles a new lambda anew. Here a function is traced every time, and known by what it computes.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from .arrays import T, is_concrete, peek, staging

#: The compiled programs that are kept, the most recent last.
_MOST = 16
_programs: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_programs_lock = threading.Lock()
_described: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    if (known := _described.get(jaxpr)) is not None:
        return known
    numbers: dict[Any, Hashable] = {
        var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])
    }
    rows: list[Hashable] = [tuple(var.aval for var in numbers)]

    def named(atoms: Any) -> Hashable:
        return tuple(
            content(np.asarray(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms
        )

    for equation in jaxpr.eqns:
        rows.append((equation.primitive, named(equation.invars), content(equation.params)))
        numbers.update((var, (len(rows), i)) for i, var in enumerate(equation.outvars))
    _described[jaxpr] = result = (*rows, named(jaxpr.outvars))
    return result


def content(x: Any) -> Hashable:
    """Something that is equal for two programs, or parts of them, only if they compute the same."""
    if hasattr(x, "eqns"):
        return _of_jaxpr(getattr(x, "jaxpr", x)), content(getattr(x, "consts", ()))
    if isinstance(x, dict):
        return tuple((name, content(value)) for name, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(content, x))
    if isinstance(x, np.ndarray | jax.Array):
        plain = isinstance(x.dtype, np.dtype) and not isinstance(x, Tracer)
        return (
            (x.dtype, x.shape, known.tobytes())
            if plain and (known := peek(x)) is not None
            else id(x)
        )
    if isinstance(x, WrappedFun):
        # The derivative rule of the program beside it.
        return x.debug_info.func_src_info
    return x if isinstance(x, Hashable) else object()


def compile_now(function: Callable[..., T], *example: Any) -> Callable[..., T]:
    """`function` as it is at this moment, compiled for arguments like the `example`."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*example)
    key = _of_jaxpr(closed.jaxpr)
    with _programs_lock:
        program = _programs.pop(key, None) or jax.jit(partial(eval_jaxpr, closed.jaxpr))
        _programs[key] = program
        while len(_programs) > _MOST:
            _programs.popitem(last=False)
    structure, constants = jax.tree.structure(shapes), jax.device_put(closed.consts)
    return lambda *args: structure.unflatten(program(constants, *jax.tree.leaves(args)))


def as_one_kernel(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Under plain `grad`, each of its operations would compile, both ways."""
    if is_concrete(args) or staging():
        return function(*args)
    return compile_now(jax.checkpoint(function, prevent_cse=False), *args)(*args)
