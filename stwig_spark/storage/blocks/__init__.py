"""A partition's flat arrays: building, merging and reading them. It knows no Spark."""
