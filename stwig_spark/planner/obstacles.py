"""What keeps a `Match` from each way of answering it with no blocks. Each is a reason for `explain`, or None."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.physical.query import SERIAL, Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import MOST_EDGES, obstacle_to_slicing, obstacle_to_walking
from stwig_spark.planner.possible_tables import PossibleTables
from stwig_spark.planner.rules.prove_apart import unequal_elements
from stwig_spark.planner.traversal import matches

TableEnd = tuple[int, int]  # a table of edges, and its source (0) or its target (1)
_MOST_MATCHES = 8
_OPTIONAL = "only the walk gives an anchor that has no match"


def obstacle_to_rows(plan: Node) -> str | None:
    """Why tables' rows cannot be searched as they are read, however few they are."""
    if len(matches(plan)) > _MOST_MATCHES:
        return "one build serves all its patterns"
    return next(filter(None, map(_needs_blocks, matches(plan))), None)


def _needs_blocks(match: Match) -> str | None:
    query, pattern = query_of(match), match.pattern
    if match.strategy not in ("auto", "sliced", "joins"):
        return f"strategy={match.strategy!r} runs on blocks"
    if match.new_edges or (pattern.selector and not (match.grouping and match.grouping.needs_witness_only)):
        return "only blocks break a selector's ties, and tell new edges apart"
    if len(query.positive_edges) < len(pattern.edges) or pattern.zero_is_unlabelled or match.mode == "induced":
        return "what an edge of the pattern stands for depends on the others"
    if len(pattern.arrows) > MOST_EDGES:
        return f"the pattern has over {MOST_EDGES} edges"
    return obstacle_to_slicing(query) if match.strategy == "sliced" else None


def obstacle_to_joins(match: Match) -> str | None:
    if match.searches_paths:
        return "a path's length is not fixed"
    if match.window and match.window.keeps_unmatched:
        return _OPTIONAL
    if match.new_edges:
        return "new_edges reads only what lies near the new edges"
    implied_negations = len(match.pattern.vertices) ** 2 if match.mode == "induced" else 0
    if len(match.pattern.arrows) + implied_negations > 2 * MOST_EDGES:
        return "the pattern takes too many joins"
    return "only the search tells which rows are one occurrence" if match.canonical else None


def obstacle_to_walking_rows(query: Query) -> str | None:
    """With no window all the rows go to one search, which can then apply a selector."""
    return obstacle_to_walking(replace(query, paths=query.paths and replace(query.paths, chooses=False)))


def obstacle_to_role_graph(match: Match) -> str | None:
    """Why the rows that have the pattern's roles do not tell all that Generic Join needs."""
    pattern = match.pattern
    if match.searches_paths:
        return "a path's length is not fixed"
    if match.window and match.window.keeps_unmatched:
        return _OPTIONAL
    if len(pattern.vertices_at_edges) < len(pattern.vertices):
        return "a vertex with no edge must see its whole table"
    for negation in pattern.negations:
        free = [end for end in (negation.source, negation.target) if isinstance(end, Vertex)]
        goes_either_way = not (negation.directed and match.catalog.schema.directed)
        if free[1:] or (free and free[0].labels and (goes_either_way or not match.catalog.schema.knows_tables)):
            return "a negation's free end must see its whole table"
    return None


def slices_tell_edges_apart(query: Query, sink: Sink) -> bool:
    """With no row numbers, the result may have the serials only of an edge that one slice alone gives."""
    numbered = {output.element for output in sink.outputs if output.column == SERIAL}
    if not (numbered and query.window):
        return True
    return len(numbered) == 1 and not query.paths and query.window.is_owned(query.named_edges[min(numbered)].number)


def _null_ends(match: Match, arrow: Edge | Negation, null_at: Collection[TableEnd]) -> set[TableEnd]:
    """Those at which a row of this edge can have a null end."""
    schema = match.catalog.schema
    ways = {(0, backward) for backward in (False, not (arrow.directed and schema.directed))}
    if schema.knows_tables:
        ways = {(way.table, way.is_backward) for way in PossibleTables(match.pattern, schema).ways(arrow)}
    ends = enumerate((arrow.source, arrow.target))
    open_ends = [end for end, vertex in ends if isinstance(vertex, Vertex) or match.may_be_null(vertex)]
    return {(table, end ^ backward) for table, backward in ways for end in open_ends} & set(null_at)


def _all_null_ends(match: Match, null_at: Collection[TableEnd]) -> set[TableEnd]:
    pattern = match.pattern
    if len(pattern.vertices_at_edges) < len(pattern.vertices):
        return set(null_at)
    return set().union(*(_null_ends(match, arrow, null_at) for arrow in pattern.arrows))


def joins_share_null_ends(match: Match, null_at: Collection[TableEnd]) -> bool:
    """Whether two of its relations may have the same null end, which only the number of its row can show."""
    pattern, unequal = match.pattern, unequal_elements(match.comparisons)
    if match.unique or len(pattern.vertices_at_edges) < len(pattern.vertices):
        return bool(pattern.arrows or pattern.vertices[1:]) and bool(_all_null_ends(match, null_at))

    def may_be_one_row(one: Edge | Negation, other: Edge | Negation) -> bool:
        names = [getattr(arrow, "name", None) for arrow in (one, other)]
        return None in names or frozenset(map(match.element_names.index, names)) not in unequal

    pairs = (pair for pair in combinations(pattern.arrows, 2) if may_be_one_row(*pair))
    return any(_null_ends(match, one, null_at) & _null_ends(match, other, null_at) for one, other in pairs)


def _null_ends_given(match: Match, null_at: Collection[TableEnd]) -> Iterator[TableEnd]:
    """If the result has the identity of a vertex that may be one."""
    name = len(match.catalog.schema.vertex)
    given = {output.element for output in sink_of(match).outputs if output.column == name}
    if any(map(match.may_be_null, filter(match.is_vertex, given))):
        yield from _all_null_ends(match, null_at)


def patterns_share_rows(plan: Node, null_at: Collection[TableEnd]) -> bool:
    """Whether the results of several patterns may have to agree on which edge, or which null end, they hold."""
    found = matches(plan)
    if len(found) < 2:
        return False
    if sum(any(output.column == SERIAL for output in outputs_of(match)) for match in found) > 1:
        return True
    ends = [end for match in found for end in _null_ends_given(match, null_at)]
    return len(set(ends)) < len(ends)
