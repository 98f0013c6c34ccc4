"""A graph of several tables: from a definition or from `from_tables` to its schema."""
