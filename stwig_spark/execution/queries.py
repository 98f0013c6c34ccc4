"""Running a query's plan: its patterns one after another, each starting from what those before it have bound."""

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
from stwig_spark.execution.columns import Columns
from stwig_spark.execution.drain import Found
from stwig_spark.execution.executor import Executor
from stwig_spark.execution.relational import applied, with_nulls_allowed
from stwig_spark.execution.starts import Starts
from stwig_spark.failures import explanation, is_from_spark, without_logged_errors
from stwig_spark.language.sql import is_volatile
from stwig_spark.planner.lowering import sink_of
from stwig_spark.planner.nodes import (
    Argument,
    GroupBy,
    Join,
    Limit,
    Match,
    Node,
    Page,
    Project,
    Select,
    Single,
    Sort,
    Start,
    Unwind,
    Where,
    sql_of,
    walk,
)
from stwig_spark.planner.physical.aggregates import Aggregates
from stwig_spark.planner.physical.reductions import too_many
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.storage.tables.local import local_table, packed_table
from stwig_spark.storage.tables.snapshots import snapshot
from stwig_spark.text import backticked

_ROWS_FOR_ONE_TASK = 20_000
_LEAST_PACKED_ROWS, _MOST_PACKED_BYTES = 2_000, 32 << 20


class QueryExecutor(Executor):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._starts = Starts()
        self._arguments: list[Any] = []  # the left sides of the joins that feed the node at hand
        self._most_rows = 0.0  # that a search has given; infinite if the driver does not hold them
        self._has_whole_groups = False  # the last search has given each of its groups as one row

    def result(self) -> Any:
        try:
            with without_logged_errors():
                table = self.table(self.plan)
                _ = table.schema  # Spark Connect would not analyse it until it is used
            return table
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise PatternError(f"Spark does not support what this query asks: {explanation(error)}") from None

    def table(self, node: Node) -> Any:
        if isinstance(node, Single):
            return self.runtime.spark.sql("VALUES (1) AS single(_stwig_row)")
        if isinstance(node, Argument):
            return self._arguments[-1].select(*map(backticked, node.columns)).distinct()
        if isinstance(node, Join):
            return self._joined(node)
        if isinstance(node, Project):
            return self.table(node.child).selectExpr(*map(Columns(node).as_sql, node.expressions))
        if not isinstance(node, Select | Where | Unwind | GroupBy | Sort | Page):
            return super().table(node)
        table = self.table(node.child)
        if isinstance(node, GroupBy) and isinstance(node.child, Project) and self._has_whole_groups:
            measures = tuple((own.name, own.alone or "") for own in node.measures)
            node = (
                Select(node.child, (*node.keys, *measures)) if node.keys and all(own for _, own in measures) else node
            )
        return applied(self._in_one_task(table) if isinstance(node, GroupBy | Sort) else table, node, self._evaluated)

    def _in_one_task(self, table: Any) -> Any:
        """Few rows then need neither a shuffle nor a broadcast, each of which is a job."""
        return table.coalesce(1) if self._most_rows <= _ROWS_FOR_ONE_TASK else table

    def _evaluated(self, text: str) -> int:
        return self.runtime.run("work out SKIP or LIMIT", self.table(Single()).selectExpr(text).first)[0]

    def matched(self, match: Match) -> Any:
        match, self._has_whole_groups = self._starts.seeded(match), False
        if not match.counts or match.key:
            return super().matched(match)
        if (total := self.number(match)) >= 2**63:
            raise too_many()
        return self.runtime.spark.sql(f"VALUES ({total}L) AS counted(`count`)")

    def of_found(self, match: Match, found: Found, schema: Any) -> Any:
        rows = inf if found.tables else sum(map(len, found.results))
        self._most_rows = max(self._most_rows, rows)
        if found.tables:
            return super().of_found(match, found, schema)
        self._starts.record(match, found.results)
        if rows and match.grouping and match.grouping.is_final and isinstance(sink := sink_of(match), Aggregates):
            whole = sink.finished(found.results)
            found, self._has_whole_groups = found._replace(results=[whole]) if whole else found, whole is not None
        table = self._local(found.results, schema)
        return self._in_one_task(table) if match.key else table  # its counts are yet to be summed

    def _local(self, batches: list[pa.RecordBatch], schema: Any) -> Any:
        is_many = (
            sum(map(len, batches)) >= _LEAST_PACKED_ROWS and sum(own.nbytes for own in batches) <= _MOST_PACKED_BYTES
        )
        is_flat = not re.search(r"struct<.*(struct|array|map)<", schema.simpleString())
        return (packed_table if is_many and is_flat else local_table)(self.runtime.spark, batches, schema)

    def _joined(self, join: Join) -> Any:
        left = self.table(join.children[0])
        known = {start: self._starts.known(start, join.children[0]) for start in join.starts}
        if join.feeds or any(keys is None for keys in known.values()):
            left, rows = self._settled(left, join)
            known |= {start: self._values(start, left, rows) for start, keys in known.items() if keys is None}
        for start, values in known.items():
            if values is not None:
                self._starts.give(start, values)
        self._arguments += [left] * bool(join.feeds)
        right = self.table(join.children[1])
        del self._arguments[len(self._arguments) - bool(join.feeds) :]
        if self._most_rows <= _ROWS_FOR_ONE_TASK:
            left, right = left.coalesce(1), right.coalesce(1).hint("shuffle_hash")
        return left.join(right, sql.expr(join.condition), "left" if join.is_optional else "inner")

    def _settled(self, given: Any, join: Join) -> tuple[Any, pa.Table | None]:
        """For rows that are read more than once. If they are few, the driver takes them, with their starts."""
        table, runtime = with_nulls_allowed(given), self.runtime
        if not re.search(r"\bvoid\b|struct<>", table.schema.simpleString()):
            most = runtime.settings.tuning.driver_rows
            some = table.selectExpr("*", *{f"{own.values} AS {_name_of(own)}" for own in join.starts}).limit(most + 1)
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
        most = self.runtime.settings.tuning.binding_keys
        values = left.selectExpr(f"explode({start.values})" if start.is_array else start.values).distinct()
        found = self.runtime.run("collect a clause's vertices", lambda: as_arrow(values.limit(most + 1)))
        return found.column(0).drop_null() if len(found) <= most else None


def executor_for(bound: Node) -> Callable[..., Executor]:
    return QueryExecutor if isinstance(bound, Select) else Executor


def _name_of(start: Start) -> str:
    return f"_stwig_start_{zlib.crc32(start.values.encode()):x}"


def _may_differ(node: Node) -> bool:
    """Whether it may give other rows when it is run again."""
    return isinstance(node, Limit | Page) or any(map(is_volatile, sql_of(node)))
