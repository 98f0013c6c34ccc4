"""Binding: from a call's arguments to a logical plan that is right as it stands, if not yet quick."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stwig_spark.errors import PatternError, UsageError, listing, nearest, one_of, require_flags, warn, whole_number
from stwig_spark.language.elements import PatternGraph, Vertex
from stwig_spark.language.expr import Expr, split_condition
from stwig_spark.language.labels import mentioned
from stwig_spark.language.lengths import obstacle_to_expanding
from stwig_spark.language.motif import DOUBLED_ENDS, Motif
from stwig_spark.language.tokens import error_at
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.nodes import (
    Aggregate,
    Choose,
    Computed,
    Distinct,
    Expression,
    Fields,
    Filter,
    Identities,
    Limit,
    Match,
    Node,
    Project,
    Union,
)
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.possible_tables import PossibleTables, with_tables
from stwig_spark.planner.predicates import Condition, check_doubtful_columns, inline_conditions, predicate_of, result_of
from stwig_spark.sides import Side
from stwig_spark.storage.tables.properties import bare_columns, struct_of
from stwig_spark.text import sql_text

MODES = ("injective", "induced", "homomorphic", "trail")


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
    where: tuple[Expr, ...] = ()
    new_edges: tuple[Expr, ...] = ()
    seeds: Mapping[int, Any] = field(default_factory=dict)  # per vertex; they must be `Seeds` before it is bound
    inline: tuple[Condition, ...] = ()

    @staticmethod
    def of(pattern: PatternGraph, options: Options) -> Call:
        one_of("mode", options.mode, MODES)
        require_flags(unique=options.unique, attributes=options.attributes)
        check_options(pattern, options.mode, options.unique, options.strategy)
        given = {} if options.seeds is None else options.seeds
        if not isinstance(given, Mapping):
            raise UsageError(f"seeds must map names to ids, as in {{'a': [1, 2]}}, not {type(given).__name__}")
        return Call(
            pattern,
            replace(options, limit=None if options.limit is None else whole_number("limit", options.limit, 0)),
            () if options.where is None else tuple(split_condition("where", options.where)),
            () if options.new_edges is None else tuple(split_condition("new_edges", options.new_edges)),
            {_vertex_named(pattern, name, "seeds"): ids for name, ids in given.items()},
            tuple(inline_conditions(pattern)),
        )


def check_options(pattern: PatternGraph, mode: str, unique: bool, strategy: str) -> None:
    if unique and mode in ("homomorphic", "trail"):
        raise UsageError(f"unique=True needs distinct vertices, so it cannot go with mode={mode!r}")
    if pattern.selector and (unique or mode == "induced"):
        refused = "unique=True" if unique else "mode='induced'"
        raise UsageError(f"{refused} cannot go with the selector {pattern.selector.kind}")
    if mode == "homomorphic" and pattern.unbounded_at and not pattern.selector:
        problem = "with mode='homomorphic' an unbounded walk may never end; give an upper bound, a selector such as ANY"
        raise error_at(*pattern.unbounded_at, f"{problem}, or another mode")
    obstacle = "mode='trail'" if mode == "trail" else obstacle_to_expanding(pattern)
    if obstacle and strategy not in PATH_STRATEGIES:
        raise UsageError(f"strategy={strategy!r} cannot run {obstacle}; those that can are {listing(PATH_STRATEGIES)}")


def match(call: Call, catalog: Catalog, more: Sequence[Fields] = ()) -> Node:
    source = _source(call, catalog)
    return _rows(
        call, source, [*(result_of(source, name, call.options.attributes) for name in source.variables), *more]
    )


def count(call: Call, catalog: Catalog) -> Node:
    return Aggregate(_rows(call, _source(call, catalog), [Computed.of("row", "1")]))


def count_by(name: str, call: Call, catalog: Catalog) -> Node:
    source = replace(_source(call, catalog), fixed=_vertex_named(call.pattern, name, "count_by"))
    key = result_of(source, name, call.options.attributes)
    return Aggregate(_rows(call, source, [key]), (key,))


def find(motif: Motif, catalog: Catalog) -> Node:
    parts = []
    for branch in motif.branches:
        pattern = (
            PossibleTables(branch.pattern, catalog.schema).pattern() if catalog.schema.knows_tables else branch.pattern
        )
        source = Match(catalog, pattern, "homomorphic", names_only_rows=True)
        expressions: list[Expression] = [result_of(source, name, attributes=True) for name in source.variables]
        expressions += [
            Computed.of(name, sql_text(value) if isinstance(value, str) else str(value))
            for name, value in branch.constants
        ]
        if motif.drops_repeats:
            # What is bound after the last negation multiplies the rows again, so it must tell them apart.
            expressions.append(Identities("#later", branch.directions, branch.later_elements))
        if motif.doubles:
            expressions.append(Identities(DOUBLED_ENDS, "", branch.doubled_ends))
        parts.append(Project(source, tuple(expressions)))
    rows = Union(tuple(parts), by_name=True)
    names = (*motif.columns, DOUBLED_ENDS) if motif.doubles else motif.columns
    return Project(Distinct(rows) if motif.drops_repeats else rows, tuple(map(Computed.of, names)))


def _source(call: Call, catalog: Catalog) -> Match:
    schema = catalog.schema
    if call.pattern.label_conflict and not (schema.has_label_sets or schema.knows_tables):
        raise PatternError(call.pattern.label_conflict)
    for conjunct in call.new_edges:
        check_doubtful_columns(conjunct, lambda _: [struct_of(schema, Side.EDGE, bare_columns(schema, Side.EDGE))])
    seeds, options = tuple(call.seeds.items()), call.options
    source = Match(
        catalog,
        with_tables(call.pattern, schema),
        options.mode,
        seeds,
        new_edges=call.new_edges,
        canonical=bool(options.unique),
    )
    source = replace(source, apart=call.pattern.parallel_pairs if options.mode != "trail" else ())
    return replace(source, strategy=options.strategy, awaits_choice=call.pattern.selector is not None)


def _filtered(node: Node, source: Match, conditions: Iterable[Condition]) -> Node:
    predicates = tuple(predicate_of(condition, source) for condition in conditions)
    return Filter(node, predicates) if predicates else node


def _chosen(call: Call, source: Match) -> Node:
    """Of the endless walks, only so many are tried as conditions on single steps can need."""
    inside = _filtered(source, source, call.inline)
    for predicate in inside.predicates if isinstance(inside, Filter) else ():
        whole = {fields.name for fields in predicate.reads} & call.pattern.array_names - set(predicate.repeated)
        if whole and predicate.conjunct.tree and source.mode == "homomorphic" and call.pattern.unbounded_at:
            raise PatternError(
                f"{predicate.conjunct.written!r} reads all of {min(whole)!r} before the choice, and with "
                "mode='homomorphic' there is no end to the walks to try; give an upper bound, or another mode"
            )
    return Choose(inside)


def _rows(call: Call, source: Match, expressions: Sequence[Fields | Computed]) -> Node:
    where = map(Condition, call.where)
    if call.pattern.selector:
        node = _filtered(_chosen(call, source), source, where)
    else:
        node = _filtered(source, source, (*call.inline, *where))
    # Which of the parallel edges stand for a multigraph's makes no other row. In a trail every edge does.
    ignores_edges = bool(source.apart)
    if call.options.unique:
        node = Distinct(node, by_occurrence=True, ignores_edges=ignores_edges)
    if ignores_edges and not call.options.unique:
        vertices = Identities("#vertices", "", tuple(range(len(call.pattern.vertices))))
        node = Project(
            Distinct(Project(node, (*expressions, vertices))), tuple(Computed.of(column.name) for column in expressions)
        )
    else:
        node = Project(node, tuple(expressions))
    return node if call.options.limit is None else Limit(node, call.options.limit)


def _vertex_named(pattern: PatternGraph, name: object, what: str) -> int:
    names = [vertex.name for vertex in pattern.vertices]
    if name is None or name not in names:
        raise PatternError(f"{what} names {name!r}, but the pattern's vertices are {listing(filter(None, names))}")
    if name in pattern.array_names:
        raise PatternError(f"{what} names {name!r}, which repeats in a group; it takes a vertex outside the groups")
    return names.index(name)


def labels_of(pattern: PatternGraph) -> dict[Side, list[str]]:
    free = [end for no in pattern.negations for end in (no.source, no.target) if isinstance(end, Vertex)]
    sides = {Side.VERTEX: (*pattern.vertices, *free), Side.EDGE: pattern.arrows}
    return {
        side: sorted({name for one in elements for name in mentioned(one.labels)}) for side, elements in sides.items()
    }


def warn_of_unknown_labels(pattern: PatternGraph, known: Mapping[Side, Collection[str]]) -> None:
    for kind, (side, labels) in zip(("vertex", "edge"), labels_of(pattern).items()):
        unknown = set(labels).difference(known[side])
        if side is Side.EDGE and pattern.zero_is_unlabelled and not known[side]:
            unknown.discard("0")
        for label in sorted(unknown):
            near = nearest(label, known[side])
            hint = f"the nearest are {listing(near)}" if near else f"the graph has no {kind} labels"
            warn(f"no {kind} has the label {label!r}; {hint}")
