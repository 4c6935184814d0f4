"""Graphs as machine code for this processor, and the cache that keeps such code on disk."""
