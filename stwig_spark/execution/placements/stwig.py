"""STwig (Sun et al., VLDB 2012): explore, choose the head and the load sets, and join in every partition."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stwig_spark.execution.placements.load_sets import Reach, reaching, refine_load_sets
from stwig_spark.execution.reducers import signatures
from stwig_spark.execution.reducers.exploration import Explored, explore
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.decomposition import edge_roots
from stwig_spark.planner.physical.load_sets import LoadSets, choose_head
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, ScanResult, list_scans, routed_classes
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.stages import Broadcast, Stage
from stwig_spark.search.running import Search
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import Context, DistributedPlan

_BATCH_BYTES = 8 << 20


@dataclass(frozen=True)
class _Routes:
    scans: ScanList
    load_sets: LoadSets
    reach: Reach
    joiners: int  # partition p's head results are joined by the one with its number modulo this


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    return join(context, explore(context, signatures.filter_if_it_pays(context, bindings)))


def join(context: Context, explored: Explored, order: Sequence[int] | None = None) -> DistributedPlan:
    """Each of the head's results goes to one join, so the joins' matches are disjoint."""
    query, bindings, estimates = context.query, explored.bindings, context.estimate(explored.bindings)
    load_sets = choose_head(query, explored.stwigs, explored.cluster_graph, estimates.candidates)
    context.trace.load_sets = load_sets
    roots = edge_roots(query, explored.stwigs)
    scans = list_scans(query, context.sink, roots, routed_classes(query, roots, estimates.classes))
    reach: Reach = {}
    # A small load is joined once for each core, which is cheaper than to prune it for each partition.
    joiners = min(context.partitions, context.runtime.parallelism)
    unpruned = estimates.scan_bytes(scans) * max(joiners - 1, 1)
    if context.partitions > 1 and (context.analyze or unpruned >= context.tuning.refine_bytes):
        joiners = context.partitions
        reach, bindings = refine_load_sets(context, bindings, load_sets, {scan.root for scan in scans.scans})
        estimates = context.estimate(bindings)
    routes = context.runtime.broadcast(_Routes(scans, load_sets, reach, joiners))
    if context.analyze:
        sizes = context.runtime.collect("measure load sets", context.stage(partial(_measure, routes), bindings, routes))
        totals = map(round, np.sum(sizes, axis=0).tolist())
        context.trace.load_bytes = dict(zip(("no_pruning", "theorem_4", "refined"), totals))
    symmetry, load = estimates.symmetry(), estimates.scan_bytes(scans)
    sending = _sending(context, bindings, scans, load, routes)
    fits = load < context.settings.task_memory / 8
    joining = context.stage(partial(_search, scans, symmetry, order), None, senders=[sending], input_fits=fits)
    return DistributedPlan([replace(joining, width=joiners)], symmetry)


def _sending(context: Context, bindings: Bindings, scans: ScanList, load: float, routes: Broadcast[_Routes]) -> Stage:
    """A lazy stage that reads the blocks has Spark pipe all of them to it, so a small load is scanned now instead."""
    tuning, piped = context.tuning, context.statistics.summary.size / context.runtime.parallelism
    if context.sink.outputs and piped > tuning.piped_bytes and load <= tuning.gather_bytes:
        batches = context.superstep("collect the STwig results", lambda reader: reader.scan(scans), bindings)
        scanned = context.runtime.broadcast(batches)
        return context.stage(partial(_send, routes, scanned), None, routes, scanned)
    return context.stage(partial(_send, routes, None), bindings, routes)


def _routed(routes: _Routes, result: ScanResult, sender: int) -> Iterator[tuple[int, ScanResult]]:
    """Each partition of the load set, with the part of the result that its head results can reach."""
    root = routes.scans.scans[result.scan].root
    receivers = np.unique(np.flatnonzero(routes.load_sets.of(root)[sender]) % routes.joiners).tolist()
    if root not in routes.reach:
        yield from ((receiver, result) for receiver in receivers)
        return
    masks = reaching(routes.reach[root], result.data.roots)
    wanted = np.bitwise_or.reduce(masks)
    for receiver in receivers:
        byte, bit = receiver >> 3, 1 << (receiver & 7)
        if wanted[byte] & bit:
            yield receiver, ScanResult(result.scan, result.data.of_roots(np.flatnonzero(masks[:, byte] & bit)))


def _send(
    broadcast: Broadcast[_Routes], scanned: Broadcast[list[ScanBatch]] | None, reader: PartitionReader
) -> Iterator[tuple[int, ScanBatch]]:
    routes, here = reader.task.read(broadcast), reader.task.partition
    one_by_one = (result for at in range(len(routes.scans.scans)) for result in reader.scan(routes.scans, [at]))
    waiting: dict[int, ScanBatch] = {}
    size = 0
    for result in reader.task.read(scanned)[here] if scanned else one_by_one:
        for receiver, part in _routed(routes, result, here):
            waiting.setdefault(receiver, []).append(part)
            size += part.data.size
            if size > _BATCH_BYTES:
                yield from waiting.items()
                waiting, size = {}, 0
    yield from waiting.items()


def _measure(broadcast: Broadcast[_Routes], reader: PartitionReader) -> list[float]:
    """The bytes that would leave this partition with no pruning, with Theorem 4, and with the refinement."""
    routes, partitions = reader.task.read(broadcast), reader.partitions
    totals = np.zeros(3)
    for number, data in reader.scan(routes.scans):
        root = routes.scans.scans[number].root
        if root == routes.load_sets.head:
            continue
        receivers = routes.load_sets.of(root)[reader.task.partition].copy()
        receivers[reader.task.partition] = False
        refined = allowed = data.size * int(receivers.sum())
        if root in routes.reach:
            reached = np.unpackbits(reaching(routes.reach[root], data.roots), 1, partitions, "little")
            refined = reached[:, receivers].sum(axis=1) @ data.root_sizes()
        totals += (data.size * (partitions - 1), allowed, refined)
    return totals.tolist()


def _search(
    scans: ScanList, symmetry: SymmetryConstraints, order: Sequence[int] | None, reader: PartitionReader
) -> Sequence[Search]:
    return reader.searches(scans, reader.task.shuffle_input, symmetry, order)
