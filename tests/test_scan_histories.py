"""Seeded histories of inserts, updates, deletes, flags and late rows, against brute force."""

import os
import random

import pytest

from stwig_spark.scan.keyed import gathering, graphs, neighbourhoods, scopes
from stwig_spark.tables import hashing
from tests.support.histories import WATCHED, CheckedScan, History

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
RUNS = int(os.environ.get("STWIG_SCAN_RUNS", 3))


@pytest.fixture
def near(monkeypatch):
    """A small graph would else be searched whole."""
    monkeypatch.setattr(scopes, "SMALL_ROWS", 0)
    monkeypatch.setattr(neighbourhoods, "_MOST_SHARE", 10**6)
    monkeypatch.setattr(neighbourhoods, "_DENSE_SHARE", 0.05)


def follow(spark, folder, seed, names, runs=RUNS, **options):
    scan = CheckedScan(spark, folder, History(seed), names, **options)
    for _ in range(runs):
        scan.history.write(folder)
        print(scan.run())
        scan.history.advance()
    assert scan.totals["reported"] and scan.totals["withdrawn"]
    return scan


@pytest.mark.parametrize("name", WATCHED)
def test_each(spark, tmp_path, near, name):
    follow(spark, tmp_path, name, (name,), retain=6)
