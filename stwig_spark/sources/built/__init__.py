"""A built graph as a source."""
