"""One attempt at a question of a lazy graph: a first pass, and then the rows themselves or a build of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.columns_read import compared_columns, used_columns
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.filters import with_failing
from stwig_spark.planner.lowering import obstacle_to_rows, query_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import Selection, Selections
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import is_ansi, time_zone
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sides import Side
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableReader, sampled_share
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.statistics import Choices, TableStatistics, check_labels
from stwig_spark.sources.lazy.vertices import MatchVertices, StandInRules, VertexReads
from stwig_spark.sources.request import Keying, Role, ScanRequest
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import IGNORE, KEEP, report_left_out, warn_of_left_out
from stwig_spark.storage.builds import build


class HasNullEnds(Exception):
    """The question must be planned again, with keys that have room for them."""


@dataclass
class TablePlan(PlannedQuestion):
    runtime: ClusterRuntime
    tables: GraphTables
    question: Question
    salt: int = 0
    reads_twice: bool = True  # the tables may be read in several passes
    narrows: bool = True
    failing: frozenset[str] = frozenset()  # conditions that have raised an error on some row
    has_null_ends: bool = False
    held: list[Persisted] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        """It plans with made-up ranges at first, which shows what each element selects and what to find out."""
        schema = self.tables.schema
        self.schema = schema = schema.with_stand_ins(self.has_null_ends) if schema.missing_ends == KEEP else schema
        self._keying = Keying(schema.hashed, self.salt, self.runtime.settings.tuning.key_bits, self.has_null_ends)
        self._plan_with(None)
        self.rules = StandInRules(self.runtime.spark, schema)
        none = Selections(schema, self.rules.admits)
        self.selections = none.of_plan(self.plan) if self.narrows else none.of_everything()
        self._used = used_columns(self.bound, self.plan, schema)
        self._reads = VertexReads(self.rules, self.selections, self.plan)
        self._statistics = TableStatistics(self.runtime, self.selections)

    def _plan_with(self, ranges: Ranges | None) -> None:
        session = {"time_zone": partial(time_zone, self.runtime.spark), "is_ansi": partial(is_ansi, self.runtime.spark)}
        bound = bound_to_tables(self.question, self.schema, ranges, self._keying.keys, **session)
        self.bound = with_failing(bound, self.failing)
        self.plan = optimise(self.bound)

    def _selections(self, side: Side, carries: bool) -> dict[int, Selection]:
        """Those that are asked of the tables."""
        numbers = (
            self._reads.selections(carries) if side is Side.VERTEX else {use.selection for use in self.selections.uses}
        )
        return {number: self.selections.of[side][number] for number in sorted(numbers)}

    def spark_readers(self, side: Side, carries: bool = False) -> list[SparkReader]:
        """Of the tables that it reads. With `carries`, an edge that is its vertex's own row stands for that."""
        readers, asked, schema = [], self._selections(side, carries), self.schema
        columns = [*self._used[side], *schema.names(side)]
        if side is Side.EDGE:
            columns += [schema.at_end(end, at) for end in (0, 1) for at in self._used[Side.VERTEX] if schema.typed]
        for table in replace(self.tables, schema=schema).of_side(side):
            if selections := {number: one for number, one in asked.items() if one.reads(table.number)}:
                keying = self._keying if side is Side.EDGE else replace(self._keying, keeps_null_ends=False)
                readers.append(SparkReader(self.runtime, table, selections, keying, columns))
        return readers

    def _choices(self, reader: SparkReader) -> Choices:
        """The quickest first."""
        folder = reader.table.rows.parquet
        return [ArrowReader.of(reader, folder), reader] if folder else [reader]

    def _obstacle(self) -> str | None:
        if not (self.reads_twice and self.narrows):
            return "its tables cannot be read twice" if self.narrows else "a condition fails on some row"
        if obstacle := obstacle_to_rows(self.plan, self.question.strategy):
            return obstacle
        if self.selections.is_everything:
            return "it has too many kinds of element"
        tests = MatchVertices(self.rules, self.selections, matches(self.plan)[0]).tests
        return next((f"a vertex may have no row, and {test.inexact}" for test in tests.values() if test.inexact), None)

    @cached_property
    def _can_use_null_ends(self) -> bool:
        def can_use(match: Match) -> bool:
            may_be_null = any(map(match.may_be_null, range(len(match.pattern.vertices))))
            return may_be_null or bool(match.pattern.negations)

        return any(map(can_use, matches(self.plan)))

    def _profile(self, window: Window | None) -> None:
        """Of all the tables that the rows will come from."""
        readers = [reader for side in Side for reader in self.spark_readers(side, carries=True)]
        schema, compared = self.schema, compared_columns(self.bound)
        of_ends = [at for at in compared[Side.VERTEX] if schema.typed or at == schema.id]
        compared[Side.EDGE] += [schema.at_end(end, at) for end in (0, 1) for at in of_ends]
        timed = [one for one in readers if window and one.side is Side.EDGE and one.table.has(window.column)]
        share, null_ends = sampled_share(sum(reader.size for reader in timed)), NullEnds.HOW_MANY
        if schema.missing_ends in (KEEP, IGNORE):
            is_open = schema.missing_ends == KEEP and self._can_use_null_ends and not self.has_null_ends
            null_ends = NullEnds.WHETHER if is_open else NullEnds.NOTHING

        def request(reader: TableReader) -> ProfileRequest:
            ranged = [at for at in dict.fromkeys(compared[reader.side]) if reader.table.has(at)]
            if reader.side is Side.VERTEX:
                return ProfileRequest(ranged)
            return ProfileRequest(
                ranged, window if window and reader.table.has(window.column) else None, share, null_ends
            )

        self._statistics.collect(list(map(self._choices, readers)), request)
        if (found := self._statistics.profiles[Side.EDGE].null_ends) and schema.missing_ends == KEEP:
            raise HasNullEnds
        warn_of_left_out(report_left_out(schema.missing_ends, null_ends=found))

    def rows(self) -> TableSource | None:
        statistics, obstacle, sampled = self._statistics, self._obstacle(), None
        if not obstacle:
            self._profile(sampled := query_of(matches(self.plan)[0]).window)
        elif self.reads_twice:
            narrowing = set(self.selections.narrowing())
            readers = [reader for reader in self.spark_readers(Side.VERTEX) if narrowing & reader.selections.keys()]
            statistics.collect(list(map(self._choices, readers)), lambda _: ProfileRequest())
        statistics.collect_rare_vertices()
        for pattern in () if self.schema.knows_tables else self.question.patterns:
            check_labels(self.runtime, self.tables, statistics, pattern)
        if not obstacle:
            self._plan_with(statistics.ranges)
            obstacle = self._obstacle() or self._surprise(sampled)
        if obstacle:
            statistics.trace.note(needs_blocks=f"since {obstacle}")
            return None
        source = TableSource(statistics, self._reads, matches(self.plan)[0], self.held)
        self._note_tables([reader for side in Side for reader in statistics.readers[side]])
        statistics.trace.note(built="nothing", edges_read=source.profile(source.seeds).edges)
        return source

    def _surprise(self, sampled: Window | None) -> str | None:
        """How the true ranges have changed the plan, if the first pass does not serve it."""
        window = query_of(matches(self.plan)[0]).window
        if window and not (sampled and (window.column, window.unit) == (sampled.column, sampled.unit)):
            return "its window is not the one that was sampled"
        selections = self.selections.of_plan(self.plan)
        reads = VertexReads(self.rules, selections, self.plan)
        if reads.selections(carries=True) != self._reads.selections(carries=True) or selections != self.selections:
            return "its conditions are not those that were counted"
        return None

    def _note_tables(self, readers: Sequence[TableReader]) -> None:
        if self.schema.knows_tables:
            self._statistics.trace.note(tables=list(dict.fromkeys(reader.table.name for reader in readers)))

    def narrowing_request(self, reader: TableReader, columns: Sequence[int]) -> ScanRequest:
        """For all the rows of its table that the plan can use."""
        roles = [Role(1, number, (None,)) for number in reader.selections]
        if reader.side is Side.EDGE:
            roles = [Role(1, *use) for use in sorted(self.selections.uses, key=repr)]
        return reader.share_of(ScanRequest(reader.side, roles, tuple(columns), self._statistics.rare))

    def blocks(self) -> BlockPlan:
        """Of just the rows and columns that the question can use."""
        trace, schema = self._statistics.trace, self.tables.schema.with_columns(self._used)
        readers, frames = {side: self.spark_readers(side) for side in Side}, []
        keeps_nulls = self._can_use_null_ends or schema.missing_ends != KEEP
        for side, some in readers.items():
            narrowed = (
                one.narrowed(self.narrowing_request(one, self._used[side]), keeps_nulls or side is Side.VERTEX)
                for one in some
            )
            frames.append(self.tables.stacked(side, narrowed, schema))
            if some:
                is_files = any(reader.table.rows.parquet for reader in some)
                trace.note(**{f"{side}_read_by": "Spark, since the query needs a built graph" if is_files else "Spark"})
        if trace.route:
            trace.note(needs_blocks=f"since {trace.route.reason}")
        self._note_tables([*readers[Side.VERTEX], *readers[Side.EDGE]])
        trace.note(built="a graph of the rows and columns that this query can use")
        built, schema = build(
            self.runtime, replace(schema, missing_ends=self._reads.missing_ends), frames[0], frames[1]
        )
        self.held += built.persisted
        return BlockPlan(BuiltState.of_built(built, schema), replace(self.question, patterns=()), trace.details)
