"""What hosts and platforms do that this machine does not, each acted out."""

import errno
import gc
import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytest
from pyspark.errors import IllegalArgumentException

from stwig_spark import Graph, GraphDataError, failures
from stwig_spark.kernels import cache
from stwig_spark.runtime.scratch import Scratch
from stwig_spark.sources.files.files import Files
from tests.support import sparks
from tests.support.graphs import pairs_graph, rows, table
from tests.support.published import ROOT
from tests.test_stores import FIXTURE, PAYMENTS, payments


@pytest.mark.slow
def test_a_table_is_found_where_a_relative_path_is_an_error(spark):
    table(spark, [(1, 2)], "src long, dst long").createOrReplaceTempView("`bank-transfers`")
    with mock.patch.object(Files, "find", side_effect=IllegalArgumentException("Path must be absolute: bank")):
        with Graph.read(spark, "`bank-transfers`") as graph:
            assert rows(graph.edges) == [(1, 2)]
        with pytest.raises(GraphDataError, match="no file, folder or table"):
            Graph.read(spark, "bank.absent")


def test_a_failed_task_s_file_that_no_commit_marker_names_is_not_read(spark, tmp_path):
    store = Path(shutil.copytree(FIXTURE, tmp_path / "store"))
    for folder in store.glob("data/*/partition=*"):
        added = [file.name for file in folder.glob("part-*")]
        (folder / "_committed_7").write_text(json.dumps({"added": added, "removed": []}))
        (folder / "_started_7").touch()
        (folder / "part-00009-tid-7-failed.parquet").write_bytes(b"PAR1")
    with Graph.load(spark, store) as graph:
        assert payments(graph) == PAYMENTS


def test_scratch_files_need_neither_links_nor_spark_s_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{tmp_path}/sandboxed,{tmp_path}")
    monkeypatch.setattr(os, "link", mock.Mock(side_effect=OSError(errno.EPERM, "no links here")))
    scratch = Scratch("test")
    assert bytes(scratch.write("block", [b"ab", b"c"])) == bytes(scratch.mapped("block")) == b"abc"
    assert [file.name for file in tmp_path.rglob("*")] == ["stwig-test", "block"]
    monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{tmp_path}/sandboxed")
    assert not scratch.folder.is_relative_to(tmp_path)


def test_a_worker_is_left_as_the_user_s_own_functions_expect(spark):
    def state(batches):
        import pyarrow as pa

        list(batches)
        near, far = socket.socketpair()
        far.close()
        with near, suppress(BrokenPipeError):
            near.send(b"the worker lives on")
        found = ("stwig_spark.runtime.worker" in sys.modules, gc.get_freeze_count())
        yield pa.record_batch([[int(value)] for value in found], names=["ours", "frozen"])

    with pairs_graph(spark, [(1, 2)]) as graph:
        graph.match("(a)-->(b)", strategy="stwig").collect()
        workers = spark.range(0, 8, 1, 8).mapInArrow(state, "ours long, frozen long").collect()
    assert {row.frozen for row in workers if row.ours} == {0}


@pytest.mark.parametrize(
    ("report", "said"),
    [
        (
            "org.apache.spark.SparkException: Job aborted due to stage failure: ResultStage 3 has failed. Most recent "
            "failure reason:\norg.apache.spark.shuffle.FetchFailedException\n\tat a.B.c(B.java:1)\n"
            "Caused by: java.io.IOException: Failed to connect to host:7\n\tat a.B.d(B.java:2)",
            "Job aborted due to stage failure: ResultStage 3 has failed. Most recent failure reason: "
            "FetchFailedException; caused by IOException: Failed to connect to host:7",
        ),
        (
            "An error occurred while calling o1.save.\n: java.util.concurrent.ExecutionException: Boxed Exception\n"
            "\tat a.B.c(B.java:1)\nCaused by: java.lang.NoSuchMethodError: 'void a.B.<init>(int)'\n\tat a.B.d()",
            "ExecutionException: Boxed Exception; caused by NoSuchMethodError: 'void a.B.<init>(int)'",
        ),
        ("a.SparkException: Cannot read x. Details:\n\tat a.B.c(B.java:1)", "Cannot read x. Details:"),
        (
            "[PATH_NOT_FOUND] Path does not exist: x. SQLSTATE: 42K03\n'Project",
            "[PATH_NOT_FOUND] Path does not exist: x.",
        ),
    ],
)
def test_a_message_keeps_the_root_cause(report, said):
    assert failures.explanation(Exception(report)) == said


@pytest.mark.portable
def test_the_root_cause_is_found_in_what_spark_really_raises(spark, spark_kind, tmp_path):
    if spark_kind != "classic" and spark.version < "4":
        pytest.skip("this server cuts a stack trace short before its causes")
    (tmp_path / "edges.json.gz").write_text("not gzip")
    with pytest.raises(Exception, match=r"(EOF|IO)Exception: ") as caught:
        Graph(None, spark.read.json(str(tmp_path), "src long, dst long")).count("(a)")
    assert "\n" not in str(caught.value)


# The kernels are replaced by one that is quick to compile; what is tested is the cache around them.
ONE_KERNEL = """
import sys
import numpy as np
from stwig_spark import kernels
{before}
from stwig_spark.kernels import compiler, keys
kernels._MODULES, compiler.KERNELS[:] = (), [keys.locate_keys]
found = np.empty(1, np.int64)
keys.locate_keys(np.array([5, 7]), np.array([0, 1], np.int32), np.array([7]), found)
print(found[0], len(keys.locate_keys.dispatcher.stats.cache_misses))
"""


def started_on_a_host(folder, before=""):
    command = [sys.executable, "-c", ONE_KERNEL.format(before=before)]
    environment = os.environ | {"STWIG_CACHE_DIR": str(folder)}
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_a_host_s_workers_compile_once_between_them_and_say_so(tmp_path):
    outputs = sorted(worker.communicate() for worker in [started_on_a_host(tmp_path) for _ in range(3)])
    assert [(found, "compiling" in said) for found, said in outputs] == [("1 0\n", False)] * 2 + [("1 1\n", True)]


def test_a_host_takes_the_driver_s_kernels_only_if_its_processor_is_the_same(tmp_path):
    sent = f"sys.path.append({str(cache.archive().parent)!r})"
    other = f"{sent}; import os; os.environ['NUMBA_CPU_NAME'] = 'generic'"
    workers = [started_on_a_host(tmp_path, before) for before in (sent, other)]
    assert [worker.communicate()[0] for worker in workers] == ["1 0\n", "1 1\n"]


def test_the_kernels_compile_and_are_cached_without_numba_s_insides(tmp_path):
    before = "import numba.core.caching; del numba.core.caching._CacheLocator"
    before += "; from stwig_spark.kernels import numba_insides; numba_insides.if_known = lambda **_: {}"
    assert [started_on_a_host(tmp_path, before).communicate()[0] for _ in range(2)] == ["1 1\n", "1 0\n"]


@pytest.mark.install
def test_the_cluster_settings_work_under_a_long_temporary_folder_and_an_early_stop_is_quiet(tmp_path):
    (long := tmp_path / ("container_" * 12)).mkdir()
    (job := tmp_path / "job.py").write_text(
        "from pyspark.sql import SparkSession\n"
        "from stwig_spark import Graph\n"
        "edges = SparkSession.builder.getOrCreate().range(300_000).selectExpr('id AS src', 'id % 1000 AS dst')\n"
        "graph = Graph(None, edges)\n"
        "print(len(graph.match('(a)-->(b)<--(c)').take(1)), len(graph.edges.take(1)), graph.count('(a)'))\n"
    )
    settings = {"spark.driver.host": "127.0.0.1", "spark.ui.enabled": "false", "spark.driver.memory": "1g"}
    flags = ["--properties-file", ROOT / "conf" / "cluster.conf", "--master", "local[2]", *sparks.conf_flags(settings)]
    java = ["--driver-java-options", f"-Djava.io.tmpdir={long} -XX:TieredStopAtLevel=1"]
    done = subprocess.run([sparks.SPARK_SUBMIT, *flags, *java, job], capture_output=True, text=True, cwd=tmp_path)
    said = done.stdout + done.stderr
    assert ("1 1 300000\n" in said, "BrokenPipeError" in said) == (True, False), said[-3000:]
