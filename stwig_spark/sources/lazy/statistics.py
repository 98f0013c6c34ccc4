"""The first pass over a lazy graph's tables: how many rows pass, the ranges that matter, and the rare vertices."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.language.elements import PatternGraph, Tables
from stwig_spark.planner.bind import labels_of, warn_of_unknown_labels
from stwig_spark.planner.catalog import Ranges
from stwig_spark.planner.obstacles import TableEnd
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection, Selections, has_label
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Intake
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.runtime.unions import union
from stwig_spark.search.slices import has_role
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import ProfileRequest, TableProfile, TableReader, sampled_share
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.request import Keying, Piece, Role, ScanRequest, Unsupported
from stwig_spark.sources.tables import GraphTables, SourceTable
from stwig_spark.sources.unique_columns import are_apart, is_unique_in
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, joined
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.segments import RepeatedId
from stwig_spark.storage.blocks.summary import spanning
from stwig_spark.storage.tables.schema import column, is_integer, is_plain_id

_BYTES_PER_ROW = 32  # in a file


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


Choices = Sequence[Any]  # for one table: readers, or why there is none, the quickest first and Spark's last


@dataclass
class TableStatistics:
    runtime: ClusterRuntime
    selections: Selections
    keying: Keying
    vertex_tables: Sequence[SourceTable] = ()
    # What earlier attempts at the question have found, by the table, its selections and the request.
    known: dict[Hashable, TableProfile] = field(default_factory=dict)
    trace: Trace = field(default_factory=Trace)
    readers: dict[Side, list[TableReader]] = field(default_factory=lambda: {side: [] for side in Side})
    profiles: dict[Side, TableProfile] = field(default_factory=lambda: dict.fromkeys(Side, TableProfile.of_parts([])))
    rare: Bindings = field(default_factory=Bindings)  # by the number of the vertices' selection
    is_counted: bool = True
    null_at: Collection[TableEnd] = ()  # that a result can have
    shares_rows: bool = False  # the plan's patterns must agree on which edge, or which null end, is which
    _times: dict[Hashable, np.ndarray] = field(default_factory=dict)  # by a window's column and unit
    _unique: set[Hashable] = field(default_factory=set)

    @property
    def has_row_numbers(self) -> bool:
        return all(reader.numbers_rows for reader in self.readers[Side.EDGE])

    def _profile_of(self, reader: TableReader, request: ProfileRequest) -> TableProfile | Unsupported:
        sampled = request.window and (request.window.column, request.window.unit)
        key = (
            reader.name,
            reader.side,
            reader.table.number,
            *reader.selections.items(),
            request._replace(window=None),
            sampled,
        )
        if key not in self.known:
            if isinstance(found := reader.profile(request), Unsupported):
                return found
            self.known[key] = found
        reader.learn(self.known[key])
        return self.known[key]

    def _profiled(
        self, choices: Choices, request: Callable[[TableReader], ProfileRequest]
    ) -> tuple[TableReader, TableProfile, str]:
        """By the first reader that will do, with how `explain` names that."""
        refusal = None
        for reader in choices:
            found = reader if isinstance(reader, Unsupported) else self._profile_of(reader, request(reader))
            if isinstance(reader, TableReader) and isinstance(found, TableProfile):
                return reader, found, f"{reader.name}, since {refusal}" if refusal else reader.name
            refusal = found
        raise AssertionError("Spark can read any table")

    def _all_profiled(self, tables: Sequence[Choices], request: Callable[[TableReader], ProfileRequest]) -> list[Any]:
        calls = {str(at): partial(self._profiled, choices, request) for at, choices in enumerate(tables)}
        with self.trace.timed("profile the tables") if calls else nullcontext():
            return list(side_by_side(self.runtime.spark, calls).values())

    def _sampling(
        self, window: Window | None, readers: Iterable[TableReader]
    ) -> Callable[[TableReader], ProfileRequest]:
        timed = [one for one in readers if window and one.side is Side.EDGE and one.table.has(window.column)]
        share, tables = sampled_share(sum(reader.size for reader in timed)), [reader.table for reader in timed]
        return lambda reader: ProfileRequest((), window if any(reader.table is one for one in tables) else None, share)

    def collect(
        self, tables: Sequence[Choices], request: Callable[[TableReader], ProfileRequest], window: Window | None = None
    ) -> None:
        """The same pass samples that window's times."""
        sampling = self._sampling(window, (choices[-1] for choices in tables))
        found = self._all_profiled(
            tables, lambda one: sampling(one)._replace(ranged=request(one).ranged, null_ends=request(one).null_ends)
        )
        for side in dict.fromkeys(reader.side for reader, _, _ in found):
            readers, profiles, names = zip(*(one for one in found if one[0].side is side))
            self.readers[side], self.profiles[side] = list(readers), TableProfile.of_parts(profiles)
            self.trace.note(**{f"{side}_read_by": "; ".join(dict.fromkeys(names))})
        self._times = {(window.column, window.unit): np.sort(self.profiles[Side.EDGE].times)} if window else {}

    def times(self, window: Window | None) -> np.ndarray:
        """A sorted sample. That of another window than the first pass was told of takes a pass of its own."""
        if window and (window.column, window.unit) not in self._times:
            readers = self.readers[Side.EDGE]
            found = self._all_profiled([[reader] for reader in readers], self._sampling(window, readers))
            self._times[window.column, window.unit] = np.sort(joined(profile.times for _, profile, _ in found))
        return self._times[window.column, window.unit] if window else NO_KEYS

    def guessed_rows(self, selection: int) -> float:
        """With no first pass."""
        size = sum(reader.size for reader in self.readers[Side.EDGE] if selection in reader.selections)
        return size / _BYTES_PER_ROW / (1 if self.selections.of[Side.EDGE][selection].takes_all else 100)

    def spark_readers(self) -> list[SparkReader]:
        """Of the edges."""

        def in_spark(reader: TableReader) -> SparkReader:
            found = SparkReader(self.runtime, reader.table, reader.selections, reader.keying, reader.columns)
            if reader.numbers_rows:
                found.nullable_ends = [
                    end for table, end in self.profiles[Side.EDGE].null_at if table == reader.table.number
                ]
            return found

        return list(map(in_spark, self.readers[Side.EDGE]))

    def is_unique(self, tables: Tables, column: int) -> bool:
        """Among the edges. Integers that rise through the files show it with no shuffle."""
        readers = [one for one in self.readers[Side.EDGE] if tables is None or one.table.number in tables]
        kind = self.selections.schema.edge[column].dataType
        if not (readers and is_plain_id(kind)):
            return False
        if is_integer(kind) and self.has_row_numbers:
            spans = [span for one in readers if isinstance(one, ArrowReader) for span in one.spans(column)]
            if None in spans or are_apart(list(filter(None, spans))):
                return None not in spans
        values = union([reader.table.select([column]) for reader in readers])
        return self.runtime.run("look for repeated values", partial(is_unique_in, values))

    def require_unique_ids(self, table: SourceTable, selection: Selection) -> None:
        """Among the vertices that pass. A join would else give their matches twice."""
        if (table.number, selection) not in self._unique:
            reader = SparkReader.testing(self.runtime, table, [selection])
            if (found := self.runtime.run("look for repeated ids", reader.repeated_id)) is not None:
                raise RepeatedId.of(found, table.schema.typed)
            self._unique.add((table.number, selection))

    def _shares(self, request: ScanRequest) -> list[tuple[TableReader, ScanRequest]]:
        shares = ((reader, reader.share_of(request)) for reader in self.readers[request.side])
        return [(reader, share) for reader, share in shares if share.roles]

    def intakes(self, request: ScanRequest, send: Send) -> list[Intake]:
        return [reader.intake(share, send) for reader, share in self._shares(request)]

    def fetch(self, name: str, request: ScanRequest, send: Send, trace: Trace) -> list[Any]:
        shares = enumerate(self._shares(request))
        calls = {str(at): partial(reader.fetch, name, share, send) for at, (reader, share) in shares}
        with trace.timed(name):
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
            pieces = self.fetch("collect the rare vertices", request, to_driver, self.trace)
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
