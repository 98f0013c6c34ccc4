"""Real Delta, as a source and as a scan's output."""

import shutil
from importlib.metadata import version

import pytest

from stwig_spark import Graph
from stwig_spark.runtime.pyspark_insides import is_connect
from stwig_spark.sources.lazy.statistics import TableStatistics
from stwig_spark.storage import documents
from tests.support.graphs import lose_blocks, ring, rows, table
from tests.support.published import ROOT
from tests.support.scans import ScanFolder

pytestmark = pytest.mark.peers


def test_a_delta_folder_is_read_at_its_latest_version(spark, tmp_path):
    for edges in ([(8, 9)], [(1, 2)]):
        table(spark, edges, "src long, dst long").write.format("delta").mode("overwrite").save(str(tmp_path))
    with Graph.read(spark, tmp_path) as graph:
        assert rows(graph.match("(a)-->(b)")) == [(1, 2)]


def test_a_run_that_stops_after_writing_to_delta_adds_nothing_when_repeated(spark, stwig, tmp_path, monkeypatch):
    in_table = '[patterns.again]\npattern = "(a)-->()-->(c)"\noutput = { format = "delta", table = "delta_paths" }'
    scan = ScanFolder(spark, stwig, tmp_path).define(output='{ format = "delta", path = "out" }', more=in_table)
    scan.add("1", "1,2,1", "2,3,1").run()
    write = documents.write_document
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(documents, "write_document", lambda *given: 1 / 0 if "/published/" in given[1] else write(*given))
        scan.add("2", "3,4,2").run()
    assert scan.run()["completed_run"].startswith("run-000002")
    assert scan.reported(format="delta") == [(1, 2, 3), (2, 3, 4)]
    assert rows(spark.table("delta_paths").drop("run_id")) == [(1, 3), (2, 4)]


def test_a_scan_writes_past_its_output_s_checkpoints(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).define(pattern="(a)-->(b)", output='{ format = "delta", path = "out" }')
    scan.add("0", "0,1,0").run()
    # By default the first checkpoint comes with the eleventh write.
    spark.sql(f"ALTER TABLE delta.`{tmp_path}/out` SET TBLPROPERTIES (delta.checkpointInterval = 2)").collect()
    scan.add("1", "1,2,1").run()
    assert list(tmp_path.glob("out/_delta_log/*.checkpoint.parquet"))
    spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()  # as in a new process
    scan.add("2", "2,3,2").run()
    assert scan.reported(format="delta") == [(0, 1), (1, 2), (2, 3)]


def test_the_manual_names_the_delta_that_is_tested():
    assert f"delta-spark_4.1_2.13:{version('delta-spark')}" in (ROOT / "docs" / "deploy.md").read_text()


@pytest.mark.versions
@pytest.mark.parametrize("named", [True, False], ids=["a table", "a folder"])
def test_a_graph_keeps_to_the_version_that_it_was_built_from(spark, tmp_path, named):
    def write(start, stop):
        writer = ring(spark, start, stop).write.format("delta").mode("append")
        return writer.saveAsTable("versioned") if named else writer.save(str(tmp_path / "edges"))

    write(0, 600)
    edges = spark.table("versioned") if named else spark.read.format("delta").load(str(tmp_path / "edges"))
    with Graph(None, edges.where(edges["src"] >= 0), driver_memory=0, local_dir=tmp_path / "mapped") as graph:
        assert graph.count("(a)-[e]->(b)") == 600
        write(600, 900)
        lose_blocks(spark, graph)
        assert graph.count("(a)-[e]->(b)") == 600


@pytest.mark.versions
def test_each_lazy_query_reads_one_version_even_if_a_write_comes_between_its_passes(spark, tmp_path, monkeypatch):
    def add_ring(first):
        edges = [(first + at, first + (at + 1) % 3, at) for at in range(3)]
        table(spark, edges, "src long, dst long, w int").write.format("delta").mode("append").save(str(tmp_path))

    def collect_and_then_write(statistics, *more, collect=TableStatistics.collect):
        collect(statistics, *more)
        monkeypatch.undo()
        add_ring(10)

    add_ring(0)
    pattern, where = "(a)-[s]->(b)-[t]->(c)-[u]->(a)", "s.w < t.w AND t.w < u.w AND u.w <= s.w + 5"
    before, after = [(0, 1, 2)], [(0, 1, 2), (10, 11, 12)]
    with Graph(None, spark.read.format("delta").load(str(tmp_path)), lazy=True, driver_memory=0) as graph:
        monkeypatch.setattr(TableStatistics, "collect", collect_and_then_write)
        assert rows(graph.match(pattern, where=where).select("a", "b", "c")) in (before, after)
        report = graph.explain(pattern, where=where, analyze=True).to_dict()
        assert (report["rows"], report["details"]["built"]) == (2, "nothing")


@pytest.mark.versions
@pytest.mark.parametrize("way", ["a folder", "a table", "a view"])
def test_a_lazy_query_does_not_mix_the_flags_of_two_versions(spark, tmp_path, monkeypatch, way):
    def collect_and_then_update(statistics, *more, collect=TableStatistics.collect_rare_vertices):
        collect(statistics, *more)
        monkeypatch.undo()
        spark.sql(f"UPDATE {name} SET risky = id = 3").collect()

    name = f"flags_{way[2:]}"
    accounts = table(spark, [(id_, id_ == 1) for id_ in range(1, 9)], "id long, risky boolean")
    accounts.write.format("delta").saveAsTable(name, path=str(tmp_path / "v"))
    table(spark, [(1, 2), (3, 4)], "src long, dst long").write.format("delta").save(str(tmp_path / "e"))
    spark.sql(f"CREATE OR REPLACE TEMP VIEW seen AS SELECT * FROM {name}").collect()
    edges, vertices = (spark.read.format("delta").load(str(tmp_path / side)) for side in "ev")
    vertices = vertices if way == "a folder" else spark.table(name if way == "a table" else "seen")
    with Graph(vertices, edges, lazy=True, driver_memory=0) as graph:
        monkeypatch.setattr(TableStatistics, "collect_rare_vertices", collect_and_then_update)
        # A Connect client cannot hold a view at one version, and reads it once, after the update. A mix has no row.
        is_read_once = way == "a view" and is_connect(spark)
        assert rows(graph.match("(a)-->(b)", where="a.risky")) == [(3, 4) if is_read_once else (1, 2)]
        monkeypatch.undo()
        spark.sql(f"UPDATE {name} SET risky = id = 3").collect()
        assert rows(graph.match("(a)-->(b)", where="a.risky")) == [(3, 4)]


@pytest.mark.versions
def test_a_path_may_name_a_version(spark, tmp_path):
    for edges in ([(8, 9)], [(1, 2)]):
        table(spark, edges, "src long, dst long").write.format("delta").mode("overwrite").save(str(tmp_path))
    first = f"{tmp_path}@v0"
    for graph in (Graph(None, spark.read.format("delta").load(first)), Graph.read(spark, first, lazy=True)):
        with graph:
            assert rows(graph.match("(a)-->(b)")) == [(8, 9)]


def test_a_restored_store_stops_and_then_loses_nothing_to_a_transaction_that_delta_has_seen(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).define(pattern="(a)-->(b)", output='{ format = "delta", path = "out" }')
    scan.add("1", "1,2,1").run()
    shutil.copytree(tmp_path / "store", tmp_path / "backup")
    lost = scan.add("2", "2,3,2").run()["run_id"]
    shutil.rmtree(tmp_path / "store")
    shutil.copytree(tmp_path / "backup", tmp_path / "store")
    assert "restored from a backup" in scan.add("3", "3,4,3").refusal()
    spark.sql(f"DELETE FROM delta.`{tmp_path}/out` WHERE run_id = '{lost}'").collect()
    assert scan.run()["matches"] == {"paths": 2}
    assert scan.reported(format="delta") == [(1, 2), (2, 3), (3, 4)]


def test_only_a_delta_folder_with_our_mark_is_replaced(spark, stwig, tmp_path):
    (tmp_path / "edges.csv").write_text("src,dst\n1,2\n")
    table(spark, [(7, 8)], "a long, b long").write.format("delta").save(str(tmp_path / "theirs"))
    command = ("match", tmp_path / "edges.csv", "(a)-->(b)", "--overwrite", "--output-format", "delta", "--output")
    assert [stwig(*command, tmp_path / name)[0] for name in ("ours", "ours", "theirs")] == [0, 0, 2]


TRIANGLES = "(a)-[s]->(b)-[t]->(c)-[u]->(a)"


def read_by_and_rows(graph):
    report = graph.explain(TRIANGLES, where="s.w < t.w AND t.w < u.w AND u.w <= s.w + 5", analyze=True).to_dict()
    return report["details"]["edges_read_by"], report["rows"]


@pytest.mark.parametrize(
    "properties",
    [
        pytest.param("delta.enableDeletionVectors = true", id="deleted"),
        pytest.param("delta.columnMapping.mode = 'name'", id="mapped", marks=pytest.mark.thorough),
    ],
)
def test_the_workers_read_a_delta_table_s_own_rows(spark, tmp_path, never_small, properties):
    name, folder = f"read_{tmp_path.name[-8:]}", tmp_path / "a b"
    columns = "(src long, dst long, old long, day string)"
    how = f"USING delta PARTITIONED BY (day) LOCATION '{folder}' TBLPROPERTIES ({properties})"
    spark.sql(f"CREATE TABLE {name} {columns.replace('old', 'old' if 'Mapping' in properties else 'w')} {how}")
    edges = [(start + at, start + (at + 1) % 3, at, day) for start, day in ((0, "a:b%"), (10, None)) for at in range(3)]
    edges += [(start + 100, end + 100, w, day) for start, end, w, day in edges]
    table(spark, edges, columns[1:-1]).coalesce(1).write.insertInto(name)
    spark.sql(f"ALTER TABLE {name} RENAME COLUMN old TO w") if "Mapping" in properties else None
    spark.sql(f"DELETE FROM {name} WHERE src = 101")
    assert bool(list(folder.glob("deletion_vector*"))) == ("Deletion" in properties)
    for graph in (Graph.read(spark, folder, lazy=True), Graph(None, spark.table(name), lazy=True)):
        with graph:
            assert read_by_and_rows(graph) == ("the workers, with Arrow", 3)
            days = graph.match(TRIANGLES, where="s.w = 0 AND s.w < t.w AND t.w < u.w").selectExpr("a", "s.day")
            assert sorted(map(tuple, days.collect())) == [(0, "a:b%"), (10, None), (110, None)]
    with Graph(None, spark.table(name).where("src <> 1"), lazy=True) as graph:
        assert read_by_and_rows(graph) == ("Spark, since the table is not a plain scan of Parquet files", 2)
