"""The constants of a problem in common units, from the CODATA 2022 values.

Lengths: m, nm, angstrom, bohr, pm, fm. Masses: u, electron, MeV (for MeV/c²), kg.
Energies: J, meV, eV, keV, MeV, hartree, rydberg, cm-1, K, Hz, MHz, GHz.
Magnetic fields: tesla, gauss.
"""

from math import pi as _pi

from ._core.arrays import Value as _Value

__all__ = [
    "bohr_magneton",
    "center_of_mass_energy",
    "convert",
    "coulomb",
    "kinetic",
    "reduced_mass",
]

# These are written out so that no result moves with the version of another library. In SI units,
# the first four are exact.
_C, _H, _EV, _K = 299792458.0, 6.62607015e-34, 1.602176634e-19, 1.380649e-23
_HBAR, _ALPHA, _HARTREE = _H / (2 * _pi), 0.0072973525643, 4.359744722206e-18
_UNITS = {
    "length": {
        "m": 1.0,
        "nm": 1e-9,
        "angstrom": 1e-10,
        "bohr": 5.29177210544e-11,
        "pm": 1e-12,
        "fm": 1e-15,
    },
    "energy": {
        "J": 1.0,
        "meV": 1e-3 * _EV,
        "eV": _EV,
        "keV": 1e3 * _EV,
        "MeV": 1e6 * _EV,
        "hartree": _HARTREE,
        "rydberg": _HARTREE / 2,
        "cm-1": 100 * _H * _C,
        "K": _K,
        "Hz": _H,
        "MHz": 1e6 * _H,
        "GHz": 1e9 * _H,
    },
    "mass": {
        "u": 1.66053906892e-27,
        "electron": 9.1093837139e-31,
        "MeV": 1e6 * _EV / _C**2,
        "kg": 1.0,
    },
    "field": {"tesla": 1.0, "gauss": 1e-4},
}
_ALIASES = {"å": "angstrom", "cm^-1": "cm-1", "1/cm": "cm-1", "amu": "u", "ev": "eV"}
#: These symbols keep their case, since g and t are masses.
_SYMBOLS = {"G": "gauss", "T": "tesla"}


def _canonical(unit: str, kind: str) -> str | None:
    # Case is ignored only where it cannot matter: meV is not MeV.
    spellings = (_SYMBOLS.get(str(unit), unit), _ALIASES.get(str(unit).lower()), str(unit).lower())
    return next((name for name in spellings if name in _UNITS[kind]), None)


def _size(unit: str, kind: str) -> float:
    if (name := _canonical(unit, kind)) is None:
        raise ValueError(f"Unknown {kind} unit {unit!r}. Choose from {', '.join(_UNITS[kind])}.")
    return _UNITS[kind][name]


def convert(value: _Value, source: str, target: str) -> _Value:
    """`value`, of any shape, from one unit to another of the same kind.

    >>> print(f"{jn.units.convert(1.0, 'eV', 'cm-1'):.3f}")
    8065.544
    """
    for kind in _UNITS:
        if _canonical(source, kind) and _canonical(target, kind):
            return value * (_size(source, kind) / _size(target, kind))
    names = "; ".join(", ".join(units) for units in _UNITS.values())
    raise ValueError(f"Cannot convert {source!r} to {target!r}. The units, by kind, are {names}.")


def reduced_mass(first: _Value, second: _Value) -> _Value:
    """μ = m₁m₂/(m₁ + m₂). The arguments broadcast.

    >>> jn.units.reduced_mass(1.0, 3.0)
    0.75
    """
    return first * second / (first + second)


def kinetic(mass: _Value, *, length: str, energy: str, mass_unit: str = "u") -> _Value:
    """ħ²/2μ in energy·length², for the reduced `mass`, of any shape.

    >>> print(f"{jn.units.kinetic(1.0, length='angstrom', energy='cm-1'):.5f}")
    16.85763
    >>> print(f"{jn.units.kinetic(1.0, length='bohr', energy='hartree', mass_unit='electron'):.9f}")
    0.500000000
    """
    unit = _size(mass_unit, "mass") * _size(energy, "energy") * _size(length, "length") ** 2
    return _HBAR**2 / (2 * unit) / mass


def coulomb(z1: _Value = 1.0, z2: _Value = 1.0, *, length: str, energy: str) -> _Value:
    """z₁z₂e²/4πε₀ in energy·length, for charges in units of e. They broadcast.

    >>> print(f"{jn.units.coulomb(1, 82, length='fm', energy='MeV'):.4f}")
    118.0771
    """
    unit = _size(energy, "energy") * _size(length, "length")
    return z1 * z2 * (_ALPHA * _HBAR * _C / unit)


def bohr_magneton(*, energy: str, field: str = "gauss") -> float:
    """μ_B = eħ/2mₑ, in the unit `energy` for each unit `field`, which is "gauss" or "tesla".

    >>> print(f"{jn.units.bohr_magneton(energy='MHz'):.8f}")
    1.39962449
    """
    magneton = _EV * _HBAR / (2 * _size("electron", "mass"))
    return magneton * _size(field, "field") / _size(energy, "energy")


def center_of_mass_energy(lab_energy: _Value, projectile: _Value, target: _Value) -> _Value:
    """E_lab·M/(m + M), without relativity, for a target of mass M at rest. They broadcast.

    >>> jn.units.center_of_mass_energy(10.0, 1.0, 4.0)
    8.0
    """
    return lab_energy * target / (projectile + target)
