from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import permutations, product
from math import ceil, inf, isfinite

from stwig_spark.kernels.program import EQUAL, LESS
from stwig_spark.language.elements import FIRST, PREV, Edge, Repeats
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.physical.differences import StepGaps, differences
from stwig_spark.planner.physical.query import NO_GAP, TIMELESS, Comparison, Operand, SteadyGaps, Window
from stwig_spark.planner.traversal import rewrite
from stwig_spark.planner.zones import DAY
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.selection import share_no_label

Gaps = dict[tuple[int, int], float]  # (i, j): the most by which element j's value can exceed element i's
# A time and a gap must add up within 64 bits.
_MOST_EXACT = TIMELESS
_UNITS_PER_WINDOW = 4096


def infer_bounds(plan: Node) -> Node:
    """Bounds on the differences of a column add up along chains, and may put all of a match's edges in a window.

    The bounds are shortest paths in the graph of the constraints (Floyd and Warshall).

    >>> from tests.support.plans import bound, show
    >>> from stwig_spark.planner.rules import push_predicates
    >>> ring, where = "(a)-[s]->(b)-[t]->(c)-[u]->(a)", "s.w < t.w AND t.w < u.w AND u.w <= s.w + 5"
    >>> plan = infer_bounds(push_predicates(bound(ring, where=where)))
    >>> show(plan)
    Project a, s, b, t, c, u
      Match (a)-[s]->(b)-[t]->(c)-[u]->(a)
        comparisons: s.w < t.w, t.w < u.w, u.w <= s.w + 5
        window: all edges within 5 in w
    >>> plan.child.window.gaps
    ((0, 4, 5), (-1, 0, 4), (-2, -1, 0))
    """
    return rewrite(plan, lambda node: _inferred(node) if isinstance(node, Match) else node)


def _are_apart(match: Match, timeless: Collection[int]) -> bool:
    """Whether no row can be both one of these edges and one of the others."""
    codes = list(map(match.catalog.codes, match.pattern.edges))
    timed = (codes[at] for at in range(len(codes)) if at not in timeless)
    return all(share_no_label(one, codes[other]) for one in timed for other in timeless)


def _inferred(match: Match) -> Match:
    if match.searches_paths:
        return replace(match, window=min(_path_windows(match), key=_merit, default=(0, None))[1])
    edges = range(len(match.pattern.vertices), len(match.pattern.elements))
    by_column: dict[Operand, list[Comparison]] = {}
    for test in match.comparisons:
        if all(element in edges for element in test.elements) and any(differences(test)):
            by_column.setdefault(Operand(0, test.left.column, test.left.kind), []).append(test)
    implied: list[Comparison] = []
    windows: list[tuple[float, Window]] = []  # each with the share of its column's range that it covers
    for column, tests in by_column.items():
        low, high = match.catalog.summary.edge_ranges.get(column_name(column.column), (-inf, inf))
        if column.kind == "real":
            windows += [(1.0, window) for window in _real_window(match, column.column, tests, edges)]
        elif max(-low, high) < _MOST_EXACT:
            given = _given(tests)
            gaps = _closed(given, edges)
            new = list(_new_bounds(match, column, given, gaps))
            implied += new
            if window := _window(match, column.column, gaps):
                window = replace(_settling(match, window, tests + new), steady=_steady(match, window, tests, edges))
                windows.append((window.width / (high - low + 1), window))
    whole = [found for found in windows if _are_apart(match, found[1].timeless)]
    window, core = (min(some, key=_merit, default=(0, None))[1] for some in (whole, windows))
    return replace(match, implied=tuple(implied), window=window, core=None if window else core)


def _steady(match: Match, window: Window, tests: list[Comparison], edges: range) -> SteadyGaps | None:
    """Of a window that must allow for the clocks' changes."""
    timed = {match.pattern.edges[at].name for at in range(len(window.gaps)) if at not in window.timeless}
    closer = [one.steady for one in match.loosened if one.steady and all(read.name in timed for read in one.reads)]
    if not closer or match.catalog.schema.edge[window.column].dataType.typeName() != "timestamp":
        return None
    on_column = [
        test for one in closer for test in one.comparisons if test.left.column == test.right.column == window.column
    ]
    steady = _window(match, window.column, _closed(_given(tests + on_column), edges))
    if not steady or steady.timeless != window.timeless:
        return None
    margin, days = (
        window.width + max(one.reach for one in closer),
        sorted(set().union(*(one.changes for one in closer))),
    )
    return SteadyGaps(steady.gaps, tuple((day * DAY - margin, (day + 1) * DAY + margin) for day in days))


def _settling(match: Match, window: Window, tests: list[Comparison]) -> Window:
    pattern = match.pattern
    timed = {pattern.edge_element(at) for at in range(len(pattern.edges)) if at not in window.timeless}
    return replace(window, settled=frozenset(test for test in tests if timed.issuperset(test.elements)))


def _merit(found: tuple[float, Window]) -> tuple[int, float]:
    """The least is the best."""
    return len(found[1].timeless), found[0]


def _path_windows(match: Match) -> Iterator[tuple[float, Window]]:
    """Those of a repeated edge."""
    pattern = match.pattern
    for group in (group for group in pattern.groups if len(group.edges) == 1 and pattern.edges[group.edges[0]].name):
        element = pattern.edge_element(group.edges[0])
        timed = [*group.edges, *(probe.edge for probe in match.probes if probe.element == element)]
        if _are_apart(match, timeless := frozenset(range(len(pattern.edges))).difference(timed)):
            windows = _step_windows(match, element, group.repeats)
            yield from ((share, replace(window, timeless=timeless)) for share, window in windows)


def _step_windows(match: Match, element: int, repeats: Repeats) -> Iterator[tuple[float, Window]]:
    least, most = repeats
    for gaps in StepGaps.of(match.comparisons, element):
        column, moves = gaps.column, inf if most is None else most - 1
        given = {(step, sign): max(gaps.most(step, sign), 0) for step in (FIRST, PREV) for sign in (1, -1)}
        low, high = match.catalog.summary.edge_ranges.get(column_name(column.column), (-inf, inf))
        unit = None
        if column.kind == "real":
            unit = max((gap for gap in given.values() if isfinite(gap)), default=0) / _UNITS_PER_WINDOW
            if not unit > 1e-100:
                continue
            given = {key: gap if gap == inf else ceil(gap / unit) + 2 for key, gap in given.items()}
        elif max(-low, high) >= _MOST_EXACT:
            continue
        sides = (sign for sign in (1, -1) if sign != -gaps.trend)
        width = sum(
            min(given[FIRST, sign], given[PREV, sign] * moves if moves and given[PREV, sign] else 0) for sign in sides
        )
        # An edge with no time is in no slice, but `prev` lets it be a path by itself.
        needs_time = least > 1 or any({test.left.step, test.right.step} == {FIRST, None} for test in gaps.tests)
        if needs_time and least and width < NO_GAP:
            yield 1.0 if unit else width / (high - low + 1), Window(column.column, ((int(width),),), unit)


def _given(tests: list[Comparison]) -> Gaps:
    gaps: Gaps = {}
    for earlier, later, gap in (found for test in tests for found in differences(test)):
        pair = (earlier.element, later.element)
        gaps[pair] = min(gap, gaps.get(pair, inf))
    return gaps


def _closed(given: Gaps, edges: range) -> Gaps:
    gaps = {(i, j): 0 if i == j else given.get((i, j), inf) for i, j in product(edges, repeat=2)}
    for between, i, j in product(edges, repeat=3):
        # Bounds that contradict each other would fall without end.
        gaps[i, j] = max(min(gaps[i, j], gaps[i, between] + gaps[between, j]), -2 * _MOST_EXACT)
    return gaps


def _window(match: Match, column: int, gaps: Gaps, unit: float | None = None) -> Window | None:
    """Of the most edges that its bounds keep together."""
    pattern = match.pattern
    elements = [pattern.edge_element(at) if edge.name else -1 for at, edge in enumerate(pattern.edges)]
    named = [element for element in elements if element >= 0]
    together = ({other for other in named if max(gaps[one, other], gaps[other, one]) < NO_GAP} for one in named)
    timed = max(together, key=len)
    if len(timed) < 2 or max(gaps[pair] for pair in product(timed, timed)) >= NO_GAP:
        return None
    every = tuple(tuple(int(gaps[i, j]) if {i, j} <= timed else NO_GAP for j in elements) for i in elements)
    return Window(column, every, unit, timeless=frozenset(at for at, one in enumerate(elements) if one not in timed))


def _real_window(match: Match, column: int, tests: list[Comparison], edges: range) -> Iterator[Window]:
    """In whole units, with two to spare for rounding. No gap is negative, since huge values all count alike."""
    given = _given(tests)
    unit = max(given.values()) / _UNITS_PER_WINDOW
    if isfinite(unit) and unit > 1e-100:
        units: Gaps = {pair: ceil(max(gap, 0) / unit) + 2 for pair, gap in given.items()}
        yield from filter(None, [_window(match, column, _closed(units, edges), unit)])


def _new_bounds(match: Match, column: Operand, given: Gaps, gaps: Gaps) -> Iterator[Comparison]:
    """For edges that meet, which a search binds one after the other, and that have no bound that way yet."""
    elements = match.pattern.elements
    ends = {at: {edge.source, edge.target} for at, edge in enumerate(elements) if isinstance(edge, Edge)}
    for earlier, later in permutations(ends, 2):
        gap = gaps[earlier, later]
        if ends[earlier] & ends[later] and (earlier, later) not in given and abs(gap) <= 2 * _MOST_EXACT:
            limit = replace(column, element=earlier, arithmetic=(("+", gap),) if gap != 0 else ())
            yield Comparison(replace(column, element=later), limit, LESS | EQUAL)
