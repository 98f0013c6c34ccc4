"""SUMMA's two indexes.

The local one lists the centres of every triple of neighbour labels that includes a rare label; as many labels
count as rare as its size allows. The global one has each vertex's depth in a forest of shortest-path trees,
grown at once from sampled roots. Two vertices are at least as far apart as their depths differ. The paper
prunes by an upper bound on distance instead, which loses matches.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.kernels.neighbourhoods import MOST_LABELS, RANK_BITS, list_triples
from stwig_spark.runtime.stages import Persisted, Stage, Task
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyTable, bucketed, distinct, owners_of, rows_by_group, spans
from stwig_spark.storage.blocks.layout import Block
from stwig_spark.storage.blocks.segments import BuiltGraph, Index
from stwig_spark.storage.spath_index import label_ranks

PASSES = 4
FARTHER = PASSES + 1  # the depth of all that the passes did not reach
HUB = -1
_VERTICES_PER_ROOT = 256
_GRAPH_BYTES_PER_CENTRE = 12
_LEAST_CENTRES = 1 << 20


class _OwnDepths(NamedTuple):
    depths: np.ndarray


def triple_code(ranks: tuple[int, ...]) -> int:
    least, middle, greatest = sorted(ranks)
    return (least << RANK_BITS | middle) << RANK_BITS | greatest


def _triples(block: Block, ranks: np.ndarray, rare: int, room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    roots, chosen = block.distinct_neighbours(loops=True)
    offsets = np.searchsorted(roots, np.arange(len(block.keys) + 1))
    totals, codes, centres = (np.zeros(len(ranks), np.int64), np.empty(room, np.int64), np.empty(room, np.int32))
    around = ranks[block.tag_table[2]][block.tags[chosen]]
    filled = list_triples(offsets, around, rare, np.zeros(2 * MOST_LABELS, np.int64), totals, codes, centres)
    return totals, codes[:filled], centres[:filled]


def _depths(block: Block, number: int, shuffle_input: list[Any]) -> np.ndarray:
    if not number:
        depths = np.full(len(block.keys), FARTHER, np.uint8)
        depths[block.by_key[::_VERTICES_PER_ROOT]] = 0
        return depths
    depths = next(item.depths for item in shuffle_input if isinstance(item, _OwnDepths)).copy()
    table = KeyTable.of(block.keys)
    for reached in (table.find(item) for item in shuffle_input if not isinstance(item, _OwnDepths)):
        depths[reached] = np.minimum(depths[reached], number)
    return depths


def _grow(blocks: Persisted, number: int, task: Task) -> Iterator[tuple[int, Any]]:
    block = Block.read(task.open(blocks))
    depths = _depths(block, number, task.shuffle_input)
    yield task.partition, _OwnDepths(depths)
    frontier = np.flatnonzero(depths == number)
    reached = distinct(block.neighbours[spans(block.offsets[frontier], np.diff(block.offsets)[frontier])])
    for partition, rows in rows_by_group(owners_of(reached, blocks.width), blocks.width):
        yield partition, reached[rows]


def _finish(blocks: Persisted, ranks: np.ndarray, rare: int, rooms: list[int], task: Task) -> list[Any]:
    block = Block.read(task.open(blocks))
    codes, centres = NO_KEYS, np.zeros(0, np.int32)
    if rare:
        _, codes, centres = _triples(block, ranks, rare, rooms[task.partition] + len(block.keys) + 1)
    known = distinct(codes)
    offsets, order = bucketed(KeyTable.of(known).find(codes), len(known))
    depths = _depths(block, PASSES, task.shuffle_input)
    return container.pack({"triples": known, "offsets": offsets, "centres": centres[order], "depths": depths})


def build_index(graph: BuiltGraph) -> Index:
    """The graph must be one segment."""
    (blocks,), ranks, runtime = graph.blocks, label_ranks(graph), graph.runtime
    census = graph.stage(lambda task: _triples(Block.read(task.open(blocks)), ranks, 0, 0)[0])
    totals = np.cumsum(runtime.collect("count label triples", census), axis=1)
    budget = max(graph.summary.size // _GRAPH_BYTES_PER_CENTRE, _LEAST_CENTRES)
    rare = int(np.searchsorted(totals.sum(axis=0), budget, "right"))
    senders: list[Stage] = []
    for number in range(PASSES):
        senders = [graph.stage(partial(_grow, blocks, number), senders=senders)]
    finish = partial(_finish, blocks, ranks, rare, totals[:, rare - 1].tolist())
    parts = runtime.persist("build the SUMMA index", graph.stage(finish, senders=senders))
    sizes = runtime.collect("build the SUMMA index", Stage(lambda task: len(task.open(parts)), parts.width, (parts,)))
    return Index(parts, {"rare_labels": rare, "bytes": sum(sizes)})


def centres_of(index: dict[str, np.ndarray], code: int) -> np.ndarray:
    start, end = np.searchsorted(index["triples"], [code, code + 1])
    return index["centres"][index["offsets"][start] : index["offsets"][end]]
