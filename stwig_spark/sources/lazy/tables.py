"""A lazy graph's tables, as one query finds them."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.runtime.versions import at_current_versions
from stwig_spark.sides import Side
from stwig_spark.sources.files.discovery import reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.files.tables import ParquetFolder
from stwig_spark.storage.tables.ids import IdColumns, all_ids
from stwig_spark.storage.tables.plans import is_repeatable, reads_delta, source_bytes
from stwig_spark.storage.tables.schema import GraphSchema


@dataclass(frozen=True)
class LazyTables:
    vertices: Any
    edges: Any
    schema: GraphSchema
    parquet: Mapping[Side, ParquetFolder] = field(default_factory=dict)
    listing: Callable[[], Hashable] | None = None  # of the files, if we read them ourselves
    may_move_on: bool = False  # it reads a Delta table that could not be held at one version

    def pinned(self) -> LazyTables:
        vertices, edges = (
            None if table is None else at_current_versions(table) for table in (self.vertices, self.edges)
        )
        assert edges
        may_move_on = any(not side.is_sure and reads_delta(side.table) for side in (vertices, edges) if side)
        return replace(self, vertices=vertices.table if vertices else None, edges=edges.table, may_move_on=may_move_on)

    @property
    def tables(self) -> dict[Side, Any]:
        return {
            side: table for side, table in ((Side.EDGE, self.edges), (Side.VERTEX, self.vertices)) if table is not None
        }

    def with_ids(self) -> Any:
        """A table that has each vertex's id, at least once."""
        ends = IdColumns("edges", self.edges, [self.schema.edge[at].name for at in (self.schema.src, self.schema.dst)])
        return all_ids([ends], self.schema.vertex[self.schema.id].name) if self.vertices is None else self.vertices

    @cached_property
    def sizes(self) -> dict[Side, int | None]:
        return {side: source_bytes(table) for side, table in self.tables.items()}

    @cached_property
    def is_repeatable(self) -> bool:
        return self.listing is not None or (not self.may_move_on and all(map(is_repeatable, self.tables.values())))

    def version(self) -> Hashable:
        """Equal before and after several reads of a repeatable source only if they all saw the same rows."""
        if self.listing:
            return self.listing()
        # A classic DataFrame remembers the files of its first plan, and a new one asks the catalog again.
        return tuple(frozenset(table.where("true").inputFiles()) for table in self.tables.values())


class LazyFiles:
    """For a lazy graph that was given paths: they are read again whenever their files have changed."""

    def __init__(self, spark: Any, edges: Any, vertices: Any, options: Mapping[str, Any]) -> None:
        self._files, self._paths, self._options = Files(spark), (edges, vertices), options
        self._listed: Hashable = None
        self.first = self._last = self._read()  # None for a store

    def _listing(self) -> Hashable:
        with reading(self._paths[0]):
            return tuple(self._files.listing(os.fspath(path)) for path in self._paths if path is not None)

    def _read(self, listed: Hashable = None) -> LazyTables | None:
        found = read_graph(self._files.spark, *self._paths, self._options, parses_small_files=True)
        if found is None:
            return None
        self._listed = (listed or self._listing()) if found.is_plain_files else None
        vertices, edges, schema = found.described()
        parquet = found.parquet if schema.has_plain_ids else {}
        return LazyTables(vertices, edges, schema, parquet, self._listing if found.is_plain_files else None)

    def current(self) -> LazyTables:
        listed = self._listed and self._listing()
        if listed is None or listed != self._listed:
            self._last = self._read(listed)
        if self._last is None:
            raise GraphDataError(f"{self._paths[0]} has become a store; read it anew")
        return self._last
