"""Angular distributions of a rotor. With the beam along z, and σ_l the Coulomb phases,

    f(j m, ν → j′ m′, ν′) = f_Coulomb·δ + √(π/(k·k′))·Σ i^(l-l′-1)·√(2l + 1)·exp(i·σ_l + i·σ_l′)
                            ·(S - δ)·C(j m, l 0, ν)·C(j′ m′, l′ μ, ν′)·Y(l′, μ)(θ, 0),

summed over J and the channels, with μ = m + ν - m′ - ν′. The particle has the spin s, its
projection ν, and the angular momentum p = l ± s, so that

    C(j m, l μ, ν) = ⟨l μ, s ν|p μ+ν⟩·⟨j m, p μ+ν|J m+μ+ν⟩.

Then dσ/dΩ = (k′/k)·Σ|f|²/((2j + 1)(2s + 1)). For s = ½ the analysing power, along k × k′, is
Σ 2·Im[f(ν = ½)·f(ν = -½)*]/Σ|f|².
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, square_modulus, xp
from .._core.control import scan
from .._equation.rotor import Basis
from .._special.standing import coulomb_phases
from .._special.wigner import clebsch_gordan
from .partial_waves import rutherford_amplitude


def harmonics(last: int, widest: int, angles: Array) -> Array:
    """(l, μ, angles) Y(l, μ)(θ, 0) for μ from 0 to `widest`, with the Condon–Shortley sign."""
    mu, l = np.arange(widest + 1.0)[:, None], np.arange(last + 1.0)[:, None, None]
    factors = -np.sqrt((2 * mu[1:] + 1) / (2 * mu[1:])) * xp.sin(angles)
    seeds = xp.cumprod(
        xp.concatenate([xp.ones_like(angles)[None] / np.sqrt(4 * np.pi), factors]), axis=0
    )
    rising = np.sqrt(np.where(l > mu, (4 * l * l - 1) / np.maximum(l * l - mu * mu, 1), 0))
    falling = np.sqrt(np.where(l > mu, ((l - 1) ** 2 - mu * mu) / abs(4 * (l - 1) ** 2 - 1), 0))

    def step(carry: Any, row: Any) -> Any:
        (before, last), (rising, falling, first) = carry, row
        new = rising * (xp.cos(angles) * last - falling * before) + first * seeds
        return (last, new), new

    return scan(step, (0 * seeds, 0 * seeds), (rising, falling, 1.0 * (l == mu)))[1]


class Angular(NamedTuple):
    """(energies, final, angles) each. Only a particle with spin has an analysing power."""

    differential: Array
    analyzing_power: Array | None


def _projections(spin: float) -> list[float]:
    return np.arange(-spin, spin + 1).tolist()


def _couplings(blocks: Basis) -> Callable[[int, float, int, float], np.ndarray]:
    """The function that gives the coefficients C of one level, and 0 for the other channels."""
    particle = blocks.l + blocks.alignment

    @cache
    def to_total(index: int, projection: float) -> np.ndarray:
        own = np.nonzero(blocks.level == index)
        total = blocks.total[own[0]] + blocks.particle
        return clebsch_gordan(int(blocks.spins[index]), particle[own], total, projection)

    @cache
    def to_particle(projection: float) -> np.ndarray:
        # The exchange of l and s gives the sign.
        sign = np.where(blocks.alignment < 0, -1, 1)[..., None]
        return sign * clebsch_gordan(blocks.particle, blocks.l, particle, projection)

    def couplings(index: int, m: float, mu: int, spin: float) -> np.ndarray:
        found, column = np.zeros(blocks.l.shape), int(m + blocks.spins[index])
        found[blocks.level == index] = to_total(index, m + mu + spin)[:, column]
        if not blocks.particle:
            return found
        return found * to_particle(mu + spin)[..., int(spin + blocks.particle)]

    return couplings


def at_angles(
    initial: int,
    blocks: Basis,
    columns: np.ndarray,
    t_matrix: Array,
    k: Array,
    eta: Array | None,
    angles: Array,
) -> Angular:
    """From these `columns` of S - δ, and k and η by level."""
    level, l, spins = blocks.level, blocks.l, blocks.spins
    j, last, beam = int(spins[initial]), int(l.max()), _projections(blocks.particle)
    phase = 1j ** (l % 4) + xp.zeros_like(k[:, :1, None])
    turn = (
        xp.ones_like(phase) if eta is None else xp.exp(1j * coulomb_phases(last, eta))[:, level, l]
    )
    waves, couplings = (
        harmonics(last, j + int(spins.max()) + len(beam) - 1, angles),
        _couplings(blocks),
    )

    @cache
    def leaving(m: int, spin: float) -> Array:
        """What leaves in each channel, if the rotor and the particle start with these."""
        incoming = np.sqrt(2 * l + 1) * couplings(initial, m, 0, spin) * phase * turn
        return (t_matrix @ incoming[..., columns, None])[..., 0] * turn / phase

    def amplitude(m: int, spin: float, final: int, other: float, other_spin: float) -> Array:
        """f·√(k′/k) for (j m, ν) → (j′ m′, ν′)."""
        own, mu = np.nonzero(level == final), int(m + spin - other - other_spin)
        factors = couplings(final, other, mu, other_spin)[own] * (-1.0) ** min(mu, 0)
        shapes = waves[l[own], abs(mu)] * factors[:, None]
        f = leaving(m, spin)[:, own[0], own[1]] @ shapes * (-1j * np.pi**0.5) / k[:, initial, None]
        if eta is not None and (final, other, other_spin) == (initial, m, spin):
            f = f + rutherford_amplitude(eta[:, initial], k[:, initial], angles)
        return f

    sections, powers = [], []
    for final, final_j in enumerate(spins.tolist()):
        squares, asymmetry = 0.0, 0.0
        # Reflection in the plane of scattering makes -m contribute as m does.
        for m, other, other_spin in product(range(j + 1), _projections(final_j), beam):
            f = [amplitude(m, spin, final, other, other_spin) for spin in beam]
            squares = squares + (1 + (m > 0)) * sum(map(square_modulus, f))
            if blocks.particle:
                asymmetry = asymmetry + (1 + (m > 0)) * 2 * xp.imag(f[1] * f[0].conj())
        if blocks.particle:
            powers.append(asymmetry / xp.where(squares == 0, 1, squares))
        if eta is not None and final == initial:
            squares = xp.where((angles == 0) & (eta[:, initial, None] != 0), np.inf, squares)
        sections.append(squares / ((2 * j + 1) * len(beam)))
    return Angular(xp.stack(sections, axis=1), xp.stack(powers, axis=1) if powers else None)
