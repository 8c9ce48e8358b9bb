"""Making the ends of a problem regular and finite, as its grid remembers or as planned now."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._boundaries import contour, cuts, layers, rays, state_cuts, traced_cuts, wave_cuts
from .._boundaries.beyond import landmarks_beyond
from .._boundaries.boundary import Contour, Cut, Cuts, Layer, Layers, Ray
from .._boundaries.cut_off import cut_off
from .._boundaries.domain import Domain
from .._boundaries.mapped import mapped
from .._core.arrays import Array, T, as_float, peek, to_numpy, xp
from .._core.control import stop_gradient
from .._core.status import MAX_L, MAX_N, NEEDS_GRID, NeedsGrid, warn
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._propagators.base import ChainMethod, Method
from .._propagators.collocation import Panelwise
from .._propagators.differences.scheme import DifferenceScheme
from .._propagators.layered import Layered
from .._propagators.perturbation.method import Perturbation
from .._propagators.ray import scaled
from .arguments import Options


def known_values(value: Any, name: str) -> np.ndarray:
    if (known := peek(as_float(value, name, allow_complex=name == "guess"))) is None:
        raise NeedsGrid(NEEDS_GRID)
    return known.ravel()


def _indices(value: Any, name: str) -> np.ndarray:
    """The valid ones of `l` or `n`, of which there is at least one."""
    known = known_values(value, name)
    valid = known[
        (known >= (-0.5 if name == "l" else 0)) & (known <= (MAX_L if name == "l" else MAX_N))
    ]
    return valid if valid.size else np.zeros(1)


def _highest(value: Any, name: str) -> Array:
    """The highest valid `l` or `n`, also of tracers."""
    x = stop_gradient(as_float(value, name))
    return xp.where(x <= (MAX_L if name == "l" else MAX_N), x, 0).max(initial=0)


def _remembered(options: Options, kind: type[T]) -> tuple[T | None, T | None]:
    """The plans of this `kind` that a given grid has for its ends."""
    plans = options.grid._boundaries if isinstance(options.grid, Grid) else (None, None)
    left, right = (plan if isinstance(plan, kind) else None for plan in plans)
    return left, right


def _plain(domain: Domain) -> Domain:
    """`domain` as a planner needs it."""
    if not domain.concrete:
        raise NeedsGrid(NEEDS_GRID)
    return domain.without_derivatives()


def _certified(plain: Domain, side: int, plan: cuts.Planner) -> Cut:
    """The cut, moved out for any narrow feature beyond it that matters."""
    sign, known = 2 * side - 1, set[float]()
    cut = plan(plain, sign)
    while not known >= (found := set(landmarks_beyond(plain, sign, cut))):
        known, before = known | found, cut
        cut = plan(plain.with_boundary(side, landmarks=tuple(sorted(known))), sign)
        if cut.near < 1.5 * before.near:
            break
    return cut


def _cuts_for(domain: Domain, options: Options, planner: Callable[[float], cuts.Planner]) -> Cuts:
    if options.grid is not None:
        given = _remembered(options, Cut)
        if tuple(cut is not None for cut in given) != domain.infinite:
            raise ValueError(
                "An infinite range takes no equal steps, and no grid that was made for other ends. "
                "Choose one for this problem with grid=None, or give it finite ends."
            )
        return given
    if options.tol is None:
        raise NeedsGrid(NEEDS_GRID)
    plain, plan = _plain(domain), planner(options.tol)
    left, right = (_certified(plain, i, plan) if domain.infinite[i] else None for i in (0, 1))
    return left, right


def _with_cuts(
    domain: Domain,
    options: Options,
    planner: Callable[[float], cuts.Planner],
    waves: bool,
    traced: Callable[[], Cuts] | None = None,
) -> Domain:
    """`domain` with its infinite ends cut off, where the `planner` for a tolerance says.

    For the `waves` of one radial channel, energies then count from the limit of V. Under `jit` the
    cuts are the `traced` ones, if there are such.
    """
    if not any(domain.infinite):
        return domain
    found = traced() if options.traced and traced else _cuts_for(domain, options, planner)
    shifted = waves and domain.radial and domain.channels is None
    result = domain.after(lambda posed: cut_off(posed, found, shifted))
    if options.grid is not None or options.traced:
        return result
    declared, charge = peek(domain.coulomb or 0.0), peek(result.coulomb or 0.0)
    if declared and charge is not None and abs(charge - declared) > 1e-6 * abs(declared):
        warn(
            f"coulomb = {declared:g} is not used: on an infinite range the 1/r term is taken from "
            f"the potential, where it is {charge:.6g}. Add the term to the potential."
        )
    return result


def for_waves(
    domain: Domain, options: Options, energy: Any, l: Any = 0, name: str = "energy"
) -> Domain:
    """For scattering. `l` is None if it is not known yet, and complex energies are poles."""

    def planner(tol: float) -> cuts.Planner:
        energies = known_values(energy, name)
        waves = np.array([0, 1e6]) if l is None else _indices(l, "l")
        return wave_cuts.for_waves(energies, waves, tol, np.iscomplexobj(energies))

    def traced() -> Cuts:
        energies = stop_gradient(as_float(energy, name)).reshape(-1)
        plan = partial(traced_cuts.for_waves, domain, energy=energies, l=_highest(l, "l"))
        left, right = (
            plan(sign, tol=options.goal) if infinite else None
            for sign, infinite in zip((-1, 1), domain.infinite, strict=True)
        )
        return left, right

    traceable = l is not None and not np.iscomplexobj(energy)
    return _with_cuts(domain, options, planner, True, traced if traceable else None)


def for_poles(domain: Domain, options: Options, guess: Any, l: Any) -> Domain:
    """With complex rays for the tails that cannot be cut off."""
    if domain.channels is not None:
        path = _remembered(options, Contour)[1]
        if options.grid is None:
            path = contour.contour_for(_plain(domain), known_values(guess, "guess"))
        if path is not None:
            return contour.along(domain, path)
        return for_waves(domain, options, guess, l, "guess")
    found = _remembered(options, Ray)
    if options.grid is None and any(domain.infinite):
        guesses, most = known_values(guess, "guess"), _indices(l, "l").max()
        found = rays.plan(_plain(domain), guesses, most * domain.radial) or found
    if any(found) and all(domain.infinite[side] for side in (0, 1) if found[side]):
        domain = domain.after(lambda posed: scaled(posed, found))
    return for_waves(domain, options, guess, l, "guess")


def unseen_phase(domain: Domain, wave: PartialWave, energy: Array) -> Array | None:
    """About the phase from a power tail, for the waves that turn back before they reach the cut.

    A result and its check would both miss that.
    """
    if (cut := domain.right.cut) is None or np.isinf(cut.power):
        return None
    energy, kinetic, charge = stop_gradient((energy, domain.kinetic, domain.coulomb))
    k, order = xp.sqrt(energy / kinetic), 0.5 + (0 if wave.l is None else wave.l)
    eta = 0.0 if charge is None else charge / (2 * kinetic * k)
    rho = eta + xp.sqrt(eta**2 + order**2)
    ratio = k * cut.near / rho
    return to_numpy(xp.where(ratio < 1, cut.strength * ratio ** (cut.power - 2) / rho, 0))


def for_length(domain: Domain, options: Options, channel: int = 0) -> Domain:
    def traced() -> Cuts:
        return None, traced_cuts.for_length(domain, options.goal)

    return _with_cuts(domain, options, partial(wave_cuts.for_length, channel=channel), True, traced)


def _layered(
    domain: Domain, options: Options, plan: Callable[[Domain], Layers | None]
) -> Domain | None:
    """A line with layers for its bound states, if it needs any."""
    if domain.radial or options.traced:
        return None
    found = plan(_plain(domain)) if options.grid is None else _remembered(options, Layer)
    if not found or not any(found):
        return None
    if (
        options.grid is not None
        and tuple(bool(x and x.folds > 0) for x in found) != domain.infinite
    ):
        return None
    return domain.after(lambda posed: mapped(posed, found))


def for_levels(
    domain: Domain, options: Options, n: Any, l: Any, highest: Callable[[], float]
) -> Domain:
    """`highest` solves roughly for the highest of the levels."""

    def planner(tol: float) -> cuts.Planner:
        return state_cuts.for_levels(_indices(n, "n").max(), _indices(l, "l").max(), tol, highest)

    def traced() -> Cuts:
        if domain.channels is not None:
            raise NeedsGrid(NEEDS_GRID)
        return traced_cuts.for_levels(domain, _highest(n, "n"), _highest(l, "l"), options.goal)

    layered = _layered(domain, options, lambda plain: layers.plan(plain, _indices(n, "n").max()))
    return layered or _with_cuts(domain, options, planner, False, traced)


def for_count(domain: Domain, options: Options, below: Any, l: Any) -> Domain:

    def highest() -> float:
        return np.nanmax(known_values(below, "below"), initial=-np.inf)

    def planner(tol: float) -> cuts.Planner:
        return state_cuts.for_count(highest(), _indices(l, "l").min(), tol)

    layered = _layered(domain, options, lambda plain: layers.plan(plain, None, highest()))
    return layered or _with_cuts(domain, options, planner, False)


def method_for(domain: Domain, method: Method) -> Method:
    """`method`, with collocation for any layer, and sectors for any long tail."""
    if domain.chart is not None and isinstance(method, ChainMethod):
        return Layered(method, Panelwise(), (bool(domain.left.layer), bool(domain.right.layer)))
    left, right = (bool(end.cut and end.cut.long) for end in domain.boundaries)
    if (left or right) and isinstance(method, DifferenceScheme):
        return Layered(method, Perturbation(), (left, right))
    return method
