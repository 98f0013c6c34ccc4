"""The nodes of a logical plan. A `Match` is run by the search; Spark runs all that stands above it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from stwig_spark.language.elements import Edge, Negation, PatternGraph, Tables, Vertex
from stwig_spark.language.expr import Expr
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.physical.query import IDENTITY, KEY, Bound, Comparison, Delta, Window
from stwig_spark.planner.physical.sinks import Output
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.properties import readable_columns, stored_columns
from stwig_spark.text import backticked

# The fields of a struct that are no column of the table.
HIDDEN_FIELDS = {KEY: "_stwig_key", IDENTITY: "_stwig_edge"}


def field_number(columns: list[str], field: str) -> int:
    return columns.index(field) if field in columns else {field: at for at, field in HIDDEN_FIELDS.items()}[field]


class Variable(NamedTuple):
    """What a name in the pattern binds: one element, or those that repeat along a path."""

    elements: tuple[int, ...]
    side: Side
    is_path: bool


class Form(Enum):
    """What the fields of a struct are called."""

    PROPERTIES = auto()
    READABLE = auto()  # by each name that a condition may use
    STORED = auto()  # as the graph's columns are
    KEY = auto()  # it is how a declared graph gives a vertex


class Fields(NamedTuple):
    """Some columns of a variable, as a struct with the variable's name or, if `bare`, as the one column itself."""

    name: str
    columns: tuple[int, ...]
    bare: bool = False
    form: Form = Form.PROPERTIES
    alias: str | None = None  # of the struct, if it is not to have the variable's name


class Computed(NamedTuple):
    """A column that Spark works out from the named columns below."""

    name: str
    expr: Expr

    @staticmethod
    def of(name: str, sql: str | None = None) -> Computed:
        """Without `sql`, the column of that name as it is."""
        return Computed(name, Expr(sql or backticked(name)))

    @property
    def is_passed_on(self) -> bool:
        return self.expr.text == backticked(self.name)


class Identities(NamedTuple):
    """Equal only for rows that have the same tag and bind these elements alike."""

    name: str
    tag: str
    elements: tuple[int, ...]


Expression = Fields | Identities | Computed


class Steady(NamedTuple):
    """Closer comparisons, which hold where no time is within `reach` of one of the days on which the clocks change."""

    comparisons: tuple[Comparison, ...]
    changes: frozenset[int]
    reach: int


@dataclass(frozen=True)
class Predicate:
    conjunct: Expr
    reads: tuple[Fields, ...] = ()  # of a `Match`; above a `Project`, it reads named columns instead
    can_fail: bool = False  # it has raised an error on an element that may be in no row
    comparisons: tuple[Comparison, ...] = ()  # the form in which the search can test it
    bounds: tuple[Bound, ...] = ()
    steady: Steady | None = None
    repeated: tuple[str, ...] = ()  # if it holds at every step of a path, the names that then stand for one element


class Total(NamedTuple):
    """An aggregate that the search works out: `count`, `sum`, `min` or `max` of a column, or `distinct` vertices."""

    name: str
    function: str
    argument: Fields


@dataclass(frozen=True)
class Grouping:
    """A row stands for all the matches that agree on the `keys`, and the column `weight` says how many they are.

    A group may come as several rows, which an `Aggregate` above merges.
    """

    keys: tuple[Fields, ...]
    weight: str
    totals: tuple[Total, ...] = ()
    needs_witness_only: bool = False  # nothing reads the weight
    is_final: bool = False  # that `Aggregate` has these very groups, so one that is seen whole can be finished
    settles: bool = False  # each of that one's groups has just one of these, whose distinct vertices can be counted
    is_direct: bool = False  # nothing stands between, so it gains nothing from groups that Spark has made
    least: tuple[tuple[str, int], ...] = ()  # a whole group is dropped if one of these columns is below its bound


class Best(NamedTuple):
    """A row may be left out if so many others come before it by this column."""

    rows: int
    element: int
    column: int
    descends: bool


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
    starts: tuple[tuple[int, Seeds], ...] = ()  # as `seeds`, from an earlier clause; a row without them may be given
    new_edges: tuple[Expr, ...] = ()
    fixed: int | None = None  # a vertex that no symmetry may move, since rows are counted by it
    canonical: bool = False  # each row also says which occurrence it is
    strategy: str = "auto"
    awaits_choice: bool = False  # a `Choose` above applies the selector, and then `new_edges`
    names_only_rows: bool = False  # a named vertex cannot be a stand-in
    in_query: bool = False  # its conditions come from Cypher, and are known to be sound SQL
    # Pairs of names that must be bound to different vertices, or to different edges, whatever the mode.
    apart: tuple[tuple[str, str], ...] = ()

    # The rules set the rest, as they move work into the search.
    written: PatternGraph | None = None  # if it is for the path search, for which `pattern` is then rewritten
    folded: bool = False  # a ring has become one repeated edge, whose comparisons are all `implied`
    probes: tuple[Probe, ...] = ()
    chooses: bool = False  # the search applies the selector
    predicates: tuple[Predicate, ...] = ()
    loosened: tuple[Predicate, ...] = ()  # the search prunes by these, and a `Filter` above still checks them
    implied: tuple[Comparison, ...] = ()
    window: Window | None = None
    core: Window | None = None  # if it has no window: that of some edges. The `timeless` ones may be any rows.
    deltas: tuple[Delta, ...] = ()
    unique: bool = False  # one row for all that a symmetry of the pattern and its conditions turns into each other
    watched: frozenset[int] = frozenset()  # elements that a node above tells apart
    counts: bool = False  # it gives the number of rows instead, or the numbers by `key`
    key: Fields | None = None
    grouping: Grouping | None = None
    limit: int | None = None  # it may stop at this many rows
    best: Best | None = None
    outputs: tuple[Output, ...] | None = None  # None is every column of every element

    @property
    def searches_paths(self) -> bool:
        return self.written is not None

    def side_of(self, element: int) -> Side:
        return Side.VERTEX if self.is_vertex(element) else Side.EDGE

    def is_vertex(self, element: int) -> bool:
        return element < len(self.pattern.vertices)

    @property
    def element_names(self) -> tuple[str, ...]:
        return tuple(element.name or f"#{at}" for at, element in enumerate(self.pattern.elements))

    @property
    def comparisons(self) -> tuple[Comparison, ...]:
        """All that the search tests."""
        predicates = () if self.folded else (*self.predicates, *self.loosened)
        return (*(test for predicate in predicates for test in predicate.comparisons), *self.implied)

    def column(self, name: str, field: str) -> int:
        """The number of a field of a query's variable."""
        names = self.catalog.schema.fields(self.variables[name].side).names
        return field_number(names, field)

    def tables(self, name: str) -> Tables:
        return self.pattern.elements[self.variables[name].elements[0]].tables

    def properties_of(self, element: Vertex | Edge | Negation) -> dict[str, int]:
        """Its columns, as its conditions call them. Those of a query have been given their stored names."""
        schema, side = self.catalog.schema, Side.VERTEX if isinstance(element, Vertex) else Side.EDGE
        return stored_columns(schema, side) if self.in_query else readable_columns(schema, side, element.tables)

    def properties(self, name: str) -> dict[str, int]:
        return self.properties_of(self.pattern.elements[self.variables[name].elements[0]])

    def is_optional(self, element: int) -> bool:
        """Whether it is null in the row of an anchor that has no match."""
        if not (self.window and self.window.keeps_unmatched and self.window.anchor is not None):
            return False
        anchor = self.pattern.edges[self.window.anchor]
        return element not in (anchor.source, anchor.target, self.pattern.edge_element(self.window.anchor))

    def may_be_null(self, vertex: int) -> bool:
        """Whether it can be bound to a null end, if the graph has one."""
        return not (self.catalog.schema.directed and vertex in self.pattern.passed_through)

    def has_null_id(self, vertex: int) -> bool:
        """In some match, perhaps."""
        return self.catalog.schema.has_null_ids and self.may_be_null(vertex)

    def is_id(self, vertex: int, column: int) -> bool:
        """Whether the column tells the vertex from all others."""
        schema = self.catalog.schema
        tables = schema.tables(Side.VERTEX, self.pattern.vertices[vertex].tables)
        is_key = len(tables) == 1 and tables[0].identity == {column} if schema.typed else column == schema.id
        return is_key and not self.has_null_id(vertex)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        bound: dict[str | None, Variable] = {}
        arrays = self.pattern.array_names
        for number, element in enumerate(self.pattern.elements):
            earlier = bound[element.name].elements if element.name in bound else ()
            bound[element.name] = Variable((*earlier, number), self.side_of(number), element.name in arrays)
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
    extends: bool = False  # the child's columns stay


@dataclass(frozen=True)
class Distinct:
    child: Node
    by_occurrence: bool = False  # and not by all the columns
    most_repeats: int | None = None  # of one occurrence, if that is known
    ignores_edges: bool = False  # occurrences on the same vertices are one


@dataclass(frozen=True)
class Limit:
    """An `Expr` here reads no column."""

    child: Node
    rows: int | Expr | None
    skip: int | Expr = 0

    @property
    def end(self) -> int | None:
        """How many rows it reads, if that is known."""
        return self.skip + self.rows if isinstance(self.skip, int) and isinstance(self.rows, int) else None


@dataclass(frozen=True)
class Measure:
    """One of Spark's aggregate functions. With no `function`, the argument is a whole expression of them."""

    name: str
    function: str
    argument: str
    distinct: bool = False
    by: str = ""  # as in `min_by`
    is_decimal: bool = False
    alone: str | None = None  # what it comes to in a group of one row, if that is known

    @property
    def sql(self) -> str:
        arguments = ", ".join(filter(None, [self.argument or "*", self.by]))
        return f"{self.function}({'DISTINCT ' if self.distinct else ''}{arguments})" if self.function else self.argument


COUNT_ROWS, SUM_OF_COUNTS = Measure("count", "count", ""), Measure("count", "sum", "`count`")


@dataclass(frozen=True)
class Aggregate:
    child: Node
    keys: tuple[Fields | Computed, ...] = ()
    measures: tuple[Measure, ...] = (COUNT_ROWS,)
    at_most: int | None = None  # a sum of counts may stop here


@dataclass(frozen=True)
class Union:
    children: tuple[Node, ...]
    by_name: bool = False  # a column that some children lack is null in their rows


@dataclass(frozen=True)
class Single:
    """One row with no column."""


@dataclass(frozen=True)
class Argument:
    """The distinct values of these columns, in the left side of the nearest `Join` that `feeds` them."""

    columns: tuple[str, ...]


@dataclass(frozen=True)
class Unwind:
    child: Node
    source: Expr
    name: str


class Start(NamedTuple):
    """The only vertices that a variable on a join's right side can usefully take."""

    variable: str
    values: Expr  # over the left side: a key or an id, or an array of keys
    are_ids: bool = False
    is_array: bool = False


@dataclass(frozen=True)
class Join:
    children: tuple[Node, ...]  # the left and the right
    condition: Expr
    is_optional: bool = False  # a left row without a partner stays, with nulls
    starts: tuple[Start, ...] = ()
    same: tuple[tuple[str, str], ...] = ()  # the columns of the elements that it holds to be the same, left and right
    feeds: tuple[str, ...] | None = None  # the columns of the right side's `Argument`


@dataclass(frozen=True)
class Sort:
    """A null is greater than any value."""

    child: Node
    keys: tuple[tuple[Expr, bool], ...]  # each with whether it descends


Leaf = Match | Single | Argument
Node = Leaf | Filter | Choose | Project | Distinct | Limit | Aggregate | Union | Unwind | Join | Sort


def where(child: Node, sql: str, written: str | None = None) -> Filter:
    """On named columns."""
    return Filter(child, (Predicate(Expr(sql, written, is_opaque=True)),))


def select(child: Node, columns: Iterable[tuple[str, str | None]], extends: bool = False) -> Project:
    return Project(child, tuple(Computed.of(*column) for column in columns), extends)
