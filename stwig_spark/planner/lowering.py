"""Lowering: a `Match` becomes the `Query` and the `Sink` that a strategy runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import pyarrow as pa

from stwig_spark.kernels.program import GREATER, LESS
from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.symmetry import Arc, Shape, drawn, full_chain
from stwig_spark.planner.filters import PushedFilter, delta_filter, filter_of, filters_of
from stwig_spark.planner.nodes import Grouping, Match, Node
from stwig_spark.planner.outputs import column_output, outputs_of, outputs_read
from stwig_spark.planner.physical.aggregates import Aggregates, Reduction
from stwig_spark.planner.physical.query import (
    IDENTITY,
    KEY,
    SERIAL,
    AbsentEdge,
    Bound,
    Comparison,
    Delta,
    Operand,
    Paths,
    Query,
    QueryEdge,
    is_set,
    mirrored,
    role_column,
)
from stwig_spark.planner.physical.sinks import Count, Groups, Rows, Sink
from stwig_spark.planner.physical.slices import obstacle_to_slicing, obstacle_to_walking
from stwig_spark.planner.traversal import matches
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes, VertexTest
from stwig_spark.tuning import TUNING


def _drawn(match: Match) -> tuple[list[Hashable], list[Arc]]:
    return drawn(match.pattern.vertices, match.pattern.arrows, match.fixed)


def _compared(match: Match) -> Iterator[Arc]:
    for check in (check for predicate in match.predicates for check in predicate.comparisons):
        left, right = replace(check.left, element=0), replace(check.right, element=0)
        yield Arc(check.left.element, check.right.element, (left, right, check.accepts, check.difference))
        if check.difference is None:
            yield Arc(check.right.element, check.left.element, (right, left, mirrored(check.accepts), None))


def drawn_shape(match: Match) -> Shape:
    """The pattern as written: directions, labels, negations and which edges are named. It defines an occurrence."""
    return Shape.of(*_drawn(match))


def conditioned_shape(match: Match) -> Shape:
    """With just the symmetries that the conditions keep, which are those that the search may break."""
    (colours, arcs), seeds = _drawn(match), dict(match.seeds)
    conditioned = [
        (colour, element.tables, filter_of(match, element), seeds.get(at), at if at in match.watched else None)
        for at, (colour, element) in enumerate(zip(colours, match.pattern.elements))
    ]
    return Shape.of(conditioned, [*arcs, *_compared(match)])


class _Edges:
    """A pattern's edges and negations, each where it is tested: between two vertices, at one, or in the whole graph."""

    def __init__(self, match: Match, filters: Mapping[PushedFilter | None, int]) -> None:
        self._match, self._filters, self._catalog = match, filters, match.catalog
        # The path search keeps vertices apart by itself, and a path of length 0 makes two of them one.
        self._injective = match.mode != "homomorphic" and not match.searches_paths
        self._directed = match.catalog.schema.directed
        self.labels = list(map(match.catalog.codes, match.pattern.vertices))
        self.between: list[QueryEdge] = []
        self.at_vertex: list[set[EdgeTest]] = [set() for _ in self.labels]
        self.absent: list[AbsentEdge] = []

    def _test(self, edge: Edge | Negation, far: LabelCodes, allows_loops: bool, is_loop: bool) -> EdgeTest:
        ways = OUT if edge.directed and self._directed else OUT | IN
        zero_is_any = self._match.pattern.zero_is_unlabelled and not self._catalog.edge_codes
        labels = None if zero_is_any and edge.labels == ("0",) else self._catalog.codes(edge)
        number = self._filters.get(filter_of(self._match, edge))
        return EdgeTest(LOOP if is_loop else ways | LOOP * allows_loops, labels, far, number)

    def add_edges(self) -> None:
        element = len(self.labels)
        for edge in self._match.pattern.edges:
            test = self._test(edge, self.labels[edge.target], not self._injective, edge.source == edge.target)
            self.between.append(QueryEdge(edge.source, edge.target, test, element=element if edge.name else None))
            element += edge.name is not None

    def add_negation(self, negation: Negation) -> None:
        source, target = negation.source, negation.target
        near, far = (self.labels[end] if isinstance(end, int) else self._catalog.codes(end) for end in (source, target))
        bound = isinstance(source, int) and isinstance(target, int)
        is_loop = source == target if bound else _name(source) is not None and _name(source) == _name(target)
        test = self._test(negation, far, not (bound and self._injective), is_loop)
        if isinstance(source, int) and isinstance(target, int) and not is_loop:
            self.between.append(QueryEdge(source, target, test, negated=True))
        elif isinstance(source, int):
            self.at_vertex[source].add(test)
        elif isinstance(target, int):
            self.at_vertex[target].add(test.reversed(near))
        else:
            self.absent.append(AbsentEdge(near, test))

    def add_induced_negations(self) -> None:
        """Forbid each direction that the pattern does not draw."""
        edges = self._match.pattern.edges
        drawn = {(edge.source, edge.target) for edge in edges}
        drawn |= {(edge.target, edge.source) for edge in edges if not (edge.directed and self._directed)}
        for vertex, negated in enumerate(self.at_vertex):
            negated |= set() if (vertex, vertex) in drawn else {EdgeTest(LOOP)}
        for near, far in combinations(range(len(self.labels)), 2):
            if ways := sum(way for way, ends in ((OUT, (near, far)), (IN, (far, near))) if ends not in drawn):
                self.between.append(QueryEdge(near, far, EdgeTest(ways, None, self.labels[far]), negated=True))


def _name(end: int | Vertex) -> str | None:
    return end.name if isinstance(end, Vertex) else None


def _distinct_rows(edges: Sequence[QueryEdge]) -> Iterator[Comparison]:
    """With distinct vertices, only named edges between the same two could be one row."""
    named = {edge.element: set(edge.ends) for edge in edges if edge.element is not None}
    for one, other in combinations(named, 2):
        if named[one] == named[other]:
            yield Comparison(Operand(one, SERIAL), Operand(other, SERIAL), LESS | GREATER)


def _kept_apart(match: Match) -> Iterator[Comparison]:
    for names in match.apart:
        one, other = map(match.element_names.index, names)
        column = KEY if match.is_vertex(one) else IDENTITY
        yield Comparison(Operand(one, column), Operand(other, column), LESS | GREATER)


def seeds_of(match: Match) -> list[Seeds]:
    """What `VertexTest.seeds` numbers."""
    return list(dict.fromkeys(seeds for _, seeds in match.seeds))


def _stand_ins(match: Match, vertex: Vertex) -> LabelCodes:
    """The labels with which it may lack a row. None is any."""
    schema = match.catalog.schema
    if not (match.names_only_rows and vertex.name and schema.has_stand_ins):
        return None
    rowless = frozenset(number for number, table in enumerate(schema.vertex_tables) if not table.has_rows)
    return match.catalog.codes(Vertex(tables=rowless)) if rowless else ()


def query_of(match: Match, filters: Mapping[PushedFilter | None, int] | None = None) -> Query:
    """`filters` has the number that each pushed-down filter was evaluated under, if it was."""
    filters = filters or {pushed: number for number, pushed in enumerate(filters_of(match))}
    pattern, found, injective = match.pattern, _Edges(match, filters), match.mode != "homomorphic"
    found.add_edges()
    for negation in pattern.negations:
        found.add_negation(negation)
    seeds = {vertex: seeds_of(match).index(seeds) for vertex, seeds in match.seeds}
    if match.mode == "induced" and not match.searches_paths:
        found.add_induced_negations()
    query = Query(
        names=match.element_names,
        vertices=tuple(
            VertexTest(
                found.labels[at],
                filters.get(filter_of(match, vertex)),
                seeds.get(at),
                frozenset(negated),
                _stand_ins(match, vertex),
            )
            for at, (vertex, negated) in enumerate(zip(pattern.vertices, found.at_vertex))
        ),
        edges=tuple(found.between),
        shape=Shape((), ()),
        injective=injective,
        comparisons=(*match.comparisons, *_kept_apart(match)),
        bounds=_bounds(match),
        window=match.window,
        absent=tuple(found.absent),
        delta_filter=filters.get(delta_filter(match)),
    )
    query = _for_paths(query, match) if match.searches_paths else _of_fixed_length(query, match)
    # Only slices need the times. If they cannot be cut, the whole part goes to one search.
    return replace(query, window=None) if obstacle_to_slicing(query) else query


def _for_paths(query: Query, match: Match) -> Query:
    probes = (is_set(Operand(element, role_column(edge), step=step)) for edge, element, step in match.probes)
    paths = Paths(
        match.pattern,
        match.mode,
        pa.schema((column_name(at), arrow_type(field.dataType)) for at, field in enumerate(match.catalog.schema.edge)),
        probes=frozenset(probe.edge for probe in match.probes),
        chooses=match.chooses,
        gives_old=match.awaits_choice,
        starts_least=match.unique,
        fixed=match.fixed,
    )
    edges = tuple(replace(edge, number=number) for number, edge in enumerate(query.edges))
    return replace(query, edges=edges, comparisons=(*query.comparisons, *probes), paths=paths)


def _of_fixed_length(query: Query, match: Match) -> Query:
    # An edge that is written twice is tested once.
    numbers = {edge: number for number, edge in enumerate(dict.fromkeys(query.edges))}
    renumbered = [numbers[edge] for edge in query.edges if not edge.negated]
    deltas = [Delta(renumbered[new], tuple({renumbered[at] for at in old})) for new, old in match.deltas]
    return replace(
        query,
        edges=tuple(replace(edge, number=number) for edge, number in numbers.items()),
        shape=conditioned_shape(match),
        unique=match.unique,
        comparisons=(*query.comparisons, *(_distinct_rows(query.edges) if query.injective else ())),
        window=query.window and query.window.of_edges([renumbered.index(number) for number in sorted({*renumbered})]),
        deltas=tuple(delta for delta in deltas if delta.new not in delta.old),
    )


def _bounds(match: Match) -> tuple[Bound, ...]:
    return tuple(bound for predicate in match.loosened for bound in predicate.bounds)


def _places_among_outputs(match: Match, bound: Bound) -> tuple[int, ...]:
    """The `Filter` above reads the same columns, so they are there."""
    return tuple(
        outputs_of(match).index(column_output(match, operand.element, operand.column)) for operand in bound.operands
    )


def _aggregates(match: Match, grouping: Grouping) -> Aggregates:
    keys = outputs_of(match)
    totals = tuple(
        Reduction(function, replace(next(outputs_read(match, [argument])), name=name))
        for name, function, argument in grouping.totals
    )
    outputs = (*keys, *(total.argument for total in totals))
    ids = (key for key in keys if match.is_vertex(key.element) and key.column in match.catalog.schema.identity)
    settles = grouping.is_final and (grouping.least or any(total.function == "distinct" for total in totals))
    return Aggregates(
        outputs,
        kept=frozenset(output.element for output in outputs),
        needs_witness_only=grouping.needs_witness_only,
        runs_by=frozenset(key.element for key in keys if settles),
        keys=keys,
        ids=frozenset(ids),
        weight=grouping.weight,
        reductions=totals,
        least=grouping.least,
    )


def sink_of(match: Match) -> Sink:
    if match.grouping:
        return _aggregates(match, match.grouping)
    if match.searches_paths and not match.counts:
        # Each choice of lengths has its own symmetries, which the search works out.
        return Rows(outputs_of(match), match.limit, canonical=() if match.canonical else None)
    if not match.counts:
        canonical = full_chain(drawn_shape(match)) if match.canonical else None
        bounds = tuple((bound, _places_among_outputs(match, bound)) for bound in _bounds(match))
        return Rows(outputs_of(match), match.limit, canonical=canonical, bounds=bounds)
    return Groups(outputs_of(match), group_key=match.fixed) if match.key else Count(limit=match.limit)


def obstacle_to_rows(plan: Node, strategy: str) -> str | None:
    """Why a table's rows cannot be searched as they are read, however few they are, so that blocks must be built."""
    if len(matches(plan)) != 1:
        return "one build serves all its patterns"
    if strategy not in ("auto", "sliced"):
        return f"strategy={strategy!r} runs on blocks"
    (match,) = matches(plan)
    query, sink = query_of(match), sink_of(match)
    if match.pattern.selector or match.new_edges:
        return "only blocks break a selector's ties, and tell new edges apart"
    if len(query.edges) < len(match.pattern.edges) or match.pattern.zero_is_unlabelled:
        return "what an edge of the pattern stands for depends on the others"
    if query.window:
        return None if _slices_tell_edges_apart(query, sink) else "each slice would number the edges in another way"
    if obstacle := obstacle_to_walking(query) or (strategy == "sliced" and obstacle_to_slicing(query)):
        return obstacle
    is_small = not query.is_cyclic or len(query.edges) <= TUNING.walked_cycle_edges
    return None if query.paths or (is_small and not sink.factorises) else "no window bounds its matches"


def _slices_tell_edges_apart(query: Query, sink: Sink) -> bool:
    """The result may have the serials only of a match's earliest edge, which is in one slice alone."""
    numbered = {output.element for output in sink.outputs if output.column == SERIAL}
    if not (numbered and query.window):
        return True
    return len(numbered) == 1 and not query.paths and query.window.is_earliest(query.named_edges[min(numbered)].number)
