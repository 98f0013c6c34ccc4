"""A scan of a folder that others write into while it watches."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, run_scan
from tests.support import releases
from tests.support.graphs import rows
from tests.support.scans import ScanFolder

KEYS = pytest.mark.parametrize("key", ["", 'key = ["src", "dst"]'], ids=["no key", "a key"])
DEBRIS = (
    "d2.csv.tmp",
    "d2.csv.part",
    "d2.csv.crdownload",
    "d2.csv._COPYING_",
    "d2.csv.filepart",
    "~$d2.csv",
    "d1.csv~",
)


def paths(scan):
    return rows(scan.spark.read.parquet(str(scan.folder / "out")).select(*"abc"))


def test_half_uploaded_files_are_not_read(spark, tmp_path):
    (tmp_path / "d1.csv").write_text("src,dst\n1,2\n")
    for name in DEBRIS:
        (tmp_path / name).write_text("src,dst\n2,3")
    with Graph.read(spark, tmp_path) as graph:
        assert rows(graph.edges) == [(1, 2)]


@pytest.mark.histories
@KEYS
def test_an_upload_is_read_once_it_is_whole_and_only_new_files_are_read(spark, stwig, tmp_path, key):
    scan = ScanFolder(spark, stwig, tmp_path).define(source=key).add("1", "1,2,1")
    (upload := tmp_path / "edges" / "2.csv.tmp").write_text("src,dst,day\n2,3")
    assert scan.run()["new_edges"] == 1
    upload.write_text("src,dst,day\n2,34,2\n")
    assert scan.run()["run_id"] is None
    upload.rename(upload.with_suffix(""))
    assert scan.run()["read"] == {"edges": "1 new or changed file"}
    assert paths(scan) == [(1, 2, 34)]


@pytest.mark.histories
@pytest.mark.parametrize("source", [{"new_by": "day"}, {"key": "day"}], ids=["no key", "a key"])
def test_a_file_that_another_writer_adds_to_a_catalog_table_is_found(spark, tmp_path, source):
    def land(day):
        pq.write_table(pa.table({"src": [day], "dst": [day + 1], "day": [day]}), tmp_path / "edges" / f"{day}.parquet")

    (tmp_path / "edges").mkdir()
    land(1)
    table = f"landed_by_{next(iter(source))}"
    spark.sql(f"CREATE TABLE {table} USING parquet LOCATION '{tmp_path}/edges'").collect()
    watch = {"pattern": "(a)-->(b)-->(c)", "output": {"path": tmp_path / "out"}}
    config = {"store": tmp_path / "store", "source": {"edges": table, **source}, "patterns": {"paths": watch}}
    run_scan(spark, config)
    land(2)
    assert run_scan(spark, config)["matches"] == {"paths": 1}


@pytest.fixture
def zone(spark):
    yield lambda name: spark.sql(f"SET TIME ZONE '{name}'").collect()
    spark.sql("SET TIME ZONE 'UTC'").collect()


@pytest.mark.histories
@KEYS
def test_another_time_zone_in_spark_changes_no_row_of_a_text_file(spark, stwig, tmp_path, zone, key):
    scan = ScanFolder(spark, stwig, tmp_path).define("(a)-[s]->(b)-->(c)", source=key)
    scan.add("1", "1,2,2026-01-01 10:00:00", "2,3,2026-01-01 11:00:00").run()
    zone("Asia/Tokyo")
    scan.add("1", "1,2,2026-01-01 10:00:00", "2,3,2026-01-01 11:00:00", "3,4,2026-01-01 12:00:00").run()
    assert scan.run("--rebuild")["matches"] == {"paths": 0}
    hours = spark.read.parquet(str(tmp_path / "out")).selectExpr("a", "unix_seconds(s.day) div 3600 % 24")
    assert rows(hours) == [(1, 10), (2, 11)]


@pytest.mark.histories
@pytest.mark.thorough
def test_the_zone_in_which_the_first_release_read_its_files_is_found(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).define()
    scan.add("1", "1,2,2026-01-01 10:00:00", "2,3,2026-07-01 11:00:00")
    with releases.checkout("218220f") as folder:
        flags = ("--conf", "spark.sql.session.timeZone=America/New_York")
        assert releases.start_python(folder, "-m", "stwig_spark", "scan", scan.file, *flags).wait() == 0
    assert scan.add("2", "3,4,2026-07-01 12:00:00").run()["new_edges"] == 1
    assert paths(scan) == [(1, 2, 3), (2, 3, 4)]
