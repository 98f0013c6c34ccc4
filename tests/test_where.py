"""Wherever a part of `where` is evaluated, the rows are those that Spark's own filter gives afterwards."""

import datetime
import random
from decimal import Decimal

import pytest

from stwig_spark import Graph, PatternError
from stwig_spark.errors import UsageError
from stwig_spark.execution.explain import AFTER, BEFORE, INSIDE, LOOSELY
from tests.support.graphs import rows, setting, table

PATH = "(a)-[s]->(b)-[t]->(c)"
MOMENT = datetime.datetime(2026, 1, 1)
COLUMNS = {
    "k int": [None, -3, 0, 1, 2, 40],
    "big long": [None, -(2**63), 2**63 - 1, 2**53, 2**53 + 1],
    "x double": [None, float("nan"), float("inf"), -0.0, 0.0, 0.1, 0.3, 100.0, 90.0],
    "f float": [None, float("nan"), 0.1, 1.5],
    "m decimal(12, 2)": [None, Decimal("100.00"), Decimal("90.00"), Decimal("89.99"), Decimal("-1.10")],
    "at timestamp": [None, MOMENT, MOMENT + datetime.timedelta(microseconds=1), MOMENT + datetime.timedelta(days=2)],
    "day date": [None, MOMENT.date(), datetime.date(1969, 12, 31)],
    "word string": [None, "", "a", "B", "é", "\U0001f600", "\uff5e", "it's"],
    "`odd. Na``me` int": [None, 1, 2],
}
CONDITIONS = [
    ("s.k < t.k", [INSIDE]),
    ("t.k - s.k <= 1 AND a.id <> c.id", [INSIDE, INSIDE]),
    ("s.big < t.big", [INSIDE]),
    ("s.x <= t.x", [INSIDE]),
    ("s.x = t.x", [INSIDE]),
    ("t.x >= s.x * 0.9", [INSIDE]),
    ("t.x - s.x < 0.2", [INSIDE]),
    ("s.f > t.f", [INSIDE]),
    ("t.m >= 0.9 * s.m", [INSIDE]),
    ("s.m > t.k", [INSIDE]),
    ("s.at < t.at AND s.day = t.day", [INSIDE, INSIDE]),
    ("s.word < t.word", [INSIDE]),
    ("S.`ODD. na``me` <> t.`odd. Na``me`", [INSIDE]),
    ("s.k BETWEEN 0 AND 2 AND (t.word = 'it\\'s' OR t.word IS NULL) AND b.name LIKE 'n%'", [BEFORE] * 3),
    ("s.k > 40", [BEFORE]),
    ("s.day >= DATE '2026-01-01' AND isnan(t.x)", [BEFORE, BEFORE]),
    ("s.k <=> t.k", [AFTER]),
    ("s.x > t.big", [INSIDE]),
    ("s.k < t.k OR a.name = c.name", [AFTER]),
    ("t.at - s.at < INTERVAL 1 DAY AND s.k < t.k AND t.k > 0", [INSIDE, INSIDE, BEFORE]),
    ("s.m + t.m > 150 + s.k", [LOOSELY]),
    ("s.f * 2 <= t.m", [LOOSELY]),
    ("abs(s.x - t.x) < 11", [INSIDE]),
    ("try_divide(t.m, s.m) BETWEEN 0.9 AND 1", [LOOSELY]),
    ("s.x + t.x + s.f <= 100.1", [LOOSELY]),
    ("exists(array(s.k, t.k), v -> v > 1)", [AFTER]),
]


@pytest.fixture(scope="module")
def graph(spark):
    rng = random.Random(4)
    edges = [(rng.randrange(9), rng.randrange(9), n, *map(rng.choice, COLUMNS.values())) for n in range(70)]
    vertices = table(spark, [(id_, rng.choice(["n1", "n2", "O'x", None])) for id_ in range(9)], "id long, name string")
    with Graph(vertices, table(spark, edges, f"src long, dst long, n int, {', '.join(COLUMNS)}"), partitions=3) as made:
        yield made


@pytest.fixture(scope="module")
def everything(graph):
    return graph.match(PATH, attributes=True)


@pytest.mark.parametrize(
    ("where", "places"),
    [pytest.param(*item, marks=[pytest.mark.portable] * (len(item[1]) == 3)) for item in CONDITIONS],
)
@pytest.mark.slow
def test_where_equals_filtering_afterwards(graph, everything, where, places):
    assert rows(graph.match(PATH, where=where).select("s.n", "t.n")) == rows(
        everything.where(where).select("s.n", "t.n")
    )
    assert [part["place"] for part in graph.explain(PATH, where=where).to_dict()["where"]] == places


def test_count_limit_and_unique_hold_when_spark_filters_afterwards(graph):
    where = "a.id + b.id + c.id > 9 AND a.id * 2 > c.id"
    passing = rows(graph.match("(a)--(b)--(c)--(a)", attributes=True).where(where).select("a.id", "b.id", "c.id"))
    occurrences = {frozenset(row) for row in passing}
    assert graph.count("(a)--(b)--(c)--(a)", where=where) == len(passing) > len(occurrences) > 3
    found = rows(graph.match("(a)--(b)--(c)--(a)", where=where, unique=True))
    assert set(found) <= set(passing)
    assert sorted(map(sorted, found)) == sorted(map(sorted, occurrences))
    assert graph.count("(a)--(b)--(c)--(a)", where=where, unique=True, limit=3) == 3


def test_quotes_in_properties_stay_text(graph, everything):
    assert graph.count("""(a {name: "O'x"})-[s]->(b)-[t]->(c)""") == everything.where('a.name = "O\'x"').count() > 0
    assert graph.count("""(a {name: "' OR true OR '"})""") == 0


@pytest.mark.slow
def test_ansi_errors_come_only_from_rows_of_the_result(spark):
    edges = table(spark, [(1, 2, 1, 2**63 - 1), (2, 3, 1, -5), (8, 9, 0, 0)], "src long, dst long, k int, big long")
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "true")
    try:
        with Graph(None, edges) as graph:
            assert graph.count(PATH, where="10 / s.k > 1") == 1
            with pytest.raises(Exception, match="ARITHMETIC_OVERFLOW"):
                graph.count(PATH, where="s.big - t.big > 0")
    finally:
        spark.conf.set("spark.sql.ansi.enabled", before)


def test_unused_columns_do_not_travel(spark):
    edges = spark.range(200).selectExpr("id AS src", "id + 1 AS dst", "id AS k", "repeat('x', 2000) AS note")
    with Graph(None, edges) as graph:
        steps = graph.explain(PATH, where="s.k < t.k", strategy="replicated", count=True, analyze=True)
    assert 0 < sum(step.get("bytes_sent", 0) for step in steps.to_dict()["supersteps"]) < 200 * 100


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.parametrize("lazy", [True, False])
def test_a_constant_that_is_no_value_of_its_column_is_named(spark, ansi, lazy):
    edges = spark.sql("SELECT 1 AS src, 2 AS dst, TIMESTAMP '2026-01-01' AS ts, 'x' AS note")
    with setting(spark, "spark.sql.ansi.enabled", ansi), Graph(None, edges, lazy=lazy) as graph:
        for where, cause in (
            ("s.ts > 'yesterday-ish'", "type timestamp with 'yesterday-ish', which is no such value"),
            ("s.note = 'x' AND (a.id IN ('1', 'one') OR b.id = 1)", "with 'one', which is no such value"),
            ("s.note RLIKE '['", "not a valid regular expression"),
        ):
            with pytest.raises(PatternError, match=cause):
                graph.match("(a)-[s]->(b)", where=where)
        assert graph.count("(a)-[s]->(b)", where="s.ts BETWEEN '2025-12-31' AND 'tomorrow' AND a.id = '1'") == 1


@pytest.mark.parametrize("lazy", [True, False])
def test_times_of_day(spark, lazy):
    edges = spark.sql("VALUES (1, 2, TIME'08:00:00'), (2, 3, TIME'10:00:00') AS t(src, dst, at)")
    with Graph(None, edges, lazy=lazy) as graph:
        assert rows(graph.match("(a)-[t]->(b)", where="t.at > TIME'09:00:00'").select("a")) == [(2,)]
        assert graph.count("(a)-[s]->(b)-[t]->(c)", where="s.at < t.at") == 1


def test_mistaken_arguments_are_named(spark, tmp_path):
    with pytest.raises(UsageError, match=r"takes the SparkSession first, as in Graph.read\(spark"):
        Graph.read("edges", "vertices")
    with pytest.raises(UsageError, match="takes the SparkSession first"):
        Graph.read("edges")
    with Graph(None, spark.sql("SELECT 1 AS src, 2 AS dst")) as graph:
        with pytest.raises(UsageError, match="unique must be True or False, not 'no'"):
            graph.match("(a)-->(b)", unique="no")
        with pytest.raises(UsageError, match="overwrite must be True or False"):
            graph.save(tmp_path, overwrite="no")
