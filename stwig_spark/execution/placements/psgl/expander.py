"""PSgL in one partition: a superstep, and its finished matches as counts and rows.

A partial match holds ids only. The partition that finishes it asks the owners for the keys, columns and named edges,
and the shared search adds those to the row.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import log2
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.placements.psgl.ordered_graph import IdFormat, Ordered
from stwig_spark.kernels import expansion as x
from stwig_spark.kernels.expansion import FINISHED
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, list_scans
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.planner.physical.traversal import State, Traversal
from stwig_spark.runtime import wire
from stwig_spark.runtime.stages import Broadcast, Persisted, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.kernel_state import new_choices
from stwig_spark.search.planning import plan_completions
from stwig_spark.search.running import exact_counts
from stwig_spark.settings import DISTRIBUTIONS, Settings
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.storage.blocks.arrays import (
    NO_KEYS,
    KeyTable,
    distinct,
    exact_sum,
    joined,
    rows_by_group,
    spans,
    writable,
)
from stwig_spark.storage.blocks.degrees import CLASS_DEGREES

_MOST_BUFFER_BYTES = 16 << 20


@dataclass(frozen=True)
class _Request:
    sender: int
    vertex: int
    ids: np.ndarray


@dataclass(frozen=True)
class _Reply:
    ids: np.ndarray
    keys: np.ndarray
    batch: ScanBatch


@dataclass(frozen=True)
class _Counted(SearchTask):
    """A task that the last superstep has done already."""

    counts: np.ndarray
    outputs: dict[str, np.ndarray]

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        yield Matches(self.counts, partial(pa.RecordBatch.from_pydict, self.outputs))


def _is_finished(item: Any) -> bool:
    return isinstance(item, Partials) and item.state == FINISHED


def _scans(reader: PartitionReader) -> ScanList:
    query = reader.query
    roots = {edge.number: edge.source for edge in query.named_edges.values()}
    return list_scans(query, reader.sink, roots, range(len(query.vertices)), all_records=True)


def with_requests(setup: TraversalSetup, here: int, messages: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    wanted: list[list[np.ndarray]] = [[] for _ in range(setup.traversal.vertices)]
    for partition, item in messages:
        yield partition, item
        for vertex, pieces in enumerate(wanted if _is_finished(item) else ()):
            pieces.append(distinct(item.rows[:, vertex]))
            if len(pieces) > 16:
                pieces[:] = [distinct(joined(pieces))]
    for vertex, pieces in enumerate(wanted):
        ids = distinct(joined(pieces)).astype(np.int64)
        for partition, rows in rows_by_group(setup.form.partitions(ids), setup.ordered.width):
            yield partition, _Request(here, vertex, ids[rows])


def reply(setup: TraversalSetup, reader: PartitionReader) -> Iterator[tuple[int, _Reply]]:
    scans, ordered = _scans(reader), wire.load(reader.task.open(setup.ordered))
    for item in reader.task.shuffle_input:
        if isinstance(item, _Request):
            keys = ordered.keys[setup.form.indexes(item.ids)]
            yield item.sender, _Reply(item.ids, keys, reader.scan(scans, scans.rooted_at(item.vertex), keys))


def completed(query: Query, symmetry: SymmetryConstraints, reader: PartitionReader) -> Iterator[SearchTask | Metrics]:
    received, scans, space = reader.task.shuffle_input, _scans(reader), reader.task.workspace()
    yield from (item for item in received if isinstance(item, Metrics))
    replies = [item for item in received if isinstance(item, _Reply)]
    if not replies:
        return
    ids = joined(item.ids for item in replies)
    table, keys = KeyTable(len(ids)), np.zeros(len(ids), np.int64)
    keys[table.add(ids)] = joined(item.keys for item in replies)
    fragment = number_fragment(scans, (item.batch for item in replies), reader.setup.most_vertices, space)
    blocks = (
        keys[table.find(item.rows.astype(np.int64).reshape(-1))].reshape(item.rows.shape)
        for item in filter(_is_finished, received)
    )
    yield from plan_completions(query, reader.sink, Candidates(query, scans, fragment, space), space, symmetry, blocks)


def counted(setup: TraversalSetup, reader: PartitionReader, items: Iterable[Any]) -> Iterator[SearchTask | Metrics]:
    for item in items:
        if not isinstance(item, Counts):
            yield item
        elif item.ids is None:
            yield _Counted(item.counts, {})
        else:
            keys = wire.load(reader.task.open(setup.ordered)).keys[setup.form.indexes(item.ids)]
            yield _Counted(item.counts, {output.name: keys.astype(output.arrow_type) for output in reader.sink.outputs})


@dataclass(frozen=True)
class TraversalSetup:
    """All that the tasks of one traversal share."""

    traversal: Traversal
    form: IdFormat
    ordered: Persisted
    bloom: Broadcast[np.ndarray] | None
    settings: Settings
    injective: bool
    group_key: int | None
    overlap: float

    @property
    def uses(self) -> list[Any]:
        return [self.ordered, *([self.bloom] if self.bloom else ())]


@dataclass(frozen=True)
class Partials:
    state: int  # or FINISHED
    rows: np.ndarray
    lists: np.ndarray


@dataclass(frozen=True)
class Counts:
    ids: np.ndarray | None  # of the group key, if counts are per vertex
    counts: np.ndarray


@dataclass(frozen=True)
class Metrics:
    superstep: int
    made: int
    pruned: int
    work: int
    sent: int
    bytes_sent: int


def _coalesced(shuffle_input: Iterable[Any], most: int) -> Iterator[Any]:
    """Partial matches of one state together. Each superstep would otherwise cut every message smaller again."""
    waiting: dict[int, list[Partials]] = {}
    size = 0
    for item in chain(shuffle_input, [None]):
        if isinstance(item, Partials) and item.state != x.FINISHED:
            waiting.setdefault(item.state, []).append(item)
            size += item.rows.size + item.lists.size
        elif item is not None:
            yield item
        if item is None or size > most:
            for state, parts in waiting.items():
                yield Partials(state, np.concatenate([p.rows for p in parts]), np.concatenate([p.lists for p in parts]))
            waiting, size = {}, 0


class Expander:
    def __init__(self, setup: TraversalSetup, task: Task, slices: range) -> None:
        self._setup, self._task, self._slices = setup, task, slices
        self.ordered: Ordered = wire.load(task.open(setup.ordered))
        form, partitions = setup.form, setup.ordered.width
        bloom = NO_KEYS if setup.bloom is None else task.read(setup.bloom)
        self._near = x.Neighbourhoods(
            self.ordered.offsets,
            self.ordered.targets,
            bloom,
            partitions,
            form.partition_bits,
            form.index_bits,
            CLASS_DEGREES,
            setup.overlap,
        )
        self._longest = int(np.diff(self.ordered.offsets).max(initial=1))
        self._buffer = min(setup.settings.task_memory // 16, _MOST_BUFFER_BYTES) // 8
        self._loads, self._penalties = np.zeros(partitions), np.zeros(partitions)
        self._tallies = np.zeros(x.TALLY_ENTRIES, np.int64)

    def superstep(self, number: int) -> Iterator[tuple[int, Any]]:
        """Expand what has arrived. What is finished passes on to this partition's next superstep."""
        setup, here = self._setup, self._task.partition
        shuffle_input = (
            self._task.shuffle_input
            if number
            else [Partials(0, np.zeros((1, setup.traversal.vertices), np.int64), NO_KEYS)]
        )
        sent = size = 0
        for item in _coalesced(shuffle_input, self._buffer):
            if not isinstance(item, Partials) or item.state == x.FINISHED:
                yield here, item
                continue
            state = setup.traversal.states[item.state]
            for rows in self._restarted(state, item.rows) if state.restarts else [item.rows]:
                arguments = (item.state, writable(rows, np.int64), writable(item.lists, np.int64))
                finishing = setup.traversal.counting and not state.following
                for partition, message in self._count(*arguments) if finishing else self._expand(*arguments):
                    if isinstance(message, Partials) and message.state != x.FINISHED:
                        sent, size = (sent + len(message.rows), size + message.rows.nbytes + message.lists.nbytes)
                    yield partition, message
        made, pruned, work = self._tallies.tolist()
        yield here, Metrics(number, made, pruned, work, sent, size)

    def _restarted(self, state: State, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Each row with each of this partition's candidates for the grey vertex."""
        setup, grey = self._setup, state.grey
        ids, step = self.ordered.candidates[grey], max(self._buffer // setup.traversal.vertices, 1)
        for start in range(0, len(rows) * len(ids), step):
            row, candidate = np.divmod(np.arange(start, min(start + step, len(rows) * len(ids))), len(ids))
            block = rows[row].astype(np.int64)
            block[:, grey] = ids[candidate]
            for other in set(state.mapped) - {grey}:
                ordered = {(other, grey): np.greater, (grey, other): np.less}
                tests = [test for pair, test in ordered.items() if pair in setup.traversal.constraints]
                for test in tests or ([np.not_equal] if setup.injective else []):
                    block = block[test(block[:, grey], block[:, other])]
            yield block

    def _prepare(self, number: int, rows: np.ndarray) -> tuple[x.Expansion, x.Progress]:
        setup, state = self._setup, self._setup.traversal.states[number]
        slices = self._slices if number == 0 else range(x.SLICES)
        step = x.Expansion(
            state.grey,
            np.array(state.carried, np.int64),
            state.checks,
            state.operations,
            state.rules,
            state.prepared,
            state.levels,
            state.options,
            setup.traversal.counting and not state.following,
            setup.injective,
            slices.start,
            slices.stop,
            DISTRIBUTIONS.index(setup.settings.psgl_distribution),
            setup.settings.psgl_alpha,
        )
        longest = max(self._longest, int(rows[:, list(state.carried)].max(initial=0)))
        place = np.zeros(x.PLACE_ENTRIES, np.int64)
        place[x.LEVEL] = -1
        bound, carried_at = np.zeros((2, setup.traversal.vertices), np.int64)
        lengths, positions = np.zeros((2, len(state.operations) + 1), np.int64)
        lists = np.empty((len(state.operations), longest), np.int64)
        return step, x.Progress(
            place, bound, carried_at, lengths, positions, lists, self._loads, self._penalties, self._tallies
        )

    def _emitted(self, rows: int, lists: int, counts: int, modulus: int, shared: int) -> x.Emitted:
        return x.Emitted(
            np.empty((rows, self._setup.traversal.vertices), np.int64),
            np.empty(lists, np.int64),
            np.empty(rows, np.int32),
            np.zeros(counts, np.int64),
            modulus,
            new_choices(shared, self._task.workspace()),
        )

    def _count(self, number: int, rows: np.ndarray, lists: np.ndarray) -> Iterator[tuple[int, Counts]]:
        def count(chosen: np.ndarray | None, modulus: int) -> np.ndarray:
            step, progress = self._prepare(number, rows)
            out = self._emitted(1, progress.lists.size, len(rows), modulus, progress.lists.size + 1)
            x.expand(self._near, step, rows, lists, progress, out)
            return out.counts if chosen is None else out.counts[chosen]

        setup = self._setup
        counts = exact_counts(count, setup.traversal.vertices * log2(max(self._longest, len(lists)) + 1))
        if setup.group_key is None:
            yield self._task.partition, Counts(None, np.array([exact_sum(counts)], object))
            return
        ids, counts = rows[counts > 0, setup.group_key], counts[counts > 0]
        for partition, chosen in rows_by_group(setup.form.partitions(ids), setup.ordered.width):
            yield partition, Counts(ids[chosen], counts[chosen])

    def _expand(self, number: int, rows: np.ndarray, lists: np.ndarray) -> Iterator[tuple[int, Partials]]:
        setup, state = self._setup, self._setup.traversal.states[number]
        step, progress = self._prepare(number, rows)
        listed = state.operations[state.prepared + state.levels :, x.WHITE]
        room = self._buffer + len(listed) * progress.lists.shape[1]
        out = self._emitted(max(self._buffer // setup.traversal.vertices, 1), room, 0, 0, 0)
        partitions, place = setup.ordered.width, progress.place
        while place[x.ROW] < len(rows):
            place[x.ROWS_OUT] = place[x.LISTS_OUT] = 0
            x.expand(self._near, step, rows, lists, progress, out)
            made = out.rows[: place[x.ROWS_OUT]].astype(setup.form.dtype)
            if not len(made):
                continue
            if not len(state.options):
                receivers = [self._task.partition] if state.restart is None else range(partitions)
                message = Partials(x.FINISHED if state.restart is None else state.restart, made, NO_KEYS)
                yield from ((partition, message) for partition in receivers)
                continue
            lengths = made[:, listed].sum(axis=1, dtype=np.int64)
            starts, narrow = (np.cumsum(lengths) - lengths, out.lists[: place[x.LISTS_OUT]].astype(setup.form.dtype))
            for address, chosen in rows_by_group(out.addresses[: len(made)], len(setup.traversal.states) * partitions):
                carried = narrow[spans(starts[chosen], lengths[chosen])]
                yield address % partitions, Partials(address // partitions, made[chosen], carried)
