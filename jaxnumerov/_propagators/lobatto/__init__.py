"""The propagator of a non-local equation: an R-matrix on Lobatto elements."""
