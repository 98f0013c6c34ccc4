"""The search of one slice: compiling the walk, and running it in pauses."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels import walking as w
from stwig_spark.kernels.checks import Checks
from stwig_spark.kernels.walking import Progress, TimedEdges, Walk, walk_edges
from stwig_spark.planner.physical.query import (
    IDENTITY,
    KEY,
    NO_GAP,
    SERIAL,
    TIMELESS,
    Bound,
    Comparison,
    Operand,
    Query,
    QueryEdge,
    Window,
)
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask, Sink, Tallies
from stwig_spark.planner.physical.slices import NEVER, Owned
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, symmetry_constraints
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.operands import Operands, Scheduled, edge_identities
from stwig_spark.search.output import Decoder
from stwig_spark.search.slices import Slice, role, timed_edges
from stwig_spark.search.sliding import Slide
from stwig_spark.storage.blocks.arrays import NO_KEYS, owners_of

_MOVES_PER_PAUSE = 200_000  # a few milliseconds
_HASHES = 1 << 30
_WORTH_OF_A_LEADER = 8
_NO_FLAGS, _NO_OUTPUT = np.zeros(0, bool), np.zeros((0, 1), np.int32)


def walk_symmetry(query: Query, sink: Sink) -> SymmetryConstraints:
    """All the images of a match have the same edges, and so lie in one slice."""
    if not query.paths and (query.unique or (sink.counts and sink.limit is None)):
        return symmetry_constraints(query, sink, range(len(query.vertices)))
    return SymmetryConstraints()


@dataclass(frozen=True)
class EdgeWalk(SearchTask):
    query: Query
    sink: Sink
    graph: TimedEdges
    walk: Walk
    first: int  # the pattern edge that it starts from
    decoder: Decoder
    may_start: np.ndarray
    is_only_slice: bool

    @staticmethod
    def of(data: Slice, query: Query, sink: Sink, recorded: int, space: Workspace, owned: Owned) -> list[EdgeWalk]:
        """One, or one for each stretch of time between the clocks' changes and around them.

        >>> from tests.support.local import timed_graph
        >>> ring, where = "(a)-[s]->(b)-[t]->(a)", "s.w < t.w AND t.w <= s.w + 2"
        >>> timed_graph([(1, 2, 0), (2, 1, 2), (2, 1, 3), (1, 2, 4)]).count(ring, "sliced", where=where)
        3
        """
        window, (number, start, end) = query.window, owned
        anchor, keeps_unmatched = (window.anchor, window.keeps_unmatched) if window else (None, False)
        data = _without_untimed_partners(data, anchor) if anchor is not None and keeps_unmatched else data
        graph, relations = timed_edges(data, query, recorded, space)
        serials = data.edges.serials
        if serials is None:
            needed = (
                sink.canonical is not None
                or query.unique
                or any(_on_serials(comparison) for comparison in query.comparisons)
            )
            needed |= any(output.column == SERIAL for output in sink.outputs)
            serials = np.arange(len(data.sources)) + (number << 32) if needed else NO_KEYS
        tables = (data.vertex_table, data.vertex_rows, data.edges.table)
        decoder = Decoder(len(query.vertices), len(query.names), data.keys, *tables, serials, keeps_unmatched)
        gaps = np.array(query.window.gaps if query.window else np.zeros((len(query.edges),) * 2), np.int64)
        lateness = np.where(gaps == NO_GAP, 0, gaps).max(0)
        # The rarest edge; or else the earliest, whose matches are all this slice's own.
        first = min(range(len(relations)), key=lambda edge: (graph.shifts[relations[edge]], lateness[edge], edge))
        is_only = number == 0 and end == NEVER
        # A sink that finishes whole groups gains more from that than the walk does from a somewhat rarer start.
        leaders = (edge for edge in range(len(relations)) if _leader(query, sink, edge, is_only) is not None)
        most = _WORTH_OF_A_LEADER * graph.shifts[relations[first]]
        first = next((edge for edge in leaders if graph.shifts[relations[edge]] <= most), first)
        starts = -NEVER, min(end - 1 + int(NO_GAP if gaps[first, first] == NO_GAP else lateness[first]), NEVER)
        if window and anchor is not None:
            first, lead = anchor, window.before_anchor
            starts, end = (start + lead if number else start, min(end - 1 + lead, NEVER)), NEVER
        operands = Operands(decoder, {IDENTITY: _identities(data)} if query.compares_identities else {})
        edges, checks = _compiled(query, walk_symmetry(query, sink), operands, relations)
        if (leader := _leader(query, sink, first, is_only)) is not None and leader >= len(query.vertices):
            edges[:, w.LEAST] = [_least_candidates(sink, query.edges[first], edge) for edge in query.edges]
        walk = Walk(edges, gaps, len(query.vertices), query.injective, end, *starts, keeps_unmatched, checks)
        walks = _by_stretches(walk, window, data.edges.times) if window and gaps[first, first] != NO_GAP else [walk]
        return [
            EdgeWalk(query, sink, graph, one, first, decoder, _NO_FLAGS, is_only and len(walks) == 1) for one in walks
        ]

    def __str__(self) -> str:
        edge, names = self.query.edges[self.first], self.query.names
        start = f"{names[edge.source]}->{names[edge.target]}" if edge.element is None else names[edge.element]
        return f"for {start} in edges\n  then, each time, the edge with the fewest candidates in its window"

    @property
    def order(self) -> tuple[int, ...]:
        """Only its beginning is fixed."""
        edge = self.query.edges[self.first]
        named = () if edge.element is None else (edge.element,)
        return tuple(dict.fromkeys((*edge.ends, *named, *range(len(self.query.names)))))

    @property
    def leader(self) -> int | None:
        return _leader(self.query, self.sink, self.first, self.is_only_slice)

    def tallies(
        self, keys: Collection[int], counted: Collection[int], allowance: Allowance
    ) -> Iterator[Tallies] | None:
        is_owned = self.query.window and self.query.window.is_owned(self.first)
        slide = (
            Slide.of(self.walk, self.first, keys, counted)
            if is_owned or (self.query.window and self.is_only_slice)
            else None
        )
        return slide.tallies(self.graph, self.decoder, self.may_start, allowance) if slide else None

    def share(self, numbers: Sequence[int], shares: int) -> EdgeWalk:
        """By a hash of the start's key, modulo `shares`, so that a share can be divided again."""
        return replace(self, may_start=np.isin(owners_of(self.decoder.keys, _HASHES) % shares, numbers))

    def _begin(self) -> Progress:
        walk, edges = self.walk, len(self.query.edges)
        offsets = self.graph.offsets[2 * walk.edges[self.first, w.RELATION]]
        levels = np.zeros((edges, 6), np.int64)
        way = w.BETWEEN if self.query.edges[self.first].is_loop else w.LEAVING
        levels[0] = self.first, way, offsets[0], offsets[-1], 0, NEVER
        lows, highs = (np.full((edges, edges), limit) for limit in (-NEVER, NEVER - 1))
        bound, binders = (np.zeros(count, np.int64) for count in (walk.edges[:, w.SLOT].max() + 1, walk.vertices))
        return Progress(np.zeros(4, np.int64), levels, lows, highs, bound, binders, self.may_start)

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        progress, sink = self._begin(), self.sink
        room = allowance.workspace().budget // 8 // (4 * len(progress.bound) + self.decoder.row_bytes(sink))
        out = np.empty((len(progress.bound), int(max(1, min(allowance.batch_rows, room, allowance.wanted)))), np.int32)
        purpose = w.LIST if sink.gives_batches else w.COUNT
        while progress.place[w.DEPTH] >= 0:
            allowance.check_deadline()
            progress.place[w.FOUND] = 0
            filled = walk_edges(self.graph, self.walk, progress, purpose, _MOVES_PER_PAUSE, out, _NO_FLAGS)
            if purpose == w.COUNT and progress.place[w.FOUND]:
                yield Matches.of(progress.place[w.FOUND :].copy(), self.decoder, sink, {})
            elif filled and sink.group_key is not None:
                ranks, counts = np.unique(out[sink.group_key, :filled], return_counts=True)
                yield Matches.of(counts, self.decoder, sink, {sink.group_key: ranks})
            elif filled := int(min(filled, allowance.wanted)):
                bound = {element: out[element, :filled] for element in range(len(self.query.names))}
                yield Matches.of(np.broadcast_to(1, filled), self.decoder, sink, bound)

    def marked_rows(self, rows: int, most: int, space: Workspace) -> np.ndarray | None:
        """The rows that are in a match, or on whose keys it rests that something is none. None if over `most`."""
        progress, marks = self._begin(), space.zeros(rows, bool)
        while progress.place[w.DEPTH] >= 0:
            walk_edges(self.graph, self.walk, progress, w.MARK, 10 * _MOVES_PER_PAUSE, _NO_OUTPUT, marks)
            if np.count_nonzero(marks) > most:
                return None
        return np.flatnonzero(marks)


def _without_untimed_partners(data: Slice, anchor: int) -> Slice:
    """An anchor with no time is there only to be given with no match."""
    edges, is_untimed = data.edges, data.edges.times == -TIMELESS
    if not is_untimed.any():
        return data
    return data._replace(edges=replace(edges, roles=np.where(is_untimed, edges.roles & role(anchor), edges.roles)))


def _by_stretches(walk: Walk, window: Window, times: np.ndarray) -> list[Walk]:
    """Only the starts near a change of the clocks need the wide gaps."""
    if not window.steady:
        return [walk]
    steady, (start, last), walks = np.array(window.steady.gaps, np.int64), (walk.first_start, walk.last_start), []
    earliest, latest = int(times.min()), int(times.max(initial=-NEVER, where=times != TIMELESS))
    for low, high in (*window.steady.changes, (NEVER, NEVER)):
        for gaps, end in ((steady, min(low - 1, last)), (walk.gaps, min(high, last))):
            if start <= end and start <= latest and earliest <= end:
                walks.append(walk._replace(gaps=gaps, first_start=start, last_start=end))
            start = max(start, end + 1)
    return walks


def _leader(query: Query, sink: Sink, first: int, is_only_slice: bool) -> int | None:
    """Of a walk from this edge, one that the sink can use. One slice has all that begin with an edge."""
    edge = query.edges[first]
    if edge.element in sink.runs_by and (is_only_slice or (query.window and query.window.is_owned(first))):
        return edge.element
    return edge.source if is_only_slice and edge.source in sink.runs_by else None


def _least_candidates(sink: Sink, leader: QueryEdge, edge: QueryEdge) -> int:
    """A group lies within one binding of the leader, so each of its distinct vertices needs an edge of its own."""
    return min(max([1, *map(sink.least_distinct, set(edge.ends) - set(leader.ends))]), NEVER)


def _identities(data: Slice) -> np.ndarray:
    serials = data.edges.serials
    return np.arange(len(data.sources)) if serials is None else edge_identities(data.sources, data.targets, serials)


def _on_serials(test: Comparison) -> bool:
    return test.left.column == SERIAL


def _compiled(
    query: Query, symmetry: SymmetryConstraints, operands: Operands, relations: Sequence[int]
) -> tuple[np.ndarray, Checks]:
    """A named edge's slot is its element's number, and the unnamed ones follow."""
    vertices, spare = len(query.vertices), iter(range(len(query.names), 64))
    edges = [(*edge.ends, edge.element or next(spare), relation, 1) for edge, relation in zip(query.edges, relations)]
    tests = [test for test in query.comparisons if not (query.window and test in query.window.settled)]
    for pair in symmetry.pairs:
        least, other = (Operand(element, KEY if element < vertices else SERIAL) for element in pair)
        tests.append(Comparison(least, other, p.LESS))

    def scheduled(test: Comparison | Bound) -> Scheduled:
        slots = tuple(operand.element for operand in test.operands)
        return Scheduled(test, sum({1 << slot for slot in slots}), slots)

    checks = operands.checks([*map(scheduled, tests), *map(scheduled, query.bounds)])
    return np.array(edges, np.int64), checks
