"""PSgL (Shao et al., SIGMOD 2014): the graph stays partitioned, and partial matches travel."""

from stwig_spark.execution.placements.psgl.rounds import plan, plan_traversals

__all__ = ["plan", "plan_traversals"]
