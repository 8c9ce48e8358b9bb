"""A coordinate ξ in which a singular or infinite end of a line is a short, regular layer.

In the core, ξ is x. In a layer it is linear in the logarithm of the distance d from an anchor,

    x = anchor + sign·d,      ξ = anchor + sign·width·(1 + ln(d/width)),

for d < width at a singular end, which is the anchor, and for d > width at an infinite one. The
equation keeps its form and u its values, with kinetic/x′, V·x′ and weight·x′ as the coefficients.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, record, static, xp

#: The end itself counts as this far from the anchor, in widths.
_NEAREST = 1e-290


@record
class Side:
    anchor: Array
    sign: float = static()
    width: float = static()
    infinite: bool = static()

    def at(self, folds: Array | float) -> Array:
        """ξ where ln(d/width) is `folds`."""
        return self.anchor + self.sign * self.width * (1 + folds)

    def holds(self, place: Array) -> Array:
        """Whether a value of ξ, or of x, is in the layer."""
        beyond = self.sign * (place - self.anchor) - self.width
        return beyond > 0 if self.infinite else beyond < 0

    def distance(self, xi: Array) -> Array:
        """d in the layer, and `width` elsewhere."""
        folds = self.sign * (xi - self.anchor) / self.width - 1
        return self.width * xp.exp(xp.where(self.holds(xi), folds, 0))


class Chart(NamedTuple):
    sides: tuple[Side | None, Side | None]
    #: Those of the line, in x.
    ends: tuple[Array, Array]

    def position(self, xi: Array) -> tuple[Array, Array]:
        """x and dx/dξ."""
        x, slope = xi, np.ones(())
        for side in filter(None, self.sides):
            d = side.distance(xi)
            x = xp.where(side.holds(xi), side.anchor + side.sign * d, x)
            slope = slope * (d / side.width)
        return x, slope

    def inverse(self, x: Array) -> Array:
        xi = x
        for side in filter(None, self.sides):
            inside, ratio = side.holds(x), side.sign * (x - side.anchor) / side.width
            folds = xp.log(xp.where(inside, xp.clip(ratio, _NEAREST, 1 / _NEAREST), 1))
            xi = xp.where(inside, side.at(folds), xi)
        return xi
