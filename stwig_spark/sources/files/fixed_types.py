"""Columns in the types that `types=`, or a store, asks for. A value that does not fit stops the read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files.dates import timestamp_sql
from stwig_spark.sources.files.headers import Header
from stwig_spark.sources.files.kinds import NO_VALUE
from stwig_spark.storage.tables.evolution import is_flat
from stwig_spark.text import backticked, printable

_SPELLINGS = {"long": "bigint", "integer": "int"}
_ROUNDING = ("float", "double", "string")


def _conversion(value: str, given: t.DataType, wanted: str, zone: str | None) -> tuple[str, str]:
    """The SQL of the value in that type, and of whether it does not fit."""
    if given == t.StringType():
        value = f"IF({value} IN ({', '.join(map(repr, NO_VALUE))}), NULL, {value})"
    if given == t.DateType() and wanted == "timestamp":
        return timestamp_sql(f"CAST({value} AS STRING)", zone), "false"
    is_whole = isinstance(given, t.NumericType) and wanted.endswith("int")
    text = value if is_whole or not is_flat(given) else f"CAST({value} AS STRING)"
    cast = f"try_cast({text} AS {wanted})"
    misfit = f"{value} IS NOT NULL AND {cast} IS NULL"
    if isinstance(given, t.NumericType) and wanted not in _ROUNDING:
        misfit += f" OR try_cast({cast} AS {given.simpleString()}) <> {value}"
    return cast, misfit


def with_fixed_types(path: str, table: Any, header: Header, types: Mapping[str, str], zone: str | None) -> Any:
    """`types` are by names in lower case, the file's own or the plain ones."""
    for field in table.schema if types else ():
        wanted = types.get(field.name.casefold()) or types.get(header.renamed.get(field.name, "").casefold())
        if not wanted or (wanted := _SPELLINGS.get(wanted, wanted).replace(", ", ",")) == field.dataType.simpleString():
            continue
        cast, is_misfit = _conversion(backticked(field.name), field.dataType, wanted, zone)
        if misfit := table.where(is_misfit).selectExpr(backticked(field.name)).first():
            raise GraphDataError(f"{path}: {printable(repr(misfit[0]))} does not fit {field.name!r}, which is {wanted}")
        table = table.withColumn(field.name, sql.expr(cast))
    return table
