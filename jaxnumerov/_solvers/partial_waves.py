"""How many partial waves a cross section needs, and their sum."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import AnyArray, peek, staging
from .._grids.samples import evaluate
from .._problems import Domain
from .._special.standing import coulomb_phases


def last_wave(domain: Domain, energy: AnyArray, tol: float) -> int:
    """An l beyond which S - 1 is far below `tol`, from a bound on the Born phase shifts."""
    charge = 0.0 if domain.coulomb is None else domain.coulomb
    values = [peek(x) for x in (*domain.ends, domain.kinetic, charge, energy)]
    if any(x is None for x in values):
        raise ValueError(
            "Under jit or vmap the number of partial waves cannot be chosen. Pass l_max=, or the "
            "grid of an earlier result of elastic, which remembers it."
        )
    start, end, kinetic, charge, energy = values
    k = np.sqrt(np.append(energy, 1e-300).max() / kinetic)
    r = np.linspace(start, end, 801)[int(start == 0) :]
    rho = np.sqrt((k * r) ** 2 + max(-charge, 0) / kinetic * r)
    most = min(rho[-1] + 7 * np.cbrt(rho[-1]) + 6, 1e9)
    if staging():
        return int(most)
    parts = [peek(evaluate(f, r)) for f in (domain.potential, domain.spin_orbit) if f is not None]
    if any(part is None or np.isnan(part).any() for part in parts):
        return int(most)
    l = np.unique(np.linspace(0, most, 200).astype(int))[:, None]
    size = abs(parts[0] - charge / r) + (l * abs(parts[1]) if len(parts) > 1 else 0)
    # F² falls off inside the turning point as the WKB penetrability.
    inside = np.minimum(rho / (l + 0.5), 1)
    density = np.exp(-(2 * l + 1) * (np.arccosh(1 / inside) - np.sqrt(1 - inside**2)))
    rate = np.minimum(size / kinetic, 1e6 * k * k + 1e4 / r**2) / k
    bound = np.trapezoid(rate * density, r) * np.cbrt(l[:, 0] + 1) + density[:, 0] * (start > 0)
    needed = np.flatnonzero(bound > tol / 20)
    return max(int(l[min(needed[-1] + 1, len(l) - 1), 0]) if needed.size else 0, 2)


@partial(jax.jit, static_argnums=0)
def angular_factors(l_max: int, angles: AnyArray) -> tuple[AnyArray, AnyArray]:
    """P_l(cos θ) and P_l¹(cos θ) without the Condon–Shortley sign, as (l, angles)."""
    x = jnp.cos(angles)

    def step(carry: Any, l: AnyArray) -> Any:
        before, p, slope = carry
        after = ((2 * l + 1) * x * p - l * before) / (l + 1)
        return (p, after, (l + 1) * p + x * slope), (p, slope)

    p, slope = lax.scan(step, (0 * x, 0 * x + 1, 0 * x), jnp.arange(l_max + 1.0))[1]
    return p, slope * jnp.sin(angles)


def _square(x: AnyArray) -> AnyArray:
    return x.real**2 + x.imag**2


@jax.jit
def cross_sections(
    s_matrix: AnyArray,
    k: AnyArray,
    eta: AnyArray,
    angles: AnyArray,
    factors: tuple[AnyArray, AnyArray],
) -> dict[str, AnyArray]:
    """Observables from S of shape (energies, l, 1 or 2). `eta` is None without a charge."""
    l = np.arange(s_matrix.shape[1])
    up, down = s_matrix[..., 0], s_matrix[..., -1]
    central, flip = (l + 1) * (up - 1) + l * (down - 1), up - down
    area, k = jnp.pi / k**2, k[:, None]
    reaction = area * ((l + 1) * (1 - _square(up)) + l * (1 - _square(down))).sum(-1)
    total, point = -2 * area * central.real.sum(-1), jnp.zeros((len(k), len(angles)), complex)
    forward = False
    if eta is not None:
        phase = jnp.exp(2j * coulomb_phases(len(l) - 1, eta))
        total, eta, half = (
            jnp.where(eta == 0, total, jnp.inf),
            eta[:, None],
            jnp.sin(angles / 2) ** 2,
        )
        forward, half = (half == 0) & (eta != 0), jnp.where(half == 0, 1, half)
        point = -eta / (2 * k * half) * jnp.exp(-1j * eta * jnp.log(half)) * phase[:, :1]
        central, flip = central * phase, flip * phase
    a, b = point + central @ factors[0] / (2j * k), flip @ factors[1] / (2 * k)
    differential, rutherford = _square(a) + _square(b), _square(point)
    power = 2 * (a * b.conj()).real / jnp.where(differential == 0, 1, differential)
    if eta is not None:
        differential, rutherford = (
            jnp.where(forward, jnp.inf, x) for x in (differential, rutherford)
        )
    return {
        "differential": differential,
        "analyzing_power": power,
        "rutherford": rutherford,
        "reaction": reaction,
        "total": total,
    }
