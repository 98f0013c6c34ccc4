"""A condition on times that the search takes over gives the rows of Spark's own filter, in any time zone."""

import datetime
import random

import pytest
from pyspark.sql import functions as sql

from stwig_spark import Graph
from stwig_spark.execution.explain import INSIDE, LOOSELY
from tests.support.graphs import rows, setting, table
from tests.support.published import answers

PATH = "(a)-[s]->(b)-[t]->(c)"
# Each with the last second before its clocks change in the spring of 2026, and in the autumn.
ZONES = {
    "UTC": (1_772_953_199, 1_793_512_799),
    "America/New_York": (1_772_953_199, 1_793_512_799),
    "Australia/Lord_Howe": (1_791_041_399, 1_775_314_799),  # by half an hour
    "+05:45": (-1, 86_399),
}
# Each keeps t within a window after s. The search has the last word on those with a length that no zone can change.
EXACT_EVERYWHERE = [
    "t.ts <= s.ts + INTERVAL 90 MINUTES",
    "t.local - INTERVAL 1 DAY < s.local",
    "datediff(t.day, s.day) <= 1",
    "t.day <= date_add(s.day, 2)",
    "t.day - s.day < INTERVAL 2 DAYS",
    "unix_micros(t.ts) - unix_micros(s.ts) < 3600000000",
]
EXACT_IN_A_FIXED_ZONE = [
    "t.ts <= s.ts + INTERVAL 1 DAY",
    "t.ts BETWEEN s.ts AND s.ts + INTERVAL '2' DAY",
    "t.ts - s.ts <= INTERVAL 1 HOUR",
    "s.ts >= t.ts - INTERVAL '1 00:30:00' DAY TO SECOND",
    "t.ts < s.ts + INTERVAL '1 day 30 minutes'",
]
PRUNED = [
    "datediff(t.ts, s.ts) <= 1",
    "t.ts < date_add(s.ts, 2)",
    "timestampdiff(HOUR, s.ts, t.ts) <= 23",
    "timestampdiff(DAY, s.local, t.local) < 1",
    "t.ts <= timestampadd(DAY, 1, s.ts)",
    "unix_timestamp(t.ts) - unix_timestamp(s.ts) <= 86400",
    "abs(unix_timestamp(s.ts) - unix_timestamp(t.ts)) < 3600",
    "abs(s.ts - t.ts) <= INTERVAL 1 DAY",
    "CAST(t.ts AS long) - CAST(s.ts AS long) <= 3600",
    "to_date(t.ts) = to_date(s.ts)",
    "t.ts <= s.ts + INTERVAL 1 MONTH",
]


def timed_edges(spark, zone):
    """Times that lie whole hours and days apart across a change of the clocks, give or take a microsecond."""
    rng, edges = random.Random(zone), []
    for n in range(150):
        hours = rng.choice([-48, -25, -24, -23.5, -23, -1, -0.5, 0, 0, 0.5, 1, 1.5, 23, 24, 25, 24 * 31])
        micros = int((rng.choice(ZONES[zone]) + rng.choice([0, 1]) + 3600 * hours) * 10**6) + rng.choice([0, 0, 1])
        edges.append((rng.randrange(5), rng.randrange(5), n, None if n % 25 == 0 else micros))
    timed = table(spark, edges, "src long, dst long, n int, micros long").withColumn(
        "ts", sql.timestamp_micros("micros")
    )
    return timed.selectExpr("*", "CAST(ts AS timestamp_ntz) AS local", "CAST(ts AS date) AS day")


@pytest.mark.parametrize(
    "zone", [pytest.param(zone, marks=[pytest.mark.portable] * ("York" in zone)) for zone in ZONES]
)
@pytest.mark.slow
def test_a_condition_on_times_equals_filtering_afterwards(spark, zone):
    conditions = [*EXACT_EVERYWHERE, *EXACT_IN_A_FIXED_ZONE, *PRUNED]
    with setting(spark, "spark.sql.session.timeZone", zone), Graph(None, timed_edges(spark, zone)) as graph:
        every = graph.match(PATH).selectExpr("s.n", "t.n", "s.ts <= t.ts", *conditions).collect()
        for at, condition in enumerate(conditions, 3):
            where = f"s.ts <= t.ts AND {condition}"
            expected = sorted((row[:2] for row in every if row[2] and row[at]), key=repr)
            assert 0 < len(expected) < sum(bool(row[2]) for row in every)
            assert rows(graph.match(PATH, where=where).select("s.n", "t.n")) == expected, condition


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_the_usual_spellings_reach_the_search_and_make_a_window(spark, zone):
    exact = EXACT_EVERYWHERE + EXACT_IN_A_FIXED_ZONE * (zone == "UTC")
    with setting(spark, "spark.sql.session.timeZone", zone), Graph(None, timed_edges(spark, zone)) as graph:
        for condition in [*EXACT_EVERYWHERE, *EXACT_IN_A_FIXED_ZONE, *PRUNED]:
            column = next((name for name in ("local", "day") if f"t.{name}" in condition), "ts")
            plan = graph.explain(PATH, where=f"s.{column} <= t.{column} AND {condition}").to_dict()
            assert plan["strategy"] == "sliced", condition
            assert plan["where"][1]["place"] in ([INSIDE] if condition in exact else [INSIDE, LOOSELY]), condition


@pytest.mark.slow
def test_a_burst_and_a_window_that_no_task_can_hold(spark):
    """Nine tenths of the edges have one time, and `task_memory` holds about a hundred."""
    rng, moment = random.Random(1), datetime.datetime(2026, 1, 1)
    edges = [(rng.randrange(60), rng.randrange(60), rng.randrange(2000) * (n % 10 == 0)) for n in range(3000)]
    timed = table(
        spark,
        [(*edge[:2], moment + datetime.timedelta(hours=edge[2])) for edge in edges],
        "src int, dst int, ts timestamp",
    )
    where = "t.ts BETWEEN s.ts AND s.ts + INTERVAL 30 HOURS"
    expected = sum(a != b == c != d != a and 0 <= t - s <= 30 for a, b, s in edges for c, d, t in edges)
    with Graph(None, timed, task_memory="16k", partitions=2) as graph:
        report = graph.explain(PATH, where=where, strategy="sliced", analyze=True).to_dict()
    assert report["rows"] == expected
    assert 1 < report["details"]["slices"] < 20


def test_sliced_answers_a_pattern_that_it_cannot_slice_and_says_why(spark):
    edges = table(spark, [(1, 2, 0), (2, 3, 1), (3, 1, 99), (5, 6, 0), (6, 7, 1)], "src int, dst int, w int")
    options = {"where": "s.w < t.w AND t.w <= s.w + 1", "strategy": "sliced"}
    with Graph(None, edges) as graph:
        assert rows(graph.match(f"{PATH}, !(c)-->(a)", **options).select("a")) == [(5,)]
        assert rows(graph.match(f"{PATH}-->(a)", **options).select("a")) == [(1,)]
        assert "unnamed edge" in graph.explain(f"{PATH}-->(a)", **options).to_dict()["details"]["not_sliced"]


def test_temporal_rings_equal_the_published_counts(spark, data):
    row = next(row for row in answers("temporal") if row["graph"] == "CollegeMsg")
    with Graph.read(spark, data / "temporal" / "CollegeMsg.txt.gz", columns="src,dst,ts") as graph:
        for length, count in enumerate(map(int, row["by_length"].split(",")[:5]), 2):
            pattern = "".join(f"(v{at})-[e{at}]->" for at in range(length)) + "(v0)"
            rising = [f"e{at}.ts < e{at + 1}.ts" for at in range(length - 1)]
            where = " AND ".join([*rising, f"e{length - 1}.ts <= e0.ts + {row['window']}"])
            assert graph.count(pattern, where=where, strategy="sliced" if length % 2 else "auto") == count
