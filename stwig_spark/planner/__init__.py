"""From a call to a plan, and from each `Match` of it to a `Route`. Nothing here starts a Spark job."""
