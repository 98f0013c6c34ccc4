from __future__ import annotations

import re
from dataclasses import replace

from stwig_spark.planner.nodes import Expression, Fields, Filter, Match, Node, Project
from stwig_spark.planner.outputs import choice_outputs, identity_output, named, outputs_read
from stwig_spark.planner.traversal import with_children

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def prune_columns(plan: Node) -> Node:
    """A `Match` emits only the columns that the nodes above it read, so no others travel.

    >>> from tests.support.plans import bound, show
    >>> show(prune_columns(bound("(a)-->(b)-->()", where="a.w + b.w > 3")))
    Project a, b
      Filter a.w + b.w > 3
        Match (a)-->(b)-->()
          sink: rows of a, b, a.w, b.w
    """
    return _pruned(plan, [])


def _pruned(node: Node, read: list[Expression]) -> Node:
    if isinstance(node, Match):
        return node if node.counts or node.grouping else _emitting(node, read, {})
    if isinstance(node, Project):
        read = list(node.expressions)
        if isinstance(node.child, Match) and not (node.child.grouping or node.child.counts):
            return replace(node, child=_emitting(node.child, read, _final_names(read)))
    elif isinstance(node, Filter):
        read = [*read, *(fields for predicate in node.predicates for fields in predicate.reads)]
    return with_children(node, lambda child: _pruned(child, read))


def _final_names(read: list[Expression]) -> dict[str, Fields]:
    """An id is emitted under its vertex's name, since Spark copies every row to rename a column."""
    ids = [
        fields for fields in read if isinstance(fields, Fields) and fields.bare and _PLAIN_NAME.fullmatch(fields.name)
    ]
    return {id_.name.lower(): id_ for id_ in ids}


def _emitting(match: Match, read: list[Expression], final: dict[str, Fields]) -> Match:
    names = {output: fields.name for fields in final.values() for output in outputs_read(match, [fields])}
    outputs = [replace(output, name=names.get(output, "")) for output in outputs_read(match, read)]
    outputs += choice_outputs(match)
    # A batch needs a column even if the result has none.
    return replace(match, outputs=named(outputs or [identity_output(match, 0)]))
