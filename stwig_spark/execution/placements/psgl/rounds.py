"""PSgL on the driver: choose the first vertex, order the graph, build the Bloom filter, and plan the rounds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.errors import UsageError
from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.execution.placements.psgl import expander, ordered_graph
from stwig_spark.execution.placements.psgl.expander import Expander, Metrics, TraversalSetup
from stwig_spark.execution.placements.psgl.ordered_graph import IdFormat, Inputs
from stwig_spark.kernels.expansion import SLICES, fill_bloom
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.costs import least_psgl_memory
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.scans import carried_columns
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, symmetry_constraints
from stwig_spark.planner.physical.traversal import Traversal, listed_vertices, partial_matches, plan_traversal
from stwig_spark.planner.trace import Superstep, Trace
from stwig_spark.runtime import wire
from stwig_spark.runtime.stages import Broadcast, Persisted, Stage, Task
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.degrees import CLASS_DEGREES

_PILOT_SLICES = 32
_MOST_ROUNDS = 64
_MOST_BLOOM_BYTES = 256 << 20
_FIRST_VERTICES_TRIED = 8


class Planned(NamedTuple):
    """The traversal for one delta query, or for the whole query."""

    query: Query
    inputs: Inputs
    traversal: Traversal
    symmetry: SymmetryConstraints
    cost: float


class _Planner:
    def __init__(self, source: BlockSource, bindings: Bindings) -> None:
        self._sink, self._estimates = source.sink, source.estimate(bindings)
        census = np.array(source.superstep("count degrees", ordered_graph.degree_census, bindings))
        self._degrees = np.stack([CLASS_DEGREES, census.sum(axis=0)], axis=1)[census.any(axis=0)]
        degrees, frequencies = self._degrees.T
        self.overlap = float(degrees**2 @ frequencies / max(degrees @ frequencies, 1) ** 2)
        bits = (len(census) - 1).bit_length(), int(census.sum(axis=1).max()).bit_length()
        narrow = int(np.flatnonzero(census.any(axis=0)).max(initial=0)).bit_length() + sum(bits) < 32
        self.form = IdFormat(*bits, "int32" if narrow else "int64")
        # Named edges, comparisons and the group key's columns are added to whole rows, even for a count.
        query = source.query
        adds = query.named_edges or query.comparisons or carried_columns(query, self._sink)
        self._counting = self._sink.counts and not adds

    def starting_at(self, query: Query, inputs: Inputs, first: int, symmetry: SymmetryConstraints | None) -> Planned:
        if symmetry is None:
            # The first vertex gets the lowest rank, which Theorem 5 shows to be best for cycles and cliques.
            lists = listed_vertices(query, inputs.adjacencies, inputs.classes, first, ())
            order = dict.fromkeys([*query.distances([first]), *range(len(query.vertices))])
            symmetry = symmetry_constraints(query, self._sink, [vertex for vertex in order if vertex not in lists])
        pairs = [(a, b) for a, b in symmetry.pairs if a < len(query.vertices)]
        listed = listed_vertices(query, inputs.adjacencies, inputs.classes, first, pairs if self._counting else ())
        least = [self.form.least_id(len(around) * query.injective) for around in query.neighbours]
        traversal = plan_traversal(query, inputs.adjacencies, listed, first, pairs, least, self._counting)
        sizes, total = self._estimates.candidates, max(self._estimates.statistics.vertex_total, 1)
        cost = partial_matches(traversal, sizes, [size / total for size in sizes], self._degrees)
        return Planned(query, inputs, traversal, symmetry, cost)

    def likely_firsts(self, query: Query) -> list[int]:
        sizes, degrees = self._estimates.candidates, [len(around) for around in query.neighbours]
        if self._sink.group_key is not None:
            return [self._sink.group_key]
        if query.first_vertex is not None:
            return [query.first_vertex]
        if len(set(sizes)) == 1 and set(degrees) in ({2}, {len(sizes) - 1}):
            return [0]
        return sorted(range(len(sizes)), key=lambda v: sizes[v] / (degrees[v] + 1))[:_FIRST_VERTICES_TRIED]


def plan_traversals(source: BlockSource, bindings: Bindings) -> tuple[_Planner, list[Planned]]:
    """The first settles the symmetry constraints, since the delta queries divide one set of matches."""
    planner = _Planner(source, bindings)
    planned: list[Planned] = []
    for query in source.query.delta_queries():
        inputs = ordered_graph.inputs_of(query, source.estimate(bindings).classes)
        symmetry = planned[0].symmetry if planned else None
        options = (planner.starting_at(query, inputs, first, symmetry) for first in planner.likely_firsts(query))
        planned.append(min(options, key=lambda option: option.cost))
        source.trace.note(first_vertex=query.names[planned[-1].traversal.order[0]])
    source.trace.add_orders(variant.traversal.order + list(variant.query.named_edges) for variant in planned)
    return planner, planned


def _bloom_words(ordered: Persisted, adjacencies: Sequence[int], words: int, task: Task) -> np.ndarray:
    part, filled = wire.load(task.open(ordered)), np.zeros(words, np.int64)
    for adjacency in adjacencies:
        fill_bloom(part.ids, part.offsets[adjacency], part.targets, filled)
    return filled


def _bloom_filter(source: BlockSource, inputs: Inputs, ordered: Persisted) -> Broadcast[np.ndarray] | None:
    labelled = sum(map(source.estimate(source.seeds).edges, source.query.positive_edges))
    edges = min(source.graph_statistics.summary.edges, labelled)
    size = min(edges * source.tuning.bloom_bits_per_edge / 8, source.budget.task / 2, _MOST_BLOOM_BYTES)
    if not size:
        return None
    positive = sorted({adjacency for edge, adjacency in inputs.adjacencies.items() if not edge.negated})
    stage = Stage(partial(_bloom_words, ordered, positive, ceil(size / 8 / ordered.width)), ordered.width, (ordered,))
    bloom = np.concatenate(source.runtime.collect("build the Bloom filter", stage))
    source.trace.note(bloom_filter_bytes=bloom.nbytes)
    return source.runtime.broadcast(bloom)


def _supersteps(source: BlockSource, setup: TraversalSetup, slices: range, count: int) -> list[Stage]:
    """The last of `count` supersteps, as the senders of another stage."""
    stages: list[Stage] = []
    for number in range(count):
        stages = [source.stage(partial(_expand, setup, slices, number), None, *setup.uses, senders=stages)]
    return stages


def _expand(setup: TraversalSetup, slices: range, number: int, reader: PartitionReader) -> Iterator[tuple[int, Any]]:
    messages = Expander(setup, reader.task, slices).superstep(number)
    if number == setup.traversal.supersteps - 1 and not setup.traversal.counting:
        return expander.with_requests(setup, reader.task.partition, messages)
    return messages


def _count_last(setup: TraversalSetup, slices: range, reader: PartitionReader) -> Iterator[Any]:
    messages = _expand(setup, slices, setup.traversal.supersteps - 1, reader)
    return expander.counted(setup, reader, (item for _, item in messages))


def _counts_received(setup: TraversalSetup, reader: PartitionReader) -> Iterator[Any]:
    return expander.counted(setup, reader, reader.task.shuffle_input)


def _round(source: BlockSource, bindings: Bindings, planned: Planned, setup: TraversalSetup, slices: range) -> Stage:
    count = setup.traversal.supersteps
    if setup.traversal.counting and setup.group_key is None:
        senders = _supersteps(source, setup, slices, count - 1)
        return source.stage(partial(_count_last, setup, slices), None, *setup.uses, senders=senders)
    last = _supersteps(source, setup, slices, count)
    if setup.traversal.counting:
        return source.stage(partial(_counts_received, setup), None, *setup.uses, senders=last)
    replies = source.stage(partial(expander.reply, setup), bindings, *setup.uses, senders=last)
    return source.stage(partial(expander.completed, planned.query, planned.symmetry), None, senders=[*last, replies])


def _bytes_in_flight(reader: PartitionReader) -> dict[int, int]:
    return {item.superstep: item.bytes_sent for item in reader.task.shuffle_input if isinstance(item, Metrics)}


def _slices_of_rounds(source: BlockSource, setup: TraversalSetup, estimate: float) -> list[range]:
    """Rounds whose partial matches fit in `task_memory`, by a trial on a small slice if the estimate does not."""
    room, sending = source.budget.task * source.partitions, setup.traversal.supersteps - 1
    rounds = 1
    if source.sink.limit is not None and estimate > max(source.sink.limit, 1e6):
        # The whole search may cost more than the limit's rows. Each round runs only if those before it fall short.
        return [range(*pair) for pair in pairwise((0, 1, 8, 64, 256, *range(512, SLICES + 1, 512)))]
    if sending and estimate * np.dtype(setup.form.dtype).itemsize > room:
        trial = _supersteps(source, setup, range(_PILOT_SLICES), sending)
        sent = source.runtime.collect("size the rounds", source.stage(_bytes_in_flight, None, senders=trial))
        peak = max(sum(part[number] for part in sent) for number in range(sending))
        rounds = min(ceil(peak * SLICES / _PILOT_SLICES / room) or 1, _MOST_ROUNDS)
    return [range(*pair) for pair in pairwise(SLICES * number // rounds for number in range(rounds + 1))]


def _order_graph(source: BlockSource, bindings: Bindings, inputs: Inputs, form: IdFormat) -> Persisted:
    introductions = source.stage(partial(ordered_graph.introduce, inputs, form), bindings)
    ordered = source.stage(partial(ordered_graph.order_partition, inputs, form), bindings, senders=[introductions])
    return source.runtime.persist("order the graph", ordered)


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    settings, least = source.runtime.settings, least_psgl_memory(source.estimate(bindings))
    if settings.task_memory < least:
        raise UsageError(
            f"strategy='psgl' needs a task_memory of at least '{least >> 10}k' for this pattern and "
            f"this graph's greatest degree, and has {settings.task_memory:,} bytes"
        )
    planner, traversals = plan_traversals(source, bindings)
    rounds: list[Stage] = []
    temporary: list[Persisted] = []
    try:
        for planned in traversals:
            temporary.append(ordered := _order_graph(source, bindings, planned.inputs, planner.form))
            bloom = _bloom_filter(source, planned.inputs, ordered) if planned.traversal.uses_bloom else None
            injective, key = source.query.injective, source.sink.group_key
            setup = TraversalSetup(
                planned.traversal, planner.form, ordered, bloom, settings, injective, key, planner.overlap
            )
            slices = _slices_of_rounds(source, setup, planned.cost)
            rounds += [_round(source, bindings, planned, setup, starts) for starts in slices]
    except BaseException:
        source.runtime.release(temporary)
        raise
    source.trace.note(rounds=len(rounds))
    return DistributedPlan(rounds, traversals[0].symmetry, temporary, partial(_record, source.trace))


def _record(trace: Trace, metrics: list[list[Metrics]]) -> None:
    """Add up each partition's metrics of all rounds."""
    count = 1 + max((metric.superstep for part in metrics for metric in part), default=-1)
    totals, work = np.zeros((count, 4), np.int64), np.zeros((count, len(metrics)), np.int64)
    for partition, part in enumerate(metrics):
        for reported in part:
            totals[reported.superstep] += (reported.bytes_sent, reported.made, reported.pruned, reported.sent)
            work[reported.superstep, partition] += reported.work
    for number, (size, made, pruned, sent) in enumerate(totals.tolist()):
        imbalance = float(work[number].max() / work[number].mean()) if work[number].any() else 1.0
        name = f"expand {number + 1}/{count}"
        trace.add(Superstep(name, bytes_sent=size, made=made, pruned=pruned, sent=sent, imbalance=imbalance))
    if work.any():
        trace.note(most_loaded_over_mean=round(float(work.sum(axis=0).max() / work.sum(axis=0).mean()), 3))
