"""The columns of a graph's vertices and edges, which of them are ids and labels, and which tables fill them."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.language.elements import Tables
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.blocks.stand_ins import KEEP
from stwig_spark.storage.tables.doubts import doubts_of, schema_with_doubts
from stwig_spark.storage.tables.element_tables import ElementTable, tables_from_json
from stwig_spark.text import backticked

INTEGERS = {"tinyint": "int8", "smallint": "int16", "int": "int32", "bigint": "int64"}  # narrowest first
NUMBERS_AND_TIMES = (t.NumericType, t.DateType, t.TimestampType, t.TimestampNTZType)
# Keys in the metadata of a column.
LACKING = "stwig.lacking"  # the name of a file that does not have it
HIDDEN = "_stwig_"  # begins the name of a column that is not the user's


class ComputedField(t.StructField):
    """For one question, of the row's other columns. Its SQL is not in its metadata, which a file could supply."""

    def __init__(self, name: str, kind: t.DataType, formula: tuple[str, ...], is_aggregated: bool) -> None:
        super().__init__(name, kind)
        self.formula, self.is_aggregated = formula, is_aggregated


def column(name: str) -> Column:
    return sql.col(backticked(name))


def find_name(name: str, names: Sequence[str]) -> int | None:
    """As Spark does, whatever the letter case; but the exact one first."""
    alike = [at for at, known in enumerate(names) if known.casefold() == name.casefold()]
    return names.index(name) if name in names else alike[0] if len(alike) == 1 else None


def require_table(what: str, table: Any) -> None:
    if not (hasattr(type(table), "mapInArrow") and hasattr(type(table), "sparkSession")):
        kind = f"{type(table).__module__.partition('.')[0]}.{type(table).__name__}".removeprefix("builtins.")
        raise GraphDataError(
            f"{what} must be a Spark DataFrame, a pandas frame or an Arrow table, not {kind}; for files, use Graph.read"
        )
    if table.isStreaming:
        raise GraphDataError(f"{what} is a stream; a graph never changes, so use `append` in foreachBatch")
    names = table.columns
    folded = Counter(name.casefold() for name in names)
    if repeated := [name for name in names if folded[name.casefold()] > 1]:
        raise GraphDataError(f"{what} has several columns named {repeated[0]!r}; rename or drop them")


def require_column(what: str, names: Sequence[str], name: object, keyword: str) -> int:
    at = find_name(name, names) if isinstance(name, str) else None
    if at is None:
        raise GraphDataError(f"{what} has no column {name!r}; it has {listing(names)}. Name one with {keyword}=")
    return at


def id_kind(kind: t.DataType) -> str | None:
    """The name of a string or integer type, or None for any other."""
    if isinstance(kind, t.StringType | t.VarcharType | t.CharType):
        return "string"
    return kind.simpleString() if kind.simpleString() in INTEGERS else None


def is_integer(kind: t.DataType) -> bool:
    return isinstance(kind, t.IntegralType)


def is_text(kind: t.DataType) -> bool:
    return id_kind(kind) == "string"


def is_collated(kind: t.DataType) -> bool:
    """Whether it has text that Spark may take for equal though its bytes differ."""
    if isinstance(kind, t.StructType):
        return any(is_collated(field.dataType) for field in kind)
    if isinstance(kind, t.ArrayType):
        return is_collated(kind.elementType)
    return (getattr(kind, "collation", None) or "UTF8_BINARY") != "UTF8_BINARY"


def is_plain_id(kind: t.DataType) -> bool:
    """Integers, or text that is compared byte by byte. Only Spark can tell which others are equal."""
    return id_kind(kind) is not None and not is_collated(kind)


def nullable(kind: Any) -> Any:
    """As Parquet gives it back: anything may be null, and no field has metadata."""
    if isinstance(kind, t.StructType):
        return t.StructType([t.StructField(field.name, nullable(field.dataType)) for field in kind])
    if isinstance(kind, t.ArrayType):
        return t.ArrayType(nullable(kind.elementType))
    return t.MapType(nullable(kind.keyType), nullable(kind.valueType)) if isinstance(kind, t.MapType) else kind


@dataclass(frozen=True)
class GraphSchema:
    """Columns go by their position. The tables of a graph share those that have one name and type.

    In a `typed` graph a vertex is its label, which is its first column, together with its key. An edge's end is then a
    struct of the `identity` columns.
    """

    vertex: t.StructType
    edge: t.StructType
    id: int
    src: int
    dst: int
    vertex_label: int | None
    edge_label: int | None
    directed: bool
    implied: bool  # there is no table of vertices; the edges' ends are they
    typed: bool = False
    # Empty where there is one table of each side, which has all the columns, and whose rows may have any labels.
    vertex_tables: tuple[ElementTable, ...] = ()
    edge_tables: tuple[ElementTable, ...] = ()
    is_declared: bool = False  # a result gives a vertex as its key, and shows no column but the properties
    missing_ends: str = KEEP
    has_stand_ins: bool = False  # vertices that are made of edges' ends, since they have no row
    has_null_ids: bool = False  # some of those stand for a null end

    @property
    def knows_tables(self) -> bool:
        return bool(self.vertex_tables)

    @property
    def id_type(self) -> str:
        return id_kind(self.vertex[self.id].dataType) or self.vertex[self.id].dataType.simpleString()

    @property
    def has_plain_ids(self) -> bool:
        return is_plain_id(self.vertex[self.id].dataType)

    @property
    def has_made_names(self) -> bool:
        """Whether what is hashed for a vertex is made from its id, which must then be kept as well."""
        return self.typed or self.has_null_ids or id_kind(self.vertex[self.id].dataType) is None

    @property
    def hashed(self) -> bool:
        return self.has_made_names or self.id_type == "string"

    @property
    def has_label_sets(self) -> bool:
        """Whether a vertex has a list of labels. The build then takes that list, as JSON, for its one label."""
        kind = None if self.vertex_label is None else self.vertex[self.vertex_label].dataType
        return isinstance(kind, t.ArrayType) and id_kind(kind.elementType) == "string"

    @cached_property
    def identity(self) -> tuple[int, ...]:
        """The vertex columns that tell a vertex from all others."""
        keys = set().union(*(table.identity for table in self.vertex_tables)) or {self.id}
        return (0, *sorted(keys)) if self.typed else (self.id,)

    def fields(self, side: Side) -> t.StructType:
        return self.vertex if side is Side.VERTEX else self.edge

    def label(self, side: Side) -> int | None:
        return self.vertex_label if side is Side.VERTEX else self.edge_label

    def ids(self, side: Side) -> tuple[int, ...]:
        """The columns that hold vertices' ids."""
        return (self.id,) if side is Side.VERTEX else (self.src, self.dst)

    def tables(self, side: Side, numbers: Tables = None) -> list[ElementTable]:
        every = self.vertex_tables if side is Side.VERTEX else self.edge_tables
        return [table for number, table in enumerate(every) if numbers is None or number in numbers]

    def names(self, side: Side) -> tuple[int, ...]:
        """The columns that keys are made of. Names that must be made are numbered after the stored columns."""
        ids = self.ids(side)
        return tuple(len(self.fields(side)) + end for end in range(len(ids))) if self.has_made_names else ids

    def at_end(self, end: int, column: int) -> int:
        """A column of the vertex at an edge's source (0) or target (1), as a column of that edge."""
        if column == len(self.vertex):
            return len(self.edge) + end
        return len(self.edge) + 2 + 2 * column + end if self.typed else self.ids(Side.EDGE)[end]

    def field(self, side: Side, column: int) -> t.StructField:
        """Also of those that `names` and `at_end` give."""
        fields = self.fields(side)
        if column < len(fields):
            return fields[column]
        of_vertex = (column - len(fields)) // 2 - 1
        return self.vertex[of_vertex] if of_vertex >= 0 else t.StructField(f"{HIDDEN}name", t.BinaryType())

    def with_stand_ins(self, null_ids: bool = False) -> GraphSchema:
        """Any column of a vertex may then be null."""
        null_ids |= self.has_null_ids
        fields = [
            field if at == self.id and not (null_ids or self.is_declared) else _nullable_field(field)
            for at, field in enumerate(self.vertex)
        ]
        return replace(self, vertex=t.StructType(fields), has_stand_ins=True, has_null_ids=null_ids)

    def with_columns(self, kept: Mapping[Side, Sequence[int]]) -> GraphSchema:
        """Just these, in this order. They include the ids and the labels."""
        places = {side: {old: new for new, old in enumerate(kept[side])} for side in Side}
        sides = dict.fromkeys(("id", "vertex_label"), Side.VERTEX)
        sides |= dict.fromkeys(("src", "dst", "edge_label"), Side.EDGE)
        changes: dict[str, Any] = {name: places[side].get(getattr(self, name)) for name, side in sides.items()}
        for side, name in ((Side.VERTEX, "vertex"), (Side.EDGE, "edge")):
            changes[name] = t.StructType([self.fields(side)[at] for at in kept[side]])
            changes[f"{name}_tables"] = tuple(table.renumbered(side, places) for table in self.tables(side))
        return replace(self, **changes)

    def with_computed(self, fields: Sequence[ComputedField]) -> GraphSchema:
        """Every edge has them, after its other columns."""
        added = tuple((field.name, (at,)) for at, field in enumerate(fields, len(self.edge)))
        tables = tuple(replace(table, properties=table.properties + added) for table in self.edge_tables)
        return replace(self, edge=t.StructType([*self.edge, *fields]), edge_tables=tables) if fields else self

    def layout(self, partitions: int, salt: int, key_bits: int) -> Layout:
        ends = () if self.hashed else (self.src, self.dst)
        return Layout(
            partitions,
            self.hashed,
            salt,
            key_bits,
            None if self.has_made_names else (self.id, INTEGERS.get(self.id_type, "string")),
            tuple((end, INTEGERS[self.edge[end].dataType.simpleString()]) for end in ends),
        )

    @property
    def additions(self) -> dict[str, Any]:
        """What it has that the first three formats of a store cannot hold."""
        later = (field for field in dataclasses.fields(self) if field.default is not dataclasses.MISSING)
        found = {field.name: value for field in later if (value := getattr(self, field.name)) != field.default}
        found.pop("typed", None)
        return {name: list(map(asdict, value)) if isinstance(value, tuple) else value for name, value in found.items()}

    def to_json(self) -> dict[str, Any]:
        names = ("id", "src", "dst", "vertex_label", "edge_label", "directed", "implied", "typed")
        fields = {"vertex": self.vertex.jsonValue(), "edge": self.edge.jsonValue()}
        return fields | {name: getattr(self, name) for name in names} | self.additions

    @staticmethod
    def from_json(data: dict[str, Any]) -> GraphSchema:
        fields: dict[str, Any] = {name: t.StructType.fromJson(data[name]) for name in ("vertex", "edge")}
        for name in data.keys() & {"vertex_tables", "edge_tables"}:
            fields[name] = tables_from_json(data[name])
        return GraphSchema(**(data | fields))


def _nullable_field(field: t.StructField) -> t.StructField:
    return t.StructField(field.name, nullable(field.dataType), True, field.metadata)


def allowing_nulls(fields: t.StructType, table: Any) -> t.StructType:
    """The graph's fields once a conformed batch, which may have nulls where they had none, has joined them."""
    return fields if table is None else schema_with_doubts(_merged(fields, table.schema), doubts_of(table.schema))


def _merged(ours: Any, theirs: Any) -> Any:
    if isinstance(ours, t.StructType):
        pairs = zip(ours, theirs)
        return t.StructType(
            [
                t.StructField(a.name, _merged(a.dataType, b.dataType), a.nullable or b.nullable, a.metadata)
                for a, b in pairs
            ]
        )
    if isinstance(ours, t.ArrayType):
        return t.ArrayType(_merged(ours.elementType, theirs.elementType), ours.containsNull or theirs.containsNull)
    if isinstance(ours, t.MapType):
        nulls = ours.valueContainsNull or theirs.valueContainsNull
        return t.MapType(ours.keyType, _merged(ours.valueType, theirs.valueType), nulls)
    return ours
