"""Finding and classifying points of rest, in a way that no choice of units can change."""
