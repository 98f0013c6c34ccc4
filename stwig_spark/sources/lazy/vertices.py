"""Where a lazy question gets its vertices from: their tables, or else the ends of the edges that it reads anyway."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import and_
from typing import Any, NamedTuple

import pyarrow as pa

from stwig_spark.language.elements import Tables, Vertex
from stwig_spark.language.expr import all_of
from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.physical.slices import walked_columns
from stwig_spark.planner.selections import Selection, Selections, columns_at_end
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions, Pushed
from stwig_spark.sources.checks import all_hold
from stwig_spark.sources.tables import TableId
from stwig_spark.storage.blocks.arrow_tests import IsNull, Not, OneOf, every
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.stand_ins import DROP, ERROR, IGNORE, KEEP
from stwig_spark.storage.tables.evolution import type_sql
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.text import backticked, sql_text


@dataclass
class StandInRules:
    """Which selections a stand-in can pass. It has its key, and nulls for all else."""

    spark: Any
    schema: GraphSchema
    _verdicts: dict[Selection, bool] = field(default_factory=dict)

    def _tables(self, selection: Selection) -> dict[int, bool]:
        """Each of its tables, with whether that has rows."""
        tables = [table.has_rows for table in self.schema.vertex_tables] or [not self.schema.implied]
        return {number: has_rows for number, has_rows in enumerate(tables) if selection.reads(number)}

    def with_stand_ins(self, selection: Selection) -> list[int]:
        """Those of its tables that may have one for it."""
        keeps = self.schema.missing_ends == KEEP and not selection.needs_row
        return [number for number, has_rows in self._tables(selection).items() if keeps or not has_rows]

    def _key_columns(self, selection: Selection) -> list[set[int]]:
        """Per table, those that a stand-in has."""
        tables = self.schema.tables(Side.VERTEX, selection.tables)
        return [{0, *table.identity, *dict(table.copies)} for table in tables] or [set(self.schema.identity)]

    def _reads_only_nulls(self, selection: Selection, part: Selection) -> bool:
        has_label_list = self.schema.typed and self.schema.vertex_label in part.columns
        return not has_label_list and all(part.columns.isdisjoint(known) for known in self._key_columns(selection))

    def _holds_for_nulls(self, part: Selection) -> bool:
        """Of one condition. If Spark fails on it here, it will in the search too."""
        if not part.filters or part.filters[0].equalities:
            return False
        (pushed,), schema = part.filters, self.schema
        test, inexact = ArrowConditions(self.spark, schema, Side.VERTEX).of_selection(part)
        if not inexact:
            nulls = {column_name(at): pa.nulls(1, arrow_type(schema.vertex[at].dataType)) for at in part.columns}
            return test.on(pa.table(nulls))[0].as_py() is True
        fields = ", ".join(
            f"{sql_text(name)}, CAST(NULL AS {type_sql(schema.vertex[at].dataType)})" for name, at in pushed.names
        )
        condition = all_of(conjunct.text for conjunct in pushed.conjuncts)
        return all_hold(
            self.spark, [f"exists(array(named_struct({fields})), {backticked(pushed.name or '')} -> {condition})"]
        )

    def admits(self, selection: Selection) -> bool:
        """Whether one may pass, for all that can be told without its key."""
        if selection not in self._verdicts:
            on_nulls = (part for part in selection.parts if self._reads_only_nulls(selection, part))
            self._verdicts[selection] = bool(self.with_stand_ins(selection)) and all(
                map(self._holds_for_nulls, on_nulls)
            )
        return self._verdicts[selection]

    def needs_table(self, selection: Selection, columns: Collection[int]) -> bool:
        """For a vertex that is at an edge, and of which these columns are read."""
        tables, wanted = self._tables(selection), {*selection.columns, *columns} - {len(self.schema.vertex)}
        has_only_keys = all(wanted <= known for known in self._key_columns(selection))
        return any(tables.values()) and not (has_only_keys and len(self.with_stand_ins(selection)) == len(tables))

    def test(self, selection: Selection, told: Sequence[set[int]], are_tables_told: bool) -> Pushed:
        """What is left to test of one that it `admits`. Each of its edges has been tested for some `told` columns."""
        schema, tables = self.schema, self.with_stand_ins(selection)
        left = (
            part
            for part in selection.parts
            if not (any(part.columns <= known for known in told) or self._reads_only_nulls(selection, part))
        )
        test, inexact = ArrowConditions(self.spark, schema, Side.VERTEX).of_selection(reduce(and_, left, Selection()))
        tests = [test] if test.columns else []
        if schema.knows_tables and not (are_tables_told and len(tables) == len(self._tables(selection))):
            tests.append(OneOf(0, tuple(schema.vertex_tables[number].tag.encode() for number in tables)))
        if selection.needs_row and schema.has_null_ids and not schema.typed:
            tests.append(Not(IsNull(schema.id)))
        return Pushed(every(*tests), inexact)


class OwnRow(NamedTuple):
    """A pattern's edge that is a foreign key in the row of the vertex at this end."""

    edge: int
    end: int


@dataclass
class MatchVertices:
    """How the vertices of one `Match` come by their rows."""

    rules: StandInRules
    selections: Selections
    match: Match

    def __post_init__(self) -> None:
        match, schema = self.match, self.rules.schema
        self.numbers = [self.selections.of_vertex(match, at) for at in range(len(match.pattern.vertices))]
        self._selected = [self.selections.of[Side.VERTEX][number] for number in self.numbers]
        self.columns = walked_columns(query_of(match), sink_of(match))
        self.needing = {
            at
            for at, selection in enumerate(self._selected)
            if at not in match.pattern.vertices_at_edges or self.rules.needs_table(selection, self.columns.get(at, ()))
        }
        own_rows = {at: self._own_row(at) for at in self.needing if schema.missing_ends == KEEP}
        others = [self._selected[at] for at in self.needing if not own_rows.get(at)]
        # A table that is read for one vertex is read for all, so that no vertex has two rows.
        self.carried = {
            at: row
            for at, row in own_rows.items()
            if row and not any(other.reads(table) for other in others for table in self._selected[at].tables or ())
        }

    def _edges_at(self, vertex: int) -> Iterator[tuple[int, list[tuple[Tables, int]]]]:
        """Those of the pattern, each with its tables and their end for each way in which it may lie."""
        for number, edge in enumerate(self.match.pattern.edges):
            if vertex in (edge.source, edge.target):
                uses = enumerate(self.selections.of_edge(self.match, edge))
                yield (
                    number,
                    [
                        (self.selections.of[Side.EDGE][use.selection].tables, (edge.source != vertex) ^ way)
                        for way, use in uses
                    ],
                )

    def _own_row(self, vertex: int) -> OwnRow | None:
        schema, selection = self.rules.schema, self._selected[vertex]
        wanted = {*selection.columns, *self.columns.get(vertex, ())} - {len(schema.vertex)}
        for number, ((tables, end), *other_ways) in self._edges_at(vertex):
            found = schema.tables(Side.EDGE, tables)
            is_own = len(found) == 1 and found[0].ends[end].is_own_row and not (other_ways or selection.needs_row)
            if is_own and wanted <= columns_at_end(schema, tables, end):
                return OwnRow(number, end)
        return None

    @property
    def read(self) -> set[int]:
        """By a search of the rows as they come."""
        return self.needing - self.carried.keys()

    @cached_property
    def tests(self) -> dict[int, Pushed]:
        """For each vertex that may be made of an edge's end, what that must pass."""
        schema, found = self.rules.schema, {}
        ends = {
            end.table
            for one in self.selections.of[Side.EDGE]
            for table in schema.tables(Side.EDGE, one.tables)
            for end in table.ends
        }
        for at, selection in enumerate(self._selected):
            edges = [ways for _, ways in self._edges_at(at)]
            told = [set.intersection(*(columns_at_end(schema, *way) for way in ways)) for ways in edges]
            if at in self.carried:
                found[at] = Pushed(every())
            elif self.rules.admits(selection):
                found[at] = self.rules.test(selection, told, bool(edges) or all(map(selection.reads, ends)))
        return found


class VertexReads:
    """What a plan asks of the tables of vertices."""

    def __init__(self, rules: StandInRules, selections: Selections, plan: Node) -> None:
        self.rules, self._selections = rules, selections
        self._matches = (
            [] if selections.is_everything else [MatchVertices(rules, selections, one) for one in matches(plan)]
        )
        self.selections(carries=False)  # which numbers the selections of whole tables

    @staticmethod
    def of(spark: Any, schema: GraphSchema, plan: Node) -> VertexReads:
        rules = StandInRules(spark, schema)
        return VertexReads(rules, Selections(schema, rules.admits).of_plan(plan), plan)

    def whole_tables(self, number: int) -> int | None:
        """The selection of all the rows of another's tables, if a vertex that fails it must not pass for missing."""
        selection = self._selections.of[Side.VERTEX][number]
        if selection.takes_all or not (self.rules.admits(selection) or self.rules.schema.missing_ends == ERROR):
            return None
        return self._selections.number(Side.VERTEX, Selection(tables=selection.tables))

    def selections(self, carries: bool) -> set[int]:
        found = {one.numbers[at] for one in self._matches for at in (one.read if carries else one.needing)}
        for one in self._matches:
            free = (
                end for no in one.match.pattern.negations for end in (no.source, no.target) if isinstance(end, Vertex)
            )
            numbers = (self._selections.of_vertex(one.match, end) for end in free)
            found.update(at for at in numbers if self.rules.needs_table(self._selections.of[Side.VERTEX][at], ()))
        found |= {0} if self._selections.is_everything else set()
        return found | {whole for number in found if (whole := self.whole_tables(number)) is not None}

    @property
    def tables(self) -> set[TableId]:
        """All that the plan may read, of edges too."""
        asked = {
            Side.VERTEX: self.selections(carries=False),
            Side.EDGE: {use.selection for use in self._selections.uses},
        }
        return {
            (side, table)
            for side, numbers in asked.items()
            for table in range(len(self.rules.schema.tables(side)) or 1)
            if any(self._selections.of[side][number].reads(table) for number in numbers)
        }

    @property
    def missing_ends(self) -> str:
        """An edge that lacks a vertex is counted only if no condition can have turned that vertex away."""
        schema, asked = self.rules.schema, [self._selections.of[Side.VERTEX][at] for at in self.selections(False)]
        tables = (at for at in range(len(schema.vertex_tables) or 1) if any(one.reads(at) for one in asked))
        are_whole = all(any(one.takes_all and one.reads(at) for one in asked) for at in tables)
        return IGNORE if schema.missing_ends == DROP and not are_whole else schema.missing_ends
