"""From PSgL's finished matches to counts and rows.

A partial match holds ids only. The partition that finishes it asks the owners for the keys, columns and
named edges, and the shared search adds those to the row.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.placements.psgl.expander import Counts, Metrics, Partials, TraversalSetup
from stwig_spark.kernels.expansion import FINISHED
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, list_scans
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime import wire
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.planning import plan_completions
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, joined, rows_by_group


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
