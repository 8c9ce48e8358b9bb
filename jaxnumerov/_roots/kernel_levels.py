"""The levels of a non-local equation, from the modes that have u′ = 0 at r_max.

With those modes' energies ε and their values b at r_max, the R-matrix is

    u/u′ = kinetic·Σ b²/(ε - E).

Its angle rises by π from one mode to the next, so it counts levels as a Prüfer angle does. The
zeros of u cannot count them: a kernel's ground state may have nodes.
"""

from typing import Any

import numpy as np

from .._core.arrays import EPS, Array, Value, xp
from .._core.control import stop_gradient
from .._core.linear import diagonal, diagonal_of
from .._core.roots import Trial, implicit
from .._equation.change import generic
from .._equation.waves import PartialWave
from .._propagators.lobatto.dense import eigensystem_each, solve_each, solved
from .._propagators.lobatto.forms import Matrices, by_element
from .._propagators.lobatto.response import response, solution
from .spectrum import Level, Spectrum, Stop

#: A mode is deep if the outside moves it by less than this share of its binding. Its angle is then
#: too near a step for Newton's iteration.
_DEEP = 1e-4
#: Inverse iteration is shifted off the level by this share of its scale, lest A be singular.
_DETUNED = 1e-11
#: The norm beyond r_max needs few digits. It is a difference over this share of the binding.
_DROP = 1e-6


class ModeSpectrum(Spectrum):
    """The lanes are those of `like`."""

    ceiling, soft = np.inf, False

    def __init__(self, system: Matrices, wave: PartialWave, like: Array) -> None:
        self.system, self.wave, zero = system, wave, xp.zeros_like(like)
        self.threshold, root = system.right.threshold(), system.weights**-0.5
        # If all lanes share their l, they share their modes.
        potential = system.potential(wave, xp.zeros_like(like[:1] if wave.l is None else wave.l))
        potential, stiffness = (root[:, None] * x * root for x in (potential, system.stiffness))
        own = diagonal_of(potential)
        # By Gershgorin's theorem, no mode lies this low.
        floor = (own - abs(potential - diagonal(own)).sum(-1)).min(-1, keepdims=True)
        floor = xp.minimum(floor, self.threshold) - system.kinetic / system.r_max**2
        # Short elements and hard cores have huge energies, whose round-off the inverse is spared.
        unit = np.eye(len(root))
        inverse, vectors = eigensystem_each(
            solve_each(potential + stiffness - floor[..., None] * unit, unit + 0 * potential)
        )
        inverse = xp.maximum(inverse, EPS**2 * inverse[:, -1:])[:, ::-1]
        self.vectors = (root[:, None] * vectors)[..., ::-1]
        self.modes = floor + 1 / inverse + zero[:, None]
        self.strengths = system.kinetic * self.vectors[:, -1] ** 2 + zero[:, None]
        self.bottom = self.modes[:, 0] - abs(self.modes[:, 0] - floor[:, 0])

    def level_range(self, n: Array) -> tuple[Value, Value]:
        return self.system.right.level_range(self.wave, n)

    def _mode(self, x: Array, index: Array) -> Array:
        """For each lane, the entry of `x` that belongs to the mode with this `index`."""
        return xp.where(np.arange(x.shape[-1]) == index[..., None], x, 0).sum(-1)

    def _outside(self, energies: Array) -> list[Array]:
        """(rows, lanes) u, -u′ and the zeros of the decaying solution."""
        wave = self.wave.tiled(len(energies))
        state: Any = self.system.right.state(wave, energies.ravel())
        return [x.reshape(energies.shape) for x in state]

    def _angle(self, energies: Array, outside: list[Array]) -> Array:
        """It passes n·π at level n."""
        (u, du, zeros), gaps = outside, self.modes - energies[..., None]
        ratio = (self.strengths / xp.where(gaps == 0, 1e-300, gaps)).sum(-1)
        k = xp.sqrt(abs(self.threshold - energies) / self.system.kinetic) + 1 / self.system.r_max
        turns = (gaps < 0).sum(-1) + zeros - 1
        return np.pi * turns + xp.arctan(k * ratio) + xp.arctan2(k * u, du)

    def guess(self, n: Array, low: Array, high: Array) -> tuple[Array, Array]:
        index = xp.minimum(n, self.modes.shape[-1] - 2)
        own, above = (self._mode(self.modes, index + i) for i in (0, 1))
        return xp.clip(own, low, high), xp.minimum(above - own + 1e-3 * abs(own), high - low)

    def stop(self, n: Array, rtol: Value) -> Stop:
        # A step costs little beside the modes, and the wavefunction wants all the digits.
        return Stop(rtol=64 * EPS, atol=16 * EPS, smooth=False)

    def trial(self, n: Array, energy: Array, step: Array, spread: Array) -> Trial:
        energies = xp.stack([energy, energy - step])
        u, du, zeros = outside = self._outside(energies)
        angle = self._angle(energies, outside) - np.pi * n
        # The level of a deep mode is where the outside moves that to, which has the angle's sign.
        gaps, own = self.modes - energies[..., None], np.arange(self.modes.shape[-1])
        others = xp.where(own == (n - zeros)[..., None], 0, self.strengths / gaps).sum(-1)
        mode, strength = (self._mode(x, n - zeros) for x in (self.modes, self.strengths))
        shift = du * strength / (u + du * others)
        deep = (abs(shift) < _DEEP * (self.threshold - mode)) & (u + du * others > 0)
        deep = (deep & (zeros <= n) & (abs(angle) < np.pi) & (strength > 0)).all(0)
        values = xp.where(deep, (energies - mode - shift) / spread, angle)
        return Trial(values[0], abs(values[0] - values[1]) / (energy - energies[1]))

    def counts(self, energies: Array, margin: Value) -> Array:
        angle = self._angle(energies, self._outside(energies))
        return xp.maximum(xp.ceil(angle / np.pi - margin), 0)

    def described(self, n: Array, level: Level, last: Trial) -> Level:
        """The nearest mode stands for the state, of which 1/(2κ) more lies beyond r_max."""
        nearest = abs(self.modes - level.energy[:, None]).argmin(-1)
        system, forms = self.system, self.system.forms
        u = self._mode(self.vectors, nearest[:, None])
        outside = u[:, -1] ** 2 / (2 * xp.sqrt(abs(level.binding) / system.kinetic) + 1e-300)
        kinetic = forms.kinetic_energy(by_element(u, len(forms.low))).sum(-1) / (1 + outside)
        # A level that is missing has come to rest at the threshold, where both may be 0.
        kinetic = xp.where(level.status == 0, kinetic, system.kinetic / system.r_max**2)
        return level._replace(scale=xp.fmax(abs(level.energy), kinetic))


def _decay(system: Matrices, wave: PartialWave, energy: Array) -> Array:
    """-kinetic·u′/u at r_max, for the decaying solution."""
    u, du, _ = system.right.state(wave, energy)
    return system.kinetic * du / xp.where(u == 0, 1e-60, u)


def _closed(system: Matrices, wave: PartialWave, energy: Array) -> Array:
    """A with the decaying solution beyond r_max. It is singular at a level."""
    surface = _decay(system, wave, energy)[:, None, None] * np.diag(system.surface)
    return system.matrix(wave, energy) + surface


def polished(system: Matrices, wave: PartialWave, level: Level, u: Array) -> Level:
    """`level` at the Rayleigh quotient of its state `u`, with the `shift` from the rest of V.

    The quotient has less round-off than the modes. `u` has unit norm within r_max, and its norm
    beyond is u(r_max)² times the change of the `_decay` with the energy.
    """
    drop = _DROP * level.binding
    here, below = (_decay(system, wave, level.energy - x) for x in (0, drop))
    outside = u[:, -1] ** 2 * abs(below - here) / drop
    shift = system.right.level_shift(level.energy) / (level.scale * (1 + 1 / outside))
    action = system.forms.action(wave, level.energy, by_element(u, len(system.forms.low))).sum(-1)
    step, found = (action + here * u[:, -1] ** 2) / (1 + outside), level.status == 0
    energy = level.energy + xp.where(found & ~level.steplike, step, 0)
    return level._replace(energy=energy, shift=xp.where(found, shift, 0))


def state_of(system: Matrices, wave: PartialWave, level: Level) -> Array:
    """(lanes, nodes) u by inverse iteration, with unit norm within r_max.

    For a level that is missing, it is the regular solution at the energy where the search ended.
    """
    matrix = _closed(system, wave, level.energy)
    matrix = matrix + (_DETUNED * level.scale)[:, None, None] * xp.diag(system.weights)
    u = generic(system.weights.shape)
    for _ in range(2):
        u = solved(matrix, xp.where(level.status[:, None] == 0, system.weights * u, system.surface))
        u = u / abs(u).max(-1, keepdims=True)
    return u / xp.sqrt((u * u) @ system.weights)[:, None]


def _bordered(energy: Array, args: Any) -> tuple[Array, Array, Array]:
    """A + z·zᵀ and z, for z in proportion to the known u. The solution is u itself at a level."""
    system, wave, u, scale = args
    z = stop_gradient(xp.sqrt(scale)[:, None] * system.weights) * u
    matrix = _closed(system, wave, energy) + z[:, None] * z[..., None]
    return matrix, xp.sqrt(scale)[:, None] * z, u


def _mismatch(energy: Array, args: Any) -> Array:
    return response(*_bordered(energy, args))


def level_energy(system: Matrices, wave: PartialWave, level: Level, u: Array) -> Array:
    """That of a `level` whose state is `u`, with its derivatives."""
    energy = implicit(_mismatch, level.energy, (system, wave, u, level.scale))
    return system.right.exact_level(wave, energy, level.steplike)


def moving_state(
    system: Matrices, wave: PartialWave, level: Level, u: Array
) -> tuple[Array, Array]:
    """The energy and `u`, up to its norm, with their derivatives."""
    energy = level_energy(system, wave, level, u)
    return energy, solution(*_bordered(energy, (system, wave, u, level.scale)))
