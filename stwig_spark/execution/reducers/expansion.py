"""The vertices within some hops of others: of new edges, of a path's rare end, or of the changes in a scan's log."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Generic, TypeVar

import numpy as np

from stwig_spark.planner.choice import ends_of_one_path, most_expanded
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.runtime.stages import Broadcast
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import NoRows
from stwig_spark.storage.blocks.arrays import KeyMasks, merged_masks, unseen
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT
from stwig_spark.storage.blocks.partition import ScanOptions
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes

State = TypeVar("State")
_NONE = merged_masks([])


@dataclass
class Expansion(Generic[State]):
    """A breadth-first search whose vertices each have a mask, of which only the new bits go on.

    A state tells where in the pattern a vertex was reached, if that matters.
    """

    most_keys: float
    reached: dict[State, KeyMasks] = field(default_factory=dict)
    frontiers: dict[State, KeySet] = field(default_factory=dict)

    def advance(self, arrived: Mapping[State, Sequence[KeyMasks]]) -> bool:
        """Take in one hop. Says whether there is still room for all that has been reached."""
        self.frontiers = {}
        for state, pieces in arrived.items():
            new = unseen(merged_masks(pieces), self.reached.get(state, _NONE))
            self.reached[state] = merged_masks([self.reached.get(state, _NONE), new])
            if len(new.keys):
                self.frontiers[state] = KeySet(new.keys, new.masks[:, 0])
        return sum(len(reached.keys) for reached in self.reached.values()) <= self.most_keys


@dataclass(frozen=True)
class _Hop:
    origins: Callable[[PartitionReader], KeyMasks]  # those that a partition owns
    test: EdgeTest | None  # None goes nowhere
    vertex: int | None  # if given, an edge is followed only from this pattern vertex's candidates
    most_keys: float

    def taken(self, frontier: Broadcast[KeySet] | None, reader: PartitionReader) -> KeyMasks | None:
        """From this partition's part of the frontier, or at first from the origins, which are then among the result."""
        if frontier:
            known = reader.task.read(frontier)
            assert known.masks is not None
            near = KeyMasks(known.keys, known.masks[:, None]).of(reader.owns(known.keys))
        else:
            near = self.origins(reader)
        labels: LabelCodes = None
        roots: np.ndarray | None = near.keys
        if self.vertex is not None:
            labels, roots = reader.query.vertices[self.vertex].labels, reader.roots(self.vertex, near.keys)
        further = reader.partition.edges(labels, roots, self.test) if self.test else ()
        found = merged_masks([_NONE if frontier else near, *(relation.inherited(near) for relation in further)])
        return found if len(found.keys) <= self.most_keys else None


def _expanded(
    source: BlockSource, bindings: Bindings, name: str, hop: _Hop, hops: int | None, most_keys: float
) -> KeyMasks | None:
    """None if the neighbourhood is too wide, or has no bound and is too deep."""
    expansion = Expansion[None](most_keys)
    frontier: Broadcast[KeySet] | None = None
    for number in range(1, (source.tuning.expansion_hops if hops is None else max(hops, 1)) + 1):
        uses = [frontier] if frontier else []
        pieces = source.superstep(f"expand {name} {number}", partial(hop.taken, frontier), bindings, *uses)
        if any(piece is None for piece in pieces) or not expansion.advance({None: pieces}):
            return None
        if not expansion.frontiers or number >= (inf if hops is None else hops):
            return expansion.reached[None]
        frontier = source.runtime.broadcast(expansion.frontiers[None])
    return None


def expand(source: BlockSource, bindings: Bindings) -> Bindings:
    return (_near_the_rare_end if source.query.paths else _near_new_edges)(source, bindings)


def _near_new_edges(source: BlockSource, bindings: Bindings) -> Bindings:
    """A new row lies within a few hops of a delta edge. Each passes a bit to all that are so near."""
    query = source.query
    radius = max(max(query.distances(edge.ends).values()) for edge in query.positive_edges)
    codes = [edge.test.labels for edge in query.positive_edges]
    labels = None if None in codes else tuple(sorted({code for some in codes for code in some or ()}))
    test = EdgeTest(OUT | IN, labels) if radius else None
    hop = _Hop(partial(_ends_of_new_edges, labels), test, None, source.keys_per_partition)
    if not (near := _expanded(source, bindings, "around the new edges", hop, radius, source.tuning.binding_keys)):
        return bindings
    bindings = source.narrow(bindings, dict.fromkeys(range(len(query.vertices)), near.keys))
    return replace(bindings, delta_neighbourhood=KeySet(near.keys, near.masks[:, 0]))


def _ends_of_new_edges(labels: LabelCodes, reader: PartitionReader) -> KeyMasks:
    """With the same bit at both ends of an edge."""
    pieces, test = [], EdgeTest(OUT | IN | LOOP, labels, filter=reader.query.delta_filter)
    for relation in reader.partition.edges(None, None, test):
        roots = np.repeat(relation.roots, relation.counts)
        mixed = (roots + relation.leaves).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        pieces.append(KeyMasks(roots, (np.uint64(1) << (mixed >> np.uint64(58))).view(np.int64)[:, None]))
    return merged_masks(pieces)


def _near_the_rare_end(source: BlockSource, bindings: Bindings) -> Bindings:
    """So that the rest of a large graph does not travel."""
    estimates, paths = source.estimate(bindings), source.query.paths
    ends = ends_of_one_path(estimates)
    assert paths and ends
    (leg,), (start, _, edge), most = paths.legs, ends, most_expanded(estimates, source.tuning)
    hops = leg.repeats[1] if leg.repeats[1] is not None and leg.repeats[1] <= source.tuning.expansion_hops else None
    hop = _Hop(partial(_candidates, start), edge.test, edge.source, most)
    if not (near := _expanded(source, bindings, "from the rare end", hop, hops, most)):
        return bindings
    if not len(near.keys):
        raise NoRows
    source.trace.note(within_reach=len(near.keys))
    bindings = bindings.narrowed(dict.fromkeys((leg.left, leg.right, *leg.vertices), near.keys), int(most))
    counts = source.superstep("count the edges within reach", partial(_edges, edge), bindings)
    return replace(bindings, edges_seen={edge.number: sum(counts)})


def _candidates(vertex: int, reader: PartitionReader) -> KeyMasks:
    keys = np.sort(reader.candidates(vertex))
    return KeyMasks(keys, np.ones((len(keys), 1), np.int64))


def _edges(edge: QueryEdge, reader: PartitionReader) -> int:
    labels, leaves = reader.query.vertices[edge.source].labels, reader.leaves(edge.target)
    relations = reader.partition.edges(labels, reader.roots(edge.source), edge.test, leaves, ScanOptions(columns=()))
    return sum(len(relation.leaves) for relation in relations)
