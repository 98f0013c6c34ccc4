"""The path search: one search for all lengths, and for the shortest paths, within one process."""
