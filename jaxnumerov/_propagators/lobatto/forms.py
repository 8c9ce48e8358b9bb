"""A non-local equation on elements, in each of which u is a polynomial.

Multiply the equation by a function v that vanishes at 0, and integrate up to R = r_max:

    ∫[kinetic·v′·u′ + v·(kinetic·l(l+1)/r² + V - E)·u]dr + ∫∫v·K·u dr ds = kinetic·v(R)·u′(R).

The unknowns are the values of u at the Lobatto points, and the integrals use those points too. So
the left side is a symmetric matrix A, in which V is diagonal. Only the square in which r and s
share an element differs: it is integrated as two triangles, so that K may have a kink on r = s.

An array has (…, elements, points) if each element has its own ends, and (…, nodes) once they are
joined. The node at r = 0 is left out then, which makes u(0) = 0.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._boundaries.ends import Decaying, Site
from ..._boundaries.kernels import FEW_PAIRS, KernelDomain, is_unsymmetric, mirror_pairs
from ..._core.arrays import Array, is_concrete, record, xp
from ..._core.control import branch, stop_gradient
from ..._core.linear import diagonal, transposed
from ..._core.memory import require_memory
from ..._core.status import Status, first, flag
from ..._equation.functions import PotentialFunction, values_at
from ..._equation.waves import PartialWave
from ..._plan.panels import Panels
from ..._plan.profile import WALL
from ..._plan.survey import NUDGE
from .dense import acted, solve_as_made, solved
from .rule import CHECK_DEGREE, Rule, rule


def joined(x: Array) -> Array:
    """From (…, elements, points) to (…, nodes), adding up the two shares of each inner edge."""
    shared = xp.pad(x[..., 1:, :1], [(0, 0)] * (x.ndim - 2) + [(0, 1), (x.shape[-1] - 2, 0)])
    return (x[..., 1:] + shared).reshape(*x.shape[:-2], -1)


def by_element(u: Array, count: int) -> Array:
    """From (…, nodes) to (…, elements, points), for `count` elements."""
    own = u.reshape(*u.shape[:-1], count, -1)
    before = xp.pad(own[..., :-1, -1:], [(0, 0)] * (own.ndim - 2) + [(1, 0), (0, 0)])
    return xp.concatenate([before, own], axis=-1)


def _pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The elements of r and of s in each block: first below the diagonal, and then on it."""
    rows, columns = np.tril_indices(count, -1)
    return np.append(rows, np.arange(count)), np.append(columns, np.arange(count))


def _assembled(blocks: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """(…, nodes, nodes) the sum of the (…, blocks, points, points) and of their mirror images."""
    index = np.zeros((rows[-1] + 1,) * 2, int)
    present = np.zeros(index.shape)
    index[rows, columns], present[rows, columns] = np.arange(len(rows)), 1
    square = xp.take(blocks, index, axis=-3) * present[..., None, None]
    half = joined(xp.moveaxis(joined(square.swapaxes(-3, -2)), -1, -3))
    return half + transposed(half)


class Matrices(NamedTuple):
    """The joined equation, which is safe to compute with."""

    forms: "Forms"
    #: (nodes, nodes) the kinetic energy, and (orders, nodes, nodes) the kernel.
    stiffness: Array
    coupling: Array
    #: (nodes,) the weights of an integral.
    weights: Array
    status: Array

    @property
    def kinetic(self) -> Array:
        return self.forms.right.site.kinetic

    @property
    def r_max(self) -> Array:
        return self.forms.right.site.r[0]

    @property
    def right(self) -> Decaying:
        return self.forms.right

    @property
    def surface(self) -> np.ndarray:
        """The vector that picks out u(r_max)."""
        return 1.0 * (np.arange(len(self.weights)) == len(self.weights) - 1)

    def _lanes(self, wave: PartialWave, energy: Array) -> tuple[Array, Array]:
        """For each lane, its row of the `coupling` and its local terms."""
        local = joined(self.forms.local(wave, energy))
        return xp.broadcast_to(self.forms.rows(wave), local.shape[:1]), local

    def _potential(self, lanes: tuple[Array, Array]) -> Array:
        return xp.take(self.coupling, lanes[0], axis=0, mode="clip") + diagonal(lanes[1])

    def potential(self, wave: PartialWave, energy: Array) -> Array:
        """(lanes, nodes, nodes) A without its `stiffness`. Each energy is a lane."""
        return self._potential(self._lanes(wave, energy))

    def matrix(self, wave: PartialWave, energy: Array) -> Array:
        """(lanes, nodes, nodes) A."""
        return self.potential(wave, energy) + self.stiffness

    def refined(self, wave: PartialWave, energy: Array, u: Array) -> Array:
        """The `regular` solution `u` with its round-off taken out at every node, by a solve."""
        forms, own = self.forms, by_element(u, len(self.forms.low))
        slopes = (own - own[..., :1]) @ forms.rule.slopes / forms.width[:, None]
        flux = self.kinetic * joined((slopes * forms.rule.weights) @ forms.rule.slopes.T)
        rest = self.kinetic * self.surface - flux - acted(self.potential(wave, energy), u)
        return u + solved(self.matrix(wave, energy), rest)

    def regular(self, wave: PartialWave, energy: Array, sharp: Any = True) -> Array:
        """(lanes, nodes) the solution that has u′ = 1 at r_max, without derivatives.

        The large entries of the stiffness leave round-off of 1e-12 and more in u. But the R-matrix
        is stationary, 2·u(R) - u·A·u/kinetic, and the slopes give u·A·u without those entries.
        That is used if the result is to be `sharp`.
        """
        lanes, source = self._lanes(wave, energy), self.kinetic * self.surface
        u = solve_as_made(lambda x: self._potential(x) + self.stiffness, lanes, source)

        def corrected(wanted: bool) -> Array:
            if not wanted:
                return u
            action = self.forms.action(wave, energy, by_element(u, len(self.forms.low))).sum(-1)
            return u + (u[:, -1] - action / self.kinetic)[:, None] * self.surface

        return branch(sharp, corrected)


@record
class Forms:
    """The integrals of a problem over each element, and over each pair of them."""

    #: (elements,)
    low: Array
    width: Array
    #: (elements, points) where the local functions were sampled, and their values.
    places: Array
    potential: Array
    spin_orbit: Array | None
    #: The l of each row of the (orders, blocks, points, points) integrals of the kernel. Those on
    #: the diagonal are over one triangle.
    orders: Array
    blocks: Array
    right: Decaying
    #: That of the problem, and of the kernel for each of the `orders`.
    status: Array
    faults: Array

    @property
    def rule(self) -> Rule:
        return rule(self.places.shape[1] - 1)

    @property
    def r(self) -> Array:
        return self.places.ravel()

    @property
    def weights(self) -> Array:
        return self.width[:, None] * self.rule.weights

    def rows(self, wave: PartialWave) -> Array:
        """Which of the `orders` each lane has."""
        return np.zeros(1, int) if wave.l is None else (wave.l[:, None] == self.orders).argmax(1)

    def fault(self, wave: PartialWave) -> Array:
        return xp.take(self.faults, self.rows(wave))

    def local(self, wave: PartialWave, energy: Array) -> Array:
        """(lanes, elements, points) the weights times the centrifugal term + V - E."""
        total = self.potential - energy[:, None, None]
        if wave.l is not None:
            barrier = self.right.site.kinetic / self.places**2
            total = total + (wave.l * (wave.l + 1))[:, None, None] * barrier
        if self.spin_orbit is not None and wave.spin is not None:
            total = total + wave.spin[:, None, None] * self.spin_orbit
        return self.weights * total

    def stiffness(self) -> Array:
        """(elements, points, points)"""
        return (self.right.site.kinetic / self.width)[:, None, None] * self.rule.stiffness

    def kinetic_energy(self, u: Array) -> Array:
        """(lanes, elements) kinetic·∫u′², for `u` by element."""
        slopes = (u - u[..., :1]) @ self.rule.slopes
        return slopes**2 @ self.rule.weights * self.right.site.kinetic / self.width

    def action(self, wave: PartialWave, energy: Array, u: Array) -> Array:
        """(lanes, elements) the share of each element in u·A·u, for `u` by element."""
        rows, columns = _pairs(len(self.low))
        blocks = xp.take(self.blocks, self.rows(wave), axis=0)
        acted = (blocks * xp.take(u, columns, axis=1)[..., None, :]).sum(-1)
        each, unit = (xp.take(u, rows, axis=1) * acted).sum(-1), np.eye(len(self.low))
        own = self.kinetic_energy(u) + (self.local(wave, energy) * u * u).sum(-1)
        return own + each @ (unit[rows] + unit[columns])

    def system(self) -> Matrices:
        count = len(self.low)
        stiffness = _assembled(self.stiffness() / 2, np.arange(count), np.arange(count))
        coupling = _assembled(self.blocks, *_pairs(count))
        return Matrices(self, stiffness, coupling, joined(self.weights), self.status)


def places_in(panels: Panels, own: Rule) -> Array:
    """The ends of an element are sampled just inside it, to get one side of a jump; and r = 0 not.

    That node is left out of A, so any place within the element will do for it.
    """
    low, width = panels.low[:, None], panels.width[:, None]
    inward = np.zeros(len(own.points))
    inward[[0, -1]] = 1, -1
    shares = np.tile(own.points, (len(low), 1))
    shares[0, 0] = own.points[1] / 2
    return low + width * shares + inward * xp.minimum(NUDGE * (low + width), width * own.points[1])


def _kernel_blocks(
    domain: KernelDomain, panels: Panels, own: Rule, places: Array, orders: Array
) -> tuple[Array, Array]:
    """The blocks, and a status for each of the `orders`.

    A result samples K below the diagonal and its check above, so that any asymmetry is an error.
    """
    count, size = places.shape
    rows, columns = (x[:-count] for x in _pairs(count))
    shape, along = (len(rows), size, size), panels.width[:, None, None] * own.gauss[:, None]
    start, end = panels.low[:, None, None], stop_gradient(panels.low[-1] + panels.width[-1])
    outer = xp.broadcast_to(xp.take(places, rows, axis=0)[:, :, None], shape)
    inner = xp.broadcast_to(xp.take(places, columns, axis=0)[:, None, :], shape)
    r = xp.concatenate([outer, start + along * np.ones(size)]).ravel()
    s = xp.concatenate([inner, start + along * own.gauss]).ravel()
    r, s = (s, r) if size == CHECK_DEGREE + 1 else (r, s)
    if is_concrete(r):
        require_memory(8 * len(orders) * len(r), f"The kernel of {len(orders)} partial waves")
    pairs = mirror_pairs(end, FEW_PAIRS)
    values = domain.kernel(xp.concatenate([r, pairs[0]]), xp.concatenate([s, pairs[1]]), orders)
    unsymmetric = is_unsymmetric(*pairs, orders, values[:, len(r) :])

    values = values[:, : len(r)]
    finite = xp.isfinite(values)
    values = xp.where(finite, values, 0).reshape(len(orders), -1, size, size)
    weights = panels.width[:, None] * own.weights
    below = xp.take(weights, rows, axis=0)[:, :, None] * xp.take(weights, columns, axis=0)[:, None]
    # The first Gauss point leads, so that each of the two sums is one product of matrices.
    triangles = xp.moveaxis(values[:, len(rows) :], 2, 0).reshape(size, -1, size) @ own.inner
    triangles = (own.outer @ triangles.reshape(size, -1)).reshape(size, len(orders), count, size)
    triangles = xp.moveaxis(triangles, 0, 2) * panels.width[:, None, None] ** 2
    status = first(
        flag(unsymmetric, Status.UNSYMMETRIC), flag(~finite.all(1), Status.INVALID_POTENTIAL)
    )
    return xp.concatenate([values[:, : len(rows)] * below, triangles], axis=1), status


def forms_on(domain: KernelDomain, panels: Panels, orders: Array, degree: int) -> Forms:
    """The problem on these elements, with its kernel for the 1-D array of `orders`."""
    sound = (domain.kinetic > 0) & xp.isfinite(domain.kinetic) & (panels.width > 0).all()
    kinetic, own = xp.where(sound, domain.kinetic, 1.0), rule(degree)
    places = places_in(panels, own)
    finite = np.array(True) if domain.coulomb is None else xp.isfinite(domain.coulomb)
    coulomb = None if domain.coulomb is None else xp.where(finite, domain.coulomb, 0)

    def sampled(function: PotentialFunction) -> Array:
        nonlocal finite
        values = values_at(function, places.ravel(), domain.traced).reshape(places.shape)
        wall = stop_gradient(WALL * kinetic / domain.ends[1] ** 2)
        values = xp.where(xp.real(values) > wall, wall, values)
        finite = finite & xp.isfinite(values).all()
        return xp.where(xp.isfinite(values), values, 0)

    potential = sampled(domain.potential)
    spin_orbit = None if domain.spin_orbit is None else sampled(domain.spin_orbit)
    last, no = np.array([-1, -1, -2, -3]) % (degree + 1), np.array(False)
    near_end = xp.concatenate([domain.ends[1][None], xp.take(places[-1], last[1:])])
    site = Site(near_end, xp.take(potential[-1], last), None, kinetic, None, coulomb, no, no)
    blocks, faults = _kernel_blocks(domain, panels, own, places, orders)
    status = first(flag(~sound, Status.INVALID_PROBLEM), flag(~finite, Status.INVALID_POTENTIAL))
    return Forms(
        *panels[:2], places, potential, spin_orbit, orders, blocks, Decaying(site), status, faults
    )


def on_fewer_points(u: Array) -> Array:
    """A result's `u`, by element, at the points of its check."""
    return u @ rule(u.shape[-1] - 1).basis(rule(CHECK_DEGREE).points).T
