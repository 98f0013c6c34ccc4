"""Lowering: a `Match` becomes the `Query` and the `Sink` that a strategy runs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import pyarrow as pa

from stwig_spark.kernels.program import GREATER, LESS
from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.symmetry import Arc, Shape, drawn, full_chain
from stwig_spark.planner.filters import PushedFilter, delta_filter, filter_of, filters_of
from stwig_spark.planner.nodes import Grouping, Match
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
from stwig_spark.planner.physical.slices import MOST_EDGES, obstacle_to_slicing
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes, VertexTest, share_no_label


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
    (colours, arcs), seeds, starts = _drawn(match), dict(match.seeds), dict(match.starts)
    conditioned = [
        (
            colour,
            element.tables,
            filter_of(match, element),
            seeds.get(at),
            starts.get(at),
            at if at in match.watched else None,
        )
        for at, (colour, element) in enumerate(zip(colours, match.pattern.elements))
    ]
    return Shape.of(conditioned, [*arcs, *_compared(match)])


Codes = Callable[[Vertex | Edge | Negation], LabelCodes]


class _Edges:
    """A pattern's edges and negations, each where it is tested: between two vertices, at one, or in the whole graph."""

    def __init__(
        self, match: Match, filters: Mapping[PushedFilter | None, int], labels: Sequence[LabelCodes], codes: Codes
    ) -> None:
        self._match, self._filters, self._catalog, self._codes = match, filters, match.catalog, codes
        # The path search keeps vertices apart by itself, and a path of length 0 makes two of them one.
        self._injective = match.mode != "homomorphic" and not match.searches_paths
        self._directed = match.catalog.schema.directed
        self.labels = labels
        self.between: list[QueryEdge] = []
        self.at_vertex: list[set[EdgeTest]] = [set() for _ in self.labels]
        self.absent: list[AbsentEdge] = []

    def _test(self, edge: Edge | Negation, far: LabelCodes, allows_loops: bool, is_loop: bool) -> EdgeTest:
        ways = OUT if edge.directed and self._directed else OUT | IN
        zero_is_any = self._match.pattern.zero_is_unlabelled and not self._catalog.edge_codes
        labels = None if zero_is_any and edge.labels == ("0",) else self._codes(edge)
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
        near, far = (self.labels[end] if isinstance(end, int) else self._codes(end) for end in (source, target))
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
    codes = match.catalog.codes
    return _lowered(match, filters, _Edges(match, filters, list(map(codes, match.pattern.vertices)), codes))


def query_by_labels(match: Match, labels: Sequence[LabelCodes], codes: Codes) -> Query:
    """For a graph whose labels say all that the pattern asks of a single row: those of each vertex, and each edge's."""
    query = _lowered(match, {}, _Edges(match, {}, labels, codes))
    return replace(query, vertices=tuple(replace(test, seeds=None, stand_ins=None) for test in query.vertices))


def _lowered(match: Match, filters: Mapping[PushedFilter | None, int], found: _Edges) -> Query:
    pattern, injective = match.pattern, match.mode != "homomorphic"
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
    return replace(query, window=None, core=_core(query, match)) if obstacle_to_slicing(query) else query


def _core(query: Query, match: Match) -> Query | None:
    """The timed edges, and the timeless ones that hang on them and can be none of their rows."""
    window, edges = match.window or match.core, query.positive_edges
    if (
        not window
        or query.paths
        or query.delta_filter is not None
        or not len(edges) == len(match.pattern.edges) <= MOST_EDGES
    ):
        return None
    timed = [edge for edge in edges if edge.number not in window.timeless]
    apart = [edge for edge in edges if all(share_no_label(edge.test.labels, other.test.labels) for other in timed)]
    reached = replace(query, edges=(*timed, *apart)).distances([timed[0].source])
    kept = [edge for edge in edges if edge.source in reached and edge in (*timed, *apart)]
    if not set(timed) <= set(kept):
        return None
    elements = {edge.element for edge in kept}
    return replace(
        query,
        edges=tuple(kept),
        comparisons=tuple(test for test in query.comparisons if elements.issuperset(test.elements)),
        bounds=tuple(bound for bound in query.bounds if all(term.element in elements for term in bound.operands)),
        window=replace(window.of_edges([edge.number for edge in kept]), timeless=window.timeless, anchor=None),
    )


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
    telling = (*match.catalog.schema.identity, *match.catalog.schema.names(Side.VERTEX))
    ids = (key for key in keys if match.is_vertex(key.element) and key.column in telling)
    anchor = (
        None if not match.window or match.window.anchor is None else match.pattern.edge_element(match.window.anchor)
    )
    is_whole = grouping.settles and any(key.element == anchor for key in keys)
    settles = is_whole or (
        grouping.settles and (grouping.least or any(total.function == "distinct" for total in totals))
    )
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
        gives_whole_groups=is_whole,
    )


def sink_of(match: Match) -> Sink:
    if match.grouping:
        return _aggregates(match, match.grouping)
    best = None
    if match.best:
        rows, element, column, descends = match.best
        best = (rows, outputs_of(match).index(column_output(match, element, column)), descends)
    if match.searches_paths and not match.counts:
        # Each choice of lengths has its own symmetries, which the search works out.
        return Rows(outputs_of(match), match.limit, canonical=() if match.canonical else None, best=best)
    if not match.counts:
        canonical = full_chain(drawn_shape(match)) if match.canonical else None
        bounds = tuple((bound, _places_among_outputs(match, bound)) for bound in _bounds(match))
        return Rows(outputs_of(match), match.limit, canonical=canonical, bounds=bounds, best=best)
    return Groups(outputs_of(match), group_key=match.fixed) if match.key else Count(limit=match.limit)
