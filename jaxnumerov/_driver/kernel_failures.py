"""The causes of a failure that only an equation with a kernel can have."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._core.arrays import to_numpy
from .._core.control import stop_gradient
from .._core.status import IMPRECISE, SolveError, Status
from .._propagators.lobatto.method import Lobatto
from .arguments import Options
from .kernel_observable import sample_forms
from .solve import Job, _equal_grid

#: A redundant solution is looked for on this many elements, which resolve an atomic orbital, and
#: in that many of the lowest partial waves, which hold all occupied orbitals.
_ELEMENTS, _ORDERS = 16, 8
#: It solves the equation to this share of the energy, and its intensity at r_max is below that
#: share of its peak. A level of the box that is so near by chance has an intensity near 1.
_NEAR, _CONFINED = 1e-3, 1e-6

_ROUGH = (
    "A kernel must also be smooth, but for r = s and the breakpoints in r or s. That of PereyBuck "
    "is not if its potential has a jump or a kink. A form factor that is infinite at r = 0 "
    "converges slowly, and needs a larger tol."
)
_HAS_REDUNDANT = (
    "The equation at energy = {energy:.10g}, l = {l:g} has a redundant solution, or nearly so: a "
    "function φ that solves it and dies away within r_max, as an occupied orbital does in an "
    "exchange kernel. Any multiple of φ can be added to u, so u and the multiple of π in δ are not "
    "determined. Add -c·φ(r)·φ(s) to the kernel of that l, with a positive c of the size of the "
    "other energies. That makes u orthogonal to φ, and leaves S as it is. If φ exists at this "
    "energy alone, it is a very narrow resonance: move the energy, or raise tol."
)


def _redundancy(job: Job) -> str:
    """The message, if A has a null vector short of r_max, at the least energy of some l."""
    domain, inputs = job.domain.without_derivatives(), to_numpy(stop_gradient(job.inputs))
    grid = _equal_grid(min(_ELEMENTS + len(domain.breakpoints), Lobatto.most), domain, Lobatto())
    energies, orders = np.broadcast_arrays(
        getattr(inputs.given, "energy", inputs.given), inputs.wave.orders()
    )
    for l in np.unique(orders)[:_ORDERS]:
        lane = np.atleast_1d(np.where(orders == l, energies, np.inf).argmin())
        wave, energy = inputs.pick(lane).wave, energies[lane]
        system = sample_forms(domain, grid, wave).system()
        root = np.sqrt(system.weights)
        matrix = np.asarray(system.matrix(wave, energy))[0] / np.outer(root, root)
        _, residuals, vectors = np.linalg.svd(matrix)
        intensity = abs(vectors[-1] / root) ** 2
        scale = max(energy[0], system.kinetic / system.r_max**2)
        if residuals[-1] < _NEAR * scale and intensity[-1] < _CONFINED * intensity.max():
            return _HAS_REDUNDANT.format(energy=energy[0], l=l)
    return ""


@contextmanager
def naming_causes(job: Job, options: Options) -> Iterator[None]:
    """Give a `SolveError` of this `job` the cause that its kernel may have."""
    try:
        yield
    except SolveError as error:
        searched = error.status in IMPRECISE and job.domain.concrete and not job.observable.bound
        if searched and (message := _redundancy(job)):
            raise SolveError(message, error.status) from None
        if options.grid is None and error.status in (Status.COARSE_GRID, Status.NO_CONVERGENCE):
            raise SolveError(f"{error} {_ROUGH}", error.status) from None
        raise
