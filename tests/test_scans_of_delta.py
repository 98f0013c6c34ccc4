"""Scans of real Delta tables, which are merged into, optimised and vacuumed between the runs."""

import pyarrow as pa
import pytest
from pyspark.errors import AnalysisException

from stwig_spark import StwigError, run_scan
from stwig_spark.scan.sources.delta import DeltaSnapshot
from tests.support import sparks
from tests.support.histories import EDGE_COLUMNS, VERTEX_COLUMNS, CheckedScan, History

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
FEED, VECTORS = "delta.enableChangeDataFeed = true", "delta.enableDeletionVectors = true"


class DeltaScan(CheckedScan):
    def on_each(self, statement):
        for name in ("edges", "vertices"):
            self.spark.sql(statement.format(f"delta.`{self.folder / name}`")).collect()

    def _tables(self):
        for name, key, columns in (("edges", "n", EDGE_COLUMNS), ("vertices", "id", VERTEX_COLUMNS)):
            rows = list(getattr(self.history, name).values())
            yield name, key, columns, self.spark.createDataFrame(pa.Table.from_pylist(rows, pa.schema(columns)))

    def create(self, *properties):
        for name, _, _, rows in self._tables():
            rows.write.format("delta").save(str(self.folder / name))
        if properties:
            self.on_each(f"ALTER TABLE {{}} SET TBLPROPERTIES ({', '.join(properties)})")
        return self

    def merge(self):
        self.history.advance()
        for name, key, columns, rows in self._tables():
            rows.createOrReplaceTempView("now")
            is_same = " AND ".join(f"was.{column} <=> now.{column}" for column in columns)
            self.spark.sql(
                f"""MERGE INTO delta.`{self.folder / name}` was USING now ON was.{key} = now.{key}
                    WHEN MATCHED AND NOT ({is_same}) THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *
                    WHEN NOT MATCHED BY SOURCE THEN DELETE"""
            ).collect()
        return self

    def vacuum(self):
        self.spark.conf.set("spark.databricks.delta.retentionDurationCheck.enabled", "false")
        self.spark.conf.set("spark.sql.sources.parallelPartitionDiscovery.parallelism", "2")  # and not 10,000 tasks
        self.on_each("VACUUM {} RETAIN 0 HOURS")


@pytest.mark.peers
def test_the_change_feed_is_read_and_a_run_with_nothing_new_reads_no_data(spark, tmp_path):
    scan = DeltaScan(spark, tmp_path, History(1), ("flagged",)).create(FEED, VECTORS)
    scan.run()
    assert scan.merge().run()["read"]["edges"] == "its change feed"
    for file in (*tmp_path.glob("[ev]*/*.parquet"), *tmp_path.glob("store/rows/**/*.parquet")):
        file.unlink()
    with sparks.counting_jobs(spark) as jobs:
        assert run_scan(spark, scan.config)["run_id"] is None
    assert jobs.count <= 6


@pytest.mark.peers
def test_appended_rows_are_reported_and_one_that_repeats_a_key_is_refused(spark, tmp_path):
    edges, config = f"delta.`{tmp_path}/edges`", flagged(tmp_path, tmp_path / "edges")
    spark.sql(f"CREATE TABLE {edges} USING delta TBLPROPERTIES ({FEED}) AS SELECT 1 n, 1 src, 2 dst, 'x' flag")
    run_scan(spark, config)
    spark.sql(f"INSERT INTO {edges} VALUES (2, 2, 3, NULL), (3, 3, 4, 'x')")
    summary = run_scan(spark, config)
    assert (summary["read"]["edges"], summary["new_edges"], summary["matches"]) == ("its change feed", 2, {"open": 1})
    spark.sql(f"INSERT INTO {edges} VALUES (2, 2, 3, NULL)")
    with pytest.raises(StwigError, match="2 rows where 'n' is 2"):
        run_scan(spark, config)


@pytest.mark.histories
@pytest.mark.parametrize("runs", [11, pytest.param(30, marks=pytest.mark.thorough)])
def test_many_runs(spark, tmp_path, near, runs):
    scan, ways = DeltaScan(spark, tmp_path, History(2), ("ring", "one_way"), retain=6).create(FEED, VECTORS), []
    for run in range(1, runs + 1):
        ways.append(scan.run()["read"]["edges"])
        if run % 7 == 0:
            scan.vacuum()
        if run % 9:
            scan.merge()
        if run % 3 == 0:
            scan.on_each("OPTIMIZE {}")
        if run % 10 == 0:
            scan.vacuum()  # and with it the feed that is still to be read
    compared = (runs - 1) // 10
    assert (ways.count("its change feed"), sum("compared" in way for way in ways)) == (runs - 1 - compared, compared)
    assert scan.totals["reported"] and scan.totals["withdrawn"]
    assert len(list(tmp_path.glob("store/commits/*"))) <= 5 and len(list(tmp_path.glob("store/rows/*"))) <= 45


@pytest.mark.histories
@pytest.mark.parametrize(("properties", "way"), [((), "new or changed file"), ((VECTORS,), "deletion vectors")])
def test_without_a_feed(spark, tmp_path, properties, way):
    scan = DeltaScan(spark, tmp_path, History(3), ("flagged", "ring")).create(*properties)
    scan.run()
    assert way in scan.merge().run()["read"]["edges"]
    scan.on_each("OPTIMIZE {}")
    scan.vacuum()
    scan.run()
    scan.on_each(f"ALTER TABLE {{}} SET TBLPROPERTIES ({FEED})")
    scan.merge().run()
    assert scan.merge().run()["read"]["edges"] == "its change feed"


@pytest.mark.histories
def test_a_delta_output_gains_the_match_id_and_the_columns_that_are_added(spark, tmp_path):
    edges, out = (f"delta.`{tmp_path / name}`" for name in ("edges", "out"))
    watch = {"pattern": "(a)-[t]->(b)", "output": {"format": "delta", "path": tmp_path / "out"}}
    source = {"edges": tmp_path / "edges", "new_by": "n"}
    config = {"store": tmp_path / "store", "source": source, "patterns": {"all": watch}}
    spark.sql(f"CREATE TABLE {edges} USING delta AS SELECT 1 AS n, 1 AS src, 2 AS dst").collect()
    run_scan(spark, config)
    spark.sql(f"ALTER TABLE {edges} ADD COLUMNS (note string)").collect()
    spark.sql(f"INSERT INTO {edges} VALUES (2, 2, 3, 'new')").collect()
    source["key"] = "n"
    run_scan(spark, config)
    found = spark.sql(f"SELECT t.n, t.note, length(match_id) FROM {out} ORDER BY 1").collect()
    assert list(map(tuple, found)) == [(1, None, None), (2, "new", 32)]


def flagged(folder, edges):
    outputs = {"output": {"path": folder / "out"}, "withdrawn": {"path": folder / "gone"}}
    watch = {"pattern": "(a)-[t]->(b)", "where": "t.flag IS NULL", **outputs}
    return {"store": folder / "store", "source": {"edges": edges, "key": "n"}, "patterns": {"open": watch}}


@pytest.mark.peers
def test_a_column_that_is_dropped_and_added_again_is_compared_in_full(spark, tmp_path):
    edges, properties = f"delta.`{tmp_path}/edges`", f"{FEED}, delta.columnMapping.mode = 'name'"
    spark.sql(f"CREATE TABLE {edges} (n int, src int, dst int, flag string) USING delta TBLPROPERTIES ({properties})")
    spark.sql(f"INSERT INTO {edges} VALUES (1, 1, 2, 'x')")
    assert run_scan(spark, flagged(tmp_path, tmp_path / "edges"))["matches"] == {"open": 0}
    spark.sql(f"ALTER TABLE {edges} DROP COLUMN flag")
    spark.sql(f"ALTER TABLE {edges} ADD COLUMN flag string")
    summary = run_scan(spark, flagged(tmp_path, tmp_path / "edges"))
    assert (summary["matches"], "its history has DROP COLUMNS" in summary["read"]["edges"]) == ({"open": 1}, True)


@pytest.mark.peers
@pytest.mark.parametrize("refused", ["_history", "_read"], ids=["history", "time travel"])
def test_a_table_that_refuses_its_versions_is_compared_in_full(spark, tmp_path, monkeypatch, refused):
    """Only Unity Catalog has row filters and masks, so its refusal is imitated."""

    def refuse(*_, **__):
        raise AnalysisException("[ROW_COLUMN_ACCESS_POLICIES_NOT_SUPPORTED] this table has a row filter")

    name = f"filtered{refused}"
    spark.sql(f"CREATE TABLE {name} USING delta AS SELECT 1 n, 1 src, 2 dst, 'x' flag")
    if refused == "_history":  # the filter comes after the first run, or before it
        run_scan(spark, flagged(tmp_path, name))
    monkeypatch.setattr(DeltaSnapshot, refused, refuse)
    assert run_scan(spark, flagged(tmp_path, name))["matches"] == {"open": 0}
    spark.sql(f"UPDATE {name} SET flag = NULL")
    summary = run_scan(spark, flagged(tmp_path, name))
    assert (summary["matches"], "refuses history or time travel" in summary["read"]["edges"]) == ({"open": 1}, True)
