"""Results on their way out: a table on a terminal, or CSV."""

from __future__ import annotations

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stwig_spark.storage.tables.plans import is_on_driver
from stwig_spark.text import printable

_TERMINAL_ROWS = 50
CSV_OPTIONS = {"ignoreLeadingWhiteSpace": False, "ignoreTrailingWhiteSpace": False, "header": True, "escape": '"'}
# A spreadsheet takes such a cell for a formula, unless it is just a number.
_FORMULA = r"^(?![+-]?[0-9]+(\.[0-9]+)?$)(?=[=+\-@\t\r])"


def _cells(table: Any) -> tuple[Any, list[str], list[tuple[Column, t.DataType]]]:
    """A struct's fields become columns; anything else that is nested becomes JSON."""
    names, cells = [], []

    def add(name: str, value: Column, kind: t.DataType) -> None:
        if isinstance(kind, t.StructType):
            for field in kind:
                add(f"{name}.{field.name}", value[field.name], field.dataType)
            return
        names.append(name)
        nested, binary = isinstance(kind, t.ArrayType | t.MapType), isinstance(kind, t.BinaryType)
        cells.append((sql.to_json(value) if nested else sql.hex(value) if binary else value.cast("string"), kind))

    for at, field in enumerate(table.schema):
        add(field.name, sql.col(f"c{at}"), field.dataType)
    return table.toDF(*(f"c{at}" for at in range(len(table.columns)))), names, cells


def _as_text(value: Column, kind: t.DataType, raw: bool) -> Column:
    return value if raw or not isinstance(kind, t.StringType) else sql.regexp_replace(value, _FORMULA, "'")


def csv_columns(table: Any, raw: bool) -> Any:
    """For Spark's own CSV writer, which takes nothing nested."""
    table, names, cells = _cells(table)
    header = names if raw else [re.sub(_FORMULA, "'", name) for name in names]
    return table.select(*(_as_text(*cell, raw).alias(name) for name, cell in zip(header, cells)))


def _csv_line(cells: list[tuple[Column, t.DataType]], raw: bool) -> Column:
    def field(value: Column, kind: t.DataType) -> Column:
        if not isinstance(kind, t.NumericType):
            value = _as_text(value, kind, raw)
            quoted = sql.concat(sql.lit('"'), sql.regexp_replace(value, '"', '""'), sql.lit('"'))
            value = sql.when(value.rlike(r'[",\r\n]|^$|^\s|\s$'), quoted).otherwise(value)
        return sql.coalesce(value, sql.lit(""))

    return sql.concat(sql.concat_ws(",", *(field(*cell) for cell in cells)), sql.lit("\n"))


def _chunks(batches: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    for batch in batches:
        lines = batch.column(0)
        together = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines.cast(pa.binary())), b"")
        yield pa.record_batch([together], names=["chunk"])


def write_csv(table: Any, stream: BinaryIO, raw: bool) -> None:
    """Spark makes the lines, and they come a partition at a time."""
    table, names, cells = _cells(table)
    header = _csv_line([(sql.lit(name), t.StringType()) for name in names], raw)
    stream.write(table.sparkSession.sql("VALUES (0)").select(header).collect()[0][0].encode())
    lines = table.select(_csv_line(cells, raw).cast("binary").alias("line"))
    for row in lines.collect() if is_on_driver(lines) else lines.mapInArrow(_chunks, "chunk binary").toLocalIterator():
        stream.write(row[0])


@contextmanager
def standard_output() -> Iterator[BinaryIO]:
    """A reader that has had enough, as `head` has, is no failure."""
    try:
        sys.stdout.flush()
        stream: Any = getattr(sys.stdout, "buffer", None) or io.BytesIO()
        yield stream
        if isinstance(stream, io.BytesIO) and not hasattr(sys.stdout, "buffer"):
            sys.stdout.write(stream.getvalue().decode(errors="replace"))
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def print_text(text: object) -> None:
    with standard_output() as stream:
        stream.write(f"{text}\n".encode(errors="replace"))


def print_rows(table: Any, raw: bool) -> None:
    if not sys.stdout.isatty():
        with standard_output() as stream:
            write_csv(table, stream, raw)
        return
    table, names, cells = _cells(table)
    rows = table.select(*(value for value, _ in cells)).limit(_TERMINAL_ROWS + 1).collect()
    shown = Table()
    for name in names:
        shown.add_column(Text(printable(name)), overflow="fold")
    for row in rows[:_TERMINAL_ROWS]:
        shown.add_row(*(Text("" if cell is None else printable(cell)) for cell in row))
    Console().print(shown)
    more = len(rows) > _TERMINAL_ROWS
    print(
        f"the first {_TERMINAL_ROWS} rows; pipe them, or use --output, for all" if more else f"{len(rows)} rows",
        file=sys.stderr,
    )
