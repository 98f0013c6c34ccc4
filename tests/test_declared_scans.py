"""Scans of a definition, and scans of edges whose ends are missing or null."""

import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, StwigError, run_scan
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.storage.tables import hashing
from tests.support.graphs import rows
from tests.support.histories import rows_of_run
from tests.support.scans import Bank, ScanFolder

FIXTURE = Path(__file__).parent / "fixtures" / "format-4" / "declared"
DEFINITION = """
CREATE PROPERTY GRAPH bank
  VERTEX TABLES ('accounts' KEY (iban) LABEL Account, Customer WITHOUT TABLE, Device WITHOUT TABLE)
  EDGE TABLES (
    'payments' KEY (tx) SOURCE KEY (payer) REFERENCES accounts DESTINATION KEY (payee) REFERENCES accounts LABEL PAID,
    'accounts' AS holdings KEY (iban) SOURCE KEY (holder) REFERENCES Customer
      DESTINATION KEY (iban) REFERENCES accounts LABEL HOLDS NO PROPERTIES,
    'logins' SOURCE KEY (who) REFERENCES Customer DESTINATION KEY (device) REFERENCES Device LABEL USED
  )
"""
PATTERNS = {
    "trips": {
        "pattern": "(c)-[:HOLDS]->(a)-[t:PAID*2..4 WHERE prev(t).day < t.day AND t.day <= first(t).day + 3]->(b), "
        "(c)-[:HOLDS]->(b)"
    },
    "logins": {"query": "MATCH (c)-[u:USED]->(d) RETURN c.id AS who, d.id AS device"},
}


def test_a_null_end_has_the_hash_that_a_scan_looks_for(spark):
    assert spark.sql(f"SELECT {hashing.hash_of_texts(['NULL'])}").first()[0] == hashing.NULL_HASH


class DeclaredBank:
    def __init__(self, spark, folder):
        self.spark, self.folder = spark, folder

    def write(self, name, file, **columns):
        (self.folder / name).mkdir(exist_ok=True)
        pq.write_table(pa.table(columns), self.folder / name / f"{file}.parquet")

    def run(self):
        source = {"graph": self.folder / "bank.sql", "retain": {"column": "day", "last": 50}}
        patterns = {
            name: watch | {key: {"path": self.folder / key / name} for key in ("output", "withdrawn")}
            for name, watch in PATTERNS.items()
        }
        return run_scan(self.spark, {"store": self.folder / "store", "source": source, "patterns": patterns})

    def first_day(self):
        (self.folder / "bank.sql").write_text(DEFINITION)
        self.write("accounts", "all", iban=["a", "b", "c"], holder=[1, 1, 2])
        self.write("payments", "1", tx=[1, 2, 3], payer=["a", "out", "a"], payee=["out", "b", "c"], day=[60, 61, 1])
        self.write("logins", "1", who=[1, 1], device=["d", "d"])
        return self.run()

    def second_day(self):
        self.write("accounts", "all", iban=["a", "b", "c"], holder=[1, 2, 1])
        self.write("payments", "2", tx=[4, 5], payer=["out", None], payee=["c", "a"], day=[62, 62])
        return self.run()


def edges_by_label(graph):
    return [graph.count(f"()-[e:{label}]->()") for label in ("PAID", "HOLDS", "USED")]


@pytest.mark.slow
def test_a_declared_graph_and_its_scan_in_format_4_open_whole(spark, tmp_path):
    """The fixture is the bank after its first day, with its graph saved as `built`."""
    bank = DeclaredBank(spark, shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True))
    with Graph.load(spark, tmp_path / "built") as graph:
        assert edges_by_label(graph) == [3, 3, 2]
        assert rows(graph.match("(c)-[:HOLDS]->(a)<-[:PAID]-(b)", seeds={"b": ["out"]})) == [(1, "b", "out")]
    (reported,) = pq.read_table(tmp_path / "output" / "trips").to_pylist()
    summary = bank.second_day()
    assert summary["matches"] == {"trips": 1, "logins": 0}
    (withdrawn,) = rows_of_run(tmp_path / "withdrawn" / "trips", summary["run_id"])
    assert withdrawn["match_id"] == reported["match_id"]


@pytest.mark.slow
@pytest.mark.portable
def test_each_table_is_followed_by_its_own_means(spark, tmp_path, near):
    bank = DeclaredBank(spark, tmp_path)
    assert bank.first_day()["matches"] == {"trips": 1, "logins": 2}

    summary = bank.second_day()
    assert (summary["matches"], summary["withdrawn"]) == ({"trips": 1, "logins": 0}, {"trips": 1, "logins": 0})
    assert summary["read"]["logins"] == NOTHING
    assert summary["searched"]["trips"].endswith("near the changes")
    (trip,) = rows_of_run(tmp_path / "output" / "trips", summary["run_id"])
    assert (trip["c"], trip["b"], [edge["tx"] for edge in trip["t"]]) == (1, "c", [1, 4])

    bank.write("logins", "2", who=[1], device=["d"])
    assert bank.run()["matches"] == {"trips": 0, "logins": 1}
    with Graph.load(spark, tmp_path / "store") as graph:  # one payment has aged, and no edge without a day
        assert edges_by_label(graph) == [4, 3, 3]
    (tmp_path / "bank.sql").write_text(DEFINITION.replace("KEY (tx)", "KEY (tx, day)"))
    with pytest.raises(StwigError, match="--accept-changes"):
        bank.run()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
def test_a_scan_that_dropped_edges_reports_once_what_it_passed_over(spark, tmp_path, near):
    payments = [(1, 1, 2), (2, 9, 2), (3, None, 2), (4, 1, 9)]
    bank = Bank(spark, tmp_path).flag(2).pay(*(dict(zip(("tx", "src", "dst"), row)) for row in payments))
    bank.source["missing_ends"] = "drop"
    assert bank.run()["edges_left_out"] == 3
    del bank.source["missing_ends"]
    assert (bank.run()["edges_left_out"], bank.run()["run_id"]) == (0, None)
    assert bank.payments() == [[1], [2, 3]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
def test_without_a_key_a_late_row_completes_the_matches_of_its_vertex(spark, stwig, tmp_path):
    def define(missing_ends):
        scan.define("(a)-[t]->(b {risky: true})", source=f'vertices = "vertices"\nmissing_ends = "{missing_ends}"')

    scan = ScanFolder(spark, stwig, tmp_path).add("1", "1,2,1", "8,2,1", ",2,1", "1,9,1")
    (tmp_path / "vertices").mkdir()
    (tmp_path / "vertices" / "1.csv").write_text("id,risky\n1,false\n2,true\n")
    define("drop")
    assert scan.run()["matches"] == {"paths": 1}
    define("keep")
    assert scan.run()["matches"] == {"paths": 2}
    (tmp_path / "vertices" / "2.csv").write_text("id,risky\n8,false\n9,true\n")
    assert scan.run()["matches"] == {"paths": 1}
    assert [(row[0], row[2]) for row in scan.reported()] == [(1, 2), (1, 9), (8, 2), (None, 2)]
