"""Whole queries: their clauses on worked examples, what reaches the search, the command, and scans."""

import json
import math
from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from stwig_spark import Graph
from stwig_spark.planner import rules
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.graphs import graph_on_driver, rows, table, tuned_graph, tuned_lazy
from tests.support.scans import ScanFolder

PAYMENTS = [("a", "b", "10.10", 0, 1.0), ("a", "b", "0.01", 1, 2.0), ("c", "b", "5.00", 2, math.nan)]
PAYMENTS += [("b", "d", "15.00", 3, 3.0), ("d", "a", None, 30, None), ("d", "b", "1.00", 50, 0.5)]


@pytest.fixture(scope="module")
def tables(spark):
    start = datetime(2026, 1, 1)
    edges = [
        (*ends, amount and Decimal(amount), start + timedelta(hours=hour), rate)
        for *ends, amount, hour, rate in PAYMENTS
    ]
    return (
        table(spark, [("a", 3), ("b", None), ("c", 1), ("d", 2), ("e", 2)], "id string, risk int"),
        table(spark, edges, "src string, dst string, amount decimal(8, 2), ts timestamp, rate double"),
    )


@pytest.fixture(scope="module")
def graph(tables):
    with graph_on_driver(*tables) as made:
        yield made


EXAMPLES = {
    "MATCH (v) RETURN v.id ORDER BY v.risk DESC, v.id SKIP 1 LIMIT 3": [("a",), ("d",), ("e",)],
    "MATCH (v) WITH v ORDER BY v.risk, v.id DESC OPTIONAL MATCH (v)-->(w) RETURN collect(DISTINCT v.id)": [
        (list("cedab"),)
    ],
    "MATCH ()-[t]->() WHERE t.amount > 99 RETURN sum(t.amount), avg(t.amount), collect(t.amount)": [(0, None, [])],
    "MATCH ()-[t]->() WHERE t.rate > 1 RETURN count(*)": [(2,)],
    "MATCH ()-[s]->()-[t]->() WHERE s.rate < t.rate RETURN count(*)": [(3,)],
    "MATCH ({id: 'd'})-[t*2..3 WHERE prev(t).rate <= t.rate]->(v) RETURN v.id, size(t)": [("d", 2)],
    "MATCH (v {id: 'c'}) MATCH (w)-[t*2 WHERE t.rate > v.risk]->() RETURN w.id": [("a",)],
    "MATCH p = allShortestPaths(({id: 'a'})-[*]->({id: 'd'})) RETURN [t IN relationships(p)|t.rate] AS r ORDER BY r": [
        ([1, 3],),
        ([2, 3],),
    ],
    "MATCH p = shortestPath(({id: 'd'})-[*]->({id: 'b'})) WHERE any(v IN nodes(p) WHERE v.risk = 3) RETURN length(p)": [
        (2,)
    ],
    "MATCH p = ANY SHORTEST ({id: 'd'})-->+({id: 'b'}) WHERE length(p) > 1 RETURN p": [],
    "MATCH (v), p = shortestPath((v)-[*]->(w {id: 'a'})), (v)-[{rate: 3}]->() RETURN [x IN nodes(p) | x.id]": [
        (list("bda"),)
    ],
    "MATCH ({id: 'c'}) ((x)-->(y)-->(z) WHERE z.risk > 1){1,2} (v) RETURN [own IN y | own.id]": [(["b"],)],
    "MATCH ()-[t {rate: 3}]-() WITH DISTINCT t WITH t, endNode(t) AS v RETURN startNode(t).id, v {.risk}": [
        ("b", (2,))
    ],
    "UNWIND ['e', 'd', 'x'] AS id MATCH (v {id: id}) RETURN id, [(v)-[t]->() WHERE t.amount > 0|t.rate] ORDER BY id": [
        ("d", [0.5]),
        ("e", []),
    ],
    "MATCH (v {risk: 2}) RETURN COLLECT { MATCH (v)-[t]->(w) RETURN w.id ORDER BY t.ts DESC LIMIT 1 } ORDER BY v.id": [
        (["b"],),
        ([],),
    ],
    "MATCH (v) WHERE EXISTS { MATCH (v)--(w) WITH count(w) AS n WHERE n < 2 } RETURN v.id ORDER BY v.id": [
        ("c",),
        ("e",),
    ],
    "MATCH (v {id: 'c'}) RETURN v, keys(v), id(v) UNION MATCH (v {risk: 1}) RETURN v, keys(v), id(v)": [
        (("c", 1), ["risk"], "c")
    ],
    "MATCH (v) RETURN percentileCont(v.risk, 0.5), percentileDisc(v.risk, 0.9), round(stDev(v.risk), 2)": [
        (2.0, 3, 0.82)
    ],
}


@pytest.mark.parametrize("text", EXAMPLES, ids=lambda text: text[:70])
def test_worked_examples(graph, text):
    assert graph.query(text).collect() == EXAMPLES[text]


def test_totals_are_exact_and_have_the_same_types_with_the_rules_off(graph, monkeypatch):
    text = """MATCH (a)-[t]->(b) OPTIONAL MATCH (b)-->(c) RETURN b.id AS b, sum(t.amount), avg(t.amount), min(t.ts),
              max(t.rate), count(t.amount), count(DISTINCT a), count(c), sum(a.risk), avg(a.risk) ORDER BY b"""
    found = graph.query(text)
    assert "sum of t.amount" in str(graph.explain(text))
    monkeypatch.setattr(rules, "RULES", rules.REQUIRED)
    plain = graph.query(text)
    assert (found.dtypes, str(found.collect())) == (plain.dtypes, str(plain.collect()))
    assert found.collect()[1][:3] == ("b", Decimal("16.11"), Decimal("4.0275"))


FAN_IN = """MATCH (b)<-[first]-() MATCH (b)<-[t]-(a) WHERE first.ts <= t.ts < first.ts + duration({hours: 24})
            WITH b, first, count(DISTINCT a) AS senders WHERE senders >= $least RETURN b.id, count(*), max(senders)"""


def test_explain_shows_what_runs_inside_the_search(graph):
    plan = graph.explain(FAN_IN, params={"least": 2}, analyze=True).to_dict()
    assert (plan["strategy"], plan["rows"], {part["place"] for part in plan["where"]}) == (
        "sliced",
        1,
        {"inside the search"},
    )
    for line in ("window: all edges within 86,399.999999 seconds", "sink: distinct a, by b", "keeps groups with"):
        assert line in "\n".join(plan["tree"])
    counted = graph.explain("MATCH (a) OPTIONAL MATCH (a)-->()-->(c) RETURN a.id, count(c)").to_dict()
    assert "sink: counts by a_1" in "\n".join(counted["tree"])
    assert graph.explain("RETURN 1").to_dict()["plans"] == []


@pytest.mark.portable
@pytest.mark.slow
def test_slices_on_the_executors_read_vertex_rows_from_a_broadcast(tables):
    asked = {"params": {"least": 2}, "strategy": "sliced"}
    with tuned_graph(*tables, shared_vertex_edges=0) as graph:
        assert graph.query(FAN_IN, **asked).collect() == [("b", 2, 2)]
        assert graph.explain(FAN_IN, **asked, analyze=True).to_dict()["details"]["vertex_rows"] == "broadcast"


@pytest.mark.portable
@pytest.mark.slow
def test_a_lazy_graph_finishes_groups_in_slices_and_builds_nothing(spark, tables, tmp_path, never_small):
    tables[1].write.parquet(str(tmp_path / "e"))
    with tuned_lazy(Graph.read(spark, tmp_path / "e", lazy=True), Settings(driver_memory=0, task_memory=600)) as graph:
        assert graph.query(FAN_IN, {"least": 2}).collect() == [("b", 2, 2)]
        details = graph.explain(FAN_IN, {"least": 2}, analyze=True).to_dict()["details"]
        assert details["built"] == "nothing" and details["slices"] > 1
        assert graph.query("RETURN $x", {"x": 1}).collect() == [(1,)]


@pytest.mark.parametrize(
    ("first", "tuning", "starts"),
    [
        ("MATCH (a) WHERE a.risk = 3 WITH DISTINCT a", {}, 1),
        ("MATCH (a) WITH a ORDER BY a.id LIMIT 1", {"driver_rows": 0}, 1),
        pytest.param(
            "MATCH (a)-[t]->() WITH a, count(t) AS n WHERE n = 2 AND a.risk > 2",
            {"driver_rows": 0, "binding_keys": 0},
            None,
            marks=pytest.mark.portable,
        ),
        ("UNWIND ['a', 'nobody'] AS id MATCH (a) WHERE a.id = id WITH DISTINCT a", {}, 1),
    ],
)
def test_a_later_match_starts_from_the_earlier_rows_which_need_not_fit_on_the_driver(
    tables, searched, first, tuning, starts
):
    with graph_on_driver(*tables, settings=Settings(tuning=Tuning(**tuning))) as graph:
        assert rows(graph.query(f"{first} MATCH (a)-[t]->() RETURN t.rate")) == [(1.0,), (2.0,)]
    assert [known.size for known in searched[-1].seeds.filters.values()] == ([starts] if starts else [])


@pytest.mark.portable
def test_the_command_answers_and_explains_a_query(stwig, tables, tmp_path):
    tables[1].createOrReplaceTempView("query_edges")
    (file := tmp_path / "paid.cypher").write_text(
        "// sums\nMATCH (a)-[t]->(b) WHERE b.id = $to AND t.ts >= $since\nRETURN sum(t.amount) AS paid;", "utf-16"
    )
    given = ["--param", "to=b", "--param", "since=2026-01-02T00:00Z"]
    assert stwig("query", "query_edges", file, *given)[:2] == (0, "paid\n1.00\n")
    assert stwig("query", "query_edges", "MATCH (a {id: 'c'}) RETURN a", "--output", tmp_path / "out.csv")[0] == 0
    assert (tmp_path / "out.csv").read_text() == "a.id\nc\n"
    for arguments, cause in [
        (("query", "query_edges", file), "the parameter 'to' is missing"),
        (("query", "query_edges", "missing.cypher"), "no query file"),
        (("query", "query_edges", "RETURN 1", "--param", "x"), "NAME=VALUE"),
        (("match", "query_edges", file), "stwig query"),
        (("explain", "query_edges", file, "--unique"), "only a pattern takes"),
    ]:
        status, _, said = stwig(*arguments)
        assert status == 2 and cause in said


@pytest.mark.slow
def test_the_command_explains_a_query(stwig):
    text = stwig(
        "explain", "examples/transfers.csv", "MATCH (a)-[t]->() WHERE t.time > $n RETURN a", "--param", "n=3", "--json"
    )[1]
    assert json.loads(text)["where"] == [{"text": "t.time > $n", "place": "Spark, before the search"}]


def watching(spark, stwig, folder, query, more=""):
    scan = ScanFolder(spark, stwig, folder).define(more=more)
    scan.file.write_text(scan.file.read_text().replace('pattern = "(a)-->(b)-->(c)"', f'query = "{query}"'))
    return scan


@pytest.mark.slow
def test_a_scan_reports_each_new_row_of_a_query_once(spark, stwig, tmp_path):
    query = "MATCH (a)-[s]->(b)-[t]->(c) WHERE t.day >= s.day + $gap RETURN a.id AS a, t"
    scan = watching(spark, stwig, tmp_path, query, "params = { gap = 0 }").add("1", "1,2,1", "2,3,1", "3,3,1")
    assert scan.run()["matches"] == {"paths": 2}
    assert scan.add("2", "2,3,2").run()["matches"] == {"paths": 1}
    assert scan.reported() == [(1, (2, 3, 1)), (1, (2, 3, 2)), (2, (3, 3, 1))]


@pytest.mark.parametrize(
    ("query", "more", "cause"),
    [
        ("MATCH (a)-->(b) RETURN a, count(*)", "", "no aggregate"),
        ("MATCH (a)-->(b) RETURN DISTINCT a", "", "no DISTINCT"),
        ("MATCH (a)-->(b) RETURN a LIMIT 1", "", "LIMIT"),
        ("MATCH (a)-->(b) WITH a RETURN a", "", "one MATCH"),
        ("MATCH (a)-->(b) WHERE (b)-->() RETURN a", "", "no subquery"),
        ("MATCH (a)-->(b), (c) RETURN a", "", "every vertex needs an edge"),
        ("MATCH (a)-->(b) RETURN a AS run_id", "", "'run_id' itself"),
        ("MATCH (a)-->(b) RETURN a", "unique = true", "'unique' cannot go with a query"),
        ("MATCH (a)-->(b) RETURN a", 'pattern = "(a)-->(b)"', "either a pattern or a query"),
    ],
)
def test_a_scan_refuses_a_query_whose_rows_are_not_matches(spark, stwig, tmp_path, query, more, cause):
    assert cause in watching(spark, stwig, tmp_path, query, more).refusal()
