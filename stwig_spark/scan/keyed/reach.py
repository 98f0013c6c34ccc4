"""What a pattern's plan tells of how far its matches reach from any one of their edges."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.reducers.late_materialisation import relaxed
from stwig_spark.language.elements import Edge, Negation
from stwig_spark.planner.nodes import Match, Node, matches
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Query, Window
from stwig_spark.planner.physical.sinks import MARKING
from stwig_spark.planner.physical.slices import columns_of_side, walked_columns
from stwig_spark.planner.rules import RULES, infer_bounds, optimise
from stwig_spark.planner.selections import MOST_SELECTIONS, Selection, Selections, Use
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.scan.keyed.probes import ENDS, EVERY, HashSet, Uses, longs
from stwig_spark.scan.keyed.standing_query import Watcher
from stwig_spark.scan.keyed.steps import Link, links_of
from stwig_spark.search.slice_searches import slice_searches
from stwig_spark.search.slices import EdgeRows, role
from stwig_spark.settings import Settings
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.lazy.arrow_reader import arrow_test, is_plain
from stwig_spark.sources.lazy.source import walkable
from stwig_spark.sources.logs import BITS
from stwig_spark.storage.blocks.arrow_tests import NotForArrow, Test
from stwig_spark.storage.blocks.layout import column_name

_MOST_ROUNDS = 6  # each is a pass over the edges
_ANY_EDGE = Use(-1, (None, None))


@dataclass
class Reach:
    watcher: Watcher
    bound: Node
    spark: Any
    settings: Settings

    def __post_init__(self) -> None:
        # The later rules may fold the pattern into another shape.
        plan = reduce(lambda node, rule: rule(node), RULES[: RULES.index(infer_bounds) + 1], self.bound)
        self._matches, self._selections, self._uses = matches(plan), Selections(self.watcher.schema), list[Use]()
        self._of_edges = [[self._numbers(match, edge) for edge in match.pattern.edges] for match in self._matches]
        blocking = [at for match in self._matches for no in match.pattern.negations for at in self._numbers(match, no)]
        is_induced = self._matches[0].mode == "induced"
        self._uses += [_ANY_EDGE] * is_induced
        self.blocking_uses = EVERY if is_induced else sum(1 << at for at in set(blocking) if at < MOST_SELECTIONS)
        self._marking: tuple[Query, list[list[int]]] | None = None
        if not self.watcher.has_unnamed_edges and (found := walkable(optimise(self.bound), "auto")):
            self._marking = relaxed(found[1]), [self._numbers(found[0], edge) for edge in found[0].pattern.edges]

    def _numbers(self, match: Match, edge: Edge | Negation) -> list[int]:
        uses = list(self._selections.of_edge(match, edge))
        self._uses += [use for use in dict.fromkeys(uses) if use not in self._uses]
        return list(map(self._uses.index, uses))

    @property
    def obstacle(self) -> str | None:
        if len(self._uses) > MOST_SELECTIONS:
            return "it has too many kinds of edge"
        return "it has a long path and no window" if self.links is None and self.window is None else None

    @cached_property
    def window(self) -> Window | None:
        """One that holds every edge of every match."""
        windows = [match.window for match in self._matches if match.window]
        is_shared = len(windows) == len(self._matches) and len({(own.column, own.unit) for own in windows}) == 1
        return max(windows, key=lambda own: own.width) if is_shared and not self.watcher.has_unnamed_edges else None

    @cached_property
    def links(self) -> set[Link] | None:
        """None if no few rounds reach all of a match."""
        if any(match.pattern.groups for match in self._matches):
            return None
        links = {link for match, uses in zip(self._matches, self._of_edges) for link in links_of(match.pattern, uses)}
        return None if any(link.hop.round > _MOST_ROUNDS for link in links) else links

    @cached_property
    def _marked_columns(self) -> tuple[int, ...]:
        return (
            columns_of_side(self._marking[0], walked_columns(self._marking[0], MARKING), False) if self._marking else ()
        )

    @property
    def compared(self) -> list[int]:
        """The edges' columns that the driver needs."""
        windows = (self.window, self._marking and self._marking[0].window)
        return [*self._marked_columns, *(own.column for own in windows if own)]

    def _test(self, of_vertex: bool, selection: Selection) -> tuple[Test, list[str]] | None:
        """A condition that only Spark can evaluate narrows nothing here."""
        fields = self.watcher.schema.fields(of_vertex)
        with suppress(NotForArrow):
            is_readable = all(is_plain(fields[at].dataType) for at in selection.columns)
            if is_readable and (test := arrow_test(selection, ArrowConditions(self.spark, fields))):
                return test, [column_name(at) for at in sorted(selection.columns)]
        return None

    @cached_property
    def vertex_tests(self) -> dict[int, tuple[Test, list[str]]]:
        """By the number of the selection."""
        ends = {end for use in self._uses for end in use.ends if end is not None and not self.watcher.schema.implied}
        return {at: found for at in sorted(ends) if (found := self._test(True, self._selections.of[True][at]))}

    def uses(self, vertex_sets: Mapping[int, HashSet]) -> Uses:
        tests = {at: found for at, own in enumerate(self._selections.of[False]) if (found := self._test(False, own))}

        def members(end: int | None) -> HashSet | None:
            return None if end is None else vertex_sets.get(end)

        each = [
            (tests[use.selection][0] if use.selection in tests else None, members(use.ends[0]), members(use.ends[1]))
            for use in self._uses
        ]
        return Uses(each, sorted({name for _, names in tests.values() for name in names}))

    def in_some_match(self, rows: pa.Table) -> pa.Table:
        """Fewer of these edges, where the search can mark them by their hashes and their compared columns."""
        if not self._marking:
            return rows
        (query, uses), window = self._marking, self._marking[0].window
        rows = rows.filter(rows[column_name(window.column)].is_valid()) if window else rows
        bits, roles = longs(rows, BITS), np.zeros(len(rows), np.int64)
        for edge, own in enumerate(uses):
            for swapped, use in enumerate(own):
                roles |= (bits >> use & 1) * role(edge, bool(swapped))
        times = times_of(rows[column_name(window.column)], window) if window else np.zeros(len(rows), np.int64)
        table = (
            rows.select(list(map(column_name, self._marked_columns))).combine_chunks() if self._marked_columns else None
        )
        edges, space = (
            EdgeRows(longs(rows, ENDS[0]), longs(rows, ENDS[1]), times, roles, table),
            DriverRuntime(self.settings).workspace(),
        )
        searches = slice_searches(query, MARKING, edges, None, 0, space) if len(rows) else ()
        return rows.take(searches[0].marked_rows(len(rows), len(rows), space)) if searches else rows.slice(0, 0)
