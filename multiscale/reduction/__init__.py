"""From a Model to its reduced Model."""
