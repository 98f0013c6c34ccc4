"""SUMMA: each region, a set of anchors, gathers the bounded graph that its matches can touch, and searches it.

An anchor is a data vertex of the start vertex. Every match has one, so the regions' matches are disjoint.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations, islice
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, list_scans, routed_classes
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.stages import Persisted, Stage
from stwig_spark.search.running import Search
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import NoRows
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import NO_KEYS, among, distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.spath_index import label_ranks
from stwig_spark.storage.summa_index import FARTHER, HUB, centres_of, triple_code

_MOST_TRIPLES = 32
_MOST_REGIONS = 16


@dataclass(frozen=True)
class _Start:
    index: Persisted
    vertex: int
    triples: tuple[int, ...]


@dataclass(frozen=True)
class _Gathering:
    start: _Start
    depths: np.ndarray  # which depths an anchor may have
    scans: ScanList
    hops: dict[int, int]
    regions: int  # per partition


class _Region(NamedTuple):
    partition: int
    number: int


class _Request(NamedTuple):
    region: _Region
    scan: int  # that reached the keys
    keys: np.ndarray


class _Gathered(NamedTuple):
    region: int | None  # None is for all
    batch: ScanBatch


def _indexed_triples(query: Query, vertex: int, ranks: np.ndarray, rare: int) -> tuple[int, ...]:
    labels = (query.vertices[neighbour].labels or () for neighbour in query.neighbours[vertex])
    around = [int(ranks[codes[0]]) for codes in labels if len(codes) == 1]
    # In a homomorphic match one data vertex may stand for all neighbours with one label.
    triples = islice(combinations(sorted(around if query.injective else set(around)), 3), _MOST_TRIPLES)
    return tuple({triple_code(triple) for triple in triples if triple[0] < rare})


def choose_start(source: BlockSource, bindings: Bindings) -> _Start:
    """The indexed vertex of least eccentricity; with none, any vertex, found in one pass over its label."""
    query, index, ranks = source.query, source.graph.indexes["summa"], label_ranks(source.graph)
    sizes = source.estimate(bindings).candidates
    starts = [
        _Start(index.parts, vertex, _indexed_triples(query, vertex, ranks, index.details["rare_labels"]))
        for vertex in range(len(query.vertices))
    ]
    best = min(
        starts,
        key=lambda start: (
            query.vertices[start.vertex].seeds is None,
            not start.triples,
            -len(hops := query.distances([start.vertex])),
            max(hops.values()),
            sizes[start.vertex],
        ),
    )
    source.trace.note(start_vertex=query.names[best.vertex])
    return best


def _located(start: _Start, vertex: int, reader: PartitionReader) -> tuple[np.ndarray, np.ndarray]:
    """The keys and depths of this partition's candidates; the start's must be centres of all its triples."""
    (block,), index = reader.partition.blocks, container.unpack(reader.task.open(start.index))
    positions = block.select(reader.query.vertices[vertex].labels, reader.roots(vertex))
    for code in start.triples if vertex == start.vertex else ():
        positions = positions[among(positions, centres_of(index, code)) | among(positions, centres_of(index, HUB))]
    return block.keys[positions], index["depths"][positions]


def _depth_census(start: _Start, reader: PartitionReader) -> list[np.ndarray]:
    located = (_located(start, vertex, reader) for vertex in range(len(reader.query.vertices)))
    return [np.bincount(depths, minlength=FARTHER + 1) for _, depths in located]


def _wanted(gathering: _Gathering, hop: int, reader: PartitionReader) -> Iterator[tuple[_Region, int, np.ndarray]]:
    """Each region's data vertices in this partition, for the pattern vertices at this hop."""
    start, hops = gathering.start, gathering.hops
    if not hop:
        keys, depths = _located(start, start.vertex, reader)
        for number, anchors in enumerate(np.array_split(keys[gathering.depths[depths]], gathering.regions)):
            yield _Region(reader.task.partition, number), start.vertex, anchors
        return
    asked: dict[_Region, dict[int, list[np.ndarray]]] = {}
    for item in reader.task.shuffle_input:
        if isinstance(item, _Request):
            asked.setdefault(item.region, {}).setdefault(item.scan, []).append(item.keys)
    for region, by_scan in asked.items():
        for vertex in (vertex for vertex in hops if hops[vertex] == hop and gathering.scans.rooted_at(vertex)):
            ways = [distinct(joined(by_scan.get(at, []))) for at in _leading_to(gathering, reader.query, vertex)]
            yield region, vertex, reduce(lambda left, right: left[among(left, right)], ways)


def _leading_to(gathering: _Gathering, query: Query, vertex: int) -> set[int]:
    """The scans that reach a vertex from the hop before."""
    scans, hops = gathering.scans, gathering.hops
    touching = (edge.number for edge in query.positive_edges if vertex in edge.ends)
    return {scans.of_edges[number] for number in touching if hops[scans.roots[number]] < hops[vertex]}


def _gather(gathering: _Gathering, hop: int, reader: PartitionReader) -> Iterator[tuple[int, Any]]:
    scans, partitions = gathering.scans, reader.partitions
    roots = [vertex for vertex in gathering.hops if scans.rooted_at(vertex)]
    onward = {number for vertex in roots for number in _leading_to(gathering, reader.query, vertex)}
    for region, vertex, keys in _wanted(gathering, hop, reader):
        if batch := reader.scan(scans, scans.rooted_at(vertex), keys):
            yield region.partition, _Gathered(region.number, batch)
        for number, data in batch:
            leaves = distinct(data.leaves) if number in onward else NO_KEYS  # type: ignore[union-attr]
            for partition, rows in rows_by_group(owners_of(leaves, partitions), partitions):
                yield partition, _Request(region, number, leaves[rows])
    elsewhere = [number for number, scan in enumerate(scans.scans) if scan.root not in gathering.hops]
    if not hop and (batch := reader.scan(scans, elsewhere)):
        yield from ((partition, _Gathered(None, batch)) for partition in range(partitions))


def _search(scans: ScanList, symmetry: SymmetryConstraints, reader: PartitionReader) -> Iterator[Search]:
    batches: dict[int | None, list[ScanBatch]] = {None: []}
    for item in reader.task.shuffle_input:
        if isinstance(item, _Gathered):
            batches.setdefault(item.region, []).append(item.batch)
    common = batches.pop(None)
    for batch in batches.values():
        yield from reader.searches(scans, batch + common, symmetry)


def _anchor_depths(source: BlockSource, bindings: Bindings, start: _Start, hops: dict[int, int]) -> np.ndarray:
    """The depths that lie near enough to some candidate of every pattern vertex."""
    counted = source.superstep("find the anchors", partial(_depth_census, start), bindings, start.index)
    census, gaps = np.sum(counted, axis=0), np.abs(np.subtract.outer(*[np.arange(FARTHER + 1)] * 2))
    depths = np.all([((gaps <= hop) & (census[vertex] > 0)).any(axis=1) for vertex, hop in hops.items()], axis=0)
    anchors = {
        "by label": int(source.estimate(bindings).candidates[start.vertex]),
        "by triples": int(census[start.vertex].sum()),
        "by depth": int(census[start.vertex] @ depths),
    }
    source.trace.note(summa_anchors=anchors)
    if not anchors["by depth"]:
        raise NoRows
    return depths


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    query, estimates, start = source.query, source.estimate(bindings), choose_start(source, bindings)
    hops = query.distances([start.vertex])
    depths = _anchor_depths(source, bindings, start, hops)
    nearness = {vertex: at for at, vertex in enumerate(hops)}
    roots = {edge.number: min(edge.ends, key=lambda end: nearness.get(end, len(hops))) for edge in query.edges}
    scans = list_scans(query, source.sink, roots, routed_classes(query, roots, estimates.classes))
    share = estimates.scan_bytes(scans) / source.partitions
    regions = min(ceil(4 * share / source.budget.task) or 1, _MOST_REGIONS)
    source.trace.note(batches=regions * source.partitions)
    gathering = _Gathering(start, depths, scans, hops, regions)
    stages: list[Stage] = []
    for hop in range(1 + max(hops.get(scan.root, 0) for scan in scans.scans)):
        uses = [] if hop else [start.index]
        stages.append(source.stage(partial(_gather, gathering, hop), bindings, *uses, senders=stages[-1:]))
    symmetry = estimates.symmetry()
    return DistributedPlan([source.stage(partial(_search, scans, symmetry), None, senders=stages)], symmetry)
