"""A second basis for the sectors in which V couples the channels strongly.

Two alkali atoms are singlets and triplets in their wells, and hyperfine states far apart. In the
channels of the thresholds, the whole gap between the two curves is a coupling, and sectors must
be four times as many. So each sector takes whichever of two constant bases leaves the lesser
coupling. Any orthogonal basis gives the same solution, so this one needs no derivative.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, xp
from ..._core.control import stop_gradient
from ..._core.linear import diagonal, eigensystem
from ..._equation.coupling import Channels

#: A sector is turned if that leaves at most this share of its coupling, and if r²·coupling/kinetic
#: is above that. Further out there is little to gain, and an effective range would lose digits.
_GAIN, _STRONG = 0.5, 100.0


class WellBasis(NamedTuple):
    #: (N, N) with the eigenvectors of V in the well as columns. Each has the l of its own index.
    vectors: Array
    #: With the terms of V as they were, then those terms turned, and last the turned thresholds
    #: less the ones that were.
    channels: Channels

    @staticmethod
    def of(channels: Channels, l: np.ndarray, values: Array) -> "WellBasis":
        """For one block of terms, whose functions have these (points, functions) `values`."""
        assert channels.matrices is not None
        fixed, values = stop_gradient((channels, values))
        deepest = xp.real(fixed.diagonal(values))[:, 0].min(-1).argmin()
        v = fixed.potential(xp.take(values, deepest, axis=0)) + diagonal(fixed.thresholds)
        # The eigenvalues of different l are moved apart, so that their order tells their l.
        alike, rank = l[:, None] == l, np.unique(l, return_inverse=True)[1]
        v = xp.real(v[0]) * alike
        v = v / (abs(v).sum() + np.finfo(float).tiny) + np.diag(4.0 * rank)
        vectors = eigensystem(v)[1][:, np.argsort(np.argsort(l, kind="stable"))] * alike
        terms = xp.concatenate([channels.matrices, diagonal(channels.thresholds)[None]])
        turned = vectors.T @ terms @ vectors
        matrices = xp.concatenate([terms[:-1], turned[:-1], turned[-1:] - terms[-1:]])
        return WellBasis(vectors, channels._replace(matrices=matrices))

    def values(self, values: Array, turned: Array) -> Array:
        """Those of the `channels`, from the (…, functions) `values` and a (…) mask."""
        share = 1.0 * turned[..., None] + 0 * values[..., :1]
        return xp.concatenate([values * (1 - share), values * share, share], axis=-1)

    def is_better(self, r: Array, values: Array, kinetic: Array) -> Array:
        """(points,) where to turn, from the (points, functions) `values` at the radii `r`."""
        (_, channels), values, kinetic = stop_gradient((self, values, kinetic))
        assert channels.matrices is not None
        couplings = channels.matrices * (1 - np.eye(channels.size))
        couplings = couplings.reshape(len(couplings), -1)
        both = self.values(values, np.array([[False], [True]]))
        own, other = xp.real(((both @ (couplings @ couplings.conj().T)) * both.conj()).sum(-1))
        return (other < _GAIN**2 * own) & (own * r**4 > (_STRONG * kinetic) ** 2)
