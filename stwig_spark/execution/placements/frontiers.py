"""Breadth-first search as supersteps, for a part of the graph that no host holds.

Each vertex stays with its partition, and has a bit for each source. A superstep sends the bits that are new along the
edges, merged by their receiver. Several supersteps make one Spark job. A deep graph is not worth a shuffle a hop, so
the search gives up once its frontier has long been thin.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.planner.choice import ends_of_one_path
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask, Sink
from stwig_spark.runtime import wire
from stwig_spark.runtime.stages import Broadcast, Persisted, Stage, Task
from stwig_spark.search.output import Decoder
from stwig_spark.search.paths.output import pairs_of_ends
from stwig_spark.search.paths.shortest import WORD
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import NoRows
from stwig_spark.storage.blocks.arrays import (
    NO_KEYS,
    KeyMasks,
    among,
    joined,
    joined_tables,
    merged_masks,
    owners_of,
    rows_by_group,
    unseen,
)
from stwig_spark.storage.blocks.selection import Records

_SUPERSTEPS_PER_JOB = 5
_MOST_THIN_JOBS = 2  # in a row
_ROOTS_PER_MESSAGE = 1 << 15


class _State(NamedTuple):
    """Of one partition. Both are sorted."""

    reached: KeyMasks  # by one edge or more
    frontier: KeyMasks
    advanced: int = 0  # vertices in the frontiers since the last job


@dataclass(frozen=True)
class _Search:
    start: int
    end: int
    edge: QueryEdge
    columns: tuple[int, ...]  # of the vertices, that the sink reads
    sources: Broadcast[Records]
    words: int

    def _source_bits(self, reader: PartitionReader) -> KeyMasks:
        keys = reader.task.read(self.sources).keys
        numbers, masks = np.arange(len(keys)), np.zeros((len(keys), self.words), np.int64)
        masks[numbers, numbers // WORD] = 1 << numbers % WORD
        return merged_masks([KeyMasks(keys, masks).of(reader.owns(keys))], self.words)

    def _received(self, reader: PartitionReader) -> _State:
        """The state that this partition sent itself, after the bits that the others sent."""
        pieces = reader.task.shuffle_input
        (state,) = (piece for piece in pieces if isinstance(piece, _State))
        arrived = merged_masks([piece for piece in pieces if isinstance(piece, KeyMasks)], self.words)
        if (test := reader.query.vertices[self.edge.target]).needs_owner:
            arrived = arrived.of(among(arrived.keys, np.sort(reader.partition.vertices(test, arrived.keys))))
        frontier = unseen(arrived, state.reached)
        return _State(
            merged_masks([state.reached, frontier], self.words), frontier, state.advanced + len(frontier.keys)
        )

    def superstep(
        self, earlier: Persisted | None, is_first: bool, reader: PartitionReader
    ) -> Iterator[tuple[int, Any]]:
        """The first of a job starts from the state that the `earlier` one kept, or else from the sources."""
        if not is_first:
            state = self._received(reader)
        elif earlier:
            state = wire.load(reader.task.open(earlier))._replace(advanced=0)
        else:
            state = _State(merged_masks([], self.words), self._source_bits(reader))
        yield reader.task.partition, state._replace(frontier=merged_masks([], self.words))
        labels, keys = reader.query.vertices[self.edge.source].labels, state.frontier.keys
        for start in range(0, len(keys), _ROOTS_PER_MESSAGE):
            roots = reader.roots(self.edge.source, keys[start : start + _ROOTS_PER_MESSAGE])
            relations = reader.partition.edges(labels, roots, self.edge.test)
            sent = merged_masks([relation.inherited(state.frontier) for relation in relations], self.words)
            for owner, rows in rows_by_group(owners_of(sent.keys, reader.partitions), reader.partitions):
                yield owner, sent.of(rows)

    def kept(self, reader: PartitionReader) -> list[Any]:
        return wire.dump(self._received(reader))

    def pairs(self, last: Persisted, reader: PartitionReader) -> Iterator[_Pairs]:
        paths, reached, at_sources = (
            reader.query.paths,
            wire.load(reader.task.open(last)).reached,
            self._source_bits(reader),
        )
        assert paths
        leg = paths.legs[0]
        if leg.repeats[0] == 0 and not any(test.keeps_apart(leg.left, leg.right) for test in reader.query.comparisons):
            reached = merged_masks([reached, at_sources], self.words)
        elif reader.query.keeps_apart(leg.left, leg.right):
            masks, known = reached.masks.copy(), among(at_sources.keys, reached.keys)
            masks[np.searchsorted(reached.keys, at_sources.keys[known])] &= ~at_sources.masks[known]
            reached = KeyMasks(reached.keys, masks)
        labels, roots = reader.query.vertices[self.end].labels, reader.roots(self.end, reached.keys)
        targets, sources = reader.partition.records(labels, roots, self.columns), reader.task.read(self.sources)
        keys, query = joined([sources.keys, targets.keys]), reader.query
        table = joined_tables([sources.table, targets.table])
        decoder = Decoder(len(query.vertices), len(query.names), keys, table, np.arange(len(keys)), None, NO_KEYS)
        masks = reached.masks[np.searchsorted(reached.keys, targets.keys)]
        yield _Pairs(reader.sink, decoder, (self.start, self.end), masks)


@dataclass(frozen=True)
class _Pairs(SearchTask):
    sink: Sink
    decoder: Decoder  # of the sources, and then the targets
    ends: tuple[int, int]
    masks: np.ndarray  # per target

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        sources, targets = np.split(np.arange(len(self.decoder.keys)), [len(self.decoder.keys) - len(self.masks)])
        for word, masks in enumerate(self.masks.T):
            yield from pairs_of_ends(self.sink, self.decoder, self.ends, sources[word * WORD :], targets, masks)


def _sources(vertex: int, columns: tuple[int, ...], reader: PartitionReader) -> Records:
    return reader.partition.records(reader.query.vertices[vertex].labels, reader.roots(vertex), columns)


def _progress(kept: Persisted, task: Task) -> tuple[int, int]:
    state = wire.load(task.open(kept))
    return len(state.frontier.keys), state.advanced


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan | None:
    """None if the graph turns out to be deep."""
    ends, columns = ends_of_one_path(source.estimate(bindings)), source.columns(Side.VERTEX)
    assert ends
    start, end, edge = ends
    found = source.superstep("find the sources", partial(_sources, start, columns), bindings)
    sources = Records(joined(piece.keys for piece in found), joined_tables(piece.table for piece in found))
    if not len(sources.keys):
        raise NoRows
    search = _Search(start, end, edge, columns, source.runtime.broadcast(sources), -(-len(sources.keys) // WORD))
    states: list[Persisted] = []
    try:
        if _run_supersteps(source, bindings, search, states):
            stage = source.stage(partial(search.pairs, states[-1]), bindings, search.sources, states[-1])
            temporary, states = states, []
            return DistributedPlan([stage], temporary=temporary)
        return None
    finally:
        if states:
            source.runtime.release(states)


def _run_supersteps(source: BlockSource, bindings: Bindings, search: _Search, states: list[Persisted]) -> bool:
    """Adds each job's state to `states`. Says whether the last is complete."""
    assert source.query.paths
    most, done, thin_jobs = source.query.paths.legs[0].repeats[1], 0, 0
    while thin_jobs < _MOST_THIN_JOBS:
        count = _SUPERSTEPS_PER_JOB if most is None else min(_SUPERSTEPS_PER_JOB, most - done)
        senders: list[Stage] = []
        for number in range(count):
            earlier = states[-1:] if number == 0 else []
            step = partial(search.superstep, next(iter(earlier), None), number == 0)
            senders = [source.stage(step, bindings, search.sources, *earlier, senders=senders)]
        name, done = f"supersteps {done + 1} to {done + count}", done + count
        with source.trace.timed(name):
            states.append(source.runtime.persist(name, source.stage(search.kept, bindings, senders=senders)))
            sizes = source.runtime.collect(
                name, Stage(partial(_progress, states[-1]), source.partitions, (states[-1],))
            )
        frontier, advanced = map(sum, zip(*sizes))
        source.trace.amend(results=advanced)
        if not frontier or done == most:
            return True
        thin_jobs = thin_jobs + 1 if advanced <= max(source.tuning.thin_frontier * source.most_vertices, count) else 0
    return False
