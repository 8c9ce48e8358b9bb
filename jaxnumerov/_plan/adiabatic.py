"""Coupled channels as the planner sees them: one function to survey, and the adiabatic curves."""

import numpy as np

from .._boundaries.domain import Domain
from .._core.heap import keep_heap
from .._core.linear import diagonal_of, eigenvalues
from .._equation import wkb
from .._equation.elements import equation_at, few_blocks, in_parts, one_channel
from .profile import WALL, PlannedChange, Profile
from .survey import Break, Stretches, Survey, survey

#: The survey fades out within this share of the first stretch, where formulas lose their digits.
_FADING = 1e-2
#: The start at an origin may cost this share of the tolerance.
_START_SHARE = 1e-4
#: Couplings below this share of k² move k by about a hundredth, and so need no diagonalisation.
_DIABATIC = 3e-3


class CoupledProfile(Profile):
    """`q` is the lowest adiabatic curve, with the thresholds and the centrifugal terms.

    If the `energies` are `given`, and not searched for, the curves need only show how fast the
    waves are at those.
    """

    def __init__(
        self,
        domain: Domain,
        tol: float,
        energies: np.ndarray,
        change: PlannedChange | None,
        given: bool = False,
    ) -> None:
        assert domain.channels is not None
        keep_heap()
        self.whole, self.channels = domain, few_blocks(domain.channels)
        self._tol, self._energies, self._given = tol, energies, given
        super().__init__(
            one_channel(domain, domain.channels.mixture(), self.path), tol, change=change
        )
        self.regular = False

    def path(self, t: np.ndarray) -> np.ndarray:
        """The radius at a place in the interval."""
        if (contour := self.whole.right.contour) is None or not contour.length:
            return t
        return np.where(
            t > contour.start, contour.start + (t - contour.start) * np.exp(1j * contour.angle), t
        )

    def _surveys(self, stretches: Stretches, tol: float) -> list[Survey]:
        near = _FADING * stretches.edges[1] * stretches.origin
        return [survey(lambda x: self.sample(x) * (x / (x + near)) ** 2, stretches, tol)]

    def _breaks(self) -> list[Break]:
        """Where a core is cut off at WALL there is a kink, which V does not have.

        A mesh starts within its first stretch, so that kink would make it cross the whole core.
        """
        found = super()._breaks()
        if not found:
            return found
        sizes = abs(self.sample(np.array([x.position for x in found])))
        return [x for x, size in zip(found, sizes, strict=True) if x.jump or size < WALL / 2]

    def _curves(self, x: np.ndarray) -> np.ndarray:
        """(points, blocks, N + 2) the adiabatic curves, then the largest coupling and element.

        Those two include δV.
        """

        def curves(r: np.ndarray, values: np.ndarray) -> np.ndarray:
            channels, kinetic, values = self.channels, self.whole.kinetic, np.nan_to_num(values)
            r, v = r[:, None, None], channels.diagonal(values) / kinetic
            own = np.real(v + channels.thresholds / kinetic + channels.l * (channels.l + 1) / r**2)
            sizes = abs(channels.potential(values / kinetic))
            diagonal_of(sizes)[...] = 0
            coupling, found = sizes.max((-1, -2)) + 0 * own[..., 0], np.sort(own)
            v = v if channels.coulomb is None else v - channels.coulomb / (kinetic * r)
            speed = abs(found[..., :1] - np.real(self._energies) / kinetic).min(-1)
            mixed = ~(self._given & (coupling < _DIABATIC * speed).all(1))
            if mixed.any():
                w = equation_at(channels, kinetic, r[mixed, 0, 0], values[mixed])[0]
                found[mixed] = eigenvalues(np.real(w))
            return np.dstack([found, coupling, np.maximum(coupling, abs(v).max(-1))])

        found = in_parts(self.whole, self.path(x * self.length), curves)
        found = found * self.length**2
        found[..., -2:] += abs(self.change(x))[:, None, None]
        return np.clip(found, -WALL, WALL)

    def _nearest(self) -> float:
        """How near to the origin a start must be. It errs by r²·V/kinetic, on a small wave."""
        x = self.edges[1] * 2.0 ** -np.arange(1, 48)
        spread = (
            abs(np.subtract.outer(self._energies, self.channels.thresholds)).max(initial=0)
            * self.strength
        )
        strength = x * x * (self._curves(x)[..., -1].max(1) + spread)
        if self.channels.coulomb is not None:
            strength += x * abs(self.channels.coulomb).max() * self.strength / self.length
        loss = strength * x / np.minimum.accumulate(np.where(strength > 1, x, self.edges[1]))
        good = loss < _START_SHARE * self._tol
        settled = good & np.append(good[1:], True) & (x < 1e-4 * self.edges[1])
        return x[
            settled.argmax() if settled.any() else -1 if strength[20] > 1e-3 else loss.argmin()
        ]

    def _place(self, x: np.ndarray) -> None:
        if self.domain.origin:
            nearest = self._nearest()
            x = np.append([nearest / 2, nearest], x[x > 1.01 * nearest])
        self.x, self._all = x[:0], np.zeros((0, len(self.channels.l), self.channels.size + 2))
        self._add(x)

    def _add(self, x: np.ndarray) -> None:
        self.x, kept = np.unique(np.concatenate([self.x, x]), return_index=True)
        self._all = np.concatenate([self._all, self._curves(x)])[kept]
        #: (points, blocks, N), and (points,) the largest coupling over kinetic.
        self.curves, self.coupling = self._all[..., :-2], self._all[..., -2].max(1)
        self.q = self.curves.min((1, 2))

    def wkb_energy(self, n: float, l: float, ceiling: float) -> float:
        """Roughly the energy of level `n`, of all the curves together, or else `ceiling`."""
        wells = self.curves[:, 0] + self.barrier(np.zeros(()), self.domain.origin)[:, None]
        return wkb.level(wells, np.gradient(self.x), np.floor(n) + 1, self.strength, ceiling)
