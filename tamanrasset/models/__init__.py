"""Model files that `multiscale.load` finds by name."""
