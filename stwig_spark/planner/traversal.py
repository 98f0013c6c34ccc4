"""Walking and rewriting a logical plan."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from stwig_spark.language.expr import Expr, Read
from stwig_spark.planner.nodes import (
    Aggregate,
    Choose,
    Computed,
    Distinct,
    Filter,
    Join,
    Leaf,
    Limit,
    Match,
    Node,
    Project,
    Sort,
    Union,
    Unwind,
)
from stwig_spark.text import backticked


def children(node: Node) -> tuple[Node, ...]:
    return () if isinstance(node, Leaf) else node.children if isinstance(node, Union | Join) else (node.child,)


def match_below(node: Node) -> Match | None:
    """The one whose flat columns this node reads, if it does not read named ones."""
    below = getattr(node, "child", None)
    while isinstance(below, Filter | Choose | Distinct | Limit):
        below = below.child
    return below if isinstance(below, Match) and not below.counts else None


def is_query(node: Node) -> bool:
    """Whether it comes from Cypher."""
    return all(match.in_query for match in matches(node))


def exprs_of(node: Node) -> list[Expr]:
    """All that it evaluates on its children's rows."""
    if isinstance(node, Project):
        return [column.expr for column in node.expressions if isinstance(column, Computed)]
    if isinstance(node, Aggregate):
        keys = (key.expr for key in node.keys if isinstance(key, Computed))
        return [*keys, *(Expr(measure.sql) for measure in node.measures)]
    if isinstance(node, Join):
        fed = (Expr(backticked(name)) for name in node.feeds or ())
        return [node.condition, *(start.values for start in node.starts), *fed]
    if isinstance(node, Filter):
        return [predicate.conjunct for predicate in node.predicates]
    return (
        [key for key, _ in node.keys] if isinstance(node, Sort) else [node.source] if isinstance(node, Unwind) else []
    )


def reads_of(*exprs: Expr) -> set[Read]:
    return {read for expr in exprs for read in expr.reads}


def branches(node: Node) -> tuple[Node, ...]:
    return node.children if isinstance(node, Union) else (node,)


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def matches(node: Node) -> list[Match]:
    return [found for found in walk(node) if isinstance(found, Match)]


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    if isinstance(node, Union | Join):
        return replace(node, children=tuple(map(change, node.children)))
    return node if isinstance(node, Leaf) else replace(node, child=change(node.child))


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """Apply `change` to every node, from the leaves up."""
    return change(with_children(node, lambda child: rewrite(child, change)))
