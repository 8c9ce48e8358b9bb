"""Angular distributions of a rotor. With the beam along z, and σ_l the Coulomb phases,

    f(j m → j′ m′) = f_Coulomb·δ + √(π/(k·k′))·Σ i^(l-l′-1)·√(2l + 1)·exp(i·σ_l + i·σ_l′)·(S - δ)
                     ·⟨j m, l 0|J m⟩·⟨j′ m′, l′ m-m′|J m⟩·Y(l′, m - m′)(θ, 0),

summed over J, l and l′. Then dσ/dΩ = (k′/k)·Σ|f|²/(2j + 1).
"""

from functools import cache
from typing import Any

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


def differential_from(
    initial: int,
    blocks: Basis,
    columns: np.ndarray,
    t_matrix: Array,
    k: Array,
    eta: Array | None,
    angles: Array,
) -> Array:
    """(energies, final, angles) from these `columns` of S - δ, and k and η by level."""
    total, level, l, spins = blocks
    j, last = int(spins[initial]), int(l.max())
    phase = 1j ** (l % 4) + xp.zeros_like(k[:, :1, None])
    turn = (
        xp.ones_like(phase) if eta is None else xp.exp(1j * coulomb_phases(last, eta))[:, level, l]
    )
    waves, results = harmonics(last, j + int(spins.max()), angles), []

    @cache
    def coefficients(index: int, projection: int) -> np.ndarray:
        own = np.nonzero(level == index)
        return clebsch_gordan(int(spins[index]), l[own], total[own[0]], projection)

    def couplings(index: int, m: int, mu: int) -> np.ndarray:
        """⟨j m, l μ|J m+μ⟩ for the channels of one level, and 0 for the others."""
        found = np.zeros(l.shape)
        found[level == index] = coefficients(index, m + mu)[:, m + spins[index]]
        return found

    # For each m: what leaves in each channel. Reflection in a plane gives -m the cross section of
    # m.
    incoming = [np.sqrt(2 * l + 1) * couplings(initial, m, 0) * phase * turn for m in range(j + 1)]
    leaving = [(t_matrix @ x[..., columns, None])[..., 0] * turn / phase for x in incoming]
    for final, spin in enumerate(spins.tolist()):
        own, squares = np.nonzero(level == final), 0.0
        for m, amplitudes in enumerate(leaving):
            for other in range(-spin, spin + 1):
                mu = m - other
                shapes = (
                    waves[l[own], abs(mu)]
                    * (couplings(final, other, mu)[own] * (-1.0) ** min(mu, 0))[:, None]
                )
                f = (
                    amplitudes[:, own[0], own[1]]
                    @ shapes
                    * (-1j * np.pi**0.5)
                    / k[:, initial, None]
                )
                if eta is not None and final == initial and not mu:
                    f = f + rutherford_amplitude(eta[:, initial], k[:, initial], angles)
                squares = squares + (1 + (m > 0)) * square_modulus(f)
        if eta is not None and final == initial:
            squares = xp.where((angles == 0) & (eta[:, initial, None] != 0), np.inf, squares)
        results.append(squares / (2 * j + 1))
    return xp.stack(results, axis=1)
