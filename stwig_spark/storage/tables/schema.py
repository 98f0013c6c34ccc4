"""The columns of a graph's two tables, and which of them are ids and labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.tables.doubts import doubts_of, schema_with_doubts
from stwig_spark.text import backticked

INTEGERS = {"tinyint": "int8", "smallint": "int16", "int": "int32", "bigint": "int64"}  # narrowest first
# Keys in the metadata of a column.
LACKING = "stwig.lacking"  # the name of a file that does not have it
FROM_ENDS = "stwig.from_ends"  # of the ids: Spark has made the table of vertices of the edges' ends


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


@dataclass(frozen=True)
class GraphSchema:
    """Columns go by their position. In a `typed` graph a vertex is its label and its id together."""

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

    @property
    def id_type(self) -> str:
        return id_kind(self.vertex[self.id].dataType) or self.vertex[self.id].dataType.simpleString()

    @property
    def has_plain_ids(self) -> bool:
        """Integers, or text that is compared byte by byte. Only Spark can tell which others are equal."""
        return id_kind(self.vertex[self.id].dataType) is not None and not is_collated(self.vertex[self.id].dataType)

    @property
    def has_made_names(self) -> bool:
        """Whether what is hashed for a vertex is made from its id, which must then be kept as well."""
        return self.typed or id_kind(self.vertex[self.id].dataType) is None

    @property
    def hashed(self) -> bool:
        return self.has_made_names or self.id_type == "string"

    @property
    def has_only_ends(self) -> bool:
        """Whether a vertex exists only while it has an edge."""
        return self.implied or FROM_ENDS in self.vertex[self.id].metadata

    @property
    def has_label_sets(self) -> bool:
        """Whether a vertex has a list of labels. The build then takes that list, as JSON, for its one label."""
        kind = None if self.vertex_label is None else self.vertex[self.vertex_label].dataType
        return isinstance(kind, t.ArrayType) and id_kind(kind.elementType) == "string"

    @property
    def identity(self) -> tuple[int, ...]:
        """The vertex columns that a result gives for a vertex."""
        return (0, self.id) if self.typed else (self.id,)

    def fields(self, side: Side) -> t.StructType:
        return self.vertex if side is Side.VERTEX else self.edge

    def label(self, side: Side) -> int | None:
        return self.vertex_label if side is Side.VERTEX else self.edge_label

    def ids(self, side: Side) -> tuple[int, ...]:
        """The columns that hold vertices' ids."""
        return (self.id,) if side is Side.VERTEX else (self.src, self.dst)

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

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "vertex": self.vertex.jsonValue(), "edge": self.edge.jsonValue()}

    @staticmethod
    def from_json(data: dict[str, Any]) -> GraphSchema:
        return GraphSchema(**{**data, **{name: t.StructType.fromJson(data[name]) for name in ("vertex", "edge")}})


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
