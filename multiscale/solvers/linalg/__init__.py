"""Linear algebra with a Jacobian, in whatever form its pattern of non-zeros allows."""
