"""STwig (Sun et al., VLDB 2012): explore, choose the head and the load sets, and join in every partition."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.execution.reducers.exploration import neighbour_partitions, stwigs_of
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.decomposition import edge_roots
from stwig_spark.planner.physical.load_sets import LoadSets, choose_head
from stwig_spark.planner.physical.matching_order import with_edges
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, ScanResult, list_scans, routed_classes
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.stages import Broadcast, Stage
from stwig_spark.search.running import Search
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.arrays import KeyMasks, among, merged_masks

Reach = dict[int, KeyMasks]  # per pattern vertex: sorted keys, and for each a bit per partition
_BATCH_BYTES = 8 << 20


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


@dataclass(frozen=True)
class _Delivery:
    scans: ScanList
    load_sets: LoadSets
    reach: Reach
    joiners: int  # partition p's head results are joined by the one with its number modulo this


def outline(source: BlockSource, bindings: Bindings) -> None:
    (stwigs, order), estimates = stwigs_of(source, bindings), source.estimate(bindings)
    rows = source.runtime.collect("look up the cluster graph", source.stage(neighbour_partitions, bindings))
    source.trace.load_sets = choose_head(source.query, stwigs, np.array(rows), estimates.candidates)
    if order:
        source.trace.add_orders([with_edges(estimates.join_graph, order)], estimated=True)


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    """Each of the head's results goes to one join, so the joins' matches are disjoint."""
    query, explored, estimates = source.query, bindings.explored, source.estimate(bindings)
    assert explored
    load_sets = choose_head(query, explored.stwigs, explored.cluster_graph, estimates.candidates)
    source.trace.load_sets = load_sets
    roots = edge_roots(query, explored.stwigs)
    scans = list_scans(query, source.sink, roots, routed_classes(query, roots, estimates.classes))
    reach: Reach = {}
    # A small load is joined once for each core, which is cheaper than to prune it for each partition.
    joiners = min(source.partitions, source.runtime.parallelism)
    unpruned = estimates.scan_bytes(scans) * max(joiners - 1, 1)
    if source.partitions > 1 and unpruned >= source.tuning.refine_bytes:
        joiners = source.partitions
        reach, bindings = refine_load_sets(source, bindings, load_sets, {scan.root for scan in scans.scans})
        estimates = source.estimate(bindings)
    delivery = source.runtime.broadcast(_Delivery(scans, load_sets, reach, joiners))
    source.trace.measure(partial(_record_load_bytes, source, bindings, delivery))
    symmetry, load = estimates.symmetry(), estimates.scan_bytes(scans)
    sending = _sending(source, bindings, scans, load, delivery)
    fits = load < source.budget.task / 8
    joining = source.stage(partial(_search, scans, symmetry, explored.order), None, senders=[sending], input_fits=fits)
    return DistributedPlan([replace(joining, width=joiners)], symmetry)


def _sending(
    source: BlockSource, bindings: Bindings, scans: ScanList, load: float, delivery: Broadcast[_Delivery]
) -> Stage:
    """A lazy stage that reads the blocks has Spark pipe all of them to it, so a small load is scanned now instead."""
    small, piped = source.tuning.small_bytes, source.graph_statistics.summary.size / source.runtime.parallelism
    if source.sink.outputs and load <= small < piped / 2:
        batches = source.superstep("collect the STwig results", lambda reader: reader.scan(scans), bindings)
        scanned = source.runtime.broadcast(batches)
        return source.stage(partial(_send, delivery, scanned), None, delivery, scanned)
    return source.stage(partial(_send, delivery, None), bindings, delivery)


def _routed(delivery: _Delivery, result: ScanResult, sender: int) -> Iterator[tuple[int, ScanResult]]:
    """Each partition of the load set, with the part of the result that its head results can reach."""
    root = delivery.scans.scans[result.scan].root
    receivers = np.unique(np.flatnonzero(delivery.load_sets.of(root)[sender]) % delivery.joiners).tolist()
    if root not in delivery.reach:
        yield from ((receiver, result) for receiver in receivers)
        return
    masks = reaching(delivery.reach[root], result.data.roots)
    wanted = np.bitwise_or.reduce(masks)
    for receiver in receivers:
        byte, bit = receiver >> 3, 1 << (receiver & 7)
        if wanted[byte] & bit:
            yield receiver, ScanResult(result.scan, result.data.of_roots(np.flatnonzero(masks[:, byte] & bit)))


def _send(
    broadcast: Broadcast[_Delivery], scanned: Broadcast[list[ScanBatch]] | None, reader: PartitionReader
) -> Iterator[tuple[int, ScanBatch]]:
    delivery, here = reader.task.read(broadcast), reader.task.partition
    one_by_one = (result for at in range(len(delivery.scans.scans)) for result in reader.scan(delivery.scans, [at]))
    waiting: dict[int, ScanBatch] = {}
    size = 0
    for result in reader.task.read(scanned)[here] if scanned else one_by_one:
        for receiver, part in _routed(delivery, result, here):
            waiting.setdefault(receiver, []).append(part)
            size += part.data.size
            if size > _BATCH_BYTES:
                yield from waiting.items()
                waiting, size = {}, 0
    yield from waiting.items()


def _measure(broadcast: Broadcast[_Delivery], reader: PartitionReader) -> list[float]:
    """The bytes that would leave this partition with no pruning, with Theorem 4, and with the refinement."""
    delivery, partitions = reader.task.read(broadcast), reader.partitions
    totals = np.zeros(3)
    for number, data in reader.scan(delivery.scans):
        root = delivery.scans.scans[number].root
        if root == delivery.load_sets.head:
            continue
        receivers = delivery.load_sets.of(root)[reader.task.partition].copy()
        receivers[reader.task.partition] = False
        refined = allowed = data.size * int(receivers.sum())
        if root in delivery.reach:
            reached = np.unpackbits(reaching(delivery.reach[root], data.roots), 1, partitions, "little")
            refined = reached[:, receivers].sum(axis=1) @ data.root_sizes()
        totals += (data.size * (partitions - 1), allowed, refined)
    return totals.tolist()


def _record_load_bytes(source: BlockSource, bindings: Bindings, delivery: Broadcast[_Delivery]) -> None:
    sizes = source.runtime.collect("measure load sets", source.stage(partial(_measure, delivery), bindings, delivery))
    source.trace.load_bytes = dict(zip(("no_pruning", "theorem_4", "refined"), map(round, np.sum(sizes, 0).tolist())))


def _search(
    scans: ScanList, symmetry: SymmetryConstraints, order: Sequence[int] | None, reader: PartitionReader
) -> Sequence[Search]:
    return reader.searches(scans, reader.task.shuffle_input, symmetry, order)
