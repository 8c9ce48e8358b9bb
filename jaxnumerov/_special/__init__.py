"""Solutions of the free and the Coulomb radial equation."""
