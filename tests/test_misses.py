"""Partitions that do not find their mapped files, at any step of a chain of supersteps."""

import sys
import uuid
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
from pyspark import cloudpickle

from stwig_spark import Graph
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.delivery import Delivery
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Stage
from stwig_spark.runtime.wire import Miss
from stwig_spark.settings import Settings

cloudpickle.register_pickle_by_value(sys.modules[__name__])
WIDTH = 5


def bytes_of(level, task):
    return [bytes([level, task.partition])]


def relay(folder, level, persisted, is_last, task):
    """Passes on all that it has got, with its own bytes, and leaves a sign that it has run."""
    Path(folder, f"{level}-{task.partition}.{uuid.uuid4().hex}").touch()
    value = (bytes(task.open(persisted)), *task.shuffle_input)
    return value if is_last else [((task.partition + step) % WIDTH, value) for step in (1, 3)]


def chain(runtime, folder):
    folder.mkdir()
    persisted = [runtime.persist("keep", Stage(partial(bytes_of, level), WIDTH)) for level in range(3)]
    stage = None
    for level, held in enumerate(persisted):
        stage = Stage(partial(relay, str(folder), level, held, level == 2), WIDTH, (held,), (stage,) if stage else ())
    return stage, persisted


@pytest.mark.portable
def test_only_the_partitions_that_miss_are_run_again(spark, spark_kind, tmp_path):
    local = DriverRuntime(Settings())
    expected = local.collect("relay", chain(local, tmp_path / "local")[0])
    runtime = runtime_for(spark, Settings(local_dir=str(tmp_path / "mapped")))
    stage, persisted = chain(runtime, tmp_path / "runs")
    assert runtime.collect("relay", stage) == expected
    for lost in ([(0, 1), (1, 0), (1, 4), (2, 2)], [(1, number) for number in range(WIDTH)]):
        for file in [
            *tmp_path.glob("runs/*"),
            *(next(tmp_path.glob(f"mapped/*/{persisted[at].file_name(n)}")) for at, n in lost),
        ]:
            file.unlink()
        assert runtime.collect("relay", stage) == expected
        runs = Counter(file.stem for file in tmp_path.glob("runs/*"))
        # A DataFrame cannot use the shuffle of an earlier query, so on Connect the senders do run again.
        counted = [name for name in runs if spark_kind == "classic" or name.startswith("2-")]
        assert (len(runs), {runs[name] for name in counted}) == (3 * WIDTH, {1})
    runtime.release(persisted)


def test_a_partition_that_missed_is_in_only_one_portion_of_its_stage(tmp_path):
    last, _ = chain(DriverRuntime(Settings()), tmp_path / "local")
    (middle,), delivery = last.senders, Delivery(last)
    delivery.missed([Miss(delivery.channels[middle], partition, "token") for partition in (0, 4)])
    assert [delivery.wanted(middle, portion).partitions for portion in delivery.portions(middle)] == [{1, 2, 3}, {0, 4}]


@pytest.mark.parametrize(
    ("column", "settings"), [("abs(e.w)", {}), ("e.w", {"driver_memory": 0})], ids=["Spark", "Arrow"]
)
def test_a_condition_is_evaluated_again_only_where_a_file_is_missing(spark, tmp_path, column, settings):
    edges = spark.range(200).selectExpr("id AS src", "id + 1 AS dst", "id % 4 AS w")
    with Graph(None, edges, partitions=4, local_dir=tmp_path, **settings) as graph:
        assert graph.count("(a)-[e]->(b)", where=f"{column} = 1") == 50
        min(tmp_path.glob("*/*")).unlink()
        assert graph.count("(a)-[e]->(b)", where=f"{column} = 2") == 50
        assert len(list(tmp_path.glob("*/*"))) == 4


def test_without_scratch_files_none_is_written(spark, tmp_path):
    edges = spark.range(3000).selectExpr("id AS src", "(id + 1000) % 3000 AS dst", "id % 2 AS w")
    settings = {"local_dir": tmp_path, "scratch_files": False, "task_memory": "16k", "driver_memory": 0}
    with Graph(None, edges, **settings) as graph:
        assert graph.count("(a)-->(b)-->(c)-->(a)", strategy="psgl") == 3000
        assert graph.match("(a)-[e]->(b)-->(c)", where="e.w = 1", strategy="stwig").count() == 1500
        assert list(tmp_path.iterdir()) == []
