"""An interrupt lands at once, and `close` cancels the graph's own jobs and no others."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import combinations

import pytest

from stwig_spark import Graph, StwigError
from tests.support.graphs import pairs_graph

pytestmark = [
    pytest.mark.slow,
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning"),
]
PAIRS = [pair for pair in combinations(range(200), 2) if sum(pair) % 7]
TRIANGLE, RING = "(a)--(b)--(c)--(a)", "--".join(f"(v{n % 12})" for n in range(13))
ENDLESS = "MATCH " + "--".join(f"(v{n})" for n in range(8)) + " WHERE v0.id + v2.id * v4.id + v7.id = -1 RETURN v0.id"
SECONDS = 2


@contextmanager
def interrupted(after):
    """A shell script's background job starts with SIGINT ignored, and only classic PySpark sets a handler."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    timer, due = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic() + after
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        timer.cancel()
    assert time.monotonic() - due < SECONDS


def assert_cores_are_free(spark):
    """The search had taken both, and would have kept them for minutes."""
    started = time.monotonic()
    with pairs_graph(spark, [(1, 2), (2, 3), (3, 1)]) as graph:
        assert graph.count(TRIANGLE, strategy="replicated") == 6
    assert time.monotonic() - started < 60


def test_an_interrupt_cancels_the_jobs_and_leaves_the_graph_usable(spark):
    with pairs_graph(spark, PAIRS) as graph:
        triangles = graph.count(TRIANGLE)
        with interrupted(after=3):
            graph.count(RING, strategy="replicated")
        assert graph.count(TRIANGLE, strategy="replicated") == triangles


def test_an_interrupt_of_the_user_s_own_action_cancels_the_search(spark):
    graph = pairs_graph(spark, PAIRS)
    found = graph.query(ENDLESS)
    with interrupted(after=3), graph:
        found.collect()
    assert_cores_are_free(spark)


def test_an_interrupt_of_a_lazy_query_does_not_wait_for_its_read(spark):
    slow = "java_method('java.lang.Thread', 'sleep', 4L) IS NOT NULL"
    edges = spark.range(0, 100_000, 1, 200).where(slow).selectExpr("id AS src", "id + 1 AS dst")
    with interrupted(after=4), Graph(None, edges, lazy=True) as graph:
        graph.count("(a)-->(b)")
    assert_cores_are_free(spark)


@pytest.mark.parametrize("is_action", [True, False], ids=["an action", "a count"])
def test_close_cancels_what_another_thread_is_running(spark, is_action):
    graph = pairs_graph(spark, PAIRS)
    graph.count(TRIANGLE)
    call = graph.query(ENDLESS).collect if is_action else lambda: graph.count(RING, strategy="replicated")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        time.sleep(4)
        started = time.monotonic()
        graph.close()
        assert time.monotonic() - started < SECONDS
        with pytest.raises(Exception if is_action else StwigError, match=r"(?i)cancel" if is_action else "closed"):
            running.result(timeout=30)
    assert_cores_are_free(spark)


def test_close_leaves_other_jobs_alone(spark):
    graph, other = pairs_graph(spark, [(1, 2)]), spark.range(0, 1, 1, 1)
    graph.match("(a)-->(b)", strategy="stwig")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(other.selectExpr("java_method('java.lang.Thread', 'sleep', 3000L)").collect)
        time.sleep(1)
        graph.close()
        assert len(running.result()) == 1


def test_an_interrupt_leaves_another_thread_s_job_alone(spark):
    other = spark.range(0, 1, 1, 1).selectExpr("java_method('java.lang.Thread', 'sleep', 6000L)")
    with ThreadPoolExecutor(1) as pool, pairs_graph(spark, PAIRS) as graph:
        found = graph.query(ENDLESS)
        running = pool.submit(other.collect)
        with interrupted(after=3):
            found.collect()
        assert len(running.result()) == 1
