"""Finding the time scales of a model that has no eps, and putting one in."""
