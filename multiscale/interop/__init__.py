"""A Model as plain functions, for SciPy, for diffrax, and for users' own JAX programs."""
