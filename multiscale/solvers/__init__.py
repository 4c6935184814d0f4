"""From a Model to numbers: its vector field, its linear algebra, and stiff integration."""
