from __future__ import annotations

import re
from dataclasses import replace

from stwig_spark.planner.nodes import Aggregate, Filter, Match, Node, Project
from stwig_spark.planner.traversal import rewrite, with_children
from stwig_spark.text import backticked

_AT_LEAST = re.compile(r"\((?:(?P<bound>\d+) (?P<sign><=?|=) `(?P<name>\w+)`|`(?P<equal>\w+)` = (?P<to>\d+))\)")


def push_having(plan: Node) -> Node:
    """A search that sees a group whole drops it there if one of its counts is too small. The `Filter` stays.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import push_groups
    >>> plan = queried("MATCH (a)-[t]->(b) WITH a, b, count(*) AS paid WHERE paid > 2 RETURN a.id")
    >>> show(push_having(push_groups(plan)).child.child.child.child)
    Match (a)-[t]->(b)
      mode: homomorphic
      sink: count, by a, b
      keeps groups with: weight_a >= 3
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if not (isinstance(node, Filter) and (found := _AT_LEAST.fullmatch(node.predicates[0].conjunct.text))):
        return node
    least = int(found["bound"] or found["to"]) + (found["sign"] == "<")
    return _below(node, found["name"] or found["equal"], least)


def _below(node: Node, name: str, least: int) -> Node:
    if isinstance(node, Filter):
        return with_children(node, lambda child: _below(child, name, least))
    if not isinstance(node, Aggregate):
        return node
    sql = next((measure.sql for measure in node.measures if measure.name == name), "")
    if isinstance(node.child, Project) and isinstance(match := node.child.child, Match) and match.grouping:
        grouping = match.grouping
        counts = [
            total.name
            for total in grouping.totals
            if total.function in ("count", "distinct") and total.name == f"{name}_part"
        ]
        counts += [grouping.weight] if sql == f"coalesce(sum({backticked(grouping.weight)}), 0)" else []
        grouping = replace(
            grouping, least=(*grouping.least, *((count, least) for count in counts if grouping.is_final))
        )
        return replace(node, child=replace(node.child, child=replace(match, grouping=grouping)))
    return node
