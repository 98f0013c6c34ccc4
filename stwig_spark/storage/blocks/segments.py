"""A built graph: its segments on a runtime, and how a batch of rows becomes one more."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import pyarrow as pa

from stwig_spark.errors import GraphDataError, SourceChanged
from stwig_spark.runtime.stages import Intake, Persisted, Runtime, Stage, Task
from stwig_spark.storage.blocks import assembly, builder, container
from stwig_spark.storage.blocks.layout import Block, Layout, Tombstones, VertexIndex, Vertices
from stwig_spark.storage.blocks.messages import Aliases, expected, route_edges, route_vertices, summed
from stwig_spark.storage.blocks.stand_ins import Dangling, StandIns, shown_id
from stwig_spark.storage.blocks.summary import Summary, combined, summarise

# A segment is merged into the one before it once it is over this fraction of that one's size.
_MERGE_RATIO = 1 / 3
# A smaller segment serves as its own vertex index.
VERTEX_INDEX_BYTES = 16 << 20
_BYTES_PER_ANNOUNCED, _ANNOUNCED_PER_EDGE = 48, 4


class KeyCollision(Exception):
    """Two ids have one hash under this salt."""


@dataclass(frozen=True)
class Segment:
    blocks: Persisted
    summary: Summary
    vertex_index: Persisted | None = None  # the vertices alone, so that an append need not touch the edges
    removed: int = 0  # vertices and edges that its blocks still hold


@dataclass(frozen=True)
class Index:
    parts: Persisted
    details: dict[str, Any]


@dataclass(frozen=True)
class BuiltGraph:
    runtime: Runtime
    layout: Layout
    vertex_labels: tuple[str, ...] = ()  # label code i + 1 is the label at i
    edge_labels: tuple[str, ...] = ()
    segments: tuple[Segment, ...] = ()
    indexes: dict[str, Index] = field(default_factory=dict)
    tombstones: Persisted | None = None  # of all the segments that there were at the last removal

    @cached_property
    def summary(self) -> Summary:
        return combined([segment.summary for segment in self.segments], same_vertices=True)

    @property
    def blocks(self) -> tuple[Persisted, ...]:
        """What `open_blocks` takes: each segment's, and then any tombstones."""
        return self.with_tombstones(segment.blocks for segment in self.segments)

    def with_tombstones(self, parts: Iterable[Persisted]) -> tuple[Persisted, ...]:
        return (*parts, *filter(None, [self.tombstones]))

    @property
    def persisted(self) -> list[Persisted]:
        vertex_indexes = [segment.vertex_index for segment in self.segments if segment.vertex_index]
        return [*self.blocks, *vertex_indexes, *(index.parts for index in self.indexes.values())]

    def stage(self, step: Callable[[Task], Any], *uses: Any, senders: Sequence[Stage] = ()) -> Stage:
        """A stage that can read the blocks."""
        return Stage(step, self.layout.partitions, (*self.blocks, *uses), tuple(senders))


def _opened(
    kind: type[Vertices], task: Task, parts: Sequence[Persisted], blocks: Sequence[Persisted]
) -> list[Vertices]:
    found = [container.unpack(task.open(persisted)) for persisted in parts]
    tombstones = found.pop() if found and "keys" not in found[-1] else {}
    return [Tombstones.applied(tombstones, block.token, kind.of(items)) for block, items in zip(blocks, found)]


def open_blocks(task: Task, blocks: Sequence[Persisted]) -> list[Block]:
    return _opened(Block, task, blocks, blocks)


def _inspect(layout: Layout, blocks: Persisted, task: Task) -> tuple[Summary, dict[str, Any]]:
    data = task.open(blocks)
    block = Block.read(data)
    return summarise(block, layout, len(data)), block.faults


def _vertex_index_pieces(blocks: Persisted, task: Task) -> list[Any]:
    return Block.read(task.open(blocks)).vertex_index.pieces()


def vertex_index_stage(segment: Segment) -> Stage:
    return Stage(partial(_vertex_index_pieces, segment.blocks), segment.blocks.width, (segment.blocks,))


def with_vertex_indexes(graph: BuiltGraph) -> BuiltGraph:
    """The same graph, ready to be appended to. The caller holds the new vertex indexes."""
    segments = tuple(
        replace(segment, vertex_index=graph.runtime.persist("index the vertices", vertex_index_stage(segment)))
        if segment.vertex_index is None and segment.summary.size > VERTEX_INDEX_BYTES
        else segment
        for segment in graph.segments
    )
    return replace(graph, segments=segments)


class RepeatedId(GraphDataError):
    @staticmethod
    def of(id: int | str, is_typed: bool) -> RepeatedId:
        return RepeatedId(f"vertex ids must be unique, but {shown_id(id, is_typed)} appears more than once")


def check_faults(faults: Sequence[Mapping[str, Any]], is_typed: bool) -> Dangling:
    if any(found.get("collided") for found in faults):
        raise KeyCollision
    if repeated := [found["repeated"] for found in faults if "repeated" in found]:
        raise RepeatedId.of(repeated[0], is_typed)
    examples = (shown_id(found["missing"], is_typed) for found in faults if "missing" in found)
    return Dangling(sum(found.get("dangling", 0) for found in faults), next(examples, ""))


def _are_few(vertices: int, edges: int, graph: BuiltGraph) -> bool:
    """Whether every partition can be told of every vertex."""
    fits = vertices * _BYTES_PER_ANNOUNCED < graph.runtime.settings.task_memory // 4
    return fits and vertices * graph.layout.partitions <= _ANNOUNCED_PER_EDGE * edges


class NewRows(NamedTuple):
    """A table with the columns that `blocks.messages` takes, and what counting it found."""

    table: Any  # or a `Stage` that gives its batches; None if there is none
    length: int
    digest: int
    aliases: Aliases = MappingProxyType({})
    are_small: bool = False

    def routed(self, route: Callable[[Any], Iterable[tuple[int, Any]]]) -> Stage | Intake:
        if not isinstance(self.table, Stage):
            return Intake(self.table, route, self.are_small)
        batches = self.table.step
        return replace(self.table, step=lambda task: route(batches(task)))


def add_segment(
    graph: BuiltGraph, vertices: NewRows, edges: NewRows, stand_ins: StandIns | None
) -> tuple[BuiltGraph, Sequence[dict[str, Any]]]:
    """The graph with these rows too, and each partition's faults.

    The graph's labels must already include the rows'. An edge is left out if an end has no row and gets no stand-in.
    The caller holds the new segment.
    """
    runtime, layout, digest = graph.runtime, graph.layout, expected(vertices.digest, edges.digest)
    sources = ((vertices, route_vertices, graph.vertex_labels), (edges, route_edges, graph.edge_labels))
    arrivals = tuple(
        rows.routed(partial(route, layout, pa.array(labels, pa.string()), dict(rows.aliases)))
        for rows, route, labels in sources
        if rows.table is not None
    )
    earlier = graph.with_tombstones(segment.vertex_index or segment.blocks for segment in graph.segments)
    known = graph.blocks
    announced = edges.table is not None and (not (stand_ins and stand_ins.are_all_kept) or bool(graph.vertex_labels))

    def vertex_indexes(task: Task) -> list[VertexIndex]:
        return _opened(VertexIndex, task, earlier, known)

    def announce(task: Task) -> Any:
        return builder.announce(layout, task.shuffle_input, vertex_indexes(task), stand_ins)

    def build(task: Task) -> list[Any]:
        return builder.build_block(layout, task.shuffle_input, vertex_indexes(task), stand_ins, announced).pieces()

    announcements = (Stage(announce, layout.partitions, earlier, arrivals),) if announced else ()
    are_rows_enough = vertices.table is not None and not (earlier or (stand_ins and stand_ins.identity))
    if announced and are_rows_enough and _are_few(vertices.length, edges.length, graph):
        to_all = Stage(lambda task: builder.announce_to_all(layout, task.shuffle_input), layout.partitions)
        announcements = (replace(to_all, senders=arrivals[:1]),)
    stage = Stage(build, layout.partitions, earlier, (*arrivals, *announcements))
    blocks = runtime.persist("build", stage, detach=bool(earlier))
    try:
        inspection = Stage(partial(_inspect, layout, blocks), layout.partitions, (blocks,))
        summaries, faults = zip(*runtime.collect("build", inspection))
        if summed(found["digest"] for found in faults) != digest:
            raise SourceChanged
    except BaseException:
        runtime.release([blocks])
        raise
    segments = (*graph.segments, Segment(blocks, combined(summaries)))
    return replace(graph, segments=segments, indexes={}), faults


def compacted(graph: BuiltGraph, completely: bool = False) -> BuiltGraph:
    """Merge the newest segments while they are large beside the one before. The caller holds a new segment.

    Sizes then fall geometrically, so there are few segments, and an edge is rewritten only a few times. All are
    merged once more has been removed than is left.
    """
    weights = [segment.summary.elements + segment.removed + 1 for segment in graph.segments]
    completely |= 2 * sum(segment.removed for segment in graph.segments) > sum(weights)
    first = 0 if completely else len(weights) - 1
    while first > 0 and sum(weights[first:]) > _MERGE_RATIO * weights[first - 1]:
        first -= 1
    if first == len(weights) - 1 and not (completely and graph.tombstones):
        return graph
    parts, partitions = graph.blocks[first:], graph.layout.partitions
    stage = Stage(lambda task: assembly.merge(open_blocks(task, parts), partitions).pieces(), partitions, parts)
    blocks = graph.runtime.persist("compact", stage, detach=True)
    inspection = Stage(partial(_inspect, graph.layout, blocks), partitions, (blocks,))
    summary = combined([summary for summary, _ in graph.runtime.collect("compact", inspection)])
    segments = (*graph.segments[:first], Segment(blocks, summary))
    return replace(graph, segments=segments, tombstones=graph.tombstones if first else None)
