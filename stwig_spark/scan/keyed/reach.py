"""What a pattern's plan tells of how far its matches reach from any one of their edges."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from stwig_spark.execution.reducers.late_materialisation import marked_rows
from stwig_spark.language.elements import Edge, Negation, PatternGraph
from stwig_spark.planner.lowering import obstacle_to_rows, query_of
from stwig_spark.planner.nodes import Match, Node, matches
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Query, Window
from stwig_spark.planner.physical.slices import marked_columns
from stwig_spark.planner.rules import RULES, infer_bounds, optimise
from stwig_spark.planner.selections import MOST_SELECTIONS, Selections, Use
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Runtime
from stwig_spark.scan.keyed.cells import EVERY
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.search.slices import EdgeRows, has_role, role
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.request import Role
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Test, every
from stwig_spark.storage.blocks.layout import column_name

_ANY_EDGE = Use(-1, (None, None))


@dataclass
class Reach:
    query: StandingQuery
    bound: Node
    runtime: Runtime

    def __post_init__(self) -> None:
        # The later rules may fold the pattern into another shape.
        plan = reduce(lambda node, rule: rule(node), RULES[: RULES.index(infer_bounds) + 1], self.bound)
        self._matches, self._selections, self._uses = matches(plan), Selections(self.query.schema), list[Use]()
        self._of_edges = [[self._numbers(match, edge) for edge in match.pattern.edges] for match in self._matches]
        blocking = [at for match in self._matches for no in match.pattern.negations for at in self._numbers(match, no)]
        is_induced = self._matches[0].mode == "induced"
        self._uses += [_ANY_EDGE] if is_induced else []
        self.blocking_uses = EVERY if is_induced else sum(1 << at for at in set(blocking) if at < MOST_SELECTIONS)
        self._marking: tuple[Query, list[list[int]]] | None = None
        if not (self.query.has_unnamed_edges or obstacle_to_rows(optimised := optimise(self.bound), "auto")):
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
        """One that holds every edge of every match."""
        windows = [match.window for match in self._matches if match.window]
        is_shared = (
            len(windows) == len(self._matches) and len({(window.column, window.unit) for window in windows}) == 1
        )
        return max(windows, key=lambda window: window.width) if is_shared and not self.query.has_unnamed_edges else None

    @cached_property
    def links(self) -> set[Link] | None:
        """None if no few rounds reach all of a match."""
        if any(match.pattern.groups for match in self._matches):
            return None
        links = {link for match, uses in zip(self._matches, self._of_edges) for link in links_of(match.pattern, uses)}
        return None if any(link.hop.round > self.runtime.settings.tuning.expansion_hops for link in links) else links

    @property
    def compared(self) -> list[int]:
        """The edges' columns that the driver needs."""
        marked = self._marking[0] if self._marking else None
        windows = filter(None, (self.window, marked.window if marked else None))
        return [*(marked_columns(marked) if marked else ()), *(window.column for window in windows)]

    def _tests(self, side: Side) -> list[Test]:
        """Per selection. A condition that only Spark can evaluate narrows nothing here."""
        conditions = ArrowConditions(self.runtime.spark, self.query.schema.fields(side))
        return [conditions.of_selection(selection).test for selection in self._selections.of[side]]

    @cached_property
    def vertex_tests(self) -> dict[int, Test]:
        """Of the vertices that may narrow the edges, by the number of their selection."""
        ends = {end for use in self._uses for end in use.ends if end is not None and not self.query.schema.implied}
        tests = self._tests(Side.VERTEX) if ends else []
        return {number: tests[number] for number in sorted(ends) if tests[number].columns}

    @cached_property
    def roles(self) -> list[Role]:
        """One for each use of an edge."""
        tests = [*self._tests(Side.EDGE), every()]
        return [Role(1 << number, tests[use.selection], use.ends) for number, use in enumerate(self._uses)]

    def in_some_match(self, edges: EdgeRows, space: Workspace) -> EdgeRows:
        """Fewer of them, where the search can mark them by their hashes and their compared columns."""
        if not self._marking:
            return edges
        (query, uses), columns = self._marking, list(map(column_name, marked_columns(self._marking[0])))
        if query.window:
            edges = with_times(edges, query.window)
        roles = np.zeros(len(edges), np.int64)
        for edge, numbers in enumerate(uses):
            for swapped, use in enumerate(numbers):
                roles[has_role(edges, 1 << use)] |= role(edge, bool(swapped))
        table = edges.table.select(columns).combine_chunks() if edges.table and columns else None
        marked = marked_rows(query, replace(edges, roles=roles, table=table), len(edges), space)
        assert marked is not None
        return edges.take(marked)


class Hop(NamedTuple):
    """The edges of one use that a round reaches by one end: 0 is the source. Round 0 has the changed edges."""

    round: int
    use: int
    end: int = 0


class Link(NamedTuple):
    """`hop` starts from this end of the edges that `earlier` found."""

    earlier: Hop
    end: int
    hop: Hop


def links_of(pattern: PatternGraph, uses: Sequence[Sequence[int]]) -> Iterator[Link]:
    """Breadth first from each edge. An edge's `uses` are as it is drawn and, if it may be, with its ends swapped.

    >>> from stwig_spark import Pattern
    >>> for link in sorted(set(links_of(Pattern.parse("(a)-->(b)-->(c)-->(a)"), [[0]] * 3))):
    ...     print(link.end, link.hop)
    0 Hop(round=1, use=0, end=1)
    1 Hop(round=1, use=0, end=0)
    """
    for first, edge in enumerate(pattern.edges):
        holders: dict[int, list[tuple[Hop, int]]] = defaultdict(list)  # per vertex, the ends that it may be
        for swapped, use in enumerate(uses[first]):
            holders[edge.source].append((Hop(0, use), swapped))
            holders[edge.target].append((Hop(0, use), 1 - swapped))
        waiting = {at: edge for at, edge in enumerate(pattern.edges) if at != first}
        for round in range(1, len(pattern.edges)):
            known = set(holders)
            for at, next_edge in [item for item in waiting.items() if known & {item[1].source, item[1].target}]:
                del waiting[at]
                near, far, end = (
                    (next_edge.source, next_edge.target, 0)
                    if next_edge.source in known
                    else (next_edge.target, next_edge.source, 1)
                )
                for swapped, use in enumerate(uses[at]):
                    hop = Hop(round, use, end ^ swapped)
                    yield from (Link(*holder, hop) for holder in holders[near])
                    holders[far] += [] if far in known else [(hop, 1 - hop.end)]


def with_times(edges: EdgeRows, window: Window) -> EdgeRows:
    """Those that have one."""
    assert edges.table is not None
    values = edges.table[column_name(window.column)]
    return replace(edges, times=times_of(values, window)).take(np.flatnonzero(writable(values.is_valid(), bool)))
