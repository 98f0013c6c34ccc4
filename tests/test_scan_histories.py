"""Seeded histories of inserts, updates, deletes, flags and late rows, against brute force."""

import os
import random

import pytest

from stwig_spark import StwigError, run_scan
from stwig_spark.scan.keyed import purge
from stwig_spark.sources import logs
from stwig_spark.storage import compaction
from stwig_spark.storage.store import Store
from stwig_spark.storage.tables import hashing
from tests.support.histories import WATCHED, CheckedScan, History, Watched, of_shape
from tests.support.oracle import Arrow, Shape
from tests.support.warehouses import Warehouse

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
SEED = int(os.environ.get("STWIG_SEED", 0))
VARIED = ("ring", "fan", "one_way", "dead_end")
# What a small history would never do by itself.
TUNINGS = {
    "steps": {"dense_share": 10},
    "every match of a neighbourhood": {"delta_edges": 10**6},
    "whole cells": {"dense_share": 0},
    "a large neighbourhood": {"driver_rows": 0},
    "too large a neighbourhood": {"binding_keys": 3},
}
# With no JVM, or in the tests of leaks.
TESTED_ELSEWHERE = ("steps", "whole cells", "every match of a neighbourhood", "purged logs")
PATCHES = {
    "colliding hashes": [(hashing, "HASH_BITS", 4)],
    "files that only Spark can read": [(logs, "local_path", lambda _: None)],
    "merged pieces": [
        (compaction, "_MOST_SMALL_PIECES", 1),
        (compaction, "_SMALL_ROWS", 25),
        (compaction, "_MOST_DEAD", 2),
    ],
    "purged logs": [(purge, "MOST_RUNS", 2)],
    "rewritten logs": [(compaction, "_SMALL_ROWS", 0), (compaction, "_MOST_DEAD", 0.1)],
}


def follow(scan, runs):
    for _ in range(runs):
        scan.history.write(scan.folder)
        scan.run()
        scan.history.advance()
    assert scan.totals["reported"] and scan.totals["withdrawn"]
    return scan.totals


@pytest.mark.slow
def test_a_short_history(spark, tmp_path, near):
    assert follow(CheckedScan(spark, tmp_path, History(SEED), ("ring", "one_way"), retain=6), 3)["changes"]


@pytest.mark.histories
@pytest.mark.parametrize("retain", [6, pytest.param(None, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("half", [0, 1])
def test_every_kind_of_pattern_near_the_changes(spark, tmp_path, near, half, retain):
    scan = CheckedScan(spark, tmp_path, History(f"{SEED} {half} {retain}"), tuple(WATCHED)[half::2], retain)
    assert follow(scan, 5)["changes"]


def of_edges(arrows, where=None, keep=None, negations=()):
    """Its rows are told by their edges, since a declared graph gives its vertices in several forms."""
    shape = Shape([None] * (1 + max(max(arrow.source, arrow.target) for arrow in arrows)), arrows, list(negations))
    watched, count = of_shape(shape, where, keep), len(shape.labels)

    def matches(data):
        return {row: row[count:] for row in watched.matches(data)}

    return Watched(watched.settings, matches, lambda row: tuple(row[arrow.name]["n"] for arrow in arrows))


def in_window(row):
    return None not in (row["e0"]["w"], row["e1"]["w"]) and 0 <= row["e1"]["w"] - row["e0"]["w"] <= 4


PAID = [Arrow(0, 1, labels=("X",), name="e0"), Arrow(1, 2, labels=("X",), name="e1")]
OF_WAREHOUSE = {
    "any": of_edges([Arrow(0, 1, name="e0")]),
    "flagged": of_edges(PAID[:1], "v1.w > 3", lambda row: (row["v1"]["w"] or 0) > 3),
    "timeless": of_edges([*PAID, Arrow(3, 1, False, ("Y",), "e2")], "e0.w <= e1.w AND e1.w <= e0.w + 4", in_window),
    "one_way": of_edges(PAID[:1], negations=[Arrow(1, 0, labels=("X",))]),
}


@pytest.mark.histories
@pytest.mark.parametrize("missing_ends", ["keep", pytest.param("drop", marks=pytest.mark.thorough)])
def test_several_tables_that_change_at_once(spark, tmp_path, near, missing_ends):
    warehouse = Warehouse(random.Random(f"{SEED} {missing_ends}"), missing_ends, edges=12)
    scan = CheckedScan(spark, tmp_path, warehouse, tuple(OF_WAREHOUSE), watched=OF_WAREHOUSE)
    assert follow(scan, 4)["changes"]


@pytest.mark.histories
@pytest.mark.thorough
def test_edges_that_are_dropped_on_request_are_counted(spark, tmp_path, near):
    totals = follow(CheckedScan(spark, tmp_path, History(SEED, missing_ends="drop"), ("flagged", "one_way")), 3)
    assert totals["changes"] and totals["left_out"]


@pytest.mark.histories
@pytest.mark.thorough
def test_every_kind_of_pattern_in_the_whole_graph(spark, tmp_path):
    assert not follow(CheckedScan(spark, tmp_path, History(SEED), tuple(WATCHED), retain=6), 3)["changes"]


@pytest.mark.histories
@pytest.mark.parametrize(
    "way",
    [pytest.param(way, marks=pytest.mark.thorough if way in TESTED_ELSEWHERE else ()) for way in (*TUNINGS, *PATCHES)],
)
def test_each_way_of_following(spark, tmp_path, near, tuned, monkeypatch, way):
    tuned(**TUNINGS.get(way, {}))
    for patch in PATCHES.get(way, ()):
        monkeypatch.setattr(*patch)
    follow(CheckedScan(spark, tmp_path, History(f"{SEED} {way}"), VARIED, retain=6), 4)


@pytest.mark.histories
@pytest.mark.thorough
def test_a_dry_run_counts_what_the_run_then_reports(spark, tmp_path, near):
    scan = CheckedScan(spark, tmp_path, History(SEED), VARIED, retain=6)
    for _ in range(3):
        scan.history.write(tmp_path)
        files = {file for file in tmp_path.rglob("*") if file.is_file()}
        foretold = run_scan(spark, scan.config, dry_run=True)
        assert {file for file in tmp_path.rglob("*") if file.is_file()} == files
        summary = scan.run()
        assert all(
            foretold[name] == value
            for name, value in summary.items()
            if name not in ("run_id", "dry_run", "seconds", "searched")
        )
        scan.history.advance()


@pytest.mark.histories
def test_a_rebuild_and_another_key_repeat_nothing(spark, tmp_path):
    scan = CheckedScan(spark, tmp_path, History(SEED), VARIED[::2], retain=6)
    follow(scan, 3)
    scan.history.write(tmp_path)
    scan.run(rebuild=True)
    scan.source = {"key": ["n", "src"]}
    with pytest.raises(StwigError, match="--rebuild"):
        scan.run()
    summary = run_scan(spark, scan.config, rebuild=True)
    assert not any([*summary["matches"].values(), *summary["withdrawn"].values()])


@pytest.mark.histories
def test_of_two_overlapping_runs_one_commits(spark, tmp_path, near, monkeypatch):
    scan, commit = CheckedScan(spark, tmp_path, History(SEED), VARIED[::2], retain=6), Store.commit_manifest

    def overtaken(*arguments):
        monkeypatch.setattr(Store, "commit_manifest", commit)
        scan.run()
        return commit(*arguments)

    for _ in range(3):
        scan.history.write(tmp_path)
        monkeypatch.setattr(Store, "commit_manifest", overtaken)
        with pytest.raises(StwigError, match="another writer committed"):
            run_scan(spark, scan.config)
        scan.history.advance()
    assert len(list(tmp_path.glob("one_way/run_id=*"))) <= 3
    assert scan.totals["reported"] and scan.totals["withdrawn"]
