"""An infinite end beyond which the wave of a pole is followed along a complex ray.

On x = end ± t·exp(iθ), the outgoing wave exp(±ikx) decays if θ + arg k > 0, although it grows along
the real axis. That is exterior complex scaling. The solution that decays gives u′/u at the end.
"""

from dataclasses import replace

import numpy as np

from .._boundaries.boundary import Rays
from .._boundaries.cut_off import CutOff
from .._boundaries.domain import Domain
from .._boundaries.ends import End
from .._boundaries.exponentials import TERMS, series
from .._core.arrays import Array, record, xp
from .._core.control import stop_gradient
from .._core.status import Status, flag
from .._equation.functions import values_at
from .._equation.waves import PartialWave, State
from .._plan.panels import Panels
from .._special.gauss import POINTS
from .base import Sampled
from .chain import shoot
from .collocation import Collocation


@record
class Scaled(End):
    """Its `condition` is (2, panels, 2 + NODES): for the result and then for its check, the start
    and the width of each panel and V in it. The panels run from far out towards the end.
    """

    def _ray(self) -> tuple[Panels, Sampled]:
        """Any medium has levelled off, so the equation is divided by its weight."""
        assert self.site.condition is not None
        own = xp.where(self.site.checking, self.site.condition[1], self.site.condition[0])
        low, width = stop_gradient((own[:, 0], own[:, 1]))
        _, kinetic, weight = self.site.coefficients(0)
        sampled = Sampled(own[:, 2:].ravel() / weight, None, xp.asarray(kinetic / weight))
        return Panels(low, width, xp.ones_like(xp.real(low))), sampled

    def _far_out(self, energy: Array) -> tuple[Array, Array]:
        """k², and the u′/u that decays along the ray."""
        (panels, sampled), energy = stop_gradient((self._ray(), energy))
        square, width = (energy - sampled.potential[0]) / sampled.kinetic, panels.width[0]
        return square, xp.sqrt(-square * width**2) / width

    def slope(self, wave: PartialWave, energy: Array) -> Array:
        """du/dx over u at the end, with the factor of kinetic that a state has in a medium."""
        equation, start = Collocation.on(*self._ray(), wave), self._far_out(energy)[1]
        u, du, _ = shoot(equation.at(energy), State(xp.ones_like(start), start))
        return du / u * (self.site.coefficients(0)[1] / self.site.kinetic)

    def _outward(self) -> Array:
        return -xp.sign(xp.real(self._ray()[0].width[0]))

    def state(self, wave: PartialWave, energy: Array) -> State:
        slope = self.slope(wave, energy)
        return State(xp.ones_like(slope), -self._outward() * slope)

    def status(self, wave: PartialWave, energy: Array) -> Array:
        """Below the ray, the wave that decays along it is the incoming one."""
        square, slope = self._far_out(energy)
        return flag((square.real > 0) & (self._outward() * slope.imag < 0), Status.NO_ROOT)


def scaled(domain: Domain, rays: Rays) -> Domain:
    """`domain` with a finite end at the start of each ray."""
    ends = [*domain.ends]
    for side, ray in enumerate(rays):
        if ray is not None:
            ends[side] = np.array((2 * side - 1) * ray.start)
            domain = domain.with_boundary(side, kind=Scaled, infinite=False, plan=ray)
    return replace(domain, ends=tuple(ends), coulomb=None)


def condition_at(domain: Domain, side: int) -> Array | None:
    """The `condition` of an end, which for a `Scaled` one holds V along its ray."""
    if (ray := domain.boundaries[side].ray) is None:
        return domain.boundaries[side].condition
    # The other end of a line may have been cut off.
    function = (
        domain.potential.function if isinstance(domain.potential, CutOff) else domain.potential
    )
    sign, turns = 2 * side - 1, np.exp(1j * np.array(ray.angles))[:, None]
    edges = sign * (ray.start + turns * np.array(ray.edges[::-1]))
    low, width = edges[:, :-1, None], np.diff(edges)[..., None]
    points = low + width * POINTS

    def potential(d: np.ndarray) -> Array:
        return values_at(function, sign * d, domain.traced)

    if ray.rate:
        both = (series(potential, ray.start, ray.rate, TERMS - i) for i in (0, 1))
        values = xp.stack([f(sign * x.ravel()) for f, x in zip(both, points, strict=True)])
    else:
        values = potential(sign * points.ravel())
    return xp.concatenate([low, width, values.reshape(points.shape)], axis=-1)
