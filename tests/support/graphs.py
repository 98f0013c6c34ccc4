"""Graphs on Spark from plain rows, and results as plain rows."""

import shutil
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

from pyspark import StorageLevel

from stwig_spark import Graph
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.pyspark_insides import remove_shuffles
from stwig_spark.settings import Settings
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.tuning import Tuning


def table(spark, rows, schema):
    """Made by the JVM where it can be, since a DataFrame of Python rows starts a Python job on every use."""
    frame = spark.createDataFrame(rows, schema)
    return spark.createDataFrame(frame.toArrow(), frame.schema) if _is_slow(frame) else frame


def _is_slow(frame):
    return hasattr(type(frame), "toArrow") and ".connect." not in type(frame).__module__


def pairs_graph(spark, pairs, **keywords):
    kind = "string" if pairs and isinstance(pairs[0][0], str) else "long"
    return Graph(None, table(spark, pairs, f"src {kind}, dst {kind}"), **keywords)


def tuned_graph(vertices, edges, directed=True, settings=Settings(), **tuning):  # noqa: B008
    """With thresholds that no public keyword moves."""
    vertices, edges, schema = describe_tables(vertices, edges, "id", "src", "dst", "label", "label", directed)
    settings = replace(settings, tuning=Tuning(**tuning)) if tuning else settings
    return Graph._of(BuiltState.of_tables(GraphTables.of_frames(vertices, edges, schema), settings))


@contextmanager
def with_task_memory(graph, size, **settings):
    """The same blocks under another budget, without building them again."""
    runtime = graph._state.runtime
    with mock.patch.object(runtime, "settings", replace(runtime.settings, task_memory=size, **settings)):
        yield graph


def data_tables(spark, data):
    kind = "string" if isinstance(next(iter(data.vertices)), str) else "long"
    vertices = [(row["id"], row["label"], row["w"]) for row in data.vertices.values()]
    edges = [tuple(edge[name] for name in ("src", "dst", "label", "n", "w", "day")) for edge in data.edges]
    return (
        table(spark, vertices, f"id {kind}, label string, w int"),
        table(spark, edges, f"src {kind}, dst {kind}, label string, n int, w int, day int"),
    )


def rows(frame):
    return sorted(map(tuple, frame.collect()), key=repr)


def three_cycles(pairs):
    """The rows of `(a)-->(b)-->(c)-->(a)`, in the order of `rows`."""
    after = defaultdict(set)
    for src, dst in pairs:
        after[src].add(dst)
    found = [
        (a, b, c) for a in list(after) for b in after[a] for c in after[b] if a in after[c] and len({a, b, c}) == 3
    ]
    return sorted(found, key=repr)


def ring(spark, start, stop):
    return spark.range(start, stop, 1, 2).selectExpr("id AS src", "(id + 1) % 600 AS dst")


def lose_blocks(spark, graph):
    """What the loss of every executor takes: mapped files, cached blocks and shuffle files."""
    runtime = graph._state.runtime
    for folder in Path(runtime.settings.local_dir).glob("stwig-*"):
        shutil.rmtree(folder)
    if runtime.name == "rdd":
        for cached in runtime._frames.values():
            cached.unpersist(blocking=True).persist(StorageLevel.DISK_ONLY)
        remove_shuffles(spark.sparkContext, list(runtime._shuffles))
    elif runtime._compute.allows_caching:
        spark.catalog.clearCache()


def tuned_lazy(graph, settings=Settings(), **tuning):  # noqa: B008
    """A lazy graph that has not been asked anything yet, under other settings."""
    graph._state.settings = replace(settings, tuning=replace(settings.tuning, **tuning))
    return graph


@contextmanager
def setting(spark, name, value):
    """Through SQL, since the client that acts as serverless refuses every `conf.set`."""
    before = spark.conf.get(name)
    spark.sql(f"SET {name}={value}")
    try:
        yield
    finally:
        spark.sql(f"SET {name}={before}")


def graph_on_driver(vertices, edges, *names, directed=True, settings=Settings()):  # noqa: B008
    """Built without a Python worker, as a lazy graph builds a small source. `names` are its columns' or a schema."""
    if names and isinstance(names[0], GraphSchema):
        schema = names[0]
    else:
        roles = names or ("id", "src", "dst", "label", "label")
        vertices, edges, schema = describe_tables(vertices, edges, *roles, directed)
    runtime = runtime_for(edges.sparkSession, settings, idle=True)
    return Graph._of(BuiltState.on_driver(runtime, schema, vertices, edges, 10**6))


def check_limit(graph, case, options):
    """The case has several occurrences."""
    text, limit = case.shape.text(), len(case.occurrences) - 1
    assert graph.match(text, limit=limit, **options).count() == graph.count(text, limit=limit, **options) == limit
