"""The columns of a graph's two tables, and which of them are ids and labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.blocks.layout import Layout
from stwig_spark.errors import GraphDataError, listing
from stwig_spark.text import backticked

INTEGERS = {"tinyint": "int8", "smallint": "int16", "int": "int32", "bigint": "int64"}  # narrowest first


def column(name: str) -> Column:
    return sql.col(backticked(name))


def find_name(name: str, names: Sequence[str]) -> int | None:
    """As Spark does, whatever the letter case; but the exact one first."""
    alike = [at for at, known in enumerate(names) if known.casefold() == name.casefold()]
    return names.index(name) if name in names else alike[0] if len(alike) == 1 else None


def require_table(what: str, table: Any) -> None:
    if not (hasattr(type(table), "mapInArrow") and hasattr(type(table), "sparkSession")):
        raise GraphDataError(f"{what} must be a Spark DataFrame, not {type(table).__name__}; for files, use Graph.read")
    if table.isStreaming:
        raise GraphDataError(f"{what} is a stream; a graph never changes, so use `append` in foreachBatch")
    folded = [name.casefold() for name in table.columns]
    if repeated := [name for name in table.columns if folded.count(name.casefold()) > 1]:
        raise GraphDataError(f"{what} has several columns named {repeated[0]!r}; rename or drop them")


def require_column(what: str, names: Sequence[str], name: object, keyword: str) -> int:
    at = find_name(name, names) if isinstance(name, str) else None
    if at is None:
        raise GraphDataError(f"{what} has no column {name!r}; it has {listing(names)}. Name one with {keyword}=")
    return at


def id_kind(kind: t.DataType) -> str | None:
    """The name of a string or integer type, or None for a type that cannot be an id."""
    if isinstance(kind, t.StringType | t.VarcharType | t.CharType):
        return "string"
    return kind.simpleString() if kind.simpleString() in INTEGERS else None


def common_id_type(columns: dict[str, t.DataType], names: Sequence[str]) -> str:
    kinds = {id_kind(kind) for kind in columns.values()}
    if None in kinds or ("string" in kinds and len(kinds) > 1):
        described = ", ".join(f"{name} is {kind.simpleString()}" for name, kind in columns.items())
        raise GraphDataError(
            f"ids must be all integers or all strings, but {described}; cast them. The columns are {listing(names)}"
        )
    return "string" if "string" in kinds else [name for name in INTEGERS if name in kinds][-1]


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
        return id_kind(self.vertex[self.id].dataType) or "string"

    @property
    def hashed(self) -> bool:
        return self.typed or self.id_type == "string"

    @property
    def has_label_sets(self) -> bool:
        """Whether a vertex has a list of labels. The build then takes that list, as JSON, for its one label."""
        kind = None if self.vertex_label is None else self.vertex[self.vertex_label].dataType
        return isinstance(kind, t.ArrayType) and id_kind(kind.elementType) == "string"

    @property
    def identity(self) -> tuple[int, ...]:
        """The vertex columns that a result gives for a vertex."""
        return (self.vertex_label or 0, self.id) if self.typed else (self.id,)

    def fields(self, of_vertex: bool) -> t.StructType:
        return self.vertex if of_vertex else self.edge

    def layout(self, partitions: int, salt: int, key_bits: int) -> Layout:
        ends = () if self.hashed else (self.src, self.dst)
        return Layout(
            partitions,
            self.hashed,
            salt,
            key_bits,
            None if self.typed else (self.id, INTEGERS.get(self.id_type, "string")),
            tuple((end, INTEGERS[self.edge[end].dataType.simpleString()]) for end in ends),
        )

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "vertex": self.vertex.jsonValue(), "edge": self.edge.jsonValue()}

    @staticmethod
    def from_json(data: dict[str, Any]) -> GraphSchema:
        return GraphSchema(**{**data, **{name: t.StructType.fromJson(data[name]) for name in ("vertex", "edge")}})


def _label_column(what: str, names: Sequence[str], name: str | None, keyword: str) -> int | None:
    if name is None or (name == "label" and find_name(name, names) is None):
        return None
    return require_column(what, names, name, keyword)


def arrow_type(kind: t.DataType) -> Any:
    from pyspark.sql.pandas.types import to_arrow_type

    # Newer Sparks ask for the time zone that older ones always use.
    zone: Any = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zone)


def _require_arrow_types(what: str, fields: t.StructType) -> None:
    for field in fields:
        try:
            arrow_type(field.dataType)
        except TypeError:
            kind = field.dataType.simpleString()
            raise GraphDataError(
                f"column {field.name!r} of {what} is {kind}, which Arrow cannot carry; cast or drop it"
            ) from None


def describe_tables(
    vertices: Any,
    edges: Any,
    id: str,
    src: str,
    dst: str,
    vertex_label: str | None,
    edge_label: str | None,
    directed: bool,
) -> GraphSchema:
    require_table("edges", edges)
    edge, names = edges.schema, edges.columns
    ends = require_column("edges", names, src, "src"), require_column("edges", names, dst, "dst")
    columns = {f"edges.{names[end]}": edge[end].dataType for end in ends}
    if vertices is None:
        kinds = {id_kind(kind): kind for kind in columns.values()}
        vertex = t.StructType([t.StructField(id, kinds[common_id_type(columns, names)])])
    else:
        require_table("vertices", vertices)
        vertex = vertices.schema
    at = require_column("vertices", vertex.names, id, "id")
    common_id_type({f"vertices.{vertex.names[at]}": vertex[at].dataType, **columns}, [*vertex.names, *names])
    _require_arrow_types("vertices", vertex)
    _require_arrow_types("edges", edge)
    labels = (
        _label_column("vertices", vertex.names, vertex_label, "vertex_label"),
        _label_column("edges", names, edge_label, "edge_label"),
    )
    return GraphSchema(vertex, edge, at, *ends, *labels, bool(directed), implied=vertices is None)


def conformed(what: str, table: Any, fields: t.StructType) -> Any:
    """A batch to append, with the graph's columns in the graph's order. Narrower integers are widened."""
    require_table(what, table)
    places = [find_name(name, table.columns) for name in fields.names]
    if None in places or len(table.columns) != len(places):
        raise GraphDataError(
            f"the graph's {what} have the columns {listing(fields.names)}, but these have {listing(table.columns)}"
        )
    widths, chosen = list(INTEGERS), []
    for field, given in zip(fields, (table.schema[place] for place in places)):
        ours, theirs = field.dataType.simpleString(), given.dataType.simpleString()
        widens = theirs in widths and ours in [*widths[widths.index(theirs) :], "double"]
        if ours != theirs and not widens and theirs != "void":
            raise GraphDataError(
                f"column {field.name!r} of the graph's {what} is {ours}, but here it is {theirs}; cast it"
            )
        chosen.append(
            (column(given.name) if ours == theirs else column(given.name).cast(field.dataType)).alias(field.name)
        )
    return table.select(*chosen)


def allowing_nulls(fields: t.StructType, table: Any) -> t.StructType:
    """The graph's fields once a conformed batch, which may have nulls where they had none, has joined them."""
    return fields if table is None else _merged(fields, table.schema)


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
