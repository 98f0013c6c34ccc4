"""A reducer finds out which rows can be in a match, and returns that as narrower `Bindings`."""
