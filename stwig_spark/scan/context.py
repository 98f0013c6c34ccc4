"""What a run starts from, and what it ends with. Both kinds of scan speak in these."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.runtime.sessions import time_zone
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan import outputs
from stwig_spark.scan.config import Output, Scan
from stwig_spark.scan.sources.discovery import snapshot_of
from stwig_spark.scan.sources.snapshots import Mark, Snapshot
from stwig_spark.scan.state import ScanState, Watched
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.options import split_options
from stwig_spark.sources.files.tables import Precedent
from stwig_spark.sources.opening import opened_graph, state_of
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.store import Store, Version
from stwig_spark.storage.tables.description import describe_tables

REBUILD = "Run once with --rebuild to take the source as it is now"


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any]
    state: ScanState | None = None  # to commit; None if nothing has changed
    commit: Callable[[dict[str, Any]], Version] | None = None  # None if only the state has


@dataclass
class RunContext:
    scan: Scan
    store: Store
    version: Version | None
    dry_run: bool
    rebuild: bool
    accept_changes: bool
    graphs: ExitStack  # to close when the run is over
    checked: dict[str, Any] = field(default_factory=dict)  # see `publishing.Checked`

    def __post_init__(self) -> None:
        self.spark = self.store.runtime.spark
        self.state = ScanState.model_validate(self.version.manifest.scan) if self.version else None
        self.number = self.state.run + 1 if self.state else 1
        self.session_zone = time_zone(self.spark)
        self.text_zone = (self.state and self.state.text_zone) or self.session_zone
        self.first_columns = dict(self.state.first_columns) if self.state else {}
        self.known = self.state.patterns if self.state else {}
        self.marks = self.state.marks if self.state and not self.rebuild else {}

    @property
    def edited(self) -> list[str]:
        watches = self.scan.patterns.items()
        return [name for name, own in watches if name in self.known and self.known[name].definition != own.definition]

    @property
    def behind(self) -> list[str]:
        """The patterns that are new, or that the last run did not have."""
        return [name for name in self.scan.patterns if name not in self.known or self.known[name].run < self.number - 1]

    @cached_property
    def snapshots(self) -> dict[str, Snapshot]:
        """Of "edges", and perhaps of "vertices"."""
        source, files = self.scan.source, Files(self.spark)
        options, paths = (
            split_options({**source.read, **source.roles}),
            {"edges": source.edges, "vertices": source.vertices},
        )
        return {
            side: snapshot_of(files, path, options[Side(side)], Side(side), self.precedent(side))
            for side, path in paths.items()
            if path
        }

    def precedent(self, side: str) -> Precedent:
        """A scan that release 0.1 began keeps its names and direction, and its columns of text and of doubles."""
        mark, first = self.state.marks.get(side) if self.state else None, self.first_columns.get(side)
        if first is None:
            return Precedent(self.text_zone, code_page=mark.code_page if mark else None)
        types = {name: kind for name, kind in first.items() if kind in ("string", "double")}
        return Precedent(self.text_zone, {}, "cp1252", first, types, ends_by_order=True, is_first_release=True)

    def is_unchanged(self, side: str) -> bool:
        return side in self.marks and self.snapshots[side].is_at(self.marks[side])

    @property
    def has_nothing_new(self) -> bool:
        is_same = self.snapshots.keys() == self.marks.keys() and all(map(self.is_unchanged, self.snapshots))
        return is_same and not (self.edited or self.behind)

    def graph(
        self, tables: Mapping[str, Any], lazy: bool = False, roles: Mapping[str, Any] | None = None
    ) -> GraphState:
        described = describe_tables(tables.get("vertices"), tables["edges"], **(roles or self.scan.source.roles))
        return self.graphs.enter_context(closing(state_of(*described, self.scan.settings, lazy)))

    @cached_property
    def stored_graph(self) -> BuiltState:
        assert self.version
        return self.graphs.enter_context(closing(opened_graph(self.store, self.version, verify=False)))

    def require_direction(self, marks: Mapping[str, Mark]) -> None:
        if not self.state and marks["edges"].is_undirected and "directed" not in self.scan.source.model_fields_set:
            raise GraphDataError(f"{self.scan.source.edges} says that it is undirected; set source.directed either way")

    def check_output(self, key: str, output: Output, matches: Any | None) -> None:
        """Without `matches`, only that it is this store's."""
        last_run = self.state.run_id if self.state else None
        if matches is None:
            outputs.require_no_later_run(key, output, outputs.existing(self.spark, output), last_run)
        else:
            self.checked[key] = outputs.check_output(self.spark, key, output, matches, last_run)

    def next_state(self, folder: str, **fields: Any) -> ScanState:
        watched = {
            name: Watched(definition=own.definition, run=self.number) for name, own in self.scan.patterns.items()
        }
        return ScanState(
            scan_id=self.state.scan_id if self.state else new_token(),
            run=self.number,
            run_id=f"run-{self.number:06}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}",
            folder=folder,
            patterns=self.known | watched,
            text_zone=self.text_zone,
            first_columns=self.first_columns,
            **fields,
        )

    def with_marks_alone(self, summary: dict[str, Any], marks: Mapping[str, Any], **fields: Any) -> Outcome:
        """The source has new files or versions, but the same rows. The next run need not find that out again."""
        assert self.state
        is_news = self.state.marks and self.state.marks != marks
        return Outcome(summary, self.state.model_copy(update={"marks": dict(marks), **fields}) if is_news else None)
