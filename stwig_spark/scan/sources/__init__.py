"""A source table at one moment, and what has changed in it since a run left its mark."""
