"""How Arrow makes a graph's columns of a Parquet table's own. `sources.tables.SourceTable` does the same in SQL."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import is_plain
from stwig_spark.sources.chunks import Derived
from stwig_spark.sources.derived_columns import cast_unless_null, constant, made_name, struct
from stwig_spark.sources.direct.file_scans import FileScan
from stwig_spark.sources.request import Unsupported
from stwig_spark.sources.tables import SourceTable, Stored
from stwig_spark.storage.tables.schema import is_integer, is_plain_id, is_text
from stwig_spark.storage.tables.vertex_names import ESCAPES, SEPARATOR, name_prefix

_OF_FILE = 1 << 30  # and above: the numbers of the file's columns that are none of the graph's as they are


class ArrowColumns:
    """Raises `Unsupported`. A file's column keeps the number of the first that needs it, which can then skip rows."""

    def __init__(self, table: SourceTable, scan: FileScan, columns: Iterable[int]) -> None:
        self.stored: dict[int, pa.Field] = {}
        self.derived: dict[int, Derived] = {}
        self._table, self._schema, self._scan = table, table.schema, scan
        self._numbers: dict[str, int] = {}  # by the name in the files
        for at in columns:
            self._add(at)

    def _type(self, at: int) -> t.DataType:
        return self._schema.field(self._table.side, at).dataType

    def _of_file(self, place: int, wish: int | None = None) -> int:
        field, name = self._table.rows.frame.schema[place], self._scan.columns[place]
        if name is None:
            raise Unsupported(f"the column {field.name!r} is an expression")
        if not is_plain(field.dataType):
            raise Unsupported(f"the column {field.name!r} is {field.dataType.simpleString()}")
        number = self._numbers.setdefault(name, _OF_FILE + place if wish is None else wish)
        self.stored[number] = pa.field(name, arrow_type(field.dataType))
        return number

    def _add_stored(self, at: int, stored: Stored) -> None:
        given, kind = self._table.rows.frame.schema[stored.column].dataType, self._type(at)
        if given != kind and not (is_integer(given) and (is_integer(kind) or is_text(kind))):
            raise Unsupported(f"a column of {given.simpleString()} is taken as {kind.simpleString()}")
        number = self._of_file(stored.column, at if given == kind and not stored.unless_null else None)
        if number != at:
            self.derived[at] = Derived(
                (number, *map(self._of_file, stored.unless_null)), partial(cast_unless_null, arrow_type(kind))
            )

    def _add_name(self, at: int) -> None:
        schema, (tables, place) = self._schema, self._table.vertex_of(at)
        known = schema.tables(Side.VERTEX, tables)
        key, prefix = (known[0].key, name_prefix(known[0].tag)) if known else ((schema.id,), "")
        if not all(is_plain_id(schema.vertex[of].dataType) for of in key):
            raise Unsupported("a key is neither text nor an integer")
        self._derive(at, list(map(place, key)), partial(made_name, prefix, SEPARATOR, ESCAPES))

    def _derive(self, at: int, inputs: Sequence[int], make: Any) -> None:
        for needed in inputs:
            self._add(needed)
        self.derived[at] = Derived(tuple(inputs), make)

    def _add(self, at: int) -> None:
        table, schema = self._table, self._schema
        if at in self.stored or at in self.derived:
            return
        if table.formula(at):
            raise Unsupported("the search needs an expression of its columns")
        if at in table.constants or not table.has(at):
            self._derive(at, (), partial(constant, table.constants.get(at), arrow_type(self._type(at))))
        elif at in table.stored:
            self._add_stored(at, table.stored[at])
        elif table.is_end(at):
            inputs = [schema.at_end(schema.ids(Side.EDGE).index(at), of) for of in schema.identity]
            self._derive(at, inputs, partial(struct, arrow_type(self._type(at))))
        else:
            self._add_name(at)
