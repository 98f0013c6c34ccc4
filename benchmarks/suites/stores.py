"""Loading against building, new matches against all matches, and queries after many appends."""

import tempfile
from typing import Any

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.timing import Timing, once, timed
from stwig_spark import Graph, Pattern
from stwig_spark.sources.generated.rmat import Rmat

_CYCLES = (workloads.TRIANGLE, workloads.SQUARE)


def _batch(spark: Any, day: int) -> Any:
    """A thousandth more edges."""
    edges = Rmat(10**6, 8000, seed=day).edge_chunk(0).to_pandas()
    return spark.createDataFrame(edges.assign(day=day), "src long, dst long, day int")


def _graph(spark: Any, days: int = 0) -> Graph:
    work = workloads.rmat()
    edges = spark.read.parquet(str(work.e)).selectExpr("*", "0 AS day")
    if days:
        import pandas

        added = pandas.concat(
            Rmat(10**6, 8000, seed=n).edge_chunk(0).to_pandas().assign(day=n) for n in range(1, days + 1)
        )
        edges = edges.union(spark.createDataFrame(added, edges.schema))
    return Graph(spark.read.parquet(str(work.v)), edges, directed=False)


def _cycles(graph: Graph, **options: Any) -> list[int]:
    """Every row is made, and Spark counts them."""
    return [graph.match(pattern, unique=True, **options).count() for pattern in _CYCLES]


def _loading(sheet: Sheet, spark: Any, graph: Graph, query: Pattern) -> None:
    building = once(lambda: workloads.listed(graph, query))
    with tempfile.TemporaryDirectory() as folder:
        graph.save(f"{folder}/store")

        def load() -> object:
            with Graph.load(spark, f"{folder}/store") as loaded:
                return workloads.listed(loaded, query)

        loading = timed(load)
    agreed("the first answer", [building, loading])
    sheet.row("stores", {"work": "the first answer", "from a build": building, "from a store or by append": loading})
    sheet.faster("Load and first answer against build and first answer", [building], [loading], 5)


def _appending(sheet: Sheet, spark: Any, graph: Graph) -> None:
    def append() -> list[int]:
        with graph.append(edges=_batch(spark, 1)) as grown:
            return _cycles(grown, new_edges="day = 1")

    def rebuild() -> list[int]:
        with _graph(spark, 1) as grown:
            return _cycles(grown)

    new, everything = timed(append), once(rebuild)
    before = [graph.count(pattern, unique=True) for pattern in _CYCLES]
    agreed("new cycles", [new], [after - old for after, old in zip(everything.answer, before)])
    sheet.row("stores", {"work": "triangles and 4-cycles", "from a build": everything, "by append": new})
    sheet.faster("Append 0.1% and list the new cycles against rebuild and list all", [everything], [new], 5)


def _query_timings(graph: Graph, queries: list[Pattern]) -> list[Timing]:
    workloads.listed(graph, queries[0])
    return [timed(workloads.listed, graph, query) for query in queries]


def run(sheet: Sheet) -> None:
    queries = list(workloads.rmat().queries().values())
    with workloads.bench_spark({"spark.sql.execution.arrow.pyspark.enabled": "true"}) as spark:
        workloads.warm_up(spark)
        graph = _graph(spark)
        _loading(sheet, spark, graph, queries[0])
        _appending(sheet, spark, graph)
        for day in range(1, 51):
            with graph:
                graph = graph.append(edges=_batch(spark, day))
        with graph, _graph(spark, 50) as fresh:
            built, appended = _query_timings(fresh, queries), _query_timings(graph, queries)
    for pair in zip(built, appended):
        agreed("after 50 appends", pair)
    sheet.at_most("Queries after 50 appends against a fresh build", ratio(appended, built), 1.5)
