"""Two atoms with one valence electron each, in a magnetic field.

The pair's Hamiltonian at a distance r is that of the two free atoms, plus

    singlet(r)·(¼ - s₁·s₂) + triplet(r)·(¾ + s₁·s₂) + spin_spin(r)·[s₁·s₂ - 3(s₁·n)(s₂·n)].

Its channels are products of a partial wave and of two states of the free atoms in the field.
"""

from ._atom import Atom
from ._isotopes import alkali, dipolar, mass
from ._pair import AtomPair

__all__ = ["Atom", "AtomPair", "alkali", "dipolar", "mass"]
