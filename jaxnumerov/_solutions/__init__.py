"""Solutions between the edges of a grid, as piecewise polynomials, and integrals over them."""
