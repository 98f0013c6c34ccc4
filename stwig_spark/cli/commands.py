"""The commands. Each imports Spark only once its arguments have passed what can be checked without it."""

from __future__ import annotations

import json
import random
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

import typer

from stwig_spark import __version__
from stwig_spark.cli.arguments import (
    holds_query,
    opened,
    origins_of,
    parameters,
    pattern_reader,
    query_reader,
    question_of,
    small_files,
)
from stwig_spark.cli.flags import InputFlags, OutputFlags, QueryFlags, ShapeFlags, SparkFlags, given, with_flag_groups
from stwig_spark.cli.session import spark_session
from stwig_spark.errors import UsageError, one_of
from stwig_spark.paths import local_path
from stwig_spark.text import is_remote

_SETTINGS: dict[str, Any] = {"no_args_is_help": True, "add_completion": False, "pretty_exceptions_enable": False}
app = typer.Typer(**_SETTINGS, context_settings={"help_option_names": ["-h", "--help"]})
generate = typer.Typer(**_SETTINGS, help="Make seeded graphs and queries.")
app.add_typer(generate, name="generate")

GraphPath = Annotated[
    str,
    typer.Argument(metavar="GRAPH", help="A file, folder or table of edges, a definition in a .sql file, or a store."),
]
PatternText = Annotated[str, typer.Argument(metavar="PATTERN", help="Pattern text, or a file with it.")]
StorePath = Annotated[str, typer.Argument(metavar="STORE", help="The folder of a stored graph.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is there.")]
Indexes = Annotated[list[str] | None, typer.Option("--index", help="Build the spath or summa index; repeatable.")]
Radius = Annotated[int | None, typer.Option(help="The spath index's radius (2).", show_default=False)]
Params = Annotated[
    list[str] | None,
    typer.Option("--param", metavar="NAME=VALUE", help="A query's $NAME: JSON, an ISO date or time, or text."),
]
Lazy = Annotated[bool, typer.Option(help="Read only what this question needs, and build no graph first.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def stwig(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Find every occurrence of a pattern in a graph, on Apache Spark."""


def _writer(graph: Any, out: OutputFlags, sources: list[str | None], files: list[str]) -> Callable[[Any], None]:
    """What takes the rows. A place for them is checked now, before the search."""
    from stwig_spark.cli.destinations import Inputs, PathDestination, TableDestination
    from stwig_spark.cli.output import print_rows

    if not out.place:
        return partial(print_rows, raw=out.raw)
    kind = PathDestination if out.output else TableDestination
    read = Inputs([*filter(None, sources), *origins_of(graph.spark, sources[0])], files)
    return partial(kind(graph.spark, out.place, out.output_format, out.overwrite, read).write, raw=out.raw)


@app.command()
@with_flag_groups
def match(
    graph_path: GraphPath,
    pattern_text: PatternText,
    query: QueryFlags,
    shape: ShapeFlags,
    inputs: InputFlags,
    out: OutputFlags,
    spark: SparkFlags,
    lazy: Lazy = True,
    index: Indexes = None,
    radius: Radius = None,
) -> None:
    """Print or write every match of PATTERN in GRAPH."""
    if shape.count and out.place:
        raise UsageError("--count prints one number, so it cannot go with --output or --output-table")
    read_pattern = _pattern_reader(pattern_text, query, shape)
    with opened(graph_path, inputs, spark, lazy, index, radius) as graph:
        from stwig_spark.cli.output import print_text
        from stwig_spark.execution.actions import answer

        pattern = read_pattern(graph.spark)
        show = _writer(graph, out, [graph_path, inputs.vertices], small_files(pattern_text, query))
        found = answer(graph, question_of(pattern, query, shape, graph))
        if shape.count:
            print_text(found.count() if shape.motif else found)
        elif found.columns:
            show(found)
        else:
            raise UsageError("the pattern names nothing to show; name a vertex, as in (a), or use --count")


def _pattern_reader(text: str, query: QueryFlags, shape: ShapeFlags) -> Callable[[Any], Any]:
    if shape.count and shape.count_by:
        raise UsageError("--count prints one number, so it cannot go with --count-by")
    if shape.motif and (query != QueryFlags() or shape.count_by):
        raise UsageError("--motif takes none of the query flags, and no --count-by")
    return (lambda _: text) if shape.motif else pattern_reader(text)


@app.command()
@with_flag_groups
def query(
    graph_path: GraphPath,
    text: Annotated[str, typer.Argument(metavar="TEXT_OR_FILE", help="A read-only Cypher query, or a file with one.")],
    inputs: InputFlags,
    out: OutputFlags,
    spark: SparkFlags,
    param: Params = None,
    strategy: Annotated[str, typer.Option(help="As for match.")] = "auto",
    lazy: Lazy = True,
    index: Indexes = None,
    radius: Radius = None,
) -> None:
    """Print or write the rows of a Cypher query on GRAPH."""
    read_query, params = query_reader(text), parameters(param)
    with opened(graph_path, inputs, spark, lazy, index, radius) as graph:
        from stwig_spark.execution.actions import answer
        from stwig_spark.planner.question import Question

        show = _writer(graph, out, [graph_path, inputs.vertices], small_files(text, QueryFlags()))
        show(answer(graph, Question.of_query(read_query(graph.spark), graph.schema, params, strategy)))


@app.command()
@with_flag_groups
def explain(
    graph_path: GraphPath,
    pattern_text: PatternText,
    query: QueryFlags,
    shape: ShapeFlags,
    inputs: InputFlags,
    spark: SparkFlags,
    analyze: Annotated[bool, typer.Option("--analyze", help="Run the plan, and report each superstep.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the plan as JSON.")] = False,
    param: Params = None,
    lazy: Lazy = True,
    index: Indexes = None,
    radius: Radius = None,
) -> None:
    """Show how `stwig match`, or for a whole query `stwig query`, would answer with these arguments."""
    is_query, params = holds_query(pattern_text), parameters(param)
    has_other_flags = query != QueryFlags(strategy=query.strategy) or shape != ShapeFlags()
    if has_other_flags if is_query else params:
        raise UsageError("a whole query takes --param and --strategy, and only a pattern takes the other query flags")
    read_text = query_reader(pattern_text) if is_query else _pattern_reader(pattern_text, query, shape)
    with opened(graph_path, inputs, spark, lazy, index, radius) as graph:
        from stwig_spark.cli.output import print_text
        from stwig_spark.execution import actions
        from stwig_spark.planner.question import Question

        text = read_text(graph.spark)
        if is_query:
            question = Question.of_query(text, graph.schema, params, query.strategy)
        else:
            question = question_of(text, query, shape, graph)
        report = actions.explain(graph, question, analyze)
        print_text(json.dumps(report.to_dict()) if as_json else report)


@app.command()
@with_flag_groups
def build(
    graph_path: GraphPath,
    store: StorePath,
    inputs: InputFlags,
    spark: SparkFlags,
    overwrite: Overwrite = False,
    index: Indexes = None,
    radius: Radius = None,
) -> None:
    """Build GRAPH once, and keep it in STORE."""
    with opened(graph_path, inputs, spark, False, index, radius) as graph:
        from stwig_spark.sources.opening import save_graph

        save_graph(graph, store, overwrite)
        print(f"stwig: stored {graph!r}", file=sys.stderr)


@app.command()
@with_flag_groups
def append(
    store: StorePath,
    inputs: InputFlags,
    spark: SparkFlags,
    edges: Annotated[str | None, typer.Argument(metavar="[EDGES]", help="A file, folder or table of edges.")] = None,
    table: Annotated[str | None, typer.Option(help="The table of a declared graph that the rows belong to.")] = None,
    again: Annotated[bool, typer.Option("--again", help="Take in edges that an earlier append has taken in.")] = False,
) -> None:
    """Add EDGES, --vertices or both to STORE, all at once or not at all."""
    if edges is None and inputs.vertices is None:
        raise UsageError("there is nothing to append; give EDGES, --vertices or both")
    settings = spark.settings
    with spark_session(spark.conf or ()) as session:
        from stwig_spark.cli.stores import append_to_store

        stored = append_to_store(session, store, edges, given(inputs), settings, again, table)
        print(f"stwig: stored {stored}", file=sys.stderr)


@app.command()
@with_flag_groups
def compact(
    store: StorePath,
    spark: SparkFlags,
    keep_hours: Annotated[float, typer.Option(min=0, help="Keep the files of versions replaced this recently.")] = 168,
) -> None:
    """Merge STORE's segments, and remove the files that only old versions need."""
    settings = spark.settings
    with spark_session(spark.conf or ()) as session:
        from stwig_spark.cli.stores import compact_store

        print(f"stwig: removed {compact_store(session, store, keep_hours, settings)} folders", file=sys.stderr)


@app.command()
def scan(
    file: Annotated[str, typer.Argument(metavar="SCAN.toml", help="The scan file.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count the new matches, and write nothing.")] = False,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Read the whole source again, and build the graph anew.")
    ] = False,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Go on with an edited pattern, or after a leap in time.")
    ] = False,
    conf: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help="A Spark setting; repeatable.")] = None,
) -> None:
    """Take in what has changed, and report each new match once."""
    from stwig_spark.scan.config import read_scan

    if not is_remote(file):
        read_scan(file)  # so that a mistake is found before Spark starts
    with spark_session(conf or ()) as session:
        from stwig_spark.scan.run import run_scan

        print(json.dumps(run_scan(session, file, dry_run, rebuild, accept_changes)))


@generate.command()
def rmat(
    output: Annotated[str, typer.Argument(help="A folder for vertices/ and edges/, in Parquet.")],
    vertices: Annotated[int, typer.Option(help="How many vertices.")] = 1_000_000,
    edges: Annotated[int, typer.Option(help="How many edges.")] = 8_000_000,
    labels: Annotated[int, typer.Option(help="How many vertex labels, all equally likely.")] = 100,
    quadrants: Annotated[tuple[float, float, float, float], typer.Option(help="R-MAT's a, b, c and d.")] = (
        0.45,
        0.15,
        0.15,
        0.25,
    ),
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write an R-MAT graph."""
    from stwig_spark.sources.generated.rmat import Rmat

    _write_graph(Rmat(vertices, edges, labels, seed, quadrants), output, ("vertices", "edges"), overwrite)


@generate.command()
def payments(
    output: Annotated[str, typer.Argument(help="A folder for accounts/ and payments/, in Parquet.")],
    payments: Annotated[int, typer.Option(help="How many payments.")] = 1_000_000,
    accounts: Annotated[int | None, typer.Option(help="How many accounts (one for 20 payments).")] = None,
    days: Annotated[int, typer.Option(help="Over how many days, from 2026-01-01.")] = 90,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write a bank's accounts and payments, with hubs, and with rings and fans planted."""
    from stwig_spark.sources.generated.payments import Payments

    _write_graph(Payments(payments, accounts, days, seed), output, ("accounts", "payments"), overwrite)


@generate.command()
def bank(
    output: Annotated[str, typer.Argument(help="A folder for the tables, in Parquet, and for bank.sql.")],
    payments: Annotated[int, typer.Option(help="How many payments.")] = 1_000_000,
    days: Annotated[int, typer.Option(help="Over how many days, from 2026-01-01.")] = 90,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write a bank's warehouse and its definition, with outside parties, cash, and typologies planted."""
    from stwig_spark.sources.generated.bank import DEFINITION, TABLES, Bank

    if not (folder := local_path(output)):
        raise UsageError(f"bank.sql cannot be written to {output}; give a local or a mounted folder, and copy it")
    if (folder / "bank.sql").exists() and not overwrite:
        raise UsageError(f"{folder / 'bank.sql'} exists; pass --overwrite to replace it")
    _write_graph(Bank(payments, days, seed), output, TABLES, overwrite)
    (folder / "bank.sql").write_text(DEFINITION)


def _write_graph(model: Any, folder: str, names: Sequence[str], overwrite: bool) -> None:
    with spark_session() as session:
        from stwig_spark.cli.destinations import Inputs, PathDestination

        places = [PathDestination(session, f"{folder}/{name}", "parquet", overwrite, Inputs()) for name in names]
        for place, table in zip(places, model.tables(session)):
            place.write(table, raw=True)


@generate.command()
@with_flag_groups
def queries(
    graph_path: GraphPath,
    inputs: InputFlags,
    spark: SparkFlags,
    kind: Annotated[str, typer.Option(help="dfs: cut from the graph. random: random edges and labels.")] = "dfs",
    count: Annotated[int, typer.Option(min=1, help="How many queries.")] = 10,
    size: Annotated[int, typer.Option(min=1, max=128, help="Vertices in each.")] = 10,
    edge_count: Annotated[int | None, typer.Option(help="Edges in a random query (twice the size).")] = None,
    seed: Seed = 0,
) -> None:
    """Print queries for GRAPH, one a line, as the STwig paper makes them."""
    one_of("--kind", kind, ("dfs", "random"))
    with opened(graph_path, inputs, spark) as graph:
        from stwig_spark.cli.output import print_text
        from stwig_spark.cli.sampling import sample_queries

        for pattern in sample_queries(graph.whole(), random.Random(seed), kind, count, size, edge_count):
            print_text(pattern)
