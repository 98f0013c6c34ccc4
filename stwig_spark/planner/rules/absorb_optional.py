from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from stwig_spark.planner.filters import filter_of
from stwig_spark.planner.lowering import query_of
from stwig_spark.planner.nodes import Aggregate, Computed, Fields, Join, Match, Measure, Node, Predicate, Project
from stwig_spark.planner.traversal import exprs_of, reads_of, rewrite, walk
from stwig_spark.text import backticked

_MATCHES = "_stwig_matches"


def absorb_optional(plan: Node) -> Node:
    """An optional match or a subquery that lies in a window around each of some edges runs in those edges' search.

    The edge is its *anchor*. One that has no match is given once, with nulls, so that no join need bring it back.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import infer_bounds, push_predicates
    >>> text = "MATCH (a)-[s]->(b) OPTIONAL MATCH (b)-[t]->(c) WHERE s.w < t.w <= s.w + 2 RETURN s.n, t.n"
    >>> show(absorb_optional(infer_bounds(push_predicates(queried(text)))).child.child)
    Match (a)-[s]->(b)-[t]->(c)
      mode: homomorphic
      comparisons: s.w < t.w, t.w <= s.w + 2
      window: all edges within 2 in w
      anchor: s, also where it has no match
    """
    return rewrite(plan, lambda node: _absorbed(node, plan) or node if isinstance(node, Join) else node)


def _pattern_of(node: Node) -> Match | None:
    """If no condition is left above it."""
    is_bare = isinstance(node, Project) and isinstance(node.child, Match) and not node.extends
    return node.child if is_bare and isinstance(node, Project) and isinstance(node.child, Match) else None


def _copied(anchor: Match, match: Match, same: Mapping[str, str]) -> dict[str, str] | None:
    """For the copy of the anchor's one edge and for its ends, the originals' names; if as much is asked of both."""
    edge, *others = anchor.pattern.edges or [None]
    if not edge or others or anchor.searches_paths or anchor.pattern.negations or anchor.comparisons or anchor.apart:
        return None
    copy = next((other for other in match.pattern.edges if other.name == same.get(edge.name or "")), None)
    if not (copy and edge.directed and copy.directed and anchor.catalog.schema.directed and not anchor.new_edges):
        return None
    if (edge.source == edge.target) != (copy.source == copy.target):
        return None

    def asked(of: Match, name: str) -> object:
        element = of.pattern.elements[at := of.element_names.index(name)]
        return of.catalog.codes(element), element.tables, filter_of(of, element), dict(of.seeds).get(at)

    ends = zip(copy.written_ends[:: -1 if copy.written_backwards else 1], (edge.source, edge.target))
    names = {match.element_names[new]: anchor.element_names[old] for new, old in ends} | {
        str(copy.name): str(edge.name)
    }
    are_alike = all(asked(match, new) == asked(anchor, old) for new, old in names.items())
    return names if are_alike and all(names.get(new) == old for old, new in same.items()) else None


def _renamed(match: Match, names: Mapping[str, str]) -> Match:
    def predicate(one: Predicate) -> Predicate:
        reads = tuple(fields._replace(name=names.get(fields.name, fields.name)) for fields in one.reads)
        return replace(one, conjunct=one.conjunct.renamed(names), reads=reads)

    pattern = match.pattern
    pattern = replace(
        pattern,
        vertices=tuple(replace(one, name=names.get(one.name or "", one.name)) for one in pattern.vertices),
        edges=tuple(replace(one, name=names.get(one.name or "", one.name)) for one in pattern.edges),
        columns=tuple(names.get(name, name) for name in pattern.columns),
    )
    apart = tuple((names.get(one, one), names.get(other, other)) for one, other in match.apart)
    return replace(match, pattern=pattern, predicates=tuple(map(predicate, match.predicates)), apart=apart)


def _absorbed(join: Join, plan: Node) -> Node | None:
    left, right = join.children
    marked = right if isinstance(right, Project) and right.extends else None  # with the value of an `EXISTS`
    group = below if isinstance(below := marked.child if marked else right, Aggregate) else None
    rows = group.child if group else right
    anchor, match = _pattern_of(left), _pattern_of(rows)
    if not (join.is_optional and anchor and match and isinstance(left, Project) and isinstance(rows, Project)):
        return None
    window = match.window if match.strategy in ("auto", "sliced") and not match.searches_paths else None
    if (
        not window
        or window.timeless
        or not query_of(match).window
        or not (names := _copied(anchor, match, dict(join.same)))
    ):
        return None
    match = _renamed(match, names)
    number = [edge.name for edge in match.pattern.edges].index(anchor.pattern.edges[0].name)
    match = replace(match, window=replace(window, anchor=number, keeps_unmatched=True))
    optional = (fields for fields in rows.expressions if fields.name not in names)
    both = Project(match, (*left.expressions, *optional))
    if not group:
        return both
    elsewhere = (node for node in walk(plan) if not isinstance(node, Join) or node.same != join.same)
    read = {name for name, _ in reads_of(*(expr for node in elsewhere for expr in exprs_of(node)))}
    keys = (fields.name for fields in left.expressions if fields.name in read | {anchor.pattern.edges[0].name})
    other = backticked(next(str(edge.name) for at, edge in enumerate(match.pattern.edges) if at != number))
    counts = [Measure(_MATCHES, "count", other)] if marked else [replace(one, argument=other) for one in group.measures]
    grouped = Aggregate(both, tuple(map(Computed.of, keys)), tuple(counts))
    if not marked:
        return grouped
    (exists,) = (column.name for column in marked.expressions if not isinstance(column, Fields))
    return Project(grouped, (Computed.of(exists, f"IF({backticked(_MATCHES)} > 0, true, NULL)"),), extends=True)
