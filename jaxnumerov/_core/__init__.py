"""Numerical and JAX plumbing that knows no physics."""
