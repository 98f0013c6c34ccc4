from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.expr import Read
from stwig_spark.planner.nodes import Aggregate, Computed, Fields, Match, Node, Project
from stwig_spark.planner.physical.query import IDENTITY
from stwig_spark.planner.traversal import exprs_of, is_query, match_below, reads_of, with_children

_AS_KEY = ""  # a field that stands for whatever tells the column's values apart


def prune_variables(plan: Node) -> Node:
    """A query's patterns give only the variables, and the properties of those, that the clauses after them read.

    >>> from tests.support.plans import queried, show
    >>> show(prune_variables(queried("MATCH (a)-[t]->(b) WHERE a.w > 1 RETURN b.w")))
    Project b.w
      Project b
        Filter a.w > 1
          Match (a)-[t]->(b)
            mode: homomorphic
    """
    return _pruned(plan, set()) if is_query(plan) else plan


def narrowed(match: Match, fields: Fields, read: set[Read]) -> Fields | None:
    """As much of a variable as is read."""
    fields_read = {field for column, field in read if column == fields.name}
    if not fields_read or None in fields_read or (_AS_KEY in fields_read and IDENTITY not in fields.columns):
        return fields if fields_read else None
    columns = {match.column(fields.name, field) if field else IDENTITY for field in fields_read}
    return fields._replace(columns=tuple(sorted(columns)))


def _pruned(node: Node, read: set[Read]) -> Node:
    if isinstance(node, Project) and (match := match_below(node)):
        kept = (narrowed(match, column, read) for column in node.expressions if isinstance(column, Fields))
        return replace(node, expressions=tuple(filter(None, kept)))
    if isinstance(node, Project) and node.extends:
        names = {column for column, _ in read}
        if not (columns := tuple(column for column in node.expressions if column.name in names)):
            return _pruned(node.child, read)
        node = replace(node, expressions=columns)
    elif isinstance(node, Project):
        read = set()
    read = _read_by_groups(node, read) if isinstance(node, Aggregate) else read | reads_of(*exprs_of(node))
    return with_children(node, lambda child: _pruned(child, read))


def _read_by_groups(group: Aggregate, above: set[Read]) -> set[Read]:
    """An edge that is a key needs only its identity, and the properties that are read later."""
    computed = tuple(key for key in group.keys if not (isinstance(key, Computed) and key.is_passed_on))
    carried = {key.name for key in group.keys if key not in computed}
    later = (read for read in above if read.column in carried)
    return {*reads_of(*exprs_of(replace(group, keys=computed))), *later, *(Read(name, _AS_KEY) for name in carried)}
