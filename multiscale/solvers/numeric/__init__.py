"""A Model as numbers: its field, its Jacobian and its switches."""
