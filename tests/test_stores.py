"""Saving, loading, appending and compacting, and what a damaged or contested store gets."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, StwigError
from stwig_spark.errors import StwigWarning
from stwig_spark.sources.files.discovery import identify
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.opening import commit_graph, opened_graph, store_at
from stwig_spark.storage import documents
from stwig_spark.storage.blocks import segments
from stwig_spark.storage.commits import CommitLog
from tests.support.exports import written
from tests.support.graphs import pairs_graph, rows, table

FIXTURE = Path(__file__).parent / "fixtures" / "format-1" / "store"
PAYMENTS = [("ann", "bob", 10.5), ("bob", "café", 7.0), ("café", "ann", 3.25), ("café", "dee", 1.0)]


def payments(graph, **options):
    return rows(graph.match("(a)-[t:PAID]->(b)", **options).select("a", "b", "t.amount"))


@pytest.fixture
def store(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "a [copy] é"))


@pytest.mark.portable
def test_a_store_of_format_1_opens_whole_under_another_path(spark, store):
    with Graph.load(spark, store) as graph:
        assert payments(graph) == PAYMENTS
        assert rows(graph.vertices) == [
            ("ann", "Account", 1),
            ("bob", "Account", 2),
            ("café", "Shop", 3),
            ("dee", None, None),
        ]
        for strategy in ("spath", "summa"):
            assert rows(graph.match("(a:Account)-->(b:Shop)-->(c:Account)", strategy=strategy)) == [
                ("bob", "café", "ann")
            ]


@pytest.mark.portable
@pytest.mark.slow
def test_appending_leaves_the_old_graph_and_its_store_as_they_were(spark, tmp_path):
    with pairs_graph(spark, [(1, 2), (2, 3)]) as graph:
        graph.save(tmp_path / "store")
    files = sorted(tmp_path.rglob("*"))
    with Graph.load(spark, tmp_path / "store") as old:
        new = old.append(edges=table(spark, [(3, 1), (3, 4)], "src int, dst int"))
        assert rows(old.match("(a)-->(b)")) == [(1, 2), (2, 3)]
    with new:
        assert rows(new.match("(a)-->(b)", strategy="stwig")) == [(1, 2), (2, 3), (3, 1), (3, 4)]
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.portable
def test_graphs_close_in_any_order_after_their_segments_are_merged(spark):
    with pairs_graph(spark, [(1, 2), (2, 3), (3, 1)]) as old:
        assert old.match("(a)--(b)--(c)--(a)", strategy="psgl").count() == 6
        new = old.append(edges=table(spark, [(3, 4), (4, 5), (5, 6)], "src long, dst long"))
    with new:
        assert (len(new._state.built.segments), new.count("(a)-->(b)")) == (1, 6)


@pytest.mark.slow
def test_an_append_sets_indexes_aside_and_checks_its_batch(spark, store):
    with Graph.load(spark, store) as graph:
        with pytest.warns(StwigWarning, match="stale"), graph.append(edges=graph.edges.limit(1)) as new:
            assert new.count("(a)-[t]->(b)") == 5
            with pytest.raises(StwigError, match="needs its index"):
                new.count("(a)", strategy="spath")
            with pytest.raises(GraphDataError, match="appears more than once"):
                new.append(vertices=graph.vertices.limit(1))
        with pytest.raises(GraphDataError, match="but these have 'src', 'dst'"):
            graph.append(edges=graph.edges.select("src", "dst"))
        with pytest.raises(StwigError, match="use a radius of at most 8"):
            graph.with_index("spath", radius=50)


@pytest.mark.slow
def test_the_commands_build_append_and_compact_under_a_running_reader(spark, stwig, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "VERTEX_INDEX_BYTES", 0)
    monkeypatch.setattr("stwig_spark.storage.store.VERTEX_INDEX_BYTES", 0)
    (tmp_path / "day1.csv").write_text("src,dst,w\n" + "".join(f"{n},{n + 1},0.5\n" for n in range(20)))
    (tmp_path / "day2.csv").write_text("src,dst,w\n20,0,1\n")
    store = tmp_path / "store"
    assert stwig("build", tmp_path / "day1.csv", store)[0] == 0
    first = {path: path.stat().st_mtime_ns for path in (store / "data").rglob("*.parquet")}
    assert stwig("append", store, tmp_path / "day2.csv")[0] == 0
    assert {path: path.stat().st_mtime_ns for path in first} == first
    with Graph.load(spark, store) as reader:
        assert len(reader._state.built.segments) == 2
        assert stwig("compact", store)[0] == 0
        assert reader.match("(a)-->(b)", strategy="stwig").count() == 21
    assert stwig("compact", store, "--keep-hours", 0)[0] == 0
    assert not any(path.exists() for path in first)
    assert stwig("match", store, "(a)-[e]->(b)", "--where", "e.w > 0.7")[:2] == (
        0,
        "a,e.src,e.dst,e.w,b\n20,20,0,1.0,0\n",
    )


@pytest.mark.slow
def test_save_overwrites_only_a_store_and_only_when_asked(spark, store, tmp_path):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis.txt").write_text("years of work")
    with pairs_graph(spark, [(1, 2)]) as graph:
        with pytest.raises(StwigError, match="overwrite=True"):
            graph.save(store)
        for path in (tmp_path / "papers", tmp_path / "papers" / "thesis.txt"):
            with pytest.raises(StwigError, match="is not a store"):
                graph.save(path, overwrite=True)
        graph.save(store, overwrite=True)
    assert [path.read_text() for path in (tmp_path / "papers").iterdir()] == ["years of work"]
    with Graph.read(spark, store) as graph:
        assert rows(graph.edges) == [(1, 2)]


def test_a_write_that_stops_half_way_is_not_visible(spark, store, monkeypatch):
    with pairs_graph(spark, [(1, 2)]) as graph, monkeypatch.context() as patch:
        patch.setattr(documents, "write_document", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            graph.save(store, overwrite=True)
    with Graph.load(spark, store) as graph:
        assert payments(graph) == PAYMENTS


def test_of_two_writers_one_wins_and_the_other_is_told(spark, store):
    opened = store_at(spark, store, {})
    version = opened.require_latest()
    with closing(opened_graph(opened, version)) as state:
        commit_graph(state, opened, version)
        with pytest.raises(StwigError, match="another writer committed version 2"):
            commit_graph(state, opened, version)


def test_racing_writers_agree_on_one_proposal(spark, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        decided = set(pool.map(lambda proposal: CommitLog(spark, str(tmp_path)).decide(1, proposal), "abc"))
    assert decided in ({"a"}, {"b"}, {"c"})


def _manifest(store):
    return next(store.glob("commits/*/final-*/part-*"))


def _block(store):
    return next(store.glob("data/*/partition=1/*.parquet"))


def _flip_a_bit(path):
    parts = pq.ParquetFile(path).read()
    runs = parts["data"].to_pylist()
    runs[0] = runs[0][:-1] + bytes([runs[0][-1] ^ 1])
    pq.write_table(parts.set_column(1, "data", pa.array(runs)), path)


def _truncate(path):
    path.write_bytes(path.read_bytes()[:200])


@pytest.mark.parametrize(
    ("find", "damage", "cause"),
    [
        (_block, _flip_a_bit, "partition=1.*checksum"),
        pytest.param(_block, _truncate, "partition=1.*truncated", marks=pytest.mark.portable),
        (_block, Path.unlink, "partition=1.*missing"),
        (_manifest, _truncate, "final-.*truncated"),
        (_manifest, lambda path: path.write_text(path.read_text().replace("Shop", "Ship")), "final-.*checksum"),
        (_manifest, lambda path: path.write_text(json.dumps({"stwig_store": 99})), "final-.*version 99.*upgrade"),
    ],
)
def test_a_damaged_or_newer_store_is_refused_with_the_file_and_the_cause(spark, store, find, damage, cause):
    damage(find(store))
    with pytest.raises(GraphDataError, match=cause):
        Graph.load(spark, store)


@pytest.mark.parametrize(("first", "last"), [(2, 365), (995, 1000), (1234, 1299)])
def test_finding_the_last_version_lists_few_of_the_others(spark, store, first, last):
    (commit,) = store.glob("commits/*")
    for version in range(first, last + 1):
        shutil.copytree(commit, commit.with_name(f"{version:010}"))
    (commit.with_name(f"{last + 1:010}") / f"claim-000001-{'a' * 16}").mkdir(parents=True)
    opened, scheduler = store_at(spark, store, {}), spark.sparkContext._jsc.sc().dagScheduler()
    jobs = scheduler.numTotalJobs()
    assert opened.latest_for_writing().number == last
    assert identify(Files(spark), store, ReadOptions()).format == "store"
    # Spark lists more than 32 folders in a job, with a task for each. The one job here reads the manifest.
    assert scheduler.numTotalJobs() - jobs == 1


def test_a_store_of_format_4_opens_whole_and_knows_its_appends(spark, stwig, tmp_path):
    store = shutil.copytree(FIXTURE.parents[1] / "format-4" / "store", tmp_path / "store")
    (tmp_path / "renamed.csv").write_text("src,dst\n2,3\n")
    assert "already taken in" in stwig("append", store, tmp_path / "renamed.csv")[2]
    with Graph.load(spark, store) as graph:
        assert rows(graph.edges) == [(1, 2), (2, 3)]


@pytest.mark.slow
def test_a_retried_append_is_refused(spark, stwig, tmp_path):
    def append(files, path, *flags):
        status, _, said = stwig("append", store, written(tmp_path, files) / path, *flags)
        return "refused" if "already taken in" in said else status

    store = tmp_path / "store"
    with pairs_graph(spark, [(1, 2)]) as graph:
        graph.save(store)
    assert append({"in/a é.csv": "src,dst\n2,3\n"}, "in") == 0
    assert append({"in/a é.csv": "src,dst\n2,3\n", "in/b.csv": "src,dst\n3,4\n"}, "in") == "refused"
    assert append({"in/a é.csv": "src,dst\n2,4\n"}, "in/a é.csv") == 0
    assert stwig("compact", store)[0] == stwig("build", store, store, "--overwrite", "--index", "summa")[0] == 0
    assert append({}, "in/a é.csv") == "refused"
    assert append({}, "in/a é.csv", "--again") == 0
    with Graph.load(spark, store) as graph:
        assert rows(graph.edges) == [(1, 2), (2, 3), (2, 4), (2, 4)]
