"""The first pass over a lazy graph's tables: how many rows pass, the ranges that matter, and the rare vertices."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.language.elements import PatternGraph
from stwig_spark.planner.bind import labels_of, warn_of_unknown_labels
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.selections import Selection, Selections, has_label
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Intake, Runtime
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.runtime.unions import union
from stwig_spark.search.slices import has_role
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.request import Piece, Role, ScanRequest, Unsupported
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.summary import spanning
from stwig_spark.storage.tables.schema import column


def check_labels(
    runtime: ClusterRuntime, tables: GraphTables, statistics: TableStatistics, pattern: PatternGraph
) -> None:
    """Only a label that the profile has not met is looked for, and each task stops at the first row with it."""
    known: dict[Side, list[str]] = {}
    schema = tables.schema
    for side, every in labels_of(pattern).items():
        at = schema.label(side)
        known[side] = [] if at is None else every
        selections = enumerate(statistics.selections.of[side])
        met = {among for number, one in selections if statistics.profiles[side].passing[number] for among in one.among}
        labels = [label for label in every if not met.issuperset(has_label(schema, side, (label,)))]
        if at is None or not labels:
            continue
        (table,) = tables.of_side(side)
        reader = SparkReader.testing(runtime, table, [Selection(has_label(schema, side, (label,))) for label in labels])
        if len(runtime.run("look for the labels", union(reader.first_of_each()).collect)) < len(labels):
            held, is_list = column(schema.fields(side)[at].name), side is Side.VERTEX and schema.has_label_sets
            texts = table.rows.frame.select((sql.explode(held) if is_list else held.cast("string")).alias("c"))
            some = texts.where(sql.col("c").isNotNull()).distinct().limit(limits.LABELS)
            known[side] = [row[0] for row in runtime.run("look for the labels", some.collect)]
    warn_of_unknown_labels(pattern, known)


Choices = Sequence[TableReader | Unsupported]  # for one table, the quickest first


@dataclass
class TableStatistics:
    runtime: Runtime
    selections: Selections
    trace: Trace = field(default_factory=Trace)
    readers: dict[Side, list[TableReader]] = field(default_factory=lambda: {side: [] for side in Side})
    profiles: dict[Side, TableProfile] = field(default_factory=lambda: dict.fromkeys(Side, TableProfile.of_parts([])))
    rare: Bindings = field(default_factory=Bindings)  # by the number of the vertices' selection

    def _profiled(
        self, choices: Choices, request: Callable[[TableReader], ProfileRequest]
    ) -> tuple[TableReader, TableProfile, str]:
        """By the first reader that will do, with how `explain` names that."""
        refusal = None
        for reader in choices:
            found = reader if isinstance(reader, Unsupported) else reader.profile(request(reader))
            if isinstance(reader, TableReader) and isinstance(found, TableProfile):
                return reader, found, f"{reader.name}, since {refusal}" if refusal else reader.name
            refusal = found
        raise AssertionError("Spark can read any table")

    def collect(self, tables: Sequence[Choices], request: Callable[[TableReader], ProfileRequest]) -> None:
        calls = {str(at): partial(self._profiled, choices, request) for at, choices in enumerate(tables)}
        with self.trace.timed("profile the tables") if calls else nullcontext():
            found = list(side_by_side(self.runtime.spark, calls).values())
        for side in dict.fromkeys(reader.side for reader, _, _ in found):
            readers, profiles, names = zip(*(one for one in found if one[0].side is side))
            self.readers[side], self.profiles[side] = list(readers), TableProfile.of_parts(profiles)
            self.trace.note(**{f"{side}_read_by": "; ".join(dict.fromkeys(names))})

    def intakes(self, request: ScanRequest, send: Send) -> list[Intake]:
        shares = ((reader, reader.share_of(request)) for reader in self.readers[request.side])
        return [reader.intake(share, send) for reader, share in shares if share.roles]

    def fetch(self, name: str, request: ScanRequest, send: Send) -> list[Any]:
        calls = {str(at): partial(self.runtime.fetch, name, one) for at, one in enumerate(self.intakes(request, send))}
        with self.trace.timed(name):
            return [piece for pieces in side_by_side(self.runtime.spark, calls).values() for piece in pieces]

    def collect_rare_vertices(self) -> None:
        """Their keys, and the seeds', are joined to the edges as those are read."""
        selections, profile = self.selections.of[Side.VERTEX], self.profiles[Side.VERTEX]
        keys = {number: selection.seeds.keys for number, selection in enumerate(selections) if selection.seeds}
        tuning, read = self.runtime.settings.tuning, {at for one in self.readers[Side.VERTEX] for at in one.selections}
        most = tuning.rare_share * min(profile.rows, tuning.binding_keys)
        if rare := [
            number for number in self.selections.narrowing() if number in read and profile.passing[number] <= most
        ]:
            request = ScanRequest(Side.VERTEX, [Role(1 << number, number, (None,)) for number in rare])
            pieces = self.fetch("collect the rare vertices", request, to_driver)
            for number in rare:
                keys[number] = distinct(joined(piece.keys[has_role(piece, 1 << number)] for piece in pieces))
        self.rare = Bindings({number: KeySet(found) for number, found in keys.items()})

    @property
    def ranges(self) -> Ranges:
        """A vertex's column has the values that edges have for it too."""
        schema, edges = self.selections.schema, self.profiles[Side.EDGE].ranges
        at_ends = (
            {
                column_name(at): edges[held]
                for at in range(len(schema.vertex))
                if (held := column_name(schema.at_end(end, at))) in edges and (schema.typed or at == schema.id)
            }
            for end in (0, 1)
        )
        return Ranges(spanning([dict(self.profiles[Side.VERTEX].ranges), *at_ends]), edges)


def to_driver(pieces: Iterator[Piece]) -> Iterator[tuple[int, Piece]]:
    return ((0, piece) for piece in pieces)
