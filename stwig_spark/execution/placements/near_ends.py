"""Narrowing a path to what lies within its reach of a rare end, so that the rest of a large graph does not travel."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.runtime.stages import Broadcast
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import Context, NoRows
from stwig_spark.storage.blocks.arrays import among, distinct, joined, union_of
from stwig_spark.storage.blocks.partition import ScanOptions

_MOST_HOPS = 8  # each is a job
_MOST_SHARE = 1 / 8  # of all vertices


def near_the_rare_end(context: Context, bindings: Bindings) -> Bindings:
    """For a pattern that is one repeated edge. It gives up once the neighbourhood is too wide or too deep."""
    query, candidates = context.query, context.estimate(bindings).candidates
    assert query.paths
    legs, most = query.paths.legs, min(context.tuning.binding_keys, context.statistics.vertex_total * _MOST_SHARE)
    if len(legs) != 1 or len(legs[0].edges) != 1 or legs[0] not in query.paths.pattern.groups:
        return bindings
    (leg,) = legs
    end, near = min(zip((leg.left, leg.right), leg.vertices), key=lambda own: candidates[own[0]])
    if candidates[end] * 8 > most:
        return bindings
    edge, hops = query.leaving(near, query.edges[leg.edges[0]]), leg.repeats[1]
    reached = frontier = distinct(joined(context.superstep("find the rare end", partial(_candidates, end), bindings)))
    for hop in range(1, _MOST_HOPS + 1):
        if not len(frontier) or (hops is not None and hop > hops):
            break
        sent = context.runtime.broadcast(frontier)
        found = union_of(
            context.superstep(f"expand from the rare end {hop}", partial(_leaves, edge, most, sent), bindings, sent)
        )
        if found is None or len(found) + len(reached) > most:
            return bindings
        frontier = found[~among(found, reached)]
        reached = distinct(joined([reached, frontier]))
    else:
        if len(frontier) and hops != _MOST_HOPS:
            return bindings
    if not len(reached):
        raise NoRows
    context.trace.note(within_reach=len(reached))
    narrowed = bindings.narrowed(dict.fromkeys((leg.left, leg.right, *leg.vertices), reached), int(most))
    return replace(
        narrowed,
        edges_seen={
            edge.number: sum(context.superstep("count the edges within reach", partial(_edges, edge), narrowed))
        },
    )


def _candidates(vertex: int, reader: PartitionReader) -> np.ndarray:
    return reader.candidates(vertex)


def _leaves(
    edge: QueryEdge, most: float, frontier: Broadcast[np.ndarray], reader: PartitionReader
) -> np.ndarray | None:
    keys = reader.task.read(frontier)
    roots = reader.roots(edge.source, keys[reader.owns(keys)])
    relations = reader.partition.edges(reader.query.vertices[edge.source].labels, roots, edge.test)
    leaves = distinct(joined(relation.leaves for relation in relations))
    return leaves if len(leaves) <= most else None


def _edges(edge: QueryEdge, reader: PartitionReader) -> int:
    labels, leaves = reader.query.vertices[edge.source].labels, reader.leaves(edge.target)
    relations = reader.partition.edges(labels, reader.roots(edge.source), edge.test, leaves, ScanOptions(columns=()))
    return sum(len(relation.leaves) for relation in relations)
