"""A run without a key. Each stored edge has the number of the run that took it in, which tells the new matches."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from stwig_spark.execution.actions import answer
from stwig_spark.paths import literal_path
from stwig_spark.planner import bind
from stwig_spark.planner.question import Question
from stwig_spark.scan.appending.intake import BatchReader
from stwig_spark.scan.appending.late_vertices import gained_matches, reads_vertices
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.context import Outcome, RunContext
from stwig_spark.scan.publication import staged_path
from stwig_spark.scan.questions import options_of, without_marker
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.scan.state import Publication
from stwig_spark.sources.opening import commit_graph
from stwig_spark.sources.state import GraphState


@dataclass
class AppendingRun:
    context: RunContext

    def advance(self) -> Outcome:
        context, state = self.context, self.context.state
        summary: dict[str, Any] = dict.fromkeys(("new_edges", "late_edges", "new_vertices", "changed_vertices"), 0)
        summary |= {
            "edges_left_out": state.waiting if state else 0,
            "matches": dict.fromkeys(context.scan.patterns, 0),
            "read": dict.fromkeys(context.snapshots, NOTHING),
        }
        if self._is_idle():
            return Outcome(summary)
        context.pin_options()
        intake = BatchReader(context).take()
        context.require_direction(intake.marks)
        summary |= {"new_edges": intake.edges, "late_edges": intake.late_edges, "new_vertices": intake.vertices}
        summary |= {"changed_vertices": intake.changed_vertices, "edges_left_out": intake.waiting, "read": intake.ways}
        if state and not (intake.graph or context.behind or context.edited or intake.seen != state.seen):
            return context.with_marks_alone(summary, intake.marks, waiting=intake.waiting)
        graph, folder = intake.graph or context.stored_graph, context.store.new_folder(context.version)
        reports = {name: self._stage(graph, name, folder, intake.fills_stand_ins) for name in context.scan.patterns}
        summary["matches"] = {name: report.rows for name, report in reports.items()}
        state = context.next_state(
            folder,
            columns=intake.tables.columns,
            roles=intake.roles,
            seen=intake.seen,
            waiting=intake.waiting,
            marks=intake.marks,
            reports=reports,
        )
        return Outcome(summary, state, partial(commit_graph, graph.whole(), context.store, context.version))

    def _is_idle(self) -> bool:
        state, source = self.context.state, self.context.scan.source
        if not (state and self.context.has_nothing_new):
            return False
        has_same_order = str(state.roles["new_by"]).casefold() == (source.new_by or "").casefold()
        return has_same_order and all(source.roles.get(name, role) == role for name, role in state.roles.items())

    def _stage(self, graph: GraphState, name: str, folder: str, fills_stand_ins: bool) -> Publication:
        context, watch, known = self.context, self.context.scan.patterns[name], self.context.known.get(name)
        new_edges = f"{MARKER} > {known.run}" if known else None
        is_compared = known and fills_stand_ins and reads_vertices(watch, graph)
        if known and is_compared:
            matches = gained_matches(watch, graph, context.stored_graph, known.run)
        elif watch.query:
            for_scan = (MARKER, new_edges)
            question = Question.of_query(watch.query, graph.schema, watch.params, watch.strategy, for_scan=for_scan)
            matches = answer(graph, question)
        else:
            question = Question.of(bind.match, watch.pattern or "", options_of(watch, new_edges))
            matches = without_marker(answer(graph, question), MARKER)
        context.check_output(f"patterns.{name}.output", watch.output, matches)
        if context.dry_run:
            counting = (
                None
                if watch.query or is_compared
                else Question.of(bind.count, watch.pattern or "", options_of(watch, new_edges))
            )
            return Publication(rows=answer(graph, counting) if counting else matches.count(), output=watch.output)
        context.store.create(context.version)
        staged = staged_path(context.store, folder, name)
        matches.write.parquet(staged)
        return Publication(rows=context.spark.read.parquet(literal_path(staged)).count(), output=watch.output)
