"""Each way to write one question gives the same rows by the same route."""

import random
import re
from collections import Counter
from datetime import datetime, timedelta, timezone

import pytest

from stwig_spark import Graph
from stwig_spark.planner.route import Kernel
from tests.support.graphs import graph_on_driver, rows, setting, table

START = datetime(2026, 3, 29, 0, 30, tzinfo=timezone.utc)  # half an hour before the clocks change in Berlin
SCHEMA = "src long, dst long, n long, ts timestamp, text string, late timestamp, amount long"
HOPS, LATER = "(a)-[s]->(b)-[t]->(c)", "s.ts < t.ts"
IN_SQL = [
    "t.ts <= s.ts + INTERVAL 10 MINUTES",
    "t.ts - s.ts <= INTERVAL 10 MINUTES",
    "t.ts - INTERVAL 600 SECONDS <= s.ts",
    "t.ts BETWEEN s.ts AND s.ts + INTERVAL 10 MINUTES",
    "t.ts <= s.ts + make_dt_interval(0, 0, 10)",
    "t.ts <= s.ts + make_interval(0, 0, 0, 0, 0, 10)",
    "t.ts <= s.ts + 2 * INTERVAL 5 MINUTES",
    "t.ts <= timestampadd(MINUTE, 10, s.ts)",
    "timestampdiff(SECOND, s.ts, t.ts) <= 600",
    "unix_timestamp(t.ts) - unix_timestamp(s.ts) <= 10 * 60",
    "(unix_seconds(t.ts) - unix_seconds(s.ts)) / 60 <= 10",
    "abs(CAST(t.ts AS LONG) - CAST(s.ts AS LONG)) <= 600",
    "NOT (t.ts > s.ts + INTERVAL 10 MINUTES)",
    "NOT (t.ts > s.ts + INTERVAL 10 MINUTES OR t.ts < s.ts)",
    "(t.ts <= s.ts + INTERVAL 5 MINUTES OR t.ts <= s.ts + INTERVAL 10 MINUTES)",
    "coalesce(t.ts <= s.ts + INTERVAL 10 MINUTES, false)",
    "CASE WHEN t.ts <= s.ts + INTERVAL 10 MINUTES THEN true ELSE false END",
    "greatest(s.ts, t.ts) <= least(s.ts, t.ts) + INTERVAL 10 MINUTES",
]
COMPUTED = [
    "to_timestamp(t.text) BETWEEN to_timestamp(s.text) AND to_timestamp(s.text) + INTERVAL 10 MINUTES",
    "abs(unix_seconds(coalesce(t.late, t.ts)) - unix_seconds(coalesce(s.late, s.ts))) <= 600",
]
SOON = "s.ts < t.ts <= s.ts + duration('PT10M')"
IN_CYPHER = [
    f"MATCH {HOPS} WHERE {SOON}",
    f"MATCH {HOPS} WHERE {LATER} AND duration.inSeconds(s.ts, t.ts).seconds <= 600",
    f"MATCH {HOPS} WHERE {LATER} AND t.ts.epochSeconds - s.ts.epochSeconds <= 600",
    f"MATCH {HOPS} WHERE {LATER} AND NOT t.ts > s.ts + duration({{minutes: 10}})",
    f"MATCH (a)-[s]->(b) MATCH (b)-[t]->(c) WHERE {SOON}",
    f"MATCH (a)-[s]->(b) WITH b, s MATCH (b)-[t]->(c) WHERE {SOON}",
    "MATCH (a)-[s]->(b) WITH b, s, s.ts + duration('PT10M') AS due MATCH (b)-[t]->(c) WHERE s.ts < t.ts <= due",
    f"MATCH (a)-[s]->(b) OPTIONAL MATCH (b)-[t]->(c) WHERE {SOON} WITH s, t WHERE t IS NOT NULL",
]
PER_EDGE = [
    f"MATCH (a)-[s]->(b) OPTIONAL MATCH (b)-[t]->(c) WHERE {SOON} RETURN s.n, count(t)",
    f"MATCH (a)-[s]->(b) OPTIONAL MATCH (b)-[t]->(c) WHERE {SOON} WITH s, count(t) AS later RETURN s.n, later",
    f"MATCH (a)-[s]->(b) OPTIONAL MATCH (b)-[t]->(c) WHERE {SOON} WITH b, s, count(c) AS later RETURN s.n, later",
    f"MATCH (a)-[s]->(b) RETURN s.n, COUNT {{ (b)-[t]->(c) WHERE {SOON} }}",
    f"MATCH (a)-[s]->(b) RETURN s.n, size([(b)-[t]->(c) WHERE {SOON} | t.n])",
]


def some_of(texts, quick=2):
    """After the quick ones, every other is left to the thorough run."""
    later = ([pytest.mark.slow], [pytest.mark.slow, pytest.mark.thorough])
    return [pytest.param(text, marks=[] if at < quick else later[at % 2]) for at, text in enumerate(texts)]


@pytest.fixture(scope="module")
def payments():
    """They go from lower ids to higher, so that every mode has the same matches."""
    rng, found = random.Random(0), []
    for n in range(60):
        ts = START + timedelta(minutes=rng.randrange(60))
        ends = sorted(rng.sample(range(5), 2))
        found.append((*ends, n, ts, ts.isoformat(), rng.choice([None, ts]), rng.choice([None, 1, 2, 3, 5, 8])))
    return found


@pytest.fixture(scope="module")
def pairs(payments):
    return [(s, t) for s in payments for t in payments if s[1] == t[0] and s[3] < t[3] <= s[3] + timedelta(minutes=10)]


@pytest.fixture(scope="module")
def built(spark, payments):
    with graph_on_driver(None, table(spark, payments, SCHEMA)) as graph:
        yield graph


@pytest.fixture(scope="module")
def lazy(spark, payments, tmp_path_factory):
    table(spark, payments, SCHEMA).coalesce(1).write.parquet(path := str(tmp_path_factory.mktemp("payments") / "e"))
    with Graph(None, spark.read.parquet(path), lazy=True) as graph:
        yield graph


def numbers_of(pairs):
    return sorted(((s[2], t[2]) for s, t in pairs), key=repr)


def is_one_walk_in_a_window(searched):
    source = searched[-1]
    return bool(source.query.window) and source.trace.route.kernel is Kernel.WALK


@pytest.mark.parametrize("where", some_of(IN_SQL, quick=0))
def test_a_window_in_sql(lazy, pairs, searched, where):
    found = lazy.match(HOPS, where=f"{LATER} AND {where}").selectExpr("s.n", "t.n")
    assert rows(found) == numbers_of(pairs)
    assert is_one_walk_in_a_window(searched)


def test_each_spelling_gives_a_window_of_the_same_width(built):
    plans = {where: built.explain(HOPS, where=f"{LATER} AND {where}") for where in IN_SQL}
    widths = {where: str(plan).partition("window: ")[2].partition("\n")[0] for where, plan in plans.items()}
    assert {where: width for where, width in widths.items() if not re.search(r"within 60[012]\b", width)} == {}


@pytest.mark.parametrize("text", some_of(IN_CYPHER))
def test_a_window_in_cypher(lazy, pairs, searched, text):
    assert rows(lazy.query(f"{text} RETURN s.n, t.n")) == numbers_of(pairs)
    assert is_one_walk_in_a_window(searched) and len(searched) == 1


@pytest.mark.parametrize("text", some_of(PER_EDGE))
def test_a_total_for_each_edge_has_its_zeros(lazy, payments, pairs, searched, text):
    later = Counter(s[2] for s, _ in pairs)
    assert sorted(rows(lazy.query(text))) == [(edge[2], later[edge[2]]) for edge in payments]
    assert is_one_walk_in_a_window(searched)


@pytest.mark.parametrize(
    ("kind", "where"),
    [("lazy", COMPUTED[0]), *(pytest.param("built", where, marks=pytest.mark.slow) for where in COMPUTED)],
)
def test_an_expression_of_each_edge_bounds_a_window(request, pairs, searched, kind, where):
    found = request.getfixturevalue(kind).match(HOPS, where=f"{LATER} AND {where}")
    assert found.schema["s"].dataType.names == [column.split()[0] for column in SCHEMA.split(", ")]
    assert rows(found.selectExpr("s.n", "t.n")) == numbers_of(pairs)
    assert is_one_walk_in_a_window(searched)


@pytest.mark.slow
def test_an_expression_of_each_edge_is_added_up_in_the_search(lazy, pairs, searched):
    totals = Counter()
    for s, t in pairs:
        totals[s[2]] += (t[6] or 0) * t[2]
    text = f"MATCH {HOPS} WHERE {SOON} RETURN s.n, sum(t.amount * t.n)"
    assert sorted(rows(lazy.query(text))) == sorted(totals.items())
    assert [total.function for total in searched[-1].match.grouping.totals] == ["sum"]


@pytest.mark.slow
def test_an_expression_may_fail_on_an_edge_that_is_in_no_match(spark, payments, pairs):
    edges = table(spark, [*payments, (8, 9, 99, START, "no time", None, 1)], SCHEMA)
    with setting(spark, "spark.sql.ansi.enabled", "true"), Graph(None, edges, lazy=True) as graph:
        assert graph.count(HOPS, where=f"{LATER} AND {COMPUTED[0]}") == len(pairs)


@pytest.mark.parametrize(
    "where", some_of(["t.ts - s.ts <= INTERVAL 10 MINUTES", "date_trunc('HOUR', s.ts) = date_trunc('HOUR', t.ts)"], 1)
)
def test_a_window_across_a_change_of_the_clocks_has_spark_s_rows(spark, lazy, payments, searched, where):
    with setting(spark, "spark.sql.session.timeZone", "Europe/Berlin"):
        edges = table(spark, payments, SCHEMA)
        joined = edges.alias("s").crossJoin(edges.alias("t")).where(f"s.dst = t.src AND {LATER} AND {where}")
        found = lazy.match(HOPS, where=f"{LATER} AND {where}").selectExpr("s.n", "t.n")
        assert rows(found) == rows(joined.selectExpr("s.n", "t.n"))
    assert is_one_walk_in_a_window(searched)


@pytest.mark.parametrize("order", some_of(["t.amount DESC", "t.amount", "s.late DESC", "c.id"], 1))
def test_only_the_best_rows_leave_the_search(built, pairs, searched, order):
    text = f"MATCH {HOPS} WHERE {SOON} RETURN s.n, t.n ORDER BY {order}, s.n, t.n"
    assert built.query(f"{text} SKIP 2 LIMIT 5").collect() == built.query(text).collect()[2:7]
    assert searched[0].sink.best and not searched[1].sink.best


@pytest.mark.slow
def test_a_limit_stops_the_search_through_a_filter_of_spark_s(spark):
    edges = table(spark, [(a, b) for a in range(8) for b in range(8) if a != b], "src long, dst long")
    with graph_on_driver(None, edges) as graph:
        found = graph.query("MATCH (a)-[p*]->(b) WHERE (size(p) * b.id) % 7 = 3 RETURN size(p) * b.id % 7 LIMIT 4")
        assert rows(found) == [(3,)] * 4
