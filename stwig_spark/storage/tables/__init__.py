"""Users' DataFrames: their schema, their ids, and the way to and from blocks."""
