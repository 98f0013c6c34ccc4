"""R-MAT graphs (Chakrabarti, Zhan and Faloutsos, SDM 2004), made by the executors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.errors import UsageError, whole_number
from stwig_spark.sources.generated.chunks import CHUNK, chunked_table, chunks


@dataclass(frozen=True)
class Rmat:
    """Each chunk of rows has its own stream of random numbers, so the graph does not depend on the cluster.

    Loops are drawn again; parallel edges stay.
    """

    vertices: int
    edges: int
    labels: int = 100
    seed: int = 0
    quadrants: Sequence[float] = (0.45, 0.15, 0.15, 0.25)

    def __post_init__(self) -> None:
        for name, least in (("vertices", 2), ("edges", 0), ("labels", 1), ("seed", 0)):
            whole_number(name, getattr(self, name), least, 1 << 50)
        if len(self.quadrants) != 4 or min(self.quadrants) <= 0.001 or abs(sum(self.quadrants) - 1) > 1e-6:
            raise UsageError(f"the quadrants must be four shares over 0.001 that add up to 1, not {self.quadrants}")

    chunks = staticmethod(chunks)

    def _ends(self, random: np.random.Generator, count: int) -> np.ndarray:
        ends, (a, b, c) = np.zeros((2, count), np.int64), np.cumsum(self.quadrants[:3], dtype=np.float32)
        for _ in range((self.vertices - 1).bit_length()):
            draws = random.random(count, np.float32)
            ends <<= 1
            ends[0] |= draws >= b
            ends[1] |= (draws >= a) ^ (draws >= b) ^ (draws >= c)
        return ends[:, (ends.max(axis=0) < self.vertices) & (ends[0] != ends[1])]

    def edge_chunk(self, number: int) -> pa.RecordBatch:
        random, count = (np.random.default_rng([self.seed, 1, number]), min(CHUNK, self.edges - number * CHUNK))
        ends = np.zeros((2, 0), np.int64)
        while ends.shape[1] < count:
            ends = np.concatenate([ends, self._ends(random, count - ends.shape[1])], axis=1)
        return pa.record_batch([pa.array(np.ascontiguousarray(end)) for end in ends], names=["src", "dst"])

    def vertex_chunk(self, number: int) -> pa.RecordBatch:
        ids = np.arange(number * CHUNK, min((number + 1) * CHUNK, self.vertices))
        labels = np.random.default_rng([self.seed, 0, number]).integers(self.labels, size=len(ids), dtype=np.int32)
        return pa.record_batch([pa.array(ids), pa.array(labels)], names=["id", "label"])

    def tables(self, spark: Any) -> tuple[Any, Any]:
        """The vertices and the edges."""
        return (
            chunked_table(spark, self.vertices, self.vertex_chunk, "id long, label int"),
            chunked_table(spark, self.edges, self.edge_chunk, "src long, dst long"),
        )
