"""Spark's own joins as a placement, against the oracle. With them, no row of a table goes to a Python worker."""

import os
import random

import pytest

from stwig_spark import Graph
from stwig_spark.planner.route import Placement
from stwig_spark.settings import Settings
from stwig_spark.storage.tables.plans import explained
from tests.support.cases import Case
from tests.support.graphs import check_limit, data_tables, rows, table, tuned_lazy
from tests.support.query_cases import counted, query_case, query_data

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
SAMPLES = int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))
FIRST = int(os.environ.get("STWIG_FIRST_EXAMPLE", 0))
FIRST_IS_QUICK = [
    pytest.param(sample, marks=pytest.mark.slow if sample else pytest.mark.portable)
    for sample in range(FIRST, FIRST + SAMPLES)
]


def lazy_graph(spark, data, folder):
    for name, frame in zip("ve", data_tables(spark, data)):
        frame.coalesce(1).write.parquet(str(folder / name))
    return Graph(*(spark.read.parquet(str(folder / name)) for name in "ve"), directed=data.directed, lazy=True)


def can_be_joined(case):
    return len(case.occurrences) > 1 and 1 < len(case.shape.arrows) < 5 and not case.new_only and case.mode != "induced"


@pytest.mark.parametrize("sample", FIRST_IS_QUICK)
def test_patterns_equal_brute_force(spark, tmp_path, searched, sample):
    rng = random.Random(sample)
    case = next(case for case in iter(lambda: Case.random(rng), None) if can_be_joined(case) and not case.unique)
    text, options = case.shape.text(), case.options() | {"strategy": "joins"}
    with lazy_graph(spark, case.data, tmp_path) as graph:
        found = graph.match(text, **options).select(*case.shape.columns)
        case.check_rows([tuple(row) for row in found.collect()])
        if sample % 2:
            assert dict(graph.count_by(text, "v0", **options).collect()) == case.counts_by(0)
        else:
            check_limit(graph, case, options)
    assert {source.trace.route.placement for source in searched} == {Placement.JOINS}


@pytest.mark.slow
@pytest.mark.parametrize("sample", range(FIRST, FIRST + SAMPLES))
def test_queries_equal_brute_force_by_joins_and_by_the_search(spark, tmp_path, sample):
    rng = random.Random(sample)
    data = query_data(rng)
    with lazy_graph(spark, data, tmp_path) as graph:
        for case, strategy in ((query_case(rng, data, 2), strategy) for strategy in ("joins", "auto", "auto")):
            assert counted(graph.query(case.text, strategy=strategy).collect()) == case.rows, (strategy, case.text)


def test_auto_takes_joins_for_one_edge_and_for_a_large_tree(spark, tmp_path, never_small, searched):
    table(spark, [(1, 2, 5), (2, 3, 6), (2, 4, 7)], "src long, dst long, w long").write.parquet(str(tmp_path / "e"))
    graph = Graph(None, spark.read.parquet(str(tmp_path / "e")).where("w > 0"), lazy=True)
    with tuned_lazy(graph, Settings(driver_memory=0)):
        asked = {
            "MATCH (a)-[t]->() RETURN a.id, sum(t.w)": [(1, 5), (2, 13)],
            "MATCH ()-[s]->()-[t]->() RETURN s.w, t.w": [(5, 6), (5, 7)],
        }
        for text, expected in asked.items():
            assert rows(found := graph.query(text)) == expected
            assert searched[-1].trace.route.placement is Placement.JOINS
            assert "Arrow" not in explained(found, "formatted")
