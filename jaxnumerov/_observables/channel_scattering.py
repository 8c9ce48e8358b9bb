"""The S-matrix, from Y at r_max.

With L = H⁺′/H⁺ on the diagonal, or the decaying u′/u of a closed channel, and s = √k/H⁺, the waves
k^(-½)·(H⁻ - H⁺·S) at r_max are ψ = -2i·(Y - L)⁻¹·s. So

    S = H⁻/H⁺ + 2i·s·(Y - L)⁻¹·s,      absorption = -ψ†·Im Y·ψ.

The second keeps its own digits, however small it is, whereas 1 - Σ|S|² has those of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import Array, in_jax, is_complex, xp
from .._core.control import stop_gradient
from .._core.linear import diagonal, solve, symmetric, transposed
from .._core.progress import with_progress
from .._core.status import first
from .._driver.channel_observable import CoupledObservable, noise
from .._driver.observable import Accuracy, Outcome
from .._equation.waves import PartialWave
from .._plan.needs import Needs
from .._propagators.channels.system import System
from .smooth_sums import misses

#: With an incoming end, absorption down to this size is within `tol` in proportion to it.
_SMALLEST = 1e-200
#: Blocks are swept side by side while their matrices hold at most this many numbers: with tables,
#: which count as three energies at least, and with kicks.
_SIDE_BY_SIDE, _KICKED_TOGETHER = 2**11, 2**13


class Scattered(NamedTuple):
    #: (energies, blocks, N, N) and (energies, blocks, N).
    s_matrix: Any
    absorption: Any


def _scattered(system: System, energy: Array) -> tuple[Scattered, Array]:
    (ratio, status), waves = system.start(energy), system.outside(energy).waves()
    ratio = transposed(system.reached(energy).sweep(ratio, energy))
    psi = solve(ratio - diagonal(waves.slope), diagonal(-2j * waves.amplitude))
    s_matrix = diagonal(waves.reflection) - waves.amplitude[..., None] * psi
    absorption = xp.zeros_like(waves.slope.real)
    if is_complex(ratio):
        absorption = -(psi.conj() * (symmetric(xp.imag(ratio)) @ psi)).sum(-2).real
    return Scattered(s_matrix, absorption), first(status, waves.status)[None] + np.zeros(
        (len(ratio), 1), np.int32
    )


def _by_blocks(function: Callable[[System], Any], system: System, energies: int) -> Any:
    """`function` of a few blocks at a time. They are on the first axis of its results."""
    count, size = system.channels.l.shape
    room = _KICKED_TOGETHER / energies if system.kicked else _SIDE_BY_SIDE / max(energies, 3)
    parts = -(-count // max(int(room) // (size * size), 1))
    if parts == 1:
        return function(system)
    rows = np.minimum(np.arange(parts * -(-count // parts)), count - 1).reshape(parts, -1)

    def part(index: Array) -> Any:
        return function(replace(system, channels=system.channels.blocks(index)))

    if in_jax(system):
        results = jax.lax.map(jax.checkpoint(part, prevent_cse=False), rows)
    else:
        results = jax.tree.map(
            lambda *x: np.stack(x), *map(part, with_progress(rows, "Summing over J"))
        )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)


@dataclass(frozen=True)
class Scattering(CoupledObservable[Array, Scattered]):
    #: The J of a rotor's blocks, if the error is to include that of interpolating between them.
    totals: tuple[int, ...] | None = None
    #: For each of the last blocks, the channels whose amplitudes a sum has taken to have ended; and
    #: whether their S - δ counts as an error.
    ended: tuple[tuple[bool, ...], ...] = ()
    ending: bool = False

    def for_neighbour(self) -> "Scattering":
        return replace(self, ending=bool(self.ended))

    def needs(self, profile: Any, wave: PartialWave, given: Array) -> Needs:
        if not profile.domain.left.matched:
            # The worst of many blocks errs by more than those that the planner looks at.
            leeway = 0.2 if len(profile.channels.l) > 1 else 1.0
            return Needs(np.asarray(given), np.zeros(1), leeway=leeway, once=True)
        thickest = -np.log(_SMALLEST) / 2
        return Needs(np.asarray(given), np.zeros(1), (0, -1), tunnelling=thickest, once=True)

    def evaluate(
        self, system: Any, wave: PartialWave, given: Array, root: None, accuracy: Accuracy
    ) -> Outcome[Scattered]:
        values, status = _by_blocks(lambda part: _scattered(part, given), system, len(given))
        values, scale = Scattered(*(x.swapaxes(0, 1) for x in values)), 1.0
        if self.totals is not None:
            # The error is twice the difference between a result and its check.
            by_total = values.s_matrix.reshape(len(given), len(self.totals), -1)
            missed = misses(self.totals, stop_gradient(by_total)).reshape(values.s_matrix.shape)
            values = values._replace(s_matrix=values.s_matrix + system.checking * missed / 2)
        if self.ending:
            ended = np.pad(self.ended, [(len(system.channels.l) - len(self.ended), 0), (0, 0)])
            free = diagonal(1.0 * (given[:, None, None] > system.channels.thresholds))
            dropped = system.checking & ended[:, None, :]
            values = values._replace(s_matrix=xp.where(dropped, free, values.s_matrix))
        if system.left.matched:
            scale = xp.clip(abs(values.absorption), _SMALLEST, 1)
        return Outcome(values, Scattered(1.0, scale), status.max(0), noise(system, given))
