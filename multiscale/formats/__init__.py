"""Model files, tables as people save them, and result files."""
