"""An end that absorbs: in each channel, the wave only travels inward, with u′ = -i·k·u."""

from ..._core.arrays import Array, xp
from ..._core.linear import diagonal
from ..._core.status import FINE
from .base import ChannelSite, Start


class Incoming(Start):
    matched = True

    @staticmethod
    def ratio(site: ChannelSite) -> tuple[Array, Array]:
        k = xp.sqrt(0j - site.excess - site.l * (site.l + 1) / site.r**2)
        return diagonal(-1j * k), FINE
