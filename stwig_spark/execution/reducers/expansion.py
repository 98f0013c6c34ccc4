"""What comes before every strategy: rule out the impossible, and keep to the delta's neighbourhood."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.runtime.stages import Broadcast
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import Context, NoRows
from stwig_spark.storage.blocks.arrays import KeyMasks, merged_masks
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes, Relation


def is_impossible(context: Context) -> bool:
    """Whether the counts alone show that there is no row to find."""
    query, estimates = context.query, context.estimate(context.seeds)
    filters = [query.delta_filter, *(edge.test.filter for edge in query.positive_edges)]
    return (
        not all(estimates.candidates)
        or not all(map(estimates.edges, query.positive_edges))
        or not all(estimates.passing[number] for number in filters if number is not None)
        or (query.delta_filter is not None and not query.deltas)
        or context.sink.limit == 0
    )


def first_bindings(context: Context) -> Bindings:
    query, bindings = context.query, context.seeds
    if is_impossible(context):
        raise NoRows
    require_absent_edges(context)
    if query.delta_filter is None or len(query.components) > 1 or not (near := _delta_neighbourhood(context)):
        return bindings
    bindings = context.narrow(bindings, dict.fromkeys(range(len(query.vertices)), near.keys))
    return replace(bindings, delta_neighbourhood=near)


def require_absent_edges(context: Context) -> None:
    if context.query.absent and any(context.superstep("look for negated edges", _has_absent_edge, context.seeds)):
        raise NoRows


def _has_absent_edge(reader: PartitionReader) -> bool:
    absent, partition = reader.query.absent, reader.partition
    return any(True for edge in absent for _ in partition.edges(edge.source_labels, None, edge.test))


def _delta_neighbourhood(context: Context) -> KeyMasks | None:
    """A new row lies within a few hops of a delta edge. Each passes a bit to all so near. None if they are many."""
    query = context.query
    radius = max(max(query.distances(edge.ends).values()) for edge in query.positive_edges)
    codes = [edge.test.labels for edge in query.positive_edges]
    labels = None if None in codes else tuple(sorted({code for some in codes for code in some or ()}))
    near: KeyMasks | None = None
    supersteps = max(radius, 1)
    for hop in range(supersteps):
        known = None if near is None else context.runtime.broadcast(near)
        step = partial(_widen, labels, radius > 0, context.keys_per_partition, known)
        uses = [known] if known else []
        pieces = context.superstep(f"expand around the new edges {hop + 1}/{supersteps}", step, context.seeds, *uses)
        if any(piece is None for piece in pieces):
            return None
        near = merged_masks(pieces)
    return near if near and len(near.keys) <= context.tuning.binding_keys else None


def _widen(
    labels: LabelCodes, goes_on: bool, most_keys: int, known: Broadcast[KeyMasks] | None, reader: PartitionReader
) -> KeyMasks | None:
    """This partition's part of what is `known`, or else of the delta's ends, and one hop more."""
    if known:
        near = reader.task.read(known)
        near = near.of(reader.owns(near.keys))
    else:
        delta = EdgeTest(OUT | IN | LOOP, labels, filter=reader.query.delta_filter)
        near = merged_masks([_edge_bits(relation) for relation in reader.partition.edges(None, None, delta)])
    further = reader.partition.edges(None, near.keys, EdgeTest(OUT | IN, labels)) if goes_on else ()
    found = merged_masks([near, *(relation.inherited(near) for relation in further)])
    return found if len(found.keys) <= most_keys else None


def _edge_bits(relation: Relation) -> KeyMasks:
    """The same bit at both ends of an edge."""
    roots = np.repeat(relation.roots, relation.counts)
    mixed = (roots + relation.leaves).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return KeyMasks(roots, (np.uint64(1) << (mixed >> np.uint64(58))).view(np.int64)[:, None])
