"""From conditions to predicates, which know the columns that they read and the steps that they hold at."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import PatternError, listing
from stwig_spark.language.elements import FIRST, PREV, PatternGraph
from stwig_spark.language.expr import Expr, split_condition
from stwig_spark.language.steps import step_name, with_step_names
from stwig_spark.planner.nodes import Fields, Form, Match, Predicate
from stwig_spark.sides import Side
from stwig_spark.storage.tables.doubts import doubts_of
from stwig_spark.storage.tables.properties import row_of, struct_of
from stwig_spark.storage.tables.schema import find_name
from stwig_spark.text import backticked, unbackticked

# As SQLGlot names its nodes, or as Spark names a function that some SQLGlot has no node for.
_ORDERING = {"lt", "lte", "gt", "gte", "between", "greatest", "least", "sortarray", "arraysort", "arraymin", "arraymax"}
_ORDERING |= {"sort_array", "array_sort", "array_min", "array_max"}
_ARITHMETIC = {"add", "sub", "mul", "div", "intdiv", "mod", "neg", "abs"}
_PASSING = {"paren", "coalesce", "nullif", "if", "case", "trim", "array", "bracket", "lambda", "transform"}


def _is_ordered(value: exp.Expression) -> bool:
    user = value.parent
    while user is not None and user.key in _PASSING:
        user = user.parent
    name = "" if user is None else user.name.lower() if isinstance(user, exp.Anonymous) else user.key
    return name in _ORDERING | _ARITHMETIC


def check_doubtful_columns(conjunct: Expr, tables_of: Callable[[str], Sequence[t.StructType]]) -> None:
    """`tables_of` gives the tables that a name before a column may stand for."""
    if conjunct.tree:
        uses = [
            (node.text("table"), node.name, _is_ordered(node)) for node in conjunct.tree.find_all(exp.Column, exp.Dot)
        ]
    else:  # any use may then be one that orders
        words = list(map(unbackticked, conjunct.words))
        uses = [(owner, word, True) for owner, word in zip(["", "", *words], words)]
    for owner, column, is_ordered in dict.fromkeys(uses):
        for table in tables_of(owner):
            for name, doubt in doubts_of(table).items():
                if name.casefold() == column.casefold() and (is_ordered or doubt.is_cut):
                    raise PatternError(f"{conjunct.written[:200]!r}: {doubt.message}")


class Condition(NamedTuple):
    conjunct: Expr
    repeated: tuple[str, ...] = ()  # if it holds at every step of a path, the names of a step
    may_be_vacuous: bool = False  # since that path may have no step


def inline_conditions(pattern: PatternGraph) -> Iterator[Condition]:
    """Those in the pattern's own `WHERE`s."""
    vertices, edges = dict(enumerate(pattern.vertices)), dict(enumerate(pattern.edges))
    for group in pattern.groups:
        inline = [*(vertices.pop(at).where for at in group.vertices), *(edges.pop(at).where for at in group.edges)]
        for text in filter(None, [*inline, group.where]):
            yield from step_conditions(text, pattern.names_in(group), not group.repeats[0])
    for edge in edges.values():
        if edge.where and edge.hops and edge.name:
            yield from step_conditions(edge.where, (edge.name,), not edge.hops[0])
        elif edge.where:
            yield from map(Condition, split_condition("WHERE", edge.where))
    for text in filter(None, (vertex.where for vertex in vertices.values())):
        yield from map(Condition, split_condition("WHERE", text))


def step_conditions(text: str, repeated: tuple[str, ...], may_be_vacuous: bool) -> Iterator[Condition]:
    for written in split_condition("WHERE", text):
        for conjunct in split_condition("WHERE", with_step_names(written.text)):
            yield Condition(replace(conjunct, rewritten_from=written.text), repeated, may_be_vacuous)


def step_names(repeated: Sequence[str]) -> dict[str, tuple[str, str]]:
    """What each name at another step stands for: that step, and the name."""
    return {step_name(step, name): (step, name) for step in (PREV, FIRST) for name in repeated}


def result_of(source: Match, name: str, attributes: bool) -> Fields:
    """An edge is its row. A vertex is its id, unless its attributes are wanted."""
    schema, side, tables = source.catalog.schema, source.variables[name].side, source.tables(name)
    if attributes or side is Side.EDGE:
        return Fields(name, tuple(row_of(schema, side, tables).values()))
    if not schema.is_declared:
        return Fields(name, schema.identity, bare=not schema.typed, form=Form.STORED)
    first, *others = schema.tables(side, tables)
    if others:
        return Fields(name, (0, *sorted(set(first.key).union(*(table.key for table in others)))), form=Form.KEY)
    return Fields(name, first.key, bare=len(first.key) == 1, form=Form.KEY)


def predicate_of(condition: Condition, source: Match) -> Predicate:
    conjunct, repeated, may_be_vacuous = condition
    check_doubtful_columns(conjunct, partial(_tables_of, source))
    reads = _reads(conjunct, source, repeated)
    if repeated and not any(name in repeated for name in reads):
        if not may_be_vacuous:
            repeated = ()
        else:
            reads[repeated[0]] = {_cheapest(source, repeated[0])}  # Spark needs some column to count the steps by
    return Predicate(
        conjunct, tuple(Fields(name, tuple(sorted(read))) for name, read in reads.items()), repeated=repeated
    )


def _tables_of(source: Match, name: str) -> list[t.StructType]:
    """Any other name than the pattern's, such as a lambda's, may stand for a vertex or for an edge."""
    schema, names = source.catalog.schema, list(source.variables)
    at = find_name(name, names)
    return (
        [variable_struct(source, names[at])]
        if at is not None
        else [struct_of(schema, side, row_of(schema, side, None)) for side in Side]
    )


def variable_struct(source: Match, name: str) -> t.StructType:
    """What its conditions see."""
    return struct_of(source.catalog.schema, source.variables[name].side, source.properties(name))


def _mentions_in_words(conjunct: Expr, source: Match, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """For a conjunct that has no tree."""
    words = [*map(unbackticked, conjunct.words), "", ""]
    if not conjunct.words:
        yield from ((name,) for name in source.variables)
    for before, word, after, column in zip(["", *words], words, words[1:], words[2:]):
        if before != "." and find_name(word, names) is not None:
            is_column = all(find_name(column, table.names) is not None for table in _tables_of(source, word))
            yield (word, column) if after == "." and is_column else (word,)


def _cheapest(source: Match, name: str) -> int:
    schema, side = source.catalog.schema, source.variables[name].side
    return (schema.label(side) or 0) if schema.knows_tables else schema.ids(side)[0]


def _reads(conjunct: Expr, source: Match, repeated: Sequence[str]) -> dict[str, set[int]]:
    """The columns that a conjunct reads; if that cannot be told, all of them."""
    meanings = {name: name for name in source.variables}
    meanings |= {alias: name for alias, (_, name) in step_names(repeated).items()}
    names = list(meanings)
    # One that has no tree holds for whole rows of the result, and so reads a little of every name.
    reads = {} if conjunct.tree else {name: {_cheapest(source, name)} for name in source.variables}
    for first, *rest in conjunct.mentions if conjunct.tree else _mentions_in_words(conjunct, source, names):
        if (at := find_name(first, names)) is None:
            if rest:
                raise PatternError(f"where mentions {first!r}, but the pattern's names are {listing(source.variables)}")
            continue
        name = meanings[names[at]]
        if not rest or rest[0] == "*":
            reads.setdefault(name, set()).update(source.properties(name).values() or [_cheapest(source, name)])
        else:
            column = source.catalog.column(source.variables[name].side, source.tables(name), rest[0], conjunct.written)
            reads.setdefault(name, set()).add(column)
    return reads


def is_on_the_ends(predicate: Predicate, match: Match) -> bool:
    """Whether it says the same of all the paths between two ends, so that a selector may come before or after it."""
    assert match.pattern.selector
    ends = {match.pattern.vertices[end].name for end in match.pattern.selector.ends}
    return predicate.conjunct.tree is not None and all(fields.name in ends for fields in predicate.reads)


def steps_read(predicate: Predicate) -> dict[str, tuple[str, str]]:
    """Those of its `step_names` that it mentions."""
    text = predicate.conjunct.text.casefold()
    return {
        alias: name for alias, name in step_names(predicate.repeated).items() if backticked(alias).casefold() in text
    }


def skips_first_step(predicate: Predicate) -> bool:
    return any(step == PREV for step, _ in steps_read(predicate).values())


def spark_condition(predicate: Predicate) -> str:
    """Over a struct for each name, or for one that repeats an array of them. A lambda gives each step its name."""
    if not predicate.repeated:
        return predicate.conjunct.text
    arrays = [backticked(fields.name) for fields in predicate.reads if fields.name in predicate.repeated]
    places = {PREV: "_stwig_step - 1", FIRST: "0"}
    elements = {
        backticked(alias): (backticked(name), places[step]) for alias, (step, name) in steps_read(predicate).items()
    }
    elements |= {array: (array, "_stwig_step") for array in arrays}
    text = f"({predicate.conjunct.text}\n)"
    for name, (array, place) in reversed(elements.items()):
        text = f"exists(array(get({array}, {place})), {name} -> {text})"
    skipped = int(skips_first_step(predicate))
    steps = f"transform({arrays[0]}, (_stwig_element, _stwig_step) -> _stwig_step)"
    return f"forall({steps}, _stwig_step -> CASE WHEN _stwig_step < {skipped} THEN true ELSE {text} END)"
