"""Seeds whose ids are neither integers nor text, as Spark's values of the ids' types."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.failures import is_from_spark
from stwig_spark.storage.tables.evolution import is_flat, type_sql
from stwig_spark.storage.tables.foreign import table_of_records
from stwig_spark.storage.tables.schema import is_text, nullable


def seed_table(spark: Any, name: str, rows: Iterable[Sequence[Any]], fields: t.StructType) -> Any:
    """Single values keep the type that they were given in."""
    try:
        if all(is_flat(field.dataType) for field in fields):
            records = [dict(zip(fields.names, row)) for row in rows]
            return table_of_records(spark, records, dict.fromkeys(fields.names, ""))
        return spark.createDataFrame(list(rows), nullable(fields))
    except (TypeError, ValueError) as error:
        kinds = ", ".join(field.dataType.simpleString() for field in fields)
        raise GraphDataError(f"the seeds of {name!r} do not suit ids of type {kinds}: {error}") from None


def cast_seeds(name: str, table: Any, column: str, kind: t.DataType) -> Any:
    """A number that the ids' type would round is no id, and is left out like any other that the graph lacks."""
    given, cast = table.schema[column].dataType, f"try_cast({column} AS {type_sql(nullable(kind))})"
    try:
        misfit = table.where(f"{cast} IS NULL").first() if not isinstance(given, t.NumericType) else None
        table = table.where(f"{cast} = {column}") if isinstance(given, t.NumericType) and not is_text(kind) else table
        _ = table.schema
    except Exception as error:
        if not (is_from_spark(error) and "DATATYPE_MISMATCH" in str(error)):
            raise
        raise GraphDataError(
            f"the seeds of {name!r} are {given.simpleString()}, but the ids are {kind.simpleString()}"
        ) from None
    if misfit:
        raise GraphDataError(f"seed {misfit[column]!r} of {name!r} is not an id of type {kind.simpleString()}")
    return table.withColumn(column, sql.expr(cast))
