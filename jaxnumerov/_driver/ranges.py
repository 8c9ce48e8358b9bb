"""Closing an infinite or singular range: as the grid remembers it, or else as planned now."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.arrays import Array, as_float, peek, released, xp
from .._core.control import stop_gradient
from .._core.status import MAX_L, MAX_N, warn
from .._grids.grid import Grid
from .._methods.base import Method, PartialWave
from .._methods.collocation import Panelwise
from .._methods.differences import DifferenceScheme
from .._methods.flanked import Flanked
from .._methods.perturbation import Perturbation
from .._problems import Domain
from .._problems.chart import Flanks
from .._problems.domain import Cut, Reach
from .._ranges import flanks, reach, scaling
from .._ranges.beyond import landmarks_beyond
from .._ranges.charted import charted
from .._ranges.closed import closed
from .._ranges.scaling import scaled
from .arguments import NEEDS_GRID, Options


def known_values(value: Any, name: str) -> np.ndarray:
    if (known := peek(as_float(value, name, allow_complex=name == "guess"))) is None:
        raise ValueError(NEEDS_GRID)
    return known.ravel()


def _indices(value: Any, name: str) -> np.ndarray:
    """The valid ones of `l` or `n`, of which there is at least one."""
    known = known_values(value, name)
    valid = known[
        (known >= (-0.5 if name == "l" else 0)) & (known <= (MAX_L if name == "l" else MAX_N))
    ]
    return valid if valid.size else np.zeros(1)


def cuts_for(
    domain: Domain, options: Options, planner: Callable[[float], reach.Planner]
) -> Reach | None:
    """Where to cut the infinite ends, if there are any."""
    infinite, grid = domain.infinite, options.grid
    if not any(infinite):
        return None
    if grid is not None:
        cuts = grid._reach if isinstance(grid, Grid) else None
        if cuts is None or tuple(cut is not None for cut in cuts) != infinite:
            raise ValueError(
                "An infinite range takes no equal steps, and no grid that was made for other ends. "
                "Choose one for this problem with grid=None, or give it finite ends."
            )
        return cuts
    if not domain.concrete or options.tol is None:
        raise ValueError(NEEDS_GRID)
    plain, plan = domain.without_derivatives(), planner(options.tol)

    def certified(plain: Domain, sign: int) -> Cut:
        """The cut, moved out for any narrow feature beyond it that matters."""
        cut = plan(plain, sign)
        while found := set(landmarks_beyond(plain, sign, cut.far)) - set(plain.landmarks):
            plain, before = replace(plain, landmarks=(*plain.landmarks, *sorted(found))), cut
            if (cut := plan(plain, sign)).far < 1.5 * before.far:
                break
        return cut

    left, right = (certified(plain, 2 * side - 1) if infinite[side] else None for side in (0, 1))
    return left, right


def _close(
    domain: Domain, options: Options, planner: Callable[[float], reach.Planner], shifted: bool
) -> Domain:
    if (cuts := cuts_for(domain, options, planner)) is None:
        return domain
    result = domain.after(lambda posed: closed(posed, cuts, shifted))
    if options.grid is not None:
        return result
    declared, found = peek(domain.coulomb or 0.0), peek(result.coulomb or 0.0)
    if declared and found is not None and abs(found - declared) > 1e-6 * abs(declared):
        warn(
            f"coulomb = {declared:g} is not used: on an infinite range the 1/r term is taken from "
            f"the potential, where it is {found:.6g}. Add the term to the potential."
        )
    return result


def for_waves(
    domain: Domain, options: Options, energy: Any, l: Any = 0, name: str = "energy"
) -> Domain:
    """For scattering. `l` is None if it is not known yet, and complex energies are poles."""

    def planner(tol: float) -> reach.Planner:
        energies, most = known_values(energy, name), 1e6 if l is None else _indices(l, "l").max()
        return reach.for_waves(energies, most, tol, np.iscomplexobj(energies))

    return _close(domain, options, planner, domain.radial)


def for_poles(domain: Domain, options: Options, guess: Any, l: Any) -> Domain:
    """With complex rays for the tails that cannot be cut off."""
    scalings = None
    if isinstance(options.grid, Grid):
        scalings = options.grid._scalings
        if scalings and any(x and not y for x, y in zip(scalings, domain.infinite, strict=True)):
            scalings = None
    elif options.grid is None and domain.concrete and any(domain.infinite):
        guesses, most = known_values(guess, "guess"), _indices(l, "l").max()
        scalings = scaling.plan(domain.without_derivatives(), guesses, most * domain.radial)
    if scalings:
        domain = domain.after(lambda posed: scaled(posed, scalings))
    return for_waves(domain, options, guess, l, "guess")


def unseen_phase(domain: Domain, wave: PartialWave, energy: Array) -> Array | None:
    """About the phase from a power tail, for the waves that turn back before they reach the cut.

    A result and its check would both miss that.
    """
    if (cut := domain.reach and domain.reach[1]) is None or np.isinf(cut.power):
        return None
    energy, kinetic, charge = stop_gradient((energy, domain.kinetic, domain.coulomb))
    k, order = xp.sqrt(energy / kinetic), 0.5 + (0 if wave.l is None else wave.l)
    eta = 0.0 if charge is None else charge / (2 * kinetic * k)
    rho = eta + xp.sqrt(eta**2 + order**2)
    ratio = k * cut.near / rho
    return released(xp.where(ratio < 1, cut.strength * ratio ** (cut.power - 2) / rho, 0))


def for_length(domain: Domain, options: Options) -> Domain:
    return _close(domain, options, reach.for_length, True)


def _flanked(
    domain: Domain, options: Options, plan: Callable[[Domain], Flanks | None]
) -> Domain | None:
    """A line with flanks for its bound states, if it needs any."""
    if domain.radial:
        return None
    if options.grid is not None:
        found = options.grid._flanks if isinstance(options.grid, Grid) else None
        if found and tuple(bool(x and x.folds > 0) for x in found) != domain.infinite:
            return None
    elif domain.concrete:
        found = plan(domain.without_derivatives())
    else:
        raise ValueError(NEEDS_GRID)
    return found and domain.after(lambda posed: charted(posed, found))


def for_levels(
    domain: Domain, options: Options, n: Any, l: Any, highest: Callable[[], float]
) -> Domain:
    """`highest` solves roughly for the highest of the levels."""

    def planner(tol: float) -> reach.Planner:
        return reach.for_levels(_indices(n, "n").max(), _indices(l, "l").max(), tol, highest)

    flanked = _flanked(domain, options, lambda plain: flanks.plan(plain, _indices(n, "n").max()))
    return flanked or _close(domain, options, planner, False)


def for_count(domain: Domain, options: Options, below: Any, l: Any) -> Domain:
    def highest() -> float:
        return np.nanmax(known_values(below, "below"), initial=-np.inf)

    def planner(tol: float) -> reach.Planner:
        return reach.for_count(highest(), _indices(l, "l").min(), tol)

    flanked = _flanked(domain, options, lambda plain: flanks.plan(plain, None, highest()))
    return flanked or _close(domain, options, planner, False)


def method_for(domain: Domain, method: Method) -> Method:
    """`method`, with collocation for any flank, and sectors for any long tail."""
    if domain.flanks:
        return Flanked(method, Panelwise(), (bool(domain.flanks[0]), bool(domain.flanks[1])))
    left, right = (bool(cut and cut.long) for cut in domain.reach or (None, None))
    if (left or right) and isinstance(method, DifferenceScheme):
        return Flanked(method, Perturbation(), (left, right))
    return method
