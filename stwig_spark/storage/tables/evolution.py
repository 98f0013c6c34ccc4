"""Tables whose columns change over time: the type that holds two others, and rows brought to another schema."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.limits import DECIMAL_DIGITS
from stwig_spark.runtime.unions import union
from stwig_spark.storage.tables.schema import column, find_name, nullable
from stwig_spark.text import backticked

_INTEGER_DIGITS = {t.ByteType(): 3, t.ShortType(): 5, t.IntegerType(): 10, t.LongType(): 20}
_EXACT_IN_DOUBLE = 2**53


def _digits(kind: Any) -> tuple[int, int]:
    """Before and after the point."""
    return (kind.precision - kind.scale, kind.scale) if isinstance(kind, t.DecimalType) else (_INTEGER_DIGITS[kind], 0)


def wider(one: Any, other: Any) -> t.DataType | None:
    """The type that holds the values of both, if there is one. A struct gets the fields of both.

    >>> wider(t.IntegerType(), t.DecimalType(6, 2)).simpleString(), wider(t.DateType(), t.LongType())
    ('decimal(12,2)', None)
    """
    one, other = nullable(one), nullable(other)

    def are(*kinds: type) -> bool:
        return isinstance(one, kinds) and isinstance(other, kinds)

    if one == other or t.NullType() in (one, other):
        return other if one == t.NullType() else one
    if are(t.StructType):
        try:
            return merged(one, other)
        except GraphDataError:
            return None
    if are(t.ArrayType):
        return (element := wider(one.elementType, other.elementType)) and t.ArrayType(element)
    if are(t.MapType):
        key, value = wider(one.keyType, other.keyType), wider(one.valueType, other.valueType)
        return key and value and t.MapType(key, value)
    if are(t.IntegralType):
        return max(one, other, key=_INTEGER_DIGITS.__getitem__)
    if are(t.IntegralType, t.DecimalType):
        whole, scale = map(max, _digits(one), _digits(other))
        return t.DecimalType(whole + scale, scale) if whole + scale <= DECIMAL_DIGITS else None
    if are(t.IntegralType, t.FloatType, t.DoubleType):
        return t.DoubleType()
    if are(t.DateType, t.TimestampType) or are(t.DateType, t.TimestampNTZType):
        return other if one == t.DateType() else one
    return None


def merged(earlier: t.StructType, later: t.StructType) -> t.StructType:
    """The earlier columns in their order, widened where they must be, and then those that were added."""
    fields = list(nullable(earlier))
    for field in nullable(later):
        if (at := find_name(field.name, earlier.names)) is None:
            fields.append(field)
        elif (kind := wider(fields[at].dataType, field.dataType)) is not None:
            fields[at] = t.StructField(fields[at].name, kind)
        else:
            kinds = fields[at].dataType.simpleString(), field.dataType.simpleString()
            raise GraphDataError("the column {!r} is {} in some rows and {} in others".format(field.name, *kinds))
    return t.StructType(fields)


def is_flat(kind: t.DataType) -> bool:
    return isinstance(kind, t.AtomicType)


def _converted(text: str, given: Any, wanted: Any, depth: int = 0) -> str:
    """In SQL, since a lambda of Python's would cost several calls to the JVM for each field."""
    if nullable(given) == nullable(wanted):
        return text
    if isinstance(given, t.StructType) and isinstance(wanted, t.StructType):
        parts = (f"{_field(f'{text}.', given, field, depth)} AS {backticked(field.name)}" for field in wanted)
        return f"CASE WHEN {text} IS NOT NULL THEN struct({', '.join(parts)}) END"
    if isinstance(given, t.ArrayType) and isinstance(wanted, t.ArrayType):
        item = f"_stwig_item{depth}"
        return f"transform({text}, {item} -> {_converted(item, given.elementType, wanted.elementType, depth + 1)})"
    if wider(given, wanted) is not None:
        return f"try_cast({text} AS {type_sql(wanted)})"
    is_possible = is_flat(given) and is_flat(wanted)
    return f"try_cast({f'CAST({text} AS STRING)' if is_possible else 'NULL'} AS {type_sql(wanted)})"


def _field(prefix: str, given: t.StructType, wanted: t.StructField, depth: int) -> str:
    if (at := find_name(wanted.name, given.names)) is None:
        return f"CAST(NULL AS {type_sql(wanted.dataType)})"
    return _converted(prefix + backticked(given.names[at]), given[at].dataType, wanted.dataType, depth)


def type_sql(kind: Any) -> str:
    if isinstance(kind, t.StructType):
        return f"struct<{', '.join(f'{backticked(field.name)}: {type_sql(field.dataType)}' for field in kind)}>"
    if isinstance(kind, t.MapType):
        return f"map<{type_sql(kind.keyType)}, {type_sql(kind.valueType)}>"
    return f"array<{type_sql(kind.elementType)}>" if isinstance(kind, t.ArrayType) else kind.simpleString()


def converted_sql(given: t.StructType, wanted: t.StructField) -> str:
    """A column of a table, found by its name. It is null where the table lacks it, or a value does not fit."""
    return _field("", given, wanted, 0)


def converted(table: Any, schema: t.StructType, *kept: str) -> Any:
    """The table with these columns, and after them those that are `kept` as they are."""
    given = table.schema
    columns = (f"{converted_sql(given, field)} AS {backticked(field.name)}" for field in schema)
    return table.selectExpr(*columns, *map(backticked, kept))


def is_real(kind: t.DataType) -> bool:
    return isinstance(kind, t.FloatType | t.DoubleType)


def rounded_as_double(table: Any, field: t.StructField) -> Any | None:
    """A value that might become one with another, if there is any."""
    name, kind = backticked(field.name), field.dataType
    if not isinstance(kind, t.LongType | t.DecimalType):
        return None
    is_rounded = f"NOT {name} BETWEEN -{_EXACT_IN_DOUBLE} AND {_EXACT_IN_DOUBLE}"
    if isinstance(kind, t.DecimalType):
        is_rounded += f" OR try_cast(CAST({name} AS DOUBLE) AS {type_sql(kind)}) <> {name}"
    return next((row[0] for row in table.where(is_rounded).select(name).take(1)), None)


def has_only_integers(table: Any, field: t.StructField) -> bool:
    """Of reals, in which pandas holds integers that have a gap. One that is so large that it may be rounded is none."""
    name, most = backticked(field.name), _EXACT_IN_DOUBLE if field.dataType == t.DoubleType() else 2**24
    return not table.where(f"NOT isnan({name}) AND ({name} <> rint({name}) OR abs({name}) > {most})").take(1)


def _holding_exactly(field: t.StructField, tables: Sequence[Any]) -> t.StructField:
    """Integers beside reals widen to doubles, unless that would round them."""
    if not is_real(field.dataType):
        return field
    parts = [(table, table.schema[at]) for table in tables if (at := find_name(field.name, table.columns)) is not None]
    rounded = next(filter(None, (rounded_as_double(*part) for part in parts)), None)
    if rounded is None:
        return field
    if all(has_only_integers(table, part) for table, part in parts if is_real(part.dataType)):
        return t.StructField(field.name, t.LongType())
    raise GraphDataError(
        f"the column {field.name!r} has integers such as {rounded} in some rows and doubles in others, and no type "
        "holds both exactly; write it with one type"
    )


def stacked(tables: Sequence[Any], clashes_as_text: bool = False) -> Any:
    """With the columns of all, each in the type that holds all its values."""
    schema = tables[0].schema
    for table in tables[1:]:
        later = table.schema
        for name in _clashes(schema, later) if clashes_as_text else ():
            schema, later = (_with_text(fields, name) for fields in (schema, later))
        schema = merged(schema, later)
    schema = t.StructType([_holding_exactly(field, tables) for field in schema]) if tables[1:] else schema
    return tables[0] if len(tables) == 1 else union(converted(table, schema) for table in tables)


def _clashes(one: t.StructType, other: t.StructType) -> list[str]:
    pairs = ((field, other[at]) for field in one if (at := find_name(field.name, other.names)) is not None)
    flat = (
        (field.name, field.dataType, its.dataType)
        for field, its in pairs
        if is_flat(field.dataType) and is_flat(its.dataType)
    )
    return [name for name, ours, theirs in flat if wider(ours, theirs) is None]


def _with_text(schema: t.StructType, name: str) -> t.StructType:
    at = find_name(name, schema.names)
    return t.StructType(
        [t.StructField(field.name, t.StringType()) if n == at else field for n, field in enumerate(schema)]
    )


def loses_value(given: t.StructField, wanted: t.StructField) -> Column:
    """Whether a value would not come back the same from the wanted type. Fields that it lacks do not count."""
    shared = _shared(given.dataType, wanted.dataType)
    name = backticked(given.name)
    before = _converted(name, given.dataType, shared)
    after = _converted(f"({_converted(name, given.dataType, wanted.dataType)})", wanted.dataType, shared)
    return ~sql.expr(f"to_json(array({before})) <=> to_json(array({after}))") & column(given.name).isNotNull()


def _shared(given: Any, wanted: Any) -> Any:
    if isinstance(given, t.ArrayType) and isinstance(wanted, t.ArrayType):
        return t.ArrayType(_shared(given.elementType, wanted.elementType))
    if not (isinstance(given, t.StructType) and isinstance(wanted, t.StructType)):
        return given
    places = ((field, find_name(field.name, wanted.names)) for field in given)
    return t.StructType(
        [
            t.StructField(field.name, _shared(field.dataType, wanted[at].dataType))
            for field, at in places
            if at is not None
        ]
    )


def extended(kept: Any, other: Any) -> Any:
    """The one type as it is, but with the fields that only the other's structs have."""
    if isinstance(kept, t.ArrayType) and isinstance(other, t.ArrayType):
        return t.ArrayType(extended(kept.elementType, other.elementType))
    if not (isinstance(kept, t.StructType) and isinstance(other, t.StructType)):
        return nullable(kept)
    places = ((field, find_name(field.name, other.names)) for field in kept)
    fields = [
        t.StructField(field.name, extended(field.dataType, None if at is None else other[at].dataType))
        for field, at in places
    ]
    return t.StructType([*fields, *(field for field in nullable(other) if find_name(field.name, kept.names) is None)])


def with_nulls_allowed(table: Any) -> Any:
    """Arrow refuses a null struct that has a field which cannot be null."""
    relaxed = t.StructType.fromJson(
        json.loads(re.sub(r'"(nullable|containsNull)":false', r'"\1":true', table.schema.json()))
    )
    is_nested = any(field.nullable and field.dataType != new.dataType for field, new in zip(table.schema, relaxed))
    return table.select(*(column(field.name).cast(field.dataType) for field in relaxed)) if is_nested else table
