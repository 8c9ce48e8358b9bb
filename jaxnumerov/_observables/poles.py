"""Poles of the S-matrix: zeros, at complex k, of the Wronskian of u with the outgoing wave H⁺."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._boundaries import channel_truncation as coupled_tails
from .._boundaries.ends.scattering import Outgoing
from .._boundaries.posing import coupled_domain, domain_of
from .._boundaries.truncation import check_phases, check_transmission
from .._core.arrays import Array, as_float, is_complex, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.roots import implicit
from .._core.status import FINE, Status, first, flag
from .._driver import boundaries
from .._driver.arguments import Options, elements_of, energy_argument, index_argument, options_of
from .._driver.channel_observable import coupled_options, require_own_l
from .._driver.measure import Inputs
from .._driver.observable import Accuracy, Observable, Outcome, within_reach
from .._driver.results import Result
from .._driver.sampling import System
from .._driver.solve import Job, solve
from .._equation import Line, Radial
from .._equation.coupled import Coupled
from .._equation.waves import PartialWave, State
from .._plan.grid import Grid
from .._plan.needs import Needs
from .._plan.profile import Profile
from .._propagators.base import Method, Propagator
from .._propagators.chain import from_left
from .._propagators.ray import Scaled
from .._roots import channel_poles as coupled
from .._roots.pole_search import PoleRoot, PoleValues, judged_pole, pole_needs, search_pole
from .._solutions.wronskian import regular, transit, wronskian
from .._special.outgoing import free_outgoing
from .line_poles import LinePole
from .transmission import open_line
from .widths import narrow_width


class Poles(Result):
    """The result of `poles`: `energy` is E - iΓ/2, and `width` is Γ.

    >>> barrier = jn.Radial(lambda r: 7.5 * r**2 * jnp.exp(-r), 40.0, kinetic=0.5)
    >>> print(f"{jn.poles(barrier, 3.4).width:.7f}")
    0.0255490
    """

    energy: Complex[jax.Array, "..."]
    width: Float[jax.Array, "..."]


def _jost(
    system: System, equation: Propagator, wave: PartialWave, guess: Array, k: Array
) -> tuple[Array, Array]:
    """The Wronskian as value·exp(log), where `log` is real and has no derivative."""
    energy, _ = within_reach(equation, system.kinetic * k**2)
    end = system.right
    if isinstance(end, Scaled) or end.site.coulomb is not None:
        u, du, log = from_left(equation.at(energy), system.left.state(wave, energy)).pick(-1)
        if isinstance(end, Scaled):
            drift = transit(*stop_gradient((system, wave, guess))).sum(0)
            log, slope = log + drift * (energy - guess), end.slope(wave, energy)
        else:
            log, slope = log + 1j * k * system.r_max, Outgoing(end.site).slope(wave, k)
        scale = stop_gradient(xp.real(log))
        return (du - u * slope) * xp.exp(log - scale), scale
    dense = regular(system, equation, wave, energy)
    # The origin itself is an edge only for s waves, whose H⁺ is regular there.
    edges = xp.where(dense.edges > 0, dense.edges, 1e-30 * system.r_max)
    slope, log = free_outgoing(wave.l, 1j * k * xp.concatenate([edges, dense.r.reshape(-1, 1)]))
    count = len(edges)
    at_edges, inner = (
        dense.solution.log + log[:count],
        dense.solution.log[:-1] + log[count:].reshape(dense.u.shape),
    )
    scale = stop_gradient(xp.real(at_edges)).max(0)
    f = xp.exp(at_edges - scale)
    return wronskian(dense, State(f, f * slope[:count] / edges), xp.exp(inner - scale)), scale


def _vanishing(k: Array, args: tuple[System, PartialWave, Array]) -> Array:
    system, wave, guess = args
    return _jost(system, system.equation(wave), wave, guess, k)[0]


@dataclass(frozen=True)
class _Pole(Observable[Array, PoleValues]):
    dense, sweeps, footprint = True, 16, 8.0

    def needs(self, profile: Profile, wave: PartialWave, given: Array) -> Needs:
        return pole_needs(profile, wave, given)

    def search(
        self,
        system: System,
        wave: PartialWave,
        given: Array,
        near: PoleRoot | None,
        accuracy: Accuracy,
        judged: bool,
    ) -> PoleRoot:
        pair, end, start = (
            wave.tiled(2),
            Outgoing(system.right.site),
            xp.sqrt(given / system.kinetic),
        )
        equation = system.equation(pair)
        root = search_pole(
            partial(_jost, system, equation, pair, xp.tile(given, 2)),
            start if near is None else near.k,
            accuracy,
        )
        k, top = root.k, equation.ceiling()[: len(given)]
        scaled = isinstance(system.right, Scaled)
        status = first(
            end.status_at(start),
            system.left.status(wave, given),
            flag(given.real > top, Status.COARSE_GRID),
            root.status,
            flag(xp.real(system.kinetic * k**2) > top, Status.NO_ROOT),
            end.status_at(k),
            system.right.status(wave, system.kinetic * k**2) if scaled else FINE,
            flag((end.site.coulomb is not None) & (k.real < -k.imag / 4), Status.OUT_OF_RANGE),
        )
        return root._replace(status=status)

    def evaluate(
        self, system: System, wave: PartialWave, given: Array, root: PoleRoot, accuracy: Accuracy
    ) -> Outcome[PoleValues]:
        energy = system.kinetic * implicit(_vanishing, root.k, (system, wave, given)) ** 2
        by_flux = partial(narrow_width, system, wave, xp.real(energy))
        real = not is_complex(system.at_nodes.potential)
        excess = energy - system.right.site.potential[0] * isinstance(system.right, Scaled)
        return judged_pole(energy, excess, root, accuracy, by_flux if real else None)


def _coupled_poles(problem: Coupled, guess: ArrayLike, options: Options) -> Poles:
    domain = boundaries.for_poles(
        coupled_domain(problem._system()),
        options,
        as_float(guess, "guess", allow_complex=True) + 0j,
        0,
    )
    elements = elements_of(
        guesses := energy_argument("guess", guess, domain, positive=False, complex_=True)
    )
    inputs = Inputs(PartialWave(), stop_gradient(elements.flat(guesses.safe)))
    answer = solve(Job(coupled.Pole(), domain, elements, inputs), options)
    found = xp.where(answer.ok, to_numpy(stop_gradient(answer.values.energy)), np.nan)
    coupled_tails.check_phases(domain, found)
    return Poles(*map(answer.shown, answer.values), **answer.common(answer.errors.energy))


@lenient
def poles(
    problem: Radial | Line | Coupled,
    guess: ArrayLike,
    l: ArrayLike = 0,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Poles:
    """The pole E - iΓ/2 of the S-matrix, where u is purely outgoing, nearest to `guess`.

    `guess` is real or complex, and broadcasts with `l`. `tol` is relative to |E|, for the width
    too. With a real potential, a width also has six digits of its own, however small it is. On a
    `Line`, u is outgoing at both ends, or decays into one that is closed at the guess. For a
    `Coupled` problem, it is outgoing in the channels that are open at Re E. The other
    arguments are those of `phase_shifts`.

    >>> barrier = jn.Radial(lambda r: 7.5 * r**2 * jnp.exp(-r), 40.0, kinetic=0.5)
    >>> print(f"{jn.poles(barrier, 3.4 - 0.01j).energy:.6f}")
    3.426390-0.012774j
    """
    if isinstance(problem, Coupled):
        require_own_l(l)
        return _coupled_poles(problem, guess, coupled_options(method, tol, grid, throw))
    options, line = options_of(method, tol, grid, throw), isinstance(problem, Line)
    domain = (
        open_line(problem, "poles")
        if isinstance(problem, Line)
        else domain_of(problem, Radial, Line)
    )
    domain = boundaries.for_poles(
        domain, options, as_float(guess, "guess", allow_complex=True) + 0j, l
    )
    guesses = energy_argument("guess", guess, domain, positive=not line, complex_=True)
    orders = index_argument("l", l)
    elements = elements_of(guesses, orders)
    inputs = Inputs(elements.wave(orders, domain), stop_gradient(elements.flat(guesses.safe)))
    answer = solve(Job(LinePole() if line else _Pole(), domain, elements, inputs), options)
    found = xp.where(answer.ok, to_numpy(stop_gradient(answer.values.energy)), np.nan)
    (check_transmission if line else check_phases)(domain, found)
    energy, width = domain.absolute(answer.values.energy), answer.values.width
    return Poles(answer.shown(energy), answer.shown(width), **answer.common(answer.errors.energy))
