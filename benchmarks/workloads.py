"""The Spark, the graphs and the queries that the suites share. Generated files stay in `benchmarks/.data`."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as sql

from benchmarks.questions import LIMIT, listing_answer
from benchmarks.timing import Timing, once
from stwig_spark import Graph, Pattern
from stwig_spark.sources.generated.queries import depth_first_query, random_query
from stwig_spark.sources.generated.rmat import Rmat
from stwig_spark.storage.blocks.arrays import distinct
from tests.support import sparks
from tests.support.published import DATA, answers

CORES, MEMORY_GIB = 2, 8
FILES = Path(__file__).parent / ".data"
TRIANGLE, SQUARE = "(a)--(b)--(c)--(a)", "(a)--(b)--(c)--(d)--(a)"
CLIQUE = "(a)--(b)--(c)--(d)--(a)--(c), (b)--(d)"


def bench_spark(extra: dict[str, str] | None = None, kind: Any = sparks.classic) -> AbstractContextManager[Any]:
    settings = {"spark.master": f"local[{CORES}]", "spark.driver.memory": f"{MEMORY_GIB}g"}
    return kind(settings | (extra or {}), short_lived=False)


def parquet(name: str, batches: Iterable[pa.RecordBatch]) -> Path:
    """`batches` is read only if the file is not there yet."""
    path = FILES / f"{name}.parquet"
    if not path.exists():
        FILES.mkdir(exist_ok=True)
        batches = iter(batches)
        first = next(batches)
        with pq.ParquetWriter(path.with_suffix(".draft"), first.schema) as writer:
            writer.write_batch(first)
            for batch in batches:
                writer.write_batch(batch)
        path.with_suffix(".draft").rename(path)
    return path


def columns(**named: np.ndarray) -> list[pa.RecordBatch]:
    return [pa.record_batch([np.ascontiguousarray(column) for column in named.values()], names=list(named))]


@dataclass(frozen=True)
class Workload:
    """A graph as the Parquet files `v(id, label)` and `e(src, dst, ...)`."""

    name: str
    v: Path
    e: Path
    labelled: bool = False

    @staticmethod
    def of_edges(name: str, src: np.ndarray, dst: np.ndarray, **others: np.ndarray) -> Workload:
        ids = np.union1d(src, dst)
        vertices = columns(id=ids, label=np.zeros(len(ids), np.int32))
        return Workload(name, parquet(f"{name}-v", vertices), parquet(f"{name}-e", columns(src=src, dst=dst, **others)))

    @property
    def tables(self) -> dict[str, Path]:
        return {"v": self.v, "e": self.e}

    @cached_property
    def _both_ways(self) -> np.ndarray:
        src, dst = (column.to_numpy() for column in pq.read_table(self.e, columns=["src", "dst"]).columns)
        return distinct(np.concatenate([src << 32 | dst, dst << 32 | src])[np.tile(src != dst, 2)])

    @property
    def symmetric_tables(self) -> dict[str, Path]:
        """What a peer needs to see the graph as undirected and simple. Making it is not counted against the peer."""

        def batches() -> Iterator[pa.RecordBatch]:
            yield from columns(src=self._both_ways >> 32, dst=self._both_ways & 0xFFFFFFFF)

        return {"v": self.v, "e": parquet(f"{self.name}-both", batches())}

    def graph(self, spark: Any, directed: bool = False, **settings: Any) -> Graph:
        vertices, edges = (spark.read.parquet(str(path)) for path in (self.v, self.e))
        return Graph(vertices, edges, vertex_label="label" if self.labelled else None, directed=directed, **settings)

    def queries(self) -> dict[str, Pattern]:
        """The paper's two kinds, of 4 to 10 vertices. A random one has a tree's edges and one more."""
        rng, labels, pairs = random.Random(0), pq.read_table(self.v)["label"].to_numpy(), self._both_ways

        def neighbours(vertex: int) -> dict[int, int]:
            around = pairs[slice(*np.searchsorted(pairs, [vertex << 32, vertex + 1 << 32]))] & 0xFFFFFFFF
            return dict(zip(around.tolist(), labels[around].tolist()))

        starts = {vertex: int(labels[vertex]) for vertex in rng.sample(range(len(labels)), 1000)}
        found = {f"depth-first {size}": depth_first_query(rng, starts, neighbours, size) for size in (4, 6, 8, 10)}
        known = np.unique(labels).tolist()
        return found | {f"random {size}": random_query(rng, known, size, size) for size in (4, 6, 8, 10)}


def rmat(vertices: int = 10**6, labels: int = 100) -> Workload:
    model, name = Rmat(vertices, 8 * vertices, labels), f"rmat-{vertices}-{labels}"
    v = parquet(f"{name}-v", map(model.vertex_chunk, range(model.chunks(model.vertices))))
    return Workload(name, v, parquet(f"{name}-e", map(model.edge_chunk, range(model.chunks(model.edges)))), labels > 1)


def wiki_vote() -> Workload:
    return Workload.of_edges("wiki-vote", *np.loadtxt(DATA / "snap" / "Wiki-Vote.txt", np.int64).T)


def cnr() -> Workload:
    ends = pq.read_table(DATA / "cnr-2000" / "edges.parquet").columns[:2]
    return Workload.of_edges("cnr-2000", *(column.to_numpy().astype(np.int64) for column in ends))


def wiki_vote_patterns() -> dict[str, tuple[str, int]]:
    """The five that the peers are given, and then the house and the wheel, each with its published count."""
    rows = (row for row in answers("snap") if row["graph"] == "Wiki-Vote.txt")
    return {row["name"]: (row["pattern"], int(row["occurrences"])) for row in rows}


def built(graph: Graph) -> Timing:
    return once(lambda: graph._state.built)


def warm_up(spark: Any) -> None:
    """Start the workers and let the JVM compile, on another graph, so that no suite's first figure holds that."""
    with rmat(20_000, 20).graph(spark) as graph:
        for strategy in ("auto", "stwig", "replicated", "psgl", "stwig"):
            graph.count(TRIANGLE, strategy=strategy)
            listed(graph, "(a:1)--(b:2)--(c:3)", strategy)


def listed(graph: Graph, pattern: str | Pattern, strategy: str = "auto") -> object:
    return listing_answer(graph.match(pattern, limit=LIMIT, strategy=strategy).collect())


def consumed(table: Any) -> tuple[int, int]:
    """The number of rows, and a checksum of every column."""
    return tuple(table.select(sql.count("*"), sql.sum(sql.hash(*table.columns))).first())
