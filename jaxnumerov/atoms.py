"""Two atoms with one valence electron each, in a magnetic field.

The pair's Hamiltonian at a distance r is that of the two free atoms, plus

    singlet(r)·(¼ - s₁·s₂) + triplet(r)·(¾ + s₁·s₂) + spin_spin(r)·[s₁·s₂ - 3(s₁·n)(s₂·n)].

Its channels are products of a partial wave and of two states of the free atoms in the field.
"""

import functools as _functools
import itertools as _itertools
import math as _math
import typing as _t

import equinox as _eqx
import jax as _jax
import jax.numpy as _jnp
import numpy as _np
from jaxtyping import ArrayLike as _ArrayLike
from scipy.special import lpmv as _lpmv

from . import Coupled as _Coupled
from . import units as _units

__all__ = ["Atom", "AtomPair", "alkali", "dipolar", "mass"]

_Curve = _t.Callable[[_t.Any], _t.Any]


class _Isotope(_t.NamedTuple):
    nuclear_spin: float
    #: The ground state's constant A in MHz, its g_J, and g_I with the sign and unit of g_J.
    hyperfine: float
    electron_g: float
    nuclear_g: float
    #: That of the neutral atom, in u.
    mass: float


# `alkali` and `mass` give the sources.
_ISOTOPES = {
    "Li6": _Isotope(1.0, 152.1368407, 2.0023010, -0.0004476540, 6.0151228874),
    "Li7": _Isotope(1.5, 401.7520433, 2.0023010, -0.0011822130, 7.016003434),
    "Na23": _Isotope(1.5, 885.8130644, 2.0022960, -0.0008046108, 22.9897692820),
    "K39": _Isotope(1.5, 230.8598601, 2.00229421, -0.00014193489, 38.9637064864),
    "K40": _Isotope(4.0, -285.7308, 2.00229421, 0.000176490, 39.963998166),
    "K41": _Isotope(1.5, 127.0069352, 2.00229421, -0.00007790600, 40.9618252579),
    "Rb85": _Isotope(2.5, 1011.910813, 2.00233113, -0.00029364000, 84.9117897379),
    "Rb87": _Isotope(1.5, 3417.341305452145, 2.00233113, -0.0009951414, 86.9091805310),
    "Cs133": _Isotope(3.5, 2298.1579425, 2.00254032, -0.00039885395, 132.905451959),
}
#: The g factor of a free electron, from CODATA 2022.
_ELECTRON_G = 2.00231930436092
#: No nucleus has a larger spin in its ground state, and a basis grows as the square of it.
_LARGEST_SPIN = 10
#: A basis with a higher partial wave could not be solved, and its harmonics would overflow.
_HIGHEST_WAVE = 60


def _is_traced(*values: _t.Any) -> bool:
    return any(isinstance(x, _jax.core.Tracer) for x in _jax.tree.leaves(values))  # type: ignore


def _number(value: _t.Any, name: str) -> _t.Any:
    """A real scalar, which is a float unless it is traced."""
    array = value if _is_traced(value) else _np.asarray(value)
    if getattr(array, "dtype", _np.dtype(object)).kind not in "iuf":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; use jax.vmap to vary it.")
    if _is_traced(array):
        return array.astype(float)
    if not _np.isfinite(array):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(array)


def _quantum_number(value: _t.Any, name: str) -> float:
    if _is_traced(value):
        raise TypeError(f"{name} decides which states there are, so it cannot be traced.")
    if (2 * (number := _number(value, name))) % 1:
        raise ValueError(f"{name} must be a whole or half-whole number, not {value}.")
    return number


def _labels(nuclear_spin: float) -> _np.ndarray:
    """(states, 2) the f and m of an atom's states."""
    totals = [f for f in (nuclear_spin - 0.5, nuclear_spin + 0.5) if f >= 0]
    return _np.array([(f, m) for f in totals for m in _np.arange(-f, f + 1)])


class _Dressed(_t.NamedTuple):
    """An atom in a field, with its states in the order of `_labels`."""

    energies: _t.Any
    #: The derivatives of the energies by the field.
    moments: _t.Any
    #: s_z + s₊ + s₋. At most one of the three has an element between two states.
    spin: _t.Any


class Atom(_eqx.Module):
    """An atom with one s electron: hyperfine·s·i + B·(electron_moment·s_z + nuclear_moment·i_z).

    `alkali` gives the usual isotopes. The three constants may be traced and differentiated.

    Args:
        nuclear_spin: The spin of the nucleus, which is 0, ½, 1 and so on. The atom is a boson if
            that is half-whole, and a fermion otherwise.
        hyperfine: The constant A, as an energy. At zero field the two levels are A·(i + ½) apart.
        electron_moment: g_J·μ_B, as an energy for each unit of the field. It is positive.
        nuclear_moment: g_I·μ_B in the same unit. It is negative for most nuclei.

    Raises:
        ValueError: If the spin is impossible, or a constant is not a finite scalar.

    >>> hydrogen = jn.atoms.Atom(0.5, 1420.4, 2.8025, -0.0043)  # in MHz and gauss
    >>> print(f"{hydrogen.energy(0.0, 1, 0) - hydrogen.energy(0.0, 0, 0):.1f}")
    1420.4
    """

    nuclear_spin: float = _eqx.field(static=True)
    hyperfine: _t.Any
    electron_moment: _t.Any
    nuclear_moment: _t.Any

    def __init__(
        self,
        nuclear_spin: float,
        hyperfine: _ArrayLike,
        electron_moment: _ArrayLike,
        nuclear_moment: _ArrayLike,
    ) -> None:
        self.nuclear_spin = _quantum_number(nuclear_spin, "nuclear_spin")
        if not 0 <= self.nuclear_spin <= _LARGEST_SPIN:
            raise ValueError(f"nuclear_spin must be from 0 to {_LARGEST_SPIN}, not {nuclear_spin}.")
        self.hyperfine = _number(hyperfine, "hyperfine")
        self.electron_moment = _number(electron_moment, "electron_moment")
        self.nuclear_moment = _number(nuclear_moment, "nuclear_moment")

    def energy(self, field: _ArrayLike, f: float, m: float) -> _t.Any:
        """The energy of one state, which counts from the centre of the hyperfine levels.

        Args:
            field: The magnetic field, of any shape. The result has that shape.
            f, m: The total spin that the state has at zero field, and its projection.

        Raises:
            ValueError: If the atom has no such state.

        >>> sodium = jn.atoms.alkali("Na23", energy="MHz")
        >>> print(sodium.energy(np.array([0.0, 100.0]), 1, 1).round(2))
        [-1107.27 -1185.15]
        """
        state = _quantum_number(f, "f"), _quantum_number(m, "m")
        if not (found := (_labels(self.nuclear_spin) == state).all(1)).any():
            raise ValueError(
                f"An atom with nuclear spin {self.nuclear_spin:g} has no state with f = {f} and "
                f"m = {m}. Its f is the nuclear spin ± ½, and m runs from -f to f."
            )
        fields = (_jnp if _is_traced(field) else _np).asarray(field, float)
        return _breit_rabi(self, fields[..., None])[0][..., found.argmax()]


def _breit_rabi(atom: Atom, field: _t.Any) -> tuple[_t.Any, _t.Any, _t.Any]:
    """The energies of an atom's states, their derivatives by the field, and their mixing angles.

    For each m, the Hamiltonian in the states with the electron's spin up and down is

        -A/4 + nuclear_moment·B·m + ½·[[along, across], [across, -along]].

    Its eigenvectors are (cos angle, sin angle). Unlike those from a numerical diagonalisation,
    they are smooth through B = 0, where states of different m are degenerate.
    """
    xp, (f, m) = _jnp if _is_traced(atom, field) else _np, _labels(atom.nuclear_spin).T
    hyperfine, top = atom.hyperfine, atom.nuclear_spin + 0.5
    moment = atom.electron_moment - atom.nuclear_moment
    zeeman = moment * field
    along, across = hyperfine * m + zeeman, hyperfine * _np.sqrt(top**2 - m**2)
    # In this form, states that are degenerate at zero field have the same energy to the last bit.
    square = (hyperfine * top) ** 2 + zeeman * (2 * hyperfine * m + zeeman)
    stretched, sign = abs(m) == top, xp.where(hyperfine < 0, -1.0, 1.0)
    mixed = ~stretched & (square > 0)
    root = xp.sqrt(xp.where(mixed, square, 1))
    branch = _np.where(stretched, _np.sign(m), _np.where(f == top, 1, -1))
    splitting = branch * xp.where(mixed, sign * root, along)
    slope = branch * moment * xp.where(mixed, sign * along / root, 1)
    angle = xp.where(mixed, xp.arctan2(sign * across, xp.where(mixed, sign * along, 1)) / 2, 0)
    energies = (splitting / 2 - hyperfine / 4) + atom.nuclear_moment * field * m
    return energies, slope / 2 + atom.nuclear_moment * m, angle + _np.pi / 2 * (branch < 0)


def _dressed(atom: Atom, field: _t.Any) -> _Dressed:
    energies, moments, angle = _breit_rabi(atom, field)
    xp, m = _jnp if _is_traced(angle) else _np, _labels(atom.nuclear_spin)[:, 1]
    up, down, step = xp.cos(angle), xp.sin(angle), m[:, None] - m
    raising = xp.outer(up, down) * (step == 1)
    projection = (xp.outer(up, up) - xp.outer(down, down)) / 2 * (step == 0)
    return _Dressed(energies, moments, projection + raising + raising.T)


class _Basis(_t.NamedTuple):
    """The channels of a pair before they are sorted by energy."""

    #: (N,) the indices of the two atoms' states, and the partial wave.
    first: _np.ndarray
    second: _np.ndarray
    l: _np.ndarray
    projection: _np.ndarray
    #: (2, N, N) the factors of the two atoms' `spin` in s₁·s₂ and in the spin-spin operator. The
    #: second array serves the term in which identical atoms have changed places.
    direct: _np.ndarray
    exchanged: _np.ndarray | None


def _factors(
    first: _np.ndarray, second: _np.ndarray, l: _np.ndarray, m: _np.ndarray
) -> _np.ndarray:
    """Those of a `_Basis`, for elements that raise the atoms' m by the (N, N) `first` and `second`.

    The direction enters by s·n = s_z·cos θ + ½·sin θ·(s₊·exp(-iφ) + s₋·exp(iφ)). The integral over
    φ is met by the conservation of M, and Gauss's rule is exact for that over θ.
    """
    cosine, weights = _np.polynomial.legendre.leggauss(l.max() + 2)
    harmonics = _lpmv(abs(m)[:, None], l[:, None], cosine) * (-1.0) ** _np.minimum(m, 0)[:, None]
    harmonics /= _np.sqrt(harmonics**2 @ weights)[:, None]
    flips, half_sine = (first != 0) * 1 + (second != 0), _np.sqrt(1 - cosine**2) / 2
    along_axis = _np.choose(
        flips,
        [harmonics * weights * cosine ** (2 - n) * half_sine**n @ harmonics.T for n in range(3)],
    )
    scalar = (l[:, None] == l) * (m[:, None] == m) * _np.where(flips, 0.5, 1.0)
    # The operator has rank 2, so elements that break the triangle rule are made exact zeros.
    allowed = (abs(l[:, None] - l) <= 2) & (l[:, None] + l >= 2)
    return _np.stack([scalar, (scalar - 3 * along_axis) * allowed])


@_functools.lru_cache(maxsize=32)
def _basis(spin: float, other_spin: float | None, total: float, l_max: int) -> _Basis:
    """The atoms are identical if there is no `other_spin`."""
    m1, m2 = (_labels(i)[:, 1] for i in (spin, spin if other_spin is None else other_spin))
    # Under exchange the wave gives (-1)^l, and the whole state must give -1 for fermions.
    symmetry = (-1) ** (l_max + (spin % 1 == 0))
    rows = [
        (a, b, l, int(total - m1[a] - m2[b]))
        for l in range(l_max % 2, l_max + 1, 2)
        for a, b in _itertools.product(range(len(m1)), range(len(m2)))
        if abs(total - m1[a] - m2[b]) <= l
        and (other_spin is not None or a < b or (a == b and symmetry > 0))
    ]
    if (total - m1[0] - m2[0]) % 1:
        kind = "half-whole" if (m1[0] + m2[0]) % 1 else "whole"
        raise ValueError(f"M = {total:g} is impossible: for these two atoms it is a {kind} number.")
    if not rows:
        reason = f"|M| can be at most {m1.max() + m2.max() + l_max:g}"
        if abs(total) == m1.max() + m2.max() + l_max:
            kind, waves = ("bosons", "even") if spin % 1 else ("fermions", "odd")
            reason = f"identical {kind} in the same state collide only in {waves} partial waves"
        raise ValueError(f"There is no channel with M = {total:g} and l_max = {l_max}: {reason}.")
    a, b, l, m = _np.array(rows).T
    # This lets `Coupled` refuse a basis that is too large before any matrix is made.
    _Coupled(_np.zeros_like, l=l)
    direct = _factors(m1[a, None] - m1[a], m2[b, None] - m2[b], l, m)
    if other_spin is not None:
        return _Basis(a, b, l, m, direct, None)
    exchanged = _factors(m1[a, None] - m1[b], m1[b, None] - m1[a], l, m)
    norms = 1 / _np.sqrt(_np.outer(1 + (a == b), 1 + (a == b)))
    return _Basis(a, b, l, m, norms * direct, symmetry * norms * exchanged)


class _Sorted(_t.NamedTuple):
    basis: _Basis
    atoms: tuple[_Dressed, _Dressed]
    #: (N,) the energies of the `basis`, and the order in which that becomes the channels.
    energies: _t.Any
    order: _t.Any


class AtomPair:
    """Two atoms that interact by a singlet and a triplet curve, and by their electrons' spins.

    Use one set of units for the curves, the atoms and `kinetic`. Every number in those may be
    traced and differentiated, and so may the field.

    Args:
        singlet, triplet: The curves for a total electron spin of 0 and of 1, as functions of r.
            They must have the same limit.
        atom: The first `Atom`.
        other: The second one. Without it the atoms are identical, and their spin decides whether
            the channels are those of bosons or of fermions.
        spin_spin: A function of r, which is the factor of s₁·s₂ - 3(s₁·n)(s₂·n) for the direction
            n between the atoms. It couples l to l and l ± 2. `dipolar` gives its magnetic part.
        r_max, r_min, kinetic, breakpoints: Those of `Radial`: the range, ħ²/2μ, and the places
            where a curve or one of its derivatives jumps.

    >>> well = jn.potentials.SquareWell
    >>> pair = jn.atoms.AtomPair(well(-30.0, 1.0), well(-1.0, 1.0), jn.atoms.Atom(1.5, 2, 1, 0))
    >>> stretched = pair.channels(5.0, M=4)  # a pure triplet
    >>> print(f"{jn.scattering_length(stretched).length:.6f} {1 - np.tan(1):.6f}")
    -0.557408 -0.557408
    """

    def __init__(
        self,
        singlet: _Curve,
        triplet: _Curve,
        atom: Atom,
        other: Atom | None = None,
        *,
        spin_spin: _Curve | None = None,
        r_max: _ArrayLike = _math.inf,
        r_min: _ArrayLike = 0.0,
        kinetic: _ArrayLike = 1.0,
        breakpoints: _t.Sequence[_ArrayLike] | _ArrayLike = (),
    ) -> None:
        for name, given in (("atom", atom), ("other", atom if other is None else other)):
            if not isinstance(given, Atom):
                raise TypeError(
                    f"{name} must be an Atom, such as jn.atoms.alkali('Rb87', energy='cm-1'), not "
                    f"{given!r}."
                )
        curves = {"singlet": singlet, "triplet": triplet}
        curves |= {} if spin_spin is None else {"spin_spin": spin_spin}
        for name, curve in curves.items():
            if not callable(curve):
                raise TypeError(f"{name} must be a function of r, not {curve!r}.")
        self.atom, self.other = atom, other
        # One channel checks the curves and the range, and holds them as a pytree.
        terms = [(_np.ones((1, 1)), curve) for curve in curves.values()]
        self._radial = _Coupled(
            terms, r_max, l=[0], r_min=r_min, kinetic=kinetic, breakpoints=breakpoints
        )
        self._endless = not _is_traced(r_max) and bool(self._radial.r_max == _math.inf)

    def _sorted(self, field: _ArrayLike, M: float, l_max: int) -> _Sorted:  # noqa: N803
        field, highest = _number(field, "field"), _quantum_number(l_max, "l_max")
        if highest % 1 or not 0 <= highest <= _HIGHEST_WAVE:
            raise ValueError(
                f"l_max must be a whole number from 0 to {_HIGHEST_WAVE}, not {l_max}."
            )
        other_spin = None if self.other is None else self.other.nuclear_spin
        basis = _basis(self.atom.nuclear_spin, other_spin, _quantum_number(M, "M"), int(highest))
        first = _dressed(self.atom, field)
        second = first if self.other is None else _dressed(self.other, field)
        energies = first.energies[basis.first] + second.energies[basis.second]
        moments = first.moments[basis.first] + second.moments[basis.second]
        # Degenerate channels take the order that a slightly higher field would give them.
        keys = moments, energies, 1.0 * basis.l
        order = (
            _jnp.lexsort(_jax.lax.stop_gradient(keys)) if _is_traced(keys) else _np.lexsort(keys)
        )
        return _Sorted(basis, (first, second), energies, order)

    def channels(self, field: _ArrayLike, M: float, l_max: int = 0) -> _Coupled:  # noqa: N803
        """The `Coupled` problem in one field, with its channels sorted by l and then by energy.

        The threshold of channel 0 is the zero of energy. `states` says which channel is which.

        Args:
            field: The magnetic field, which is a scalar in the unit of the atoms' moments.
            M: The conserved projection on the field, of both atoms' spins and the partial wave.
            l_max: The highest partial wave. The others are l_max - 2, l_max - 4 and so on, so an
                odd `l_max` gives the odd waves.

        Raises:
            ValueError: If the spins cannot add up to `M`, or symmetry forbids every channel.

        >>> lithium = jn.atoms.alkali("Li6", energy="MHz")
        >>> pair = jn.atoms.AtomPair(lambda r: -jnp.exp(-r), lambda r: jnp.exp(-r), lithium)
        >>> print(pair.channels(0.0, M=0).thresholds.round(1))
        [  0.  228.2 228.2 456.4 456.4]
        """
        basis, (first, second), energies, order = self._sorted(field, M, l_max)
        a, b, radial = basis.first, basis.second, self._radial
        operators = first.spin[a[:, None], a] * second.spin[b[:, None], b] * basis.direct
        if basis.exchanged is not None:
            operators += first.spin[a[:, None], b] * second.spin[b[:, None], a] * basis.exchanged
        (scalar, tensor), unit = operators[:, order[:, None], order], _np.eye(len(a))
        matrices = unit / 4 - scalar, 3 * unit / 4 + scalar, tensor
        assert isinstance(radial.potential, tuple)
        terms = [(x, curve) for x, (_, curve) in zip(matrices, radial.potential, strict=False)]
        return _Coupled(
            # The spin-spin term does not act on s waves alone.
            terms if l_max else terms[:2],
            _math.inf if self._endless else radial.r_max,
            l=basis.l,
            thresholds=energies[order] - energies[order[0]],
            r_min=radial.r_min,
            kinetic=radial.kinetic,
            breakpoints=radial.breakpoints,
        )

    def states(self, field: _ArrayLike, M: float, l_max: int = 0) -> _t.Any:  # noqa: N803
        """(N, 6) the quantum numbers f₁, m₁, f₂, m₂, l and m_l of each of the `channels`.

        The arguments are those of `channels`. An f is the total spin that the atom's state has at
        zero field. The order of the channels changes at a field where two thresholds cross.

        >>> potassium = jn.atoms.alkali("K40", energy="MHz")
        >>> pair = jn.atoms.AtomPair(lambda r: -jnp.exp(-r), lambda r: jnp.exp(-r), potassium)
        >>> print(pair.states(200.0, M=-8)[0])
        [ 4.5 -4.5  4.5 -3.5  0.   0. ]
        """
        basis, _, _, order = self._sorted(field, M, l_max)
        first, second = (_labels(x.nuclear_spin) for x in (self.atom, self.other or self.atom))
        rows = _np.column_stack([first[basis.first], second[basis.second], *basis[2:4]])
        return (_jnp if _is_traced(order) else _np).take(rows, order, axis=0)


def _flattened(pair: AtomPair) -> tuple[tuple[_t.Any, ...], bool]:
    return (pair.atom, pair.other, pair._radial), pair._endless


def _unflattened(endless: bool, children: _t.Any) -> AtomPair:
    pair = object.__new__(AtomPair)
    (pair.atom, pair.other, pair._radial), pair._endless = children, endless
    return pair


_jax.tree_util.register_pytree_node(AtomPair, _flattened, _unflattened)


def _isotope(name: str) -> _Isotope:
    """Both "Rb87" and "87Rb" are understood."""
    for known, constants in _ISOTOPES.items():
        element = known.rstrip("0123456789")
        if name in (known, known.removeprefix(element) + element):
            return constants
    raise ValueError(
        f"Unknown isotope {name!r}. Choose from {', '.join(_ISOTOPES)}, or give its constants to "
        "jn.atoms.Atom."
    )


def alkali(isotope: str, *, energy: str, field: str = "gauss") -> Atom:
    """The `Atom` for the ground state of an alkali isotope.

    The constants go back to the review of Arimondo, Inguscio and Violino, Rev. Mod. Phys. 49, 31
    (1977), by way of the data sheets of Steck and of Tiecke. A of ⁸⁷Rb is a later measurement.

    Args:
        isotope: Li6, Li7, Na23, K39, K40, K41, Rb85, Rb87 or Cs133. The number may also come first.
        energy: Any unit of energy that `jn.units` knows.
        field: The unit of the magnetic field, which is "gauss" or "tesla".

    Raises:
        ValueError: If the isotope or a unit is unknown.

    >>> caesium = jn.atoms.alkali("Cs133", energy="Hz")
    >>> print(f"{caesium.energy(0.0, 4, 0) - caesium.energy(0.0, 3, 0):.0f}")
    9192631770
    """
    known, magneton = _isotope(isotope), _units.bohr_magneton(energy=energy, field=field)
    hyperfine = _units.convert(known.hyperfine, "MHz", energy)
    return Atom(
        known.nuclear_spin, hyperfine, known.electron_g * magneton, known.nuclear_g * magneton
    )


def mass(isotope: str) -> float:
    """The mass in u of an atom that `alkali` knows, from the Atomic Mass Evaluation.

    >>> print(f"{jn.atoms.mass('Rb85') / 2:.9f}")
    42.455894869
    """
    return _isotope(isotope).mass


def dipolar(*, length: str, energy: str) -> float:
    """The C for which C/r³ is the `spin_spin` of two electrons' magnetic dipoles.

    It is μ₀·(g·μ_B)²/4π in energy·length³, for any `length` and `energy` that `jn.units` knows.
    Heavy atoms add a term of short range to it, from spin-orbit coupling in the second order.

    >>> print(f"{jn.atoms.dipolar(length='bohr', energy='hartree') * 137.035999177**2:.6f}")
    1.002321
    """
    rest_energy = _units.convert(_units.convert(1.0, "electron", "MeV"), "MeV", energy)
    kinetic = _units.kinetic(1.0, length=length, energy=energy, mass_unit="electron")
    charges = _units.coulomb(length=length, energy=energy)
    return float(_ELECTRON_G**2 / 2 * charges * kinetic / rest_energy)
