"""Generated queries against their meaning in Python: on every strategy, with the rules off, and on Ladybug."""

import os
import random
import re
from itertools import count, islice

import pytest

from stwig_spark import Graph
from stwig_spark.planner import rules
from stwig_spark.planner.route import STRATEGIES
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.graphs import data_tables, graph_on_driver, tuned_graph, tuned_lazy
from tests.support.oracle import Data
from tests.support.query_cases import counted, query_case, query_data

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
SAMPLES = int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))
ALL = rules.RULES
EMPTY_SUM_IS_NULL = re.compile(r"sum\(([^()]|\([^()]*\))*\)")  # in Ladybug
FIRST = int(os.environ.get("STWIG_FIRST_EXAMPLE", 0))


def check(graph, case, **keywords):
    assert counted(graph.query(case.text, **keywords).collect()) == case.rows, case.text


@pytest.mark.parametrize("sample", range(FIRST, FIRST + 2 * SAMPLES))
def test_queries_equal_brute_force_with_and_without_the_rules(spark, sample, monkeypatch):
    rng = random.Random(sample)
    data, settings = query_data(rng), Settings(partitions=3, tuning=Tuning(batch_rows=rng.choice([2, 7, 1000])))
    cases = [query_case(rng, data) for _ in range(6)]
    with graph_on_driver(*data_tables(spark, data), directed=data.directed, settings=settings) as graph:
        for case in cases:
            check(graph, case)
        for case, chance in zip(cases, (0, 0.7)):
            monkeypatch.setattr(
                rules, "RULES", [rule for rule in ALL if rule in rules.REQUIRED or rng.random() < chance]
            )
            check(graph, case)


@pytest.mark.slow
@pytest.mark.parametrize("sample", range(FIRST, FIRST + SAMPLES // 2))
def test_every_strategy_answers_on_the_executors(spark, sample):
    """The driver takes no clause's rows either."""
    rng = random.Random(f"strategies {sample}")
    data = query_data(rng)
    with (
        tuned_graph(*data_tables(spark, data), data.directed, Settings(partitions=2), driver_rows=1) as graph,
        graph.with_index("spath") as signed,
        signed.with_index("summa") as indexed,
    ):
        for strategy in STRATEGIES:
            check(indexed, query_case(rng, data, most_clauses=1), strategy=strategy)


@pytest.mark.slow
@pytest.mark.parametrize("sample", range(FIRST, FIRST + SAMPLES // 2))
@pytest.mark.parametrize("route", ["listed", "narrowed"])
def test_a_lazy_graph_gives_the_same(spark, tmp_path, never_small, route, sample):
    rng = random.Random(f"{route} {sample}")
    data = query_data(rng)
    for name, table in zip("ve", data_tables(spark, data)):
        table.write.parquet(str(tmp_path / name))
    graph = Graph.read(spark, tmp_path / "e", tmp_path / "v", lazy=True, directed=data.directed)
    with tuned_lazy(
        graph, Settings(partitions=2, **{"narrowed": {"driver_memory": 0, "task_memory": 2 << 10}}.get(route, {}))
    ):
        for most_clauses in (0, 2):
            check(graph, query_case(rng, data, most_clauses))


def ladybug_with(data, folder):
    ladybug = pytest.importorskip("ladybug")
    connection = ladybug.Connection(ladybug.Database(str(folder / "graph"), buffer_pool_size=1 << 28))
    kind = "STRING" if isinstance(next(iter(data.vertices)), str) else "INT64"
    connection.execute(f"CREATE NODE TABLE v(id {kind} PRIMARY KEY, kind STRING, w INT64)")
    connection.execute("CREATE REL TABLE e(FROM v TO v, kind STRING, n INT64, w INT64)")
    for row in data.vertices.values():
        connection.execute("CREATE (:v {id: $id, kind: $label, w: $w})", row)
    for row in data.edges:
        edge = "MATCH (a:v {id: $src}), (b:v {id: $dst}) CREATE (a)-[:e {kind: $label, n: $n, w: $w}]->(b)"
        connection.execute(edge, {name: value for name, value in row.items() if name != "day"})
    return connection


@pytest.mark.peers
@pytest.mark.parametrize("sample", range(FIRST, FIRST + SAMPLES))
def test_queries_equal_ladybugs(spark, sample, tmp_path):
    rng = random.Random(f"ladybug {sample}")
    data = query_data(rng)
    # Ladybug has only directed graphs, and finds a loop twice where an edge goes either way.
    data = Data(data.vertices, [edge for edge in data.edges if edge["src"] != edge["dst"]])
    connection = ladybug_with(data, tmp_path)
    tables = (table.withColumnRenamed("label", "kind") for table in data_tables(spark, data))
    with graph_on_driver(*tables) as graph:
        cases = (query_case(rng, data, plain=True) for _ in count())
        # Ladybug 0.22 differs from brute force on edges that go either way, and on an empty text in a list.
        for case in islice((case for case in cases if "]-(" not in case.text and "''" not in case.text), 6):
            theirs = connection.execute(EMPTY_SUM_IS_NULL.sub(r"coalesce(\g<0>, 0)", case.text))
            check(graph, case._replace(rows=counted(theirs.get_all())))
