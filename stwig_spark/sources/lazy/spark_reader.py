"""The reader of any DataFrame. Spark filters it and hashes its ids, so that only numbers need reach Python."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_, or_
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import Window as Partitioned
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.budget import Budget
from stwig_spark.planner.physical.bindings import Bindings, Marks
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import TIMELESS, Window
from stwig_spark.planner.physical.slices import KEY_BYTES
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.stages import Intake
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.request import KEYS, NULL_KEY, NUMBERS, ROLES, Keying, ScanRequest
from stwig_spark.sources.spark_conditions import (
    all_true,
    exact_time,
    hidden,
    is_among,
    key_of,
    value_of,
    with_conditions,
)
from stwig_spark.sources.tables import SourceTable
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyMasks, merged_masks, writable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.stand_ins import NULL_NAME
from stwig_spark.storage.blocks.summary import ranges_of, spanning
from stwig_spark.storage.builds import guessed_width
from stwig_spark.storage.tables.hashing import comparable_sql
from stwig_spark.storage.tables.local import packed_table
from stwig_spark.storage.tables.plans import has_small_rows
from stwig_spark.text import backticked


def _fingerprint(source: Column, target: Column, time: Column | None) -> Column:
    """As `request.fingerprints` gives it."""
    parts = [source, sql.shiftleft(target, 21), sql.shiftright(target, 43)]
    parts += [] if time is None else [sql.shiftleft(time, 42), sql.shiftright(time, 22)]
    return reduce(lambda left, right: left.bitwiseXOR(right), parts)


@dataclass
class SparkReader(TableReader):
    runtime: ClusterRuntime
    nullable_ends: Collection[int] = (0, 1)  # as far as is known; telling an edge by the others reads nothing
    name, bytes_per_task = "Spark", 128 << 20  # its default

    @staticmethod
    def testing(runtime: ClusterRuntime, table: SourceTable, selections: Sequence[Selection]) -> SparkReader:
        """That is asked for no column."""
        return SparkReader(runtime, table, dict(enumerate(selections)), Keying(table.schema.hashed), ())

    def _type(self, at: int) -> t.DataType:
        return self.table.schema.field(self.side, at).dataType

    def can_mark_times(self, window: Window) -> bool:
        return isinstance(self._type(window.column), t.IntegralType | t.DateType | t.TimestampType | t.TimestampNTZType)

    @cached_property
    def _tested(self) -> tuple[Any, dict[int, Column]]:
        columns = sorted({*self.columns, *self.ids}.union(*(one.columns for one in self.selections.values())))
        return with_conditions(self.table.select(columns).toDF(*map(hidden, columns)), self.selections)

    @property
    def _table(self) -> Any:
        return self._tested[0]

    @property
    def _conditions(self) -> dict[int, Column]:
        return self._tested[1]

    def _passing(self, selections: Iterable[int]) -> Any:
        numbers = sorted(set(selections))
        if any(self.selections[number].takes_all for number in numbers):
            return self._table
        return self._table.where(reduce(or_, (self._conditions[number] for number in numbers)))

    def count(self, selection: int) -> int:
        return self._passing([selection]).count()

    def repeated_id(self) -> int | str | None:
        """Among the rows that pass."""
        hashed, table = self.table.schema.hashed, self._passing(self.selections)
        id = value_of(self.ids[0]).cast("binary" if hashed else "long")
        found = table.where(id.isNotNull()).groupBy(id.alias("id")).count().where("count > 1").take(1)
        if found and hashed:
            return bytes(found[0].id).decode(errors="replace")
        return found[0].id if found else None

    def first_of_each(self) -> list[Any]:
        """For each selection, a table that has its number if some row passes it."""
        return [self._passing([at]).select(sql.lit(at)).limit(1) for at in self.selections]

    def profile(self, request: ProfileRequest) -> TableProfile:
        columns, window, share, null_ends = request
        table = self._table if self.side is Side.VERTEX else self._passing(self.selections)
        ids, looks = (value_of(self.ids[0]), value_of(self.ids[-1])), null_ends is not NullEnds.NOTHING
        are_lone = (near.isNull() & far.isNotNull() if looks else sql.lit(False) for near, far in (ids, ids[::-1]))
        totals = [sql.count("*"), *map(sql.count_if, are_lone), *map(sql.count_if, self._conditions.values())]
        ends = [end(value_of(at)) for end in (sql.min, sql.max) for at in columns]
        # Each sampled time is a group, and all other rows are one. Spark compiles that, and no list of samples.
        sampled = [sql.when(sql.rand(0) < share, value_of(window.column)).alias(hidden("time"))] if window else []
        grouped = table.select("*", *sampled).groupBy(hidden("time")) if window else table.groupBy()
        named = [figure.alias(f"f{at}") for at, figure in enumerate([*totals, *ends])]
        found = self.runtime.run(f"profile the {self.side}", lambda: as_arrow(grouped.agg(*named)))
        counts = [writable(found[f"f{at}"], np.int64) for at in range(len(totals))]
        extremes = found.columns[found.num_columns - len(ends) :]
        ranges = (
            ranges_of(pa.table({column_name(at): extreme})) for at, extreme in zip([*columns, *columns], extremes)
        )
        times = NO_KEYS
        if window:
            is_sampled = writable(found.column(0).is_valid(), bool)
            times = np.repeat(times_of(found.column(0), window), np.where(is_sampled, counts[0], 0))
        rows, sourceless, targetless, *passing = (int(count.sum()) for count in counts)
        null_at = frozenset((self.table.number, end) for end, rows in enumerate((sourceless, targetless)) if rows)
        by_selection = Counter(dict(zip(self.selections, passing)))
        lone = sourceless + targetless if null_ends is NullEnds.HOW_MANY else 0
        return TableProfile(rows, by_selection, spanning(ranges), times, lone, null_at)

    def _key(self, at: int) -> Column:
        is_plain = not self.keying.hashed or self._type(at) == t.StringType()
        key = key_of(value_of(at) if is_plain else value_of(at).cast("binary"), self.keying)
        return sql.when(value_of(at).isNull(), NULL_KEY).otherwise(key) if self.keying.keeps_null_ends else key

    def _broadcast(self, **columns: np.ndarray) -> Any:
        schema = t.StructType([t.StructField(hidden(name), t.LongType()) for name in columns])
        batch = pa.record_batch(list(map(pa.array, columns.values())), names=schema.names)
        return sql.broadcast(packed_table(self.runtime.spark, [batch], schema))

    def _is_marked(self, request: ScanRequest, marks: Marks, keys: Sequence[Column]) -> Column:
        window, time = marks.window, None
        if window:
            time, bits = exact_time(value_of(window.column), self._type(window.column)), replace(request, window=window)
            if timeless := [
                self._conditions[role.condition] for role in request.roles if role.bit & bits.timeless_roles
            ]:
                time = sql.when(reduce(or_, timeless), TIMELESS).otherwise(time)
        return _fingerprint(keys[0], keys[1], time) == sql.col(hidden("mark"))

    def _with_roles(self, request: ScanRequest) -> tuple[Any, list[Column], Column | None]:
        """The rows that have a role, their keys, and their roles unless all have all. A Bloom filter is not tested."""
        conditions, keys = request.conditions, list(map(self._key, self.ids))
        table = self._passing(selection for selection, _ in conditions)
        if request.listed:
            listed = (
                [self._conditions[at], *map(is_among, request.listed.get(bit, ()))] for bit, at, _ in request.roles
            )
            table = table.where(reduce(or_, map(all_true, listed)))
        table = table if request.share == 1 else table.sample(request.share, 0)
        marks = request.bindings.marks if request.side is Side.EDGE else None
        unmarked = sum(conditions.values()) & ~marks.roles if marks else 0
        if marks and sum(conditions.values()) & marks.roles:
            marked = self._broadcast(mark=marks.fingerprints.keys), self._is_marked(request, marks, keys)
            table = table.join(*marked, "left" if unmarked else "left_semi")
        else:
            marks = None
        tests = {condition: [self._conditions[condition[0]]] for condition in conditions}
        for end, key in enumerate(keys):
            at_end = {condition: known for condition in conditions if isinstance(known := condition[1][end], KeySet)}
            if not (bits := {known: 1 << number for number, known in enumerate(dict.fromkeys(at_end.values()))}):
                continue
            # One join for each end, whose result has a bit for each set that the key is in.
            members = merged_masks([KeyMasks(known.keys, np.full((known.size, 1), bit)) for known, bit in bits.items()])
            sets = self._broadcast(**{f"key{end}": members.keys, f"sets{end}": members.masks[:, 0]})
            table = table.join(sets, key == sql.col(hidden(f"key{end}")), "left")
            for condition, known in at_end.items():
                tests[condition].append(sql.col(hidden(f"sets{end}")).bitwiseAND(bits[known]) != 0)
        if any(parts[1:] for parts in tests.values()):
            table = table.where(reduce(or_, map(all_true, tests.values())))
        roles = [
            sql.when(all_true(tests[key]), sql.lit(bit)).otherwise(0).cast("long") for key, bit in conditions.items()
        ]
        held = reduce(lambda left, right: left.bitwiseOR(right), roles)
        if marks and unmarked:
            held = sql.when(sql.col(hidden("mark")).isNull(), held.bitwiseAND(unmarked)).otherwise(held)
            return table.where(held != 0), keys, held
        return table, keys, None if len(roles) == 1 else held

    @property
    def _has_ids(self) -> Column:
        present = (
            value_of(at).isNotNull() if end in self.nullable_ends else sql.lit(True) for end, at in enumerate(self.ids)
        )
        return reduce(or_ if self.keying.keeps_null_ends else and_, present)

    def intake(self, request: ScanRequest, send: Send) -> Intake:
        table, keys, roles = self._with_roles(request)
        chosen = [key.alias(name) for key, name in zip(keys, KEYS)] + ([] if roles is None else [roles.alias(ROLES)])
        chosen += [value_of(at).alias(column_name(at)) for at in request.read_columns]
        table = table.where(self._has_ids).select(*chosen)
        tested = replace(request, bindings=Bindings())
        return Intake(table, self.sender(tested, send), has_small_rows(table, self.rows))

    def fetch(self, name: str, request: ScanRequest, send: Send) -> list[Any]:
        """If all the table's rows would fit on the driver, they need not pass through a Python worker to be capped."""
        intake, settings = self.intake(request, send), self.runtime.settings
        widths = (guessed_width(self.table.schema.field(self.side, at)) for at in request.read_columns)
        if not self.rows or self.rows * (KEY_BYTES + sum(widths)) > Budget(settings).driver_table_rows:
            return self.runtime.fetch(name, intake)
        rows = self.runtime.run(name, lambda: as_arrow(intake.table))
        return DriverRuntime(settings).fetch(name, replace(intake, table=rows))

    def _numbered(self) -> SparkReader:
        """Its rows have a serial among those with the same ends, before any is turned away.

        They are ordered by all that the query reads, so two rows can swap serials only if it cannot tell them apart.
        """
        (table, conditions), ends, numbered = self._tested, list(map(value_of, self.ids)), replace(self)
        read = {*self.columns}.union(*(selection.columns for selection in self.selections.values()))
        order = [sql.expr(comparable_sql(backticked(hidden(at)), self._type(at))) for at in sorted(read)]
        serial = sql.row_number().over(Partitioned.partitionBy(*ends).orderBy(*order)).cast("long")
        is_rising = sql.coalesce(ends[0] < ends[1], ends[0].isNull()).cast("long")
        vars(numbered)["_tested"] = (
            table.withColumn(NUMBERS, 2 * serial + is_rising + (self.table.number << 54)),
            conditions,
        )
        return numbered

    def relation(self, request: ScanRequest) -> Any:
        reader = self._numbered() if request.serials else self
        table, keys, _ = reader._with_roles(request)
        table, values = table.where(self._has_ids), {at: value_of(at) for at in request.columns}
        for end in self.nullable_ends if self.keying.keeps_null_ends else ():
            # It says which relation this is, so that no other's can be the same.
            tag = NULL_NAME + f"{self.table.number} {end} {request.roles[0].bit} ".encode()
            name = sql.concat(sql.lit(bytearray(tag)), sql.monotonically_increasing_id().cast("string").cast("binary"))
            table = table.withColumn(hidden(f"name{end}"), sql.coalesce(value_of(self.ids[end]), name))
            values[self.ids[end]] = sql.col(hidden(f"name{end}"))
            keys[end] = key_of(values[self.ids[end]], self.keying)
        chosen = [*(key.alias(name) for key, name in zip(keys, KEYS)), *([NUMBERS] if request.serials else [])]
        return table.select(*chosen, *(value.alias(column_name(at)) for at, value in values.items()))

    def narrowed(self, request: ScanRequest, keeps_nulls: bool) -> Any:
        """The request's columns, for a build."""
        table = self._with_roles(request)[0]
        return (table if keeps_nulls else table.where(self._has_ids)).select(*map(value_of, request.columns))
