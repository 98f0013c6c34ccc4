"""Running a compiled search: in pauses, so that it can be interrupted, and in shares of even work."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, isqrt, log2

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.counting import Tally, count_rows
from stwig_spark.kernels.distinct import TOO_MANY
from stwig_spark.kernels.listing import list_rows
from stwig_spark.kernels.program import Cursor, Program, Starts
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask, Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.compiling import Compiled
from stwig_spark.search.kernel_state import new_cursor, new_tally
from stwig_spark.search.output import Decoder
from stwig_spark.search.printing import program_lines
from stwig_spark.storage.blocks.arrays import exact_sum, joined, spans

# Either takes a few milliseconds.
_MOVES_PER_PAUSE, _WORK_PER_PAUSE = 200_000, 2_000_000


def _primes() -> Iterator[int]:
    """Downward from 2³¹, so that a product of two remainders fits 64 bits."""
    divisors = np.arange(3, isqrt(1 << 31) + 2, 2)
    return (number for number in range((1 << 31) - 1, 1 << 30, -2) if (number % divisors).all())


def exact_counts(count: Callable[[np.ndarray | None, int], np.ndarray], bits: float, wanted: float = inf) -> np.ndarray:
    """`count(rows, modulus)` counts those rows, or all. No count is over `2 ** bits`.

    The result holds Python integers if it has to. Counts that add up to `wanted` may be left too low.
    """
    counts = count(None, 0)
    rows = np.flatnonzero(counts >= TOO_MANY)
    if not len(rows) or exact_sum(counts) >= wanted:
        return counts
    exact, known = np.zeros(len(rows), object), 1
    primes = _primes()
    while known.bit_length() <= bits + 1:
        prime = next(primes)
        exact += (count(rows, prime).astype(object) - exact) * pow(known, -1, prime) % prime * known
        known *= prime
    counts = counts.astype(object)
    counts[rows] = exact
    return counts


@dataclass
class Counting:
    """A count under way."""

    program: Program
    starts: Starts
    cursor: Cursor
    tally: Tally
    wanted: float
    found: int = 0  # by the starts that are done

    def advance(self, work: int) -> None:
        done = self.cursor.place[p.AT_START]
        count_rows(self.program, self.starts, self.cursor, work, self.tally)
        self.found += exact_sum(self.tally.counts[done : self.cursor.place[p.AT_START]])

    @property
    def work(self) -> int:
        return int(self.cursor.place[p.WORK])

    @property
    def progress(self) -> float:
        """1 once all the starts are done, or enough is found."""
        done, starts = int(self.cursor.place[p.AT_START]), len(self.starts.rows)
        if done == starts or self.found >= self.wanted:
            return 1.0
        return min(max(done / starts, self.found / self.wanted), 0.999)


@dataclass(frozen=True)
class Search(SearchTask):
    query: Query
    sink: Sink
    symmetry: SymmetryConstraints
    compiled: Compiled
    decoder: Decoder
    starts: np.ndarray
    slices: np.ndarray | None = None
    # From the ranks of some rows' vertices, a line for each, to flags for the rows that this search is to give.
    owns: Callable[[np.ndarray], np.ndarray] | None = None
    sees_all: bool = False  # the matches of its starts

    def __str__(self) -> str:
        return "\n".join(program_lines(self.compiled, self.query.names))

    @property
    def program(self) -> Program:
        return self.compiled.program

    @property
    def order(self) -> tuple[int, ...]:
        """A search that only completes rows has none."""
        return tuple(self.compiled.step_of) if self.starts.shape[1] == 1 else ()

    @property
    def leader(self) -> int | None:
        is_split = self.slices is not None and (self.slices[:, 1] > 1).any()
        return self.order[0] if self.sees_all and not is_split else None

    def start_rows(self, chosen: np.ndarray | None = None) -> Starts:
        rows = np.ascontiguousarray(self.starts if chosen is None else self.starts.take(chosen, axis=0))
        if self.slices is None:
            return Starts(rows, np.tile(np.array([0, 1], np.int32), (len(rows), 1)))
        return Starts(rows, self.slices if chosen is None else self.slices.take(chosen, axis=0))

    def share(self, numbers: Sequence[int], shares: int) -> Search:
        """Some of `shares` parts of about equal work."""
        # Starts are ranked by degree, so dealing them out in turn evens the work.
        chosen = np.sort(joined(np.arange(number, len(self.starts), shares) for number in numbers))
        starts, slices = self.start_rows(chosen)
        return replace(self, starts=starts, slices=slices)

    def with_hubs_split(self, shares: int) -> Search:
        """A start with too much of the work becomes several, each with a slice of the second step's candidates."""
        program, firsts = self.program, self.starts[:, 0]
        led = program.sets[(program.sets[:, p.OPERATION] == p.NEIGHBOURS) & (program.sets[:, p.STEP] == 0)]
        if not len(firsts) or len(program.steps) < 2 or program.steps[1, p.KIND] != p.VERTEX:
            return self
        if self.leader in self.sink.runs_by:
            return self
        degrees = np.full(len(firsts), self.compiled.sets.largest)
        if len(led):
            offsets = program.offsets[led[0, p.ADJACENCY]]
            degrees = offsets[firsts + 1] - offsets[firsts]
        # Each host splits for itself and all must agree, so nothing here may round.
        known, power = np.bincount(degrees), min(len(self.query.vertices) - 1, 3)
        work = {degree: degree**power + 1 for degree in np.flatnonzero(known).tolist()}
        total = sum(cost * int(known[degree]) for degree, cost in work.items())
        known[list(work)] = [max(1, min(cost * 4 * shares // total, degree, shares)) for degree, cost in work.items()]
        if known.max() == 1:
            return self
        pieces = known[degrees]
        slices = np.stack([spans(np.zeros_like(pieces), pieces), np.repeat(pieces, pieces)], axis=1)
        return replace(self, starts=np.repeat(self.starts, pieces, axis=0), slices=slices.astype(np.int32))

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        if self.sink.counts:
            return self._counted(allowance)
        is_all_kept = self.sink.kept is None or self.program.steps[:, p.KEPT].all()
        return self._listed(allowance) if is_all_kept else self._counted_by_kept(allowance)

    def begin_count(
        self, space: Workspace, chosen: np.ndarray | None = None, wanted: float = inf, modulus: int = 0
    ) -> Counting:
        starts = self.start_rows(chosen)
        tally = new_tally(self.compiled, len(starts.rows), wanted, modulus, space)
        return Counting(self.program, starts, new_cursor(self.compiled, space), tally, wanted)

    def _counted(self, allowance: Allowance) -> Iterator[Matches]:
        """One block, with a row for each start that has matches."""

        def count(chosen: np.ndarray | None, modulus: int) -> np.ndarray:
            counting = self.begin_count(allowance.workspace(), chosen, inf if modulus else allowance.wanted, modulus)
            while counting.progress < 1:
                allowance.check_deadline()
                counting.advance(_WORK_PER_PAUSE)
            return counting.tally.counts

        counts = exact_counts(count, self.program.elements * log2(self.compiled.sets.largest + 1), allowance.wanted)
        chosen = np.flatnonzero(counts > 0)
        if len(chosen):
            bound = {next(iter(self.compiled.step_of)): self.starts[chosen, 0]}
            yield Matches.of(counts[chosen], self.decoder, self.sink, bound)

    def _batch_rows(self, allowance: Allowance) -> int:
        room = allowance.workspace().budget // 8 // (4 * len(self.program.steps) + self.decoder.row_bytes(self.sink))
        return int(max(1, min(allowance.batch_rows, room, allowance.wanted)))

    def _counted_by_kept(self, allowance: Allowance) -> Iterator[Matches]:
        space, starts = allowance.workspace(), self.start_rows()
        enough, cursor = 1 if self.sink.needs_witness_only else inf, new_cursor(self.compiled, space)
        tally = new_tally(self.compiled, len(starts.rows), enough, 0, space, self._batch_rows(allowance))
        while cursor.place[p.AT_START] < len(starts.rows):
            allowance.check_deadline()
            count_rows(self.program, starts, cursor, _WORK_PER_PAUSE, tally)
            filled = cursor.place[p.FILLED]
            if filled == len(tally.weights) or (filled and cursor.place[p.AT_START] == len(starts.rows)):
                bound = {
                    element: tally.rows[self.compiled.step_of[element], :filled] for element in self.sink.kept or ()
                }
                yield Matches.of(tally.weights[:filled], self.decoder, self.sink, bound)
                cursor.place[p.FILLED] = 0

    def _listed(self, allowance: Allowance) -> Iterator[Matches]:
        space, program, starts = allowance.workspace(), self.program, self.start_rows()
        cursor = new_cursor(self.compiled, space)
        vertex_steps = [self.compiled.step_of[vertex] for vertex in range(len(self.query.vertices))]
        out = np.empty((len(program.steps), self._batch_rows(allowance)), np.int32)
        while cursor.place[p.AT_START] < len(starts.rows):
            allowance.check_deadline()
            rows = out[:, : list_rows(program, starts, cursor, _MOVES_PER_PAUSE, out)]
            if self.owns:
                rows = rows.compress(self.owns(rows[vertex_steps]), axis=1)
            if filled := int(min(rows.shape[1], allowance.wanted)):
                bound = {element: rows[step, :filled] for element, step in self.compiled.step_of.items()}
                yield Matches.of(np.broadcast_to(1, filled), self.decoder, self.sink, bound)
