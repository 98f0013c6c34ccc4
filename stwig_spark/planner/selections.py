"""Which rows and columns of the source a plan can use."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyspark.sql import types as t

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.labels import Labels, single
from stwig_spark.planner.comparisons import is_plain_text
from stwig_spark.planner.filters import PushedFilter, filter_of, filters_of
from stwig_spark.planner.nodes import Aggregate, Fields, Filter, Match, Node, Project, matches, walk
from stwig_spark.planner.predicates import steps_read
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.schema import GraphSchema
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
    filter: PushedFilter | None = None
    seeds: Seeds | None = None  # a scan does not test these, but they make the vertex's key set

    @property
    def takes_all(self) -> bool:
        return not self.among and self.filter is None

    @property
    def columns(self) -> set[int]:
        return {among.column for among in self.among}.union(self.filter.columns if self.filter else ())


class Use(NamedTuple):
    """An edge's selection, and those of the vertices at its source and its target where they narrow it further."""

    selection: int
    ends: tuple[int | None, int | None]


def has_label(schema: GraphSchema, side: Side, labels: Labels) -> tuple[Among, ...]:
    at = schema.label(side)
    if labels is None or at is None:
        return () if labels is None else (Among(schema.ids(side)[0], ()),)
    if side is Side.VERTEX and schema.has_label_sets:
        return (Among(at, labels, in_list=True),)
    kind = schema.fields(side)[at].dataType
    if isinstance(kind, t.IntegralType):
        numbers = (label for label in single(labels) if label.removeprefix("-").isdecimal() and len(label) <= 20)
        return (
            Among(at, tuple(int(number) for number in numbers if str(int(number)) == number and int(number) in _LONGS)),
        )
    return (Among(at, single(labels), as_text=not is_plain_text(kind)),)


def _listed(schema: GraphSchema, seeds: Seeds | None) -> tuple[Any, ...] | None:
    """Few seeds go into the scan's condition, by which a file format can skip rows."""
    if seeds is None or schema.has_made_names:
        return None
    if len(seeds.keys if seeds.names is None else seeds.names) > TUNING.listed_seeds:
        return None
    if seeds.names is None:
        return tuple(seeds.keys.tolist())
    texts = tuple(name.decode(errors="replace") for name in seeds.names.to_pylist())
    return None if any("\ufffd" in text for text in texts) else texts


@dataclass
class Selections:
    """The distinct selections of a plan, and the ways in which it uses edges."""

    schema: GraphSchema
    of: dict[Side, list[Selection]] = field(default_factory=lambda: {Side.VERTEX: [], Side.EDGE: []})
    uses: set[Use] = field(default_factory=set)

    @staticmethod
    def of_plan(plan: Node, schema: GraphSchema) -> Selections:
        found = Selections(schema)
        for match in matches(plan):
            found._add(match)
        return found if max(map(len, found.of.values())) <= MOST_SELECTIONS else Selections.of_everything(schema)

    @staticmethod
    def of_everything(schema: GraphSchema) -> Selections:
        return Selections(schema, {Side.VERTEX: [Selection()], Side.EDGE: [Selection()]}, {Use(0, (None, None))})

    def _number(self, side: Side, selection: Selection) -> int:
        if selection not in self.of[side]:
            self.of[side].append(selection)
        return self.of[side].index(selection)

    def of_vertex(self, match: Match, vertex: int | Vertex) -> int:
        described = vertex if isinstance(vertex, Vertex) else match.pattern.vertices[vertex]
        seeds = None if isinstance(vertex, Vertex) else dict(match.seeds).get(vertex)
        among = has_label(self.schema, Side.VERTEX, described.labels)
        if (listed := _listed(self.schema, seeds)) is not None:
            among += (Among(self.schema.id, listed),)
        return self._number(
            Side.VERTEX, Selection(among, None if described is vertex else filter_of(match, described), seeds)
        )

    def of_edge(self, match: Match, edge: Edge | Negation) -> Iterator[Use]:
        """As it is drawn and then, if it has no direction, with its ends swapped."""
        # In a `.graph` query, what label 0 means depends on the labels of all the other edges.
        labelled = has_label(self.schema, Side.EDGE, None if match.pattern.zero_is_unlabelled else edge.labels)
        drawn = [self.of_vertex(match, end) for end in (edge.source, edge.target)]
        for ends in [drawn] if edge.directed and self.schema.directed else [drawn, drawn[::-1]]:
            among, narrowing = labelled, []
            for end, column in zip(ends, (self.schema.src, self.schema.dst)):
                listed = _listed(self.schema, self.of[Side.VERTEX][end].seeds)
                among += () if listed is None else (Among(column, listed),)
                narrowing.append(end if listed is None and self.of[Side.VERTEX][end] != Selection() else None)
            yield Use(self._number(Side.EDGE, Selection(among, filter_of(match, edge))), (narrowing[0], narrowing[1]))

    def narrowing(self) -> list[int]:
        """The vertices' selections that could narrow the edges, if they turn out to be rare."""
        ends = {end for use in self.uses for end in use.ends if end is not None}
        return sorted(end for end in ends if self.of[Side.VERTEX][end].seeds is None)

    def _add(self, match: Match) -> None:
        pattern = match.pattern
        for vertex in range(len(pattern.vertices)):
            self.of_vertex(match, vertex)
        self.uses.update(use for edge in pattern.arrows for use in self.of_edge(match, edge))
        # Without a table of vertices, any edge may be all that makes a vertex exist.
        stands_alone = self.schema.implied and len(pattern.vertices_at_edges) < len(pattern.vertices)
        if match.mode == "induced" or stands_alone or pattern.zero_is_unlabelled:
            self.uses.add(Use(self._number(Side.EDGE, Selection()), (None, None)))
        elif not self.uses:
            no_edge = Selection((Among(self.schema.src, ()),))
            self.uses.add(Use(self._number(Side.EDGE, no_edge), (None, None)))


def _mentioned(bound: Node) -> Iterator[tuple[Match, Fields]]:
    for node in walk(bound):
        read: list[Any] = []
        if isinstance(node, Project):
            read += node.expressions
        elif isinstance(node, Filter):
            read += [fields for predicate in node.predicates for fields in predicate.reads]
        elif isinstance(node, Aggregate):
            read += node.keys
        yield from ((matches(node)[0], fields) for fields in read if isinstance(fields, Fields))


def columns_named(bound: Node, plan: Node) -> dict[Side, set[int]]:
    """Those that its conditions and its result name."""
    used: dict[Side, set[int]] = {Side.VERTEX: set(), Side.EDGE: set()}
    for match, fields in _mentioned(bound):
        used[match.variables[fields.name].side].update(at for at in fields.columns if at >= 0)
    for pushed in (pushed for match in matches(plan) for pushed in filters_of(match)):
        used[pushed.side].update(pushed.columns)
    return used


def used_columns(bound: Node, plan: Node, schema: GraphSchema) -> Mapping[Side, list[int]]:
    """All that a graph must have to answer the plan."""
    structure = {
        Side.VERTEX: {*schema.identity, schema.vertex_label},
        Side.EDGE: {schema.src, schema.dst, schema.edge_label},
    }
    read = columns_named(bound, plan)
    return {side: sorted(at for at in columns | structure[side] if at is not None) for side, columns in read.items()}


def compared_columns(bound: Node) -> Mapping[Side, list[int]]:
    """Those in conditions on several elements, whose ranges decide how much of them the search can take."""
    compared: dict[Side, set[int]] = {Side.VERTEX: set(), Side.EDGE: set()}
    for node in walk(bound):
        for predicate in node.predicates if isinstance(node, Filter) else ():
            is_on_several = len(predicate.reads) > 1 or (predicate.repeated and steps_read(predicate))
            for fields in predicate.reads if is_on_several and predicate.conjunct.tree else ():
                side = matches(node)[0].variables[fields.name].side
                types = matches(node)[0].catalog.schema.fields(side)
                compared[side].update(at for at in fields.columns if at >= 0 and is_exact(types[at].dataType))
    return {side: sorted(columns) for side, columns in compared.items()}


def is_exact(kind: t.DataType) -> bool:
    return isinstance(kind, t.IntegralType | t.DecimalType | t.DateType | t.TimestampType | t.TimestampNTZType)
