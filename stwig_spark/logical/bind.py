"""Binding: from a call's arguments to a logical plan that is right as it stands, if not yet quick."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from stwig_spark.errors import PatternError, UsageError, listing, nearest, one_of, warn, whole_number
from stwig_spark.logical.catalog import Catalog
from stwig_spark.logical.conjuncts import Conjunct, split_condition
from stwig_spark.logical.nodes import (
    Aggregate,
    Constant,
    Distinct,
    Expression,
    Fields,
    Filter,
    Identities,
    Limit,
    Match,
    Node,
    Predicate,
    Project,
    Union,
)
from stwig_spark.pattern.elements import PatternGraph, Vertex
from stwig_spark.pattern.motif import Motif
from stwig_spark.tables.schema import find_name

MODES = ("injective", "induced", "homomorphic")


@dataclass(frozen=True)
class Options:
    """The arguments of `Graph.match`, as they were given."""

    mode: str = "injective"
    limit: int | None = None
    strategy: str = "auto"
    unique: bool = False
    where: str | None = None
    seeds: Mapping[str, Any] | None = None
    attributes: bool = False
    new_edges: str | None = None


@dataclass(frozen=True)
class Call:
    """A call, checked as far as that needs no graph, so that a mistake does not wait for a build."""

    pattern: PatternGraph
    options: Options
    where: tuple[Conjunct, ...] = ()
    new_edges: tuple[Conjunct, ...] = ()
    seeds: Mapping[int, Any] = field(default_factory=dict)  # per vertex; they must be `Seeds` before it is bound

    @staticmethod
    def of(pattern: PatternGraph, options: Options) -> Call:
        one_of("mode", options.mode, MODES)
        if options.unique and options.mode == "homomorphic":
            raise UsageError("unique=True needs distinct vertices, so it cannot go with mode='homomorphic'")
        given = {} if options.seeds is None else options.seeds
        if not isinstance(given, Mapping):
            raise UsageError(f"seeds must map names to ids, as in {{'a': [1, 2]}}, not {type(given).__name__}")
        return Call(
            pattern,
            replace(options, limit=None if options.limit is None else whole_number("limit", options.limit, 0)),
            () if options.where is None else tuple(split_condition("where", options.where)),
            () if options.new_edges is None else tuple(split_condition("new_edges", options.new_edges)),
            {_vertex_named(pattern, name, "seeds"): ids for name, ids in given.items()},
        )


def match(call: Call, catalog: Catalog) -> Node:
    source = _source(call, catalog)
    return _rows(call, source, [_result(source, name, call.options.attributes) for name in source.variables])


def count(call: Call, catalog: Catalog) -> Node:
    return Aggregate(_rows(call, _source(call, catalog), [Constant("row", 1)]))


def count_by(name: str, call: Call, catalog: Catalog) -> Node:
    source = replace(_source(call, catalog), fixed=_vertex_named(call.pattern, name, "count_by"))
    key = _result(source, name, call.options.attributes)
    return Aggregate(_rows(call, source, [key]), key)


def find(motif: Motif, catalog: Catalog) -> Node:
    parts = []
    for branch in motif.branches:
        source = Match(catalog, branch.pattern, "homomorphic")
        expressions: list[Expression] = [_result(source, name, attributes=True) for name in source.variables]
        expressions += [Constant(name, value) for name, value in branch.constants]
        if motif.drops_repeats:
            # What is bound after the last negation multiplies the rows again, so it must tell them apart.
            expressions.append(Identities("#later", branch.directions, branch.later_elements))
        parts.append(Project(source, tuple(expressions)))
    rows = Union(tuple(parts), by_name=True)
    return Project(Distinct(rows) if motif.drops_repeats else rows, motif.columns)


def _source(call: Call, catalog: Catalog) -> Match:
    seeds, options = tuple(call.seeds.items()), call.options
    return Match(catalog, call.pattern, options.mode, seeds, call.new_edges, canonical=bool(options.unique))


def _rows(call: Call, source: Match, expressions: Iterable[Expression]) -> Node:
    node: Node = source
    if call.where:
        node = Filter(node, tuple(Predicate(conjunct, _reads(conjunct, source)) for conjunct in call.where))
    if call.options.unique:
        node = Distinct(node, by_occurrence=True)
    node = Project(node, tuple(expressions))
    return node if call.options.limit is None else Limit(node, call.options.limit)


def _result(source: Match, name: str, attributes: bool) -> Fields:
    """An edge is its row. A vertex is its id, unless its attributes are wanted."""
    schema, of_vertex = source.catalog.schema, source.variables[name].of_vertex
    if attributes or not of_vertex:
        return Fields(name, tuple(range(len(schema.fields(of_vertex)))))
    return Fields(name, schema.identity, bare=not schema.typed)


def _reads(conjunct: Conjunct, source: Match) -> tuple[Fields, ...]:
    """The columns that a conjunct reads; if that cannot be told, all of them."""
    names = list(source.variables)
    reads: dict[str, set[int]] = {}
    for first, *rest in conjunct.mentions if conjunct.tree else [(name,) for name in names]:
        if (at := find_name(first, names)) is None:
            if rest:
                raise PatternError(f"where mentions {first!r}, but the pattern's names are {listing(names)}")
        elif not rest or rest[0] == "*":
            reads.setdefault(names[at], set()).update(_result(source, names[at], attributes=True).columns)
        else:
            column = source.catalog.column(source.variables[names[at]].of_vertex, rest[0], conjunct.text)
            reads.setdefault(names[at], set()).add(column)
    return tuple(Fields(name, tuple(sorted(columns))) for name, columns in reads.items())


def _vertex_named(pattern: PatternGraph, name: object, what: str) -> int:
    names = [vertex.name for vertex in pattern.vertices]
    if name is None or name not in names:
        raise PatternError(f"{what} names {name!r}, but the pattern's vertices are {listing(filter(None, names))}")
    return names.index(name)


def labels_of(pattern: PatternGraph) -> dict[bool, list[str]]:
    """Those of its vertices under True, and those of its edges under False."""
    free = [end for no in pattern.negations for end in (no.source, no.target) if isinstance(end, Vertex)]
    sides = {True: (*pattern.vertices, *free), False: pattern.arrows}
    return {side: sorted({label for one in own for label in one.labels or ()}) for side, own in sides.items()}


def warn_of_unknown_labels(pattern: PatternGraph, of_vertices: Collection[str], of_edges: Collection[str]) -> None:
    for kind, known in (("vertex", of_vertices), ("edge", of_edges)):
        unknown = {label for label in labels_of(pattern)[kind == "vertex"] if label not in known}
        if kind == "edge" and pattern.zero_is_unlabelled and not known:
            unknown.discard("0")
        for label in sorted(unknown):
            hint = f"the nearest are {listing(nearest(label, known))}" if known else f"the graph has no {kind} labels"
            warn(f"no {kind} has the label {label!r}; {hint}")
