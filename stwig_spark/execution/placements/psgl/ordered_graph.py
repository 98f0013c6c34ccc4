"""The ordered graph (section 3): each partition's adjacency, in ids that sort by degree."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.kernels.adjacency import EdgeList
from stwig_spark.kernels.grouping import sort_groups
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.traversal import Adjacencies
from stwig_spark.runtime import wire
from stwig_spark.search.fragment import delta_flags, delta_pairs
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.storage.blocks.arrays import KeyTable, among, bucketed, distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.blocks.degrees import CLASS_DEGREES, degree_classes, owned_degrees
from stwig_spark.storage.blocks.partition import ScanOptions


@dataclass(frozen=True)
class IdFormat:
    partition_bits: int
    index_bits: int
    dtype: str  # the narrowest that holds an id, for messages

    def least_id(self, degree: int) -> int:
        return int(degree_classes(degree)) << self.partition_bits + self.index_bits

    def partitions(self, ids: np.ndarray) -> np.ndarray:
        return ids & (1 << self.partition_bits) - 1

    def indexes(self, ids: np.ndarray) -> np.ndarray:
        return ids >> self.partition_bits & (1 << self.index_bits) - 1


@dataclass(frozen=True)
class Inputs:
    """What one traversal reads."""

    edges: tuple[QueryEdge, ...]  # per adjacency, one that it leads along
    adjacencies: Adjacencies
    loops: tuple[QueryEdge, ...]  # these are not traversed; they only limit candidates
    classes: tuple[Hashable, ...]


def _pairs_key(edge: QueryEdge) -> Hashable:
    """Equal for edges that have the same pairs, given the same candidates."""
    return edge.test, edge.delta_only, edge.delta_only and edge.element is not None


def inputs_of(query: Query, classes: Sequence[Hashable]) -> Inputs:
    loops = tuple(edge for edge in query.edges if edge.is_loop)
    classes = tuple(
        (kind, frozenset((_pairs_key(loop), loop.negated) for loop in loops if loop.source == vertex))
        for vertex, kind in enumerate(classes)
    )
    alike: dict[Hashable, list[QueryEdge]] = {}
    both_ways = [query.leaving(end, edge) for edge in query.edges if not edge.is_loop for end in edge.ends]
    for edge in both_ways:
        alike.setdefault((classes[edge.source], classes[edge.target], _pairs_key(edge)), []).append(edge)
    numbers = {edge: number for number, group in enumerate(alike.values()) for edge in group}
    edges = tuple(group[0] for group in alike.values())
    return Inputs(edges, {edge: numbers[edge] for edge in both_ways}, loops, classes)


@dataclass(frozen=True)
class Ordered:
    keys: np.ndarray
    ids: np.ndarray
    candidates: dict[int, np.ndarray]  # ids, per pattern vertex
    offsets: np.ndarray
    targets: np.ndarray


def degree_census(reader: PartitionReader) -> np.ndarray:
    _, degrees = owned_degrees(reader.partition.blocks)
    return np.bincount(degree_classes(degrees), minlength=len(CLASS_DEGREES))


class _Owner:
    def __init__(self, reader: PartitionReader, inputs: Inputs, form: IdFormat) -> None:
        self.reader, self.inputs = reader, inputs
        self.table, degrees = owned_degrees(reader.partition.blocks)
        self.ids = degree_classes(degrees) << form.index_bits | np.arange(len(degrees))
        self.ids = self.ids << form.partition_bits | reader.task.partition
        self._found: dict[Hashable, np.ndarray] = {}

    def pairs(self, edge: QueryEdge, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, the index of its target, which is here, and the key of its source."""
        reader, back = self.reader, self.reader.query.leaving(edge.target, edge)
        options = ScanOptions(delta_filter=reader.query.delta_filter if edge.delta_only else None)
        relations = list(reader.partition.edges(None, targets, back.test, reader.leaves(edge.source), options))
        fars = joined((np.repeat(self.table.find(piece.roots), piece.counts) for piece in relations), np.int32)
        nears = joined(piece.leaves for piece in relations)
        if edge.delta_only:
            numbers, named = KeyTable(len(nears)), edge.element is not None
            pairs = delta_pairs(EdgeList(fars, numbers.add(nears), False), delta_flags(relations), named)
            fars, nears = pairs.sources, numbers.keys[pairs.targets]
        return fars, nears

    def candidates(self, vertex: int) -> np.ndarray:
        vertex_class = self.inputs.classes[vertex]
        if vertex_class not in self._found:
            keys = self.reader.candidates(vertex)
            for loop in self.inputs.loops:
                if loop.source == vertex:
                    _, having = self.pairs(loop, keys)
                    keys = keys[among(keys, distinct(having)) != loop.negated]
            self._found[vertex_class] = keys
        return self._found[vertex_class]


class _Neighbours(NamedTuple):
    adjacency: int
    keys: np.ndarray  # of the receiver's vertices
    ids: np.ndarray  # of a neighbour of each


def introduce(inputs: Inputs, form: IdFormat, reader: PartitionReader) -> Iterator[tuple[int, Any]]:
    """Every candidate tells its neighbours its id, so an adjacency holds only vertices that pass their tests."""
    owner, partitions = _Owner(reader, inputs, form), reader.partitions
    ids = owner.ids.astype(form.dtype)
    for number, edge in enumerate(inputs.edges):
        fars, nears = owner.pairs(edge, owner.candidates(edge.target))
        for partition, rows in rows_by_group(owners_of(nears, partitions), partitions):
            yield partition, _Neighbours(number, nears[rows], ids[fars[rows]])


def order_partition(inputs: Inputs, form: IdFormat, reader: PartitionReader) -> list[Any]:
    owner = _Owner(reader, inputs, form)
    count, table = len(owner.ids), owner.table
    offsets = np.zeros((len(inputs.edges), count + 1), np.int64)
    lists: list[np.ndarray] = []
    for number, edge in enumerate(inputs.edges):
        received = [item for item in reader.task.shuffle_input if item.adjacency == number]
        nears = joined((table.find(item.keys) for item in received), np.int32)
        allowed = np.zeros(count, bool)
        allowed[table.find(owner.candidates(edge.source))] = True
        bounds, order = bucketed(np.where(allowed[nears], nears, count), count + 1)
        targets = joined(item.ids for item in received)[order[: bounds[count]]].astype(np.int64, copy=False)
        sort_groups(bounds[:-1].copy(), targets.reshape(-1, 1))
        # Parallel edges in different segments arrive more than once.
        first = np.ones(len(targets) + 1, bool)
        first[1:-1] = targets[1:] != targets[:-1]
        first[bounds[:-1]] = True
        offsets[number] = (np.cumsum(first) - 1)[bounds[:-1]] + sum(map(len, lists))
        lists.append(targets[first[:-1]])
    by_class = {kind: owner.ids[table.find(owner.candidates(vertex))] for vertex, kind in enumerate(inputs.classes)}
    candidates = {vertex: by_class[kind] for vertex, kind in enumerate(inputs.classes)}
    return wire.dump(Ordered(table.keys, owner.ids, candidates, offsets, joined(lists)))
