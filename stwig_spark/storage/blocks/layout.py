"""The arrays of one partition of one segment of a graph.

A graph is one *segment*, plus one for each batch appended and not yet merged. An edge is held twice, as a
*half-edge* at each end, so exploring needs no remote look-up. Label 0 is "no label".
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from math import isqrt
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.explore import HalfEdges
from stwig_spark.kernels.keys import locate_keys
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import spans

# A half-edge's direction. A loop is held once.
OUT, IN, LOOP = 1, 2, 4


def column_name(number: int) -> str:
    """Users' columns go by position, since their names may hold anything."""
    return f"c{number}"


def label_fold(partitions: int) -> int:
    """Labels are taken modulo this in `Block.label_pairs`, so that a pair and a partition fit 32 bits."""
    return isqrt((1 << 32) // partitions)


@dataclass(frozen=True)
class Layout:
    """How users' ids and columns relate to the blocks."""

    partitions: int
    hashed: bool = False  # keys are hashes of ids, which are then kept as `names`; otherwise they are the ids
    salt: int = 0
    key_bits: int = 64
    # Columns that are not stored, since the keys or names give them: (column, Arrow type).
    id_column: tuple[int, str] | None = None
    end_columns: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True)
class VertexIndex:
    """A block's vertices, sorted by label and then key, which makes `labels` the label index."""

    keys: np.ndarray
    labels: np.ndarray
    by_key: np.ndarray  # the positions in order of key, but for those of vertices that have been removed
    owned: np.ndarray  # False for a vertex of an earlier segment that has edges in this one
    names: pa.Table | None

    @classmethod
    def read(cls, data: memoryview) -> Any:
        return cls.of(container.unpack(data))

    @classmethod
    def of(cls, items: dict[str, Any]) -> Any:
        return cls(**{field.name: items[field.name] for field in fields(cls) if field.name in items})

    def pieces(self) -> list[Any]:
        optional = {field.name for field in fields(self) if field.default is None}
        return container.pack(
            {name: item for name, item in vars(self).items() if item is not None or name not in optional}
        )

    @property
    def present(self) -> np.ndarray:
        """Flags for the vertices that have not been removed."""
        flags = np.zeros(len(self.keys), bool)
        flags[self.by_key] = True
        return flags

    def locate(self, keys: np.ndarray) -> np.ndarray:
        """Each key's position, or -1."""
        positions = np.empty(len(keys), np.int64)
        locate_keys(self.keys, self.by_key, keys, positions)
        return positions

    def select(self, labels: tuple[int, ...] | None, keys: np.ndarray | None = None) -> np.ndarray:
        """The positions of the vertices that have one of the labels and one of the keys; None allows any."""
        if keys is not None:
            positions = self.locate(keys)
            positions = np.sort(positions[positions >= 0])
            return positions if labels is None else positions[np.isin(self.labels[positions], labels)]
        if labels is None:
            return np.arange(len(self.keys))
        wanted = np.array(labels, np.int32)
        starts = np.searchsorted(self.labels, wanted)
        return spans(starts, np.searchsorted(self.labels, wanted, "right") - starts)


@dataclass(frozen=True)
class Block(VertexIndex):
    offsets: np.ndarray  # vertex v's half-edges are `offsets[v]:offsets[v + 1]`, sorted by neighbour and tag
    neighbours: np.ndarray  # keys
    tags: np.ndarray  # per half-edge, a column of `tag_table`
    tag_table: np.ndarray  # three rows: direction, edge label, the neighbour's label
    label_pairs: np.ndarray  # sorted codes of (source label, target label, the target's partition)
    vertex_table: pa.Table | None  # attributes, a row per vertex
    edge_table: pa.Table | None  # and per half-edge
    faults: dict[str, Any]  # what the build left out or refused
    stand_ins: np.ndarray | None = None  # flags for the vertices that lack a row, if there are any
    live: np.ndarray | None = None  # from its `Tombstones`: a bit for each half-edge that has not been removed

    @property
    def lacks_row(self) -> np.ndarray:
        return np.zeros(len(self.keys), bool) if self.stand_ins is None else self.stand_ins

    @property
    def live_half_edges(self) -> np.ndarray:
        if self.live is None:
            return np.ones(len(self.tags), bool)
        return np.unpackbits(self.live, count=len(self.tags), bitorder="little").view(bool)

    def degrees_among(self, half_edges: np.ndarray) -> np.ndarray:
        """How many of the flagged half-edges each vertex has."""
        return np.diff(np.searchsorted(np.flatnonzero(half_edges), self.offsets))

    @property
    def half_edges(self) -> HalfEdges:
        return HalfEdges(self.keys, self.offsets, self.neighbours, self.tags)

    @property
    def vertex_index(self) -> VertexIndex:
        return VertexIndex(*(getattr(self, field.name) for field in fields(VertexIndex)))

    def roots_of_half_edges(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.keys), dtype=np.int32), np.diff(self.offsets))

    def distinct_neighbours(self, loops: bool) -> tuple[np.ndarray, np.ndarray]:
        """The root and the position of one half-edge for each pair of a vertex and a neighbour."""
        roots = self.roots_of_half_edges()
        first = np.ones(len(roots), bool)
        first[1:] = (roots[1:] != roots[:-1]) | (self.neighbours[1:] != self.neighbours[:-1])
        chosen = np.flatnonzero(first if loops else first & (self.tag_table[0] != LOOP)[self.tags])
        return roots[chosen], chosen


Vertices = TypeVar("Vertices", bound=VertexIndex)


class Tombstones(NamedTuple):
    """The arrays that stand in for a block's own, once some of its vertices or edges have been removed."""

    owned: np.ndarray
    by_key: np.ndarray
    live: np.ndarray

    @staticmethod
    def of(block: Block, vertices: np.ndarray, half_edges: np.ndarray) -> Tombstones:
        """From flags for what is left."""
        live = np.packbits(np.append(half_edges, False), bitorder="little")
        return Tombstones(block.owned & vertices, block.by_key[vertices[block.by_key]], live)

    @staticmethod
    def pack(segments: Mapping[str, Tombstones]) -> list[Any]:
        """A segment goes by the token of its blocks."""
        arrays = ((token, segment._asdict()) for token, segment in segments.items())
        return container.pack(
            {f"{name} {token}": array for token, of_index in arrays for name, array in of_index.items()}
        )

    @staticmethod
    def applied(items: dict[str, Any], segment: str, block: Vertices) -> Vertices:
        """`items` are what was packed. A segment that has been made since has none."""
        names = (name for name in Tombstones._fields if hasattr(block, name) and f"{name} {segment}" in items)
        return replace(block, **{name: items[f"{name} {segment}"] for name in names})
