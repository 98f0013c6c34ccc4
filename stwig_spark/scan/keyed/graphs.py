"""The graphs that a run searches: all the rows of its logs or just some, as they are or as they were."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.graph import Graph
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.context import Occasion
from stwig_spark.scan.keyed.change_reader import Follower
from stwig_spark.scan.keyed.gathering import Gatherer, with_keys
from stwig_spark.scan.keyed.neighbourhoods import Neighbourhood, Touch
from stwig_spark.scan.keyed.probes import ENDS, longs
from stwig_spark.scan.keyed.standing_query import TOUCHED, Marked
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.logs import SEEN
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.builds import build_on_driver
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.local import local_table
from stwig_spark.storage.tables.schema import GraphSchema, find_name
from stwig_spark.text import backticked

_MOST_EDGES_ON_DRIVER = 100_000


@dataclass
class Subgraphs:
    """Of the edges in these neighbourhoods."""

    occasion: Occasion
    source_schema: GraphSchema
    logs: Mapping[str, RowLog]
    gatherer: Gatherer
    neighbourhoods: Sequence[Neighbourhood]

    @cached_property
    def keys(self) -> np.ndarray:
        return distinct(joined(own.keys for own in self.neighbourhoods))

    @cached_property
    def _touches(self) -> list[Touch]:
        return [own.touch for own in self.neighbourhoods if own.touch and self.is_small]

    @cached_property
    def schema(self) -> GraphSchema:
        edge = t.StructType([*self.source_schema.edge, *[t.StructField(TOUCHED, t.LongType())] * bool(self._touches)])
        return replace(self.source_schema, edge=edge)

    def marked(self, scope: Neighbourhood) -> Marked | None:
        new_edges = f"({TOUCHED} & {scope.touch.reader}L) <> 0" if scope.touch else None
        return Marked(self.schema, new_edges) if self._touches else None

    @property
    def is_small(self) -> bool:
        return len(self.keys) <= _MOST_EDGES_ON_DRIVER

    @cached_property
    def _versions(self) -> dict[str, Any]:
        if not self.is_small:
            return {"edges": with_keys(self.logs["edges"], self.keys)}
        found = {"edges": self.gatherer.versions(self.logs["edges"], self.keys)}
        if self._touches:
            # This column has done its work, and so can carry the bits.
            bits = reduce(or_, (own.bits(found["edges"]) for own in self._touches))
            found["edges"] = found["edges"].set_column(found["edges"].column_names.index(SEEN), SEEN, pa.array(bits))
        if "vertices" in self.logs:
            ends = distinct(joined(longs(found["edges"], name) for name in ENDS))
            found["vertices"] = self.gatherer.versions(self.logs["vertices"], ends)
        spark = self.occasion.spark
        return {side: local_table(spark, own.to_batches(), self.logs[side].file_schema) for side, own in found.items()}

    def _table(self, side: str, before: int | None) -> Any:
        log, marker = self.logs[side], [f"{SEEN} AS {TOUCHED}"] if self._touches and side == "edges" else []
        return log.current(before, self._versions.get(side)).selectExpr(*map(backticked, log.schema.names), *marker)

    def _graph(self, before: int | None) -> Graph:
        tables = {side: self._table(side, before) for side in self.logs}
        if not self.is_small:
            return self.occasion.graph(tables)
        runtime = runtime_for(self.occasion.spark, self.gatherer.runtime.settings, idle=True)
        built = build_on_driver(runtime, self.schema, tables.get("vertices"), tables["edges"], 2**30)
        assert built
        return self.occasion.graphs.enter_context(Graph._of(GraphState.of_built(built[0], self.schema, built[1])))

    @cached_property
    def now(self) -> Graph:
        return self._graph(None)

    @cached_property
    def after_ageing(self) -> Graph:
        """The rows of the run before, within the new horizon."""
        return self._graph(self.occasion.number)


@dataclass
class WholeGraphs:
    source: Follower

    @cached_property
    def now(self) -> Graph:
        return self.source.occasion.graph({side: own.table() for side, own in self.source.logs.items()}, lazy=True)

    def earlier(self, pattern: str, horizon: int | None) -> Graph:
        """The rows that the run before had, under today's columns."""
        source, occasion = self.source, self.source.occasion
        tables = {side: own.table() for side, own in source.stored.items()}
        if not tables:
            edges = occasion.stored_graph.edges.where(f"{MARKER} <= {occasion.known[pattern].run}")
            tables = {"edges": edges, "vertices": occasion.stored_graph.vertices}
        if lacking := [name for name in source.key if find_name(name, tables["edges"].columns) is None]:
            raise GraphDataError(
                f"the stored edges have no column {listing(lacking)}, so what was reported cannot be told by it. Run "
                "once with the scan file as it was, and then change source.key"
            )
        tables = {
            side: converted(tables[side], own.schema) if side in tables else own.table()
            for side, own in source.logs.items()
        }
        tables["edges"] = tables["edges"].where(source.logs["edges"].is_within(horizon))
        return occasion.graph(tables, lazy=True)
