"""Transmission and reflection on a line.

The transmitted wave exp(ik′x) is carried from the right end to the left, where it is split into
(exp(ikx) + r·exp(-ikx))/t.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._boundaries import layers
from .._boundaries.domain import Domain
from .._boundaries.posing import domain_of
from .._boundaries.truncation import check_transmission
from .._core.arrays import Array, square_modulus, xp
from .._core.control import lenient, stop_gradient
from .._core.status import Status, first, flag
from .._driver import boundaries
from .._driver.arguments import elements_of, energy_argument, options_of
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Observable, Outcome, within_reach
from .._driver.results import Result
from .._driver.sampling import System
from .._driver.solve import Job, solve
from .._equation import Line
from .._equation.waves import PartialWave, State
from .._plan.grid import Grid
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.base import Method
from .._propagators.chain import from_right

#: On a chosen grid, amplitudes down to this size are within `tol` in proportion to it.
_SMALLEST = 1e-100
#: An amplitude above this that passed a barrier too steep for the grid cannot be trusted.
_VISIBLE = 1e-10


class Transmission(Result):
    """The result of `transmission`. `error` bounds `probability`, `t` and `r`.

    >>> step = jn.Line(lambda x: jnp.where(x < 0, 0.0, 3.0), -1.0, 1.0, breakpoints=[0.0])
    >>> print(f"{jn.transmission(step, 4.0).r.real:.8f}")
    0.33333333
    """

    probability: Float[jax.Array, "..."]
    t: Complex[jax.Array, "..."]
    r: Complex[jax.Array, "..."]


class _Values(NamedTuple):
    probability: Any
    t: Any
    r: Any


@dataclass(frozen=True)
class _Transmission(Observable[Array, _Values]):
    #: Whether t must be right in proportion to its size.
    relative: bool
    sweeps, footprint = 4, 8.0

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        return Needs(
            np.asarray(given), np.zeros(1), open_ends=(0, -1), tunnelling=-2 * np.log(_SMALLEST)
        )

    def evaluate(
        self, system: System, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[_Values]:
        equation, sites = system.equation(wave), (system.left.site, system.right.site)
        energy, status = within_reach(equation, given)
        (low, high), ends = (site.r[0] for site in sites), [site.coefficients(0) for site in sites]
        squares = [(energy * weight - v + 0j) / kinetic for v, kinetic, weight in ends]
        # The slope in a state is that many times u′.
        first_slope, last_slope = (kinetic / system.kinetic for _, kinetic, _ in ends)
        arrives = (given * ends[0][2] > ends[0][0].real) | (status != 0)
        left = xp.sqrt(xp.where(squares[0].real > 0, squares[0], 1))
        right = xp.where(squares[1] == 0, 0, xp.sqrt(xp.where(squares[1] == 0, 1, squares[1])))
        u, du, log = from_right(
            equation.at(energy), State(xp.ones_like(right), -1j * right * last_slope)
        ).pick(0)
        incident, reflected = (u + sign * du / (left * first_slope) for sign in (-1j, 1j))
        size = 2 * xp.exp(-log) / incident
        values = _Values(
            right.real * last_slope / (left.real * first_slope) * square_modulus(size),
            # Under a closed right end, t is the amplitude at x_max: exp(κ·x_max) could overflow.
            size * xp.exp(1j * (left.real * low - right.real * high)),
            reflected / incident * xp.exp(2j * left.real * low),
        )
        size = abs(stop_gradient(size))
        scales = _Values(1.0, xp.clip(size, _SMALLEST, 1) if self.relative else 1.0, 1.0)
        blurred = (energy < equation.floor()) & (size > _VISIBLE) & (right.real > 0)
        status = first(
            flag(~arrives, Status.INVALID_ENERGY), status, flag(blurred, Status.COARSE_GRID)
        )
        return Outcome(
            values, scales, status, 16 + 4 * stop_gradient(abs(left * low) + abs(right.real * high))
        )


def open_line(line: Line, solver: str) -> Domain:
    """The domain of a line whose ends let waves pass."""
    domain = domain_of(line, Line)
    if any(end.condition is not None for end in domain.boundaries):
        raise ValueError(
            f"For {solver} both ends of a Line are open. left= and right= apply to bound states "
            "only: leave them out."
        )
    if domain.medium and domain.concrete:
        plain = domain.without_derivatives()
        for index in (
            i for i in (0, 1) if not domain.infinite[i] and layers.is_degenerate(plain, i)
        ):
            raise ValueError(
                f"For {solver}, kinetic and weight keep their values beyond an end, but at x = "
                f"{plain.ends[index]:g} one of them vanishes or is infinite. Move that end inward."
            )
    return domain


@lenient
def transmission(
    line: Line,
    energy: ArrayLike,
    *,
    method: str | Method = "pl4",
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Transmission:
    """Scattering of a wave from the left: exp(ikx) + r·exp(-ikx) there, t·exp(ik′x) on the right.

    The probability is |t|²·v′/v for the speeds v ∝ kinetic·k, or 0 below V at the right end. The
    results have the shape of `energy`, which must exceed V at the left end. The other arguments are
    those of `phase_shifts`.

    >>> barrier = jn.Line(lambda x: 2 / jnp.cosh(x) ** 2, -20.0, 20.0)
    >>> print(jn.transmission(barrier, [1.0, 4.0]).probability.round(6))
    [0.11579  0.985992]
    """
    options, domain = options_of(method, tol, grid, throw), open_line(line, "transmission")
    domain = boundaries.for_waves(domain, options, energy)
    energies = energy_argument("energy", energy, domain, positive=False)
    elements = elements_of(energies)
    chosen = options.grid is None or (isinstance(options.grid, Grid) and not options.grid._equal)
    inputs = Inputs(PartialWave(), elements.flat(energies.safe))
    answer = solve(Job(_Transmission(chosen), domain, elements, inputs), options)
    check_transmission(domain, inputs.given)
    return Transmission(
        *map(answer.shown, answer.values), **answer.common(xp.stack(answer.errors).max(0))
    )
