"""How many partial waves a cross section needs, and their sum, which `elastic` states."""

from typing import Any, NamedTuple

import numpy as np

from .._boundaries.domain import Domain
from .._core.arrays import Array, peek, square_modulus, xp
from .._core.control import jit, scan
from .._core.status import MAX_L, warn
from .._driver.planned_change import radian_of_change
from .._equation import evaluate
from .._special.standing import coulomb_phases

#: A sum is plainly cut short if its rest would change a result by this fraction, which is about
#: what a plot shows and below the error of most measured cross sections.
CUT_SHORT = 1e-3
#: The last partial waves from which the rest is estimated: two pairs, as odd and even may differ.
LAST_WAVES = 4
#: The round-off in an element of S, which is the smallest `tol`.
ROUND_OFF = 1e-14
#: A sum that the solver ended by itself is not blamed for an S - 1 below the default `tol`.
_NEGLIGIBLE = 1e-9
#: In units of `tol`, the last phase of a change in V that turns the s wave by a radian. A
#: derivative may err by 1,000.
_FOR_DERIVATIVES = 10.0
NEEDS_L_MAX = (
    "Under jit or vmap the number of partial waves cannot be chosen. Pass l_max=, or the grid of "
    "an earlier result of elastic, which remembers it."
)


def last_wave(domain: Domain, energy: Array, tol: float) -> int:
    """An l beyond which S - 1 is far below `tol`, from a bound on the Born phase shifts."""
    charge = 0.0 if domain.coulomb is None else domain.coulomb
    values: list[Any] = [peek(x) for x in (*domain.ends, domain.kinetic, charge, energy)]
    if any(x is None for x in values):
        raise ValueError(NEEDS_L_MAX)
    start, end, kinetic, charge, energy = values
    k = np.sqrt(np.append(energy, 1e-300).max() / kinetic)
    r = np.linspace(start, end, 801)[int(start == 0) :]
    if domain.is_cut:
        r = np.union1d(r, np.geomspace(max(start, 1e-6 * end), end, 1500))
    rho = np.sqrt((k * r) ** 2 + max(-charge, 0) / kinetic * r)
    most = min(rho[-1] + 7 * np.cbrt(rho[-1]) + 6, 1e9)
    if not domain.concrete:
        return int(most)
    plain = domain.without_derivatives()
    parts = [evaluate(f, r) for f in (plain.potential, plain.spin_orbit) if f is not None]
    if any(np.isnan(part).any() for part in parts):
        return int(most)
    spread = np.geomspace(1, most, 200) if domain.is_cut else np.linspace(0, most, 200)
    l = np.unique(spread.astype(int))[:, None]
    size = abs(parts[0] - charge / r) + (l * abs(parts[1]) if len(parts) > 1 else 0)
    # F² falls off inside the turning point as the WKB penetrability.
    inside = np.minimum(rho / (l + 0.5), 1)
    density = np.exp(-(2 * l + 1) * (np.arccosh(1 / inside) - np.sqrt(1 - inside**2)))

    def first_below(size: np.ndarray, allowed: float, wall: bool) -> int:
        rate = np.minimum(size / kinetic, 1e6 * k * k + 1e4 / r**2) / k
        bound = np.trapezoid(rate * density, r) * np.cbrt(l[:, 0] + 1) + density[:, 0] * wall
        needed = np.flatnonzero(bound > allowed)
        return int(l[min(needed[-1] + 1, len(l) - 1), 0]) if needed.size else 0

    last = max(first_below(size, tol / 20, start > 0), 2)
    if change := radian_of_change(plain, np.asarray(energy)):
        # A change that would take too many waves is left to the check, which makes it NaN.
        wanted = first_below(abs(change(r)) * kinetic, _FOR_DERIVATIVES * tol, False)
        last = max(last, wanted if wanted <= MAX_L else 0)
    return last


def noise_in(errors: np.ndarray, given: bool) -> np.ndarray:
    """For each energy, the size below which 1 - S says nothing about the partial waves to come."""
    return np.fmax(errors, ROUND_OFF if given else _NEGLIGIBLE)


def _trend(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of the last of the positive `terms`, and the ratio by which they fall, up to 1.

    The partial waves are on the last axis. One term that happens to be small misleads neither.
    """
    if terms.shape[-1] == 1:
        return terms[..., 0], np.ones(terms.shape[:-1])
    span = min(terms.shape[-1] // 2, LAST_WAVES // 2)
    late, early = terms[..., -span:].sum(-1), terms[..., -2 * span : -span].sum(-1)
    ratio = np.fmin(late / early, 1) ** (1 / span)
    return np.maximum(terms[..., -1], ratio * terms[..., -2]), ratio


def _further_terms(ratio: np.ndarray, last: int) -> np.ndarray:
    """Σ ratioⁿ in modulus, up to what it is for terms that fall as slowly as l⁻³."""
    return np.minimum(1 / abs(1 - ratio), 1 + last / 2)


def rest_of_sum(terms: np.ndarray, value: np.ndarray, last: int) -> np.ndarray:
    """The fraction that an integrated cross section lacks, from the `terms` up to the `last`."""
    size, ratio = _trend(terms)
    return size * _further_terms(ratio, last) / abs(value)


def rest_at_angles(
    terms: np.ndarray, differential: np.ndarray, angles: np.ndarray, last: int
) -> np.ndarray:
    """The fraction by which a `differential` cross section may still change, at each angle.

    `terms` are the integrated cross sections of the last partial waves. Each spreads over the
    angles at most as the envelope of |Y_lm|², and its amplitude turns by θ from one to the next,
    or by π - θ for a part of S that alternates in sign, as a reflection does. The waves cancel
    almost wholly at large angles, so there one that adds next to nothing to the integral can
    outweigh the true amplitude.
    """
    size, ratio = (x[..., None] for x in _trend(terms))
    envelope = np.minimum((2 * last + 1) / (4 * np.pi), 1 / (np.pi**2 * abs(np.sin(angles))))
    further = _further_terms(np.sqrt(ratio) * np.exp(1j * np.minimum(angles, np.pi - angles)), last)
    amplitude = np.sqrt(size * envelope / differential) * further
    return amplitude * (2 + amplitude)


def warn_if_cut_short(
    rests: dict[str, np.ndarray], ok: np.ndarray, limit: str, given: bool, tol: float | None
) -> None:
    """`rests` has the energies on each first axis, and NaN where a cross section has no terms."""
    worst = {name: np.fmax.reduce(rest[ok], None, initial=0) for name, rest in rests.items()}
    name = max(worst, key=worst.__getitem__)
    if worst[name] > (CUT_SHORT if given else max(CUT_SHORT, tol or 0)):
        remedy = f"Raise {limit}, or leave it out" if given else f"Lower tol, or pass {limit}"
        warn(
            f"The partial-wave sum is cut short: the waves beyond {limit} may change {name} by "
            f"{worst[name]:.1e} of its value. {remedy}."
        )


@jit
def angular_factors(orders: Array, angles: Array) -> tuple[Array, Array]:
    """P_l(cos θ) and P_l¹(cos θ) without the Condon–Shortley sign, as (l, angles)."""
    x = xp.cos(angles)

    def step(carry: Any, l: Array) -> Any:
        before, p, slope = carry
        after = ((2 * l + 1) * x * p - l * before) / (l + 1)
        return (p, after, (l + 1) * p + x * slope), (p, slope)

    p, slope = scan(step, (0 * x, 0 * x + 1, 0 * x), orders)[1]
    return p, slope * xp.sin(angles)


def rutherford_amplitude(eta: Array, k: Array, angles: Array) -> Array:
    """(energies, angles) that of a point charge. It is finite, and wrong, at the angle 0."""
    half, phase = xp.sin(angles / 2) ** 2, xp.exp(2j * coulomb_phases(0, eta))
    half, eta = xp.where(half == 0, 1, half), eta[:, None]
    return -eta / (2 * k[:, None] * half) * xp.exp(-1j * eta * xp.log(half)) * phase


class CrossSections(NamedTuple):
    differential: Array
    analyzing_power: Array
    rutherford: Array
    reaction: Array
    total: Array


@jit
def cross_sections(
    s_matrix: Array,
    energy: Array,
    kinetic: Array,
    coulomb: Array | None,
    angles: Array,
    factors: tuple[Array, Array],
) -> CrossSections:
    """Observables from S of shape (energies, l, 1 or 2)."""
    l, k = np.arange(s_matrix.shape[1]), xp.sqrt(energy / kinetic)
    eta = None if coulomb is None else coulomb / (2 * kinetic * k)
    up, down = s_matrix[..., 0], s_matrix[..., -1]
    central, flip = (l + 1) * (up - 1) + l * (down - 1), up - down
    area, k = np.pi / k**2, k[:, None]
    reaction = area * ((l + 1) * (1 - square_modulus(up)) + l * (1 - square_modulus(down))).sum(-1)
    total, point = -2 * area * central.real.sum(-1), np.zeros((len(k), len(angles)), complex)
    forward = False
    if eta is not None:
        phase = xp.exp(2j * coulomb_phases(len(l) - 1, eta))
        total, point = xp.where(eta == 0, total, np.inf), rutherford_amplitude(eta, k[:, 0], angles)
        forward = (angles == 0) & (eta[:, None] != 0)
        central, flip = central * phase, flip * phase
    a, b = point + central @ factors[0] / (2j * k), flip @ factors[1] / (2 * k)
    differential, rutherford = square_modulus(a) + square_modulus(b), square_modulus(point)
    power = 2 * (a * b.conj()).real / xp.where(differential == 0, 1, differential)
    if eta is not None:
        differential, rutherford = (
            xp.where(forward, np.inf, x) for x in (differential, rutherford)
        )
    return CrossSections(differential, power, rutherford, reaction, total)
