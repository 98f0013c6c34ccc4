"""Faults on `local-cluster`, with real executor processes. The rows are the same each time."""

import os
import shutil
import signal
import sys
from itertools import combinations, permutations
from pathlib import Path

import psutil
import pytest
from pyspark import TaskContext, cloudpickle

from stwig_spark import Graph
from stwig_spark.runtime.cluster import ClusterRuntime
from tests.support import sparks
from tests.support.graphs import rows, table

pytestmark = pytest.mark.cluster
cloudpickle.register_pickle_by_value(sys.modules[__name__])
STRATEGIES = ["stwig", "replicated", "colours", "psgl", "spath", "summa"]
PAIRS = [(a, b) for a, b in combinations(range(24), 2) if (a * b + a) % 3]
SQUARE = "(a)-->(b)-->(c)-->(d), (a)-->(d)"
SQUARES = sorted(
    ((a, b, c, d) for a, b, c, d in permutations(range(24), 4) if {(a, b), (b, c), (c, d), (a, d)} <= set(PAIRS)),
    key=repr,
)
CLUSTER = {
    "spark.master": "local-cluster[2,1,1024]",
    "spark.executor.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.locality.wait": "200ms",
    "spark.shuffle.io.maxRetries": "0",
    "spark.deploy.maxExecutorRetries": "-1",
    "spark.stage.maxConsecutiveAttempts": "10",
    "spark.speculation": "true",
    "spark.speculation.quantile": "0.1",
    "spark.speculation.multiplier": "1.1",
    "spark.speculation.efficiency.enabled": "false",
}
# The others recover through the stages and the copies of these.
IN_CI = ("stwig", "replicated", "psgl")
EACH_STRATEGY = [name if name in IN_CI else pytest.param(name, marks=pytest.mark.thorough) for name in STRATEGIES]


@pytest.fixture(scope="module")
def cluster(spark_kind):
    if spark_kind != "classic":
        pytest.skip("local-cluster is for classic Spark")
    with sparks.classic(CLUSTER) as spark:
        yield spark


class Fault:
    """Happens once, in the first task that reaches it."""

    def __init__(self, folder, kills):
        self.mark, self.kills = Path(folder, "happened"), kills

    def happen(self):
        try:
            self.mark.touch(exist_ok=False)
        except FileExistsError:
            return
        if self.kills:
            # The nearest JVM above this worker is its executor, which this test's own cluster started.
            executor = next(parent for parent in psutil.Process().parents() if parent.name() == "java")
            assert "org.apache.spark.executor.CoarseGrainedExecutorBackend" in executor.cmdline()
            os.kill(executor.pid, signal.SIGKILL)
        raise RuntimeError(f"task {TaskContext.get().taskAttemptId()} fails once")

    def in_stages(self, monkeypatch):
        real = ClusterRuntime._job

        def job(runtime, step, *rest, **keywords):
            return real(runtime, lambda task: (self.happen(), step(task))[1], *rest, **keywords)

        monkeypatch.setattr(ClusterRuntime, "_job", job)

    def after_a_batch(self, batches):
        for batch in batches:
            yield batch
            self.happen()


@pytest.fixture(scope="module")
def graph(cluster, tmp_path_factory):
    """An executor dies while it is built, and a task fails while it is indexed."""
    faults = [Fault(tmp_path_factory.mktemp("fault"), kills) for kills in (True, False)]
    plain = Graph(
        None, table(cluster, PAIRS, "src long, dst long"), partitions=4, local_dir=tmp_path_factory.mktemp("mapped")
    )
    with pytest.MonkeyPatch.context() as patch:
        faults[0].in_stages(patch)
        plain.count("(a)")
        faults[1].in_stages(patch)
        signed = plain.with_index("spath")
    with plain, signed, signed.with_index("summa") as indexed:
        assert all(fault.mark.exists() for fault in faults)
        yield indexed


@pytest.mark.parametrize("kills", [True, False], ids=["an executor dies", "a task fails"])
@pytest.mark.parametrize("strategy", EACH_STRATEGY)
def test_during_a_superstep(graph, strategy, kills, tmp_path, monkeypatch):
    fault = Fault(tmp_path, kills)
    fault.in_stages(monkeypatch)
    assert graph.count(SQUARE, strategy=strategy) == len(SQUARES)
    assert fault.mark.exists()


@pytest.mark.parametrize("strategy", EACH_STRATEGY)
def test_while_rows_are_written_and_with_the_mapped_files_gone(cluster, graph, strategy, tmp_path):
    fault, found = Fault(tmp_path, kills=True), graph.match(SQUARE, strategy=strategy)
    found.mapInArrow(fault.after_a_batch, found.schema).write.parquet(str(tmp_path / "rows"))
    assert fault.mark.exists()
    assert rows(cluster.read.parquet(str(tmp_path / "rows"))) == SQUARES
    (mapped,) = Path(graph._state.settings.local_dir).iterdir()
    shutil.rmtree(mapped)
    assert rows(found) == SQUARES
    shutil.rmtree(mapped, ignore_errors=True)
    assert graph.count(SQUARE, strategy=strategy, where="a.id >= 0") == len(SQUARES)
