"""The graphs that a run searches: all the rows of its logs or just some, as they are or as they were."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stwig_spark.blocks.arrays import distinct, joined
from stwig_spark.engine.building import build_on_driver
from stwig_spark.engine.state import GraphState
from stwig_spark.errors import GraphDataError, listing
from stwig_spark.graph import Graph
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.keyed.following import Follower
from stwig_spark.scan.keyed.gathering import Gatherer, with_keys
from stwig_spark.scan.keyed.probes import ENDS, longs
from stwig_spark.scan.occasion import Occasion
from stwig_spark.store.rows import RowLog
from stwig_spark.tables.evolution import converted
from stwig_spark.tables.local import local_table
from stwig_spark.tables.schema import GraphSchema, find_name

_MOST_EDGES_ON_DRIVER = 100_000


@dataclass
class Subgraphs:
    """Of the edges whose keys have these hashes."""

    occasion: Occasion
    schema: GraphSchema
    logs: Mapping[str, RowLog]
    gatherer: Gatherer
    keys: np.ndarray

    @property
    def is_small(self) -> bool:
        return len(self.keys) <= _MOST_EDGES_ON_DRIVER

    @cached_property
    def _versions(self) -> dict[str, Any]:
        if not self.is_small:
            return {"edges": with_keys(self.logs["edges"], self.keys)}
        found = {"edges": self.gatherer.versions(self.logs["edges"], self.keys)}
        if "vertices" in self.logs:
            ends = distinct(joined(longs(found["edges"], name) for name in ENDS))
            found["vertices"] = self.gatherer.versions(self.logs["vertices"], ends)
        spark = self.occasion.spark
        return {side: local_table(spark, own.to_batches(), self.logs[side].file_schema) for side, own in found.items()}

    def _graph(self, before: int | None) -> Graph:
        tables = {side: log.table(before, self._versions.get(side)) for side, log in self.logs.items()}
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
                "once with the scan file as it was, which takes in the column, and then change source.key"
            )
        tables = {
            side: converted(tables[side], own.schema) if side in tables else own.table()
            for side, own in source.logs.items()
        }
        tables["edges"] = tables["edges"].where(source.logs["edges"].is_within(horizon))
        return occasion.graph(tables, lazy=True)
