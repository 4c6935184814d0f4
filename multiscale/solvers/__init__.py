"""Solving a Model. Each folder has one job, and imports only those above it in this list.

    arithmetic   what formulas are computed with: NumPy, JAX, or a graph that records them
    native       graphs as machine code, and the cache of that code
    linalg       linear systems: dense, banded, sparse, or blocks with a border
    numeric      a Model as numbers: its field, its Jacobian and its switches
    step         the Rosenbrock step, and the rule that accepts it
    drivers      the loops that repeat the step, and the choice among them

The files beside them are what the other packages call: one solve, a start, a layer.
"""
