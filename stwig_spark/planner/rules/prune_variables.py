from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.sql import Read, reads
from stwig_spark.planner.nodes import Fields, GroupBy, Match, Node, Project, Select, matches, sql_of, with_children
from stwig_spark.planner.physical.query import IDENTITY
from stwig_spark.text import backticked

_AS_KEY = ""  # a field that stands for whatever tells the column's values apart


def prune_variables(plan: Node) -> Node:
    """A query's patterns give only the variables, and the properties of those, that the clauses after them read.

    >>> from tests.support.plans import queried, show
    >>> show(prune_variables(queried("MATCH (a)-[t]->(b) WHERE a.w > 1 RETURN b.w")))
    Select b.w
      Project b
        Filter a.w > 1
          Match (a)-[t]->(b)
            mode: homomorphic
    """
    return _pruned(plan, set()) if any(match.in_query for match in matches(plan)) else plan


def narrowed(match: Match, fields: Fields, read: set[Read]) -> Fields | None:
    """As much of a variable as is read."""
    own = {field for column, field in read if column == fields.name}
    if not own or None in own or (_AS_KEY in own and IDENTITY not in fields.columns):
        return fields if own else None
    columns = {match.column(fields.name, field) if field else IDENTITY for field in own}
    return fields._replace(columns=tuple(sorted(columns)))


def _pruned(node: Node, read: set[Read]) -> Node:
    if isinstance(node, Project):
        (match,) = matches(node)
        kept = (narrowed(match, own, read) for own in node.expressions if isinstance(own, Fields))
        return replace(node, expressions=tuple(filter(None, kept)))
    if isinstance(node, Select) and node.extends:
        names = {column for column, _ in read}
        if not (columns := tuple(own for own in node.columns if own[0] in names)):
            return _pruned(node.child, read)
        node = replace(node, columns=columns)
    elif isinstance(node, Select):
        read = set()
    read = _read_by_groups(node, read) if isinstance(node, GroupBy) else read | set(reads(*sql_of(node)))
    return with_children(node, lambda child: _pruned(child, read))


def _read_by_groups(group: GroupBy, above: set[Read]) -> set[Read]:
    """An edge that is a key needs only its identity, and the properties that are read later."""
    carried = {name for name, sql in group.keys if sql == backticked(name)}
    computed = [*(sql for name, sql in group.keys if name not in carried), *(own.sql for own in group.measures)]
    later = (own for own in above if own.column in carried)
    return {*reads(*computed), *later, *(Read(name, _AS_KEY) for name in carried)}
