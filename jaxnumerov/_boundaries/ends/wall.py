"""A hard wall: u = 0."""

from ..._core.arrays import Array, record, xp
from ..._core.linear import diagonal
from ..._core.status import FINE
from ..._equation.waves import PartialWave, State
from .base import ChannelSite, End, Start

#: The u′/u that stands for infinity, in units of the inverse of the first sector's length.
_STEEP = 1e30


@record
class Wall(End, Start):
    def state(self, wave: PartialWave, energy: Array) -> State:
        zero = xp.zeros_like(energy)
        return State(zero, zero + 1, zero.real)

    @staticmethod
    def ratio(site: ChannelSite) -> tuple[Array, Array]:
        return diagonal(_STEEP / site.step + 0 * site.excess), FINE
