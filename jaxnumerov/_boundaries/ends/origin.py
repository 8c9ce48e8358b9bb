"""The regular solution at r = 0: u = r^(½ + μ), with μ² = (l + ½)² + r²·(V - E)/kinetic.

That holds wherever r²·V is steady, and is the WKB solution deep inside a repulsive core. An s wave
in a finite potential needs neither, and starts from u(0) = 0.
"""

from ..._core.arrays import Array, record, xp
from ..._core.linear import diagonal
from ..._core.status import Status, flag
from ..._equation.waves import PartialWave, State
from .base import ChannelSite, End, Start

#: μ² within round-off of 0 is the critical case, and one further below it falls to the centre.
_CRITICAL, _FALLING = 1e-15, -1e-6
#: A term vanishes at the origin if it is this much larger at three times the radius.
_FADING = 1.5
#: The check of coupled channels takes an exponent this much larger, so that `error` sees it.
_STEEPER = 0.5


def _mu(square: Array) -> Array:
    positive = square.real > _CRITICAL
    return xp.where(positive, xp.sqrt(xp.where(positive, square, 1)), 0)


@record
class Origin(End, Start):
    def _term(self, wave: PartialWave, energy: Array, index: int) -> Array:
        site = self.site
        excess = site.potential[index] - energy
        if site.spin_orbit is not None and wave.spin is not None:
            excess = excess + wave.spin * site.spin_orbit[index]
        return site.r[index] ** 2 * excess / site.kinetic

    def _mu_squared(self, wave: PartialWave, energy: Array, index: int) -> Array:
        term = self._term(wave, energy, index)
        if wave.l is None:
            return 0.25 + term
        # For l = -½, the root of a term that vanishes at the origin would be far too large.
        fading = abs(self._term(wave, energy, 3)) > _FADING * abs(self._term(wave, energy, 0))
        return (wave.l + 0.5) ** 2 + xp.where(
            (wave.l == -0.5) & fading & (abs(term) < 1e-6), 0, term
        )

    def state(self, wave: PartialWave, energy: Array) -> State:
        # The check takes μ from further out, so that the error estimate includes this guess.
        square = xp.where(self.site.checking, *(self._mu_squared(wave, energy, i) for i in (2, 0)))
        # At l = -½, μ = l + ½ is 0 but has a derivative, which its square has lost.
        mu = _mu(square) + (0 if wave.l is None else xp.where(wave.l == -0.5, wave.l + 0.5, 0))
        u = xp.where(self.site.from_zero, 0, self.site.r[0] / (0.5 + mu))
        return State(u, xp.ones_like(u), xp.zeros_like(u.real))

    @staticmethod
    def ratio(site: ChannelSite) -> tuple[Array, Array]:
        """The check adds the coupling, to first order."""
        r, l = site.r, site.l
        square = (l + 0.5) ** 2 + r * r * site.excess
        mu = _mu(square)
        change = r * r * site.coupling / (1 + mu[..., None] + mu[..., None, :])
        change = change + diagonal(_STEEPER * (mu - l - 0.5) * (square.real > _CRITICAL))
        ratio = (diagonal(0.5 + mu) + xp.where(site.checking, change, 0)) / r
        return ratio, flag(xp.any(square.real < _FALLING, (0, 2)), Status.SINGULAR_POTENTIAL)

    def singular(self) -> Array:
        return ~self.site.from_zero

    def status(self, wave: PartialWave, energy: Array) -> Array:
        falls = self._mu_squared(wave, energy, 0).real < _FALLING
        return flag(falls & ~self.site.from_zero, Status.SINGULAR_POTENTIAL)
