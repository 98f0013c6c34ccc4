"""One pattern of a scan with a key: what it reads, what a change can do to its matches, and its records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from stwig_spark import limits
from stwig_spark.execution.actions import answer
from stwig_spark.language.elements import Vertex
from stwig_spark.language.pattern import Pattern
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.traversal import matches
from stwig_spark.planner.zones import Zone
from stwig_spark.scan.config import MATCH_ID, Watch
from stwig_spark.scan.identity import Identified
from stwig_spark.scan.keyed.records import Records
from stwig_spark.scan.questions import deciding_columns, without_marker
from stwig_spark.sides import Side
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.blocks.stand_ins import KEEP
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.schema import GraphSchema

TOUCHED = "_stwig_touched"  # on the edges of a neighbourhood, a bit for each pattern that sees a change there


class Marked(NamedTuple):
    """How to ask a graph whose edges have `TOUCHED`."""

    schema: GraphSchema
    new_edges: str | None  # if given, just the matches that have such an edge are wanted


def is_connected(links: Sequence[set[int]]) -> bool:
    """Each link joins some vertices."""
    reached = set(links[0])
    while touching := [link for link in links if link & reached and link - reached]:
        reached = reached.union(*touching)
    return all(link <= reached for link in links)


@dataclass(frozen=True)
class StandingQuery:
    name: str
    watch: Watch
    schema: GraphSchema
    edge_identity: Sequence[str]  # the columns of an edge's key, its ends and its time

    @cached_property
    def _identified(self) -> Identified:
        of_vertices = [self.schema.vertex[at].name for at in self.schema.identity]
        return Identified(self.watch, {Side.VERTEX: of_vertices, Side.EDGE: list(dict.fromkeys(self.edge_identity))})

    @cached_property
    def _question(self) -> Question:
        return self._identified.question(self.schema)

    def bound(self, ranges: Ranges, zone: Zone) -> Node:
        return bound_to_tables(self._question, self.schema, ranges, time_zone=lambda: zone)

    @cached_property
    def _draft(self) -> Node:
        return bound_to_tables(self._question, self.schema)

    @cached_property
    def reads(self) -> dict[Side, set[str]]:
        """The columns that decide whether a match holds."""
        return deciding_columns(self.watch, self.schema)

    @property
    def reads_vertices(self) -> bool:
        """If not, an edge's end serves it as well without a row."""
        is_known_by_edges = self.schema.missing_ends == KEEP and not self.obstacle
        return not (is_known_by_edges and len(self.reads[Side.VERTEX]) == len(self.schema.identity))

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
        links = [
            *({at} for at in range(len(pattern.vertices))),
            *({edge.source, edge.target} for edge in pattern.edges),
        ]
        links += [{group.left, group.right, *group.vertices} for group in pattern.groups]
        if len(matches(self._draft)) > 1 or not is_connected(links):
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
        return self._identified.asked.columns == Pattern.parse(self.watch.pattern or "").columns

    def records(
        self, graph: GraphState, edges: RowLog, marked: Marked | None = None, warns_of_labels: bool = False
    ) -> Any:
        question = self._identified.question(marked.schema, TOUCHED, marked.new_edges) if marked else self._question
        rows = answer(graph, question if warns_of_labels else replace(question, patterns=()))
        # Spark's planner would else evaluate all of this itself, more than once, for rows that the driver has found.
        rows = rows.coalesce(limits.PARTITIONS)
        rows = without_marker(rows, TOUCHED) if marked and self.watch.pattern else rows
        records = Records(rows.schema, self._identified.bound, edges.stored, self.schema)
        has_pairs = not self.obstacle and not self.rests_on_its_rows
        ages = self.rests_on_its_rows or bool(self.watch.volatile_part)
        found = records.of(rows, self._identified.asked if self.watch.unique else None, has_pairs, ages)
        # Null ends have no id, so only a named edge tells one from another.
        may_be_alike = graph.schema.missing_ends == KEEP and (self.has_unnamed_edges or self._match.pattern.selector)
        may_be_alike = may_be_alike and any(map(self._match.may_be_null, range(len(self._match.pattern.vertices))))
        return found.dropDuplicates([MATCH_ID]) if may_be_alike else found
