"""The *neighbourhood* of a run's changes: enough edges to find each match that they made, and to test each that they
may have ended.

It is found on hashes, in all the versions of the rows, and may be too large but never too small. The search that
follows has the rows themselves.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import or_
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.execution.reducers.expansion import Expansion
from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed.cells import CELLS, EVERY, AtFrontier, InCells, TimeCells
from stwig_spark.scan.keyed.hops import Hop, Link, last_round
from stwig_spark.scan.keyed.reach import Reach, with_times
from stwig_spark.scan.keyed.records import EDGES, VERTICES
from stwig_spark.scan.keyed.shared_passes import Asked, Passes
from stwig_spark.search.slices import EdgeRows, all_edges, has_role
from stwig_spark.sources.logs import LogSource
from stwig_spark.sources.request import ScanRequest
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyMasks, distinct, joined, writable
from stwig_spark.storage.blocks.arrow_tests import HasBits, InKeys, Joined, Test, every, some
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.stand_ins import KEEP
from stwig_spark.storage.row_log import KEY, RUN, SEEN, SIGN, SOURCE, TARGET
from stwig_spark.storage.tables.hashing import DAY, NULL_HASH

_ENDS = (SOURCE, TARGET)


class Changes(NamedTuple):
    """Their hashes. At a hub, most of a neighbourhood's matches have none of them, and are not sought."""

    reader: int
    edges: np.ndarray
    vertices: np.ndarray

    def bits(self, versions: pa.Table) -> np.ndarray:
        sought = ((KEY, self.edges), (SOURCE, self.vertices), (TARGET, self.vertices))
        return np.where(
            reduce(or_, (np.isin(versions[name].to_numpy(), keys) for name, keys in sought)), self.reader, 0
        )


class Neighbourhood(NamedTuple):
    keys: np.ndarray  # hashes, of its edges
    suspects: pa.Array  # the ids of the matches that may have ended
    # If edges can stand in a match's way: the vertices for which it has all such edges. Other matches are not sure.
    settled: np.ndarray | None
    changes: Changes | None


def _where(edges: EdgeRows, flags: np.ndarray) -> EdgeRows:
    return edges.take(np.flatnonzero(flags))


def _ends(edges: EdgeRows) -> np.ndarray:
    return joined([edges.sources, edges.targets])


def _pairs(edges: EdgeRows) -> np.ndarray:
    """A hash of each edge's ends, in either order."""
    return np.minimum(edges.sources, edges.targets) >> 1 ^ np.maximum(edges.sources, edges.targets)


def _at_known_ends(tests: Mapping[Hop, Test]) -> Iterator[tuple[Hop, Test]]:
    """A hub has many edges, but few that close a ring."""
    for hop, test in tests.items():
        if not hop.closes:
            yield hop, test
        elif not hop.end and (other := tests.get(hop._replace(end=1))):
            yield hop, every(test, other)


@dataclass
class NeighbourhoodSearch:
    reach: Reach
    edges: LogSource
    vertices: LogSource | None
    matches: LogSource
    run: int
    reader: int  # the pattern's bit
    has_changed_vertices: bool
    earlier_horizon: int | None

    def __post_init__(self) -> None:
        self._query, self._tuning = self.reach.query, self.edges.runtime.settings.tuning
        self._space = DriverRuntime(self.edges.runtime.settings).workspace()
        self._rare = Bindings()

    def _edges(self, *where: Test) -> tuple[LogSource, ScanRequest]:
        """Those of the edges that pass which the pattern can use, each with its uses for roles."""
        request = self.edges.request((KEY, SIGN, *map(column_name, self.reach.compared)), *where)
        return self.edges, replace(request, roles=self.reach.roles, bindings=self._rare)

    def _edges_at(self, vertices: np.ndarray, both_ends: bool = False) -> tuple[LogSource, ScanRequest]:
        keys = KeySet(distinct(vertices))
        ends = tuple(InKeys(self.edges.column(end), keys) for end in _ENDS)
        return self._edges(Joined(ends, either=not both_ends), self.edges.is_row)

    def _changed_in(self, source: LogSource) -> Test:
        """The rows and tombstones of this run that the pattern can see."""
        return every(source.compared(RUN, EQUAL, self.run), HasBits(source.column(SEEN), self.reader))

    def _together(self, *pieces: EdgeRows) -> EdgeRows:
        return all_edges([piece for piece in pieces if len(piece)], self._space) if any(pieces) else pieces[0]

    def _keys(self, edges: EdgeRows) -> np.ndarray:
        return self.edges.longs(edges, KEY)

    def _linked_ends(self, edges: EdgeRows) -> list[np.ndarray]:
        """All null ends have one hash, but nothing leads from one to another. Each takes its edge's instead."""
        return [np.where(ends == NULL_HASH, self._keys(edges), ends) for ends in (edges.sources, edges.targets)]

    def _blocking(self, edges: EdgeRows) -> EdgeRows:
        return _where(edges, has_role(edges, self.reach.blocking_uses))

    def passes(self) -> Passes[Neighbourhood | None]:
        """None if too much lies near the changes."""
        query, matches = self._query, self.matches
        arrived, departed = yield from self._changed_vertices()
        if query.schema.missing_ends == KEEP:  # a row then takes the place of a stand-in, or gives way to one
            arrived = departed = distinct(joined([arrived, departed]))
        added, removed, opened = yield from self._changed_edges(arrived)
        hashes = {EDGES: [self._keys(removed)], VERTICES: [departed]}
        hashes[EDGES] += [NO_KEYS if query.rests_on_its_rows else _pairs(removed)]
        freed = NO_KEYS  # a match that an edge no longer blocks has a vertex at that edge
        if query.is_negative:
            hashes[EDGES].append(_pairs(added))
            freed = _ends(self._blocking(removed)) if query.has_free_negation else self._blocking(removed).sources
        if query.has_free_negation:
            hashes[VERTICES].append(_ends(self._blocking(added)))
        resting = [
            matches.among(name, rested) for name, parts in hashes.items() if len(rested := distinct(joined(parts)))
        ]
        suspecting = (
            [(matches, matches.request((MATCH_ID, *hashes), some(*resting), matches.is_row))] if resting else []
        )
        found = yield [*suspecting, *([self._edges_at(freed)] if len(freed) else [])]
        near = yield from self._near(added, self._together(opened, *found[len(suspecting) :]))
        if near is None:
            return None
        near, suspects = self.reach.in_some_match(near, self._linked_ends(near), self._space), pa.array([], pa.string())
        keys, context = [self._keys(near)], [_ends(near) if query.is_negative else NO_KEYS]
        if suspecting:
            suspects = matches.values(found[0], MATCH_ID).combine_chunks().unique()
            rested_on = {name: writable(pc.list_flatten(matches.values(found[0], name)), np.int64) for name in hashes}
            keys.append(rested_on[EDGES])
            context.append(NO_KEYS if query.rests_on_its_rows else rested_on[VERTICES])
        if len(settled := distinct(joined(context))):
            (rows,) = yield [self._edges_at(settled, both_ends=not query.has_free_negation)]
            keys.append(self._keys(rows))
        most = min(self._tuning.neighbourhood_share * self.edges.log.rows, 4 * self._tuning.binding_keys)
        if len(all_keys := distinct(joined(keys))) > most:
            return None
        changes = Changes(self.reader, joined([self._keys(added), self._keys(removed)]), joined([arrived, departed]))
        pays = query.rests_on_its_rows and len(all_keys) >= self._tuning.delta_edges
        return Neighbourhood(all_keys, suspects, settled if query.is_negative else None, changes if pays else None)

    def _changed_vertices(self) -> Passes[tuple[np.ndarray, np.ndarray]]:
        """Those that came or changed, and those that went or changed. It finds the rare ones on the way."""
        if not (source := self.vertices):
            return NO_KEYS, NO_KEYS
        tests, room = self.reach.vertex_tests, source.runtime.budget.small // 2
        requests = [replace(source.request((), test), most_bytes=room) for test in tests.values()]
        requests += [source.request([SIGN], self._changed_in(source))] if self.has_changed_vertices else []
        found = yield [(source, request) for request in requests]
        self._rare = Bindings({at: KeySet(distinct(rows.keys)) for at, rows in zip(tests, found) if rows is not None})
        if not self.has_changed_vertices:
            return NO_KEYS, NO_KEYS
        is_row = source.longs(found[-1], SIGN) > 0
        return found[-1].keys[is_row], found[-1].keys[~is_row]

    def _changed_edges(self, arrived: np.ndarray) -> Passes[tuple[EdgeRows, EdgeRows, EdgeRows]]:
        """The edges that came, those that went or aged, and those at the vertices that came."""
        opening, ageing = [self._edges_at(arrived)] if len(arrived) else [], self._aged()
        changed, *others = yield [self._edges(self._changed_in(self.edges)), *opening, *ageing]
        is_row = self.edges.longs(changed, SIGN) > 0
        added, opened, aged = _where(changed, is_row), others[: len(opening)], others[len(opening) :]
        return added, self._together(_where(changed, ~is_row), *aged), opened[0] if opened else added.take(NO_KEYS)

    def _aged(self) -> Asked:
        log, before = self.edges.log, self.earlier_horizon
        time, horizon = log.stored.time, log.stored.horizon
        if not time or horizon is None or horizon == before or self._query.rests_on_its_rows:
            return []
        unit = DAY if log.schema[time].dataType.typeName() == "date" else 1
        bounds = {LESS: horizon} if before is None else {LESS: horizon, GREATER | EQUAL: before}
        return [self._edges(*(self.edges.compared(time, accepts, -(-end // unit)) for accepts, end in bounds.items()))]

    def _near(self, added: EdgeRows, scattered: EdgeRows) -> Passes[EdgeRows | None]:
        """The edges of every match that has one of these. The `scattered` ones may have any time."""
        timeless, nothing = self.reach.timeless_uses, added.take(NO_KEYS)
        if not timeless:
            return (yield from self._in_reach(added, scattered, nothing))
        both = self._together(added, scattered)
        nearest, is_shortcut = yield from self._nearest_timed(_where(both, has_role(both, timeless)))
        added, scattered = (_where(edges, has_role(edges, ~timeless)) for edges in (added, scattered))
        if is_shortcut:
            found = yield from self._in_reach(added, scattered, nearest)
        else:
            found = yield from self._in_reach(added, self._together(scattered, nearest), nothing)
        return found and (yield from self._around(found, self.reach.timeless_depth or 0))

    def _nearest_timed(self, changed: EdgeRows) -> Passes[tuple[EdgeRows, bool]]:
        """The edges from which a match with one of these timeless ones is sought, and whether by the shortcut."""
        if not len(changed):
            return changed, False
        reach, most = self.reach, self._tuning.timeless_growth * len(changed)
        joined_to_them = reach.shortcut and (yield from self._around(changed, reach.shortcut.hops, most))
        around = joined_to_them or (yield from self._around(changed, (reach.timeless_depth or 0) - 1))
        assert around
        (nearest,) = yield [self._at_ends(around, ~reach.timeless_uses)]
        return nearest, bool(joined_to_them)

    def _at_ends(self, edges: EdgeRows, uses: int) -> tuple[LogSource, ScanRequest]:
        """The edges of these uses that meet those."""
        source, request = self._edges_at(joined(self._linked_ends(edges)))
        roles = [role for role in request.roles if role.bit & uses]
        return source, replace(request, where=every(some(*(role.condition for role in roles)), request.where))

    def _around(self, edges: EdgeRows, hops: int, most: float | None = None) -> Passes[EdgeRows | None]:
        """With the timeless edges within so many hops. None if a hop finds more than the `most`."""
        last = edges
        for _ in range(hops if len(edges) else 0):
            source, request = self._at_ends(last, self.reach.timeless_uses)
            room = request.most_bytes if most is None else request.most_bytes / 2  # so that it can do without
            (last,) = yield [(source, replace(request, most_bytes=room))]
            if most is not None and (last is None or len(last) > most):
                return None
            edges = self._together(edges, last)
        return edges

    def _in_reach(self, added: EdgeRows, scattered: EdgeRows, for_shortcut: EdgeRows) -> Passes[EdgeRows | None]:
        """Along the links, and from the last along the shortcut's. With a window, of the edges that it holds."""
        window, links, shortcut = self.reach.window, self.reach.links, self.reach.shortcut
        if window:
            added, scattered, for_shortcut = (with_times(edges, window) for edges in (added, scattered, for_shortcut))
        if not len(origins := self._together(added, scattered, for_shortcut)):
            return origins
        by_shortcut = np.arange(len(origins)) >= len(added) + len(scattered)
        cells, whole = TimeCells.around(window, origins.times) if window else None, 0
        if cells:
            # Where changes are dense, taking every edge of a cell costs less than stepping from them. A path's
            # steps are so many that this holds of all new edges.
            numbers, least = cells.number(origins.times), self._tuning.dense_share * self.edges.log.rows
            is_dense = np.bincount(numbers, minlength=CELLS)[numbers] >= (0 if links is None else least)
            is_dense[: len(added)] |= self.reach.has_paths
            whole = int(np.bitwise_or.reduce(cells.near(origins.times[is_dense])))
            reaches_further = cells.near(origins.times) & ~whole != 0
            origins, by_shortcut = _where(origins, reaches_further), by_shortcut[reaches_further]

        def outside_whole_cells(edges: EdgeRows) -> EdgeRows:
            return _where(edges, cells.of(cells.times(edges.table)) & whole == 0) if cells else edges

        roles = self.reach.roles
        kept = [outside_whole_cells(origins)]
        expansion = Expansion[Hop](self._tuning.binding_keys)
        found = {
            Hop(0, use, is_shortcut=way): _where(origins, has_role(origins, 1 << use) & (by_shortcut == way))
            for use, way in product(range(len(roles)), (False, True))
        }
        followed = [*(links or ()), *(shortcut.links if shortcut else ())]
        for round in range(1, max(last_round(followed), 1) + 1):
            of_round = [link for link in followed if link.hop.round == round]
            if not expansion.advance(self._arrivals(found, of_round, cells)):
                return None
            frontiers = expansion.frontiers.items()
            tests = {hop: AtFrontier(self.edges.column(_ENDS[hop.end]), keys, cells) for hop, keys in frontiers}
            wanted: list[Test] = [every(test, roles[hop.use].condition) for hop, test in _at_known_ends(tests)]
            wanted += [InCells(cells.window.column, cells, whole)] if cells and whole and round == 1 else []
            if not wanted:
                break
            (edges,) = yield [self._edges(some(*wanted), self.edges.is_row)]
            edges = _where(edges, has_role(edges, ~self.reach.timeless_uses))
            kept.append(edges if round == 1 else outside_whole_cells(edges))
            for hop, test in tests.items():
                if hop.closes:  # it leads to no new vertex
                    continue
                is_reached = test.reached((edges.sources, edges.targets)[hop.end], edges.table)
                found[hop] = _where(edges, is_reached & has_role(edges, 1 << hop.use))
        return self._together(*kept)

    def _arrivals(
        self, found: dict[Hop, EdgeRows], links: Sequence[Link], cells: TimeCells | None
    ) -> dict[Hop, list[KeyMasks]]:
        """The vertices that a round starts from, each with the cells that its edges may lie in."""
        arrivals: dict[Hop, list[KeyMasks]] = {}
        for earlier, end, hop in links:
            if edges := found.get(earlier):
                masks = cells.near(cells.times(edges.table)) if cells else np.full(len(edges), EVERY)
                ends = KeyMasks(self._linked_ends(edges)[end], masks[:, None])
                arrivals.setdefault(hop, []).append(ends)
        return arrivals
