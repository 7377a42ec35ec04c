"""Optimal regularized inverse matrices in JAX."""
