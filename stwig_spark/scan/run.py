"""One run of a scan: find the new matches, stage them, commit, and only then publish.

The commit is the one step that counts. A run killed before it has changed nothing; one killed after it is
completed by the next, from what it staged.
"""

from __future__ import annotations

import time
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.engine.actions import Question
from stwig_spark.errors import GraphDataError, UsageError, listing, warn
from stwig_spark.graph import Graph
from stwig_spark.paths import literal_path
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan import changes, outputs
from stwig_spark.scan.config import MARKER, Scan
from stwig_spark.scan.publishing import publish_run, staged_path
from stwig_spark.scan.state import Report, ScanState, Seen, Watched
from stwig_spark.store.store import Version
from stwig_spark.tables.schema import column
from stwig_spark.text import printable

_REBUILD = (
    "Run once with --rebuild to build the graph again from the source; matches that need a new edge are still reported"
)


@dataclass(frozen=True)
class _Intake:
    graph: Graph | None  # None if nothing has changed
    seen: Seen
    edges: int
    late_edges: int = 0
    vertices: int = 0


class ScanRun:
    def __init__(
        self, spark: Any, scan: Scan, dry_run: bool = False, rebuild: bool = False, accept_changes: bool = False
    ):
        self._spark, self._scan = spark, scan
        self._dry_run, self._rebuild, self._accept_changes = dry_run, rebuild, accept_changes
        self._store = Graph._store(spark, scan.store, scan.settings)
        self._graphs = ExitStack()

    def run(self) -> dict[str, Any]:
        """Returns the summary."""
        started = time.monotonic()
        with self._graphs, self._store.runtime.running("scan"):
            version = self._store.latest() if self._dry_run else self._store.latest_for_writing()
            if version and not version.manifest.scan:
                raise UsageError(
                    f"{self._store.path} holds a graph that no scan made; give the scan a store of its own"
                )
            state = ScanState.model_validate(version.manifest.scan) if version else None
            summary = {"completed_run": state.run_id} if state and not self._dry_run and self._publish(state) else {}
            summary |= self._advance(version, state)
        return summary | {"dry_run": self._dry_run, "seconds": round(time.monotonic() - started, 1)}

    def _advance(self, version: Version | None, state: ScanState | None) -> dict[str, Any]:
        known = state.patterns if state else {}
        changed = [
            name
            for name, watch in self._scan.patterns.items()
            if name in known and known[name].definition != watch.definition
        ]
        if changed and not self._accept_changes:
            raise UsageError(
                f"{listing(changed)} changed since the last run. Give it a new name and output to report all its "
                "matches, or run once with --accept-changes to report only those that need a new edge from now on"
            )
        number, tables = state.run + 1 if state else 1, changes.read_tables(self._spark, self._scan.source)
        stored = self._graphs.enter_context(Graph._opened(self._store, version, verify=False)) if version else None
        intake = self._take_in(tables, stored, state, number)
        behind = [name for name in self._scan.patterns if not state or name not in known or known[name].run < state.run]
        summary: dict[str, Any] = {
            "new_edges": intake.edges,
            "late_edges": intake.late_edges,
            "new_vertices": intake.vertices,
        }
        if state and not (intake.graph or behind or changed or intake.seen != state.seen):
            return {"run_id": None, **summary, "matches": dict.fromkeys(self._scan.patterns, 0)}
        graph = intake.graph or stored
        assert graph is not None
        folder = self._store.new_folder(version)
        reports = {name: self._stage(graph, name, known.get(name), folder) for name in self._scan.patterns}
        summary["matches"] = {name: report.rows for name, report in reports.items()}
        if self._dry_run:
            return {"run_id": None, **summary}
        watched = {
            name: Watched(definition=watch.definition, run=number) for name, watch in self._scan.patterns.items()
        }
        state = ScanState(
            scan_id=state.scan_id if state else new_token(),
            run=number,
            run_id=f"run-{number:06}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}",
            folder=folder,
            columns=tables.columns,
            roles=self._roles(tables),
            seen=intake.seen,
            patterns=known | watched,
            reports=reports,
        )
        graph._commit(self._store, version, state.model_dump(mode="json"))
        self._publish(state)
        return {"run_id": state.run_id, **summary}

    @staticmethod
    def _roles(tables: changes.Tables) -> dict[str, str | bool]:
        return {**tables.keywords, "new_by": tables.new_by}

    def _built(self, tables: changes.Tables, edges: Any) -> Graph:
        return self._graphs.enter_context(Graph(tables.vertices, edges, **tables.keywords, **self._scan.settings))

    def _take_in(self, tables: changes.Tables, stored: Graph | None, state: ScanState | None, number: int) -> _Intake:
        marker = sql.lit(number).cast("long")
        if state and not self._rebuild:
            for what, now, before in (
                ("columns", tables.columns, state.columns),
                ("roles", self._roles(tables), state.roles),
            ):
                if now != before:
                    raise GraphDataError(f"the source's {what} were {before} and are now {now}. {_REBUILD}")
        earlier, seen = changes.look(tables, state.seen if state and not self._rebuild else Seen())
        if left_out := tables.all_edges.count() - seen.rows:
            warn(f"{left_out:,} edges have an end that is null or not among the vertices; they wait for a later run")
        # Rows that arrive during the run wait for the next.
        edges = tables.edges.where(changes.is_seen(tables, seen))
        if stored is None or state is None:
            vertices = 0 if tables.vertices is None else tables.vertices.count()
            return _Intake(self._built(tables, edges.withColumn(MARKER, marker)), seen, seen.rows, 0, vertices)
        if self._rebuild:
            marked = changes.compare(edges, stored.edges)[0]
            new = marked.where(sql.col(MARKER).isNull()).count()
            return _Intake(self._built(tables, marked.withColumn(MARKER, sql.coalesce(MARKER, marker))), seen, new)
        # Only a changed past calls for a comparison with the store.
        late, old = 0, changes.is_seen(tables, state.seen)
        if earlier == state.seen:
            batch, count = edges.where(~old), seen.rows - earlier.rows
        else:
            batch = self._missing("edges", edges, stored.edges)
            count, late = batch.count(), batch.where(old).count()
        vertices = None if tables.vertices is None else self._missing("vertices", tables.vertices, stored.vertices)
        arrivals = 0 if vertices is None else vertices.count()
        if not count and not arrivals:
            return _Intake(None, seen, 0)
        graph = stored.append(vertices if arrivals else None, batch.withColumn(MARKER, marker) if count else None)
        return _Intake(self._graphs.enter_context(graph), seen, count, late, arrivals)

    def _missing(self, what: str, source: Any, stored: Any) -> Any:
        """The source's rows that the store lacks."""
        marked, vanished = changes.compare(source, stored)
        if self._scan.source.when_rows_vanish == "stop" and (example := vanished.first()):
            raise GraphDataError(
                f"{vanished.count():,} {what} were deleted or changed in the source, "
                f"such as {printable(example.asDict())}. "
                f'{_REBUILD}; or set source.when_rows_vanish = "keep" to keep them in the graph as they were'
            )
        if what == "vertices":
            return source.join(stored.select(column(self._scan.source.id)), self._scan.source.id, "left_anti")
        return marked.where(sql.col(MARKER).isNull()).drop(MARKER)

    def _stage(self, graph: Graph, name: str, known: Watched | None, folder: str) -> Report:
        watch = self._scan.patterns[name]
        new_edges = f"{MARKER} > {known.run}" if known else None
        options = {**watch.model_dump(exclude={"output", "query", "params"}), "new_edges": new_edges}
        if watch.query:
            schema, for_scan = graph._state.schema, (MARKER, new_edges)
            matches = graph._answer(
                Question.of_query(watch.query, schema, watch.params, watch.strategy, for_scan=for_scan)
            )
        else:
            matches = outputs.without_marker(graph.match(**options))
        outputs.check_output(self._spark, name, watch.output, matches)
        if self._dry_run:
            return Report(rows=matches.count() if watch.query else graph.count(**options), output=watch.output)
        staged = staged_path(self._store, folder, name)
        matches.write.parquet(staged)
        return Report(rows=self._spark.read.parquet(literal_path(staged)).count(), output=watch.output)

    def _publish(self, state: ScanState) -> bool:
        return publish_run(self._store, self._scan, state)
