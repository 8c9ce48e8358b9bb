"""An infinite end of a line: a wall, so far away that no bound state feels it."""

from ..._core.arrays import EPS, Array, record, xp
from .wall import Wall

#: A state that decays by fewer e-folds than this on its way to the wall does feel it.
_DEPTH = 30.0


@record
class Remote(Wall):
    continuum = True

    def threshold(self) -> Array:
        # Any nearer to the limit, round-off in V - E would turn the wave on its long way.
        v, _, weight = self.site.coefficients(0)
        return (v - 16 * EPS * abs(v)) / weight

    def confines(self, energy: Array) -> Array:
        _, kinetic, weight = self.site.coefficients(0)
        rate = xp.sqrt(abs(self.threshold() - energy) * weight / kinetic)
        return rate * abs(self.site.r[0]) < _DEPTH
