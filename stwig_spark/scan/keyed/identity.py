"""What identifies a match: all that it binds. So a pattern is asked with a name, and a column, for each of those."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from stwig_spark.language import tree
from stwig_spark.language.elements import ALL_SHORTEST, PatternGraph
from stwig_spark.language.lengths import as_groups
from stwig_spark.language.pattern import Pattern
from stwig_spark.planner.cypher.declarations import elements_of, name_of, named
from stwig_spark.sides import Side

HIDDEN = "_stwig_bound"


class Bound(NamedTuple):
    """A column of a result that has vertices or edges."""

    name: str
    side: Side


def with_all_names(pattern: Pattern, mode: str, unique: bool) -> tuple[Pattern, list[Bound]]:
    """The same rows, with more columns. A named path shows its vertices by its edges' ends."""
    graph: PatternGraph = pattern
    if pattern.selector and pattern.selector.kind != ALL_SHORTEST:
        vertices, edges = list(dict.fromkeys(pattern.selector.ends)), []
    else:
        if any(edge.hops and (unique or not (edge.name or mode == "trail")) for edge in pattern.edges):
            graph = as_groups(pattern)
        vertices = list(range(len(graph.vertices)))
        edges = [at for at, edge in enumerate(graph.edges) if edge.name or mode == "trail"]

    def with_names(elements: Sequence[Any], chosen: list[int], kind: str) -> tuple[Any, ...]:
        return tuple(
            replace(element, name=f"{HIDDEN}_{kind}{at}") if at in chosen and not element.name else element
            for at, element in enumerate(elements)
        )

    graph = replace(
        graph, vertices=with_names(graph.vertices, vertices, "v"), edges=with_names(graph.edges, edges, "e")
    )
    bound = [Bound(graph.vertices[at].name or "", Side.VERTEX) for at in vertices]
    bound += [Bound(graph.edges[at].name or "", Side.EDGE) for at in edges]
    columns = tuple(dict.fromkeys((*pattern.columns, *(element.name for element in bound))))
    return Pattern(**vars(replace(graph, columns=columns))), bound


def _variables(clause: tree.MatchClause) -> Iterator[tuple[tree.NodePattern, bool]]:
    for path in clause.paths:
        ends = [(path.chain.nodes[0], False), (path.chain.nodes[-1], False)]
        yield from ends if path.selector and path.selector != ALL_SHORTEST else elements_of(path.chain)


def returning_all(query: tree.Query, id: str) -> tuple[tree.Query, list[Bound]]:
    """The same for one `MATCH ... RETURN`. `id` is the vertices' column."""
    clause, returned = query.parts[0]
    assert isinstance(clause, tree.MatchClause) and isinstance(returned, tree.Projection)
    clause, items, bound = named(clause), [], list[Bound]()
    for element, repeats in {name_of(element): (element, repeats) for element, repeats in _variables(clause)}.values():
        assert element.variable
        side = Side.EDGE if isinstance(element, tree.EdgePattern) else Side.VERTEX
        value = (
            tree.Property(element.span, element.variable, id)
            if side is Side.VERTEX and not repeats
            else element.variable
        )
        bound.append(Bound(f"{HIDDEN}_{len(bound)}", side))
        items.append(tree.Item(element.span, value, bound[-1].name))
    returned = replace(returned, items=(*returned.items, *items), order=())
    return replace(query, parts=((clause, returned),)), bound
