from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Best, Limit, Match, Node, Project, Sort
from stwig_spark.planner.traversal import rewrite
from stwig_spark.storage.tables.schema import NUMBERS_AND_TIMES


def keep_best(plan: Node) -> Node:
    """Under `ORDER BY ... LIMIT`, the search hands Spark only the rows that can be among the first.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.traversal import matches
    >>> show(*matches(keep_best(queried("MATCH (a)-[t]->(b) RETURN a ORDER BY t.w DESC LIMIT 3"))))
    Match (a)-[t]->(b)
      mode: homomorphic
      keeps: the 3 greatest by t.w
    """
    return rewrite(plan, _kept)


def _kept(node: Node) -> Node:
    if not (isinstance(node, Limit) and node.end and isinstance(sort := node.child, Sort)):
        return node
    if not (isinstance(rows := sort.child, Project) and isinstance(match := rows.child, Match)):
        return node
    key, descends = sort.keys[0]
    read = key.as_read
    if match.grouping or match.counts or not (read and read.field and read.column in match.variables):
        return node
    column = match.column(read.column, read.field)
    fields = match.catalog.schema.fields(match.variables[read.column].side)
    if column < 0 or not isinstance(fields[column].dataType, NUMBERS_AND_TIMES):
        return node
    best = Best(node.end, match.variables[read.column].elements[0], column, descends)
    return replace(node, child=replace(sort, child=replace(rows, child=replace(match, best=best))))
