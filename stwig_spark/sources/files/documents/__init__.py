"""Formats that cannot be split among tasks, and so are parsed on the driver."""
