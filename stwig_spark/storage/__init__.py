"""How a graph is held: as blocks, as DataFrames, and in a store on any file system (`docs/stores.md`)."""
