"""Many runs of one model: designs, drivers, chunks on disk, and clusters."""
