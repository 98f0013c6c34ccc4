"""A long life in a notebook: pictures, progress, and nothing left behind."""

import gc
import io
import os
import re
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import pytest
from py4j.protocol import Py4JError

from stwig_spark import Graph, GraphDataError, Pattern, StwigError, progress
from stwig_spark.errors import StwigWarning
from stwig_spark.runtime import connect
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.scratch import BROADCAST_FILES_KEPT
from stwig_spark.settings import Settings
from tests.support.graphs import pairs_graph, rows, table
from tests.support.standalone import eventually

pytestmark = pytest.mark.slow

MARKUP = "<script>alert('$x$')</script>"
TRIANGLE = "(a)--(b)--(c)--(a)"


def test_pictures_keep_labels_as_text_and_need_no_network(spark):
    vertices = table(spark, [("<b>", MARKUP), ("y", "B")], "id string, label string")
    pattern = Pattern.parse(f"(a:`{MARKUP}`)-[e]->(b), !(b)-->(a)")
    with Graph(vertices, table(spark, [("<b>", "y")], "src string, dst string")) as graph:
        for shown in (graph, pattern, graph.explain(pattern, analyze=True), graph.draw(pattern)):
            page = ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")
            assert MARKUP in "".join(page.itertext())
            assert not [tag for tag in page.iter() if tag.tag.endswith("script") or {"src", "href"} & tag.attrib.keys()]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_and_not_in_a_log(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    with progress.progress("stwig: explore 2/4"):
        time.sleep(0.3)
    assert ("stwig: explore 2/4" in stream.getvalue()) == is_terminal


def test_progress_shows_the_share_of_a_job_s_tasks_that_are_done(spark, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.05)
    slow = spark.range(0, 8, 1, 8).selectExpr("java_method('java.lang.Thread', 'sleep', 300L)")
    with runtime_for(spark, Settings(), idle=True).running("search"):
        slow.collect()
    assert re.search(r"stwig: search \([1-9]\d%, \d+ s\)", stream.getvalue())


def test_spark_jobs_have_names(spark):
    with pairs_graph(spark, [(1, 2), (2, 3), (3, 4)]) as graph:
        graph.explain("(a)-->(b)-->(c)-->(d)", strategy="stwig", analyze=True)
    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
    jobs = spark.sparkContext._jsc.sc().statusStore().jobsList(None)
    assert "Some(stwig: explore 1-2/2)" in {jobs.apply(at).description().toString() for at in range(10)}


@pytest.mark.parametrize(
    ("failure", "times", "starts"),
    [
        ("failed 1 times: java.net.SocketException: Socket is closed", 3, 4),
        ("failed 1 times: java.nio.channels.CancelledKeyException", 100, 9),
        ("failed 4 times: java.net.SocketException: Socket is closed", 1, 1),
        ("failed 1 times: java.lang.ArithmeticException: / by zero", 1, 1),
    ],
)
def test_only_a_job_that_met_a_closed_worker_starts_again_and_not_for_ever(spark, failure, times, starts):
    """An interrupt leaves such a worker on Spark 3.5, and on Spark 4.1 only now and then."""
    started = []

    def job():
        started.append(True)
        if len(started) <= times:
            raise Py4JError(f"SparkException: Task 0 in stage 1.0 {failure}")

    with pytest.raises(StwigError, match="failed during search") if starts <= times else nullcontext():
        runtime_for(spark, Settings(), idle=True).run("search", job)
    assert len(started) == starts


def test_an_astronomical_listing_gets_a_warning(spark):
    with (
        pairs_graph(spark, [(0, leaf) for leaf in range(1, 2000)]) as graph,
        pytest.warns(StwigWarning, match="`count`, a `limit`, or `unique=True`"),
    ):
        graph.match(", ".join(f"(hub)--(v{leaf})" for leaf in range(8)))


def test_spark_may_compute_any_of_a_graph_s_data_again(spark):
    """If it took some for indeterminate, it would fail a job that loses an executor, and not run it again."""
    before = _cached(spark)
    with pairs_graph(spark, list(combinations(range(5), 2))) as graph:
        assert graph.count(TRIANGLE, strategy="psgl") == 60
        kept = spark.sparkContext._jsc.getPersistentRDDs()
        levels = [kept[number].rdd().outputDeterministicLevel().toString() for number in _cached(spark) - before]
    assert levels
    assert "INDETERMINATE" not in levels


def _cached(spark):
    return set(spark.sparkContext._jsc.getPersistentRDDs().keySet().toArray())


def test_queries_do_not_pile_up_and_close_or_an_error_leaves_nothing(spark, tmp_path):
    before = _cached(spark)
    with pairs_graph(spark, list(combinations(range(5), 2)), local_dir=tmp_path) as graph:
        assert graph.count(TRIANGLE, strategy="stwig") == 60
        files, cached = len(list(tmp_path.rglob("*"))), len(_cached(spark))
        assert graph.count(TRIANGLE, strategy="psgl") == graph.match(TRIANGLE, strategy="replicated").count() == 60
        assert len(list(tmp_path.rglob("*"))) <= files + BROADCAST_FILES_KEPT
        assert len(_cached(spark)) <= cached + 1
        objects = []
        for _ in range(2):
            for seed in range(100):
                graph.count(TRIANGLE, seeds={"a": [seed]})
            gc.collect()
            objects.append(len(gc.get_objects()))
        assert objects[1] - objects[0] < 100
        broadcasts = [entry.in_java.get() for entry in graph._state.runtime._broadcasts._entries]
    assert [item.isValid() for item in broadcasts if item is not None][-1:] == [False]
    repeated = table(spark, [(1,), (1,)], "id long")
    with pytest.raises(GraphDataError):
        Graph(repeated, repeated.selectExpr("id AS src", "id AS dst"), local_dir=tmp_path).count("(a)")
    assert (list(tmp_path.iterdir()), _cached(spark)) == ([], before)


def test_broadcast_and_shuffle_files_do_not_pile_up(spark):
    context = spark.sparkContext

    def shuffles():
        return {int(file.name.split("_")[1]) for file in Path(spark.conf.get("spark.local.dir")).rglob("shuffle_*")}

    def files():
        return set(os.listdir(context._temp_dir))

    before = files()
    graph = pairs_graph(spark, [(0, 1)], partitions=2)
    for number in range(1, 6):
        with graph:
            graph = graph.append(edges=table(spark, [(number, number + 1)], "src long, dst long"))
    with graph:
        for _ in range(6):
            assert graph.count("(a)-->(b)", strategy="replicated") == 6
        gc.collect()
        assert graph.match("(a)-->(b)", strategy="replicated").count() == 6
        assert len(files() - before) <= 4
        ours = shuffles() & set(graph._state.runtime._shuffles)
    assert (files() - before, len(ours) > 5) == (set(), True)
    eventually(lambda: not ours & shuffles(), seconds=10)


@pytest.mark.portable
def test_an_unwritable_scratch_folder_gets_a_clear_error(spark, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StwigError, match=r"cannot write to the scratch folder .*local_dir"):
        pairs_graph(spark, [(1, 2)], local_dir=tmp_path / "file").count("(a)")


@pytest.mark.portable
def test_large_shared_values_and_work_dir(spark, spark_kind, tmp_path, monkeypatch):
    monkeypatch.setattr(connect, "INLINE_BYTES", 0)
    monkeypatch.setattr(connect, "CLIENT_BYTES", 0)
    pairs = [(n, n + 1) for n in range(3000)]
    if spark_kind == "serverless":
        with pytest.raises(StwigError, match="Pass work_dir="):
            pairs_graph(spark, pairs).count("(a)")
    (tmp_path / "theirs.txt").touch()
    with pairs_graph(spark, pairs, work_dir=tmp_path) as graph:
        assert set(rows(graph.match("(a)-->(b)", strategy="replicated"))) == set(pairs)
        assert len(list(tmp_path.iterdir())) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["theirs.txt"]


def test_a_second_process_compiles_nothing_and_a_worker_imports_little():
    script = """
import sys
from stwig_spark import kernels
from stwig_spark.execution import drain
from stwig_spark.execution.placements import colours, driver, frontiers, host_copy, slices, stwig, summa
from stwig_spark.kernels.compiler import KERNELS
print(len(KERNELS) > 10, sum(len(kernel.load().stats.cache_misses) for kernel in KERNELS))
print([name for name in ("pyspark", "sqlglot", "pydantic", "typer", "rich") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True 0\n[]\n"
