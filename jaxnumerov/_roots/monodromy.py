"""The matrix M that carries (u, u′) over one period, and the search for a band."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import EPS, Array, Value, xp
from .._core.control import stop_gradient
from .._core.roots import Trial, implicit, less_turns, newton
from .._core.status import Status, first, flag
from .._equation.waves import State
from .._propagators.base import Propagator
from .._propagators.chain import Matrix, from_left, shoot
from .._propagators.chain.composite import tabled
from .._propagators.chain.links import Tabled
from .spectrum import certificate

#: The slope of the phase is a difference over at most this fraction of the spacing of bands, and
#: this much of the phase.
_DIFFERENCE, _SMALL_PHASE = 1e-7, 1e-6
#: A cell is opaque if |r| is this many times |t|. In a deep lattice arg t then turns within a band
#: that may be narrower than round-off. The two conditions below differ by (t/r)² of det M's error.
_OPAQUE = 10.0


class Label(NamedTuple):
    n: Array
    phase: Array


class Band(NamedTuple):
    energy: Array
    status: Array
    #: The energy of a free wave with one radian in the period.
    spread: Array
    #: -1 or 1 if the band below or above has the same energy here, else 0.
    partner: Array
    #: Whether little of a wave passes through one cell.
    opaque: Array

    @property
    def scale(self) -> Array:
        """What its error is relative to."""
        return xp.maximum(abs(self.energy), self.spread)


def _monodromy(links: Tabled) -> tuple[Matrix, Array, Array]:
    """M over exp(log), for (k·u, u′) with k a typical wavenumber at x = 0; that `log`; and k.

    Its columns are the two parts of one complex solution, so that they share their round-off.
    """
    k = stop_gradient(links.outline().wavenumber()[0] / links.unit[0])
    u, du, log = from_left(replace(links, like=links.like + 0j), State(1 / k, 0 * k + 1j)).pick(-1)
    scale = stop_gradient(log)
    u, du = (x * xp.exp(log - scale) for x in (k * u, du))
    return Matrix(xp.real(u), xp.imag(u), xp.real(du), xp.imag(du)), scale, k


def _turns(equation: Propagator, energy: Array) -> tuple[Array, Array, Array]:
    """arg t on its continuous branch, and |t| and |r| times a common factor."""
    links, zero = tabled(equation.at(energy), True), xp.zeros_like(energy)
    ((a, b, c, d), log, k), (u, du, zeros) = (
        _monodromy(links),
        shoot(links, State(zero, zero + 1, zero)),
    )
    assert zeros is not None
    # The solution from u = 0 has turned through an angle that is within π/2 of arg t.
    turned = np.pi * zeros + xp.arctan2(k * u, du)
    rest = xp.arctan2(b - c, a + d) - turned
    angle = turned + rest - 2 * np.pi * xp.rint(rest / (2 * np.pi))
    return angle, 2 * xp.exp(-log), xp.hypot(a - d, b + c)


def _excess(turns: tuple[Array, Array, Array], n: Array, phase: Array) -> Array:
    """This rises through 0 at band `n`."""
    angle, t, r = turns
    across = xp.hypot(r, t * xp.sin(phase))
    return angle - np.pi * n - xp.arctan2(across, (1 - 2 * (n % 2)) * t * xp.cos(phase))


def locate_band(
    equation: Propagator, label: Label, near: Band | None, rtol: Value, paired: Value, tol: Array
) -> Band:
    """Iterate to `rtol`, and certify the level to `tol`. Levels within `paired` count as equal.

    All three are relative.
    """
    (n, phase), zero = label, xp.zeros_like(label.n)
    bottom, top = zero + equation.bottom(), zero + equation.ceiling()
    outline = equation.outline(bottom)
    spread = zero + (xp.sqrt(outline.weight) * outline.length).sum(0) ** -2
    start = (
        xp.minimum(bottom + spread * (np.pi * (n + 0.5)) ** 2, top) if near is None else near.energy
    )

    def excess(energies: list[Array], bands: list[Array]) -> Array:
        turns, phases = _turns(equation, xp.concatenate(energies)), xp.tile(phase, len(bands))
        return _excess(turns, xp.concatenate(bands), phases).reshape(len(bands), -1)

    def trial(energy: Array, slope: Array) -> Trial:
        scale = spread + abs(energy - bottom)
        step = xp.minimum(
            _DIFFERENCE * xp.sqrt(spread * scale), _SMALL_PHASE / slope
        ) + 64 * EPS * abs(energy)
        value, *beside = excess([energy, energy - step, energy + step], [n] * 3)
        # Where a gap closes the phase has a kink, and may be all but flat on one side.
        change = xp.minimum(*(abs(less_turns(value - other)) for other in beside))
        # In a gap the phase hardly moves, so a step is kept within the scale of the energies.
        return Trial(value, xp.maximum(change / step, abs(value) / (0.7 * scale)))

    root = newton(trial, start, rtol=rtol, least=rtol * spread, limits=(-np.inf, top))
    gap, reach = (share * xp.maximum(abs(root.x), spread) for share in (paired, tol))
    turns = _turns(equation, xp.concatenate([root.x + x for x in (-gap, gap, -reach, reach, 0)]))
    bands = xp.concatenate([n - 1, n + 1, n, n, n])
    lower, upper, before, after, _ = _excess(turns, bands, xp.tile(phase, 5)).reshape(5, -1)
    t, r = (x.reshape(5, -1)[-1] for x in turns[1:])
    partner = xp.where((lower < 0) & (n > 0), -1.0, xp.where(upper > 0, 1.0, 0.0))
    status = first(
        flag(~root.found & (root.x >= top), Status.COARSE_GRID),
        flag(~root.found, Status.NO_ROOT),
        # Beside a level in another well a difference overstates the slope, so a short step is no
        # proof of a root.
        certificate(before <= 0, after >= 0, np.array(False), tol),
    )
    return Band(root.x, status, spread, partner, r > _OPAQUE * t)


@cache
def _condition(equation_of: Callable[[Any], Propagator]) -> Callable[[Array, Any], Array]:
    def vanishing(energy: Array, args: Any) -> Array:
        source, label, band = args
        (a, b, c, d), log, _ = _monodromy(tabled(equation_of(source).at(energy), False))
        t, clear = 2 * xp.exp(-log), (band.partner == 0) & ~band.opaque
        cosine, sine = t * xp.cos(label.phase), t * xp.sin(label.phase)
        # This is the search's condition. Beside a narrow gap a + d - 2·cos(phase) has a nearly
        # double root, which the least error in det M moves far from that of the search.
        across = xp.sqrt(xp.where(clear, (a - d) ** 2 + (b + c) ** 2 + sine**2, 1))
        own = (b - c) * cosine - (1 - 2 * (label.n % 2)) * (a + d) * across
        # At a pair M is ±1, and b - c has a simple root, which moves as their mean does.
        return xp.where(clear, own, xp.where(band.partner == 0, a + d - cosine, b - c))

    return vanishing


def band_energy(
    equation_of: Callable[[Any], Propagator], source: Any, label: Label, band: Band
) -> Array:
    """That of the `band`, with its derivatives by the phase and by the `source` of its equation."""
    return implicit(_condition(equation_of), band.energy, (source, label, band))
