"""Three hosts that share no scratch folder or home, behind classic Spark or (`--spark connect`) a Connect server."""

import random
from collections import Counter

import pytest

from stwig_spark import Graph
from stwig_spark.errors import SourceChanged
from stwig_spark.planner.route import STRATEGIES
from stwig_spark.runtime.stored import StoredParts
from tests.support import standalone
from tests.support.graphs import rows, three_cycles, with_task_memory
from tests.support.scans import ScanFolder

pytestmark = pytest.mark.cluster
PARTITIONS, CYCLE = 12, "(a)-->(b)-->(c)-->(a)"


@pytest.fixture(scope="module")
def running(spark_kind, tmp_path_factory):
    with standalone.running(spark_kind, tmp_path_factory.mktemp("cluster")) as (cluster, spark):
        cluster.wait_for_executors(3)
        yield cluster, spark


@pytest.fixture(scope="module")
def cluster(running):
    return running[0]


@pytest.fixture(scope="module")
def spark(running):
    return running[1]


def write_edges(file, seed):
    """Every version has the same size, so that Spark cannot tell them apart."""
    rng = random.Random(seed)
    pairs = [(rng.randrange(1000, 4000), rng.randrange(1000, 4000)) for _ in range(60_000)]
    file.write_text("".join(f"{src},{dst}\n" for src, dst in pairs))
    return three_cycles(pairs)


def graph_of(spark, file, **settings):
    edges = spark.read.csv(str(file), "src long, dst long")
    return Graph(None, edges, **{"partitions": PARTITIONS, "driver_memory": 0, **settings})


@pytest.fixture(scope="module")
def built(spark, tmp_path_factory):
    file = tmp_path_factory.mktemp("source") / "edges.csv"
    cycles = write_edges(file, 0)
    with graph_of(spark, file) as graph:
        yield graph, cycles


def test_the_hosts_hold_a_share_each_and_use_the_driver_s_kernels(cluster, built):
    graph, cycles = built
    assert graph.count(CYCLE, strategy="stwig") == graph.count(CYCLE, strategy="psgl") == len(cycles)
    assert all(cluster.mapped_files(host) for host in standalone.HOSTS)
    assert all(list(cluster.folder.glob(f"{host}/home/.cache/**/*.nbc")) for host in standalone.HOSTS)
    assert "compiling the kernels" not in cluster.logs()


def assert_a_miss_costs_one_partition(cluster, graph, cycles):
    seeds = {"a": sorted({cycle[0] for cycle in cycles})[:5]}
    size = graph._state.built.summary.size

    def query():
        assert graph.count(CYCLE, strategy="replicated", seeds=seeds) == sum(cycle[0] in seeds["a"] for cycle in cycles)

    query()
    usual = cluster.cost(query)
    assert usual.shuffled < size / 100
    for file in cluster.mapped_files():
        if file.name.startswith(graph._state.built.blocks[0].file_name(5)):
            file.unlink()
    extra = cluster.cost(query) - usual
    # On Connect a job that shuffles is two.
    assert (extra.jobs <= 2, extra.shuffled < 1.5 * size / PARTITIONS, extra.mapped) == (True, True, 1), extra


def test_a_miss_costs_one_partition(cluster, built):
    assert_a_miss_costs_one_partition(cluster, *built)


def test_each_host_gets_one_copy_and_a_host_that_lost_it_gets_another(cluster, built, always_copying):
    graph, cycles = built

    def copies():
        return [file for file in cluster.mapped_files() if file.name.endswith("-lists")]

    def count():
        assert graph.count(CYCLE, strategy="replicated") == len(cycles)

    with with_task_memory(graph, 1 << 28):
        first = cluster.cost(count)
        assert len(copies()) == len(standalone.HOSTS)
        assert cluster.cost(count).shuffled < first.shuffled / 100
        copies()[0].unlink()
        count()
        found = graph.match(CYCLE, strategy="replicated")
        for file in copies():
            file.unlink()
        assert rows(found) == cycles
        graph._state.runtime.forget_copies()


def test_every_strategy_before_and_after_an_executor_dies(cluster, built):
    graph, cycles = built
    with graph.with_index("spath") as signed, signed.with_index("summa") as indexed:
        for strategy in STRATEGIES:
            assert indexed.count(CYCLE, strategy=strategy) == len(cycles)
        cluster.kill_executor(standalone.HOSTS[0])
        for strategy in STRATEGIES:
            assert rows(indexed.match(CYCLE, strategy=strategy)) == cycles
        assert indexed.count(CYCLE, where="a.id >= 2000") == sum(cycle[0] >= 2000 for cycle in cycles)


@pytest.mark.parametrize("mounted", [True, False], ids=["read as files", "read through Spark"])
def test_a_loaded_store_keeps_its_tasks_where_its_partitions_are(cluster, spark, built, tmp_path, monkeypatch, mounted):
    graph, cycles = built
    monkeypatch.setattr(StoredParts, "may_be_mounted", mounted)
    graph.save(tmp_path / "store")
    with Graph.load(spark, tmp_path / "store", driver_memory=0) as loaded:
        assert loaded.count(CYCLE, strategy="replicated") == len(cycles)
        token = loaded._state.built.blocks[0].token
        copies = Counter(file.name for file in cluster.mapped_files() if file.name.startswith(token))
        assert list(copies.values()) == [1] * PARTITIONS
        assert_a_miss_costs_one_partition(cluster, loaded, cycles)
        assert rows(loaded.match(CYCLE, strategy="psgl")) == cycles


def test_a_replaced_file_and_a_dead_executor_give_the_first_answer_or_an_error(cluster, spark, tmp_path):
    cycles = write_edges(tmp_path / "edges.csv", 1)
    with (
        graph_of(spark, tmp_path / "edges.csv") as graph,
        graph_of(spark, tmp_path / "edges.csv", work_dir=tmp_path / "work", partitions=3) as copied,
    ):
        assert graph.count(CYCLE) == copied.count(CYCLE) == len(cycles)
        assert len(write_edges(tmp_path / "edges.csv", 2)) != len(cycles)
        # Whichever host read the file has the shuffle from which Spark would rebuild the first blocks.
        for host in standalone.HOSTS:
            cluster.kill_executor(host)
            try:
                assert graph.count(CYCLE, strategy="psgl") == len(cycles)
            except SourceChanged:
                break
        with pytest.raises(SourceChanged, match="source has changed"):
            graph.count(CYCLE)
        assert copied.count(CYCLE, strategy="psgl") == len(cycles)


def test_a_scan(cluster, spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).define(more="[settings]\npartitions = 4\ndriver_memory = 0")
    scan.add("1", "1,2,1", "2,3,1").run()
    cluster.kill_executor(standalone.HOSTS[1])
    scan.add("2", "3,4,2").run()
    assert scan.reported() == [(1, 2, 3), (2, 3, 4)]
