"""A run without a key. Each stored edge has the number of the run that took it in, which tells the new matches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from stwig_spark.execution.actions import Question
from stwig_spark.graph import Graph
from stwig_spark.paths import literal_path
from stwig_spark.planner import bind
from stwig_spark.scan.appending.intake import Taker
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.context import Occasion, Outcome
from stwig_spark.scan.publication import staged_path
from stwig_spark.scan.questions import options_of, without_marker
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.scan.state import Report
from stwig_spark.scan.upgrade import settle_first_reading


@dataclass
class AppendingRun:
    occasion: Occasion

    def advance(self) -> Outcome:
        occasion, state = self.occasion, self.occasion.state
        summary: dict[str, Any] = dict.fromkeys(("new_edges", "late_edges", "new_vertices", "changed_vertices"), 0)
        summary |= {
            "matches": dict.fromkeys(occasion.scan.patterns, 0),
            "read": dict.fromkeys(occasion.snapshots, NOTHING),
        }
        if self._is_idle():
            return Outcome(summary)
        settle_first_reading(occasion)
        intake = Taker(occasion).take()
        occasion.require_direction(intake.marks)
        summary |= {"new_edges": intake.edges, "late_edges": intake.late_edges, "new_vertices": intake.vertices}
        summary |= {"changed_vertices": intake.changed_vertices, "read": intake.ways}
        if state and not (intake.graph or occasion.behind or occasion.edited or intake.seen != state.seen):
            return occasion.with_marks_alone(summary, intake.marks, waiting=intake.waiting)
        graph, folder = intake.graph or occasion.stored_graph, occasion.store.new_folder(occasion.version)
        reports = {name: self._stage(graph, name, folder) for name in occasion.scan.patterns}
        summary["matches"] = {name: report.rows for name, report in reports.items()}
        state = occasion.next_state(
            folder,
            columns=intake.tables.columns,
            roles=intake.roles,
            seen=intake.seen,
            waiting=intake.waiting,
            marks=intake.marks,
            reports=reports,
        )
        return Outcome(summary, state, partial(graph._commit, occasion.store, occasion.version))

    def _is_idle(self) -> bool:
        state, source = self.occasion.state, self.occasion.scan.source
        if not (state and self.occasion.has_nothing_new):
            return False
        has_same_order = str(state.roles["new_by"]).casefold() == (source.new_by or "").casefold()
        return has_same_order and all(source.roles.get(name, own) == own for name, own in state.roles.items())

    def _stage(self, graph: Graph, name: str, folder: str) -> Report:
        occasion, watch, known = self.occasion, self.occasion.scan.patterns[name], self.occasion.known.get(name)
        new_edges = f"{MARKER} > {known.run}" if known else None
        if watch.query:
            for_scan = (MARKER, new_edges)
            question = Question.of_query(
                watch.query, graph._state.schema, watch.params, watch.strategy, for_scan=for_scan
            )
            matches = graph._answer(question)
        else:
            question = Question.of(bind.match, watch.pattern or "", options_of(watch, new_edges))
            matches = without_marker(graph._answer(question), MARKER)
        occasion.check_output(f"patterns.{name}.output", watch.output, matches)
        if occasion.dry_run:
            counting = (
                None if watch.query else Question.of(bind.count, watch.pattern or "", options_of(watch, new_edges))
            )
            return Report(rows=graph._answer(counting) if counting else matches.count(), output=watch.output)
        occasion.store.create(occasion.version)
        staged = staged_path(occasion.store, folder, name)
        matches.write.parquet(staged)
        return Report(rows=occasion.spark.read.parquet(literal_path(staged)).count(), output=watch.output)
