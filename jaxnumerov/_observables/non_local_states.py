"""The bound states of a non-local equation, as a result."""

from .._core.arrays import to_numpy
from .._core.sharding import gathered
from .._solutions import kernel_waves
from .._solutions.bound import States
from .states import BoundStates


class NonLocalStates(BoundStates):
    """`BoundStates` whose wavefunctions within r_max come from the Lobatto elements."""

    _interior: kernel_waves.Interior

    def _solved(self) -> States:
        return kernel_waves.bound_states(*to_numpy(gathered((self._interior, self._kept))))
