"""Arguments that take more than a flag's type to understand: the pattern, the seeds and the graph."""

from __future__ import annotations

import csv
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

from stwig_spark import limits
from stwig_spark.cli.flags import InputFlags, QueryFlags, ShapeFlags, SparkFlags, given
from stwig_spark.cli.session import spark_session
from stwig_spark.errors import GraphDataError, PatternError, UsageError
from stwig_spark.language.elements import Tables
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.tokens import is_whole_query
from stwig_spark.paths import is_definition_file, scheme_of
from stwig_spark.sides import Side
from stwig_spark.text import is_remote, read_small_text

if TYPE_CHECKING:
    from stwig_spark.planner.question import Question
    from stwig_spark.sources.state import GraphState
    from stwig_spark.storage.tables.schema import GraphSchema

_SEED_FILE_CHARACTERS = 200_000_000


def _is_pattern_file(argument: str) -> bool:
    return scheme_of(argument) is not None or os.path.isfile(argument)


def pattern_reader(argument: str) -> Callable[[Any], Pattern]:
    """Given Spark, the pattern. Any that needs no Spark is read now, so that a mistake is found before Spark starts."""
    if is_remote(argument):
        return partial(Pattern.read, argument)
    if not _is_pattern_file(argument) and "(" not in argument and re.search(r"[./]", argument):
        raise PatternError(f"there is no pattern file {argument!r}; as text, a pattern looks like (a)-->(b)")
    pattern = Pattern.read(argument) if _is_pattern_file(argument) else Pattern.parse(argument)
    return lambda _: pattern


def _query_text(argument: str, spark: Any) -> str:
    if _is_pattern_file(argument):
        return read_small_text(argument, limits.PATTERN_CHARACTERS, PatternError, spark)
    if not re.search(r"\s", argument) and not is_whole_query(argument):
        raise PatternError(f"there is no query file {argument!r}; as text, a query looks like MATCH (a) RETURN a")
    return argument


def query_reader(argument: str) -> Callable[[Any], str]:
    """Given Spark, the query's text. As for a pattern, a mistake in it is found before Spark starts if it can be."""
    from stwig_spark.language.query_grammar import parse_query

    if is_remote(argument):
        return partial(_query_text, argument)
    parse_query(text := _query_text(argument, None))
    return lambda _: text


def holds_query(argument: str) -> bool:
    """And not a pattern. A file that only Spark can read is known by its name."""
    if is_remote(argument):
        return argument.lower().endswith((".cypher", ".cql"))
    return is_whole_query(_query_text(argument, None) if _is_pattern_file(argument) else argument)


def parameters(arguments: Sequence[str] | None) -> dict[str, Any]:
    """A value is JSON, or else an ISO date or time, or else text.

    >>> parameters(["n=3", "ids=[1, 2]", "day=2026-01-31", "id=007", 'code="42"'])
    {'n': 3, 'ids': [1, 2], 'day': datetime.date(2026, 1, 31), 'id': '007', 'code': '42'}
    """
    found: dict[str, Any] = {}
    for argument in arguments or ():
        name, equals, text = argument.partition("=")
        if not equals or name in found:
            raise UsageError(f"--param takes NAME=VALUE, once for each name, not {argument!r}")
        found[name] = text
        with suppress(ValueError, RecursionError):
            if re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?", text):
                found[name] = (datetime if text[10:] else date).fromisoformat(re.sub("Z$", "+00:00", text))
            else:
                found[name] = json.loads(text, parse_constant=str)
    return found


def small_files(pattern: str, query: QueryFlags) -> list[str]:
    """The files with the pattern and the seeds."""
    seeds = [ids[1:] for argument in query.seeds or () if (ids := argument.partition("=")[2])[:1] == "@"]
    return [pattern, *seeds] if _is_pattern_file(pattern) else seeds


@contextmanager
def opened(
    path: str,
    inputs: InputFlags,
    spark: SparkFlags,
    lazy: bool = False,
    indexes: Sequence[str] | None = None,
    radius: int | None = None,
) -> Iterator[GraphState]:
    """With an index it is built, however `lazy`."""
    settings = spark.settings
    with spark_session(spark.conf or ()) as session, ExitStack() as stack:
        from stwig_spark.sources.lazy.state import LazyState
        from stwig_spark.sources.opening import read_state

        options = given(inputs) | settings
        graph = read_state(session, path, options.pop("vertices", None), lazy and not indexes, options)
        stack.callback(graph.close)
        if isinstance(graph, LazyState):
            graph.checks_all_ids = True
        for kind in indexes or ():
            graph = graph.whole().indexed(kind, radius if kind == "spath" else None)
            stack.callback(graph.close)
        yield graph


def _typed_id(text: str, id: str, kind: Any, form: str = "") -> Any:
    from stwig_spark.storage.tables.schema import is_integer

    if is_integer(kind) and not re.fullmatch(r"\s*-?[0-9]{1,19}\s*", id):
        raise GraphDataError(f"seed {text!r} is not {form}an id of type {kind.simpleString()}")
    return int(id) if is_integer(kind) else id


def _seed(text: str, schema: GraphSchema, tables: Tables) -> Any:
    """The parts of a key have colons between them, and so has a label before an id."""
    from stwig_spark.storage.tables.seeds import Name
    from stwig_spark.storage.tables.vertex_names import typed_name

    if schema.is_declared and tables and len(tables) == 1:
        (table,) = schema.tables(Side.VERTEX, tables)
        if len(parts := text.split(":", len(table.key) - 1)) < len(table.key):
            raise GraphDataError(f"seed {text!r} is not {':'.join(table.key_names)}")
        return Name(
            typed_name(
                table.tag, *(_typed_id(text, part, schema.vertex[at].dataType) for part, at in zip(parts, table.key))
            )
        )
    if not schema.typed:
        return _typed_id(text, text, schema.vertex[schema.id].dataType)
    label, colon, id = text.partition(":")
    if not colon:
        raise GraphDataError(f"seed {text!r} is not LABEL:ID, with an id of type {schema.id_type}")
    return label, id if schema.is_declared else _typed_id(
        text, id, schema.vertex[schema.id].dataType, "LABEL:ID, with "
    )


def _seeds(arguments: Sequence[str], graph: GraphState, pattern: Pattern) -> dict[str, list[Any]]:
    from stwig_spark.planner.possible_tables import with_tables

    tables = {vertex.name: vertex.tables for vertex in with_tables(pattern, graph.schema).vertices}
    seeds: dict[str, list[Any]] = {}
    for argument in arguments:
        name, equals, ids = argument.partition("=")
        if not equals:
            raise UsageError(f"--seeds takes NAME=ID,ID or NAME=@FILE, not {argument!r}")
        texts = (
            read_small_text(ids[1:], _SEED_FILE_CHARACTERS, GraphDataError, graph.spark).split("\n")
            if ids[:1] == "@"
            else next(csv.reader([ids]), [])
        )
        seeds.setdefault(name, []).extend(_seed(text, graph.schema, tables.get(name)) for text in texts if text)
    return seeds


def question_of(pattern: Pattern | str, query: QueryFlags, shape: ShapeFlags, graph: GraphState) -> Question:
    """What `stwig match` asks, and `stwig explain` explains."""
    from stwig_spark.planner import bind
    from stwig_spark.planner.question import Question

    if isinstance(pattern, str):
        return Question.of_motif(pattern)
    binder = partial(bind.count_by, shape.count_by) if shape.count_by else bind.count if shape.count else bind.match
    seeds = _seeds(query.seeds, graph, pattern) if query.seeds else None
    return Question.of(binder, pattern, bind.Options(**{**vars(query), "seeds": seeds}))


def origins_of(spark: Any, graph_path: str | None) -> list[str]:
    """The paths and the tables that a definition names, which no output may replace."""
    from stwig_spark.sources.files.origins import read_definition

    return (
        [origin.text for origin in read_definition(spark, graph_path).key_columns]
        if is_definition_file(graph_path)
        else []
    )
