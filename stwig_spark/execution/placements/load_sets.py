"""Load sets refined by the bindings: which partitions' head results can reach each bound data vertex."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial, reduce

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.load_sets import LoadSets
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.runtime.stages import Broadcast
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.arrays import KeyMasks, among, merged_masks

Reach = dict[int, KeyMasks]  # per pattern vertex: sorted keys, and for each a bit per partition


def _words(partitions: int) -> int:
    return -(-partitions // 64)


def reaching(reached: KeyMasks, keys: np.ndarray) -> np.ndarray:
    """Per key, a row of bytes with a bit for each partition that reaches it."""
    masks = np.zeros((len(keys), reached.masks.shape[1]), np.int64)
    known = among(keys, reached.keys)
    masks[known] = reached.masks[np.searchsorted(reached.keys, keys[known])]
    return masks.view(np.uint8)


def _push(
    edges: list[QueryEdge], head: int, known: Broadcast[Reach], most_keys: int, reader: PartitionReader
) -> list[KeyMasks | None]:
    number, words, pushed = reader.task.partition, _words(reader.partitions), []
    for edge in edges:
        if edge.source == head:
            keys = np.sort(reader.candidates(head))
            roots = KeyMasks(keys, np.zeros((len(keys), words), np.int64))
            roots.masks.view(np.uint8)[:, number >> 3] = 1 << (number & 7)
        else:
            roots = reader.task.read(known)[edge.source]
            roots = roots.of(reader.owns(roots.keys))
        relations = reader.partition.edges(None, roots.keys, edge.test, reader.leaves(edge.target))
        found = merged_masks([relation.inherited(roots) for relation in relations], words)
        pushed.append(found if found.masks.size <= most_keys else None)
    return pushed


def _common(left: KeyMasks, right: KeyMasks) -> KeyMasks:
    keys, masks = left.of(among(left.keys, right.keys))
    both = KeyMasks(keys, masks & right.masks[np.searchsorted(right.keys, keys)])
    return both.of(np.flatnonzero(both.masks.any(axis=1)))


def refine_load_sets(
    source: BlockSource, bindings: Bindings, load_sets: LoadSets, shipping: Collection[int]
) -> tuple[Reach, Bindings]:
    """One superstep per hop from the head. A vertex must be reached along every edge from the hop before."""
    query, hops = source.query, load_sets.hops
    depth = max((hops[vertex] for vertex in shipping if vertex in hops), default=0)
    reach: Reach = {}
    for hop in range(1, depth + 1):
        parents = {vertex for vertex in hops if hops[vertex] == hop - 1 and (hop == 1 or vertex in reach)}
        leaving = (query.leaving(end, edge) for edge in query.positive_edges for end in parents & set(edge.ends))
        edges = [edge for edge in leaving if hops[edge.target] == hop and (hop < depth or edge.target in shipping)]
        if not edges:
            break
        known = source.runtime.broadcast({parent: reach[parent] for parent in parents & reach.keys()})
        step = partial(_push, edges, load_sets.head, known, source.keys_per_partition)
        pushed = source.superstep(f"refine load sets {hop}/{depth}", step, bindings, known)
        found: dict[int, list[KeyMasks]] = {}
        for edge, pieces in zip(edges, zip(*pushed)):
            if all(piece is not None for piece in pieces):
                found.setdefault(edge.target, []).append(merged_masks(pieces, _words(source.partitions)))
        sent = [piece for pieces in pushed for piece in pieces if piece is not None]
        source.trace.amend(bytes_sent=sum(piece.keys.nbytes + piece.masks.nbytes for piece in sent))
        reach |= {vertex: reduce(_common, ways) for vertex, ways in found.items()}
        bindings = source.narrow(bindings, {vertex: reach[vertex].keys for vertex in found})
    return {vertex: found for vertex, found in reach.items() if vertex in shipping}, bindings
