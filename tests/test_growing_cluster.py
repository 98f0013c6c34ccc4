"""Dynamic allocation from no executors, and a worker that joins later."""

import pytest

from stwig_spark import Graph
from tests.support import standalone

pytestmark = pytest.mark.cluster
ON_DEMAND = {
    "spark.dynamicAllocation.enabled": "true",
    "spark.dynamicAllocation.shuffleTracking.enabled": "true",
    "spark.dynamicAllocation.minExecutors": "0",
    "spark.dynamicAllocation.executorIdleTimeout": "1h",
    "spark.executor.cores": "1",
}
PATH = "(a)-->(b)-->(c)"


def tasks_of_search(cluster, work):
    cluster.cost(work)
    return max((stage["stageId"], stage["numTasks"]) for stage in cluster.report("stages"))[1]


def test_stages_follow_the_partitions_and_the_cluster(spark_kind, tmp_path):
    with standalone.running(spark_kind, tmp_path, standalone.HOSTS[:2], ON_DEMAND) as (cluster, spark):
        assert not cluster.executors()
        ring = spark.range(0, 5000, 1, 2).selectExpr("id AS src", "(id + 1) % 5000 AS dst")

        def counting(graph, strategy):
            def count():
                assert graph.count(PATH, strategy=strategy) == 5000

            return count

        with Graph(None, ring, partitions=12) as wide, Graph(None, ring) as plain:
            assert tasks_of_search(cluster, counting(wide, "stwig")) == 12
            cluster.wait_for_executors(2)
            assert tasks_of_search(cluster, counting(plain, "replicated")) == 4
            cluster.add_worker(standalone.HOSTS[2])
            # Warm, our tasks are too short for Spark to ask for more, so someone else's job does.
            slow = spark.range(0, 12, 1, 12).selectExpr("java_method('java.lang.Thread', 'sleep', 1000L)")
            standalone.eventually(lambda: slow.collect() and len(cluster.executors()) == 3)
            counting(wide, "psgl")()
            standalone.eventually(lambda: tasks_of_search(cluster, counting(plain, "replicated")) == 6, seconds=30)
        with Graph(None, ring, cores=7) as planned:
            assert planned.explain(PATH).to_dict()["partitions"] == 7
            assert tasks_of_search(cluster, counting(planned, "replicated")) == 7
