"""Reading a `NonLocal` problem into its local equation, with the kernel beside that."""

import operator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._core.arrays import Array, as_float, fetched, peek, record, static, xp
from .._core.control import stop_gradient
from .._core.status import MAX_L, Status, failure
from .._equation import evaluate
from .._equation.coupled import ASYMMETRY
from .._equation.non_local import Kernel, NonLocal
from .._equation.problems import Radial
from .domain import Domain
from .posing import domain_of

#: The pairs of radii at which a kernel is compared with its mirror image: once in each plain call,
#: and along with every sampling, which is all that `jit` has.
_MANY_PAIRS, FEW_PAIRS = 1024, 48
#: The steps of two sequences that fill a square evenly: the golden ratio's inverse, and √2 - 1.
_STRIDES = np.array([[(5**0.5 - 1) / 2], [2**0.5 - 1]])
#: How many l a kernel is tried at, if it has to be before the last one is known.
_FIRST_ORDERS = 8
#: Surveys take K(r, r) for a local potential, times this share of r_max. For the kernels of nuclear
#: physics that is within a small factor of ∫K(r, s) ds.
_SHADOW = 1 / 16


@record
class KernelDomain(Domain):
    """Its `potential` is the local one. It has no `change`: derivatives have their own check."""

    kernel: Kernel = static(default=None)
    #: The least l of the call.
    least_l: int = static(default=0)

    def shadowed(self, orders: np.ndarray) -> Domain:
        """For surveys of narrow features: V with the diagonal of the kernel for these l."""

        def potential(r: Array) -> Array:
            rows = self.kernel(r, r, orders)
            # A kernel that is not finite fails only the l for which it is not.
            rows = xp.where(xp.isfinite(rows), rows, 0)
            return evaluate(self.potential, r) + _SHADOW * self.ends[1] * rows.mean(0)

        return replace(self, potential=potential)

    def as_posed(self) -> Domain:
        """This is what the driver probes between the nodes of a reused grid."""
        return self.shadowed(np.array([self.least_l]))

    def without_derivatives(self) -> Domain:
        plain = Domain.without_derivatives(self)
        return replace(plain, kernel=self.kernel.without_derivatives()) if self.traced else plain


def mirror_pairs(r_max: Array, count: int) -> tuple[Array, Array]:
    """r and s for `count` points and then their mirror images.

    They crowd towards the origin and the diagonal, where a kernel does most.
    """
    x, y = (np.arange(1, count + 1) * _STRIDES) % 1
    r, s = x**2, x**2 * (1 - y**3)
    return r_max * np.append(r, s), r_max * np.append(s, r)


def is_unsymmetric(r: Array, s: Array, l: Array, values: Array) -> Array:
    """For each l, from the `values` at the `mirror_pairs`. If they are known to be, it raises."""
    one, other = xp.split(fetched(stop_gradient(values)), 2, axis=1)
    largest = xp.where(xp.isfinite(one), abs(one), 0).max()
    excess = xp.where(xp.isfinite(one - other), abs(one - other), 0) - ASYMMETRY * largest
    known: list[Any] = [peek(x) for x in (excess, r, s, l, one, other)]
    if all(x is not None for x in known) and (known[0] > 0).any():
        excess, r, s, l, one, other = known
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        raise failure(
            Status.UNSYMMETRIC,
            f"The kernel is not symmetric: for l = {l[i]:g}, K({r[j]:.6g}, {s[j]:.6g}) is "
            f"{one[i, j]:.10g} and K({s[j]:.6g}, {r[j]:.6g}) is {other[i, j]:.10g}. Make the two "
            "equal, with no complex conjugate. The kernel acts on u, which is r times the radial "
            "function, so one that was written for that function needs the factor r·s.",
        )
    return (excess > 0).any(1)


def _orders(l: Any) -> np.ndarray:
    """The valid ones among a call's values of `l`, or the first few if those are not known."""
    if l is None or (known := peek(as_float(l, "l"))) is None:
        return np.arange(_FIRST_ORDERS)
    valid = np.unique(known[(known >= 0) & (known <= MAX_L) & (known % 1 == 0)])
    return valid if valid.size else np.zeros(1)


def kernel_domain(
    problem: NonLocal, l: Any, spin_orbit: Any = None, l_max: int | None = None
) -> KernelDomain:
    """`l` is that of the call. It is None for a sum of partial waves, which may have an `l_max`."""
    kernel, orders = Kernel(problem.kernel), _orders(l)
    orders = orders if l_max is None else orders[: max(operator.index(l_max), 0) + 1]
    end = fetched(stop_gradient(as_float(problem.r_max, "r_max")))
    r, s = mirror_pairs(end, _MANY_PAIRS)
    # These values also show the kernel's type, and what traces it.
    values = kernel(r, s, orders)
    is_unsymmetric(r, s, orders, values)
    points = getattr(problem.kernel, "breakpoints", ())
    local = domain_of(problem._local, Radial, spin_orbit=spin_orbit, others=[values], points=points)
    own = {field.name: getattr(local, field.name) for field in fields(local)}
    return replace(KernelDomain(**own, kernel=kernel, least_l=int(orders[0])), change=None)
