"""A pytree of parameters as one real vector with named entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.core import eval_context

from .._core.arrays import as_float, fetched, is_concrete, xp


def _is_number(leaf: Any) -> bool:
    kinds = int | float | complex | np.number | np.ndarray | jax.Array
    return isinstance(leaf, kinds) and np.asarray(leaf).dtype.kind in "iufc"


def _complex(real: Any, imaginary: Any) -> Any:
    # An infinite standard error times 1j would be NaN.
    if is_concrete(real, imaginary):
        return np.stack([real, imaginary], axis=-1).view(complex)[:, 0]
    return jax.lax.complex(real, imaginary)


@dataclass(frozen=True)
class Layout:
    """How to rebuild the pytree. A complex leaf has its real parts before its imaginary ones."""

    structure: Any
    #: For each leaf, its (shape, whether complex), or None and the leaf itself if it is no number.
    leaves: tuple[tuple[Any, Any], ...]
    names: tuple[str, ...]

    def build(self, vector: np.ndarray, free: np.ndarray | None = None, x: Any = None) -> Any:
        """The pytree of `vector`, with `x` in the places that are `free`."""
        leaves, start = [], 0
        for shape, detail in self.leaves:
            if shape is None:
                leaves.append(detail)
                continue
            size = int(np.prod(shape))
            places = start + np.arange(size * (1 + detail))
            leaf: Any = vector[places]
            if free is not None and (moved := np.isin(places, free)).any():
                own = xp.take(x, np.minimum(np.searchsorted(free, places), len(free) - 1))
                leaf = own if moved.all() else xp.where(moved, own, leaf)
            leaf = _complex(leaf[:size], leaf[size:]) if detail else leaf
            with eval_context():
                leaf = jax.device_put(leaf.reshape(shape)) if is_concrete(leaf) else leaf
            leaves.append(leaf if leaf.shape == shape else leaf.reshape(shape))
            start += len(places)
        return jax.tree.unflatten(self.structure, leaves)

    def select(self, name: str | int) -> np.ndarray:
        """The entries that are `name`, or lie within it."""
        name = name if isinstance(name, str) else f"[{name}]"
        chosen = np.array(
            [own == name or own.startswith((f"{name}.", f"{name}[")) for own in self.names]
        )
        if not chosen.any():
            listed = ", ".join(self.names[:20]) + ", …" * (len(self.names) > 20)
            raise ValueError(f"No parameter is named {name!r}. They are {listed}.")
        return chosen


def _name(path: Any) -> str:
    parts = [f".{key.key}" if isinstance(key, jax.tree_util.DictKey) else str(key) for key in path]
    return "".join(parts).removeprefix(".")


def flatten(params: Any) -> tuple[Layout, np.ndarray]:
    pairs, structure = jax.tree.flatten_with_path(params)
    leaves, names, values = [], [], []
    for path, leaf in pairs:
        if not _is_number(leaf):
            leaves.append((None, leaf))
            continue
        array = np.asarray(as_float(fetched(leaf), "params", allow_complex=True))
        is_complex = array.dtype.kind == "c"
        leaves.append((array.shape, is_complex))
        own = [
            _name(path) + (str(list(index)) if index else "") or "value"
            for index in np.ndindex(array.shape)
        ]
        for suffix, part in (
            ((".real", np.real(array)), (".imag", np.imag(array))) if is_complex else (("", array),)
        ):
            names += [name + suffix for name in own]
            values += part.ravel().tolist()
    return Layout(structure, tuple(leaves), tuple(names)), np.array(values, float)


def free_entries(layout: Layout, fixed: Any) -> np.ndarray:
    free = np.ones(len(layout.names), bool)
    names = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(names, Mapping) or any(isinstance(name, bool | np.bool_) for name in names):
        raise TypeError("fixed must be a list of parameter names, such as ['radius'].")
    for name in names:
        free &= ~layout.select(name)
    if not free.any():
        raise ValueError("There is no free parameter to fit.")
    return free


def limits(layout: Layout, start: np.ndarray, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(bounds, Mapping):
        raise TypeError(
            "bounds must map parameter names to (low, high), such as {'radius': (0, None)}."
        )
    low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for name, (least, most) in bounds.items():
        chosen = layout.select(name)
        low[chosen], high[chosen] = (
            -np.inf if least is None else least,
            np.inf if most is None else most,
        )
    for i in np.flatnonzero(
        ~((low <= start) & (start <= high) & (low < high) & np.isfinite(start))
    ):
        raise ValueError(
            f"{layout.names[i]} starts at {start[i]}, which must be finite and within ({low[i]}, "
            f"{high[i]})."
        )
    return low, high
