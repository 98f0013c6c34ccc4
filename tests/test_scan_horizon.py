"""`retain` loses no match: not to a long pause, a wrong time, or a condition that changes as edges age."""

import datetime

import pytest

from stwig_spark import Graph, GraphDataError
from stwig_spark.scan.config import Retain
from stwig_spark.scan.keyed.retention import Retention
from tests.support.graphs import rows, table
from tests.support.scans import Bank

START, NOW, DAY = datetime.datetime(2026, 1, 1, tzinfo=datetime.timezone.utc), 1_767_225_600, 86_400


def paid(tx, src, dst, ts):
    return {"tx": tx, "src": src, "dst": dst, "ts": ts}


@pytest.mark.slow
def test_a_run_searches_under_the_old_horizon_and_then_ages(spark, tmp_path):
    def at(hour):
        return START + datetime.timedelta(hours=hour)

    bank = Bank(spark, tmp_path).flag()
    bank.source["retain"] = {"column": "ts", "last": "3 days"}
    bank.watch |= {"pattern": "(a)-[s]->(b)-[t]->(c)", "where": "s.ts < t.ts AND t.ts <= s.ts + INTERVAL 3 DAYS"}
    bank.write("payments", [paid(1, 1, 2, at(0))], "1").run()
    # A second chain lies wholly within the time that the scan was down.
    later = [paid(2, 2, 3, at(60)), paid(3, 4, 5, at(83)), paid(4, 3, 1, at(900)), paid(5, 1, 4, at(901))]
    summary = bank.write("payments", [*later, paid(6, 4, 5, at(5000))], "2").run()
    assert (bank.payments(), summary["edges_behind_horizon"]) == ([[], [2, 5]], 0)
    with Graph.load(spark, tmp_path / "store") as graph:
        assert rows(graph.edges.select("tx")) == [(6,)]
    summary = bank.write("payments", [paid(7, 5, 1, at(5001))], "3").run()
    assert (bank.payments()[-1], summary["withdrawn"]) == ([7], {"risky": 0})


@pytest.mark.slow
@pytest.mark.parametrize("way", ["everything", "near the changes"])
def test_a_match_that_has_aged_is_new_again_and_one_that_has_not_is_not(spark, tmp_path, request, way):
    if way != "everything":
        request.getfixturevalue("near")
    bank = Bank(spark, tmp_path).flag()
    bank.source["retain"] = {"column": "ts", "last": 10}
    bank.watch |= {"pattern": "(a)-->(b)", "where": "a.id < b.id"}
    bank.write("payments", [paid(1, 1, 2, 100), paid(2, 3, 4, 108)], "1").run()
    bank.write("payments", [paid(3, 5, 1, 112)], "2").run()
    summary = bank.write("payments", [paid(4, 1, 2, 113), paid(5, 3, 4, 113)], "3").run()
    assert way in summary["searched"]["risky"]
    assert [(row["a"], row["b"]) for row in bank.rows("out")[-1]] == [(1, 2)]


@pytest.mark.slow
def test_milliseconds_among_seconds_stop_the_run_and_a_rebuild_sets_the_horizon_anew(spark, tmp_path):
    bank, first = Bank(spark, tmp_path).flag(2), paid(1, 1, 2, NOW)
    bank.source["retain"] = {"column": "ts", "last": 3 * DAY}
    bank.pay(first).run()
    before = bank.files("store")
    with pytest.raises(GraphDataError, match=f"'ts' leaps from {NOW} to {NOW * 1000} for 1 of the edges"):
        bank.pay(first, paid(2, 3, 4, NOW * 1000)).run()
    assert bank.files("store") == before
    bank.run(accept_changes=True)  # which leaves the store as release 0.2 would have
    summary = bank.pay(first, paid(2, 3, 4, NOW * 1000), paid(3, 3, 2, NOW + 9)).run()
    assert (summary["edges_behind_horizon"], "--rebuild" in summary["warnings"][0]) == (1, True)
    repaired = [first, paid(2, 3, 4, NOW), paid(3, 3, 2, NOW + 9)]
    bank.pay(*repaired).run(rebuild=True)
    bank.pay(*repaired[1:], paid(4, 4, 2, NOW + 20)).run()
    assert (bank.payments(), bank.payments("gone")[-1]) == ([[1], [3], [4]], [1])


@pytest.mark.parametrize(
    ("times", "earlier", "is_leap"),
    [
        ([NOW, NOW * 1000], None, True),
        ([NOW * 1000 + at for at in range(50)], NOW, True),
        ([*range(NOW, NOW + 20), 2**31 - 1], NOW, True),
        ([0, NOW, NOW + 1], None, False),
        ([NOW + 1, NOW + 900 * DAY], NOW, False),
        ([*range(NOW, NOW + 400 * DAY, DAY)], NOW, False),
    ],
)
def test_what_counts_as_a_leap(spark, times, earlier, is_leap):
    edges = table(spark, [(at,) for at in times], "ts long")
    retention = Retention.of(Retain(column="ts", last=3 * DAY), edges.schema, accepts_leaps=False)
    if is_leap:
        with pytest.raises(GraphDataError, match="leaps from"):
            retention.greatest_in(edges, earlier)
    else:
        assert retention.greatest_in(edges, earlier) == max(times)


@pytest.mark.slow
def test_a_function_over_a_table_that_changes_is_followed_also_while_edges_age(spark, tmp_path):
    def sanction(id_):
        written = table(spark, [(id_,)], "id long").write.mode("overwrite")
        written.saveAsTable("sanctions", path=str(tmp_path / "sanctions"))

    sanction(2)
    spark.sql(
        "CREATE OR REPLACE TEMPORARY FUNCTION is_sanctioned(party BIGINT) RETURNS BOOLEAN "
        "RETURN EXISTS (SELECT 1 FROM sanctions WHERE id = party)"
    )
    bank = Bank(spark, tmp_path).flag()
    bank.source["retain"], bank.watch["where"] = {"column": "ts", "last": 10}, "is_sanctioned(t.dst)"
    old = [paid(1, 1, 2, 0), paid(2, 3, 2, 8), paid(3, 3, 4, 9)]
    bank.pay(*old).run()
    bank.pay(*old, paid(4, 1, 5, 15)).run()
    sanction(4)
    assert "depend on more than its rows" in bank.run()["searched"]["risky"]
    assert (bank.payments(), bank.payments("gone")[-1]) == ([[1, 2], [3]], [2])
