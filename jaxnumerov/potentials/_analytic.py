"""Potentials with a formula."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Array, Value, as_float, foreign, in_jax, peek, require_x64, to_numpy, xp
from .._core.control import like_numpy
from ._base import Potential


def _parameter(default: Any = dataclasses.MISSING) -> Any:
    """A field that holds a number as NumPy's, which `jax.grad` and Equinox's filters both take."""

    def convert(value: Any) -> Any:
        if np.ma.isMaskedArray(value):
            return as_float(value, "A parameter", allow_complex=True)
        if isinstance(value, int | float | np.integer):
            return np.float64(value)
        return np.complex128(value) if isinstance(value, complex) else value

    return eqx.field(default=default, converter=convert)


def _plain(x: Any) -> Any:
    return x.item() if isinstance(x, np.generic) else x


class _Formula(Potential):
    def __check_init__(self) -> None:
        for name in ("radius", "diffuseness", "width", "range", "r_e", "alpha"):
            value = peek(as_float(getattr(self, name, 1.0), name))
            if value is not None and not (value > 0).all():
                raise ValueError(f"{name} of {type(self).__name__} must be positive, not {value}.")

    @like_numpy
    def __call__(self, r: Array) -> Array:
        plain = to_numpy(self) if foreign(self) else self
        if in_jax(r) or (plain is not self and in_jax(plain)):
            require_x64()
        # Equinox makes a module of every bound method, which takes longer than the formula.
        values = type(self)._at(plain, as_float(r, "r", allow_complex=True))
        return jnp.asarray(values) if in_jax(r) else values

    @abc.abstractmethod
    def _at(self, r: Array) -> Array:
        """The formula, for parameters and radii that are in NumPy if they may be."""


def _fermi(r: Array, radius: Array, diffuseness: Array) -> tuple[Array, Array]:
    """f and f·(1 - f), from an exponential that cannot overflow."""
    x = (r - radius) / diffuseness
    small = xp.exp(xp.where(x > 0, -x, x))
    return xp.where(x > 0, small, 1) / (1 + small), small / (1 + small) ** 2


class WoodsSaxon(_Formula):
    """The test potential of Anastassi, Vlachos and Simos: strength·[f - f(1 - f)/diffuseness].

    f = 1/(1 + exp((r - radius)/diffuseness)). The second term is a barrier at the rim; for the
    plain nuclear form, use `WoodsSaxonVolume`.

    >>> print(f"{jn.potentials.WoodsSaxon()(7.0):.4f}")
    -4.1667
    """

    strength: Array = _parameter(-50.0)
    radius: Array = _parameter(7.0)
    diffuseness: Array = _parameter(0.6)

    def _at(self, r: Array) -> Array:
        volume, surface = _fermi(r, self.radius, self.diffuseness)
        return self.strength * (volume - surface / self.diffuseness)


class _Nuclear(_Formula):
    strength: Array = _parameter()
    radius: Array = _parameter()
    diffuseness: Array = _parameter()


class WoodsSaxonVolume(_Nuclear):
    """strength·f, with f = 1/(1 + exp((r - radius)/diffuseness)).

    >>> print(jn.potentials.WoodsSaxonVolume(-50 - 4j, 6.0, 0.6)(6.0))
    (-25-2j)
    """

    def _at(self, r: Array) -> Array:
        return self.strength * _fermi(r, self.radius, self.diffuseness)[0]


class WoodsSaxonSurface(_Nuclear):
    """4·strength·f(1 - f), which equals `strength` at `radius`; f is as in `WoodsSaxonVolume`.

    >>> print(jn.potentials.WoodsSaxonSurface(-8j, 6.0, 0.6)(6.0).imag)
    -8.0
    """

    def _at(self, r: Array) -> Array:
        return 4 * self.strength * _fermi(r, self.radius, self.diffuseness)[1]


class WoodsSaxonSpinOrbit(_Nuclear):
    """4·strength·f(1 - f)/(diffuseness·r), the factor of l·s for `elastic`'s `spin_orbit`.

    The 4 is 2(ħ/m_π c)² in fm², so with r in fm, `strength` is the usual -V_so.

    >>> print(jn.potentials.WoodsSaxonSpinOrbit(-6.0, 6.0, 0.5)(6.0))
    -2.0
    """

    def _at(self, r: Array) -> Array:
        surface = _fermi(r, self.radius, self.diffuseness)[1]
        return 4 * self.strength * surface / (self.diffuseness * r)


class PointCharge(_Formula):
    """strength/r; see `units.coulomb`.

    >>> hydrogen = jn.Radial(jn.potentials.PointCharge(-1.0), 10.0, kinetic=0.5)
    >>> print(f"{jn.bound_states(hydrogen, 0).energy:.8f}")
    -0.50000000
    """

    strength: Array = _parameter()

    def _at(self, r: Array) -> Array:
        return self.strength / r

    @property
    def coulomb(self) -> Value:
        return _plain(self.strength)


class ChargedSphere(PointCharge):
    """A uniform charge: strength/r outside `radius` = R, and strength·(3 - r²/R²)/2R inside.

    >>> print(jn.potentials.ChargedSphere(4.0, 2.0)([0.0, 4.0]))
    [3. 1.]
    """

    radius: Array = _parameter()

    def _at(self, r: Array) -> Array:
        inside = r < self.radius
        core = (3 - (r / self.radius) ** 2) / (2 * self.radius)
        return self.strength * xp.where(inside, core, 1 / xp.where(inside, self.radius, r))

    @property
    def breakpoints(self) -> tuple[Value, ...]:
        return (_plain(self.radius),)


class SquareWell(_Formula):
    """`strength` for |r| < `radius`, and 0 beyond.

    >>> print(jn.potentials.SquareWell(-10.0, 1.3)([1.0, 2.0]))
    [-10.   0.]
    """

    strength: Array = _parameter()
    radius: Array = _parameter()

    def _jump_sizes(self) -> tuple[Value, ...]:
        return (self.strength, -self.strength)

    def _at(self, r: Array) -> Array:
        return xp.where(abs(r) < self.radius, self.strength, 0.0)

    @property
    def breakpoints(self) -> tuple[Value, ...]:
        return (-_plain(self.radius), _plain(self.radius))


class Gaussian(_Formula):
    """strength·exp(-(r/width)²).

    >>> print(f"{jn.potentials.Gaussian(-np.e, 2.0)(2.0):.6f}")
    -1.000000
    """

    strength: Array = _parameter()
    width: Array = _parameter()

    def _at(self, r: Array) -> Array:
        return self.strength * xp.exp(-((r / self.width) ** 2))


class Yukawa(_Formula):
    """strength·exp(-r/range)/r.

    >>> print(f"{jn.potentials.Yukawa(-np.e, 2.0)(2.0):.6f}")
    -0.500000
    """

    strength: Array = _parameter()
    range: Array = _parameter()

    def _at(self, r: Array) -> Array:
        return self.strength * xp.exp(-r / self.range) / r


class LennardJones(_Formula):
    """depth·[(r_e/r)¹² - 2(r_e/r)⁶], whose minimum is -depth at `r_e`.

    >>> print(jn.potentials.LennardJones(1000.0, 1.0)(1.0))
    -1000.0
    """

    depth: Array = _parameter()
    r_e: Array = _parameter()

    def _at(self, r: Array) -> Array:
        sixth = (self.r_e / r) ** 6
        return self.depth * sixth * (sixth - 2)


class Morse(_Formula):
    """depth·[(1 - exp(-alpha·(r - r_e)))² - 1], whose minimum is -depth at `r_e`.

    >>> print(jn.potentials.Morse(10.0, 2.0, 1.5)(2.0))
    -10.0
    """

    depth: Array = _parameter()
    r_e: Array = _parameter()
    alpha: Array = _parameter()

    def _at(self, r: Array) -> Array:
        decay = xp.exp(xp.minimum(self.alpha * (self.r_e - r), 100.0))
        return self.depth * decay * (decay - 2)
