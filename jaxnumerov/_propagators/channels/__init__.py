"""The perturbation method for coupled channels, which carries a matrix u′·u⁻¹."""
