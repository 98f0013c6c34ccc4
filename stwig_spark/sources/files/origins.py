"""The files, catalog tables and DataFrames that a definition names."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from stwig_spark import limits
from stwig_spark.errors import GraphDataError, PatternError, UsageError, listing, nearest
from stwig_spark.language.definition import DeclaredTable, Definition, Origin
from stwig_spark.language.definition_grammar import is_definition, parse_definition
from stwig_spark.paths import local_path, scheme_of
from stwig_spark.runtime.sessions import default_file_system
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.sides import Side
from stwig_spark.sources.declared.resolution import resolved
from stwig_spark.sources.files.discovery import identify, read_source, reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.options import ReadOptions, split_options
from stwig_spark.sources.tables import GraphTables, Rows, TableId
from stwig_spark.storage.tables.catalog import is_table, tables_beside
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.schema import find_name
from stwig_spark.text import read_small_text

_OF_TWO_TABLES = {"id", "src", "dst", "vertex_label", "edge_label", "columns"}


def read_definition(spark: Any, given: object) -> Definition:
    """From its text, or from its file, at whose folder its relative paths then start."""
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"a definition is text or the path of a file, not {type(given).__name__}")
    if isinstance(given, str) and is_definition(given):
        return parse_definition(given)
    path = os.fspath(given)
    text = read_small_text(path, limits.PATTERN_CHARACTERS, GraphDataError, spark)
    try:
        definition = parse_definition(text)
    except PatternError as error:
        raise PatternError(f"{path}: {error}") from None
    folder = posixpath.dirname(path if scheme_of(path) else os.path.abspath(path))
    # Spark takes a path without a scheme on its default file system, which need not be the driver's disk.
    folder = folder if scheme_of(path) or default_file_system(spark).startswith("file:") else f"file:{folder}"

    def placed(table: DeclaredTable) -> DeclaredTable:
        if not (table.origin and table.origin.is_path) or scheme_of(table.origin.text):
            return table
        return replace(table, origin=Origin(posixpath.join(folder, table.origin.text), is_path=True))

    return replace(
        definition, vertices=tuple(map(placed, definition.vertices)), edges=tuple(map(placed, definition.edges))
    )


def options_by_origin(definition: Definition, given: Mapping[str, Any]) -> dict[Origin, ReadOptions]:
    """No column is renamed, and a file of text has a header."""
    if misplaced := sorted(name for name in given if name in _OF_TWO_TABLES or name.startswith("vertex_")):
        raise UsageError(f"{listing(misplaced)} cannot go with a definition, which names the columns itself")
    options = split_options({"header": True, **given})[Side.EDGE]
    return {
        origin: replace(options, keys=keys, format=options.format if origin.is_path else "table")
        for origin, keys in definition.key_columns.items()
    }


def require_origin(files: Files, definition: Definition, table: DeclaredTable) -> None:
    """Where it cannot be read, to say so better."""
    assert table.origin
    name = table.origin.text
    if not table.origin.is_path:
        if not is_table(files.spark, name):
            near = listing(nearest(name, tables_beside(files.spark, name)))
            hint = "a path is written in single quotes"
            raise definition.error(
                GraphDataError, table.name, f"there is no table {name}; the nearest are {near}, and {hint}"
            )
    elif (path := local_path(name)) and not files.listing(name):
        with suppress(OSError):
            near = listing(nearest(path.name, os.listdir(path.parent)))
            raise definition.error(GraphDataError, table.name, f"there is no data at {name!r}; the nearest are {near}")


@contextmanager
def opening(files: Files, definition: Definition, table: DeclaredTable) -> Iterator[None]:
    try:
        with reading(table.origin and table.origin.text):
            yield
    except GraphDataError:
        require_origin(files, definition, table)
        raise


class Origins:
    """Each is read again when a question needs it, and its files have changed or it is a catalog's."""

    def __init__(
        self, spark: Any, definition: Definition, frames: Mapping[str, Any] | None, options: Mapping[str, Any]
    ) -> None:
        self._files, self._definition = Files(spark, parses_small_files=True), definition
        self._options, self._directed = options_by_origin(definition, options), options.get("directed") is not False
        sides = zip(Side, (definition.vertices, definition.edges))
        self._tables = {(side, number): table for side, tables in sides for number, table in enumerate(tables)}
        self._given = self._given_rows({} if frames is None else frames)
        self._read: dict[Origin, tuple[Hashable, Rows]] = {}
        self._last: GraphTables | None = None

    def _given_rows(self, frames: Mapping[str, Any]) -> dict[Origin, Rows]:
        """A DataFrame stands for a table's origin, under the name of that or of the table."""
        if not isinstance(frames, Mapping):
            raise UsageError(f"tables must map names to DataFrames, not {type(frames).__name__}")
        origins = {table.name.text: table.origin for table in self._tables.values() if table.origin}
        origins |= {origin.text: origin for origin in origins.values()}
        found = {}
        for name, frame in frames.items():
            if (at := find_name(str(name), list(origins))) is None:
                raise UsageError(
                    f"the definition has no table {name!r}; the nearest are {listing(nearest(str(name), origins))}"
                )
            found[list(origins.values())[at]] = Rows(as_dataframe(frame, spark=self._files.spark))
        return found

    def _listing(self, path: str) -> Hashable:
        with reading(path):
            return self._files.listing(path)

    def _refresh(self, table: DeclaredTable) -> bool:
        """Says whether it was read anew."""
        assert table.origin
        path, options = table.origin.text, self._options[table.origin]
        listed, rows = self._read.get(table.origin, (None, None))
        if rows and rows.listing and listed == rows.listing():
            return False
        with opening(self._files, self._definition, table):
            found = read_source(self._files, identify(self._files, path, options), options, Side.EDGE)
        rows = Rows(found.frame, partial(self._listing, path) if found.is_plain_files else None)
        self._read[table.origin] = (rows.listing() if rows.listing else None, rows)
        return True

    def _rows_of(self, origin: Origin) -> Rows:
        return self._given.get(origin) or self._read[origin][1]

    def current(self, wanted: Collection[TableId] | None = None) -> GraphTables:
        """The others are left as they were last found."""
        tables = [table for id_, table in self._tables.items() if wanted is None or id_ in wanted]
        if self._last and any(self._last.rows[id_].is_joined for id_ in wanted or () if id_ in self._last.rows):
            tables = list(self._tables.values())
        by_origin = {table.origin: table for table in tables if table.origin and table.origin not in self._given}
        calls = {origin.text: partial(self._refresh, table) for origin, table in by_origin.items() if origin}
        if any(side_by_side(self._files.spark, calls).values()) or not self._last:
            found = resolved(self._files.spark, self._definition, self._rows_of)
            self._last = replace(found, schema=replace(found.schema, directed=self._directed))
        return self._last


def origin_names(definition: Definition) -> dict[Origin, tuple[str, DeclaredTable]]:
    """Each with the first table that has it, and with that table's name unless another origin has taken that."""
    found: dict[Origin, tuple[str, DeclaredTable]] = {}
    for table in (*definition.vertices, *definition.edges):
        if table.origin:
            is_taken = any(name == table.name.text for name, _ in found.values())
            found.setdefault(table.origin, (table.origin.text if is_taken else table.name.text, table))
    return found
