"""Reading the equations off a Python function, by calling it with symbols in place of numbers."""
