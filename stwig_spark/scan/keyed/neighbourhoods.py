"""The *neighbourhood* of a run's changes: enough edges to find each match that they made, and to test each that they
may have ended.

It is found on hashes, in all the versions of the rows, and may be too large but never too small. The search that
follows has the rows themselves.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed.differences import log_name
from stwig_spark.scan.keyed.gathering import Inquiry, TooMuch
from stwig_spark.scan.keyed.probes import (
    CELLS,
    ENDS,
    EVERY,
    AgedEdges,
    Cells,
    Changed,
    ChangedEdges,
    EdgesAt,
    Frontier,
    HashSet,
    Passing,
    RestingOn,
    Step,
    Uses,
    longs,
    pairs_of,
)
from stwig_spark.scan.keyed.reach import Reach
from stwig_spark.scan.keyed.records import EDGES, VERTICES
from stwig_spark.scan.keyed.steps import Hop
from stwig_spark.sources.logs import BITS, KEY, SIGN, Probe
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyMasks, distinct, joined, merged_masks, writable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.hashing import DAY

# Where a cell has this share of all rows as changed edges, taking its every edge costs less than stepping from them.
_DENSE_SHARE = 1 / 500
_MOST_SHARE = 1 / 3  # of all rows; a larger neighbourhood gains nothing
_MOST_IN_A_SET = 2_000_000
_LEAST_FOR_A_TOUCH = 1000  # edges; fewer have too few matches to repay one search for each pattern edge


class Touch(NamedTuple):
    """Hashes of what has changed. At a hub, most of a neighbourhood's matches have none of it, and are not sought."""

    reader: int
    edges: np.ndarray
    vertices: np.ndarray

    def bits(self, rows: pa.Table) -> np.ndarray:
        at_ends = (np.isin(longs(rows, name), self.vertices) for name in ENDS)
        return self.reader * reduce(or_, at_ends, np.isin(longs(rows, KEY), self.edges))


class Neighbourhood(NamedTuple):
    keys: np.ndarray  # hashes, of its edges
    suspects: pa.Array  # the ids of the matches that may have ended
    # If edges can stand in a match's way: the vertices for which it has all such edges. Other matches are not sure.
    settled: np.ndarray | None
    touch: Touch | None


def _hashes(rows: pa.Table, *names: str) -> np.ndarray:
    return joined(longs(rows, name) for name in names)


def _listed(rows: pa.Table, name: str) -> np.ndarray:
    return writable(rows[name].combine_chunks().flatten(), np.int64)


def _by_sign(rows: pa.Table) -> tuple[pa.Table, pa.Table]:
    """The rows, and the tombstones."""
    is_row = rows[SIGN].to_numpy() > 0
    return rows.filter(is_row), rows.filter(~is_row)


@dataclass
class Exploration:
    reach: Reach
    edges: RowLog
    matches: RowLog
    run: int
    reader: int  # its bit
    has_changed_vertices: bool
    earlier_horizon: int | None

    def inquiry(self) -> Inquiry[Neighbourhood | str]:
        """Or why there is none."""
        with suppress(TooMuch):
            return (yield from self._explore())
        return "too much lies near the changes"

    @cached_property
    def _taken(self) -> list[str]:
        return list(dict.fromkeys((KEY, *ENDS, SIGN, *map(column_name, self.reach.compared))))

    def _explore(self) -> Inquiry[Neighbourhood]:
        watcher = self.reach.watcher
        uses, arrived, departed = yield from self._vertices()
        added, removed, origins = yield from self._changes(uses, arrived)
        hashes = {
            EDGES: [
                longs(removed, KEY),
                NO_KEYS if watcher.rests_on_its_rows else pairs_of(removed),
                pairs_of(added) if watcher.is_negative else NO_KEYS,
            ],
            VERTICES: [departed, _hashes(self._blocking(added), *ENDS) if watcher.has_free_negation else NO_KEYS],
        }
        stored = {name: self.matches.stored_name(name) for name in (MATCH_ID, VERTICES, EDGES)}
        sets = {stored[name]: HashSet(it) for name, own in hashes.items() if len(it := distinct(joined(own)))}
        suspecting = [(log_name(watcher.name), RestingOn(sets, list(stored.values())))] if sets else []
        # A match that an edge no longer blocks has a vertex at that edge.
        freed = (
            _hashes(self._blocking(removed), *ENDS[: 1 + watcher.has_free_negation]) if watcher.is_negative else NO_KEYS
        )
        opening = [("edges", EdgesAt(uses, self._taken, HashSet(distinct(freed))))] if len(freed) else []
        found = yield [*suspecting, *opening]
        suspects = found[0].rename_columns([*stored, BITS]) if suspecting else None
        near = yield from self._near(uses, pa.concat_tables([origins, *found[len(suspecting) :]]))
        near = self.reach.in_some_match(near)
        keys, context = [longs(near, KEY)], [_hashes(near, *ENDS) if watcher.is_negative else NO_KEYS]
        if suspects is not None:
            keys.append(_listed(suspects, EDGES))
            context.append(NO_KEYS if watcher.rests_on_its_rows else _listed(suspects, VERTICES))
        if len(among := distinct(joined(context))):
            (rows,) = yield [("edges", EdgesAt(uses, [KEY], HashSet(among), both_ends=not watcher.has_free_negation))]
            keys.append(longs(rows, KEY))
        if len(found_keys := distinct(joined(keys))) > min(_MOST_SHARE * self.edges.rows, 4 * _MOST_IN_A_SET):
            raise TooMuch
        ids = pa.array([], pa.string()) if suspects is None else suspects[MATCH_ID].combine_chunks().unique()
        touch = Touch(self.reader, joined([longs(added, KEY), longs(removed, KEY)]), joined([arrived, departed]))
        is_worth_it = watcher.rests_on_its_rows and len(found_keys) >= _LEAST_FOR_A_TOUCH
        return Neighbourhood(found_keys, ids, among if watcher.is_negative else None, touch if is_worth_it else None)

    def _blocking(self, rows: pa.Table) -> pa.Table:
        return rows.filter(longs(rows, BITS) & self.reach.blocking_uses != 0)

    def _vertices(self) -> Inquiry[tuple[Uses, np.ndarray, np.ndarray]]:
        """The uses, narrowed by the vertices that are rare; the vertices that came or changed; and those that went or
        changed."""
        tests = self.reach.vertex_tests
        probes = [Passing(test, columns) for test, columns in tests.values()]
        changing = [Changed(self.reader, (KEY, SIGN), self.run)] * self.has_changed_vertices
        found = yield [("vertices", own) for own in (*probes, *changing)]
        sets = {at: HashSet(distinct(longs(own, KEY))) for at, own in zip(tests, found) if own is not None}
        came, went = (longs(own, KEY) for own in _by_sign(found[-1])) if changing else (NO_KEYS, NO_KEYS)
        return self.reach.uses(sets), came, went

    def _changes(self, uses: Uses, arrived: np.ndarray) -> Inquiry[tuple[pa.Table, pa.Table, pa.Table]]:
        """The edges that came, those that went or aged, and those from which new matches are sought."""
        stored = self.edges.stored
        probes: dict[str, Probe] = {"changed": ChangedEdges(uses, self._taken, self.reader, self.run)}
        if len(arrived):
            probes["opened"] = EdgesAt(uses, self._taken, HashSet(arrived))
        if (
            stored.time
            and stored.horizon is not None
            and stored.horizon != self.earlier_horizon
            and not self.reach.watcher.rests_on_its_rows
        ):
            unit = DAY if self.edges.schema[stored.time].dataType.typeName() == "date" else 1
            horizons = (self.earlier_horizon, stored.horizon)
            probes["aged"] = AgedEdges(uses, self._taken, self.edges.stored_name(stored.time), unit, horizons)
        found = dict(zip(probes, (yield [("edges", own) for own in probes.values()])))
        added, removed = _by_sign(found["changed"])
        aged, opened = ([found[name]] if name in found else [] for name in ("aged", "opened"))
        return added, pa.concat_tables([removed, *aged]), pa.concat_tables([added, *opened])

    def _near(self, uses: Uses, origins: pa.Table) -> Inquiry[pa.Table]:
        """The edges of every match that has one of these."""
        window, links = self.reach.window, self.reach.links
        origins = origins.filter(origins[column_name(window.column)].is_valid()) if window else origins
        if not len(origins):
            return origins
        step = Step(uses, self._taken)
        if window:
            times = Cells.around(window, np.zeros(1)).times(origins)
            cells = Cells.around(window, times)
            numbers = cells.number(times)
            is_dense = (np.bincount(numbers, minlength=CELLS) >= _DENSE_SHARE * self.edges.rows)[numbers] | (
                links is None
            )
            step = replace(step, cells=cells, whole=int(np.bitwise_or.reduce(cells.near(times[is_dense]))))
            origins = origins.filter(cells.near(times) & ~step.whole != 0)
        elif links is None:
            raise TooMuch
        whole, kept = step.whole, [origins.filter(self._outside(step, origins, step.whole))]
        found = {Hop(0, use): origins.filter(longs(origins, BITS) >> use & 1 != 0) for use in range(len(uses.each))}
        for round in range(1, max((link.hop.round for link in links or ()), default=1) + 1):
            frontiers = self._frontiers(step, found, round)
            if not frontiers and not step.whole:
                break
            (rows,) = yield [("edges", replace(step, frontiers=list(frontiers.values())))]
            kept.append(rows if round == 1 else rows.filter(self._outside(step, rows, whole)))
            for hop, frontier in frontiers.items():
                reached = frontier.reached(rows, step)
                found[hop] = rows.take(reached[longs(rows, BITS)[reached] >> hop.use & 1 != 0])
            step = replace(step, whole=0)
        return pa.concat_tables(kept)

    @staticmethod
    def _outside(step: Step, rows: pa.Table, whole: int) -> np.ndarray:
        return np.broadcast_to(step.cells_of(rows) & whole == 0, len(rows)).copy()

    def _frontiers(self, step: Step, found: dict[Hop, pa.Table], round: int) -> dict[Hop, Frontier]:
        starts: dict[Hop, list[KeyMasks]] = {}
        for earlier, end, hop in self.reach.links or ():
            if hop.round == round and len(rows := found.get(earlier, ())):
                cells = step.cells.near(step.cells.times(rows)) if step.cells else np.full(len(rows), EVERY)
                starts.setdefault(hop, []).append(KeyMasks(longs(rows, ENDS[end]), cells[:, None]))
        frontiers = {hop: Frontier.of(hop.use, hop.end, merged_masks(own)) for hop, own in starts.items()}
        if sum(len(own.cells) for own in frontiers.values()) > _MOST_IN_A_SET:
            raise TooMuch
        return frontiers
