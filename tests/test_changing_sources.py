"""A built graph gives its first answer, or says that its source has changed."""

import random
import shutil
import sys
import uuid

import numpy as np
import pyarrow as pa
import pytest
from pyspark import cloudpickle
from pyspark.sql import functions as sql

from stwig_spark import Graph
from stwig_spark.errors import SourceChanged, StwigWarning
from stwig_spark.storage.blocks import builder, messages
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.blocks.stand_ins import StandIns
from tests.support.graphs import lose_blocks, ring, rows, three_cycles

cloudpickle.register_pickle_by_value(sys.modules[__name__])
EDGE, CYCLE = "(a)-[e]->(b)", "(a)-->(b)-->(c)-->(a)"


@pytest.mark.portable
def test_a_table_that_is_written_to_never_mixes_with_the_graph(spark, spark_kind, tmp_path):
    name = f"edges_{uuid.uuid4().hex}"
    ring(spark, 0, 600).write.saveAsTable(name)
    with Graph(None, spark.table(name), partitions=4, driver_memory=0, local_dir=tmp_path) as graph:
        assert graph.count(EDGE) == 600
        ring(spark, 600, 900).write.mode("append").saveAsTable(name)
        assert graph.count(EDGE) == 600
        min(tmp_path.glob("stwig-*/*-1*")).unlink()
        if spark_kind == "connect":
            with pytest.raises(SourceChanged):
                graph.count(EDGE)
        else:
            assert graph.count(EDGE) == 600


@pytest.mark.slow
def test_blocks_that_are_built_again_from_a_replaced_file_are_refused(spark, tmp_path):
    file = tmp_path / "edges.csv"
    file.write_text("1,2\n2,3\n3,1\n")
    edges = spark.read.csv(str(file), "src long, dst long")
    with Graph(None, edges, partitions=3, driver_memory=0, local_dir=tmp_path / "mapped") as graph:
        found = graph.match(CYCLE, strategy="stwig")
        lose_blocks(spark, graph)
        assert graph.count(CYCLE) == 3
        file.write_text("1,2\n2,3\n3,4\n")
        lose_blocks(spark, graph)
        with pytest.raises(SourceChanged):
            graph.count(CYCLE, strategy="psgl")
        with pytest.raises(Exception, match="source has changed"):
            found.collect()
        file.unlink()
        lose_blocks(spark, graph)
        with pytest.raises(SourceChanged, match=r"edges\.csv"):
            graph.count(CYCLE)


@pytest.mark.portable
@pytest.mark.slow
def test_with_a_work_dir_the_graph_outlives_its_source(spark, tmp_path):
    ring(spark, 0, 600).write.parquet(source := str(tmp_path / "edges"))
    folders = {"work_dir": tmp_path / "work", "local_dir": tmp_path / "mapped"}
    with Graph(None, spark.read.parquet(source), driver_memory=0, **folders) as graph:
        assert graph.count(EDGE) == 600
        shutil.rmtree(source)
        lose_blocks(spark, graph)
        assert graph.match(EDGE, strategy="stwig").count() == 600


def test_a_work_dir_that_cannot_be_written_gives_way_to_the_cache(spark, tmp_path):
    (tmp_path / "file").touch()
    with (
        Graph(None, ring(spark, 0, 600), work_dir=tmp_path / "file") as graph,
        pytest.warns(StwigWarning, match="work_dir cannot be used"),
    ):
        assert graph.count(EDGE) == 600


@pytest.mark.portable
def test_a_dropped_view_is_not_missed_and_none_of_ours_stays(spark, tmp_path):
    ring(spark, 0, 600).createTempView("dropped")
    with Graph(None, spark.sql("SELECT * FROM dropped"), driver_memory=0, local_dir=tmp_path) as graph:
        assert graph.count(EDGE) == 600
        spark.catalog.dropTempView("dropped")
        lose_blocks(spark, graph)
        assert graph.count(EDGE) == 600
    assert not spark.sql("SHOW VIEWS LIKE 'stwig_*'").collect()


def other_rows_at_every_read(batches):
    for batch in batches:
        ends = np.random.default_rng().integers(0, 40, (2, len(batch)))
        yield pa.record_batch([*ends, [uuid.uuid4().hex[:2] for _ in ends[0]]], names=["src", "dst", "label"])


@pytest.mark.portable
@pytest.mark.slow
def test_input_that_differs_at_every_read_gives_one_consistent_graph(spark):
    edges = spark.range(0, 400, 1, 2).mapInArrow(other_rows_at_every_read, "src long, dst long, label string")
    with Graph(spark.range(40), edges, partitions=3) as graph:
        held = graph.edges.collect()
        assert (len(held), all(edge.label for edge in held)) == (400, True)
        assert rows(graph.match(CYCLE, strategy="psgl")) == three_cycles([edge[:2] for edge in held])


@pytest.mark.slow
def test_the_same_rows_in_another_order_give_the_same_blocks(spark):
    """Otherwise a lost block of an unchanged source would be taken for a change."""
    values = [
        "id % 3 = 0",
        "string(id % 7)",
        "id / 3",
        "cast(id AS decimal(20, 2))",
        "timestamp(id)",
        "array(id, null)",
    ]
    values += ["map('k', id)", "struct(id % 2 = 0 AS even, binary(string(id)) AS raw)"]
    columns = [f"IF(pmod(hash(id, {at}), 4) = 0, null, {value}) AS x{at}" for at, value in enumerate(values)]
    vertices = spark.range(30).selectExpr("string(id) AS id", "string(id % 3) AS label", *columns)
    edges = spark.range(300).selectExpr("string(id % 30) AS src", "string(id % 4) AS dst", *columns)

    def seals(seed):
        tables = [table.repartition(1 + seed).sortWithinPartitions(sql.rand(seed)) for table in (vertices, edges)]
        with Graph(*tables, partitions=2) as graph:
            return graph._state.built.blocks[0].seals

    assert seals(1) == seals(2) is not None


def _arrivals(pairs, tie_breakers):
    src, dst = np.array(pairs).T
    batch = pa.record_batch([src, dst, 31 * src + dst, tie_breakers], names=["src", "dst", "digest", "tie_breaker"])
    shuffle_input = list(messages.route_edges(Layout(3), pa.array([], pa.string()), {}, [batch]))
    return [[arrival for owner, arrival in shuffle_input if owner == partition] for partition in range(3)]


@pytest.mark.parametrize("stale", [None, "edges", "attributes", "announcements"])
def test_a_build_whose_parts_read_different_rows_is_noticed(stale):
    rng = random.Random(0)
    pairs = [(rng.randrange(20), rng.randrange(20)) for _ in range(60)]
    tie_breakers = [rng.randrange(1 << 62) for _ in pairs]
    built = _arrivals(pairs, tie_breakers)
    other = _arrivals(pairs, tie_breakers[::-1]) if stale == "attributes" else _arrivals(pairs[:50], tie_breakers[:50])
    announced = other if stale == "announcements" else built
    if stale in ("edges", "attributes"):
        built[0] = other[0]
    stand_ins = StandIns(pa.schema([]), (), 0, True, True, {}, {}, {}, None)
    told = [message for arrived in announced for message in builder.announce(Layout(3), [*arrived], [], stand_ins)]
    blocks = [
        builder.build_block(Layout(3), [*shuffle_input, *(item for to, item in told if to == at)], [], stand_ins, True)
        for at, shuffle_input in enumerate(built)
    ]
    counted = messages.expected(0, sum(31 * src + dst for src, dst in pairs))
    assert (messages.summed(block.faults["digest"] for block in blocks) == counted) == (stale is None)
