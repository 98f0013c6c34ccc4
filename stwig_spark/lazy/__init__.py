"""Lazy graphs: each query reads the source, and takes only the rows and columns that it can use."""
