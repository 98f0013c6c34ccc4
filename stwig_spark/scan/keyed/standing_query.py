"""One pattern of a scan with a key: what it reads, what a change can do to its matches, and its records."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from stwig_spark import limits
from stwig_spark.execution.actions import answer
from stwig_spark.language import tree
from stwig_spark.language.elements import PatternGraph, Vertex
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.query_grammar import parse_query
from stwig_spark.planner import bind
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.drafts import bound_to_tables, decisive_columns
from stwig_spark.planner.nodes import Match, Node, matches
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.scan.config import Watch
from stwig_spark.scan.keyed.identity import Bound, returning_all, with_all_names
from stwig_spark.scan.keyed.records import Records
from stwig_spark.scan.questions import options_of, without_marker
from stwig_spark.sides import Side
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.schema import GraphSchema

TOUCHED = "_stwig_touched"  # on the edges of a neighbourhood, a bit for each pattern that sees a change there


class Marked(NamedTuple):
    """How to ask a graph whose edges have `TOUCHED`."""

    schema: GraphSchema
    new_edges: str | None  # if given, just the matches that have such an edge are wanted


def _is_connected(pattern: PatternGraph) -> bool:
    links = [{edge.source, edge.target} for edge in pattern.edges]
    links += [{group.left, group.right, *group.vertices} for group in pattern.groups]
    reached = {0}
    while touching := [link for link in links if link & reached and link - reached]:
        reached = reached.union(*touching)
    return len(reached) == len(pattern.vertices)


@dataclass(frozen=True)
class StandingQuery:
    name: str
    watch: Watch
    schema: GraphSchema

    @cached_property
    def _named(self) -> tuple[Any, list[Bound]]:
        """The pattern or the query, with all that identifies a match among its columns."""
        if self.watch.query:
            return returning_all(parse_query(self.watch.query), self.schema.vertex.names[self.schema.id])
        return with_all_names(Pattern.parse(self.watch.pattern or ""), self.watch.mode, self.watch.unique)

    def _of_query(self, query: tree.Query, marked: Marked | None = None) -> Question:
        watch = self.watch
        schema, for_scan = (marked.schema, (TOUCHED, marked.new_edges)) if marked else (self.schema, None)
        return Question.of_query(
            watch.query or "", schema, watch.params, watch.strategy, for_scan=for_scan, parsed=query
        )

    @cached_property
    def _question(self) -> Question:
        return self._asking(None)

    def _asking(self, marked: Marked | None) -> Question:
        if self.watch.query:
            return self._of_query(self._named[0], marked)
        options, pattern = options_of(self.watch, marked.new_edges if marked else None), self._named[0]
        can_run = options.strategy in PATH_STRATEGIES or not pattern.groups
        return Question.of(bind.match, pattern, options if can_run else replace(options, strategy="auto"))

    def bound(self, ranges: Ranges, zone: str) -> Node:
        return bound_to_tables(self._question, self.schema, ranges, time_zone=lambda: zone)

    @cached_property
    def _draft(self) -> Node:
        return bound_to_tables(self._question, self.schema)

    @cached_property
    def reads(self) -> dict[Side, set[str]]:
        """The columns that decide whether a match holds."""
        if self.watch.query:
            clause, returned = self._named[0].parts[0]
            first = tuple(item for item in returned.items if item.name == self._named[1][0].name)
            question = self._of_query(
                replace(self._named[0], parts=((clause, replace(returned, items=first, takes_all=False)),))
            )
        else:
            question = Question.of(bind.count, self.watch.pattern or "", options_of(self.watch))
        needed = decisive_columns(question, self.schema).items()
        return {side: {self.schema.fields(side).names[at] for at in columns} for side, columns in needed}

    @property
    def windows(self) -> list[tuple[str, int]]:
        """Each one's column, and its width in that column's units."""
        found = (match.window for match in matches(optimise(self._draft)))
        return [
            (self.schema.edge.names[window.column], window.width) for window in found if window and window.unit is None
        ]

    @property
    def _match(self) -> Match:
        return matches(self._draft)[0]

    @cached_property
    def obstacle(self) -> str | None:
        """Why a change may make or end a match that is far from it, if it may."""
        pattern = self._match.pattern
        if self.watch.volatile_part:
            return "its conditions depend on more than its rows"
        if len(matches(self._draft)) > 1 or not _is_connected(pattern):
            return "it has several parts"
        if pattern.selector:
            return "a change anywhere can alter a selector's choice"
        if len(pattern.vertices_at_edges) < len(pattern.vertices):
            return "it has a vertex with no edge"
        if any(isinstance(no.source, Vertex) and isinstance(no.target, Vertex) for no in pattern.negations):
            return "it has a negation with no end in the match"
        return None

    @property
    def is_negative(self) -> bool:
        """Whether an edge can stand in a match's way."""
        return bool(self._match.pattern.negations) or self._match.mode == "induced"

    @property
    def has_free_negation(self) -> bool:
        return any(isinstance(end, Vertex) for no in self._match.pattern.negations for end in (no.source, no.target))

    @property
    def has_unnamed_edges(self) -> bool:
        return not all(edge.name for edge in self._match.pattern.edges)

    @property
    def rests_on_its_rows(self) -> bool:
        """Whether a match holds for just as long as the rows that it binds do."""
        return not (self.obstacle or self.is_negative or self.has_unnamed_edges)

    @property
    def shows_all_vertices(self) -> bool:
        return self._named[0].columns == Pattern.parse(self.watch.pattern or "").columns

    def records(
        self, graph: GraphState, edges: RowLog, marked: Marked | None = None, warns_of_labels: bool = False
    ) -> Any:
        question = self._asking(marked) if marked else self._question
        rows = answer(graph, question if warns_of_labels else replace(question, patterns=()))
        # Spark's planner would else evaluate all of this itself, more than once, for rows that the driver has found.
        rows = rows.coalesce(limits.PARTITIONS)
        rows = without_marker(rows, TOUCHED) if marked and self.watch.pattern else rows
        records = Records(rows.schema, self._named[1], edges.stored, self.schema.vertex.names[self.schema.id])
        has_pairs = not self.obstacle and not self.rests_on_its_rows
        ages = self.rests_on_its_rows or bool(self.watch.volatile_part)
        return records.of(rows, self._named[0] if self.watch.unique else None, has_pairs, ages)
