"""Read-only openCypher: from a query's text to a logical plan whose expressions are Spark SQL. It runs nothing."""
