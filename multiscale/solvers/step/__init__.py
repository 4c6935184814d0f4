"""The Rosenbrock step and the rule that accepts it, written once for every driver."""
