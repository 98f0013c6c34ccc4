"""`--output` and `--output-table` replace results, and nothing else."""

import uuid
from unittest import mock

import pytest

from stwig_spark.runtime import sessions
from tests.support.graphs import rows, table

PATH = "(a)-->(b)-->(c)"


@pytest.fixture
def edges(spark, tmp_path):
    table(spark, [(1, 2), (2, 3)], "src long, dst long").write.parquet(str(tmp_path / "data" / "edges"))
    return tmp_path / "data" / "edges"


def refusal(stwig, *arguments):
    status, _, said = stwig("match", *arguments, "--overwrite")
    assert status == 2, said
    return said


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_no_input_is_replaced_however_it_is_named(spark, stwig, edges, tmp_path):
    (tmp_path / "link").symlink_to(edges)
    (text := tmp_path / "edges.csv").write_text("src,dst\n1,2\n")
    (seeds := tmp_path / "seeds.csv").write_text("1\n")
    spark.read.parquet(str(edges)).createOrReplaceTempView("edge_view")
    before = contents(tmp_path)
    for source, output, *more in (
        (edges, edges),
        (edges, edges.parent),
        (tmp_path / "link", f"file://{edges}/"),
        (f"{edges}/*.parquet", tmp_path / "link"),
        ("edge_view", edges),
        (text, text),
        (text, seeds, "--seeds", f"a=@{seeds}"),
    ):
        assert "holds the input" in refusal(stwig, source, PATH, "--output", output, *more)
    assert contents(tmp_path) == before


def test_only_a_folder_with_our_mark_is_replaced(spark, stwig, edges, tmp_path):
    for name, columns in (("ids", "a long, b long, c long"), ("names", "a string, b string, c string")):
        table(spark, [(7, 8, 9)], "a long, b long, c long").to(table(spark, [], columns).schema).write.parquet(
            str(tmp_path / name)
        )
        before = contents(tmp_path / name)
        assert "lacks our mark" in refusal(stwig, edges, PATH, "--output", tmp_path / name)
        assert contents(tmp_path / name) == before
    for pattern in ("(src)-->()-->(dst)", PATH):
        assert stwig("match", edges, pattern, "--output", tmp_path / "ours", "--overwrite")[0] == 0
    assert rows(spark.read.parquet(str(tmp_path / "ours"))) == [(1, 2, 3)]


@pytest.mark.slow
def test_a_store_is_built_over_itself_but_is_no_place_for_results(stwig, edges, tmp_path):
    store = tmp_path / "store"
    assert stwig("build", edges, store)[0] == stwig("build", store, store, "--overwrite")[0] == 0
    for output in (store, next(store.glob("data/*/partition=0"))):
        assert "holds the input" in refusal(stwig, store, PATH, "--output", output)
    assert stwig("match", store, PATH, "--count")[:2] == (0, "1\n")


@pytest.mark.parametrize(
    "setting", [("spark.submit.deployMode", "cluster"), ("spark.kubernetes.submitInDriver", "true")]
)
def test_in_cluster_deploy_mode_a_csv_needs_a_scheme(stwig, edges, tmp_path, setting):
    with mock.patch.object(sessions, "read_setting", lambda _, name: dict([setting]).get(name)):
        assert "driver's container" in refusal(stwig, edges, PATH, "--output", tmp_path / "x.csv")
        assert stwig("match", edges, PATH, "--output", f"file:{tmp_path}/x.csv")[0] == 0
    assert (tmp_path / "x.csv").read_text() == "a,b,c\n1,2,3\n"


@pytest.mark.portable
def test_a_table_takes_results_and_only_such_a_table_is_replaced(spark, stwig, edges):
    found, source = (f"{name}_{uuid.uuid4().hex}" for name in ("found", "source"))
    spark.read.parquet(str(edges)).write.saveAsTable(source)
    assert stwig("match", source, "(a)-->(b)", "--output-table", f"`default`.{found}")[0] == 0
    assert "pass --overwrite" in stwig("match", source, PATH, "--output-table", found)[2]
    assert stwig("match", source, PATH, "--output-table", found, "--overwrite")[0] == 0
    assert rows(spark.table(found)) == [(1, 2, 3)]
    for graph, name, cause in (
        (source, source, "holds the input"),
        (edges, source, "is no result"),
        (edges, "frad.p", "no schema frad"),
        (edges, "x; DROP TABLE y", "not a table's name"),
    ):
        assert cause in refusal(stwig, graph, PATH, "--output-table", name)
    assert spark.table(source).count() == 2
