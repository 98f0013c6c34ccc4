"""A pattern's relations from tables. They are joined on the ids themselves, so no hash can mislead them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.planner.comparisons import is_plain_text
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.physical.query import KEY, SERIAL
from stwig_spark.planner.selections import Selection, Selections
from stwig_spark.runtime.unions import union
from stwig_spark.search.slices import role
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.reader import TableReader
from stwig_spark.sources.lazy.vertices import StandInRules
from stwig_spark.sources.relations import Needs, Relation, name_column, value_column
from stwig_spark.sources.request import KEYS, NUMBERS, Keying, Role, ScanRequest
from stwig_spark.sources.spark_conditions import hidden, key_of, value_of, with_conditions
from stwig_spark.sources.tables import SourceTable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.stand_ins import NULL_NAME
from stwig_spark.storage.tables.local import broadcast_column

_ROW = hidden("name of the row")
_NAME = -2  # as a column of the vertex at an end


def _at_end(end: int, column: int) -> str:
    return hidden(f"{column} at {end}")


def _of_edge(column: int) -> str:
    return hidden(f"{column} of the edge")


@dataclass
class TableRelations:
    """A vertex's columns come with the first relation that has it. Within one, its ends are numbered 0 and 1."""

    match: Match
    selections: Selections
    rules: StandInRules
    edge_readers: Sequence[TableReader]
    vertex_tables: Sequence[SourceTable]
    request: ScanRequest  # with the runtime filters of all the roles
    keying: Keying
    needs: Needs

    def __post_init__(self) -> None:
        self._schema = self.match.catalog.schema
        (self._name,) = self._schema.names(Side.VERTEX)
        self._placed: set[int] = set()
        self.read: dict[tuple[int, Selection], SourceTable] = {}  # each table of vertices, with what is asked of it

    def _as_name(self, value: Column, side: Side, column: int) -> Column:
        kind = self._schema.field(side, column).dataType
        if not self._schema.hashed:
            return value.cast("long")
        return value if is_plain_text(kind) else value.cast("binary")

    def _selection(self, vertex: int | Vertex) -> Selection:
        return self.selections.of[Side.VERTEX][self.selections.of_vertex(self.match, vertex)]

    def _columns(self, vertex: int | Vertex) -> list[int]:
        wanted = self.needs.get(vertex, ()) if isinstance(vertex, int) else ()
        return sorted({*wanted, *self._selection(vertex).columns, *([0] if self._schema.typed else [])} - {KEY})

    def _edges(self, one: Role, backward: bool, ends: Sequence[Collection[int]], columns: Collection[int]) -> list[Any]:
        """From each table, with those of these vertices' columns at the two `ends` that its rows have."""
        schema, tables = self._schema, []
        names = schema.names(Side.EDGE)[:: -1 if backward else 1]
        for reader in (reader for reader in self.edge_readers if one.condition in reader.selections):
            known = (
                (end, at, schema.at_end(end ^ backward, at))
                for end, wanted in enumerate(ends)
                for at in wanted
                if at != self._name and (schema.typed or at == schema.id)
            )
            held = {(end, at): place for end, at, place in known if reader.table.has(place)}
            read = tuple(sorted({*names, *held.values(), *columns} - {SERIAL}))
            table = reader.relation(replace(self.request, roles=[one], columns=read, serials=SERIAL in columns))
            values = [sql.col(NUMBERS if at == SERIAL else column_name(at)).alias(_of_edge(at)) for at in columns]
            for end, (name, key) in enumerate(zip(names, KEYS[:: -1 if backward else 1])):
                values += [self._as_name(sql.col(column_name(name)), Side.EDGE, name).alias(_at_end(end, _NAME))]
                values += [sql.col(key).alias(_at_end(end, KEY))]
                for at in ends[end]:
                    place = name if at == self._name else held.get((end, at))
                    value = sql.lit(None) if place is None else sql.col(column_name(place))
                    values.append(value.cast(schema.field(Side.VERTEX, at).dataType).alias(_at_end(end, at)))
            tables.append(table.select(*values))
        return tables

    def _vertex_rows(self, selection: Selection, columns: Sequence[int]) -> Any | None:
        """Those that pass, with the name as `_ROW`."""
        tables = []
        for table in (table for table in self.vertex_tables if selection.reads(table.number)):
            self.read[table.number, replace(selection, seeds=None)] = table
            read = sorted({*columns, *selection.columns, self._name})
            rows, passes = _tested(table.select(read).toDF(*map(hidden, read)), selection)
            name = self._as_name(value_of(self._name), Side.VERTEX, self._name)
            tables.append(rows.where(passes & name.isNotNull()).select(name.alias(_ROW), *map(value_of, columns)))
        return union(tables) if tables else None

    def _with_vertex(self, table: Any, end: int, vertex: int | Vertex) -> Any:
        """The rows whose vertex at this end passes, with that vertex's values."""
        selection, columns, schema = self._selection(vertex), self._columns(vertex), self._schema
        kept, name = table.columns, sql.col(_at_end(end, _NAME))
        stand_ins = self.rules.with_stand_ins(selection) if self.rules.admits(selection) else []
        asked = Selection(tables=selection.tables) if stand_ins else selection
        is_read = self.rules.needs_table(selection, columns)
        if (rows := self._vertex_rows(asked, columns) if is_read else None) is None:
            table = table.select("*", *(sql.col(_at_end(end, at)).alias(hidden(at)) for at in columns))
            table = table if stand_ins else table.limit(0)
        elif stand_ins:
            table = table.join(rows, name == sql.col(_ROW), "left")
            table = table.withColumns({hidden(at): sql.coalesce(value_of(at), _at_end(end, at)) for at in columns})
            if schema.knows_tables:
                tags = [schema.vertex_tables[number].tag for number in stand_ins]
                table = table.where(sql.col(_ROW).isNotNull() | value_of(0).isin(tags))
        else:
            table = table.join(rows, name == sql.col(_ROW))
        if rows is None or stand_ins:
            table, passes = _tested(table, selection)
            table = table.where(passes)
        if selection.needs_row and schema.has_null_ids and not schema.typed:
            table = table.where(sql.substring(name, 1, 1) != sql.lit(bytearray(NULL_NAME)))
        if seeds := selection.seeds:
            given = seeds.keys if seeds.names is None else seeds.names.cast(pa.binary())
            kind = t.LongType() if seeds.names is None else t.BinaryType()
            listed = broadcast_column(table.sparkSession, hidden("seed"), given, kind)
            table = table.join(listed, name.cast(kind) == sql.col(hidden("seed")), "left_semi")
        wanted = self.needs.get(vertex, ()) if isinstance(vertex, int) else ()
        values = ((sql.col(_at_end(end, KEY)) if at == KEY else value_of(at), at) for at in wanted)
        return table.select(
            *kept, *(value.alias(value_column(vertex, at)) for value, at in values if isinstance(vertex, int))
        )

    def _relation(
        self, table: Any, ends: Sequence[int | Vertex], new: Sequence[bool], edge_values: Mapping[int, str]
    ) -> Any:
        for end in (end for end, is_new in enumerate(new) if is_new):
            table = self._with_vertex(table, end, ends[end])
        names = {vertex: end for end, vertex in enumerate(ends) if isinstance(vertex, int)}
        return table.select(
            *(sql.col(_at_end(end, _NAME)).alias(name_column(vertex)) for vertex, end in names.items()),
            *(name for name in table.columns if name.startswith("_stwig_value")),
            *(sql.col(_of_edge(at)).alias(name) for at, name in edge_values.items()),
        )

    def of_arrow(self, number: int, rows: float) -> Relation | None:
        """Of an edge or a negation. None if no table can have it."""
        arrow, pattern = self.match.pattern.arrows[number], self.match.pattern
        ends, element = (
            (arrow.source, arrow.target),
            pattern.edge_element(number) if getattr(arrow, "name", None) else None,
        )
        edge_values = (
            {at: value_column(element, at) for at in self.needs.get(element, ())} if element is not None else {}
        )
        new = []
        for vertex in ends:
            new.append(isinstance(vertex, Vertex) or vertex not in self._placed)
            self._placed |= {vertex} if isinstance(vertex, int) else set()
        wanted = [self._columns(vertex) if is_new else [] for vertex, is_new in zip(ends, new)]
        is_loop, ways = sql.col(_at_end(0, _NAME)) == sql.col(_at_end(1, _NAME)), []
        for backward in (False, True):
            for one in (one for one in self.request.roles if one.bit == role(number, backward)):
                # A loop goes both ways at once.
                ways += [
                    way.where(~is_loop) if backward else way for way in self._edges(one, backward, wanted, edge_values)
                ]
        if not ways:
            return None
        table = union(ways).where(is_loop) if _is_loop(arrow) else union(ways)
        if isinstance(arrow, Edge) and element is None:
            table = table.dropDuplicates([_at_end(0, _NAME), _at_end(1, _NAME)])
        vertices = tuple(dict.fromkeys(vertex for vertex in ends if isinstance(vertex, int)))
        return Relation(self._relation(table, ends, new, edge_values), vertices, rows, isinstance(arrow, Negation))

    def of_lone_vertex(self, vertex: int, rows: float) -> Relation | None:
        """Its tables' rows, and the stand-ins at any edge. None if there can be neither."""
        selection, columns = self._selection(vertex), self._columns(vertex)
        ends = [_at_end(0, at) for at in (_NAME, KEY, *columns)]
        uses = enumerate(self.selections.of_stand_ins(self.selections.of_vertex(self.match, vertex)))
        roles = [
            (Role(role(0, bool(end)), use.selection, (vertex, None)[:: 1 - 2 * end]), bool(end)) for end, use in uses
        ]
        tables = [way.select(*ends) for one, backward in roles for way in self._edges(one, backward, [columns, ()], ())]
        if (given := self._vertex_rows(selection, columns)) is not None:
            tables.append(given.select(_ROW, key_of(sql.col(_ROW), self.keying), *map(value_of, columns)).toDF(*ends))
        if not tables:
            return None
        table = union(tables).dropDuplicates(ends[:1]) if roles else tables[0]
        if not (roles or selection.seeds):
            values = (sql.col(_at_end(0, at)).alias(value_column(vertex, at)) for at in self.needs.get(vertex, ()))
            return Relation(table.select(sql.col(ends[0]).alias(name_column(vertex)), *values), (vertex,), rows)
        return Relation(self._relation(table, [vertex], [True], {}), (vertex,), rows)


def _tested(table: Any, selection: Selection) -> tuple[Any, Column]:
    table, conditions = with_conditions(table, {0: selection})
    return table, conditions[0]


def _is_loop(arrow: Edge | Negation) -> bool:
    source, target = arrow.source, arrow.target
    if isinstance(source, Vertex) and isinstance(target, Vertex):
        return source.name is not None and source.name == target.name
    return source == target
