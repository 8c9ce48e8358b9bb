"""What the kernel needs from a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._core.arrays import AnyArray

#: The short series hold for |Z| up to here, which is 1.5 radians a step.
SERIES_REACH = 2.25

#: A solution is carried as (y, d), with d the backward difference. Up to a factor that is one
#: number, the ratio d/(y - LAG·d). The denominator is y at a point between two nodes, so the nodes
#: that symmetry puts exactly on the grid do not make the ratio infinite.
LAG = 0.6943

State = tuple[AnyArray, AnyArray]


def unpack(ratio: AnyArray) -> State:
    return 1 + LAG * ratio, ratio


def level(state: State) -> AnyArray:
    """The denominator of the ratio."""
    return state[0] - LAG * state[1]


class Method(ABC):
    """A hashable scheme that advances (y, d) over a block of steps.

    In a block, `z` has Z at `block + 2` nodes and the state starts at the second. Step i is
    centred on z[i + 1], and is skipped where `mask[i]` is false. `closed` asks for coefficients
    that hold up to `reach`; otherwise they need hold only up to SERIES_REACH.
    """

    name: str
    order: int
    #: The largest -Z at which a step is safely away from poles and from instability.
    reach: float
    block: int = 8

    @property
    def gain(self) -> tuple[float, ...]:
        """Series in Z of ỹ/y - 1 for slowly varying Z; empty if the method needs no filter."""
        return ()

    @abstractmethod
    def advance(
        self, state: State, z: Sequence[AnyArray], mask: AnyArray, closed: bool, scaled: bool
    ) -> list[State]:
        """The state after each step. If `scaled`, each may carry a positive factor."""

    def sensitivities(
        self, ratio: AnyArray, z: Sequence[AnyArray], mask: AnyArray, closed: bool
    ) -> tuple[AnyArray, list[AnyArray]]:
        """Derivatives of the ratio after a block, by the ratio before it and by each Z."""

        def after(ratio: AnyArray, z: Sequence[AnyArray]) -> AnyArray:
            state = self.advance(unpack(ratio), z, mask, closed, scaled=False)[-1]
            return state[1] / level(state)

        value, pull_back = jax.vjp(after, ratio, [row.astype(ratio.dtype) for row in z])
        return pull_back(jnp.ones_like(value))

    def __repr__(self) -> str:
        return f"Method({self.name!r}, order={self.order})"
