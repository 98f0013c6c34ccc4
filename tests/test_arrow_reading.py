"""Parquet that the workers read themselves gives Spark's rows, and all else is left to Spark."""

import datetime
import gc
import random
import weakref
from decimal import Decimal
from itertools import pairwise

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph
from stwig_spark.kernels.program import GREATER
from stwig_spark.sources import parquet
from stwig_spark.sources.chunks import Chunk, Derived, StoredColumns
from stwig_spark.sources.lazy.arrow_reader import ArrowReader
from stwig_spark.sources.parquet import FileShare, ParquetReader
from stwig_spark.storage.blocks.arrow_tests import Compare, IsNull, Joined, Not, OneOf, every
from tests.support.graphs import rows, setting, table

MOMENT = datetime.datetime(2026, 3, 8, 7, tzinfo=datetime.timezone.utc)
COLUMNS = {
    "k tinyint": [None, -3, 0, 1, 2],
    "x double": [None, float("nan"), float("inf"), -0.0, 0.1, 100.0],
    "f float": [None, 0.1],
    "m decimal(12, 2)": [None, Decimal("100.00"), Decimal("89.99"), Decimal("-1.10")],
    "wide decimal(30, 2)": [None, Decimal("1e27")],
    "ts timestamp": [None, MOMENT, MOMENT - datetime.timedelta(microseconds=1), MOMENT.replace(year=1500)],
    "local timestamp_ntz": [None, MOMENT.replace(tzinfo=None)],
    "ok boolean": [None, True, False],
    "word string": [None, "", "a", "B", "é", "\U0001f600", "\uff5e"],
    "raw binary": [None, b"\xff"],
    "day date": [None, MOMENT.date(), datetime.date(1969, 12, 31)],
    "place string": [None, "a/b=c %41", "007", "x"],
    "part int": [-1, 2],
}
EDGE = "(a)-[s]->(b)"
FOR_ARROW = [
    "s.k >= 0.5 AND s.part = 2",
    "NOT s.k IN (1, 300) OR s.k IS NULL",
    "s.x > 0.1",
    "NOT (s.x <= 0) AND 100 <> s.x",
    "s.x = 0 OR s.m BETWEEN -1.105 AND 89.99",
    "NOT s.m = 100.001 AND s.ok",
    "s.ts >= TIMESTAMP '2026-03-08 03:00:00'",
    "s.ts < '2026-03-08 03:00' AND s.day IS NOT NULL",
    "s.day > current_date() - 100000 AND s.local = '2026-03-08 07:00:00'",
    "s.day BETWEEN DATE '1969-12-31' AND '1970-01-01' OR s.place = '007'",
    "s.word > 'é' OR s.word IN ('B', 'é')",
    "s.word = '' AND s.ok = false",
]


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    rng, path = random.Random(2), tmp_path_factory.mktemp("arrow") / "a b%20"
    edges = [(f"a{n}", f"b{n}", *map(rng.choice, COLUMNS.values())) for n in range(300)]
    with setting(spark, "spark.sql.parquet.int96RebaseModeInWrite", "CORRECTED"):
        frame = table(spark, edges, f"src string, dst string, {', '.join(COLUMNS)}")
        frame.coalesce(1).write.partitionBy("day", "place", "part").parquet(str(path))
    return path


pytestmark = pytest.mark.usefixtures("never_small")


def read_by(graph, **options):
    return graph.explain(f"{EDGE}-->()", **options).to_dict()["details"]["edges_read_by"]


def as_text(frame):
    return sorted(map(repr, rows(frame)))  # NaN is not equal to itself


@pytest.mark.portable
@pytest.mark.slow
def test_arrow_gives_the_rows_that_spark_gives(spark, folder, monkeypatch):
    profiled, profile = [], ArrowReader.profile
    monkeypatch.setattr(ArrowReader, "profile", lambda *given: (profile(*given), profiled.append(1))[0])
    with (
        setting(spark, "spark.sql.session.timeZone", "America/New_York"),
        Graph.read(spark, folder, lazy=True) as graph,
    ):
        frame = spark.read.parquet(str(folder)).alias("s")
        assert as_text(graph.match(EDGE).select("s.*")) == as_text(frame)
        assert read_by(graph) == "the workers, with Arrow"
        passing = frame.selectExpr("src", *FOR_ARROW).collect()
        for at, where in enumerate(FOR_ARROW, 1):
            expected = sorted((row[0],) for row in passing if row[at])
            assert sorted(rows(graph.match(EDGE, where=where).select("a"))) == expected != [], where
    assert len(profiled) == 2 + len(FOR_ARROW)


@pytest.mark.slow
def test_what_arrow_might_get_wrong_is_left_to_spark(spark, folder, tmp_path):
    with Graph.read(spark, folder, lazy=True) as graph:
        for where in ("s.f = 0.1", "s.word LIKE 'a%'", r"s.word = '\u0061'", "s.wide > 5"):
            assert read_by(graph, where=where) == f"Spark, since only Spark can evaluate {where}"
        with setting(spark, "spark.sql.parquet.int96RebaseModeInRead", "LEGACY"):
            assert "int96RebaseModeInRead" in read_by(graph)
    old = table(spark, [(1, 2, datetime.date(1500, 3, 1))], "src int, dst int, day date")
    with setting(spark, "spark.sql.parquet.datetimeRebaseModeInWrite", "LEGACY"):
        old.write.parquet(str(tmp_path / "old"))
    (tmp_path / "grown").mkdir()
    pq.write_table(pa.table({"src": [1], "dst": [2], "k": [3]}), tmp_path / "grown" / "a.parquet")
    pq.write_table(pa.table({"src": [2], "dst": [3]}), tmp_path / "grown" / "b.parquet")
    pq.write_table(pa.table({"src": [1], "dst": [2], "tags": [["a"]]}), tmp_path / "nested.parquet")
    for name, reason in {"old": "old calendar", "grown": "lacks the column 'k'", "nested.parquet": "array"}.items():
        with Graph.read(spark, tmp_path / name, lazy=True) as graph:
            assert reason in read_by(graph)
            assert rows(graph.match(EDGE).select("s.*")) == rows(spark.read.parquet(str(tmp_path / name)))


def test_row_groups_are_shared_out_once_and_skipped_by_their_statistics(tmp_path):
    pq.write_table(pa.table({"k": range(100)}), path := tmp_path / "k.parquet", row_group_size=10)

    def read(test, *cuts):
        shares = [FileShare(str(path), (), start, end) for start, end in pairwise(cuts)]
        reader = ParquetReader({0: pa.field("k", pa.int64())}, [shares])
        chunks = reader.chunks(pa.table({"task": [0]}).to_batches(), test, [0])
        return [k for chunk in chunks for k in chunk.table([0])["c0"].to_pylist()]

    assert read(every(), 0, 0.05, 0.31, 0.35, 1) == list(range(100))
    assert read(Compare(0, GREATER, 79), 0, 1) == list(range(80, 100))


def random_test(rng, depth=2):
    if depth and rng.random() < 0.5:
        parts = tuple(random_test(rng, depth - 1) for _ in range(rng.randint(1, 3)))
        return Not(parts[0]) if rng.random() < 0.2 else Joined(parts, either=rng.random() < 0.5)
    column, constants = rng.choice([(0, range(-1, 9)), (1, [b"", b"a", b"b", b"c"])])
    one_of = OneOf(column, tuple(rng.sample(constants, 2)))
    return rng.choice([Compare(column, rng.randint(1, 6), rng.choice(constants)), one_of, IsNull(column)])


@pytest.mark.parametrize("chunk_rows", [3, 12, 1000])
def test_joined_row_groups_and_their_statistics_give_the_rows_that_pass(tmp_path, monkeypatch, chunk_rows):
    """Their rows are fewer or more than a chunk's, and some have one value alone, with or without nulls."""
    monkeypatch.setattr(parquet, "_CHUNK_ROWS", chunk_rows)
    rng, path = random.Random(chunk_rows), tmp_path / "rows.parquet"
    for _ in range(100):
        nulls = rng.choice([0, 0.1])
        columns = ([n // 5 for n in range(40)], sorted(rng.choices(rng.choice(["a", "abc"]), k=40)))
        columns = [[None if rng.random() < nulls else value for value in values] for values in columns]
        whole, test = pa.table([*columns, range(40)], names=["c0", "c1", "c2"]), random_test(rng)
        pq.write_table(whole, path, row_group_size=4)
        reader = ParquetReader(dict(enumerate(whole.schema)), [[FileShare(str(path))]])
        chunks = reader.chunks(pa.table({"task": [0]}).to_batches(), test, [0, 1, 2])
        found = [row for chunk in chunks for row in chunk.passing(test).table([0, 1, 2]).to_pylist()]
        assert found == whole.filter(test.on(whole)).to_pylist(), test


def test_a_column_is_read_only_from_the_groups_that_have_a_wanted_row_and_not_if_statistics_settle_it():
    asked = []

    def read(groups, columns):
        asked.append((list(groups), list(columns)))
        return {at: pa.array([10 * group + row for group in groups for row in range(10)]) for at in columns}

    chunk = Chunk(StoredColumns([10] * 6, read, {2: (0, 59)}, is_null_free=lambda column: True))
    picked = chunk.passing(every(Compare(2, GREATER, -1), OneOf(0, (12, 19, 40))))
    assert picked.table([1])["c1"].to_pylist() == [12, 19, 40]
    assert asked == [([0, 1, 2, 3, 4, 5], [0]), ([1, 4], [1])]


def test_a_chunk_s_columns_are_freed_without_the_cycle_collector():
    """A worker allocates few Python objects, so that collector may not run for hundreds of megabytes."""
    stored = StoredColumns([2], lambda groups, columns: {0: pa.array([1, 2])})
    chunk = Chunk(stored, {1: Derived((0,), lambda length, values: values)})
    freed = weakref.ref(stored)
    gc.disable()
    try:
        assert chunk.table([1]).column(0).to_pylist() == [1, 2]
        del chunk, stored
        assert freed() is None
    finally:
        gc.enable()
