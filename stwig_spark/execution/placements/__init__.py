"""A placement decides where a search runs, and so what travels. Each row is found by exactly one task."""
