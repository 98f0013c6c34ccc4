"""One attempt at a question of a lazy graph: a first pass, and then the rows themselves or a build of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

from stwig_spark.language.expr import Expr
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.columns_read import compared_columns, used_columns
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.filters import distinct_filters, with_failing
from stwig_spark.planner.lowering import query_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.obstacles import TableEnd, obstacle_to_rows, patterns_share_rows
from stwig_spark.planner.question import Question
from stwig_spark.planner.route import Kernel, Placement
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import Selection, Selections
from stwig_spark.planner.trace import Trace
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import is_ansi
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.direct.file_scans import FileScan
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.statistics import Choices, TableStatistics, check_labels
from stwig_spark.sources.lazy.vertices import StandInRules, VertexReads
from stwig_spark.sources.request import Keying, Role, ScanRequest, Unsupported
from stwig_spark.sources.session_facts import zone_of
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import IGNORE, KEEP, report_left_out, warn_of_left_out
from stwig_spark.storage.builds import build


class HasNullEnds(Exception):
    """The question must be planned again, with keys that have room for them."""


class MayFail(Exception):
    """The question must be planned again, with the conditions that have these texts kept above the pattern."""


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
    if_small: Callable[[list[Persisted]], BlockPlan | None] = lambda _: None  # the whole source, built on the driver
    profiles: dict[Hashable, TableProfile] = field(default_factory=dict)  # that earlier attempts have made
    held: list[Persisted] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        """It plans with made-up ranges at first, which shows what each element selects and what to find out."""
        schema = self.tables.schema
        self.schema = schema = schema.with_stand_ins(self.has_null_ends) if schema.missing_ends == KEEP else schema
        self._keying = Keying(schema.hashed, self.salt, self.runtime.settings.tuning.key_bits, self.has_null_ends)
        self._sources: list[TableSource] = []
        self._plan_with(None)
        self.rules = StandInRules(self.runtime.spark, schema)
        none = Selections(schema, self.rules.admits)
        self.selections = none.of_plan(self.plan) if self.narrows else none.of_everything()
        self._used = used_columns(self.bound, self.plan, schema)
        self._reads = VertexReads(self.rules, self.selections, self.plan)
        vertex_tables = replace(self.tables, schema=schema).of_side(Side.VERTEX)
        self._statistics = TableStatistics(self.runtime, self.selections, self._keying, vertex_tables, self.profiles)

    def _plan_with(self, ranges: Ranges | None) -> None:
        session = {"time_zone": partial(zone_of, self.runtime.spark), "is_ansi": partial(is_ansi, self.runtime.spark)}
        known = {"is_unique": cache(self._statistics.is_unique)} if ranges else {}
        bound = bound_to_tables(self.question, self.schema, ranges, self._keying.keys, **session, **known)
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
        """The quickest first. Joins that were asked for by name are to need no Python worker."""
        return [reader] if self.question.strategy == "joins" else [ArrowReader.of(reader), reader]

    def _obstacle(self) -> str | None:
        if not (self.reads_twice and self.narrows):
            return "its tables cannot be read twice" if self.narrows else "a condition fails on some row"
        return obstacle_to_rows(self.plan) or (
            "it has too many kinds of element" if self.selections.is_everything else None
        )

    @cached_property
    def _can_use_null_ends(self) -> bool:
        def can_use(match: Match) -> bool:
            may_be_null = any(map(match.may_be_null, range(len(match.pattern.vertices))))
            return may_be_null or bool(match.pattern.negations)

        return self.schema.missing_ends == KEEP and any(map(can_use, matches(self.plan)))

    def _profile(self, tables: Sequence[Choices]) -> None:
        schema, compared, statistics = self.schema, compared_columns(self.bound), self._statistics
        of_ends = [at for at in compared[Side.VERTEX] if schema.typed or at == schema.id]
        compared[Side.EDGE] += [schema.at_end(end, at) for end in (0, 1) for at in of_ends]
        null_ends = NullEnds.WHERE if self._can_use_null_ends else NullEnds.NOTHING
        null_ends = null_ends if schema.missing_ends in (KEEP, IGNORE) else NullEnds.HOW_MANY

        def request(reader: TableReader) -> ProfileRequest:
            # If a computed column fails on some row, it is to do so now, and not when the result is used.
            computed = filter(reader.table.formula, self._used[reader.side])
            ranged = tuple(at for at in dict.fromkeys([*compared[reader.side], *computed]) if reader.table.has(at))
            return ProfileRequest(ranged, null_ends=null_ends if reader.side is Side.EDGE else NullEnds.NOTHING)

        windows = ((query.core or query).window for query in map(query_of, matches(self.plan)))
        statistics.collect(tables, request, next(filter(None, windows), None))
        found = statistics.profiles[Side.EDGE]
        self._expect_null_ends(found.null_at)
        warn_of_left_out(report_left_out(schema.missing_ends, null_ends=found.null_ends))

    def _expect_null_ends(self, null_at: Collection[TableEnd]) -> None:
        if null_at and self._can_use_null_ends and not self.has_null_ends:
            raise HasNullEnds
        self._statistics.null_at = null_at if self.has_null_ends else ()

    def _is_spared_a_first_pass(self, tables: Sequence[Choices]) -> bool:
        """For patterns of one edge, Spark's would take as long as the answer. Their joins do without."""
        edges = [choices for choices in tables if choices[-1].side is Side.EDGE]
        are_plain = all(len(match.pattern.arrows) < 2 and not match.searches_paths for match in matches(self.plan))
        if not are_plain or self.schema.missing_ends not in (KEEP, IGNORE):
            return False
        if edges and not self.failing and all(isinstance(choices[0], ArrowReader) for choices in edges):
            return False
        statistics, every_end = self._statistics, [(one[-1].table.number, end) for one in edges for end in (0, 1)]
        self._expect_null_ends(every_end)
        # Only a pass could tell whether these fail on a row that is in no match, so they wait for the matches.
        if unsure := {conjunct.written for conjunct in self._unsure_conditions()} - self.failing:
            raise MayFail(unsure)
        statistics.readers = {side: [one[-1] for one in tables if one[-1].side is side] for side in Side}
        statistics.is_counted, statistics.shares_rows = False, patterns_share_rows(self.plan, statistics.null_at)
        if statistics.shares_rows or any(Kernel.SQL in self._source(match).obstacles for match in matches(self.plan)):
            statistics.is_counted = True
        elif edges:
            reasons = (f", since {choices[0]}" for choices in edges if isinstance(choices[0], Unsupported))
            statistics.trace.note(edges_read_by=f"Spark{next(reasons, '')}")
        return not statistics.is_counted

    def _unsure_conditions(self) -> Iterator[Expr]:
        """Those that Arrow can test only compare a column with a constant."""
        for pushed in (part for whole in distinct_filters(self.plan) for part in whole.parts):
            if ArrowConditions(self.runtime.spark, self.schema, pushed.side).of(pushed).inexact:
                yield from pushed.conjuncts

    @cached_property
    def needs_blocks(self) -> bool:
        statistics, obstacle = self._statistics, self._obstacle()
        if not obstacle:
            tables = [self._choices(reader) for side in Side for reader in self.spark_readers(side, carries=True)]
            if not self._is_spared_a_first_pass(tables):
                self._profile(tables)
        elif self.reads_twice:
            narrowing = set(self.selections.narrowing())
            readers = [reader for reader in self.spark_readers(Side.VERTEX) if narrowing & reader.selections.keys()]
            statistics.collect(list(map(self._choices, readers)), lambda _: ProfileRequest())
        if statistics.is_counted and self.question.strategy != "joins":
            statistics.collect_rare_vertices()
        for pattern in () if self.schema.knows_tables else self.question.patterns:
            check_labels(self.runtime, self.tables, statistics, pattern)
        if not obstacle and statistics.is_counted:
            self._plan_with(statistics.ranges)
            obstacle = self._obstacle() or self._surprise() or self._obstacle_to_kernels()
        if obstacle:
            statistics.trace.note(needs_blocks=f"since {obstacle}")
        return bool(obstacle)

    def _surprise(self) -> str | None:
        """How the true ranges have changed the plan, if the first pass does not serve it."""
        selections = self.selections.of_plan(self.plan)
        reads = VertexReads(self.rules, selections, self.plan)
        if reads.selections(carries=True) != self._reads.selections(carries=True) or selections != self.selections:
            return "its conditions are not those that were counted"
        return None

    def _obstacle_to_kernels(self) -> str | None:
        statistics = self._statistics
        statistics.shares_rows = patterns_share_rows(self.plan, statistics.null_at)
        if statistics.shares_rows and not statistics.has_row_numbers:
            return "its patterns must agree on their edges, and only the workers' own reading numbers those"
        each = (self._source(match).obstacles for match in matches(self.plan))
        return next((obstacles[Kernel.WALK] for obstacles in each if len(obstacles) == 3), None)

    def _source(self, match: Match) -> TableSource:
        return TableSource(self._statistics, self._reads, match, self.held)

    def source(self, match: Match) -> TableSource:
        self._sources.append(source := self._source(match))
        used = {side: {one.condition for one in source.roles(side)} for side in Side}
        readers = [one for side in Side for one in self._statistics.readers[side] if used[side] & one.selections.keys()]
        self._note_tables(source.trace, readers)
        source.trace.note(built="nothing")
        if self._statistics.is_counted:
            source.trace.note(edges_read=source.statistics(source.seeds).edges)
        return source

    def is_wide(self, match: Match) -> bool:
        source = self._source(match)
        rows = source.statistics(source.seeds).edge_rows
        return len(rows) == 1 and rows[0] > self.runtime.settings.tuning.binding_keys

    def _note_tables(self, trace: Trace, readers: Sequence[TableReader]) -> None:
        if self.schema.knows_tables:
            trace.note(tables=list(dict.fromkeys(reader.table.name for reader in readers)))

    def narrowing_request(self, reader: TableReader, columns: Sequence[int]) -> ScanRequest:
        """For all the rows of its table that the plan can use."""
        roles = [Role(1, number, (None,)) for number in reader.selections]
        if reader.side is Side.EDGE:
            roles = [Role(1, *use) for use in sorted(self.selections.uses, key=repr)]
        return reader.share_of(ScanRequest(reader.side, roles, tuple(columns), self._statistics.rare))

    def blocks(self) -> BlockPlan:
        """Of just the rows and columns that the question can use."""
        if small := self.if_small(self.held):
            return small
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
                is_files = any(isinstance(reader.table.rows.scan, FileScan) for reader in some)
                trace.note(**{f"{side}_read_by": "Spark, since the query needs a built graph" if is_files else "Spark"})
        for route in (source.trace.route for source in self._sources):
            if route and route.placement is Placement.BLOCKS:
                trace.note(needs_blocks=f"since {route.reason}")
        self._note_tables(trace, [*readers[Side.VERTEX], *readers[Side.EDGE]])
        trace.note(built="a graph of the rows and columns that this query can use")
        built, schema = build(
            self.runtime, replace(schema, missing_ends=self._reads.missing_ends), frames[0], frames[1]
        )
        self.held += built.persisted
        return BlockPlan(BuiltState.of_built(built, schema), replace(self.question, patterns=()), trace.details)
