"""Ids of any type that Spark can join on, columns of any type beside them, and tables that are not Spark's."""

import datetime
import random
from decimal import Decimal

import networkx as nx
import pandas as pd
import pyarrow as pa
import pyspark
import pytest

from stwig_spark import Graph, GraphDataError
from stwig_spark.settings import Settings
from tests.support.graphs import graph_on_driver, rows, table, three_cycles, tuned_lazy

TRIANGLE = "(a)-->(b)-->(c)-->(a)"
HAS_SPARK_4 = pyspark.__version__ >= "4"
IDS = {  # from a number n; the struct's fields would read alike if they were only joined
    "decimal": "CAST(n AS DECIMAL(20, 0)) + 18446744073709551000",
    "fraction": "CAST(n / 100000000 AS DECIMAL(20, 18))",
    "binary": "unhex(concat('ff', repeat('00', n)))",
    "double": "n / 4D * IF(n = 0 AND odd, -1, 1)",
    "date": "date_add(DATE '2026-01-01', n)",
    "timestamp": "timestamp_micros(n)",
    "struct": "named_struct('bank', repeat(',', n % 3), 'no', IF(n < 3, NULL, repeat(',', n div 3)))",
    "array": "array_repeat('', n)",
}
PAIRS = sorted({(rng.randrange(8), rng.randrange(8)) for rng in [random.Random(3)] for _ in range(30)})


def with_ids(spark, kind, pairs=PAIRS):
    """The edges, and what each number has become."""

    def id_of(name, odd):
        return f"transform(array({name}), n -> {IDS[kind].replace('odd', odd)})[0]"

    edges = table(spark, [(*pair, at) for at, pair in enumerate(pairs)], "s int, d int, ts long")
    vertices = table(spark, [(n,) for n in range(9)], "k int").selectExpr(f"{id_of('k', 'false')} AS id", "k")
    return vertices, edges.selectExpr(f"{id_of('s', 'true')} AS src", f"{id_of('d', 'false')} AS dst", "ts")


def numbered(frame, vertices):
    ids = vertices.collect()
    return sorted(
        (tuple(next(id_.k for id_ in ids if id_.id == id) for id in row) for row in frame.collect()), key=repr
    )


@pytest.mark.parametrize(
    "kind", [pytest.param(id_, marks=pytest.mark.portable if id_ == "struct" else ()) for id_ in IDS]
)
@pytest.mark.slow
def test_ids_of_any_type(spark, kind):
    vertices, edges = with_ids(spark, kind)
    expected, seed = three_cycles(PAIRS), vertices.where("k = 0").first().id
    assert any(row[0] == 0 for row in expected)
    with graph_on_driver(None, edges) as graph:
        found = graph.match(TRIANGLE)
        assert found.schema[0].dataType.simpleString() == vertices.schema[0].dataType.simpleString()
        assert numbered(found, vertices) == expected
        assert numbered(graph.match(TRIANGLE, seeds={"a": [seed]}), vertices) == [
            row for row in expected if row[0] == 0
        ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["decimal", "struct", pytest.param("binary", marks=pytest.mark.thorough)])
def test_such_ids_on_every_path(spark, tmp_path, kind):
    (vertices, edges), expected = with_ids(spark, kind), three_cycles(PAIRS)
    last = edges.selectExpr("max(ts)").first()[0]
    with Graph(None, edges.where("ts < 2"), partitions=2) as first, first.append(edges=edges.where("ts >= 2")) as whole:
        whole.save(tmp_path / "store")
    with Graph.load(spark, tmp_path / "store") as graph:
        for strategy in ("stwig", "psgl"):
            assert numbered(graph.match(TRIANGLE, strategy=strategy), vertices) == expected
        assert graph.count(TRIANGLE, where="a.id < b.id AND a.id < c.id") == len(expected) // 3
        assert graph.count_by(TRIANGLE, "a").count() == len({row[0] for row in expected})
        totals = graph.query("MATCH (a)-->(b) RETURN a.id AS id, count(DISTINCT b) AS n").selectExpr("sum(n)")
        assert rows(totals) == [(len(PAIRS),)]
        assert "<svg" in graph.draw(TRIANGLE)._repr_html_()
        with graph.without(edges=f"ts < {last}") as rest:
            assert rest.vertices.count() == len(set(PAIRS[-1]))
    with tuned_lazy(Graph(vertices, edges, lazy=True), Settings(driver_memory=0)) as graph:
        window = " AND ".join(f"{name}.ts BETWEEN s.ts - 99 AND s.ts + 99" for name in "tu")
        found = graph.match("(a)-[s]->(b)-[t]->(c)-[u]->(a)", where=window, seeds={"b": vertices.select("id")})
        assert numbered(found.select(*"abc"), vertices) == expected
    with Graph.from_tables({"A": vertices}, {("A", "PAID", "A"): edges}) as graph:
        seeds = {"a": [("A", vertices.where("k = 0").first().id)]}
        assert graph.count(TRIANGLE, seeds=seeds) == sum(row[0] == 0 for row in expected)


@pytest.mark.parametrize(
    ("types", "edges", "expected"),
    [
        ("src long, dst string", [(1, "2"), (2, "1"), (1, "02")], [("1", "2"), ("2", "1")]),
        ("src long, dst double", [(2**53 + 1, 2.0), (2, 1.0), (1, 2.0)], [(1, 2), (2, 1)]),
        ("src int, dst double", [(1, 2.0), (2, 1.0), (1, 2.5)], [(1.0, 2.0), (2.0, 1.0)]),
        (
            "src int, dst decimal(20, 0)",
            [(1, Decimal(2)), (2, Decimal(1))],
            [(Decimal(1), Decimal(2)), (Decimal(2), Decimal(1))],
        ),
    ],
)
def test_ids_of_two_types(spark, types, edges, expected):
    with graph_on_driver(None, table(spark, edges, types)) as graph:
        assert repr(rows(graph.match("(a)-->(b)-->(a)"))) == repr(expected)


@pytest.mark.parametrize("types", ["src date, dst long", "src map<int, int>, dst map<int, int>"])
def test_ids_that_spark_cannot_join_on_are_refused(spark, types):
    with pytest.raises(GraphDataError, match=r"ids must have one type that Spark can join on, but edges.src is"):
        Graph(None, spark.createDataFrame([], types))


@pytest.mark.skipif(not HAS_SPARK_4, reason="collations came with Spark 4")
@pytest.mark.parametrize("has_vertices", [False, True])
@pytest.mark.slow
def test_ids_follow_their_collation_and_labels_do_not(spark, has_vertices):
    def collated(*given):
        names = ("src", "dst", "label") if len(given[0]) == 3 else ("id",)
        frame = table(spark, given, ", ".join(f"{name} string" for name in names))
        return frame.selectExpr(*(f"{name} COLLATE UNICODE_CI_AI AS {name}" for name in names))

    vertices = collated(("Ann",), ("José",), ("cy",)) if has_vertices else None
    edges = collated(("ann", "JOSE", "X"), ("josé", "cy", "x"))
    with graph_on_driver(vertices, edges) as graph, graph.append(edges=collated(("CY", "ANN", "x"))) as more:
        assert more.count(TRIANGLE) == 3
        assert more.count(TRIANGLE, seeds={"a": ["JOSÉ"]}) == more.count(TRIANGLE, where="a.id = 'JOSÉ'") == 1
        assert more.count("()-[:x]->()") == more.query("MATCH ()-[e]->() WHERE type(e) = 'x' RETURN 1").count() == 2
    if has_vertices:
        with pytest.raises(GraphDataError, match=r"(?i)ann"):
            graph_on_driver(vertices.union(collated(("ANN",))), edges)


RIDERS = {
    "m": "map('k', array(n))",
    "span": "make_dt_interval(n)",
    "nothing": "NULL",
    "fixed": "CAST('x' AS CHAR(3))",
    "nested": "array(named_struct('v', vector))",
    **({"free": "parse_json(concat('[', n, ']'))"} if HAS_SPARK_4 else {}),
}


@pytest.mark.parametrize("on_driver", [True, False])
@pytest.mark.slow
def test_any_column_may_ride_along(spark, on_driver):
    from pyspark.ml.linalg import Vectors

    vectors = [(1, 2, Vectors.dense([1.0])), (2, 3, Vectors.sparse(3, {1: 2.0})), (3, 1, None), (1, 3, None)]
    edges = spark.createDataFrame(vectors, ["src", "dst", "vector"]).selectExpr("*", "CAST(src AS INT) AS n")
    edges = edges.selectExpr("*", *(f"{value} AS {name}" for name, value in RIDERS.items())).localCheckpoint()

    def as_text(frame):
        return rows(frame.selectExpr(*(f"CAST({name} AS STRING)" for name in edges.columns)))

    with graph_on_driver(None, edges) if on_driver else Graph(None, edges, driver_memory=0) as graph:
        found = graph.find("(a)-[e]->(b); !(b)-[]->(a)").select("e.*")
        assert found.dtypes == edges.dtypes
        assert as_text(found) == as_text(edges.where("src + dst <> 4"))
        assert as_text(graph.match("(a)-[e]->(b)", attributes=True, strategy="auto").select("e.*")) == as_text(edges)
        assert as_text(graph.query("MATCH ()-[e]->() RETURN e").select("e.*")) == as_text(edges)


@pytest.mark.portable
def test_pandas_arrow_and_networkx_are_taken(spark):
    moment = datetime.datetime(2026, 1, 31, 9)
    edges = pd.DataFrame(
        {"src": [1, 2, 3], "dst": [2.0, 3.0, None], "ts": [moment] * 3, "kind": pd.Categorical(["x"] * 3)}
    )
    vertices = pd.DataFrame({"risk": [0.5, None, 1]}, index=pd.Index([1, 2, 3], name="id"))
    with Graph(vertices, edges, lazy=True) as graph:
        found = graph.match("(a)-[e]->(b)", where="b.risk IS NULL").selectExpr(
            "a", "b", "CAST(e.ts AS STRING)", "e.kind"
        )
        assert rows(found) == [(*ends, "2026-01-31 09:00:00", "x") for ends in ((1, 2), (3, None))]
    large = pa.array([2**64 - 1, 1], pa.uint64())
    with Graph.read(spark, pa.table({"src": large, "dst": large[::-1]}), lazy=True) as graph:
        assert graph.count("(a)-->(b)-->(a)", seeds={"a": pd.DataFrame({"id": [1]})}) == 1
    network = nx.Graph([("ann", 2, {"w": 1})])
    network.nodes["ann"]["label"] = "Account"
    for graph in (Graph(network, lazy=True), Graph.from_networkx(network, spark, lazy=True)):
        with graph:
            assert rows(graph.match("(a:Account)<-[e]-(b)").select("a", "b", "e.w")) == [("ann", "2", 1)]
