"""Every committed file below a path is read once, with its partitions, and no other."""

import datetime
import io
import json
import warnings

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, run_scan
from stwig_spark.errors import StwigWarning
from stwig_spark.settings import Settings
from tests.support.exports import graph_of, tables, written
from tests.support.graphs import rows, tuned_lazy

pytestmark = pytest.mark.slow
DAY = datetime.date(2026, 1, 1)


def content(name, records):
    if name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(records), data := io.BytesIO())
        return data.getvalue()
    frame = pd.DataFrame(records)
    return frame.to_csv(index=False) if name.endswith(".csv") else frame.to_json(orient="records", lines=True)


def lake(folder, format, files):
    return written(folder, {f"{name}.{format}": content(f".{format}", file) for name, file in files.items()})


def edge(src, dst, **more):
    return [{"src": src, "dst": dst, **more}]


LAYOUTS = {  # the files, what to read below the folder, and the rows
    "a late folder": ({"d1": edge(1, 2), "late/d2": edge(2, 3)}, "", [(1, 2), (2, 3)]),
    "a folder a day": ({"2026/01/01/a": edge(1, 2), "2026/01/02/a": edge(2, 3)}, "", [(1, 2), (2, 3)]),
    "ids as partitions": (
        {"src=001/a": [{"dst": "002"}], "src=002/a": [{"dst": "1"}]},
        "",
        [("001", "002"), ("002", "1")],
    ),
    "a glob": ({"day=2026-01-01/a": edge(1, 2), "old/a": edge(7, 8)}, "day=*", [(1, 2, DAY)]),
    "labels and codes": (
        {
            "label=01/zip=NA/a": edge(1, 2),
            "label=1/zip=__HIVE_DEFAULT_PARTITION__/a": edge(2, 3),
            "label=1/zip=a%3Ab c+/a": edge(3, 4),
        },
        "",
        [(1, 2, "01", "NA"), (2, 3, "1", None), (3, 4, "1", "a:b c+")],
    ),
    "partitions at several depths": (
        {"a": edge(1, 2), "eu/kind=a%3Ab c+/x/a": edge(2, 3), "kind=007/a": edge(3, 4)},
        "",
        [(1, 2, None), (2, 3, "a:b c+"), (3, 4, "007")],
    ),
}


def in_order(edges):
    return rows(edges.select("src", "dst", *(name for name in edges.columns if name not in ("src", "dst"))))


@pytest.mark.parametrize("format", ["parquet", "csv", "json"])
@pytest.mark.parametrize(
    "layout", [pytest.param(layout, marks=[pytest.mark.portable] * ("depths" in layout)) for layout in LAYOUTS]
)
def test_every_file_is_read_with_its_partitions(spark, tmp_path, layout, format):
    files, below, expected = LAYOUTS[layout]
    assert in_order(tables(spark, lake(tmp_path, format, files) / below)[1]) == expected


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_workers_read_the_same_rows_themselves(spark, tmp_path, layout):
    files, below, expected = LAYOUTS[layout]
    with tuned_lazy(
        Graph.read(spark, lake(tmp_path, "parquet", files) / below, lazy=True), Settings(driver_memory=1 << 12)
    ) as graph:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StwigWarning)
            assert in_order(graph.match("(a)-[e]->(b)").select("e.*")) == expected
        assert ("with Arrow" in str(graph.explain("(a)-->(b)"))) is True


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_debris_and_what_a_writer_did_not_commit_are_left_out(spark, tmp_path, capfd, format):
    good = {"stream/day=1/part-a": edge(1, 2), "job/part-0-tid-1-a": edge(2, 3)}
    bad = ["stream/day=1/part-b", "job/part-0-tid-2-a", "job/part-0-tid-0-a", "_temporary/0/a", "_old", "job/a.tmp"]
    lake(tmp_path, format, good | dict.fromkeys(bad, edge(8, 9)))
    entry = json.dumps({"path": f"s3a://moved/out/day=1/part-a.{format}", "action": "add"})
    commit = json.dumps({"added": [f"part-0-tid-1-a.{format}"], "removed": [f"part-0-tid-0-a.{format}"]})
    written(tmp_path, {"stream/_spark_metadata/0": f"v1\n{entry}", "job/_committed_1": commit, "job/_started_2": ""})
    (tmp_path / "latest").symlink_to(tmp_path / "job")
    assert rows(tables(spark, tmp_path)[1].select("src", "dst")) == [(1, 2), (2, 3)]
    said = capfd.readouterr().err
    assert all(name in said for name in (f"part-b.{format}", f"_old.{format}", f"a.tmp.{format}", "'latest'"))
    assert rows(tables(spark, tmp_path / "[_s]t*")[1].select("src", "dst")) == [(1, 2)]


@pytest.mark.parametrize("format", ["parquet", "csv", "json"])
@pytest.mark.parametrize("others", [{"id": "x", "label": "A"}, {"name": "ann", "city": "Paris"}])
def test_a_folder_of_unlike_files_is_not_one_table(spark, tmp_path, format, others):
    with pytest.raises(GraphDataError, match=rf"nodes\.{format}.* not one table"):
        tables(spark, lake(tmp_path, format, {"edges": edge("x", "y"), "nodes": [others]}))


def test_parts_may_spell_their_header_otherwise_or_have_none(spark, tmp_path):
    written(tmp_path, {"part1.csv": "src,dst\nx,y\n", "part2.csv": '"SRC","DST"\ny,z\n', "part3.csv": "z,w\n"})
    assert rows(tables(spark, tmp_path)[1]) == [("x", "y"), ("y", "z"), ("z", "w")]


@pytest.mark.portable
@pytest.mark.parametrize(
    ("log", "folder", "kind"),
    [
        ("_delta_log/0.json", "day=1", "Delta"),
        (".hoodie/hoodie.properties", "2026/01", "Hudi"),
        ("metadata/v1.metadata.json", "data/day=1", "Iceberg"),
    ],
)
def test_no_way_in_reads_the_files_of_a_lake_table(spark, tmp_path, log, folder, kind):
    files = {f"lake/t/{folder}/a": edge(1, 2), **{f"lake/other{at}/a": edge(1, 2) for at in range(5)}}
    written(lake(tmp_path, "parquet", files), {f"lake/t/{log}": "{}"})
    refusal = pytest.raises(GraphDataError, match=f"has files of the {kind} table .*/lake/t,")
    for path in ("lake", f"lake/t/{folder}", f"lake/t/{folder}/a.parquet", "lake/t/*", "lake/t"):
        with refusal:
            tables(spark, tmp_path / path, format="parquet")
    watch = {"pattern": "(a)-->(b)", "output": {"path": tmp_path / "out"}}
    source = {"edges": tmp_path / "lake/t" / folder, "key": "src"}
    with refusal:
        run_scan(spark, {"store": tmp_path / "store", "source": source, "patterns": {"all": watch}})
    assert tables(spark, tmp_path / "lake/other*")[1].count() == 5


def test_a_column_that_some_files_lack_gets_a_warning_where_it_is_used(spark, tmp_path):
    with graph_of(spark, lake(tmp_path, "parquet", {"d1": edge(1, 2), "d2": edge(2, 3, fee=5)})) as graph:
        with warnings.catch_warnings():
            warnings.simplefilter("error", StwigWarning)
            assert graph.count("(a)-->(b)") == 2
        with pytest.warns(StwigWarning, match=r"such as d1\.parquet, have no column 'fee'"):
            assert graph.count("(a)-[e]->(b)", where="e.fee > 1") == 1


@pytest.mark.portable
def test_times_in_nanoseconds(spark, tmp_path):
    times = pa.array([-1, 1_767_225_600_000_001_999], pa.timestamp("ns"))
    columns = {
        "src": [1, 2],
        "dst": pa.array([2, 3], pa.uint8()),
        "local": times,
        "instant": times.cast(pa.timestamp("ns", "UTC")),
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", version="2.6")
    edges = tables(spark, tmp_path)[1].selectExpr("CAST(local AS STRING)", "unix_micros(instant)")
    assert rows(edges) == [("1969-12-31 23:59:59.999999", -1), ("2026-01-01 00:00:00.000001", 1_767_225_600_000_001)]
    pq.write_table(
        pa.table({**columns, "local": pa.array([[0], [1]], pa.list_(pa.timestamp("ns")))}),
        tmp_path / "a.parquet",
        version="2.6",
    )
    with pytest.raises(GraphDataError, match=r"column 'local'.*coerce_timestamps"):
        tables(spark, tmp_path)
