"""Sinks: what becomes of a query's matches. Search tasks produce them in blocks, and a sink takes each block."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import StwigError
from stwig_spark.language.symmetry import Level
from stwig_spark.planner.physical.bounds import passes
from stwig_spark.planner.physical.query import LENGTH, ROUTE, Bound, Paths, Query
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.storage.blocks.arrays import exact_sum

_COUNT_TYPE = pa.decimal128(38, 0)


@dataclass(frozen=True)
class Output:
    """A column of an element, which the search emits as the flat column `name`."""

    element: int
    column: int
    arrow_type: str = "int64"  # for a key
    name: str = field(default="", compare=False)


class Matches(NamedTuple):
    """A block of rows. Row i stands for `counts[i]` matches, all of which have its outputs."""

    counts: np.ndarray
    outputs: Callable[[], pa.RecordBatch]
    ranks: tuple[Any, Mapping[int, np.ndarray]] | None = None  # a decoder, and what each element is bound to

    @staticmethod
    def of(counts: np.ndarray, decoder: Any, sink: Sink, bound: Mapping[int, np.ndarray]) -> Matches:
        return Matches(counts, partial(decoder.batch, sink, bound), (decoder, bound))


class OutOfTime(Exception):
    pass


@dataclass
class Allowance:
    """What search tasks may use, and how many more matches are wanted of them."""

    workspace: Callable[[], Workspace]
    batch_rows: int
    wanted: float = inf
    deadline: float = inf

    def check_deadline(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime


class Tallies(NamedTuple):
    """Anchors, each of whose matches has one of a range of the rows `beside`. One whose range is empty has none."""

    decoder: Any
    bound: Mapping[int, np.ndarray]
    beside: Mapping[int, np.ndarray]  # what the other edge, and its far end, are bound to
    lows: np.ndarray
    highs: np.ndarray
    vertices: np.ndarray  # how many of those far ends are distinct


class SearchTask(ABC):
    """A share of a query's matches, not yet found."""

    @property
    def order(self) -> tuple[int, ...]:
        """The matching order, if this task chose one."""
        return ()

    @property
    def leader(self) -> int | None:
        """An element such that the matches with one binding of it come one after another, and from no other task."""
        return None

    def tallies(
        self, keys: Collection[int], counted: Collection[int], allowance: Allowance
    ) -> Iterator[Tallies] | None:
        """If an anchor has the elements `keys`, and it can tell each one's matches without listing them."""
        return None

    @abstractmethod
    def run(self, allowance: Allowance) -> Iterator[Matches]:
        """All its matches, or at least those that are wanted. Each block is good until the next."""


@dataclass(frozen=True)
class Sink(ABC):
    outputs: tuple[Output, ...] = ()
    limit: int | None = None
    group_key: int | None = None  # a vertex; all the matches that a row stands for agree on it
    canonical: tuple[Level, ...] | None = None  # also emit each row's least image under these symmetries
    # If there is this set, a search may bind just these elements and count the rest, or merely find a witness.
    kept: frozenset[int] | None = None
    needs_witness_only: bool = False
    runs_by: frozenset[int] = frozenset()  # it has less to do if one of these is the search's `leader`
    counts: ClassVar[bool] = True  # a row may stand for many matches, so they need not be listed
    gives_batches: ClassVar[bool] = True  # and not numbers

    @property
    def factorises(self) -> bool:
        """Whether a search may count parts of a match."""
        return self.counts or self.kept is not None

    def for_whole_rows(self) -> Sink:
        """For a search that must bind every element, and that sees only some of the matches."""
        return replace(self, kept=None, runs_by=frozenset())

    def least_distinct(self, vertex: int) -> int:
        """It drops a whole group in which this pattern vertex has fewer bindings."""
        return 1

    @abstractmethod
    def take(self, matches: Matches) -> Any:
        """A result for each block."""

    def size(self, result: Any) -> int:
        """What a result adds towards the limit."""
        return len(result)

    def still_wanted(self, wanted: float, results: Iterable[Any]) -> float:
        return wanted if self.limit is None else wanted - sum(map(self.size, results))

    def drain(self, task: SearchTask, allowance: Allowance) -> Iterator[Any]:
        for matches in task.run(allowance) if allowance.wanted > 0 else ():
            result = self.take(matches)
            allowance.wanted = self.still_wanted(allowance.wanted, [result])
            yield result
            if allowance.wanted <= 0:
                return


@dataclass(frozen=True)
class Rows(Sink):
    bounds: tuple[tuple[Bound, tuple[int, ...]], ...] = ()  # each with the places of its columns among the outputs
    best: tuple[int, int, bool] | None = None  # how many rows are wanted, by which output, and whether the greatest
    counts = False

    def take(self, matches: Matches) -> pa.RecordBatch:
        """Rows that break a bound are dropped here, which costs far less than handing them to Spark."""
        batch = matches.outputs()
        for bound, places in self.bounds:
            batch = batch.filter(pa.array(passes(bound, [pa.chunked_array([batch.column(at)]) for at in places])))
        return _best(batch, *self.best) if self.best else batch


def _best(batch: pa.RecordBatch, rows: int, place: int, descends: bool) -> pa.RecordBatch:
    """With all that tie with the last of them, and every null and NaN, which are left to Spark's order."""
    values = batch.column(place)
    is_odd = pc.is_null(values, nan_is_null=True)
    if len(ranked := values.filter(pc.invert(is_odd))) <= rows:
        return batch
    at = len(ranked) - rows if descends else rows - 1
    last = ranked[pc.partition_nth_indices(ranked, pivot=at)[at].as_py()]
    return batch.filter(pc.or_kleene(is_odd, (pc.greater_equal if descends else pc.less_equal)(values, last)))


class Count(Sink):
    gives_batches = False

    def take(self, matches: Matches) -> int:
        return exact_sum(matches.counts)

    def size(self, result: int) -> int:
        return result


class Groups(Sink):
    """Partial counts by key: the key's outputs and the column `found`. A key may come again, from another task."""

    def take(self, matches: Matches) -> pa.RecordBatch:
        if matches.counts.dtype != object:
            counts = pa.array(matches.counts).cast(_COUNT_TYPE)
        elif abs(matches.counts).max() < 10**37:
            counts = pa.array(matches.counts.tolist(), _COUNT_TYPE)
        else:
            raise StwigError("a vertex's count is too large for a DataFrame; `count` with `seeds` gives it exactly")
        keys = matches.outputs()
        return pa.record_batch([*keys.columns, counts], names=[*keys.schema.names, "found"])


MARKING = Count(limit=1)  # for a search that only marks rows; it reads no column and breaks no symmetry


def needs_trail(paths: Paths, sink: Sink) -> bool:
    """Whether a sink reads more of a match than its outer elements."""
    return sink.canonical is not None or any(
        output.element in paths.inner or output.column == ROUTE for output in sink.outputs
    )


def needs_only_reachability(query: Query, sink: Sink) -> bool:
    """Whether the rows are the pairs of different ends that any walk along one repeated edge joins."""
    paths = query.paths
    assert paths
    if not (paths.gives_one_path and len(paths.legs) == 1 and len(paths.legs[0].edges) == 1):
        return False
    (leg,), reads_path = paths.legs, needs_trail(paths, sink) or any(output.column <= LENGTH for output in sink.outputs)
    tests = [test for test in query.comparisons if not test.keeps_apart(leg.left, leg.right)]
    has_conditions = tests or query.bounds or query.delta_filter is not None
    # A trail back to its start must not return by the edge that it left by.
    may_turn = paths.mode == "trail" and leg.repeats[0] and query.edges[0].goes_either_way
    is_plain = leg in paths.pattern.groups and leg.repeats[0] <= 1 and leg.left != leg.right
    may_turn = may_turn and not query.keeps_apart(leg.left, leg.right)
    return is_plain and not (reads_path or has_conditions or may_turn)
