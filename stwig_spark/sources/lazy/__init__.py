"""A lazy graph as a source: each query reads its tables, and takes only the rows and columns that it can use."""
