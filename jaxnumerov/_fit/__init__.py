"""Least-squares fitting of any differentiable model."""
