"""Removing vertices and edges from a built graph. Its blocks stay as they are, and get *tombstones* beside them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.storage.blocks.arrays import KeyTable, joined
from stwig_spark.storage.blocks.layout import Block, Layout, Tombstones
from stwig_spark.storage.blocks.partition import Bitmaps
from stwig_spark.storage.blocks.segments import BuiltGraph, Segment, open_blocks
from stwig_spark.storage.blocks.summary import Summary, combined, with_counts_of

EDGES, VERTICES = 0, 1  # the numbers of the two filters


def _passing(bitmaps: Bitmaps, key: tuple[int, int, int], size: int) -> np.ndarray:
    bits = bitmaps.get(key)
    return np.zeros(size, bool) if bits is None else np.unpackbits(bits, count=size, bitorder="little").view(bool)


def _chosen_keys(blocks: tuple[Persisted, ...], sent: Any, task: Task) -> np.ndarray:
    return joined(
        block.keys[_passing(task.read(sent), (VERTICES, segment, task.partition), len(block.keys))]
        for segment, block in enumerate(open_blocks(task, blocks))
    )


class _Left(NamedTuple):
    """Flags for what a block keeps."""

    vertices: np.ndarray
    half_edges: np.ndarray


@dataclass(frozen=True)
class _Removal:
    layout: Layout
    blocks: tuple[Persisted, ...]
    implied: bool
    sent: Any  # the filters' bitmaps, and the keys of the vertices that go

    def _left(self, task: Task, blocks: Sequence[Block]) -> list[_Left]:
        bitmaps, keys = task.read(self.sent)
        gone, found = KeyTable.of(keys), []
        for segment, block in enumerate(blocks):
            vertices, half_edges = block.present, block.live_half_edges
            half_edges &= ~_passing(bitmaps, (EDGES, segment, task.partition), len(half_edges))
            if gone.count:
                vertices &= gone.find(block.keys) < 0
                half_edges &= np.repeat(vertices, np.diff(block.offsets)) & (gone.find(block.neighbours) < 0)
            found.append(_Left(vertices, half_edges))
        # A vertex that is made of an end exists for as long as it has an edge in some segment.
        of_ends = KeyTable.of(joined(block.keys[block.owned & (block.lacks_row | self.implied)] for block in blocks))
        if not of_ends.count:
            return found
        with_edges = (block.keys[block.degrees_among(left.half_edges) > 0] for block, left in zip(blocks, found))
        held = KeyTable.of(joined(with_edges))
        return [
            left._replace(vertices=left.vertices & ((of_ends.find(block.keys) < 0) | (held.find(block.keys) >= 0)))
            for block, left in zip(blocks, found)
        ]

    def tombstones(self, task: Task) -> list[Any]:
        blocks = open_blocks(task, self.blocks)
        each = zip(self.blocks, blocks, self._left(task, blocks))
        return Tombstones.pack({persisted.token: Tombstones.of(block, *left) for persisted, block, left in each})


def _summaries(blocks: tuple[Persisted, ...], before: Sequence[Summary], task: Task) -> list[Summary]:
    return [with_counts_of(earlier, block) for earlier, block in zip(before, open_blocks(task, blocks))]


def without(graph: BuiltGraph, bitmaps: Bitmaps, implied: bool, made: list[Persisted]) -> BuiltGraph:
    """The graph without what the two filters pass, and without the edges of those vertices.

    The caller holds what is added to `made`.
    """
    runtime, keys = graph.runtime, joined([])
    if any(number == VERTICES for number, _, _ in bitmaps):
        chosen = runtime.broadcast(bitmaps)
        keys = joined(
            runtime.collect("find the vertices", graph.stage(partial(_chosen_keys, graph.blocks, chosen), chosen))
        )
    sent = runtime.broadcast((bitmaps, keys))
    stage = graph.stage(_Removal(graph.layout, graph.blocks, implied, sent).tombstones, sent)
    made.append(runtime.persist("remove", stage, detach=True))
    graph = replace(graph, tombstones=made[-1], indexes={})
    before = [segment.summary for segment in graph.segments]
    counted = runtime.collect("remove", graph.stage(partial(_summaries, graph.blocks, before)))
    return replace(graph, segments=tuple(map(_recounted, graph.segments, zip(*counted))))


def _recounted(segment: Segment, parts: Sequence[Summary]) -> Segment:
    """The bytes are all still there, and the ranges still bound what is left."""
    old = segment.summary
    summary = replace(combined(parts), size=old.size, vertex_widths=old.vertex_widths, edge_widths=old.edge_widths)
    return replace(segment, summary=summary, removed=segment.removed + old.elements - summary.elements)
