"""Seeded graphs and queries."""
