"""What a pattern's plan tells of how far its matches reach from any one of their edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from stwig_spark.execution.reducers.late_materialisation import marked_rows
from stwig_spark.language.elements import Edge, Negation
from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.obstacles import obstacle_to_rows
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Query, Window
from stwig_spark.planner.physical.slices import Owned, marked_columns, obstacle_to_walking
from stwig_spark.planner.rules import RULES, infer_bounds, optimise
from stwig_spark.planner.selections import MOST_SELECTIONS, Selection, Selections, Use
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Runtime
from stwig_spark.scan.keyed.cells import EVERY
from stwig_spark.scan.keyed.hops import (
    Link,
    Span,
    ends_of,
    hops_to_cover,
    joined_to,
    last_round,
    links_of,
    spans_of,
    unrolled,
)
from stwig_spark.scan.keyed.standing_query import StandingQuery, is_connected
from stwig_spark.search.slices import EdgeRows, has_role, role
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.lazy.vertices import StandInRules
from stwig_spark.sources.request import Role, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import OneOf, Test, every
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.tuning import TUNING

_ANY_EDGE = Use(-1, (None, None))


class Shortcut(NamedTuple):
    """From one timeless edge of a match to all its timed ones."""

    hops: int  # to all the timeless edges that are joined to it
    links: set[Link]  # from the timed edges that meet those


def _timed_and_timeless(match: Match, probes: bool = True) -> tuple[list[Span], list[Span]]:
    assert match.window
    spans, count = spans_of(match.pattern), len(match.pattern.edges) - (0 if probes else len(match.probes))
    timeless = match.window.timeless
    return [spans[at] for at in range(count) if at not in timeless], [
        spans[at] for at in range(count) if at in timeless
    ]


@dataclass
class Reach:
    query: StandingQuery
    bound: Node
    runtime: Runtime

    def __post_init__(self) -> None:
        schema = self.query.schema
        self._rules = StandInRules(self.runtime.spark, schema)
        # The later rules may fold the pattern into another shape.
        plan = reduce(lambda node, rule: rule(node), RULES[: RULES.index(infer_bounds) + 1], self.bound)
        self._matches = matches(plan)
        self._selections = Selections(schema, self._rules.admits, tests_ends=not schema.typed)
        self._uses = list[Use]()
        self._of_edges = [[self._numbers(match, edge) for edge in match.pattern.edges] for match in self._matches]
        blocking = [at for match in self._matches for no in match.pattern.negations for at in self._numbers(match, no)]
        is_induced = self._matches[0].mode == "induced"
        self._uses += [_ANY_EDGE] if is_induced else []
        self.blocking_uses = EVERY if is_induced else sum(1 << at for at in set(blocking) if at < MOST_SELECTIONS)
        self._marking: tuple[Query, list[list[int]]] | None = None
        is_worth_marking = self.window or not self.query.has_unnamed_edges
        if is_worth_marking and _can_be_marked(optimised := optimise(self.bound)):
            (match,) = matches(optimised)
            self._marking = query_of(match), [self._numbers(match, edge) for edge in match.pattern.edges]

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
        """One that holds every edge of every match, but for those that have the `timeless_uses`."""
        windows = [match.window for match in self._matches if match.window]
        is_shared = (
            len(windows) == len(self._matches) and len({(window.column, window.unit) for window in windows}) == 1
        )
        if not is_shared or self._uses_of(timeless=True) & self._uses_of(timeless=False) or self.timeless_depth is None:
            return None
        return max(windows, key=lambda window: window.width)

    def _uses_of(self, timeless: bool) -> int:
        found = {
            use
            for match, edges in zip(self._matches, self._of_edges)
            for number, uses in enumerate(edges)
            if match.window and (number in match.window.timeless) == timeless
            for use in uses
        }
        return sum(1 << use for use in found if use < MOST_SELECTIONS)

    @cached_property
    def timeless_uses(self) -> int:
        return self._uses_of(timeless=True) if self.window else 0

    @cached_property
    def timeless_depth(self) -> int | None:
        """How many edges with no time may lie one beyond the other, from those that have one. None if too many."""
        parts = (_timed_and_timeless(match) for match in self._matches if match.window)
        depth = max((hops_to_cover(ends_of(timed), timeless) for timed, timeless in parts), default=0)
        return int(depth) if depth <= self.runtime.settings.tuning.expansion_hops else None

    @cached_property
    def shortcut(self) -> Shortcut | None:
        """Timeless edges may join far parts of a match, as a holder's two accounts do. None if that spares no round."""
        if not (self.timeless_uses and self.links and self._shapes):
            return None
        hops, links = 0.0, set[Link]()
        for match, (edges, uses) in zip(self._matches, self._shapes):
            _, timeless = _timed_and_timeless(match, probes=False)
            for span in timeless:
                joined = joined_to(span.ends, timeless)
                met = [at for at, edge in enumerate(edges) if {edge.source, edge.target} & ends_of(joined)]
                links.update(links_of(edges, uses, met, is_shortcut=True))
                joined.remove(span)
                hops = max(hops, span.length - 1 + hops_to_cover(span.ends, joined))
        pays = last_round(links) < last_round(self.links) or any(link.hop.closes for link in links)
        return Shortcut(int(hops), links) if pays and hops <= self.runtime.settings.tuning.expansion_hops else None

    @property
    def has_paths(self) -> bool:
        return any(match.pattern.groups for match in self._matches)

    @cached_property
    def _shapes(self) -> list[tuple[list[Edge], list[list[int]]]] | None:
        """Per match, its edges with their uses; with a window, those that it holds. None if they are too far apart."""
        shapes = []
        for match, uses in zip(self._matches, self._of_edges):
            window, pattern = match.window if self.window else None, match.pattern
            numbers = [
                at for at in range(len(pattern.edges) - len(match.probes)) if not (window and at in window.timeless)
            ]
            edges, used = [pattern.edges[at] for at in numbers], [uses[at] for at in numbers]
            if pattern.groups:
                group = next(group for group in pattern.groups if numbers[0] in group.edges) if window else None
                length = group.repeats[1] if group else None
                if not group or length is None or length > self.runtime.settings.tuning.expansion_hops + 1:
                    return None
                edges, used = unrolled(group, edges[0], length), used * length
            if not is_connected([{edge.source, edge.target} for edge in edges]):
                return None
            shapes.append((edges, used))
        return shapes

    @cached_property
    def links(self) -> set[Link] | None:
        """From any one edge of a shape to all its others. None if no few rounds do that."""
        if self._shapes is None:
            return None
        links = {
            link for edges, uses in self._shapes for at in range(len(edges)) for link in links_of(edges, uses, [at])
        }
        return None if last_round(links) > self.runtime.settings.tuning.expansion_hops else links

    @property
    def compared(self) -> list[int]:
        """The edges' columns that the driver needs."""
        marked = self._marking[0] if self._marking else None
        windows = filter(None, (self.window, marked.window if marked else None))
        return [*(marked_columns(marked) if marked else ()), *(window.column for window in windows)]

    def _tests(self, side: Side) -> list[Test]:
        """Per selection. A condition that only Spark can evaluate narrows nothing here."""
        schema = self.query.schema
        conditions = ArrowConditions(self.runtime.spark, schema, side)

        def test(selection: Selection) -> Test:
            tags = tuple(table.tag.encode() for table in schema.tables(side, selection.tables))
            of_tables = [OneOf(schema.label(side) or 0, tags)] if schema.knows_tables else []
            return every(*of_tables, conditions.of_selection(selection).test)

        return list(map(test, self._selections.of[side]))

    @cached_property
    def vertex_tests(self) -> dict[int, Test]:
        """Of the vertices that may narrow the edges, by the number of their selection."""
        ends = {end for use in self._uses for end in use.ends if end is not None}
        ends = {end for end in ends if not self._rules.admits(self._selections.of[Side.VERTEX][end])}
        tests = self._tests(Side.VERTEX) if ends else []
        return {number: tests[number] for number in sorted(ends) if tests[number].columns}

    @cached_property
    def roles(self) -> list[Role]:
        """One for each use of an edge."""
        tests = [*self._tests(Side.EDGE), every()]
        return [Role(1 << number, tests[use.selection], use.ends) for number, use in enumerate(self._uses)]

    def in_some_match(self, edges: EdgeRows, ends: Sequence[np.ndarray], space: Workspace) -> EdgeRows:
        """Fewer of them, where the search can mark them by their hashes and their compared columns."""
        if not self._marking:
            return edges
        (query, uses), columns = self._marking, list(map(column_name, marked_columns(self._marking[0])))
        roles = np.zeros(len(edges), np.int64)
        for edge, numbers in enumerate(uses):
            for swapped, use in enumerate(numbers):
                roles[has_role(edges, 1 << use)] |= role(edge, bool(swapped))
        table = edges.table.select(columns).combine_chunks() if edges.table and columns else None
        searched = replace(edges, sources=ends[0], targets=ends[1], roles=roles, table=table)
        if query.window and edges.table:
            request = ScanRequest(Side.EDGE, (), window=query.window)
            times, has_time = request.times(edges.table[column_name(query.window.column)], roles)
            searched = replace(searched, times=times, roles=np.where(has_time, roles, 0))
        marked = marked_rows(query, searched, len(edges), space, Owned())
        assert marked is not None
        if not self.query.has_unnamed_edges:
            return edges.take(marked)
        # One row has stood for an unnamed edge, and that may be a version that has gone.
        pairs = fingerprints(np.minimum(*ends), np.maximum(*ends), np.zeros(1, np.int64))
        return edges.take(np.flatnonzero(np.isin(pairs, pairs[marked])))


def _can_be_marked(plan: Node) -> bool:
    """By a walk, which with no window is quick only for a small pattern whose rows are listed anyway."""
    match, *others = matches(plan)
    if others or obstacle_to_rows(plan) or obstacle_to_walking(query := query_of(match)):
        return False
    is_small = not query.is_cyclic or len(query.edges) <= TUNING.walked_cycle_edges
    return bool(query.window or query.paths) or (is_small and not sink_of(match).factorises)


def with_times(edges: EdgeRows, window: Window) -> EdgeRows:
    """Those that have one."""
    assert edges.table is not None
    values = edges.table[column_name(window.column)]
    return replace(edges, times=times_of(values, window)).take(np.flatnonzero(writable(values.is_valid(), bool)))
