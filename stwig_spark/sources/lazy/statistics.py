"""The first pass over a lazy graph's tables: how many rows pass, the ranges that matter, and the rare vertices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.language.elements import PatternGraph
from stwig_spark.planner.bind import labels_of, warn_of_unknown_labels
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection, Selections, has_label
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Runtime
from stwig_spark.runtime.unions import union
from stwig_spark.search.slices import has_role
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.reader import TableProfile, TableReader
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.tables import LazyTables
from stwig_spark.sources.request import Piece, Role, ScanRequest, Unsupported
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.tables.schema import column


def check_labels(
    runtime: ClusterRuntime, tables: LazyTables, statistics: TableStatistics, pattern: PatternGraph
) -> None:
    """Only a label that the profile has not met is looked for, and each task stops at the first row with it."""
    known: dict[Side, list[str]] = {}
    for side, every in labels_of(pattern).items():
        at = tables.schema.label(side)
        known[side] = [] if at is None else every
        passing = statistics.profiles[side].passing if side in statistics.profiles else ()
        met = {
            among
            for selection, rows in zip(statistics.selections.of[side], passing)
            if rows
            for among in selection.among
        }
        labels = [label for label in every if not met.issuperset(has_label(tables.schema, side, (label,)))]
        if at is None or not labels:
            continue
        reader = SparkReader.of(
            runtime, tables, side, [Selection(has_label(tables.schema, side, (label,))) for label in labels]
        )
        if len(runtime.run("look for the labels", union(reader.first_of_each()).collect)) < len(labels):
            held, is_list = (
                column(tables.schema.fields(side)[at].name),
                side is Side.VERTEX and tables.schema.has_label_sets,
            )
            texts = tables.tables[side].select((sql.explode(held) if is_list else held.cast("string")).alias("c"))
            some = texts.where(sql.col("c").isNotNull()).distinct().limit(limits.LABELS)
            known[side] = [row[0] for row in runtime.run("look for the labels", some.collect)]
    warn_of_unknown_labels(pattern, known)


@dataclass
class TableStatistics:
    runtime: Runtime
    selections: Selections
    trace: Trace = field(default_factory=Trace)
    readers: dict[Side, TableReader] = field(default_factory=dict)
    profiles: dict[Side, TableProfile] = field(default_factory=dict)
    rare: Bindings = field(default_factory=Bindings)  # by the number of the vertices' selection

    def collect(
        self, readers: Sequence[TableReader | Unsupported], compared: Sequence[int], window: Window | None
    ) -> None:
        """With the first of a table's readers that will do."""
        refusal: Unsupported | None = None
        for reader in readers:
            if isinstance(reader, Unsupported):
                refusal = reader
                continue
            side, is_last = reader.side, reader is readers[-1]
            self.readers[side] = reader
            self.trace.note(**{f"{side}_read_by": f"{reader.name}, since {refusal}" if refusal else reader.name})
            if is_last and side is Side.VERTEX and not (compared or self.selections.narrowing()):
                return
            with self.trace.timed(f"profile the {side}"):
                found = reader.profile(compared, window)
            if isinstance(found, TableProfile):
                self.profiles[side] = found
                return
            refusal = found

    def collect_rare_vertices(self) -> None:
        """Their keys, and the seeds', are joined to the edges as those are read."""
        selections, profile = self.selections.of[Side.VERTEX], self.profiles.get(Side.VERTEX)
        keys = {number: selection.seeds.keys for number, selection in enumerate(selections) if selection.seeds}
        tuning, rare = self.runtime.settings.tuning, []
        if profile:
            most = tuning.rare_share * min(profile.rows, tuning.binding_keys)
            rare = [number for number in self.selections.narrowing() if profile.passing[number] <= most]
        if rare:
            request = ScanRequest(Side.VERTEX, [Role(1 << number, number, (None,)) for number in rare])
            with self.trace.timed(name := "collect the rare vertices"):
                pieces = self.runtime.fetch(name, self.readers[Side.VERTEX].intake(request, to_driver))
            for number in rare:
                keys[number] = distinct(joined(piece.keys[has_role(piece, 1 << number)] for piece in pieces))
        self.rare = Bindings({number: KeySet(found) for number, found in keys.items()})

    def narrowing_request(self, side: Side, columns: Sequence[int]) -> ScanRequest:
        """For all the rows that the plan can use."""
        roles = [Role(1, number, (None,)) for number in range(len(self.selections.of[Side.VERTEX]))]
        if side is Side.EDGE:
            roles = [Role(1, *use) for use in sorted(self.selections.uses, key=repr)]
        return ScanRequest(side, roles, tuple(columns), self.rare)

    @property
    def ranges(self) -> Ranges:
        return Ranges(*(self.profiles[side].ranges if side in self.profiles else {} for side in Side))


def to_driver(pieces: Iterator[Piece]) -> Iterator[tuple[int, Piece]]:
    return ((0, piece) for piece in pieces)
