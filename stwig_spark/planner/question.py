"""A call of a `Graph`'s, checked as far as that needs no graph."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import PatternError, UsageError, one_of, warn
from stwig_spark.language.elements import PatternGraph, Tables
from stwig_spark.language.expr import split_condition
from stwig_spark.language.motif import parse_motif
from stwig_spark.language.pattern import Pattern
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Call, Options
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.nodes import Node
from stwig_spark.planner.possible_tables import with_tables
from stwig_spark.planner.route import INDEXED, STRATEGIES
from stwig_spark.planner.traversal import matches
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.schema import ComputedField, GraphSchema
from stwig_spark.text import sql_text

if TYPE_CHECKING:
    from stwig_spark.language.tree import Query


@dataclass(frozen=True)
class Question:
    """A call that is checked as far as that needs no graph, and can be bound to any."""

    text: str
    bind: Callable[[Catalog, Mapping[int, Seeds]], Node]
    strategy: str = "auto"
    seeds: Mapping[int, tuple[str, Any]] = field(default_factory=dict)  # per vertex, its name and what was given
    patterns: tuple[PatternGraph, ...] = ()  # those in which a label that the graph lacks deserves a warning
    pattern: PatternGraph | None = None  # that has the seeds
    reads_no_graph: bool = False  # as `RETURN 1` does not
    # The SQL of tests of its constants, which only Spark can make, each with the error if it fails.
    tests: Mapping[str, PatternError] = field(default_factory=dict)
    computed: tuple[ComputedField, ...] = ()  # that it wants the edges to have

    @staticmethod
    def of(binder: Callable[[Call, Catalog], Node], pattern: str | Pattern, options: Options) -> Question:
        text, pattern = str(pattern), pattern if isinstance(pattern, Pattern) else Pattern.parse(pattern)
        one_of("strategy", options.strategy, STRATEGIES)
        call = Call.of(pattern, options)

        def bound(catalog: Catalog, seeds: Mapping[int, Seeds]) -> Node:
            return binder(replace(call, seeds=seeds), catalog)

        given = {vertex: (pattern.vertices[vertex].name or "", ids) for vertex, ids in call.seeds.items()}
        return Question(text, bound, options.strategy, given, (pattern,), pattern)

    @staticmethod
    def of_motif(text: str) -> Question:
        motif = parse_motif(text)
        return Question(text, lambda catalog, _: bind.find(motif, catalog))

    @staticmethod
    def of_query(
        text: str,
        schema: GraphSchema,
        params: Mapping[str, Any] | None = None,
        strategy: str = "auto",
        *,
        for_scan: tuple[str, str | None] | None = None,
        parsed: Query | None = None,
        strict: bool = False,
    ) -> Question:
        """It is bound at once to the schema alone, so that a mistake does not wait for a build.

        A scan gives the name of its own column of the edges, and any condition on that for the new ones. Or it
        gives the text `parsed`, with changes of its own. If `strict`, a property that no column has is refused.
        """
        from stwig_spark.language.query_grammar import parse_query
        from stwig_spark.planner.cypher.clauses import bind_query
        from stwig_spark.planner.cypher.context import Context

        if not isinstance(text, str):
            raise PatternError(f"a query is text, not {type(text).__name__}")
        if not isinstance(params, Mapping | None):
            raise UsageError(f"params must map names to values, as in {{'since': 3}}, not {type(params).__name__}")
        one_of("strategy", strategy, STRATEGIES)
        query, now = parsed or parse_query(text), datetime.datetime.now(datetime.timezone.utc)
        given, values = {str(name): param for name, param in (params or {}).items()}, dict[str, Any]()
        regexes: dict[str, PatternError] = {}
        marker, condition = for_scan or (None, None)
        new_edges = tuple(split_condition("new_edges", condition)) if condition else ()

        def bound(catalog: Catalog, _: object = None, warn: Callable[[str], None] = lambda _: None) -> Node:
            context = Context(text, given, values, now, catalog, warn, new_edges, marker, strict, regexes=regexes)
            return bind_query(context, query, strategy)

        warnings: dict[str, None] = {}
        draft = bound(Catalog.of_schema(schema), warn=warnings.setdefault)
        for message in warnings:
            warn(message)
        patterns = tuple(match.pattern for match in matches(draft))
        tests = {regex_test(regex): error for regex, error in regexes.items()}
        return Question(text, bound, strategy, patterns=patterns, reads_no_graph=not patterns, tests=tests)

    def with_seeds(self, schema: GraphSchema, convert: Callable[[str, Any, Tables], Any]) -> Question:
        """A generator that two names share is read once."""
        if not (self.seeds and self.pattern):
            return self
        vertices, seeds = with_tables(self.pattern, schema).vertices, {}
        listed: dict[int, Any] = {}
        converted: dict[tuple[int, Tables], Any] = {}
        for at, (name, given) in self.seeds.items():
            if (key := (id(given), vertices[at].tables if schema.is_declared else None)) not in converted:
                if id(given) not in listed:
                    listed[id(given)] = list(given) if isinstance(given, Iterator) else given
                converted[key] = convert(name, listed[id(given)], key[1])
            seeds[at] = (name, converted[key])
        return replace(self, seeds=seeds)

    def resolved_seeds(self, schema: GraphSchema, resolve: Callable[[str, Any, Tables], Seeds]) -> dict[int, Seeds]:
        return {at: seeds for at, (_, seeds) in self.with_seeds(schema, resolve).seeds.items()}

    def require_index(self, indexes: Callable[[], Container[str]]) -> None:
        if self.strategy in INDEXED and self.strategy not in indexes():
            raise UsageError(
                f"strategy={self.strategy!r} needs its index: use graph.with_index({self.strategy!r}), or "
                f"`stwig build --index {self.strategy}`"
            )


def regex_test(pattern: str) -> str:
    return f"regexp_like('', {sql_text(pattern)}) IS NOT NULL"
