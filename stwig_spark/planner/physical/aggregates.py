"""The sink that groups matches within the search, so that Spark gets a row for each group and not for each match.

A block of matches is first grouped by the ranks of its elements. The groups wait in a buffer, where those with equal
keys are merged, until it is full; Spark merges whatever then comes apart.

A search that gives all the matches of its first element in one *run* sees each group that includes this element
whole. Such a group is *settled*: its distinct vertices are counted, and it is dropped if a count is too small.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.distinct import TOO_MANY
from stwig_spark.planner.physical.reductions import Numbering, Ranges, codes_of, too_many
from stwig_spark.planner.physical.sinks import Allowance, Matches, Output, Rows, SearchTask, Sink, Tallies
from stwig_spark.storage.blocks.arrays import writable

_BYTES_PER_WAITING_ROW = 256  # while a run is grouped
_WORTHWHILE_MERGE, _ROWS_BEFORE_JUDGING = 0.7, 16  # the latter in batches


class Reduction(NamedTuple):
    function: str  # "count", "sum", "min", "max" or "distinct"
    argument: Output  # which has the result's name


class _Block(NamedTuple):
    decoder: Any
    bound: Mapping[int, np.ndarray]
    weights: np.ndarray

    def part(self, rows: slice) -> _Block:
        """A copy, since the search will write over its own."""
        weights = self.weights[rows]
        bound = {element: ranks[rows].copy() for element, ranks in self.bound.items()}
        return _Block(self.decoder, bound, weights.copy() if weights.strides[0] else weights)

    @staticmethod
    def joined(blocks: Sequence[_Block]) -> _Block:
        bound = {element: np.concatenate([block.bound[element] for block in blocks]) for element in blocks[0].bound}
        is_unweighted = not any(block.weights.strides[0] for block in blocks)
        weights = [block.weights for block in blocks]
        return _Block(
            blocks[0].decoder, bound, _ones(sum(map(len, weights))) if is_unweighted else np.concatenate(weights)
        )

    def columns(self, outputs: Sequence[Output], rows: np.ndarray | slice) -> list[pa.Array]:
        bound = {element: self.bound[element][rows] for element in {output.element for output in outputs}}
        return list(self.decoder.batch(Rows(tuple(outputs)), bound).columns)


class _Buffer:
    def __init__(self) -> None:
        self._batches: list[pa.RecordBatch] = []
        self.rows = self.size = 0

    def add(self, batch: pa.RecordBatch) -> None:
        self._batches.append(batch)
        self.rows, self.size = self.rows + len(batch), self.size + batch.get_total_buffer_size()

    def taken(self) -> list[pa.RecordBatch]:
        batches, self._batches, self.rows, self.size = self._batches, [], 0, 0
        return batches


def _ones(count: int) -> np.ndarray:
    return np.broadcast_to(np.int64(1), count)


@dataclass(frozen=True)
class Aggregates(Sink):
    """Its batches have the keys, the weight, and a column for each reduction.

    A `distinct` one has two: the vertex, which is then a further key, and `_settled` for those already counted.
    """

    keys: tuple[Output, ...] = ()
    ids: frozenset[Output] = frozenset()  # among the keys; they tell apart two vertices whose keys collide
    weight: str = ""
    reductions: tuple[Reduction, ...] = ()
    least: tuple[tuple[str, int], ...] = ()
    gives_whole_groups: bool = False  # from a walk, since it is grouped by the window's anchor
    counts = False

    def take(self, matches: Matches) -> _Block:
        assert matches.ranks
        decoder, bound = matches.ranks
        weights = _ones(len(matches.counts)) if self.needs_witness_only else matches.counts
        if weights.strides[0] and weights.max() >= TOO_MANY:
            raise too_many()
        return _Block(decoder, {output.element: bound[output.element] for output in self.outputs}, weights)

    def drain(self, task: SearchTask, allowance: Allowance) -> Iterator[pa.RecordBatch]:
        room, blocks = allowance.workspace().budget // 8, map(self.take, task.run(allowance))
        keys, counted = {key.element for key in self.keys}, {output.element for output in self._counted}
        is_settled = task.leader in self.runs_by
        if (is_settled or not counted) and (tallies := task.tallies(keys, counted, allowance)):
            batches = filter(len, (self._tallied(some, is_settled) for some in tallies))
            yield from (_gathered if is_settled else self._merging)(batches, allowance.batch_rows, room)
        elif task.leader is not None and is_settled:
            runs = _in_whole_runs(blocks, task.leader, room // _BYTES_PER_WAITING_ROW)
            yield from _gathered(filter(len, self._of_runs(runs, task.leader)), allowance.batch_rows, room)
        else:
            yield from self._merging((self._grouped(block, False) for block in blocks), allowance.batch_rows, room)

    @property
    def _counted(self) -> list[Output]:
        return [reduction.argument for reduction in self.reductions if reduction.function == "distinct"]

    def least_distinct(self, vertex: int) -> int:
        names = {output.name for output in self._counted if output.element == vertex}
        return max([1, *(least for name, least in self.least if name in names)])

    def _of_runs(self, runs: Iterable[tuple[_Block, bool]], leader: int) -> Iterator[pa.RecordBatch]:
        """If its groups must be whole, the parts of a long run are put together again."""
        for (is_whole, _), alike in groupby(runs, lambda run: (run[1], run[1] or run[0].bound[leader][0])):
            parts = (self._grouped(block, is_whole) for block, _ in alike)
            if is_whole or not self.gives_whole_groups:
                yield from parts
                continue
            merged = reduce(lambda earlier, later: self._one_anchor([earlier, later]), parts)
            yield self._settled(merged := self._one_anchor([merged]), self._of_one_anchor(merged, ()))

    def _of_one_anchor(self, batch: pa.RecordBatch, further: Sequence[Output]) -> Numbering:
        """Its rows differ at most in the keys of other elements. Those keys are plain, or follow from plain ones."""
        codes = (codes_of(batch[output.name]) for output in (*self._telling, *further))
        return Numbering.of([code for code in codes if code is not None], len(batch))

    def _one_anchor(self, batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
        return self._combined(batch := _one_batch(batches), self._of_one_anchor(batch, self._counted))

    def _tallied(self, tallies: Tallies, is_whole: bool) -> pa.RecordBatch:
        anchors, ranges = np.arange(len(tallies.lows)), Ranges(tallies.lows, tallies.highs)
        weights = np.maximum(tallies.highs - tallies.lows, 1).astype(np.int64)
        # A settled vertex is decoded only for its type.
        stand_ins = {output.element: np.zeros(len(anchors), np.int32) for output in self._counted}
        block = _Block(tallies.decoder, {**tallies.bound, **stand_ins}, weights)
        columns: dict[str, Any] = {self.weight: _ones(len(anchors)).copy() if self.needs_witness_only else weights}
        for function, argument in self.reductions:
            if function == "distinct":
                columns[argument.name] = tallies.vertices.astype(np.int64)
            elif argument.element in tallies.bound:
                (values,) = block.columns([argument], slice(None))
                columns[argument.name] = _reduced(function, Numbering(anchors, anchors), values, weights)
            else:
                (values,) = _Block(tallies.decoder, tallies.beside, weights).columns([argument], slice(None))
                columns[argument.name] = ranges.reduced(function, values)
        return self._of_groups(block, anchors, columns, is_whole)

    def _grouped(self, block: _Block, is_whole: bool) -> pa.RecordBatch:
        counted = self._counted
        elements = dict.fromkeys(output.element for output in (*self.keys, *(() if is_whole else counted)))
        numbering = Numbering.of([block.bound[element] for element in elements], len(block.weights))
        columns: dict[str, Any] = {self.weight: numbering.counts(block.weights)}
        for function, argument in self.reductions:
            if function != "distinct":
                (values,) = block.columns([argument], slice(None))
                columns[argument.name] = _reduced(function, numbering, values, block.weights)
            elif is_whole:
                pairs = Numbering.of([numbering.groups, block.bound[argument.element]], len(block.weights))
                firsts = pairs.firsts[block.bound[argument.element][pairs.firsts] >= 0]
                columns[argument.name] = np.bincount(numbering.groups[firsts], minlength=len(numbering.firsts))
        return self._of_groups(block, numbering.firsts, columns, is_whole)

    def _of_groups(self, block: _Block, firsts: np.ndarray, columns: dict[str, Any], is_whole: bool) -> pa.RecordBatch:
        """`firsts` has a row of the block for each group, and `columns` its totals."""
        counted, kept = self._counted, np.ones(len(firsts), bool)
        for name, least in self.least if is_whole else ():
            kept &= columns[name] >= least
        rows = np.flatnonzero(kept)
        columns = {name: column.take(rows) for name, column in columns.items()} if not kept.all() else dict(columns)
        shown = (*self.keys, *counted)
        decoded = dict(zip((output.name for output in shown), block.columns(shown, firsts[rows])))
        for name in (output.name for output in counted):
            columns[f"{name}_settled"] = columns.pop(name) if is_whole else np.zeros(len(rows), np.int64)
            decoded[name] = pa.nulls(len(rows), decoded[name].type) if is_whole else decoded[name]
        return self._batch(decoded | columns)

    def _batch(self, columns: Mapping[str, Any]) -> pa.RecordBatch:
        names = [*(key.name for key in self.keys), self.weight]
        for function, argument in self.reductions:
            names += [argument.name, f"{argument.name}_settled"][: 1 + (function == "distinct")]
        return pa.record_batch([columns[name] for name in names], names=names)

    def _merging(self, batches: Iterable[pa.RecordBatch], rows: int, room: int) -> Iterator[pa.RecordBatch]:
        """The buffer is merged each time that it has doubled, and is flushed when that no longer pays or it is full."""
        waiting, due = _Buffer(), rows
        for batch in batches:
            waiting.add(batch)
            if (before := waiting.rows) < due and waiting.size <= room:
                continue
            merged = self.merged(waiting.taken())
            pays = before <= _ROWS_BEFORE_JUDGING * rows or len(merged) <= _WORTHWHILE_MERGE * before
            if pays and merged.nbytes <= room // 2:
                waiting.add(merged)
            else:
                yield from _cut(merged, rows)
            due = max(2 * waiting.rows, rows) if pays else _ROWS_BEFORE_JUDGING * rows + 1
        yield from _cut(self.merged(waiting.taken()), rows) if waiting.rows else ()

    def merged(self, batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
        """With one row for each key, unless Arrow cannot hash those."""
        batch = _one_batch(batches)
        numbering = self._numbered(batch, self._counted)
        return self._combined(batch, numbering) if numbering else batch

    def finished(self, batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch | None:
        """From all that there are: one row for each group, with its distinct vertices settled. None if it cannot."""
        batch = _one_batch(batches)
        if any(pa.types.is_floating(batch[output.name].type) for output in self._telling):
            return None  # equal doubles may differ in their bits
        numbering = self._numbered(batch, ())
        return self._settled(batch, numbering) if numbering else None

    def _settled(self, batch: pa.RecordBatch, numbering: Numbering) -> pa.RecordBatch:
        columns = dict(zip(batch.schema.names, self._combined(batch, numbering).columns))
        for name in (output.name for output in self._counted):
            codes = codes_of(batch[name])
            assert codes is not None  # a key or a name
            firsts = Numbering.of([numbering.groups, codes], len(batch)).firsts
            unsettled = np.bincount(numbering.groups[firsts[codes[firsts] >= 0]], minlength=len(numbering.firsts))
            columns[f"{name}_settled"] = numbering.sums(writable(batch[f"{name}_settled"], np.int64)) + unsettled
            columns[name] = pa.nulls(len(unsettled), batch[name].type)
        return self._batch(columns)

    @property
    def _telling(self) -> list[Output]:
        """The keys that do not follow from others."""
        identified = {key.element for key in self.keys if key.column < 0}
        return [key for key in self.keys if key.column < 0 or key.element not in identified or key in self.ids]

    def _numbered(self, batch: pa.RecordBatch, further: Sequence[Output]) -> Numbering | None:
        codes = [codes_of(batch[output.name]) for output in (*self._telling, *further)]
        known = [code for code in codes if code is not None]
        return Numbering.of(known, len(batch)) if len(known) == len(codes) else None

    def _combined(self, batch: pa.RecordBatch, numbering: Numbering) -> pa.RecordBatch:
        ones = _ones(len(batch))
        columns = {name: batch[name].take(numbering.firsts) for name in batch.schema.names}
        for function, argument in (("count", Output(0, 0, name=self.weight)), *self.reductions):
            values = batch[argument.name]
            if function == "count":
                columns[argument.name] = numbering.counts(writable(values, np.int64))
            elif function != "distinct":
                columns[argument.name] = _reduced(function, numbering, values, ones)
        return self._batch(columns)


def _reduced(function: str, numbering: Numbering, values: pa.Array, weights: np.ndarray) -> Any:
    if function == "count":
        return numbering.counts(weights * writable(values.is_valid(), bool))
    return numbering.total(values, weights) if function == "sum" else numbering.extreme(values, function == "max")


def _one_batch(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    names = batches[0].schema.names
    return pa.record_batch([pa.concat_arrays([batch[name] for batch in batches]) for name in names], names=names)


def _cut(batch: pa.RecordBatch, rows: int) -> Iterator[pa.RecordBatch]:
    return (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _gathered(batches: Iterable[pa.RecordBatch], rows: int, room: int) -> Iterator[pa.RecordBatch]:
    waiting = _Buffer()
    for batch in batches:
        waiting.add(batch)
        if waiting.rows >= rows or waiting.size > room:
            yield _one_batch(waiting.taken())
    yield from [_one_batch(waiting.taken())] if waiting.rows else ()


def _in_whole_runs(blocks: Iterable[_Block], leader: int, most_rows: int) -> Iterator[tuple[_Block, bool]]:
    """The same rows, each block with whether it has only whole runs. One of over `most_rows` comes in parts."""
    waiting: list[_Block] = []  # the rows so far of the last run
    last, is_broken = -1, False
    for block in blocks:
        leaders = block.bound[leader]
        if is_broken:
            ends = np.flatnonzero(leaders != last)
            end = int(ends[0]) if len(ends) else len(leaders)
            if end:
                yield block.part(slice(end)), False
            if end == len(leaders):
                continue
            block, leaders, is_broken = block.part(slice(end, None)), leaders[end:], False
        differs = leaders[::-1] != leaders[-1]
        start = len(leaders) - int(differs.argmax()) if differs.any() else 0
        if start or (waiting and leaders[-1] != last):
            yield _Block.joined([*waiting, block.part(slice(start))]), True
            waiting = []
        waiting.append(block.part(slice(start, None)))
        last = int(leaders[-1])
        if sum(len(held.weights) for held in waiting) > most_rows:
            yield _Block.joined(waiting), False
            waiting, is_broken = [], True
    yield from [(_Block.joined(waiting), True)] if waiting else ()
