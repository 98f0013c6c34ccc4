"""The source of a lazy graph that was given paths: they are read again whenever their files have changed."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files.discovery import reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.lazy.tables import Source


class FileSource:
    def __init__(self, spark: Any, edges: Any, vertices: Any, options: Mapping[str, Any]) -> None:
        self._files, self._paths, self._options = Files(spark), (edges, vertices), options
        self._listed: Hashable = None
        self.first = self._last = self._read()  # None for a store

    def _listing(self) -> Hashable:
        with reading(self._paths[0]):
            return tuple(self._files.listing(os.fspath(path)) for path in self._paths if path is not None)

    def _read(self, listed: Hashable = None) -> Source | None:
        found = read_graph(self._files.spark, *self._paths, self._options, parses_small_files=True)
        if found is None:
            return None
        self._listed = (listed or self._listing()) if found.is_plain_files else None
        vertices, edges, schema = found.described()
        parquet = found.parquet if schema.has_plain_ids else {}
        return Source(vertices, edges, schema, parquet, self._listing if found.is_plain_files else None)

    def current(self) -> Source:
        listed = self._listed and self._listing()
        if listed is None or listed != self._listed:
            self._last = self._read(listed)
        if self._last is None:
            raise GraphDataError(f"{self._paths[0]} has become a store; read it anew")
        return self._last
