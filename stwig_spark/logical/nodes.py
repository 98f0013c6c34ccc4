"""The nodes of a logical plan. A `Match` is run by the search; Spark runs all that stands above it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from stwig_spark.blocks.partition import Seeds
from stwig_spark.logical.catalog import Catalog
from stwig_spark.logical.conjuncts import Conjunct
from stwig_spark.pattern.elements import Edge, PatternGraph
from stwig_spark.physical.query import Bound, Comparison, Delta, Window
from stwig_spark.physical.sinks import Output


class Variable(NamedTuple):
    """What a name in the pattern binds: one element, or those that repeat along a path."""

    elements: tuple[int, ...]
    of_vertex: bool
    is_path: bool


class Fields(NamedTuple):
    """Some columns of a variable, as a struct with the variable's name or, if `bare`, as the one column itself."""

    name: str
    columns: tuple[int, ...]
    bare: bool = False


class Constant(NamedTuple):
    name: str
    value: str | int


class Identities(NamedTuple):
    """Equal only for rows that have the same tag and bind these elements alike."""

    name: str
    tag: str
    elements: tuple[int, ...]


Expression = Fields | Constant | Identities | str  # a string is the input's column of that name


@dataclass(frozen=True)
class Predicate:
    conjunct: Conjunct
    reads: tuple[Fields, ...]
    can_fail: bool = False  # it has raised an error on an element that may be in no row
    comparisons: tuple[Comparison, ...] = ()  # the form in which the search can test it
    bounds: tuple[Bound, ...] = ()
    repeated: tuple[str, ...] = ()  # if it holds at every step of a path, the names that then stand for one element


class Probe(NamedTuple):
    """An edge that is added to a pattern only so that its filter is evaluated, for another step of `element`."""

    edge: int
    element: int
    step: str


@dataclass(frozen=True)
class Match:
    catalog: Catalog = field(repr=False)
    pattern: PatternGraph
    mode: str
    seeds: tuple[tuple[int, Seeds], ...] = ()  # per vertex; equal seeds are one object
    new_edges: tuple[Conjunct, ...] = ()
    fixed: int | None = None  # a vertex that no symmetry may move, since rows are counted by it
    canonical: bool = False  # each row also says which occurrence it is
    strategy: str = "auto"
    awaits_choice: bool = False  # a `Choose` above applies the selector, and then `new_edges`

    # The rules set the rest, as they move work into the search.
    written: PatternGraph | None = None  # if it is for the path search, for which `pattern` is then rewritten
    folded: bool = False  # a ring has become one repeated edge, whose comparisons are all `implied`
    probes: tuple[Probe, ...] = ()
    chooses: bool = False  # the search applies the selector
    predicates: tuple[Predicate, ...] = ()
    loosened: tuple[Predicate, ...] = ()  # the search prunes by these, and a `Filter` above still checks them
    implied: tuple[Comparison, ...] = ()
    window: Window | None = None
    deltas: tuple[Delta, ...] = ()
    unique: bool = False  # one row for all that a symmetry of the pattern and its conditions turns into each other
    watched: frozenset[int] = frozenset()  # elements that a node above tells apart
    counts: bool = False  # it gives the number of rows instead, or the numbers by `key`
    key: Fields | None = None
    limit: int | None = None  # it may stop at this many rows
    outputs: tuple[Output, ...] | None = None  # None is every column of every element

    @property
    def searches_paths(self) -> bool:
        return self.written is not None

    def is_vertex(self, element: int) -> bool:
        return element < len(self.pattern.vertices)

    @property
    def element_names(self) -> tuple[str, ...]:
        return tuple(element.name or f"#{at}" for at, element in enumerate(self.pattern.elements))

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        """All that the search tests."""
        predicates = () if self.folded else (*self.predicates, *self.loosened)
        return (*(test for own in predicates for test in own.comparisons), *self.implied)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        bound: dict[str | None, Variable] = {}
        arrays = self.pattern.array_names
        for number, element in enumerate(self.pattern.elements):
            earlier = bound[element.name].elements if element.name in bound else ()
            bound[element.name] = Variable((*earlier, number), not isinstance(element, Edge), element.name in arrays)
        return {name: bound[name] for name in self.pattern.columns}


@dataclass(frozen=True)
class Filter:
    child: Node
    predicates: tuple[Predicate, ...]


@dataclass(frozen=True)
class Choose:
    """The rows that its `Match`'s selector picks for each pair of ends; with `new_edges`, the new ones of those."""

    child: Node


@dataclass(frozen=True)
class Project:
    child: Node
    expressions: tuple[Expression, ...]


@dataclass(frozen=True)
class Distinct:
    child: Node
    by_occurrence: bool = False  # and not by all the columns
    most_repeats: int | None = None  # of one occurrence, if that is known


@dataclass(frozen=True)
class Limit:
    child: Node
    rows: int


@dataclass(frozen=True)
class Aggregate:
    """The number of rows, in all or by `key`. With `sums`, the child gives such numbers, and they are added."""

    child: Node
    key: Fields | None = None
    sums: bool = False
    at_most: int | None = None


@dataclass(frozen=True)
class Union:
    children: tuple[Node, ...]
    by_name: bool = False  # a column that some children lack is null in their rows


Node = Match | Filter | Choose | Project | Distinct | Limit | Aggregate | Union


def children(node: Node) -> tuple[Node, ...]:
    return () if isinstance(node, Match) else node.children if isinstance(node, Union) else (node.child,)


def branches(node: Node) -> tuple[Node, ...]:
    return node.children if isinstance(node, Union) else (node,)


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def matches(node: Node) -> list[Match]:
    return [found for found in walk(node) if isinstance(found, Match)]


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    if isinstance(node, Union):
        return replace(node, children=tuple(map(change, node.children)))
    return node if isinstance(node, Match) else replace(node, child=change(node.child))


def rewrite(node: Node, change: Callable[[Node], Node]) -> Node:
    """Apply `change` to every node, from the leaves up."""
    return change(with_children(node, lambda child: rewrite(child, change)))
