"""What formulas are computed with: NumPy, JAX, or a graph that records each operation."""
