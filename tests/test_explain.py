"""`explain` gives the plan that runs, and a limit past Spark's own costs nothing up front."""

import json
from itertools import combinations

import pytest

from stwig_spark.execution import executor, relational
from tests.support.graphs import pairs_graph, rows

RING = "(a)-->(b)-->(c)-->(a)"
ENDLESS = "--".join(f"(v{n % 12})" for n in range(13))


@pytest.fixture(scope="module")
def graph(spark):
    pairs = [*combinations(range(60), 2), (59, 0), (70, 71)]
    with pairs_graph(spark, pairs, partitions=2) as plain, plain.with_index("spath") as indexed:
        yield indexed


def test_it_prints_the_tree_the_conditions_the_strategy_and_the_order_that_match_runs(graph, searched):
    options = {"where": "b.id > 50 AND a.id <> c.id AND a.id * b.id > c.id", "limit": 4}
    report = graph.explain(RING, **options)
    assert graph.match(RING, **options).count() == 4
    plan = json.loads(json.dumps(report.to_dict()))
    assert plan["orders"] == [["abc"[vertex] for vertex in order] for order in searched[-1].trace.orders] != []
    assert plan["route"] == str(searched[-1].trace.route) == "driver, by generic join"
    assert (plan["strategy"], plan["orders_are_estimates"], plan["supersteps"]) == ("replicated", False, [])
    assert (plan["unused"], plan["head"], plan["stwigs"]) == ([], None, [])
    assert "STwig" not in str(report) + report._repr_html_()
    assert plan["tree"][:5] == [
        "Limit 4",
        "  Project a, b, c",
        "    Filter a.id * b.id > c.id",
        f"      Match {RING}",
        "        filters: b.id > 50",
    ]
    for line in (
        *plan["tree"],
        f"matching order: {', '.join(plan['orders'][0])}",
        "a.id <> c.id  ->  inside the search",
    ):
        assert f"{line}\n" in str(report)


@pytest.mark.parametrize("strategy", ["psgl", "stwig", "spath"])
@pytest.mark.parametrize("analyze", [False, True])
def test_stwigs_and_load_sets_appear_only_where_they_run(graph, strategy, analyze):
    report = graph.explain(RING, strategy=strategy, analyze=analyze)
    plan, explores = report.to_dict(), strategy != "psgl"
    assert (bool(plan["stwigs"]), plan["head"] is not None, "STwig" in str(report)) == (explores,) * 3
    assert ("(head)" in report._repr_html_()) == explores
    assert {"".join(sorted(order)) for order in plan["orders"]} == {"abc"}
    assert (plan["orders_are_estimates"], plan.get("rows")) == (explores and not analyze, 3 * 58 if analyze else None)


def test_each_length_has_a_plan_and_an_impossible_one_says_so(graph):
    plans = graph.explain("(a)-[*1..2]->(b)", seeds={"a": [70]}, analyze=True).to_dict()["plans"]
    assert [plan["rows"] for plan in plans] == [1, 0]
    assert "no row is possible" in str(graph.explain(RING, limit=0))


def test_a_limit_past_32_bits_starts_no_count(graph, monkeypatch):
    monkeypatch.setattr(executor.Executor, "count", None)
    assert len(graph.match(ENDLESS, limit=2**31).columns) == 12


@pytest.mark.parametrize("strategy", ["stwig", "replicated"])
def test_a_large_limit_stops_a_count_on_the_executors(graph, strategy):
    assert graph.count(ENDLESS, limit=10_000_001, strategy=strategy) == 10_000_001


@pytest.mark.portable
def test_a_limit_past_spark_s_own_cuts_exactly(spark, monkeypatch):
    monkeypatch.setattr(relational, "SPARK_LIMIT", 2)
    with pairs_graph(spark, list(combinations(range(40), 2)), partitions=2) as graph:
        found = rows(graph.match("(a)-->(b)", limit=7, strategy="stwig"))
        assert len(found) == len(set(found)) == 7
        assert graph.count("(a)-->(b)", where="(a.id * b.id) % 2 = 0", limit=5) == 5
