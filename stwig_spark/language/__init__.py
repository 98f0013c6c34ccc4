"""What users write: patterns, motifs, Cypher and SQL conditions. It is pure Python, and knows no graph."""
