"""JSON Lines, and arrays of JSON objects. JSON has no dates, and Spark takes each fraction in it for a double."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.paths import literal_path
from stwig_spark.runtime.cleanup import clean_up_worker
from stwig_spark.sources.files import dates
from stwig_spark.sources.files.columnar import FileReader
from stwig_spark.sources.files.dates import timestamp_sql
from stwig_spark.sources.files.headers import ALIASES
from stwig_spark.sources.files.inference import Typed, inferred, stays_text
from stwig_spark.sources.files.kinds import Evidence, cleaned
from stwig_spark.sources.files.lines import masked
from stwig_spark.sources.files.numbers import Size
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.profiles import ColumnProbe, profile_of
from stwig_spark.storage.tables.doubts import with_doubts
from stwig_spark.storage.tables.schema import column, find_name
from stwig_spark.text import backticked, printable


def _as_columns(batches: Any) -> Iterator[Any]:
    return (batch.columns for batch in batches)


def _judged(table: Any, texts: Mapping[str, Any], probe: ColumnProbe) -> dict[str, Evidence]:
    if not texts:
        return {}
    table = table.select(*(text.alias(f"c{at}") for at, text in enumerate(texts.values())))
    return dict(zip(texts, profile_of(table, _as_columns, [probe] * len(texts)).evidence))


def _lines(reader: FileReader) -> Any:
    return reader.files.spark.read.text([literal_path(file.path) for file in reader.source.files])


def _broken_line(reader: FileReader) -> GraphDataError:
    lines = _lines(reader).where(r"value rlike '\\S'")
    bad = lines.where(sql.from_json("value", "map<string, string>").isNull()).select("_metadata.file_path", "value")
    place, text = bad.first() or (reader.source.path, "")

    def shown(token: re.Match[str]) -> str:
        key, value = token[1] or "", token[2] or ""
        return key + (value if key.strip('": ').casefold() in ids else masked(value))

    ids = {name.casefold() for name in reader.roles.values() if name}.union(*ALIASES.values())
    outline = re.sub(r'("[^"]*"\s*:\s*)?("(?:[^"\\]|\\.)*"?|[^\s,:{}\[\]"]+)?', shown, text[:200])
    return GraphDataError(f"{place}: this line is not a JSON object: {printable(outline)}")


def _typed_numbers(reader: FileReader, names: list[str]) -> dict[str, Typed]:
    """The digits are taken from the lines, since Spark's parser has rounded them."""
    patterns = {name: rf'"\Q{name}\E"\s*:\s*(-?[0-9][0-9.eE+-]*)' for name in names}
    found = {
        name: sql.array_join(sql.regexp_extract_all("value", sql.lit(pattern), 1), ";")
        for name, pattern in patterns.items()
    }
    texts = {name: sql.when(value != "", value) for name, value in found.items()}
    judged = _judged(_lines(reader), texts, ColumnProbe(["double"], separator=";")).items()
    return {name: inferred(name, seen, reader.options, ".") for name, seen in judged if seen.example and seen.fitting}


def _spark_type(typed: Typed) -> t.DataType:
    if digits := re.fullmatch(r"decimal\((\d+),(\d+)\)", typed.sql_type):
        return t.DecimalType(int(digits[1]), int(digits[2]))
    return t.StringType() if typed.doubt else t.DoubleType()


def _cleaned_batches(kinds: Mapping[int, str | None], batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        columns = [cleaned(column, kinds.get(at)).cast(column.type) for at, column in enumerate(batch.columns)]
        yield pa.record_batch(columns, schema=batch.schema)
    clean_up_worker()


def with_dates(table: Any, names: list[str], options: ReadOptions, zone: str | None) -> Any:
    """These columns of text are judged as a CSV's are. A number in quotes is text, as its writer says."""
    found = _judged(table, {name: column(name) for name in names}, ColumnProbe(["double", *dates.SHAPES]))
    judged = {
        name: stays_text(name, f"it has numbers in quotes, such as {seen.example!r}; as a 'double' they are numbers")
        if "double" in seen.fitting
        else inferred(name, seen, options, ".")
        for name, seen in found.items()
        if seen.example
    }
    doubts = {name: verdict.doubt for name, verdict in judged.items() if verdict.doubt}
    if not (typed := {name: verdict for name, verdict in judged.items() if verdict.kind}):
        return with_doubts(table, doubts)
    kinds = {table.columns.index(name): column.kind for name, column in typed.items()}
    casts = {
        name: f"CAST({backticked(name)} AS DATE)"
        if column.sql_type == "date"
        else timestamp_sql(backticked(name), zone)
        for name, column in typed.items()
    }
    table = table.mapInArrow(partial(_cleaned_batches, kinds), table.schema)
    return with_doubts(table.withColumns({name: sql.expr(cast) for name, cast in casts.items()}), doubts)


def _wanted_types(reader: FileReader, schema: t.StructType) -> dict[str, str | None]:
    """An id or a label that is text stays so."""
    fixed, roles = reader.source.fixed_types(reader.options), [name for name in reader.roles.values() if name]
    found = {}
    for field, name in zip(schema, reader.source.pinned.header(schema.names, reader.roles).names):
        is_key = field.dataType == t.StringType() and find_name(name, roles) is not None
        found[field.name] = (
            fixed.get(field.name.casefold()) or fixed.get(name.casefold()) or ("string" if is_key else None)
        )
    return found


def undated_columns(reader: FileReader, schema: t.StructType) -> list[str]:
    wanted = _wanted_types(reader, schema)
    may_be_dates = (None, "date", "timestamp")
    return [field.name for field in schema if field.dataType == t.StringType() and wanted[field.name] in may_be_dates]


def read_json_lines(reader: FileReader) -> tuple[Any, dict[str, Size]]:
    """With the sizes of its fractions."""
    source = reader.source
    assert source.sample
    if not source.sample.encoding.startswith("utf-8"):
        raise GraphDataError(f"{source.path} is {source.sample.encoding}; JSON Lines must be UTF-8")
    reader.files.require_short_lines(source.files)
    schema = reader.inferred(source.files).schema
    if "_broken" in schema.names:
        raise _broken_line(reader)
    wanted = _wanted_types(reader, schema)
    doubles = [field.name for field in schema if field.dataType == t.DoubleType() and wanted[field.name] != "double"]
    numbers = _typed_numbers(reader, doubles)
    types = {name: _spark_type(typed) for name, typed in numbers.items()}
    types |= {name: t.StringType() for name in wanted if wanted[name] == "string"}
    exact = t.StructType([t.StructField(field.name, types.get(field.name, field.dataType)) for field in schema])
    table = reader.read_as(source.files, exact)
    table = with_dates(table, undated_columns(reader, schema), reader.options, source.pinned.zone)
    free = {name: typed for name, typed in numbers.items() if not wanted[name]}
    table = with_doubts(table, {name: typed.doubt for name, typed in free.items() if typed.doubt})
    return table, {name: typed.size for name, typed in free.items() if typed.size}


def columns_of_files(table: Any, file_column: str, keys: list[str]) -> dict[str, set[str]]:
    """Of each file that has no value for any of the keys: the columns for which it has some."""
    counts = table.groupBy(file_column).agg(*(sql.count(column(name)) for name in table.columns if name != file_column))
    names = [name for name in table.columns if name != file_column]
    found = {row[0]: {name.casefold() for name, count in zip(names, row[1:]) if count} for row in counts.collect()}
    return {path: columns for path, columns in found.items() if not columns.intersection(map(str.casefold, keys))}
