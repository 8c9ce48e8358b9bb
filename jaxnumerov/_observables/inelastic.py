"""Cross sections of a rigid rotor, from the S-matrices of every J and parity."""

import operator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._boundaries.posing import coupled_domain
from .._core.arrays import Array, as_float, on_host, peek, square_modulus, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.linear import diagonal
from .._core.memory import require_memory
from .._core.status import MAX_L, Status, first, flag
from .._driver import boundaries
from .._driver.arguments import Options, above_argument, elements_of
from .._driver.channel_observable import coupled_options
from .._driver.failures import raise_first
from .._driver.results import Result
from .._driver.solve import Answer
from .._equation.elements import equation_at, in_parts
from .._equation.rotor import Rotor, basis_of
from .._plan.grid import Grid
from .._propagators.base import Method
from .elastic import checked_angles
from .partial_waves import (
    LAST_WAVES,
    last_wave,
    noise_in,
    rest_at_angles,
    rest_of_sum,
    warn_if_cut_short,
)
from .rotor_amplitudes import Blocks, differential_from
from .s_matrix import solve_blocks

#: The numbers in the S-matrices of one energy, at most.
_MOST = 2**25


class Inelastic(Result):
    """The result of `inelastic`. Each energy has one `status`, and the largest `error` in its S.

    The levels are in the order of j. `cross_sections` has the last axes (final, initial), and an
    infinite diagonal with a Coulomb tail. `reaction` is what is absorbed from each initial level.
    `differential` starts from the lowest level, and has the shape `energy.shape + (final,) +
    angles.shape`; without angles it is None. A closed level has no cross sections.

    >>> well = jn.potentials.Gaussian(-1.0, 1.0)
    >>> result = jn.inelastic(jn.Rotor({2: well}, {0: 0.0, 2: 0.6}, 6.0), 1.0, [0.5, 1.0, 1.5])
    >>> result.cross_sections.shape, result.differential.shape
    ((2, 2), (2, 3))
    """

    cross_sections: Float[jax.Array, "... final initial"]
    reaction: Float[jax.Array, "... initial"]
    differential: Float[jax.Array, "..."] | None


def _last_total(rotor: Rotor, options: Options, energy: ArrayLike, linear: bool) -> int:
    """From a bound on the Born phase shifts. Only a `linear` sum needs each S - 1 within `tol`."""
    domain = coupled_domain(rotor._system([max(rotor.levels)])[0])
    if not domain.concrete or (known := peek(as_float(energy, "energy"))) is None:
        raise ValueError(
            "Under jit or vmap the last J cannot be chosen. Pass J_max=, or the grid of an earlier "
            "result of inelastic, which remembers it."
        )
    tol, plain = options.tol or 1e-9, domain.without_derivatives()
    tol = tol if linear or domain.absorbing else tol**0.5
    plain = boundaries.for_waves(plain, options._replace(grid=None, tol=tol * 1e-3), known)
    assert (channels := plain.channels) is not None

    def size(r: np.ndarray) -> np.ndarray:
        strength = in_parts(
            plain, r, lambda r, v: equation_at(channels, np.ones(()), r, v)[1].max(1)
        )
        return 2 * strength + (0 if charge is None else charge / r)

    charge = None if channels.coulomb is None else channels.coulomb.min()
    excess = known[np.isfinite(known)] - channels.thresholds.min()
    alone = replace(plain, potential=size, coulomb=charge, channels=None)
    return last_wave(alone, excess, tol) + max(rotor.levels) + 1


def _totals(
    rotor: Rotor, options: Options, energy: ArrayLike, given: int | None, linear: bool
) -> range:
    last = given
    if last is None and isinstance(options.grid, Grid):
        last = options.grid._l_max
    last = _last_total(rotor, options, energy, linear) if last is None else operator.index(last)
    if (
        not 0 <= last <= MAX_L - max(rotor.levels)
        or last * len(basis_of(rotor.levels, last, (-1) ** last)) ** 2 > _MOST
    ):
        raise ValueError(
            f"J_max = {last}, given or needed, is negative or too large for these levels. Pass a "
            "smaller J_max, lower the energy or r_max, or check the units of kinetic."
        )
    return range(last + 1)


class _Results(NamedTuple):
    """With the energies on the first axis."""

    sections: Array
    #: None for a real potential, where it is only round-off.
    reaction: Array | None
    #: (energies, final, angles) from the `initial` level.
    differential: Array | None
    initial: int
    angles: Array | None


def _converged(answer: Answer, blocks: Blocks, t_matrix: Array, tol: float, linear: bool) -> Answer:
    """`answer`, which fails where the last J still matters."""
    squares = (square_modulus(to_numpy(stop_gradient(t_matrix))).sum((2, 3))) * (
        2 * blocks.total + 1
    )
    last = blocks.total == blocks.total[-1]
    share = (squares * last).sum(1) / (squares.sum(1) + 1e-6)
    # The terms fall at least as fast as J⁻³.
    remainder = share * (1 + blocks.total[-1] / 2)
    if linear:
        remainder = xp.maximum(
            remainder, abs(to_numpy(stop_gradient(t_matrix))[:, last]).max((1, 2, 3))
        )
    status = first(answer.measured.status, flag(remainder > tol, Status.FEW_PARTIAL_WAVES))
    return answer._replace(measured=answer.measured._replace(status=status))


def _check_sum(
    answer: Answer,
    blocks: Blocks,
    t_matrix: Array,
    area: Array,
    results: _Results,
    given: bool,
    tol: float | None,
) -> None:
    """Warn if the J beyond the last would change any of the `results`."""
    last = int(blocks.total[-1])
    start = int(np.searchsorted(blocks.total, last + 1 - LAST_WAVES))
    values = (t_matrix, answer.values.absorption, xp.maximum(*answer.errors), answer.ok, area)
    known: list[Any] = [peek(x) for x in values]
    if any(x is None for x in known) or any(peek(x) is None for x in jax.tree.leaves(results)):
        return
    (t, lost, errors, ok, area), total = known, blocks.total[start:]
    t, lost, noise = abs(t[:, start:]), abs(lost[:, start:]), noise_in(errors, given)[:, None, None]
    # The error of the method is in the phases. A small coupling keeps its relative accuracy.
    floor = np.where(np.eye(t.shape[-1]), noise[..., None], noise_in(np.zeros(()), given))
    member = 1.0 * (blocks.level[start:, :, None] == np.arange(len(blocks.spins)))
    weights = (total[:, None] == np.unique(total)) * (2 * total[:, None] + 1)
    squares = member.swapaxes(1, 2) @ (t**2 * (t > floor)) @ member
    scattered = np.einsum("ebfi,bw,ei->efiw", squares, weights, area)
    found: Any = jax.tree.map(peek, results)
    rests = {"an integrated cross section": rest_of_sum(scattered, found.sections, last)}
    if found.reaction is not None:
        absorbed = np.einsum("ebn,bni,bw,ei->eiw", lost * (lost > 2 * noise), member, weights, area)
        rests["a reaction cross section"] = rest_of_sum(absorbed, found.reaction, last)
    if found.differential is not None:
        rests["a differential cross section"] = rest_at_angles(
            scattered[:, :, int(found.initial)], found.differential, found.angles, last
        )
    warn_if_cut_short(rests, ok, "J_max", given, tol)


@lenient
def inelastic(
    rotor: Rotor,
    energy: ArrayLike,
    angles: ArrayLike | None = None,
    *,
    J_max: int | None = None,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> Inelastic:
    """Cross sections between the levels of a rotor, in length², summed over J and parity:

        σ(j → j′) = π·Σ (2J + 1)·|δ - S|²/((2j + 1)·k_j²).

    Args:
        energy: The total energy, on the zero of the levels, of any shape.
        angles: Centre-of-mass angles in radians, for `differential`.
        J_max: The last J. By default, enough for the sum to be within `tol` of the total. A
            warning says if further J would change any cross section by more than about 0.1%.

    `tol` also applies to each element of S. The other arguments are those of `s_matrix`.

    >>> well = jn.potentials.Gaussian(-1.0, 1.0)
    >>> sigma = jn.inelastic(jn.Rotor({2: well}, {0: 0.0, 2: 0.5}, 6.0), 1.0).cross_sections
    >>> print(f"{sigma[1, 0] / sigma[0, 1]:.7f}")  # detailed balance: 5·0.5/1
    2.5000000
    """
    options, theta = (
        coupled_options(method, tol, grid, throw),
        None if angles is None else checked_angles(angles),
    )
    if not isinstance(rotor, Rotor):
        raise TypeError(f"This solver takes a Rotor, not {type(rotor).__name__}.")
    if theta is not None and on_host(energy):
        what = f"The cross sections at {np.size(energy)} energies and {theta.size} angles"
        require_memory(2 * np.size(energy) * theta.size * len(rotor.levels), what)
    totals = _totals(rotor, options, energy, J_max, theta is not None)
    system, total, level = rotor._system(totals)
    domain = coupled_domain(system)
    assert domain.channels is not None
    orbits = np.asarray(domain.channels.l, int)
    answer, domain, flat = solve_blocks(domain, options._replace(throw=False), energy, totals[-1])
    assert (channels := domain.channels) is not None
    spins, member = np.array([*rotor.levels]), level[..., None] == np.arange(len(rotor.levels))
    blocks, share = Blocks(total, level, orbits, spins), member / np.maximum(member.sum((0, 1)), 1)
    excess = flat[:, None] - xp.einsum("bn,bnj->j", channels.thresholds, share)
    is_open = (flat[:, None, None] > channels.thresholds) & (level >= 0)
    t_matrix = xp.where(
        is_open[..., None] & is_open[..., None, :],
        answer.values.s_matrix - diagonal(1.0 * is_open),
        0,
    )
    if J_max is None and options.tol is not None:
        linear = theta is not None or domain.absorbing
        answer = _converged(answer, blocks, t_matrix, options.tol, linear)
    elements = elements_of(above_argument(energy, domain, channels.thresholds.ravel()))
    raise_first(domain, elements, options, answer.measured.status, answer.measured.relative)

    k = xp.sqrt(xp.where(excess > 0, excess, 1) / domain.kinetic)
    area, weighted = (
        xp.where(excess > 0, np.pi / (k**2 * (2 * spins + 1)), 0),
        member * (2 * total + 1.0)[:, None, None],
    )
    sections = (1.0 * member.swapaxes(1, 2) @ square_modulus(t_matrix) @ weighted).sum(1) * area[
        :, None
    ]
    reaction = xp.einsum("ebn,bnj->ej", answer.values.absorption, weighted) * area
    eta = None if channels.coulomb is None else channels.coulomb[0, 0] / (2 * domain.kinetic * k)
    if eta is not None:
        sections = xp.where(diagonal(1.0 * ((eta != 0) & (excess > 0))) > 0, np.inf, sections)
    differential = values = None
    if theta is not None:
        values = differential_from(rotor._lowest, blocks, t_matrix, k, eta, theta.reshape(-1))
        differential = answer.shown(values.reshape(*values.shape[:2], *theta.shape))
    if domain.concrete:
        flat_angles = None if theta is None else theta.reshape(-1)
        absorbed = reaction if domain.absorbing else None
        results = _Results(sections, absorbed, values, rotor._lowest, flat_angles)
        _check_sum(answer, blocks, t_matrix, area, results, J_max is not None, options.tol)
    return Inelastic(
        answer.shown(sections),
        answer.shown(reaction),
        differential,
        **answer.common(xp.maximum(*answer.errors)),
    )
