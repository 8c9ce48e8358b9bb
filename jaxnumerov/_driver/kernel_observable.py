"""What the observables of a non-local equation share.

Each is stationary in u, so an error or a change in the matrix A moves it by u·δA·u. With u scaled
to make that a share of the result's scale, one number serves the planner, the check of derivatives
and the warning that a kernel has not ended.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._boundaries.kernels import KernelDomain
from .._core.arrays import EPS, Array, in_jax, peek, staging
from .._core.derivatives import opened
from .._core.programs import as_one_kernel
from .._equation.waves import PartialWave
from .._plan.grid import Grid, edges_of
from .._plan.panels import Panels, panels_of
from .._plan.profile import PlannedChange, Profile
from .._propagators.base import Method, Resolution
from .._propagators.lobatto.forms import Forms, by_element, forms_on, on_fewer_points
from .._propagators.lobatto.method import KernelProfile, Lobatto
from .._propagators.lobatto.rule import CHECK_DEGREE, DEGREE
from .arguments import Options, options_of
from .batching import Load
from .measure import Inputs
from .observable import Accuracy, Given, Observable, Values

#: The numbers in the matrices of the lanes that are solved at once.
_PIECE = 2**21
#: The elements that `jit` gets without a grid. Perey and Buck's kernel on lead takes 10 equal ones
#: for the default `tol`.
_CAPACITY = 12
#: The planner solves the lowest and the highest lane of this many l.
_PLANNED_ORDERS = 4
#: The share of u·A·u that an element has is right to this many units in the last place, which
#: is about the largest slope of its polynomials.
_ROUND_OFF = 256


class States(NamedTuple):
    """The solutions that a result stands on."""

    energy: Array
    #: (lanes, nodes) scaled so that u·δA·u is the change of the result over its scale.
    u: Array


def kernel_options(
    method: str | Method | None, tol: float | None, grid: Any, throw: bool
) -> Options:
    # pl4 is what the solvers' signatures have for a method that was left out.
    if method not in (None, "pl4", Lobatto.name):
        raise ValueError(
            f"method={method!r} takes steps along r, which cannot solve an equation with a kernel. "
            "A NonLocal problem is solved on Lobatto elements: leave method out."
        )
    options = options_of(Lobatto(), tol, grid, throw)
    # Edges are chosen by trial solves, which would take long to compile.
    count = options.capacity or _CAPACITY
    return options._replace(grid=count, capacity=count) if options.traced else options


def elements_of_grid(domain: Domain, grid: Grid) -> Panels:
    return panels_of(grid._segments, edges_of(grid._edges, domain), 1, None)


def orders_of(wave: PartialWave) -> Array:
    """The l at which the kernel is needed."""
    if wave.l is None:
        return np.zeros(1)
    return wave.l if (known := peek(wave.l)) is None else np.unique(known)


def in_one_program(domain: Domain, make: Callable[[], Any]) -> Any:
    """`make()`. Under plain `grad` or `vmap`, each of its operations would compile on its own."""
    if not domain.traced or staging():
        return make()
    return as_one_kernel(*opened(make))


def sample_forms(domain: Domain, grid: Grid, wave: PartialWave, degree: int = DEGREE) -> Forms:
    assert isinstance(domain, KernelDomain)
    orders = orders_of(wave)
    return in_one_program(
        domain, lambda: forms_on(domain, elements_of_grid(domain, grid), orders, degree)
    )


def lanes_load(grid: Grid, degree: int = DEGREE) -> Load:
    numbers = (degree * grid.steps) ** 2
    return Load(0, numbers, width=max(_PIECE // numbers, 1))


def discrepancy(
    forms: tuple[Forms, Forms], wave: PartialWave, states: States
) -> tuple[Array, Array]:
    """(lanes, elements) u·A·u on a result's points, and by how much that on its check's differs."""
    u = by_element(states.u, len(forms[0].low))
    action = forms[0].action(wave, states.energy, u)
    return action, forms[1].action(wave, states.energy, on_fewer_points(u)) - action


def _few(inputs: Inputs, key: np.ndarray) -> Inputs:
    """For a few l, the lanes that come first and last by this `key`."""
    l = np.broadcast_to(inputs.wave.orders(), key.shape)
    orders = np.unique(l)
    spread = np.linspace(0, 1, _PLANNED_ORDERS) ** 1.5 * (len(orders) - 1)
    rows = [np.flatnonzero(l == order) for order in orders[spread.round().astype(int)]]
    return inputs.pick(np.unique([row[np.argsort(key[row])[[0, -1]]] for row in rows]))


@dataclass(frozen=True)
class KernelObservable(Observable[Given, Values]):
    duals = False
    #: What the loss of the kernel beyond r_max does to the results, for a message.
    effect: ClassVar[str] = "changes phase shifts by up to about {:.0e}"

    @abstractmethod
    def states(self, domain: Domain, given: Given, root: Any) -> States:
        """From what `search` has found."""

    def profile(
        self,
        domain: Domain,
        tol: float,
        wave: PartialWave,
        given: Given,
        change: PlannedChange | None = None,
    ) -> Profile:
        assert isinstance(domain, KernelDomain) and not in_jax(wave)
        wave, own = _few(Inputs(wave, given), np.asarray(getattr(given, "energy", given)))
        orders, accuracy = np.unique(wave.orders()), Accuracy(np.array(tol), np.array(tol))

        def errors(panels: Panels) -> np.ndarray:
            fine, coarse = (forms_on(domain, panels, orders, x) for x in (DEGREE, CHECK_DEGREE))
            system: Any = fine.system()
            root = self.search(system, wave, own, None, accuracy, False)
            states = self.states(domain, own, root)
            size = fine.kinetic_energy(by_element(abs(states.u), len(panels.low)))
            action, change = discrepancy((fine, coarse), wave, states)
            excess = abs(change) - _ROUND_OFF * EPS * (size + abs(action))
            sound = (fine.fault(wave) == 0)[:, None]
            return np.fmax.reduce(np.where(sound, excess, 0), 0, initial=0)

        return KernelProfile(domain, tol, orders, errors)

    def sample(
        self, domain: Domain, grid: Grid, method: Method, wave: PartialWave, resolution: Resolution
    ) -> Forms:
        """The check keeps the elements and lowers their degree: halving would cost eightfold."""
        return sample_forms(
            domain, grid, wave, CHECK_DEGREE if resolution.refinement > 1 else DEGREE
        )

    def load(self, domain: Domain, grid: Grid, refinement: int) -> Load:
        return lanes_load(grid, CHECK_DEGREE if refinement > 1 else DEGREE)
