"""The problems, the peers and the clock."""
