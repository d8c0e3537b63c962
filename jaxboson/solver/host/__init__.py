"""Sparse factors and Krylov spaces. JAX has no sparse factors for an accelerator, so these run in SciPy."""
