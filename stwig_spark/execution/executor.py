"""Running a plan. A `Match` goes to its search; every other node is a DataFrame operation."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable
from math import inf
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as sql

from stwig_spark.errors import PatternError
from stwig_spark.execution.columns import Columns, true_count
from stwig_spark.execution.drain import Found
from stwig_spark.execution.relational import applied, limited, skipped
from stwig_spark.execution.starts import Starts, is_narrowed
from stwig_spark.failures import explanation, is_from_spark, without_logged_errors
from stwig_spark.language.expr import Expr
from stwig_spark.planner.lowering import sink_of
from stwig_spark.planner.nodes import (
    SUM_OF_COUNTS,
    Aggregate,
    Argument,
    Computed,
    Join,
    Limit,
    Match,
    Node,
    Project,
    Single,
    Sort,
    Start,
    Union,
)
from stwig_spark.planner.physical.aggregates import Aggregates
from stwig_spark.planner.physical.reductions import too_many
from stwig_spark.planner.traversal import branches, exprs_of, is_query, match_below, matches, walk
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.storage.tables.evolution import with_nulls_allowed
from stwig_spark.storage.tables.local import local_table, packed_table
from stwig_spark.storage.tables.snapshots import snapshot
from stwig_spark.text import backticked

_DRAINED_LIMIT = 1_000_000
_LEAST_PACKED_ROWS, _MOST_PACKED_BYTES = 2_000, 32 << 20


class Executor:
    def __init__(self, planned: PlannedQuestion, search: Callable[[Match, Any], Found]) -> None:
        """`search` runs a `Match`, given the schema of its batches if it has any."""
        self.planned, self._search, self._runtime = planned, search, planned.runtime
        self._tuning = self._runtime.settings.tuning
        self._is_query = isinstance(planned.bound, Project) and is_query(planned.plan)
        self._starts = Starts(self._tuning)
        self._arguments: list[Any] = []  # the left sides of the joins that feed the node at hand
        self._most_rows = 0.0  # that a search has given; infinite if the driver does not hold them
        self._has_whole_groups = False  # the last search has given each of its groups as one row

    def result(self) -> Any:
        """A DataFrame, or for a plain count an `int`, which may pass 64 bits."""
        bound, plan = self.planned.bound, self.planned.plan
        if not self._is_query:
            return self.count(plan) if isinstance(bound, Aggregate) and not bound.keys else self._table(plan)
        try:
            with without_logged_errors():
                table = self._table(plan)
                _ = table.schema  # Spark Connect would not analyse it until it is used
            return table
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise PatternError(f"Spark does not support what this query asks: {explanation(error)}") from None

    def count(self, node: Node) -> int:
        """The number that a node gives, if it counts; or else the number of its rows."""
        if isinstance(node, Match) and node.counts and not node.key:
            return self._search(node, None).total(node.limit)
        if not isinstance(node, Aggregate) or node.keys:
            table = self.result() if self._is_query and node is self.planned.plan else self._table(node)
            return self._runtime.run("count the rows", table.count)
        total = 0
        for part in branches(node.child) if node.measures == (SUM_OF_COUNTS,) else [node.child]:
            total += self.count(part)
            if node.at_most is not None and total >= node.at_most:
                return node.at_most
        return total

    def _table(self, node: Node) -> Any:
        if isinstance(node, Match):
            return self._matched(self._starts.seeded(node))
        if isinstance(node, Single):
            return self._runtime.spark.sql("VALUES (1) AS single(_stwig_row)")
        if isinstance(node, Argument):
            return self._arguments[-1].select(*map(backticked, node.columns)).distinct()
        if isinstance(node, Join):
            return self._joined(node)
        if isinstance(node, Union):
            tables = [self._table(child) for child in node.children] or [self._runtime.spark.range(0).select()]
            return union_by_name(tables) if node.by_name else union(tables)
        table = self._table(node.child)
        if isinstance(node, Limit):
            skip = self._number(node.skip)
            return skipped(table if node.rows is None else limited(table, skip + self._number(node.rows)), skip)
        if isinstance(node, Aggregate) and node.keys and match_below(node.child) and self._has_whole_groups:
            alone = [Computed.of(measure.name, measure.alone) for measure in node.measures if measure.alone]
            node = Project(node.child, (*node.keys, *alone)) if len(alone) == len(node.measures) else node
        return applied(self._in_one_task(table) if isinstance(node, Aggregate | Sort) else table, node)

    def _number(self, value: int | Expr) -> int:
        if isinstance(value, int):
            return value
        return self._runtime.run("work out SKIP or LIMIT", self._table(Single()).selectExpr(value.text).first)[0]

    @property
    def _has_few_rows(self) -> bool:
        """They then need neither a shuffle nor a broadcast, each of which is a job."""
        return self._most_rows <= self._tuning.one_task_rows

    def _in_one_task(self, table: Any) -> Any:
        return table.coalesce(1) if self._has_few_rows else table

    def _matched(self, match: Match) -> Any:
        self._has_whole_groups = False
        if match.counts and not match.key:
            if (total := self.count(match)) >= 2**63:
                raise too_many()
            return self._runtime.spark.sql(f"VALUES ({total}L) AS counted(`count`)")
        columns = Columns(match)
        found = self._search(match, schema := columns.schema())
        self._most_rows = max(self._most_rows, inf if found.tables else sum(map(len, found.results)))
        results = found.results if found.tables else self._finished(match, found.results)
        if found.is_walked and match.grouping and match.grouping.is_final:
            self._has_whole_groups |= getattr(sink_of(match), "gives_whole_groups", False)
        is_cut_short = match.limit is not None and match.limit <= _DRAINED_LIMIT and not found.is_joined
        tables = map(_drained, found.tables) if is_cut_short else found.tables
        table = union([*tables, *([self._local(results, schema)] if results or not found.tables else [])])
        if match.key is None:
            return table
        keyed = columns.selected(self._in_one_task(table), [match.key, Computed.of("found")]).toDF("key", "found")
        totals = keyed.groupBy("key").agg(sql.sum("found").alias("found"))
        return totals.select("key", true_count(sql.col("found"), found.symmetry)).toDF(match.key.name, "count")

    def _finished(self, match: Match, batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
        """The driver has all of a search's rows. Later patterns can start from them, and their groups can be merged."""
        if match.in_query:
            self._starts.record(match, batches)
        if not (any(batches) and match.grouping and match.grouping.is_final):
            return batches
        whole = sink.finished(batches) if isinstance(sink := sink_of(match), Aggregates) else None
        self._has_whole_groups = whole is not None
        return batches if whole is None else [whole]

    def _local(self, batches: list[pa.RecordBatch], schema: Any) -> Any:
        rows, size = sum(map(len, batches)), sum(batch.nbytes for batch in batches)
        is_many = self._is_query and rows >= _LEAST_PACKED_ROWS and size <= _MOST_PACKED_BYTES
        is_flat = is_many and not re.search(r"struct<.*(struct|array|map)<", schema.simpleString())
        return (packed_table if is_flat else local_table)(self._runtime.spark, batches, schema)

    def _joined(self, join: Join) -> Any:
        """The left side runs first, and the searches on the right start from the vertices that it has bound."""
        left, before = self._table(join.children[0]), join.children[0]
        is_wide = not is_narrowed(before) and any(map(self.planned.is_wide, map(self._starts.seeded, matches(before))))
        known = {start: self._starts.known(start, before) for start in (() if is_wide else join.starts)}
        if join.feeds or any(keys is None for keys in known.values()):
            left, rows = self._settled(left, join)
            known |= {start: self._values(start, left, rows) for start, keys in known.items() if keys is None}
        for start, values in known.items():
            if values is not None:
                self._starts.give(start, values)
        outer, self._arguments = self._arguments, [*self._arguments, left] if join.feeds else self._arguments
        right, self._arguments = self._table(join.children[1]), outer
        if self._has_few_rows:
            left, right = left.coalesce(1), right.coalesce(1).hint("shuffle_hash")
        return left.join(right, sql.expr(join.condition.text), "left" if join.is_optional else "inner")

    def _settled(self, given: Any, join: Join) -> tuple[Any, pa.Table | None]:
        """For rows that are read more than once. If they are few, the driver takes them, with their starts."""
        table, runtime = with_nulls_allowed(given), self._runtime
        if not re.search(r"\bvoid\b|struct<>", table.schema.simpleString()):
            most = self._tuning.driver_rows
            some = table.selectExpr("*", *{f"{start.values} AS {_name_of(start)}" for start in join.starts}).limit(
                most + 1
            )
            if len(rows := runtime.run("collect a clause's rows", lambda: as_arrow(some))) <= most:
                return self._local(rows.select(table.columns).to_batches() if len(rows) else [], table.schema), rows
        self._most_rows = inf
        if not any(map(_may_differ, walk(join.children[0]))):
            return given, None
        copy, persisted = snapshot(runtime, table, runtime.parallelism)
        runtime.lend(persisted)
        return copy.toDF(*table.columns), None

    def _values(self, start: Start, left: Any, rows: pa.Table | None) -> pa.ChunkedArray | None:
        """None if they are too many to narrow a search by."""
        if rows is not None:
            values = rows[_name_of(start)]
            return (pc.list_flatten(values) if start.is_array else values).drop_null()
        most = self._tuning.binding_keys
        values = left.selectExpr(f"explode({start.values})" if start.is_array else start.values.text).distinct()
        found = self._runtime.run("collect a clause's vertices", lambda: as_arrow(values.limit(most + 1)))
        return found.column(0).drop_null() if len(found) <= most else None


def _name_of(start: Start) -> str:
    return f"_stwig_start_{zlib.crc32(start.values.text.encode()):x}"


def _may_differ(node: Node) -> bool:
    """Whether it may give other rows when it is run again."""
    return isinstance(node, Limit) or any(expr.is_volatile for expr in exprs_of(node))


def _drained(table: Any) -> Any:
    """Spark kills a Python worker that it stops reading from, and a new one takes a second. A sort reads to the end."""
    return table.sortWithinPartitions(sql.monotonically_increasing_id())
