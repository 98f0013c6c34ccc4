"""Running a path program in pauses, and the search task for a pattern without a selector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.bundles import weigh_exactly
from stwig_spark.kernels.closing import CLOSER_COLUMNS
from stwig_spark.kernels.path_program import Found, PathProgram, PathState
from stwig_spark.kernels.paths import follow_paths
from stwig_spark.kernels.reaching import LOG_COLUMNS, REACH_COLUMNS
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask, needs_trail
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.paths.output import PathDecoder
from stwig_spark.search.paths.scheduling import SLOTS_PER_ELEMENT

_MOVES_PER_PAUSE = 200_000  # a few milliseconds
_FIRST_FRAMES = 64
_FRAMES_PER_ROW = 8  # of a batch
_MOST_WEIGHTS = 1 << 20


class Runner:
    """The state of one task's searches, and the matches that wait for their batch to fill.

    It has room for all that `programs` need, which differ only in what is given and how they prune.
    """

    def __init__(self, programs: Sequence[PathProgram], output: PathDecoder, allowance: Allowance) -> None:
        self.output, self._allowance, self._space = output, allowance, allowance.workspace()
        self.purpose = p.COUNT if output.sink.counts else p.LIST
        self.state, self.found = self._new_state(programs), self._new_found(programs[0])

    def _new_state(self, programs: Sequence[PathProgram]) -> PathState:
        zeros, vertices, rows = self._space.zeros, len(programs[0].roles), len(self.output.decoder.serials)
        planes = max(int(program.legs[:, p.PLANE].max()) + 1 for program in programs)
        weights = min(len(programs[0].lists.fars), _MOST_WEIGHTS) if programs[0].legs[:, p.BUNDLES].any() else 0
        closers = 2 * rows if programs[0].legs[:, p.COUNTS_TO_END].any() else 0
        traverses = any(program.legs[:, p.TRAVERSES].any() for program in programs)
        no_flags, no_longs = np.zeros(0, bool), np.zeros(0, np.int64)
        return PathState(
            place=np.zeros(p.PLACE_COLUMNS, np.int64),
            frames=np.zeros((_FIRST_FRAMES, p.FRAME_COLUMNS), np.int64),
            legs=np.zeros((len(programs[0].legs), p.STATE_COLUMNS), np.int64),
            bound=np.zeros(SLOTS_PER_ELEMENT * self.output.decoder.elements, np.int64),
            taken=zeros(vertices, np.int32),
            used=zeros(rows if any(program.distinct_rows for program in programs) else 0, bool),
            may_start=no_flags,
            reach=zeros((planes * vertices, REACH_COLUMNS), np.int64),
            queues=zeros((planes, 2 * vertices + 1), np.int32),
            log=zeros((4 * vertices if planes else 0, LOG_COLUMNS), np.int64),
            weights=zeros(int(weights), np.int64),
            closers=zeros((closers, CLOSER_COLUMNS), np.int64),
            visits=zeros((len(programs[0].legs), vertices if traverses else 0), np.int64),
            guide=np.zeros(0, np.int32),
            shortest=no_longs,
            answered=no_longs,
        )

    def _new_found(self, program: PathProgram) -> Found:
        output, allowance = self.output, self._allowance
        frames = _FRAMES_PER_ROW if needs_trail(output.paths, output.sink) else 0
        room = self._space.budget // 8 // ((frames + 1) * (8 + output.decoder.row_bytes(output.sink)))
        rows = int(max(1, min(allowance.batch_rows, room, allowance.wanted)))
        return Found(
            slots=np.empty((output.decoder.elements, rows), np.int32),
            counts=np.ones(rows, np.int64),
            lengths=np.empty(rows, np.int64),
            marks=np.empty(rows, np.uint8),
            starts=np.empty((len(program.legs) + 1, rows), np.int64),
            trail=np.empty((2, max(frames * rows, _FIRST_FRAMES) if frames else 0), np.int32),
            marked=np.zeros(0, bool),
        )

    def begin(self, given: dict[int, int], most_length: int = p.UNBOUNDED, stops_at_one: bool = False) -> None:
        """`given` has the vertices of the slots that the itinerary takes as bound; it starts at the first."""
        place, root = self.state.place, self.state.frames[0]
        place[[p.DEPTH, p.WEIGHED, p.FOUND_LENGTH, p.MOST_LENGTH, p.STOPS_AT_ONE]] = 0, 0, 0, most_length, stops_at_one
        root[:] = 0
        root[[p.VERTEX, p.STAGE, p.CEILING]] = next(iter(given.values()), 0), p.ENDED, p.LATEST
        for slot, vertex in given.items():
            self.state.bound[slot], self.state.taken[vertex] = vertex, p.NONE

    def search(self, program: PathProgram, purpose: int | None = None) -> Iterator[Matches]:
        """To its end. Gives the batches that fill on the way, and under a limit all that it finds at once."""
        place = self.state.place
        while place[p.DEPTH] >= 0:
            self.pause(program, self.purpose if purpose is None else purpose)
            if place[p.OVERFLOWED]:
                place[p.OVERFLOWED], key = 0, self.output.sink.group_key
                bound = {} if key is None else {key: self.state.bound[[program.key]]}
                counts = np.array([weigh_exactly(program, self.state)], object)
                yield Matches(counts, partial(self.output.decoder.batch, self.output.sink, bound))
            trail = self.found.trail.shape[1]
            is_full = place[p.FILLED] == len(self.found.counts) or 0 < trail <= place[p.TRAILED] + place[p.DEPTH]
            if is_full or self.output.sink.limit is not None:
                yield from self.flush()

    def pause(self, program: PathProgram, purpose: int) -> None:
        """Search until the next pause, with room for a path that has grown too long."""
        self._allowance.check_deadline()
        frames = self.state.frames
        if self.state.place[p.DEPTH] + 1 >= len(frames):
            self.state = self.state._replace(frames=np.concatenate([frames, np.zeros_like(frames)]))
        if 0 < (trail := self.found.trail).shape[1] < len(self.state.frames):
            self.found = self.found._replace(trail=np.concatenate([trail, trail], axis=1))
        follow_paths(program, self.state, self.found, purpose, _MOVES_PER_PAUSE)

    def flush(self) -> Iterator[Matches]:
        place = self.state.place
        if filled := int(place[p.FILLED]):
            yield self.output.matches(self.found, filled)
        place[[p.FILLED, p.TRAILED]] = 0


@dataclass(frozen=True)
class Share:
    """Some of so many shares. They go by remainders, so that a share can be divided again."""

    numbers: Sequence[int] = (0,)
    shares: int = 1

    def flags(self, count: int) -> np.ndarray:
        is_ours = np.zeros(self.shares, bool)
        is_ours[list(self.numbers)] = True
        return np.tile(is_ours, count // self.shares + 1)[:count]


@dataclass(frozen=True)
class PathSearch(SearchTask):
    """Every match of one itinerary.

    >>> from tests.support.local import timed_graph
    >>> graph = timed_graph([(1, 2, 0), (1, 2, 1), (2, 3, 2), (3, 1, 3), (2, 1, 1)])
    >>> graph.count("(a)-[t*2.. WHERE prev(t).w < t.w]->(a)", "auto")
    3
    """

    program: PathProgram
    output: PathDecoder
    portion: Share = Share()

    def __str__(self) -> str:
        return "\n".join("  " * depth + line for depth, line in enumerate(self._lines()))

    def _lines(self) -> Iterator[str]:
        pattern = self.output.paths.pattern
        for move, leg in zip(self.output.itinerary.moves, self.program.legs):
            near, far = (pattern.vertices[end].name or f"#{end}" for end in (move.near, move.far))
            manners = {
                "in time order": leg[p.TIMED],
                "while the end can be reached": leg[p.PLANE] != p.NONE,
                "blocking dead ends": leg[p.BLOCKS],
                "to each vertex once": leg[p.TRAVERSES],
                "by bundles": leg[p.BUNDLES],
            }
            kind = "paths" if move.leg in pattern.groups else "edges"
            heading = f"for {kind} from {near} to {far}" if move.leg else f"for {far} in starts"
            yield ", ".join([heading, *(manner for manner, applies in manners.items() if applies)])

    def share(self, numbers: Sequence[int], shares: int) -> PathSearch:
        return replace(self, portion=Share(numbers, shares))

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        runner = Runner([self.program], self.output, allowance)
        runner.state = runner.state._replace(may_start=self.portion.flags(len(self.program.roles)))
        runner.begin({})
        yield from runner.search(self.program)
        yield from runner.flush()

    def marked_rows(self, rows: int, most: int, space: Workspace) -> np.ndarray | None:
        """The rows that are in a match, or on whose keys it rests that something is none. None if over `most`."""
        runner = Runner([self.program], self.output, Allowance(lambda: space, 1))
        runner.found = runner.found._replace(marked=space.zeros(rows, bool))
        runner.begin({})
        while runner.state.place[p.DEPTH] >= 0:
            runner.pause(self.program, p.MARK)
            if np.count_nonzero(runner.found.marked) > most:
                return None
        return np.flatnonzero(runner.found.marked)
