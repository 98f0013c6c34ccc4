"""A scan without a key, of a table that only grows: it keeps a built graph, and reports what new edges make."""
