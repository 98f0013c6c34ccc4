"""How one pattern is matched: its `Query`, its `Sink`, estimates, costs and orders. It knows no Spark."""
