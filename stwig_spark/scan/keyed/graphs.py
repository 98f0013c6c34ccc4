"""The graphs that a run searches: all the rows of its logs or just some, as they are or as they were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.keyed.change_reader import ChangeReader
from stwig_spark.scan.keyed.followed import FollowedTables
from stwig_spark.scan.keyed.neighbourhoods import Changes, Neighbourhood
from stwig_spark.scan.keyed.standing_query import TOUCHED, Marked
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.logs import LogSource
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.stand_ins import IGNORE, KEEP
from stwig_spark.storage.row_log import SEEN, SOURCE, TARGET, RowLog
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.local import local_table
from stwig_spark.storage.tables.schema import GraphSchema, find_name
from stwig_spark.text import backticked


def _has_an_end(log: RowLog) -> str:
    """A row that has none is no edge."""
    return " OR ".join(f"{backticked(name)} IS NOT NULL" for name in log.stored.ends) or "true"


@dataclass
class Subgraphs:
    """Of the edges in these neighbourhoods."""

    tables: FollowedTables
    sources: Mapping[str, LogSource]  # of the edges and the vertices
    neighbourhoods: Sequence[Neighbourhood]

    def __post_init__(self) -> None:
        self.context = self.tables.context

    @cached_property
    def keys(self) -> np.ndarray:
        return distinct(joined(neighbourhood.keys for neighbourhood in self.neighbourhoods))

    @cached_property
    def _changes(self) -> list[Changes]:
        return [
            neighbourhood.changes for neighbourhood in self.neighbourhoods if neighbourhood.changes and self.is_small
        ]

    @cached_property
    def schema(self) -> GraphSchema:
        edge = t.StructType(
            [*self.tables.schema.edge, *([t.StructField(TOUCHED, t.LongType())] if self._changes else [])]
        )
        return replace(self.tables.schema, edge=edge)

    def marked(self, scope: Neighbourhood) -> Marked | None:
        new_edges = f"({TOUCHED} & {scope.changes.reader}L) <> 0" if scope.changes else None
        return Marked(self.schema, new_edges) if self._changes else None

    @property
    def is_small(self) -> bool:
        return len(self.keys) <= self.context.store.runtime.settings.tuning.driver_rows

    @cached_property
    def _versions(self) -> dict[str, Any]:
        if not self.is_small:
            return {"edges": self.sources["edges"].log.with_keys(self.keys)}
        found = {"edges": self.sources["edges"].versions(self.keys)}
        if self._changes:
            # This column has done its work, and so can carry the bits.
            bits = reduce(or_, (change.bits(found["edges"]) for change in self._changes))
            found["edges"] = found["edges"].set_column(found["edges"].column_names.index(SEEN), SEEN, pa.array(bits))
        if "vertices" in self.sources:
            ends = distinct(joined(found["edges"][name].to_numpy() for name in (SOURCE, TARGET)))
            found["vertices"] = self.sources["vertices"].versions(ends)
        spark = self.context.spark
        return {
            side: local_table(spark, rows.to_batches(), self.sources[side].log.file_schema)
            for side, rows in found.items()
        }

    def _table(self, side: str, before: int | None) -> Any:
        log, marker = self.sources[side].log, [f"{SEEN} AS {TOUCHED}"] if self._changes and side == "edges" else []
        rows = log.current(before, self._versions.get(side)).where(_has_an_end(log))
        return rows.selectExpr(*map(backticked, log.schema.names), *marker)

    def _graph(self, before: int | None) -> GraphState:
        tables = {side: self._table(side, before) for side in self.sources}
        if not self.is_small:
            return self.context.graph(self.tables.graph(tables))
        runtime = runtime_for(self.context.spark, self.context.store.runtime.settings, idle=True)
        state = BuiltState.on_driver(runtime, self.schema, tables.get("vertices"), tables["edges"], 2**30)
        assert state
        return self.context.graphs.enter_context(closing(state))

    @cached_property
    def now(self) -> GraphState:
        return self._graph(None)

    @cached_property
    def after_ageing(self) -> GraphState:
        """The rows of the run before, within the new horizon."""
        return self._graph(self.context.number)


@dataclass
class WholeGraphs:
    source: ChangeReader

    @cached_property
    def now(self) -> GraphState:
        tables = {side: log.table().where(_has_an_end(log)) for side, log in self.source.logs.items()}
        return self.source.context.graph(self.source.tables.graph(tables), lazy=True)

    def earlier(self, pattern: str, horizon: int | None) -> GraphState:
        """The rows that the run before had, under today's columns."""
        source, context = self.source, self.source.context
        tables = {side: log.table() for side, log in source.stored.items()}
        if not tables:
            edges = context.stored_graph.stored(Side.EDGE).where(f"{MARKER} <= {context.known[pattern].run}")
            tables = {"edges": edges, "vertices": context.stored_graph.stored(Side.VERTEX)}
        if lacking := [name for name in source.tables.key if find_name(name, tables["edges"].columns) is None]:
            raise GraphDataError(
                f"the stored edges have no column {listing(lacking)}, so what was reported cannot be told by it. Run "
                "once with the scan file as it was, and then change source.key"
            )
        tables = {
            side: converted(tables[side], log.schema) if side in tables else log.table()
            for side, log in source.logs.items()
        }
        tables["edges"] = (
            tables["edges"].where(source.logs["edges"].is_within(horizon)).where(_has_an_end(source.logs["edges"]))
        )
        found, kept = source.tables.graph(tables), context.state and context.state.missing_ends == KEEP
        return context.graph(
            replace(found, schema=replace(found.schema, missing_ends=KEEP if kept else IGNORE)), lazy=True
        )
