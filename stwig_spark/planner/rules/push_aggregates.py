from __future__ import annotations

from dataclasses import replace

from stwig_spark.kernels.distinct import TOO_MANY
from stwig_spark.language.symmetry import symmetry_count
from stwig_spark.planner.lowering import conditioned_shape
from stwig_spark.planner.nodes import COUNT_ROWS, SUM_OF_COUNTS, Aggregate, Fields, Limit, Match, Node, Project, Union
from stwig_spark.planner.traversal import branches, is_query, rewrite

_LISTABLE_ROWS = 1 << 31


def push_aggregates(plan: Node) -> Node:
    """Each branch counts for itself, and one that Spark need not filter does so inside the search, without rows.

    >>> from tests.support.plans import bound, show
    >>> from stwig_spark.planner.rules import expand_lengths
    >>> show(push_aggregates(expand_lengths(bound("(a)-[*1..2]->(b)", "count", limit=5))))
    Aggregate sum, at most 5
      Union
        Match (a)-->(b)
          limit: 5
          sink: count
        Match (a)-->()-->(b)
          limit: 5
          sink: count
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if not isinstance(node, Aggregate) or node.measures != (COUNT_ROWS,) or is_query(node):
        return node
    rows, limit = (node.child.child, node.child.end) if isinstance(node.child, Limit) else (node.child, None)
    key = next((key for key in node.keys if isinstance(key, Fields)), None)
    if key and limit is not None:
        return node  # the keys are those of just so many rows
    parts = tuple(_counted(branch, key, limit) for branch in branches(rows))
    return parts[0] if len(parts) == 1 else Aggregate(Union(parts), node.keys, (SUM_OF_COUNTS,), limit)


def _counted(rows: Node, key: Fields | None, limit: int | None) -> Node:
    if isinstance(rows, Project) and isinstance(rows.child, Match) and not _is_better_listed(rows.child, limit):
        return replace(rows.child, counts=True, key=key, limit=limit)
    return Aggregate(rows if limit is None else Limit(rows, limit), (key,) if key else ())


def _is_better_listed(match: Match, limit: int | None) -> bool:
    """A count may divide by the symmetries at the end. With very many, the number to stop at is past 64 bits."""
    if limit is None or limit > _LISTABLE_ROWS or not match.unique or match.searches_paths:
        return False
    return limit * symmetry_count(conditioned_shape(match)) >= TOO_MANY
