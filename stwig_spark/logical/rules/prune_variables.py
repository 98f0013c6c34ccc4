from __future__ import annotations

from dataclasses import replace

from stwig_spark.logical.nodes import Fields, GroupBy, Match, Node, Project, Select, matches, sql_of, with_children
from stwig_spark.logical.sql import Read, reads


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
    if not own or None in own:
        return fields if own else None
    return fields._replace(columns=tuple(sorted(match.column(fields.name, field or "") for field in own)))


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
    elif isinstance(node, Select | GroupBy):
        read = set()
    read = read | set(reads(*sql_of(node)))
    return with_children(node, lambda child: _pruned(child, read))
