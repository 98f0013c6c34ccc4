"""The files of a lazy graph of two tables, as one query finds them."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Mapping
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files.discovery import reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.tables import GraphTables, TableId


class LazyFiles:
    """For a lazy graph that was given paths: they are read again whenever their files have changed."""

    def __init__(self, spark: Any, edges: Any, vertices: Any, options: Mapping[str, Any]) -> None:
        self._files, self._paths, self._options = Files(spark), (edges, vertices), options
        self._listed: Hashable = None
        self.first = self._last = self._read()  # None for a store

    def _listing(self) -> Hashable:
        with reading(self._paths[0]):
            return tuple(self._files.listing(os.fspath(path)) for path in self._paths if path is not None)

    def _read(self, listed: Hashable = None) -> GraphTables | None:
        found = read_graph(self._files.spark, *self._paths, self._options, parses_small_files=True)
        if found is None:
            return None
        self._listed = (listed or self._listing()) if found.is_plain_files else None
        return found.tables(self._listing if found.is_plain_files else None)

    def current(self, wanted: Collection[TableId] | None = None) -> GraphTables:
        listed = self._listed and self._listing()
        if listed is None or listed != self._listed:
            self._last = self._read(listed)
        if self._last is None:
            raise GraphDataError(f"{self._paths[0]} has become a store; read it anew")
        return self._last
