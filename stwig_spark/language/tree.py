"""A query or a pattern as it was written. Two expressions are equal if they say the same, wherever they stand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from stwig_spark.language.elements import Repeats
from stwig_spark.language.labels import Labels

HIDDEN = "\0"  # begins a name that nobody wrote: of an element that had none, or of a stored column


@dataclass(frozen=True)
class Syntax:
    span: tuple[int, int] = field(compare=False)  # in the query's text


@dataclass(frozen=True)
class Constant(Syntax):
    value: Any
    kind: type  # since Python holds 1, 1.0 and true to be equal


@dataclass(frozen=True)
class Parameter(Syntax):
    name: str


@dataclass(frozen=True)
class Variable(Syntax):
    name: str


@dataclass(frozen=True)
class Property(Syntax):
    owner: Syntax
    name: str


@dataclass(frozen=True)
class HasLabels(Syntax):
    owner: Syntax
    labels: Labels


@dataclass(frozen=True)
class ListOf(Syntax):
    items: tuple[Syntax, ...]


@dataclass(frozen=True)
class MapOf(Syntax):
    entries: tuple[tuple[str, Syntax], ...]
    projects: Variable | None = None  # as in `a {.name}`, which is null if `a` is
    takes_all: bool = False  # `.*`


@dataclass(frozen=True)
class Operation(Syntax):
    operator: str
    operands: tuple[Syntax, ...]


@dataclass(frozen=True)
class Call(Syntax):
    name: str  # in lower case
    arguments: tuple[Syntax, ...]
    distinct: bool = False


@dataclass(frozen=True)
class Case(Syntax):
    branches: tuple[tuple[Syntax, Syntax], ...]  # each a condition and its result
    otherwise: Syntax


@dataclass(frozen=True)
class Comprehension(Syntax):
    kind: str  # "list", or a quantifier such as "all"
    variable: str
    source: Syntax
    where: Syntax | None
    result: Syntax | None = None


@dataclass(frozen=True)
class Reduce(Syntax):
    total: str
    initial: Syntax
    variable: str
    source: Syntax
    step: Syntax


@dataclass(frozen=True)
class Subquery(Syntax):
    kind: str  # "exists", "count" or "collect"
    query: Query
    is_bare: bool = False  # a pattern by itself, which is a condition and may not bring in a variable


@dataclass(frozen=True)
class NodePattern(Syntax):
    variable: Variable | None = None
    labels: Labels = None
    properties: MapOf | None = None
    where: Syntax | None = None


@dataclass(frozen=True)
class EdgePattern(NodePattern):
    direction: int = 0  # 1 for `-->`, and -1 for `<--`
    repeats: Repeats | None = None
    length_span: tuple[int, int] = field(default=(0, 0), compare=False)


@dataclass(frozen=True)
class Chain(Syntax):
    """Each link stands between two nodes."""

    nodes: tuple[NodePattern, ...]
    links: tuple[EdgePattern | GroupPattern, ...]


@dataclass(frozen=True)
class GroupPattern(Syntax):
    chain: Chain
    where: Syntax | None
    repeats: Repeats
    length_span: tuple[int, int] = field(default=(0, 0), compare=False)


@dataclass(frozen=True)
class Path(Syntax):
    variable: Variable | None
    chain: Chain
    selector: str | None = None
    filters_first: bool = False  # the clause's WHERE comes before the choice, as it does for `shortestPath()`


@dataclass(frozen=True)
class MatchClause(Syntax):
    paths: tuple[Path, ...]
    where: Syntax | None
    optional: bool = False


@dataclass(frozen=True)
class UnwindClause(Syntax):
    source: Syntax
    variable: Variable


@dataclass(frozen=True)
class Item(Syntax):
    expression: Syntax
    name: str


@dataclass(frozen=True)
class Projection(Syntax):
    """`WITH` or, if it `returns`, `RETURN`."""

    items: tuple[Item, ...]
    returns: bool = True
    takes_all: bool = False
    distinct: bool = False
    order: tuple[tuple[Syntax, bool], ...] = ()  # each with whether it descends
    skip: Syntax | None = None
    limit: Syntax | None = None
    where: Syntax | None = None


Clause = MatchClause | UnwindClause | Projection


@dataclass(frozen=True)
class Query(Syntax):
    parts: tuple[tuple[Clause, ...], ...]  # more than one are joined by UNION
    keeps_repeats: bool = True


def children(tree: Any) -> Iterator[Syntax]:
    for child in tree if isinstance(tree, tuple) else (getattr(tree, part.name) for part in fields(tree)[1:]):
        if isinstance(child, Syntax):
            yield child
        elif isinstance(child, tuple):
            yield from children(child)


def walk(tree: Syntax | None) -> Iterator[Syntax]:
    waiting = [tree] if tree else []
    while waiting:
        yield waiting[-1]
        waiting += reversed(list(children(waiting.pop())))


def names_in(tree: Syntax | None) -> set[str]:
    return {node.name for node in walk(tree) if isinstance(node, Variable)}


def conjuncts(condition: Syntax | None) -> Iterator[Syntax]:
    if isinstance(condition, Operation) and condition.operator == "AND":
        for operand in condition.operands:
            yield from conjuncts(operand)
    elif condition is not None:
        yield condition
