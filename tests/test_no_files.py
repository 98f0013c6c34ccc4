"""A worker under one cap for its memory and its files together, as on serverless compute."""

from contextlib import contextmanager, suppress

import psutil
import pytest

from benchmarks.timing import watched, worker_memory
from stwig_spark import Graph
from tests.support import sparks

pytestmark = pytest.mark.cluster
CAP, EDGES = 512 << 20, 300_000


@contextmanager
def file_sizes(folder):
    """What the folder holds, now and again, with the files that a worker has open or mapped but has unlinked."""
    sizes = [0]

    def watch(done):
        while not done.wait(0.2):
            with suppress(OSError, psutil.Error):
                named = sum(file.stat().st_size for file in folder.rglob("stwig-*/*"))
                workers = [child for child in psutil.Process().children(True) if child.name().startswith("python")]
                maps = [item for worker in workers for item in worker.memory_maps() if "/stwig-" in item.path]
                sizes.append(max(named, sum(item.size for item in maps)))

    with watched(watch):
        yield sizes


def test_a_graph_larger_than_the_cap_is_built_and_searched_within_it(spark_kind, tmp_path):
    on_connect, scratch = spark_kind != "classic", tmp_path / "scratch"
    settings = {"partitions": 40, "task_memory": "64m", "work_dir": tmp_path / "work"}
    with (sparks.serverless if on_connect else sparks.classic)({"spark.local.dir": str(scratch)}) as spark:
        edges = spark.range(0, EDGES, 1, 8).selectExpr(
            "id AS src", f"(id + 1) % {EDGES} AS dst", "repeat(sha2(string(id), 256), 20) AS memo"
        )

        def peaks(**chosen):
            with (
                worker_memory() as memory,
                file_sizes(scratch) as files,
                Graph(None, edges, **settings, **chosen) as graph,
            ):
                assert graph.count("(a)-->(b)-->(c)", strategy="stwig") == EDGES
                assert graph.match("(a)-[e]->(b)", where="e.src < 3").select("e.memo").distinct().count() == 3
            return memory.size, max(files)

        # Where caching is refused, as on serverless compute, nothing need be set.
        memory, files = peaks(**({} if on_connect else {"scratch_files": False}))
        assert (memory < CAP, files) == (True, 0), memory
        assert sum(peaks(scratch_files=True)) > CAP
