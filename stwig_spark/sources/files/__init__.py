"""Users' files as DataFrames, read as they were saved and never changed."""
