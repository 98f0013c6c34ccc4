"""Reading and committing versions of a stored graph."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from stwig_spark.errors import GraphDataError, StwigError, UsageError
from stwig_spark.failures import SparkFailure, explanation, is_from_spark
from stwig_spark.paths import local_path
from stwig_spark.runtime import stored
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Persisted, Stage, Task, new_token
from stwig_spark.storage import documents
from stwig_spark.storage.blocks.segments import VERTEX_INDEX_BYTES, BuiltGraph, Index, Segment, vertex_index_stage
from stwig_spark.storage.commits import CommitLog, Entry
from stwig_spark.storage.manifest import (
    Manifest,
    Parts,
    RowsManifest,
    StoredIndex,
    StoredRows,
    StoredSegment,
    StoredSummary,
    decode,
    encode,
)
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.schema import GraphSchema

_OURS = re.compile(r"/(commits/\d{10}|(data|runs|rows)/\d{10}-[0-9a-f]{16})(/part=-?\d+)?/")


class WriteConflict(StwigError):
    """Another writer committed first."""


@dataclass(frozen=True)
class Version:
    number: int
    manifest: Manifest | RowsManifest


class Store:
    def __init__(self, runtime: ClusterRuntime, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise UsageError(f"a store's path must be text, not {path!r}")
        self.runtime, self.path = runtime, runtime.absolute(os.fspath(path)).rstrip("/")
        self._log = CommitLog(runtime.spark, self.path)

    def _version(self, entry: Entry) -> Version:
        try:
            return Version(entry.version, decode(self._log.read(entry), entry.file))
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise GraphDataError(f"the store is damaged: {entry.file}: {explanation(error)}") from None

    def latest(self) -> Version | None:
        with self.runtime.running("read the store"):
            entry = self._log.latest()
            return self._version(entry) if entry else None

    def require_latest(self) -> Version:
        if version := self.latest():
            return version
        raise GraphDataError(f"{self.path} is not a store: it has no finished commit under commits/")

    def latest_for_writing(self) -> Version | None:
        """Complete the commit of a writer that stopped half-way, and refuse a folder that holds other things."""
        version = self.latest()
        with self.runtime.running("check the store"):
            if version is None:
                others = [
                    file for file in documents.list_files(self.runtime.spark, self.path) if not _OURS.search(file)
                ]
                if others:
                    raise UsageError(f"{self.path} is not a store, and holds {others[0]}; choose a new or empty folder")
            unfinished = self._log.decide(version.number + 1 if version else 1, None)
        return self.latest() if unfinished else version

    def open(self, version: Version, verify: bool = True) -> tuple[BuiltGraph, GraphSchema]:
        """The caller holds the graph's data. Without `verify`, each part is checked when it is first read."""
        self.runtime.ready_kernels()
        manifest = version.manifest
        assert isinstance(manifest, Manifest)

        def persisted(parts: Parts) -> Persisted:
            return Persisted(
                manifest.partitions, stored.StoredParts(f"{self.path}/data/{parts.folder}", tuple(parts.checksums))
            )

        try:
            schema = GraphSchema.from_json(manifest.tables)
            layout = schema.layout(manifest.partitions, manifest.salt, manifest.key_bits)
        except Exception as error:
            raise GraphDataError(f"this Spark cannot read the column types of {self.path}: {error}") from None
        segments = tuple(
            Segment(
                persisted(item.blocks), item.summary.restored(), persisted(item.directory) if item.directory else None
            )
            for item in manifest.segments
        )
        indexes = {name: Index(persisted(index.parts), dict(index.details)) for name, index in manifest.indexes.items()}
        graph = BuiltGraph(
            self.runtime, layout, tuple(manifest.vertex_labels), tuple(manifest.edge_labels), segments, indexes
        )
        parts = tuple(graph.persisted)
        self.runtime.hold(parts)
        try:
            if verify:
                self.runtime.collect(
                    "load", Stage(lambda task: [len(task.open(part)) for part in parts], layout.partitions, parts)
                )
        except BaseException as error:
            self.runtime.release(parts)
            if isinstance(error, SparkFailure) and "PATH_NOT_FOUND" in str(error):
                raise GraphDataError(f"the store is damaged: {error}") from None
            raise
        return graph, schema

    def logs(self, version: Version | None) -> dict[str, RowLog]:
        """Those of a scan with a key."""
        kept = version.manifest.rows if version and isinstance(version.manifest, RowsManifest) else {}
        return {name: self.log(stored) for name, stored in kept.items()}

    def log(self, rows: StoredRows) -> RowLog:
        return RowLog(self.runtime.spark, f"{self.path}/rows", rows)

    def create(self, after: Version | None) -> None:
        """Before the first write. A store is a copy of its source, which may be closed to others."""
        if after is None:
            self.runtime.run("make the store's folder", lambda: self.runtime.make_private(self.path))

    def new_folder(self, after: Version | None) -> str:
        """A name for what a writer adds on top of a version."""
        return f"{after.number + 1 if after else 1:010}-{new_token()}"

    def _written(self, source: Stage, after: Version | None) -> Parts:
        step = source.step

        def rows(task: Task) -> Iterator[pa.RecordBatch]:
            return stored.as_rows(task.partition, stored.whole(step(task)))

        def write() -> str:
            folder = self.new_folder(after)
            table = self.runtime.rows(Stage(rows, source.width, source.uses), stored.SCHEMA)
            stored.write(table, f"{self.path}/data/{folder}")
            return folder

        sums = self.runtime.collect(
            "compute checksums",
            Stage(lambda task: stored.checksum(stored.whole(step(task))), source.width, source.uses),
        )
        return Parts(folder=self.runtime.run("write the store", write), checksums=sums)

    def _parts(self, persisted: Persisted, after: Version | None) -> Parts:
        """What the last version holds already is not written again."""
        for known in after.manifest.parts if after and isinstance(after.manifest, Manifest) else ():
            if persisted.stored and persisted.stored.path == f"{self.path}/data/{known.folder}":
                return known
        return self._written(Stage(lambda task: [task.open(persisted)], persisted.width, (persisted,)), after)

    def _segment(self, segment: Segment, after: Version | None) -> StoredSegment:
        vertex_index = self._parts(segment.vertex_index, after) if segment.vertex_index else None
        if vertex_index is None and segment.summary.size > VERTEX_INDEX_BYTES:
            vertex_index = self._written(vertex_index_stage(segment), after)
        return StoredSegment(
            blocks=self._parts(segment.blocks, after), directory=vertex_index, summary=StoredSummary.of(segment.summary)
        )

    def commit(
        self,
        graph: BuiltGraph,
        schema: GraphSchema,
        after: Version | None,
        scan: dict[str, Any] | None = None,
        appended: Collection[str] = (),
    ) -> Version:
        """Make `graph` the version that follows `after`, unless another writer has."""
        self.create(after)
        is_plain = not (schema.has_label_sets or (schema.has_made_names and not schema.has_plain_ids))
        manifest = Manifest(
            writer=new_token(),
            written_at=time.time(),
            tables=schema.to_json(),
            partitions=graph.layout.partitions,
            salt=graph.layout.salt,
            key_bits=graph.layout.key_bits,
            vertex_labels=list(graph.vertex_labels),
            edge_labels=list(graph.edge_labels),
            segments=[self._segment(segment, after) for segment in graph.segments],
            indexes={
                name: StoredIndex(parts=self._parts(index.parts, after), details=index.details)
                for name, index in graph.indexes.items()
            },
            scan=scan,
            appended=sorted(appended),
            format=4 if appended or schema.additions else 1 if is_plain else 2,
        )
        return self.commit_manifest(manifest, after)

    def commit_manifest(self, manifest: Manifest | RowsManifest, after: Version | None) -> Version:
        number, line = after.number + 1 if after else 1, encode(manifest)
        with self.runtime.running("commit"):
            if self._log.decide(number, line) != line:
                raise WriteConflict(
                    f"another writer committed version {number} of {self.path} first, so nothing of this write is "
                    "visible; check what it did, and run again if you still need to"
                )
        return Version(number, manifest)

    def vacuum(self, keep_seconds: float) -> int:
        """Remove what only versions replaced longer ago than that still need. Returns how many folders."""
        with self.runtime.running("vacuum"):
            kept: list[Version] = []
            for _, entry in sorted(self._log.finals().items(), reverse=True):
                kept.append(self._version(entry))
                if kept[-1].manifest.written_at <= time.time() - keep_seconds:
                    break
        return self.keep_only(kept)

    def keep_only(self, versions: Sequence[Version]) -> int:
        """Remove what only the versions before these need. Returns how many folders."""
        oldest, newest = (end(version.number for version in versions) for end in (min, max))
        needed = {f"commits/{number:010}" for number in self._log.milestones(newest)}
        for manifest in (version.manifest for version in versions):
            # A scan's last run may have been committed long before, and may not be published yet.
            needed |= manifest.folders | ({f"runs/{manifest.scan['folder']}"} if manifest.scan else set())
        in_use = {"/".join(folder.split("/")[:2]) for folder in needed}
        # A folder numbered past the last version may belong to a writer that is still at work.
        limits = {"commits": oldest - 1, "data": newest, "rows": newest, "runs": oldest - 1}
        with self.runtime.running("vacuum"):
            found = (_OURS.search(file) for file in self._files())
            removed = {
                match[1] + (match[3] or "") if match[1] in in_use else match[1]
                for match in filter(None, found)
                for kind, name in [match[1].split("/")]
                if int(name[:10]) <= limits[kind]
            } - (needed | in_use)
            for folder in sorted(removed):
                self.runtime.remove_folder(f"{self.path}/{folder}")
        return len(removed)

    def _files(self) -> list[str]:
        """Spark starts a job to list many folders, which a classic driver's own disk does not need."""
        if self.runtime.name == "rdd" and (local := local_path(self.path)):
            return [f"{folder}/{name}" for folder, _, names in os.walk(local) for name in names]
        return documents.list_files(self.runtime.spark, self.path)
