"""What a run starts from, and what it ends with. Both kinds of scan speak in these."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.language.definition import Definition
from stwig_spark.runtime.sessions import time_zone
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan import outputs
from stwig_spark.scan.config import Output, Scan
from stwig_spark.scan.sources.discovery import snapshot_of, whole_of
from stwig_spark.scan.sources.files import FileSnapshot
from stwig_spark.scan.sources.snapshots import Mark, Snapshot, digest
from stwig_spark.scan.state import ScanState, Watched
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.options import split_options
from stwig_spark.sources.files.origins import opening, options_by_origin, origin_names, read_definition
from stwig_spark.sources.files.tables import PinnedOptions
from stwig_spark.sources.migrations import options_of_stored, zone_of_stored
from stwig_spark.sources.opening import opened_graph, state_of
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import KEEP
from stwig_spark.storage.store import Store, Version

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
    checked: dict[str, Any] = field(default_factory=dict)  # see `publication.Checked`

    def __post_init__(self) -> None:
        self.spark = self.store.runtime.spark
        self.state = ScanState.model_validate(self.version.manifest.scan) if self.version else None
        self.number = self.state.run + 1 if self.state else 1
        self.session_zone = time_zone(self.spark)
        self.text_zone = (self.state and self.state.text_zone) or self.session_zone
        self._pinned = dict(self.state.pinned) if self.state else {}
        self.known = self.state.patterns if self.state else {}
        self.marks = self.state.marks if self.state and not self.rebuild else {}

    @property
    def edited(self) -> list[str]:
        watches = self.scan.patterns.items()
        return [
            name for name, watch in watches if name in self.known and self.known[name].definition != watch.definition
        ]

    @property
    def behind(self) -> list[str]:
        """The patterns that are new, or that the last run did not have."""
        return [name for name in self.scan.patterns if name not in self.known or self.known[name].run < self.number - 1]

    @cached_property
    def definition(self) -> Definition | None:
        return read_definition(self.spark, path) if (path := self.scan.source.graph) else None

    @property
    def definition_digest(self) -> str | None:
        return digest(self.definition.text).hex() if self.definition else None

    @property
    def keeps_other_ends(self) -> bool:
        """Than the run before did."""
        return self.state is not None and (self.state.missing_ends == KEEP) != (self.scan.source.missing_ends == KEEP)

    @cached_property
    def snapshots(self) -> dict[str, Snapshot]:
        """Of "edges", and perhaps of "vertices"; or of each origin that a definition names."""
        source, files = self.scan.source, Files(self.spark)
        if self.definition:
            by_origin, found = options_by_origin(self.definition, source.read), {}
            for origin, (name, table) in origin_names(self.definition).items():
                with opening(files, self.definition, table):
                    found[name] = snapshot_of(files, origin.text, by_origin[origin], Side.EDGE, self._options(name))
            return found
        options = split_options({**source.read, **source.roles})
        paths = {"edges": source.edges, "vertices": source.vertices}
        return {
            side: snapshot_of(files, path, options[Side(side)], Side(side), self._options(side))
            for side, path in paths.items()
            if path
        }

    def _options(self, side: str) -> PinnedOptions:
        mark = self.state.marks.get(side) if self.state else None
        usual: dict[str, Any] = {"code_page": mark.code_page if mark else None}
        return PinnedOptions(self.text_zone, **self._pinned.get(side, usual))

    def pin_options(self) -> None:
        """Once, for a state that has none saved: they are worked out from the store."""
        if not self.state or self.state.text_zone:
            return
        stored = {side: self.stored_graph.stored(Side(side)) for side in self.state.columns}
        self._pinned = {side: options_of_stored(stored[side], columns) for side, columns in self.state.columns.items()}
        for side, snapshot in self.snapshots.items():
            times = [name for name, kind in self.state.columns.get(side, ()) if kind == "timestamp"]
            if times and isinstance(snapshot, FileSnapshot) and snapshot.is_text:
                in_utc = whole_of(replace(snapshot, pinned=replace(self._options(side), zone="UTC"))).rows
                if (times[0], "timestamp") in in_utc.dtypes:
                    self.text_zone = zone_of_stored(stored[side], in_utc, times[0], self.text_zone)
                    break
        self.snapshots.update({side: replace(old, pinned=self._options(side)) for side, old in self.snapshots.items()})

    def is_unchanged(self, side: str) -> bool:
        return side in self.marks and self.snapshots[side].is_at(self.marks[side])

    @property
    def has_nothing_new(self) -> bool:
        is_same = self.snapshots.keys() == self.marks.keys() and all(map(self.is_unchanged, self.snapshots))
        is_same = is_same and all(getattr(self.state, name) == value for name, value in self._settled.items())
        return is_same and not (self.edited or self.behind)

    def graph(self, tables: GraphTables, lazy: bool = False) -> GraphState:
        return self.graphs.enter_context(closing(state_of(tables, self.scan.settings, lazy)))

    @cached_property
    def stored_graph(self) -> BuiltState:
        assert self.version
        return self.graphs.enter_context(closing(opened_graph(self.store, self.version, verify=False)))

    def require_direction(self, marks: Mapping[str, Mark]) -> None:
        is_undirected = not self.definition and marks["edges"].is_undirected
        if is_undirected and not self.state and "directed" not in self.scan.source.model_fields_set:
            raise GraphDataError(f"{self.scan.source.edges} says that it is undirected; set source.directed either way")

    def check_output(self, key: str, output: Output, matches: Any | None) -> None:
        """Without `matches`, only that it is this store's."""
        last_run = self.state.run_id if self.state else None
        if matches is None:
            outputs.require_no_later_run(self.spark, key, output, outputs.last_run_folder(self.spark, output), last_run)
        else:
            self.checked[key] = outputs.check_output(self.spark, key, output, matches, last_run)

    @property
    def _settled(self) -> dict[str, Any]:
        return {"missing_ends": self.scan.source.missing_ends, "definition": self.definition_digest}

    def next_state(self, folder: str, **fields: Any) -> ScanState:
        watched = {
            name: Watched(definition=pattern.definition, run=self.number)
            for name, pattern in self.scan.patterns.items()
        }
        return ScanState(
            scan_id=self.state.scan_id if self.state else new_token(),
            run=self.number,
            run_id=f"run-{self.number:06}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}",
            folder=folder,
            patterns=self.known | watched,
            text_zone=self.text_zone,
            pinned=self._pinned,
            **self._settled,
            **fields,
        )

    def with_marks_alone(self, summary: dict[str, Any], marks: Mapping[str, Any], **fields: Any) -> Outcome:
        """The source has new files or versions, but the same rows. The next run need not find that out again."""
        assert self.state
        news = {"marks": dict(marks), **self._settled}
        is_news = self.state.marks and any(getattr(self.state, name) != value for name, value in news.items())
        return Outcome(summary, self.state.model_copy(update=news | fields) if is_news else None)
