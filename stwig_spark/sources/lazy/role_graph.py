"""A pattern's rows as neighbour lists of keys, with their roles for labels, so that Generic Join can search them.

It counts by arithmetic and tests negations, as the edge walk does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.planner.lowering import query_by_labels
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.estimates import GraphStatistics
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Persisted, Runtime, Stage
from stwig_spark.search.slices import SliceRows, both_ways
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.role_rows import RoleRows, census, edge_batches, vertex_batches
from stwig_spark.sources.source import MatchSource, NoRows
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.blocks.segments import BuiltGraph, NewRows, add_segment
from stwig_spark.storage.blocks.selection import LabelCodes
from stwig_spark.storage.blocks.stand_ins import StandIns

# Every end has a row, so none is ever made, and no partition need ask which exist.
_NO_MISSING_ENDS = StandIns(pa.schema([]), (), 0, True, False, {}, {}, {}, None)
_BATCHES_IN_A_TASK = 4  # finding a batch's ends takes about three times its size


def on_driver(source: MatchSource, rows: SliceRows, space: Workspace) -> BlockSource:
    assert source.id_check
    runtime, making = DriverRuntime(source.runtime.settings), RoleRows(source.query, source.recorded, source.id_check)
    return _of_rows(source, runtime, runtime.persist("", Stage(lambda _: making.of_whole(rows, space), 1)))


def on_executors(source: TableSource, bindings: Bindings) -> BlockSource:
    runtime, making = source.runtime, RoleRows(source.query, source.recorded, source.id_check)
    width = source.partitions_for_lists(bindings)
    send = partial(making.to_owners, width, source.budget.task // _BATCHES_IN_A_TASK)
    senders = source.scan_by_owner(source.requests(bindings), send, width)
    with source.trace.timed(name := "send the keys to their owners"):
        source.held.append(kept := runtime.persist(name, Stage(making.of_owner, width, senders=senders)))
    with source.trace.timed("make the lists"):
        blocks = _of_rows(source, runtime, kept)
    source.held += blocks.graph.persisted
    source.trace.note(neighbour_lists="made on the executors, straight from the rows")
    return blocks


def _codes(kinds: Sequence[int], bits: int) -> LabelCodes:
    codes = tuple(code for code, roles in enumerate(kinds, 1) if roles & bits)
    return None if len(codes) == len(kinds) else codes


def _of_rows(source: MatchSource, runtime: Runtime, kept: Persisted) -> BlockSource:
    assert source.id_check
    parts, match = runtime.collect("check the ids", Stage(partial(census, kept), kept.width, (kept,))), source.match
    source.id_check.require_none([part.faults for part in parts])
    vertex_kinds = distinct(joined(part.vertex_kinds for part in parts)).tolist()
    edge_kinds = distinct(joined(part.edge_kinds for part in parts)).tolist()
    if not edge_kinds:
        raise NoRows
    # Rows that are all alike need no label, and their neighbours then need not be told of it.
    labels = [tuple(map(str, kinds)) if kinds[1:] else () for kinds in (vertex_kinds, edge_kinds)]
    lengths = sum(part.vertices for part in parts), sum(part.edges for part in parts)
    vertices, edges = (
        NewRows(Stage(partial(batches, kept, bool(known)), kept.width, (kept,)), length, 0)
        for batches, known, length in zip((vertex_batches, edge_batches), labels, lengths)
    )
    graph, _ = add_segment(
        BuiltGraph(runtime, Layout(kept.width), labels[0], labels[1]), vertices, edges, _NO_MISSING_ENDS
    )

    def codes(element: Vertex | Edge | Negation) -> LabelCodes:
        if isinstance(element, Vertex):  # a negation's free end, of which its rows' role says all
            return None
        return _codes(edge_kinds, both_ways(match.pattern.arrows.index(element)))

    query = query_by_labels(match, [_codes(vertex_kinds, 1 << at) for at in range(len(match.pattern.vertices))], codes)
    return BlockSource(graph, GraphStatistics(graph.summary), match, query, Conditions({}, {}, []), source.trace)
