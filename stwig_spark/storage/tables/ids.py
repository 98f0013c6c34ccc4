"""Ids of any type that Spark can join on: one type for all the columns that hold them, and one spelling for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.runtime.unions import union
from stwig_spark.storage.tables.evolution import has_only_integers, is_real, rounded_as_double, type_sql, wider
from stwig_spark.storage.tables.hashing import name_sql
from stwig_spark.storage.tables.schema import INTEGERS, column, id_kind, is_collated, is_integer, is_text, nullable
from stwig_spark.text import backticked

_SPELLING, _SPELLED = "_stwig_spelling", "_stwig_spelled"


class IdColumns(NamedTuple):
    what: str  # for messages
    table: Any
    names: Sequence[str]

    @property
    def types(self) -> list[t.DataType]:
        return [self.table.schema[name].dataType for name in self.names]


def is_joinable(kind: t.DataType) -> bool:
    if isinstance(kind, t.StructType):
        return all(is_joinable(field.dataType) for field in kind)
    if isinstance(kind, t.ArrayType):
        return is_joinable(kind.elementType)
    return isinstance(kind, t.AtomicType) and kind.typeName() not in ("variant", "geometry", "geography")


def is_whole(kind: t.DataType) -> bool:
    return is_integer(kind) or (isinstance(kind, t.DecimalType) and not kind.scale)


def _has_only_whole_reals(sides: Sequence[IdColumns]) -> bool:
    fields = ((side.table, side.table.schema[name]) for side in sides for name in side.names)
    return all(has_only_integers(table, field) for table, field in fields if is_real(field.dataType))


def require_exact_as_doubles(side: IdColumns) -> None:
    for name in side.names:
        if (rounded := rounded_as_double(side.table, side.table.schema[name])) is not None:
            raise GraphDataError(
                f"{side.what}.{name} has the id {rounded}, which would be rounded, since other ids are doubles that "
                "are no exact integers; give all the ids one type"
            )


def common_type(one: Any, other: Any) -> t.DataType | None:
    """Spark compares structs field by field, whatever their names."""
    if isinstance(one, t.StructType) and isinstance(other, t.StructType):
        kinds = [common_type(ours.dataType, theirs.dataType) for ours, theirs in zip(one, other)]
        is_alike = len(one) == len(other) and None not in kinds
        return t.StructType(list(map(t.StructField, one.names, kinds))) if is_alike else None  # type: ignore[arg-type]
    if is_text(one) or is_text(other):
        collated = {kind for kind in (one, other) if is_collated(kind)}
        is_alike = all(is_text(kind) or is_whole(kind) for kind in (one, other)) and len(collated) < 2
        return next(iter(collated), t.StringType()) if is_alike else None
    are_numbers = isinstance(one, t.NumericType) and isinstance(other, t.NumericType)
    return wider(one, other) or (t.DoubleType() if are_numbers and (is_real(one) or is_real(other)) else None)


def common_id_type(sides: Sequence[IdColumns]) -> t.DataType:
    kinds = [kind for side in sides for kind in side.types]
    if (
        any(map(is_real, kinds))
        and any(is_whole(kind) or is_text(kind) for kind in kinds)
        and _has_only_whole_reals(sides)
    ):
        kinds = [t.LongType() if is_real(kind) else kind for kind in kinds]
    common: t.DataType | None = kinds[0]
    for kind in kinds:
        common = common_type(common, kind) if common is not None else None
    if common is None or not is_joinable(common):
        found = (
            f"{side.what}.{name} is {kind.simpleString()}"
            for side in sides
            for name, kind in zip(side.names, side.types)
        )
        raise GraphDataError(f"ids must have one type that Spark can join on, but {', '.join(found)}; cast them")
    for side in sides if is_real(common) else ():
        require_exact_as_doubles(side)
    return common


def _cast(name: str, given: t.DataType, wanted: t.DataType) -> Column:
    if is_real(given) and not is_real(wanted):
        whole = "CASE WHEN {0} = rint({0}) AND NOT isnan({0}) THEN try_cast({0} AS BIGINT) END"
        return sql.expr(whole.format(backticked(name))).cast(wanted)
    return column(name).cast(nullable(wanted))


def with_id_type(side: IdColumns, kind: t.DataType) -> Any:
    """Integers keep their widths, and plain text its lengths."""

    def suits(given: t.DataType) -> bool:
        are_plain = (
            id_kind(given) is not None and id_kind(kind) is not None and not (is_collated(given) or is_collated(kind))
        )
        return (are_plain and (id_kind(given) in INTEGERS) == (id_kind(kind) in INTEGERS)) or type_sql(
            given
        ) == type_sql(kind)

    casts = {name: _cast(name, given, kind) for name, given in zip(side.names, side.types) if not suits(given)}
    return side.table.withColumns(casts) if casts else side.table


def all_ids(sides: Sequence[IdColumns], name: str) -> Any:
    """With repeats."""
    every = union(side.table.select(column(end).alias(name)) for side in sides for end in side.names)
    return every.where(column(name).isNotNull())


def spellings_of(ids: Any, others: Any = None) -> Any:
    """One of each set of ids that Spark takes for equal, and the same in every run. Each table has one column, and
    `others` count only where `ids` has none."""
    ids = ids.toDF(_SPELLED)
    ids = ids if others is None else ids.union(others.toDF(_SPELLED).join(ids, _SPELLED, "left_anti"))
    least = f"min_by({_SPELLED}, CAST({name_sql(_SPELLED, ids.schema[0].dataType)} AS BINARY)) AS {_SPELLING}"
    return ids.groupBy(_SPELLED).agg(sql.expr(least)).select(_SPELLING)


def respelled(side: IdColumns, spellings: Any) -> Any:
    """Under a collation `ann` may equal `ANN`, and the search compares bytes."""
    table = side.table
    for name in side.names:
        joined = table.join(spellings, column(name) == sql.col(_SPELLING), "left")
        spelled = sql.coalesce(sql.col(_SPELLING), column(name)).alias(name)
        table = joined.select(*(spelled if other == name else column(other) for other in table.columns))
    return table


def with_common_ids(
    vertices: IdColumns | None, ends: Sequence[IdColumns], kind: t.DataType | None = None
) -> tuple[list[Any], t.DataType]:
    """The tables, with that of the vertices first if there is one; and the type of their ids."""
    sides = [*([vertices] if vertices else []), *ends]
    kind = kind or common_id_type(sides)
    sides = [side._replace(table=with_id_type(side, kind)) for side in sides]
    if not is_collated(kind):
        return [side.table for side in sides], kind
    spellings = spellings_of(all_ids(sides[:1], _SPELLED), all_ids(sides[1:], _SPELLED) if sides[1:] else None)
    return [respelled(side, spellings) for side in sides], kind
