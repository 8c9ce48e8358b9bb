"""The S-matrix of coupled channels."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float

from .._boundaries.channel_truncation import check_phases
from .._boundaries.domain import Domain
from .._boundaries.posing import coupled_domain
from .._core.arrays import Array, on_host, to_numpy, xp
from .._core.control import lenient, stop_gradient
from .._core.linear import determinant_phase, diagonal
from .._core.memory import require_memory
from .._driver import boundaries
from .._driver.arguments import Options, above_argument, elements_of
from .._driver.channel_observable import coupled_options
from .._driver.measure import Inputs
from .._driver.results import Result
from .._driver.solve import Answer, Job, solve
from .._equation.coupled import Coupled
from .._equation.waves import PartialWave
from .._plan.grid import Grid
from .._propagators.base import Method
from .channel_scattering import Scattered, Scattering


class SMatrix(Result):
    """The result of `s_matrix`. Each energy has one `status`, and the largest `error` in its S.

    `s_matrix` is zero in the rows and columns of the channels that are not `open`. `absorption` is
    1 - Σ|S|² for each incoming channel, and `eigenphase_sum` is ½·arg det S, between ±π/2.

    >>> well = jn.Coupled([([[-2, 1], [1, 0]], lambda r: jnp.exp(-r))], l=[0, 1], thresholds=[0, 2])
    >>> jn.s_matrix(well, [1.0, 3.0]).open.tolist()
    [[True, False], [True, True]]
    """

    s_matrix: Complex[jax.Array, "... N N"]
    open: Bool[jax.Array, "... N"]
    absorption: Float[jax.Array, "... N"]
    eigenphase_sum: Float[jax.Array, "..."]


def solve_blocks(
    domain: Domain, options: Options, energy: ArrayLike, last: int | None = None
) -> tuple[Answer[Scattered], Domain, Array]:
    """S of every block, the finite problem that gave it, and the flat energies."""
    domain = boundaries.for_waves(domain, options, energy)
    assert domain.channels is not None
    energies = above_argument(energy, domain, domain.channels.thresholds.ravel())
    elements = elements_of(energies)
    flat, (blocks, size) = elements.flat(energies.safe), domain.channels.l.shape
    if domain.concrete and on_host(flat):
        what = f"S-matrices of {size} channels at {len(flat)} energies"
        require_memory(6 * len(flat) * blocks * size**2, what)
    answer = solve(
        Job(Scattering(), domain, elements, Inputs(PartialWave(), flat), {"_l_max": last}), options
    )
    check_phases(domain, flat)
    return answer, domain, flat[: len(answer.ok)]


@lenient
def s_matrix(
    coupled: Coupled,
    energy: ArrayLike,
    *,
    method: str | Method | None = None,
    tol: float | None = 1e-9,
    grid: Grid | int | None = None,
    throw: bool = True,
) -> SMatrix:
    """S, defined by u = k^(-½)·(H⁻·δ - H⁺·S) in the open channels beyond `r_max`, with H± = G ± iF.

    S holds no Coulomb phase, and the basis no factor i^l. `tol` is absolute, and with
    `left="incoming"` also relative for the absorption. The method is `cpm`. The other arguments
    are those of `phase_shifts`.

    >>> barrier = [([[-1, -7.5], [-7.5, 7.5]], lambda r: r**2 * jnp.exp(-r))]
    >>> problem = jn.Coupled(barrier, l=[0, 0], thresholds=[0, 0.1], kinetic=0.5)
    >>> print(f"{abs(jn.s_matrix(problem, 7.0).s_matrix[1, 0]) ** 2:.7f}")
    0.5161704
    """
    options = coupled_options(method, tol, grid, throw)
    if not isinstance(coupled, Coupled):
        raise TypeError(f"This solver takes a Coupled, not {type(coupled).__name__}.")
    answer, domain, flat = solve_blocks(coupled_domain(coupled._system()), options, energy)
    assert domain.channels is not None
    matrix, absorption = (x[:, 0] for x in answer.values)
    is_open = (
        to_numpy(stop_gradient(flat[:, None] > domain.channels.thresholds)) & answer.ok[:, None]
    )
    whole = xp.where(answer.ok[:, None, None], matrix, 0) + diagonal(np.ones(()) - is_open)
    return SMatrix(
        answer.shown(matrix),
        jax.numpy.asarray(is_open.reshape(answer.shape + is_open.shape[1:])),
        answer.shown(absorption),
        answer.shown(xp.angle(determinant_phase(whole)) / 2),
        **answer.common(xp.maximum(*answer.errors)),
    )
