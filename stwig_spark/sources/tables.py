"""A graph's tables as Spark has them, and how each fills the graph's columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from pyspark.sql import functions as sql

from stwig_spark.language.formulas import Formula, formula_sql
from stwig_spark.runtime.unions import union
from stwig_spark.runtime.versions import at_current_versions
from stwig_spark.sides import Side
from stwig_spark.sources.direct.file_scans import FileScan, file_scan
from stwig_spark.sources.request import Unsupported
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.tables.element_tables import ElementTable
from stwig_spark.storage.tables.evolution import type_sql
from stwig_spark.storage.tables.ids import IdColumns, all_ids
from stwig_spark.storage.tables.plans import is_repeatable, reads_delta, source_bytes
from stwig_spark.storage.tables.schema import ComputedField, GraphSchema, column
from stwig_spark.storage.tables.vertex_names import made_name_sql
from stwig_spark.text import backticked, sql_text

TableId = tuple[Side, int]  # with its number among that side's; 0 in a graph that does not know its tables


@dataclass(frozen=True)
class Rows:
    """A DataFrame, and what is known of where it comes from."""

    frame: Any
    listing: Callable[[], Hashable] | None = None  # of its files, if we read them ourselves
    may_move_on: bool = False  # it reads a Delta table that could not be held at one version
    delta_versions: tuple[int, ...] = ()  # that it has been held at
    is_joined: bool = False  # to the graph's other tables
    checks: tuple[Callable[[], None], ...] = ()  # that need a job, and so wait until it is used

    def pinned(self) -> Rows:
        if self.listing:
            return self
        frame, is_sure, versions = at_current_versions(self.frame)
        return replace(self, frame=frame, may_move_on=not is_sure and reads_delta(frame), delta_versions=versions)

    @cached_property
    def scan(self) -> FileScan | Unsupported:
        """Its files, or why only Spark can read it."""
        try:
            return file_scan(self.frame, next(iter(self.delta_versions), None), is_ours=self.listing is not None)
        except Unsupported as refusal:
            return refusal

    @cached_property
    def size(self) -> int | None:
        return source_bytes(self.frame)

    @property
    def is_one_delta_version(self) -> bool:
        return bool(self.delta_versions) and isinstance(self.scan, FileScan)

    @property
    def is_repeatable(self) -> bool:
        return self.listing is not None or (not self.may_move_on and is_repeatable(self.frame))


class Stored(NamedTuple):
    """Columns go by their place in the frame."""

    column: int
    field: str | None = None  # of that struct
    unless_null: tuple[int, ...] = ()  # it is null if one of these is


@dataclass(frozen=True)
class SourceTable:
    """It gives any of the graph's columns, also those that `GraphSchema.field` adds. One that it lacks is null."""

    schema: GraphSchema
    side: Side
    number: int
    rows: Rows
    is_wide: bool  # the frame has the graph's own columns

    @property
    def element(self) -> ElementTable | None:
        return self.schema.tables(self.side)[self.number] if self.schema.knows_tables else None

    @property
    def name(self) -> str:
        return self.element.name if self.element else self.side.value

    @cached_property
    def constants(self) -> dict[int, str]:
        schema, element = self.schema, self.element
        if not element:
            return {}
        ends = {schema.at_end(at, 0): schema.vertex_tables[end.table].tag for at, end in enumerate(element.ends)}
        return {schema.label(self.side) or 0: element.tag, **ends}

    @cached_property
    def stored(self) -> dict[int, Stored]:
        schema, element = self.schema, self.element
        if self.is_wide or not element:
            found = {at: Stored(at) for at in range(len(schema.fields(self.side))) if not self.formula(at)}
            for end, at in enumerate(schema.ids(Side.EDGE) if self.side is Side.EDGE and schema.typed else ()):
                copies = schema.vertex_tables[element.ends[end].table].copies if element else []
                for of_vertex, held in [*zip(schema.identity, schema.identity), *copies]:
                    found[schema.at_end(end, of_vertex)] = Stored(at, schema.vertex[held].name)
            return found
        places = {name: at for at, name in enumerate(self.rows.frame.columns)}
        found = {at: Stored(places[name]) for at, name in element.sources}
        for end, referring in enumerate(element.ends):
            for of_vertex, name in referring.sources:
                others = tuple(places[other] for other in referring.references if other != name)
                found[schema.at_end(end, of_vertex)] = Stored(places[name], None, others)
        return found

    def vertex_of(self, name: int) -> tuple[frozenset[int] | None, Callable[[int], int]]:
        """For one of `GraphSchema.names`: that vertex's table, and where this table has each of its columns."""
        if self.side is Side.VERTEX:
            return frozenset([self.number]) if self.element else None, lambda at: at
        end = name - len(self.schema.edge)
        return frozenset([self.element.ends[end].table]) if self.element else None, partial(self.schema.at_end, end)

    def is_end(self, column: int) -> bool:
        """Whether it is the struct that a typed graph has for one."""
        return self.side is Side.EDGE and self.schema.typed and column in self.schema.ids(Side.EDGE)

    def formula(self, column: int) -> Formula | None:
        field = self.schema.field(self.side, column)
        return field.formula if isinstance(field, ComputedField) else None

    def has(self, column: int) -> bool:
        is_made = column in self.schema.names(self.side) or self.is_end(column) or bool(self.formula(column))
        return is_made or column in self.constants or column in self.stored

    def _sql(self, at: int) -> str:
        schema, kind = self.schema, type_sql(self.schema.field(self.side, at).dataType)
        if at in self.constants:
            return sql_text(self.constants[at])
        if formula := self.formula(at):
            return formula_sql(formula, lambda name: self._sql(schema.fields(self.side).names.index(name)))
        if stored := self.stored.get(at):
            value, given = f"s{stored.column}", self._types[stored.column]
            if stored.field:
                value, given = f"{value}.{backticked(stored.field)}", given[stored.field].dataType
            value = value if type_sql(given) == kind else f"CAST({value} AS {kind})"
            tests = " OR ".join(f"s{other} IS NULL" for other in stored.unless_null)
            return f"IF({tests}, NULL, {value})" if tests else value
        if self.is_end(at):
            end = schema.ids(Side.EDGE).index(at)
            pairs = (
                f"{sql_text(schema.vertex[of].name)}, {self._sql(schema.at_end(end, of))}" for of in schema.identity
            )
            return f"named_struct({', '.join(pairs)})"
        if at in schema.names(self.side):
            tables, place = self.vertex_of(at)
            keys = schema.tables(Side.VERTEX, tables) if self.side is Side.VERTEX else []
            unknown = {of for table in keys for of in table.identity - set(table.key)}  # a row needs its own key
            return made_name_sql(schema, lambda of: "NULL" if of in unknown else self._sql(place(of)), tables)
        return f"CAST(NULL AS {kind})"

    @cached_property
    def _types(self) -> list[Any]:
        return [field.dataType for field in self.rows.frame.schema]

    def select(self, columns: Iterable[int], *kept: str) -> Any:
        """Under their `column_name`s, and after them the frame's own that are `kept`."""
        frame, wanted = self.rows.frame, list(columns)
        given = [f"{self._sql(at)} AS {column_name(at)}" for at in wanted if self.has(at)]
        extras = (f"s{frame.columns.index(name)} AS {backticked(name)}" for name in kept)
        frame = frame.toDF(*(f"s{at}" for at in range(len(self._types)))).selectExpr(*given, *extras)
        if len(given) == len(wanted):
            return frame
        # Not every type has a name in SQL.
        nulls = {at: sql.lit(None).cast(self.schema.field(self.side, at).dataType) for at in wanted if not self.has(at)}
        values = (nulls[at].alias(column_name(at)) if at in nulls else column_name(at) for at in wanted)
        return frame.select(*values, *map(column, kept))


@dataclass(frozen=True)
class GraphTables:
    spark: Any
    schema: GraphSchema
    rows: Mapping[TableId, Rows]  # a table of vertices that has none is absent
    are_wide: bool = True

    @staticmethod
    def of_frames(vertices: Any, edges: Any, schema: GraphSchema) -> GraphTables:
        """That have the graph's own columns."""
        rows: dict[TableId, Rows] = {}
        for side, frame in zip(Side, (vertices, edges)):
            if frame is not None and not schema.knows_tables:
                rows[side, 0] = Rows(frame)
            for number, table in enumerate(schema.tables(side) if frame is not None else ()):
                if table.has_rows:
                    label = column(frame.columns[schema.label(side) or 0])
                    rows[side, number] = Rows(frame.where(label == sql.lit(table.tag)))
        return GraphTables(edges.sparkSession, schema, rows)

    def of_side(self, side: Side) -> list[SourceTable]:
        found = self.rows.items()
        return [
            SourceTable(self.schema, side, number, rows, self.are_wide) for (of, number), rows in found if of is side
        ]

    def only(self, tables: Collection[TableId]) -> GraphTables:
        return replace(self, rows={table: rows for table, rows in self.rows.items() if table in tables})

    def pinned(self) -> GraphTables:
        return replace(self, rows={table: rows.pinned() for table, rows in self.rows.items()})

    def check(self) -> None:
        for check in dict.fromkeys(check for rows in self.rows.values() for check in rows.checks):
            check()

    def stacked(self, side: Side, frames: Iterable[Any], schema: GraphSchema) -> Any:
        """For a build. Without a frame there are no edges, and no table of vertices."""
        if frames := list(frames):
            return union(frames).toDF(*schema.fields(side).names)
        return None if side is Side.VERTEX else self.spark.createDataFrame([], schema.edge).limit(0)

    def whole(self, side: Side) -> Any:
        """All its rows, with the graph's columns."""
        tables, every = self.of_side(side), range(len(self.schema.fields(side)))
        if tables and not (self.schema.knows_tables or any(map(tables[0].formula, every))):
            return tables[0].rows.frame
        return self.stacked(side, (table.select(every) for table in tables), self.schema)

    def with_ids(self) -> Any:
        """A table that has the id of each vertex, but for some that have no row, at least once."""
        schema, edges = self.schema, self.whole(Side.EDGE)
        ends = IdColumns("edges", edges, [schema.edge[at].name for at in schema.ids(Side.EDGE)])
        return all_ids([ends], schema.vertex[schema.id].name) if schema.implied else self.whole(Side.VERTEX)

    def version(self) -> Hashable:
        """Equal before and after several reads of a repeatable source only if they all saw the same rows."""
        listings = dict.fromkeys(rows.listing for rows in self.rows.values() if rows.listing)
        # A classic DataFrame remembers the files of its first plan, and a new one asks the catalog again.
        # Listing a Delta table's is a job, and a version of one never changes.
        unfixed = (rows for rows in self.rows.values() if not (rows.listing or rows.is_one_delta_version))
        others = (rows.frame.where("true").inputFiles() for rows in unfixed)
        return *(listing() for listing in listings), *map(frozenset, others)
