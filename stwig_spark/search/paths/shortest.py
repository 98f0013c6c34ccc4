"""The search tasks for a selector. Neither lists a path that it does not give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stwig_spark.kernels import breadth_first as b
from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.breadth_first import Levels, add_up_ways, label_levels, meet, spread
from stwig_spark.kernels.path_checks import try_ends
from stwig_spark.planner.physical.sinks import Allowance, Matches
from stwig_spark.search.paths.output import pairs_of_ends
from stwig_spark.search.paths.running import PathSearch, Runner

WORD = 64  # sources that go together
_NEARBY_LENGTHS = 3  # that are tried one by one, before it is asked whether there is any path at all
_MOST_STAMP = 2**30
_TRIALS, _VISITS_PER_CALL = 3, 500


@dataclass(frozen=True, kw_only=True)
class _FromSources(PathSearch):
    sources: np.ndarray
    targets: np.ndarray
    skips_source: bool  # no vertex is paired with itself


@dataclass(frozen=True, kw_only=True)
class Reachability(_FromSources):
    """The pairs of ends alone, where nothing but the edges decides what a source reaches."""

    def __str__(self) -> str:
        return f"breadth-first from {WORD} of {len(self.sources):,} sources at a time"

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        program, zeros, vertices = self.program, allowance.workspace().zeros, len(self.program.roles)
        masks, active, reached = (
            zeros((vertices, 3), np.int64),
            zeros((2, vertices), np.int32),
            zeros(vertices, np.int32),
        )
        is_target, (move,) = np.zeros(vertices, bool), self.output.itinerary.moves
        is_target[self.targets] = True
        for block in np.flatnonzero(self.portion.flags(-(-len(self.sources) // WORD))):
            allowance.check_deadline()
            sources = self.sources[block * WORD :][:WORD]
            count = spread(
                program.lists, program.steps[0, p.SCAN], sources, program.legs[0, p.MOST], masks, active, reached
            )
            if self.skips_source:
                masks[sources, 0] &= ~(1 << np.arange(len(sources)))
            ends = reached[:count][is_target[reached[:count]]]
            output = self.output
            yield from pairs_of_ends(output.sink, output.decoder, (move.near, move.far), sources, ends, masks[ends, 0])
            masks[reached[:count], 0] = 0


@dataclass(frozen=True, kw_only=True)
class ShortestPaths(_FromSources):
    """From each source, a breadth-first search labels the shortest walks, and a depth-first one follows them.

    If none of those to some end keeps the mode, the lower bounds and all the conditions, `backtracking` looks for the
    shortest that does, with both ends given. It is None where that cannot happen.
    """

    backtracking: p.PathProgram | None
    end_checks: int  # the group of its checks that it leaves to its caller
    earlier_is_better: bool
    adds_up: bool  # it only counts, and every walk that is labelled counts
    back: int | None  # with a list that leads backward, a pair can be searched from both ends

    def __str__(self) -> str:
        start = (
            "each" if self.back is None else f"both ends where that pays, for {len(self.targets):,} targets and each"
        )
        then = ", then by backtracking where the shortest walk will not do" if self.backtracking is not None else ""
        return f"breadth-first from {start} of {len(self.sources):,} sources{then}"

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        sources = self.sources[self.portion.flags(len(self.sources))].tolist()
        if not sources:
            return
        run = _Run(self, allowance)
        targets = self.targets.tolist() if self.back is not None and run.meeting_pays(sources[0]) else [p.NONE]
        for source in sources:
            for target in targets:
                yield from run.paths_from(source, source if run.is_ring else target)
        yield from run.runner.flush()


class _Run:
    """Its arrays are stamped and not cleared, so a source costs only what it reaches."""

    def __init__(self, search: ShortestPaths, allowance: Allowance) -> None:
        self._search, self._allowance, program = search, allowance, search.program
        self.runner = runner = Runner([program, *filter(None, [search.backtracking])], search.output, allowance)
        moves, zeros, vertices = search.output.itinerary.moves, allowance.workspace().zeros, len(program.roles)
        self._start, self._end = moves[0].near, moves[-1].far
        self.is_ring, self._is_target = self._start == self._end, np.zeros(vertices, bool)
        self._is_target[search.targets] = True
        entries = int(program.steps[-1, p.GUIDE_SHIFT] + program.lists.offsets[program.steps[-1, p.SCAN], -1])
        self._guide, self._distances = zeros(entries + 1, np.int32), zeros((2, vertices), np.int32)
        self._queues, self._ways = zeros((2, vertices), np.int32), zeros(vertices * search.adds_up, np.int64)
        runner.state = runner.state._replace(shortest=zeros(vertices, np.int64), answered=zeros(vertices, np.int64))
        self._levels = Levels(
            task=np.zeros(b.TASK_COLUMNS, np.int64),
            leg_of=np.repeat(np.arange(len(moves)), program.legs[:, p.SIZE]),
            queue=zeros((entries, b.QUEUE_COLUMNS), np.int32),
            reached=zeros(len(program.steps) * vertices, np.int32),
            arrivals=zeros((vertices if program.legs[0, p.TIMED] else 0, b.ARRIVAL_COLUMNS), np.int64),
            ends=zeros(vertices, np.int32),
            live=zeros((2, vertices), np.int32),
            behind=self._distances[1],
            is_exact=len(program.steps) == 1,
            earlier_is_better=search.earlier_is_better,
        )

    def meeting_pays(self, source: int) -> bool:
        """Whether a search from both ends for each target is less work than one for them all, by a few trials."""
        targets, task, visited = self._search.targets, self._levels.task, []
        for target in targets[targets != source][:_TRIALS] if len(targets) > 1 else ():
            task[[b.SOURCE, b.TARGET]] = source, target
            self._meet()
            visited.append(task[b.VISITED] + _VISITS_PER_CALL)
        return not visited or np.mean(visited) * len(targets) < len(self._is_target)

    def paths_from(self, source: int, target: int) -> Iterator[Matches]:
        search, task, runner = self._search, self._levels.task, self.runner
        if target == source and search.skips_source:
            return
        ends = 1 if target != p.NONE else len(search.targets) - (search.skips_source and self._is_target[source])
        task[[b.SOURCE, b.TARGET, b.ENDS, b.SKIPS_SOURCE]] = source, target, ends, search.skips_source
        task[[b.DISTANCE, b.ENDS_FOUND, b.DEEPEST_END]] = 0
        if target not in (p.NONE, source) and not self._meet():
            return
        runner.state.place[p.SOURCE_STAMP] += 1 << 32
        openings, runner.state.bound[self._start] = self._openings(source), source
        runner.state = runner.state._replace(guide=self._guide)
        # Each opening edge has its own search, and only all of them together say what is shortest.
        for opening in openings if len(openings) > 1 else ():
            self._label(opening)
        for opening in openings:
            self._label(opening)
            if search.adds_up:
                yield from self._added_up(source)
            elif task[b.ENDS_FOUND]:
                runner.begin({self._start: source})
                yield from runner.search(search.program)
        runner.state.taken[source] = 0
        if search.backtracking is not None:
            runner.state, reached = (
                runner.state._replace(guide=self._guide[:0]),
                self._levels.ends[: task[b.ENDS_FOUND]],
            )
            ends = reached[runner.state.answered[reached] != runner.state.place[p.SOURCE_STAMP]]
            passing, runner.state.bound[self._start] = np.ones(len(ends), bool), source
            if search.end_checks != p.NONE:
                try_ends(search.backtracking, runner.state, search.end_checks, self._end, ends, passing)
            for end in ends[passing].tolist():
                yield from self._backtrack(search.backtracking, source, end)
                runner.state.taken[[source, end]] = 0

    def _added_up(self, source: int) -> Iterator[Matches]:
        """A vertex has as many shortest paths as the vertices before it have together."""
        search, levels, ways = self._search, self._levels, self._ways
        ends = levels.ends[: levels.task[b.ENDS_FOUND]]
        if not add_up_ways(levels, ways):
            ways = np.zeros(len(ways), object)
            for near, far in levels.queue[: levels.task[b.QUEUED], [b.NEAR, b.FAR]].tolist():
                ways[far] += 1 if near == source else ways[near]
        key, output = search.output.sink.group_key, search.output
        keys = ends if key is None or output.itinerary.slots[key] == self._end else np.full(len(ends), source)
        if len(ends):
            yield Matches(ways[ends], partial(output.decoder.batch, output.sink, {} if key is None else {key: keys}))

    def _openings(self, source: int) -> range:
        program = self._search.program
        if not (self._levels.is_exact and program.legs[0, p.NEEDS_FIRST]):
            return range(p.NONE, 0)
        return range(*program.lists.offsets[program.steps[0, p.SCAN], source : source + 2])

    def _label(self, opening: int) -> None:
        self._allowance.check_deadline()
        levels, place = self._levels, self.runner.state.place
        place[p.GUIDE_BASE] += levels.task[b.LENGTH] + 1
        if place[p.GUIDE_BASE] > _MOST_STAMP:
            place[p.GUIDE_BASE] = self._guide[:] = levels.reached[:] = levels.live[:] = 0
        levels.task[b.OPENING] = opening
        label_levels(self._search.program, self.runner.state, levels)

    def _meet(self) -> bool:
        self._allowance.check_deadline()
        program, task = self._search.program, self._levels.task
        task[b.BEHIND_BASE] += len(program.roles) + 1
        if task[b.BEHIND_BASE] > _MOST_STAMP:
            task[b.BEHIND_BASE], self._distances[:] = 1, 0
        both = np.array([program.steps[0, p.SCAN], self._search.back])
        meet(program.lists, both, program.legs[0, p.MOST], self._distances, self._queues, task)
        return bool(task[b.DISTANCE])

    def _backtrack(self, program: p.PathProgram, source: int, end: int) -> Iterator[Matches]:
        """Ever longer paths, from the shortest that there could be."""
        runner, place, given = self.runner, self.runner.state.place, {self._start: source, self._end: end}
        given = dict(reversed(given.items())) if program.legs[0, p.NEAR] == self._end else given
        least = max(runner.state.shortest[end] - place[p.SOURCE_STAMP], program.legs[:, p.LEAST].sum())
        length, most = least, min(program.legs[:, p.MOST].sum(), p.UNBOUNDED)
        while length <= most:
            if length == least + _NEARBY_LENGTHS:
                runner.begin(given, stops_at_one=True)
                yield from runner.search(program, p.PROBE)
                if not place[p.FOUND_LENGTH]:
                    return
            runner.begin(given, length, program.one_for_each_end)
            yield from runner.search(program)
            if place[p.FOUND_LENGTH]:
                return
            length += 1
