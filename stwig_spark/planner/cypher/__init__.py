"""Binding a Cypher query: its expressions get types and Spark SQL, and its clauses become plan nodes."""
