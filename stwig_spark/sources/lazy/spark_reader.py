"""The reader of any DataFrame. Spark filters it and hashes its ids, so that only numbers need reach Python."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_, or_
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.language.expr import all_of
from stwig_spark.language.labels import required
from stwig_spark.planner.filters import PushedFilter
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import TIMELESS, Window
from stwig_spark.planner.selections import Among, Selection
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.stages import Intake
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.request import KEYS, NULL_KEY, ROLES, Keying, ScanRequest
from stwig_spark.sources.tables import SourceTable
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyMasks, merged_masks, writable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.summary import ranges_of, spanning
from stwig_spark.storage.tables.local import packed_table
from stwig_spark.storage.tables.plans import has_small_rows


def _hidden(name: object) -> str:
    """A name that none of the pattern's can be."""
    return f"stwig {name}"


def _value(at: int) -> Column:
    return sql.col(_hidden(at))


def _time(at: int, kind: t.DataType) -> Column:
    """As `times_of` gives it."""
    if isinstance(kind, t.TimestampNTZType):
        return sql.expr(f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', `{_hidden(at)}`)")
    if isinstance(kind, t.TimestampType):
        return sql.unix_micros(_value(at))
    return (sql.unix_date(_value(at)) if isinstance(kind, t.DateType) else _value(at)).cast("long")


def _fingerprint(source: Column, target: Column, time: Column | None) -> Column:
    """As `request.fingerprints` gives it."""
    parts = [source, sql.shiftleft(target, 21), sql.shiftright(target, 43)]
    parts += [] if time is None else [sql.shiftleft(time, 42), sql.shiftright(time, 22)]
    return reduce(lambda left, right: left.bitwiseXOR(right), parts)


def _is_among(among: Among) -> Column:
    if not among.values:
        return sql.lit(False)
    if among.in_list:
        labels = _value(among.column).cast("array<string>")  # without a collation
        each = ((sql.array_contains(labels, label) for label in required(choice)) for choice in among.values)
        return reduce(or_, map(_all, each))
    if among.as_text:
        return (
            _value(among.column)
            .cast("string")
            .cast("binary")
            .isin([bytearray(value.encode()) for value in among.values])
        )
    return _value(among.column).isin(list(among.values))


def _all(conditions: Iterable[Column]) -> Column:
    return reduce(and_, list(conditions) or [sql.lit(True)])


def _with_filters(table: Any, filters: Sequence[PushedFilter]) -> Any:
    """With a column for each. The user's text runs as it was written, over a struct that has the element's name.

    Filters that need one name for different structs are evaluated one after the other.
    """
    rounds: list[list[int]] = []
    for number, pushed in enumerate(filters):
        name = pushed.name and pushed.name.casefold()
        free = (some for some in rounds if not name or all(name != (filters[at].name or "").casefold() for at in some))
        if (chosen := next(free, None)) is None:
            rounds.append(chosen := [])
        chosen.append(number)
    for some in rounds:
        named = (filters[number] for number in some if filters[number].name)
        structs = {one.name: sql.struct(*(_value(at).alias(name) for name, at in one.names)) for one in named}
        table = table.withColumns(structs) if structs else table
        table = table.select("*", *(_holds(filters[number]).alias(_hidden(f"filter{number}")) for number in some))
    return table


def _holds(pushed: PushedFilter) -> Column:
    parts = [sql.expr(all_of(conjunct.text for conjunct in pushed.conjuncts))] if pushed.conjuncts else []
    return _all([*parts, *(_value(equality.column) == sql.lit(equality.value) for equality in pushed.equalities)])


@dataclass
class SparkReader(TableReader):
    runtime: ClusterRuntime
    name, bytes_per_task = "Spark", 128 << 20  # its default

    def __post_init__(self) -> None:
        self._rows = 0  # at least, as far as is known
        self._filters = list(dict.fromkeys(pushed for one in self.selections.values() for pushed in one.filters))

    @staticmethod
    def testing(runtime: ClusterRuntime, table: SourceTable, selections: Sequence[Selection]) -> SparkReader:
        """That is asked for no column."""
        return SparkReader(runtime, table, dict(enumerate(selections)), Keying(table.schema.hashed), ())

    def _type(self, at: int) -> t.DataType:
        return self.table.schema.field(self.side, at).dataType

    def can_mark_times(self, window: Window) -> bool:
        return isinstance(self._type(window.column), t.IntegralType | t.DateType | t.TimestampType | t.TimestampNTZType)

    @cached_property
    def _conditions(self) -> dict[int, Column]:
        def condition(selection: Selection) -> Column:
            filters = (sql.col(_hidden(f"filter{self._filters.index(pushed)}")) for pushed in selection.filters)
            return _all([*map(_is_among, selection.among), *filters])

        return {number: condition(selection) for number, selection in self.selections.items()}

    @cached_property
    def _table(self) -> Any:
        columns = sorted(
            {*self.columns, *self.ids}.union(*(selection.columns for selection in self.selections.values()))
        )
        return _with_filters(self.table.select(columns).toDF(*map(_hidden, columns)), self._filters)

    def _passing(self, selections: Iterable[int]) -> Any:
        numbers = sorted(set(selections))
        if any(self.selections[number].takes_all for number in numbers):
            return self._table
        return self._table.where(reduce(or_, (self._conditions[number] for number in numbers)))

    def count(self, selection: int) -> int:
        return self._passing([selection]).count()

    def repeated_id(self) -> int | str | None:
        hashed = self.table.schema.hashed
        id = _value(self.ids[0]).cast("binary" if hashed else "long")
        found = self._table.where(id.isNotNull()).groupBy(id.alias("id")).count().where("count > 1").take(1)
        if found and hashed:
            return bytes(found[0].id).decode(errors="replace")
        return found[0].id if found else None

    def first_of_each(self) -> list[Any]:
        """For each selection, a table that has its number if some row passes it."""
        return [self._passing([at]).select(sql.lit(at)).limit(1) for at in self.selections]

    def profile(self, request: ProfileRequest) -> TableProfile:
        columns, window, share, null_ends = request
        table = self._table if self.side is Side.VERTEX else self._passing(self.selections)
        is_lone = _value(self.ids[0]).isNull() != _value(self.ids[-1]).isNull()
        lone = sql.count_if(sql.lit(False) if null_ends is NullEnds.NOTHING else is_lone)
        totals = [sql.count("*"), lone, *map(sql.count_if, self._conditions.values())]
        ends = [end(_value(at)) for end in (sql.min, sql.max) for at in columns]
        # Each sampled time is a group, and all other rows are one. Spark compiles that, and no list of samples.
        sampled = [sql.when(sql.rand(0) < share, _value(window.column)).alias(_hidden("time"))] if window else []
        grouped = table.select("*", *sampled).groupBy(_hidden("time")) if window else table.groupBy()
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
        self._rows, lone_rows, *passing = (int(count.sum()) for count in counts)
        return TableProfile(
            self._rows, Counter(dict(zip(self.selections, passing))), spanning(ranges), times, lone_rows
        )

    def _key(self, at: int) -> Column:
        keying = self.keying
        if not keying.hashed:
            return _value(at).cast("long")
        is_plain = self._type(at) == t.StringType()
        key = sql.xxhash64(sql.lit(keying.salt).cast("long"), _value(at) if is_plain else _value(at).cast("binary"))
        key = key if keying.bits == 64 else key.bitwiseAND((1 << keying.bits) - 1)
        return sql.when(_value(at).isNull(), NULL_KEY).otherwise(key) if keying.keeps_null_ends else key

    def _broadcast(self, **columns: np.ndarray) -> Any:
        schema = t.StructType([t.StructField(_hidden(name), t.LongType()) for name in columns])
        batch = pa.record_batch(list(map(pa.array, columns.values())), names=schema.names)
        return sql.broadcast(packed_table(self.runtime.spark, [batch], schema))

    def _with_roles(self, request: ScanRequest) -> tuple[Any, list[Column], Column | None]:
        """The rows that have a role, their keys, and their roles unless all have all. A Bloom filter is not tested."""
        conditions, keys = request.conditions, list(map(self._key, self.ids))
        table = self._passing(selection for selection, _ in conditions)
        if request.side is Side.EDGE and (marks := request.bindings.marks):
            window = request.window if request.window and self.can_mark_times(request.window) else None
            time = _time(window.column, self._type(window.column)) if window else None
            timeless = [self._conditions[role.condition] for role in request.roles if role.bit & request.timeless_roles]
            if time is not None and timeless:
                time = sql.when(reduce(or_, timeless), TIMELESS).otherwise(time)
            is_marked = _fingerprint(keys[0], keys[1], time) == sql.col(_hidden("mark"))
            table = table.join(self._broadcast(mark=marks.keys), is_marked, "left_semi")
        tests = {condition: [self._conditions[condition[0]]] for condition in conditions}
        for end, key in enumerate(keys):
            at_end = {condition: known for condition in conditions if isinstance(known := condition[1][end], KeySet)}
            if not (bits := {known: 1 << number for number, known in enumerate(dict.fromkeys(at_end.values()))}):
                continue
            # One join for each end, whose result has a bit for each set that the key is in.
            members = merged_masks([KeyMasks(known.keys, np.full((known.size, 1), bit)) for known, bit in bits.items()])
            sets = self._broadcast(**{f"key{end}": members.keys, f"sets{end}": members.masks[:, 0]})
            table = table.join(sets, key == sql.col(_hidden(f"key{end}")), "left")
            for condition, known in at_end.items():
                tests[condition].append(sql.col(_hidden(f"sets{end}")).bitwiseAND(bits[known]) != 0)
        if any(parts[1:] for parts in tests.values()):
            table = table.where(reduce(or_, map(_all, tests.values())))
        roles = [sql.when(_all(tests[key]), sql.lit(bit)).otherwise(0).cast("long") for key, bit in conditions.items()]
        return table, keys, None if len(roles) == 1 else reduce(lambda left, right: left.bitwiseOR(right), roles)

    @property
    def _has_ids(self) -> Column:
        return reduce(or_ if self.keying.keeps_null_ends else and_, (_value(at).isNotNull() for at in self.ids))

    def intake(self, request: ScanRequest, send: Send) -> Intake:
        table, keys, roles = self._with_roles(request)
        chosen = [key.alias(name) for key, name in zip(keys, KEYS)] + ([] if roles is None else [roles.alias(ROLES)])
        chosen += [_value(at).alias(column_name(at)) for at in request.read_columns]
        table = table.where(self._has_ids).select(*chosen)
        tested = replace(request, bindings=Bindings())
        return Intake(table, self.sender(tested, send), has_small_rows(table, self._rows))

    def narrowed(self, request: ScanRequest, keeps_nulls: bool) -> Any:
        """The request's columns, for a build."""
        table = self._with_roles(request)[0]
        return (table if keeps_nulls else table.where(self._has_ids)).select(*map(_value, request.columns))
