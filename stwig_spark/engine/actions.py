"""The actions of a `Graph`. Each checks its call, binds it to a logical plan, and has that run or explained."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from stwig_spark.blocks.arrays import keys_of_texts
from stwig_spark.blocks.partition import Seeds
from stwig_spark.engine.execute import BuiltExecutor
from stwig_spark.engine.explaining import explain_plan
from stwig_spark.engine.matching import INDEXED, STRATEGIES
from stwig_spark.engine.state import GraphState
from stwig_spark.errors import UsageError, one_of
from stwig_spark.logical import bind
from stwig_spark.logical.bind import Call, Options
from stwig_spark.logical.catalog import Catalog
from stwig_spark.logical.nodes import Node
from stwig_spark.pattern.model import Pattern
from stwig_spark.pattern.motif import parse_motif
from stwig_spark.physical.report import Report
from stwig_spark.tables.seeds import resolve_seeds


@dataclass(frozen=True)
class Question:
    """A call that is checked as far as that needs no graph, and can be bound to any."""

    text: str
    bind: Callable[[Catalog, Mapping[int, Seeds]], Node]
    strategy: str = "auto"
    seeds: Mapping[int, tuple[str, Any]] = field(default_factory=dict)  # per vertex, its name and what was given
    pattern: Pattern | None = None  # if a label of it that the graph lacks deserves a warning

    @staticmethod
    def of(binder: Callable[[Call, Catalog], Node], pattern: str | Pattern, options: Options) -> Question:
        text, pattern = str(pattern), pattern if isinstance(pattern, Pattern) else Pattern.parse(pattern)
        one_of("strategy", options.strategy, STRATEGIES)
        call = Call.of(pattern, options)

        def bound(catalog: Catalog, seeds: Mapping[int, Seeds]) -> Node:
            return binder(replace(call, seeds=seeds), catalog)

        given = {vertex: (pattern.vertices[vertex].name or "", ids) for vertex, ids in call.seeds.items()}
        return Question(text, bound, options.strategy, given, pattern)

    @staticmethod
    def of_motif(text: str) -> Question:
        motif = parse_motif(text)
        return Question(text, lambda catalog, _: bind.find(motif, catalog))

    def with_seeds(self, convert: Callable[[str, Any], Any]) -> Question:
        """A generator that two names share is read once."""
        converted: dict[int, Any] = {}
        for name, given in self.seeds.values():
            if id(given) not in converted:
                converted[id(given)] = convert(name, given)
        return replace(self, seeds={at: (name, converted[id(given)]) for at, (name, given) in self.seeds.items()})

    def resolved_seeds(self, resolve: Callable[[str, Any], Seeds]) -> dict[int, Seeds]:
        """Equal seeds become one object, which keeps a symmetry."""
        by_value: dict[Any, Seeds] = {}
        return {
            at: by_value.setdefault(own.keys.tobytes() if own.names is None else tuple(own.names.to_pylist()), own)
            for at, (_, own) in self.with_seeds(resolve).seeds.items()
        }


def require_index(strategy: str, indexes: Callable[[], Container[str]]) -> None:
    if strategy in INDEXED and strategy not in indexes():
        raise UsageError(
            f"strategy={strategy!r} needs its index: use graph.with_index({strategy!r}), or "
            f"`stwig build --index {strategy}`"
        )


def run(state: GraphState, question: Question) -> Any:
    return BuiltExecutor(state, _bound(state, question), question.strategy).result()


def explain(state: GraphState, question: Question, analyze: bool) -> Report:
    return explain_plan(state, question.text, _bound(state, question), question.strategy, analyze)


def _bound(state: GraphState, question: Question) -> Node:
    require_index(question.strategy, lambda: state.built.indexes)
    catalog, layout = state.catalog, state.built.layout

    def resolve(name: str, given: Any) -> Seeds:
        keys_of = partial(keys_of_texts, salt=layout.salt, bits=layout.key_bits)
        return state.runtime.run("collect the seeds", lambda: resolve_seeds(name, given, state.schema, keys_of))

    seeds = question.resolved_seeds(resolve)
    if question.pattern:
        bind.warn_of_unknown_labels(question.pattern, catalog.vertex_codes, catalog.edge_codes)
    return question.bind(catalog, seeds)
