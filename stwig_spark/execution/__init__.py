"""Running a plan: each `Match` takes its `Route`, and Spark runs the nodes above it."""
