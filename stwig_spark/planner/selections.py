"""Which rows and columns of the source a plan can use."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

from pyspark.sql import types as t

from stwig_spark.language.elements import Edge, Negation, PatternGraph, Tables, Vertex
from stwig_spark.language.labels import Labels, single
from stwig_spark.planner.comparisons import is_plain_text
from stwig_spark.planner.filters import PushedFilter, filter_of
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.possible_tables import PossibleTables
from stwig_spark.planner.traversal import matches
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.element_tables import End
from stwig_spark.storage.tables.schema import GraphSchema, is_integer, is_plain_id
from stwig_spark.storage.tables.vertex_names import name_prefix
from stwig_spark.tuning import TUNING

MOST_SELECTIONS = 62  # a set of them is one 64-bit word
_LONGS = range(-(2**63), 2**63)


class Among(NamedTuple):
    """A column has one of these values or, if `as_text`, one of these spellings."""

    column: int
    values: tuple[Any, ...]
    as_text: bool = False
    in_list: bool = False  # the column is a list of labels, and each value is a choice of those that it must have


@dataclass(frozen=True)
class Selection:
    """What one element of a pattern asks of a row by itself."""

    among: tuple[Among, ...] = ()
    filters: tuple[PushedFilter, ...] = ()
    seeds: Seeds | None = None  # a scan does not test these, but they make the vertex's key set
    tables: Tables = None
    needs_row: bool = False  # no stand-in for a missing end will do

    @property
    def takes_all(self) -> bool:
        """Of its tables."""
        return not self.among and not self.filters

    @property
    def columns(self) -> set[int]:
        return {among.column for among in self.among}.union(*(pushed.columns for pushed in self.filters))

    def reads(self, table: int) -> bool:
        return self.tables is None or table in self.tables

    @property
    def parts(self) -> list[Selection]:
        """One for each condition."""
        filters = (part for pushed in self.filters for part in pushed.parts)
        return [*(Selection((among,)) for among in self.among), *(Selection(filters=(part,)) for part in filters)]

    def at_end(self, end: int, schema: GraphSchema) -> Selection:
        """A vertex's conditions, on the edges that have it at this end."""
        among = tuple(one._replace(column=schema.at_end(end, one.column)) for one in self.among)
        return Selection(among, tuple(pushed.at_end(end, schema) for pushed in self.filters))

    def __and__(self, other: Selection) -> Selection:
        return replace(self, among=self.among + other.among, filters=self.filters + other.filters)


class Use(NamedTuple):
    """An edge's selection, and those of the vertices at its source and its target where they narrow it further."""

    selection: int
    ends: tuple[int | None, int | None]


def _integers(texts: Iterable[str]) -> tuple[int, ...]:
    """Those that are spelled so."""
    numbers = (text for text in texts if text.removeprefix("-").isdecimal() and len(text) <= 20)
    return tuple(int(number) for number in numbers if str(int(number)) == number and int(number) in _LONGS)


def has_label(schema: GraphSchema, side: Side, labels: Labels) -> tuple[Among, ...]:
    at = schema.label(side)
    if schema.knows_tables:
        return ()
    if labels is None or at is None:
        return () if labels is None else (Among(schema.ids(side)[0], ()),)
    if side is Side.VERTEX and schema.has_label_sets:
        return (Among(at, labels, in_list=True),)
    kind = schema.fields(side)[at].dataType
    if isinstance(kind, t.IntegralType):
        return (Among(at, _integers(single(labels))),)
    return (Among(at, single(labels), as_text=not is_plain_text(kind)),)


def listed_ids(schema: GraphSchema, seeds: Seeds | None, tables: Tables) -> Among | None:
    """Few seeds go into the scan's condition, by which a file format can skip rows."""
    column, prefix = schema.id, b""
    if schema.typed:
        found = schema.tables(Side.VERTEX, tables)
        if len(found) != 1 or len(found[0].identity) != 1:
            return None
        (column,), prefix = found[0].key, name_prefix(found[0].tag).encode()
    kind = schema.vertex[column].dataType
    if (
        seeds is None
        or not is_plain_id(kind)
        or len(seeds.keys if seeds.names is None else seeds.names) > TUNING.listed_seeds
    ):
        return None
    if seeds.names is None:
        return Among(column, tuple(seeds.keys.tolist()))
    texts = [
        name[len(prefix) :].decode(errors="replace") for name in seeds.names.to_pylist() if name.startswith(prefix)
    ]
    return (
        Among(column, _integers(texts))
        if is_integer(kind)
        else None
        if any("\ufffd" in text for text in texts)
        else Among(column, tuple(texts))
    )


def columns_at_end(schema: GraphSchema, tables: Tables, end: int) -> set[int]:
    """The vertices' columns that all these tables of edges have at one end."""
    if not schema.knows_tables:
        return set(schema.identity)
    found = [{0, *dict(table.ends[end].sources)} for table in schema.tables(Side.EDGE, tables)]
    return set.intersection(*found) if found else set(range(len(schema.vertex)))


@dataclass
class Selections:
    """The distinct selections of a plan, and the ways in which it uses edges."""

    schema: GraphSchema
    # Whether a stand-in may pass a vertex's selection. Those that cannot need not be looked for among the edges.
    admits_stand_ins: Callable[[Selection], bool] = field(compare=False)
    tests_ends: bool = True  # an edge is tested for what it tells of its vertices
    of: dict[Side, list[Selection]] = field(default_factory=lambda: {Side.VERTEX: [], Side.EDGE: []})
    uses: set[Use] = field(default_factory=set)
    is_everything: bool = False  # it stands for a plan, and has none of that plan's own selections
    _possible: dict[PatternGraph, PossibleTables] = field(default_factory=dict, compare=False)

    def of_plan(self, plan: Node) -> Selections:
        found = Selections(self.schema, self.admits_stand_ins)
        for match in matches(plan):
            found._add(match)
        return found if max(map(len, found.of.values())) <= MOST_SELECTIONS else self.of_everything()

    def of_everything(self) -> Selections:
        every = {Side.VERTEX: [Selection()], Side.EDGE: [Selection()]}
        return Selections(self.schema, self.admits_stand_ins, of=every, uses={Use(0, (None, None))}, is_everything=True)

    def number(self, side: Side, selection: Selection) -> int:
        if selection not in self.of[side]:
            self.of[side].append(selection)
        return self.of[side].index(selection)

    def _tables(self, match: Match) -> PossibleTables | None:
        """They may be fewer than when it was bound, since a rule may have fixed its lengths."""
        if self.schema.knows_tables and match.pattern not in self._possible:
            self._possible[match.pattern] = PossibleTables(match.pattern, self.schema)
        return self._possible.get(match.pattern)

    def _of_vertex(self, match: Match, vertex: int | Vertex) -> Selection:
        described = vertex if isinstance(vertex, Vertex) else match.pattern.vertices[vertex]
        seeds = None if isinstance(vertex, Vertex) else dict(match.seeds).get(vertex)
        tables = possible.of_vertex(vertex) if (possible := self._tables(match)) else None
        among = (
            *has_label(self.schema, Side.VERTEX, described.labels),
            *filter(None, [listed_ids(self.schema, seeds, tables)]),
        )
        filters = () if described is vertex else tuple(filter(None, [filter_of(match, described)]))
        return Selection(among, filters, seeds, tables, match.names_only_rows and described.name is not None)

    def of_vertex(self, match: Match, vertex: int | Vertex) -> int:
        return self.number(Side.VERTEX, self._of_vertex(match, vertex))

    def _use(self, edges: Selection, ends: Sequence[int | None]) -> Use:
        """Of the edges whose source and target have the selections with these numbers."""
        narrowing: list[int | None] = [None, None]
        for end, number in ((end, number) for end, number in enumerate(ends) if number is not None):
            vertex = self.of[Side.VERTEX][number]
            known = columns_at_end(self.schema, edges.tables, end) if self.tests_ends else set()
            told = [part for part in vertex.parts if part.columns <= known]
            edges = reduce(and_, (part.at_end(end, self.schema) for part in told), edges)
            are_seeds_told = not vertex.seeds or (bool(known) and listed_ids(self.schema, vertex.seeds, vertex.tables))
            narrowing[end] = None if are_seeds_told and len(told) == len(vertex.parts) else number
        return Use(self.number(Side.EDGE, edges), (narrowing[0], narrowing[1]))

    def of_edge(self, match: Match, edge: Edge | Negation) -> Iterator[Use]:
        """As it is drawn and then, if it has no direction, with its ends swapped."""
        # In a `.graph` query, what label 0 means depends on the labels of all the other edges.
        among = has_label(self.schema, Side.EDGE, None if match.pattern.zero_is_unlabelled else edge.labels)
        filters, possible = tuple(filter(None, [filter_of(match, edge)])), self._tables(match)
        drawn = [self.of_vertex(match, end) for end in (edge.source, edge.target)]
        for is_backward in (False,) if edge.directed and self.schema.directed else (False, True):
            ways = possible.ways(edge) if possible else ()
            tables = frozenset(way.table for way in ways if way.is_backward == is_backward) if possible else None
            yield self._use(Selection(among, filters, tables=tables), drawn[::-1] if is_backward else drawn)

    def narrowing(self) -> list[int]:
        """The vertices' selections that could narrow the edges, if they turn out to be rare."""
        ends = sorted({end for use in self.uses for end in use.ends if end is not None})
        return [end for end in ends if not ((one := self.of[Side.VERTEX][end]).seeds or self.admits_stand_ins(one))]

    def _edge_tables(self, has_ends: Callable[[Sequence[End]], bool]) -> Tables:
        tables = enumerate(self.schema.edge_tables)
        return frozenset(at for at, table in tables if has_ends(table.ends)) if self.schema.knows_tables else None

    def of_stand_ins(self, number: int) -> Iterator[Use]:
        """Any edge may be all that makes a vertex exist: as its source, and then as its target."""
        vertex = self.of[Side.VERTEX][number]
        if self.admits_stand_ins(vertex):
            leaving = self._edge_tables(lambda ends: vertex.reads(ends[0].table))
            arriving = self._edge_tables(lambda ends: vertex.reads(ends[1].table))
            yield self._use(Selection(tables=leaving), (number, None))
            yield self._use(Selection(tables=arriving), (None, number))

    def _add(self, match: Match) -> None:
        pattern = match.pattern
        numbers = [self.of_vertex(match, vertex) for vertex in range(len(pattern.vertices))]
        self.uses.update(use for edge in pattern.arrows for use in self.of_edge(match, edge))
        for vertex in set(range(len(numbers))) - pattern.vertices_at_edges:
            self.uses.update(self.of_stand_ins(numbers[vertex]))
        if match.mode == "induced" or pattern.zero_is_unlabelled:
            vertices = [self.of[Side.VERTEX][number] for number in numbers]
            tables = self._edge_tables(lambda ends: all(any(one.reads(end.table) for one in vertices) for end in ends))
            self.uses.add(self._use(Selection(tables=tables), ()))
