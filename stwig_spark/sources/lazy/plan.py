"""One attempt at a question of a lazy graph: a first pass, and then the rows themselves or a build of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from pyspark.sql import types as t

from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.filters import with_failing
from stwig_spark.planner.lowering import obstacle_to_rows, query_of
from stwig_spark.planner.nodes import matches
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import Selections, compared_columns, used_columns
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import is_ansi, time_zone
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sides import Side
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.reader import TableReader
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.statistics import TableStatistics, check_labels
from stwig_spark.sources.lazy.tables import LazyTables
from stwig_spark.sources.request import Keying, Unsupported
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.storage.builds import build
from stwig_spark.storage.tables.schema import GraphSchema


@dataclass
class TablePlan(PlannedQuestion):
    runtime: ClusterRuntime
    tables: LazyTables
    question: Question
    salt: int = 0
    reads_twice: bool = True  # the tables may be read in several passes
    narrows: bool = True
    failing: frozenset[str] = frozenset()  # conditions that have raised an error on some row
    held: list[Persisted] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        """It plans with made-up ranges at first, which shows what each element selects and what to find out."""
        schema = self.tables.schema
        self._keying = Keying(schema.hashed, self.salt, self.runtime.settings.tuning.key_bits)
        self._plan_with(None)
        self.selections = Selections.of_plan(self.plan, schema) if self.narrows else Selections.of_everything(schema)
        self._used = used_columns(self.bound, self.plan, schema)
        self._statistics = TableStatistics(self.runtime, self.selections)

    def _plan_with(self, ranges: Ranges | None) -> None:
        session = {"time_zone": partial(time_zone, self.runtime.spark), "is_ansi": partial(is_ansi, self.runtime.spark)}
        bound = bound_to_tables(self.question, self.tables.schema, ranges, self._keying.keys, **session)
        self.bound = with_failing(bound, self.failing)
        self.plan = optimise(self.bound)

    def _spark_reader(self, side: Side) -> SparkReader:
        return SparkReader.of(self.runtime, self.tables, side, self.selections.of[side], self._keying)

    def _readers(self, side: Side) -> list[TableReader | Unsupported]:
        """The quickest first."""
        reader, folder = self._spark_reader(side), self.tables.parquet.get(side)
        return [ArrowReader.of(reader, folder, self._used[side]), reader] if folder else [reader]

    def _obstacle(self) -> str | None:
        if not (self.reads_twice and self.narrows):
            return "its tables cannot be read twice" if self.narrows else "a condition fails on some row"
        selections = self.selections.of[Side.VERTEX]
        if self.tables.schema.implied and any(
            not one.takes_all and (one.filter or not one.seeds) for one in selections
        ):
            return "only a build has rows for the vertices that its conditions test"
        return obstacle_to_rows(self.plan, self.question.strategy)

    def rows(self) -> TableSource | None:
        statistics, obstacle, compared = self._statistics, self._obstacle(), compared_columns(self.bound)
        if self.reads_twice:
            if self.tables.vertices is not None:
                statistics.collect(self._readers(Side.VERTEX), () if obstacle else compared[Side.VERTEX], None)
            statistics.collect_rare_vertices()
        if not obstacle:
            statistics.collect(
                self._readers(Side.EDGE), compared[Side.EDGE], sampled := query_of(matches(self.plan)[0]).window
            )
        for pattern in self.question.patterns:
            check_labels(self.runtime, self.tables, statistics, pattern)
        if not obstacle:
            self._plan_with(statistics.ranges)
            obstacle, window = self._obstacle(), query_of(matches(self.plan)[0]).window
            if window and not (sampled and (window.column, window.unit) == (sampled.column, sampled.unit)):
                obstacle = "its window is not the one that was sampled"
            if Selections.of_plan(self.plan, self.tables.schema) != self.selections:
                obstacle = "its conditions are not those that were counted"
        if obstacle:
            statistics.trace.note(needs_blocks=f"since {obstacle}")
            return None
        source = TableSource(statistics, matches(self.plan)[0], self.held)
        statistics.trace.note(built="nothing", edges_read=source.profile(source.seeds).edges)
        return source

    def blocks(self) -> BlockPlan:
        """Of just the rows and columns that the question can use."""
        statistics, schema, details = self._statistics, _with_columns(self.tables.schema, self._used), {}
        narrowed = {}
        for side in self.tables.tables:
            narrowed[side] = self._spark_reader(side).narrowed(statistics.narrowing_request(side, self._used[side]))
            is_files = side in self.tables.parquet
            details[f"{side}_read_by"] = "Spark, since the query needs a built graph" if is_files else "Spark"
        if route := statistics.trace.route:
            details["needs_blocks"] = f"since {route.reason}"
        details = statistics.trace.details | details
        details["built"] = "a graph of the rows and columns that this query can use"
        has_all_vertices = any(selection.takes_all for selection in self.selections.of[Side.VERTEX])
        built = build(self.runtime, schema, narrowed.get(Side.VERTEX), narrowed[Side.EDGE], 0, has_all_vertices)
        self.held += built.persisted
        return BlockPlan(BuiltState.of_built(built, schema), replace(self.question, patterns=()), details)


def _with_columns(schema: GraphSchema, used: Mapping[Side, list[int]]) -> GraphSchema:
    sides = dict.fromkeys(("id", "vertex_label"), Side.VERTEX) | dict.fromkeys(("src", "dst", "edge_label"), Side.EDGE)
    places = {name: used[side].index(at) for name, side in sides.items() if (at := getattr(schema, name)) is not None}
    vertex, edge = (t.StructType([schema.fields(side)[at] for at in used[side]]) for side in Side)
    return replace(schema, vertex=vertex, edge=edge, **places)  # type: ignore[arg-type]
