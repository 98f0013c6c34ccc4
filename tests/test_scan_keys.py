"""Scans with a key, case by case. `test_scan_histories.py` compares them with brute force."""

import datetime
import shutil
from pathlib import Path

import pytest

from stwig_spark import Graph, run_scan
from stwig_spark.errors import GraphDataError, StwigWarning, UsageError
from tests.support import sparks
from tests.support.graphs import rows
from tests.support.scans import Bank, ScanFolder

FIXTURES = Path(__file__).parent / "fixtures"
DAY = datetime.date(2026, 1, 31)


def paid(tx, src, dst, **more):
    return {"tx": tx, "src": src, "dst": dst, "status": "pending", **more}


@pytest.fixture
def bank(spark, tmp_path):
    return Bank(spark, tmp_path).pay(paid(1, 1, 2), paid(2, 3, 4)).flag(2)


@pytest.mark.portable
@pytest.mark.slow
def test_a_flag_an_update_an_insert_and_a_delete_are_followed(spark, tmp_path):
    """The fixture is the `bank` after its first run, which reported payment 1."""
    bank = Bank(spark, Path(shutil.copytree(FIXTURES / "format-3" / "scan", tmp_path / "scan")))
    summary = bank.pay(paid(1, 1, 2, status="settled"), paid(2, 3, 4), paid(3, 5, 4)).flag(2, 4).run()
    assert (summary["new_edges"], summary["changed_edges"], summary["changed_vertices"]) == (1, 1, 1)
    assert bank.payments() == [[1], [2, 3]]
    assert bank.pay(paid(2, 3, 4), paid(3, 5, 4)).run()["deleted_edges"] == 1
    (withdrawn,), reported = bank.rows("gone")[-1], bank.rows("out")[0][0]
    assert withdrawn == reported and withdrawn["t"]["status"] == "pending"
    with Graph.load(spark, bank.folder / "store") as graph:
        assert rows(graph.match("(a)-->(b)", where="b.risky")) == [(3, 4), (5, 4)]


@pytest.mark.slow
def test_a_match_that_comes_back_has_its_id_and_an_unread_column_costs_no_search(spark, bank):
    bank.run()
    summary = bank.pay(paid(1, 1, 2, status="settled"), paid(2, 3, 4)).run()
    assert (summary["changed_edges"], summary["searched"]) == (1, {"risky": "nothing"})
    bank.flag().run()
    bank.flag(2).run()
    first, again = (row[0] for row in bank.rows("out"))
    assert (first["match_id"], again["t"]["status"]) == (again["match_id"], "settled")
    before = bank.files()
    with sparks.counting_jobs(spark) as jobs:
        assert bank.run()["run_id"] is None
    assert (bank.files(), jobs.count <= 6) == (before, True)


@pytest.mark.slow
def test_bad_input_stops_the_run_and_leaves_the_store_as_it_was(bank):
    bank.run()
    before = bank.files("store")
    for payments, cause in (
        ([paid(1, 1, 2), paid(None, 3, 4)], "1 edges of .* have no value in source.key"),
        ([paid(1, 1, 2), paid(2, 3, 4), paid(2, 5, 2)], "has 2 rows where 'tx' is 2"),
        ([paid(1, 1, 2), paid(1, 1, 2)], "has 2 rows where 'tx' is 1"),
    ):
        with pytest.raises(GraphDataError, match=cause):
            bank.pay(*payments).run()
    with pytest.raises(GraphDataError, match=r"no longer have 'risky'.*--accept-changes"):
        bank.pay(paid(1, 1, 2)).write("accounts", [{"id": 1}, {"id": 2}]).run()
    assert bank.files("store") == before


def test_retain_must_hold_a_pattern_s_window(bank):
    bank.pay(paid(1, 1, 2, day=DAY)).source["retain"] = {"column": "day", "last": "2 days"}
    bank.watch |= {"pattern": "(a)-[s]->(b)-[t]->(c)", "where": "s.day <= t.day AND t.day <= s.day + INTERVAL 3 DAYS"}
    with pytest.raises(UsageError, match=r"last 2 days of 'day'.*may lie 3 days apart"):
        bank.run()
    assert not (bank.folder / "store").exists()


@pytest.mark.parametrize(
    ("source", "watch", "message"),
    [
        ({"key": None}, {}, "give key"),
        ({"key": None, "new_by": "tx", "retain": {"column": "tx", "last": 1}}, {}, "retain needs key"),
        ({"key": None, "new_by": "tx"}, {}, "patterns.risky.withdrawn: it needs source.key"),
        ({"retain": {"column": "tx", "last": "a while"}}, {}, "source.retain.last: give a length"),
        ({}, {"pattern": "(match_id)-->(b)"}, "no name can be 'match_id'"),
    ],
)
def test_a_mistake_in_a_mapping_is_reported_by_its_key(bank, source, watch, message):
    bank.source |= source
    bank.watch |= watch
    with pytest.raises(UsageError, match=message):
        bank.run()


@pytest.mark.histories
def test_the_horizon_withdraws_nothing_never_moves_back_and_ignores_the_future(spark, bank):
    def on(tx, days):
        return paid(tx, 1, 2, day=DAY + datetime.timedelta(days))

    bank.source["retain"] = {"column": "day", "last": "10 days"}
    assert bank.pay(on(1, -20), on(2, 0)).run()["edges_behind_horizon"] == 1
    assert bank.pay(on(1, -20), on(2, 0), on(3, 15), on(4, 30_000)).run()["withdrawn"] == {"risky": 0}
    summary = bank.pay(on(1, -20), on(2, 0), on(4, 30_000), on(5, 1), on(6, 6)).run()
    assert (summary["edges_behind_horizon"], bank.payments(), bank.payments("gone")[-1]) == (1, [[2], [3, 4], [6]], [3])
    with Graph.load(spark, bank.folder / "store") as graph:
        assert rows(graph.edges.select("tx")) == [(4,), (6,)]


@pytest.mark.histories
@pytest.mark.parametrize("key", ["tx", None])
def test_added_and_widened_columns_need_no_rebuild_and_no_new_output(spark, bank, key):
    if not key:
        bank.source |= {"key": None, "new_by": "tx"}
        del bank.watch["withdrawn"]
    bank.write("payments", [paid(1, 1, 2, fee=1)], fee="int32").run()
    bank.write("payments", [paid(2, 3, 2, fee=2, note="new")], file="later", fee="int64").run()
    bank.write("payments", [paid(3, 4, 2, fee=3)], file="last", fee="int32").run()
    found = spark.read.parquet(str(bank.folder / "out"), mergeSchema=True).select("t.tx", "t.fee", "t.note")
    assert rows(found) == [(1, 1, None), (2, 2, "new"), (3, 3, None)]


@pytest.mark.histories
def test_without_a_key_a_changed_vertex_is_applied_with_a_warning(bank):
    bank.source |= {"key": None, "new_by": "tx", "when_rows_vanish": "keep"}
    del bank.watch["withdrawn"]
    bank.run()
    with pytest.warns(StwigWarning, match="1 vertices have changed"):
        bank.write("payments", [paid(3, 5, 4)], file="later").flag(2, 4).run()
    assert bank.payments() == [[1], [3]]
    # What that scan could not report is not lost once it has a key.
    bank.source["key"] = "tx"
    bank.run()
    assert bank.payments() == [[1], [3], [2]]


@pytest.mark.slow
def test_a_released_scan_that_is_given_a_key_repeats_and_loses_nothing(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, Path(shutil.copytree(FIXTURES / "format-1" / "scan", tmp_path / "scan")))
    scan.define(source='key = ["src", "dst"]', more='withdrawn = { path = "gone" }').add("2", "3,4,2").run()
    assert scan.add("1", "2,3,1").run()["withdrawn"] == {"paths": 1}
    assert rows(spark.read.parquet(str(scan.folder / "out")).select(*"abc")) == [(1, 2, 3), (2, 3, 4)]
    assert rows(spark.read.parquet(str(scan.folder / "gone")).select(*"abc")) == [(1, 2, 3)]
    assert "belongs to a scan with source.key" in scan.define().refusal()


@pytest.mark.histories
def test_an_edited_pattern_reports_only_what_arises_afterwards(bank):
    bank.run()
    bank.watch["where"] = "b.risky OR b.id = 4"
    with pytest.raises(UsageError, match="--accept-changes"):
        bank.run()
    bank.pay(paid(1, 1, 2), paid(2, 3, 4), paid(3, 5, 4)).run(accept_changes=True)
    bank.pay(paid(3, 5, 4)).run()
    assert (bank.payments(), bank.payments("gone")[-1]) == ([[1], [3]], [1])


@pytest.mark.histories
def test_a_view_is_compared_as_a_whole_and_says_so(spark, bank):
    spark.sql(f"CREATE OR REPLACE TEMP VIEW paid AS SELECT * FROM parquet.`{bank.folder}/payments`")
    bank.source |= {"edges": "paid", "directed": False}
    bank.run()
    spark.sql("CREATE OR REPLACE TEMP VIEW paid AS SELECT 7L AS tx, 2L AS src, 5L AS dst, 'new' AS status")
    assert "compared, since it has neither versions nor a list of files" in bank.run()["read"]["edges"]
    assert (bank.payments(), bank.payments("gone")[-1]) == ([[1], [7]], [1])


def test_run_scan_takes_only_a_path_or_a_mapping(spark):
    with pytest.raises(UsageError, match="path of a scan file or a mapping"):
        run_scan(spark, 7)
