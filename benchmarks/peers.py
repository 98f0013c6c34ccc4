"""GraphFrames, Spark SQL and DuckDB, each in a process of its own, so that it can be cut off."""

from __future__ import annotations

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from benchmarks.questions import LIMIT, Question, listing_answer
from benchmarks.sheet import agreed
from benchmarks.timing import Timing, once, settled
from benchmarks.workloads import CORES, MEMORY_GIB, bench_spark, consumed
from tests.support import sparks

CUT_OFF_SECONDS = 60
_LEAST_SECONDS_PER_FORM = 10
_GRACE_SECONDS = 2  # for a peer that stops itself, and so need not be loaded again
Tables = Mapping[str, Path]  # Parquet files
Ask = Callable[[Question], Any]
Load = Callable[[Tables], Ask]


class FromFiles(str):
    """The name of a peer that loads and caches nothing, and so reads the Parquet files for each question."""

    SPARK: ClassVar = {"spark.sql.autoBroadcastJoinThreshold": "64m", "spark.sql.shuffle.partitions": "16"}


def _answer(question: Question, rows: Sequence[Sequence[int]]) -> Any:
    return listing_answer(rows) if question.listed else rows[0][0]


def _in_stages(question: Question, execute: Callable[[str], Any], create: str, drop: str) -> Any:
    """`create` and `drop` are the engine's statements for a table that lasts as long as the question."""
    try:
        for name, query in question.stages:
            execute(f"{create} {name} AS {query}")
        return _answer(question, execute(question.sql))
    finally:
        for name, _ in reversed(question.stages):
            execute(f"{drop} IF EXISTS {name}")


@contextmanager
def _spark(folder: str, loads: bool, motifs: bool) -> Iterator[Load]:
    """Cached tables, and broadcast joins for all that is small enough."""
    settings = {
        "spark.jars.packages": sparks.graphframes_package(),
        "spark.sql.autoBroadcastJoinThreshold": "64m",
        "spark.local.dir": folder,
    }
    with bench_spark(settings | ({} if loads else FromFiles.SPARK)) as spark:

        def load(tables: Tables) -> Ask:
            for name, path in tables.items():
                table = spark.read.parquet(str(path))
                table = table.repartition(CORES).cache() if loads else table
                table.createOrReplaceTempView(name)
                table.count()
            return ask

        def ask(question: Question) -> Any:
            from graphframes import GraphFrame

            if not motifs:
                return _in_stages(question, lambda text: spark.sql(text).collect(), "CACHE TABLE", "DROP VIEW")
            found = GraphFrame(spark.table("v"), spark.table("e")).find(question.motif).filter(question.condition)
            if question.listed:
                return listing_answer(found.select(*question.listed).limit(LIMIT).collect())
            return consumed(found) if question.every_column else found.count()

        yield load


@contextmanager
def _duckdb(folder: str, loads: bool) -> Iterator[Load]:
    import duckdb

    database = duckdb.connect(config={"threads": CORES, "memory_limit": f"{MEMORY_GIB}GiB", "temp_directory": folder})
    database.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")

    def load(tables: Tables) -> Ask:
        for name, path in tables.items():
            files = database.read_parquet(str(path / "*.parquet" if path.is_dir() else path))
            (files.create if loads else files.create_view)(name)
        return lambda question: _in_stages(
            question, lambda text: database.execute(text).fetchall(), "CREATE TEMPORARY TABLE", "DROP TABLE"
        )

    yield load


PEERS = ("GraphFrames", "Spark SQL", "DuckDB")
QUICK_PEERS = ("GraphFrames", "DuckDB")  # DuckDB checks the same SQL, and needs no JVM
SQL_PEERS = ("Spark SQL", "DuckDB")
_ENGINES: dict[str, Callable[[str, bool], AbstractContextManager[Load]]] = {
    "GraphFrames": partial(_spark, motifs=True),
    "Spark SQL": partial(_spark, motifs=False),
    "DuckDB": _duckdb,
}


def _serve(name: str, tables: Tables, folder: str, pipe: Any) -> None:
    os.dup2(os.open(Path(folder, "log"), os.O_WRONLY | os.O_CREAT), 2)
    os.dup2(2, 1)
    with _ENGINES[name](folder, not isinstance(name, FromFiles)) as load:
        loading = once(lambda: load(tables))
        pipe.send(loading.seconds)
        for question in iter(pipe.recv, None):
            try:
                pipe.send(once(loading.answer, question))
            except Exception as error:
                if "memory" not in str(error).lower() and "Interrupted" not in str(error):
                    raise
                pipe.send(Timing(CUT_OFF_SECONDS, cut_off=True, out_of_memory="Interrupted" not in str(error)))


class Peer:
    """Loaded and warmed up on entry, and again after it has been killed for its time or its memory."""

    def __init__(self, name: str, tables: Tables, warm_up: Question, cut_off: float = CUT_OFF_SECONDS) -> None:
        self._name, self._tables, self._warm_up, self._cut_off = name, tables, warm_up, cut_off
        self._process: Any = None

    def __enter__(self) -> Peer:
        context = multiprocessing.get_context("spawn")
        self._folder = tempfile.TemporaryDirectory()
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._name, self._tables, self._folder.name, theirs))
        self._process.start()
        theirs.close()
        self.build_seconds = self._received()
        self.first_query = self._attempt(self._warm_up, self._cut_off)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process is not None:
            sparks.end_process_tree(self._process.pid)
            self._folder.cleanup()
            self._process = None

    def _received(self) -> Any:
        try:
            return self._pipe.recv()
        except EOFError:
            raise SystemExit(f"{self._name} failed:\n{Path(self._folder.name, 'log').read_text()[-3000:]}") from None

    def _attempt(self, question: Question, seconds: float) -> Timing:
        self._pipe.send(question)
        timing = self._received() if self._pipe.poll(seconds + _GRACE_SECONDS) else None
        if timing is None or timing.out_of_memory:
            self.__exit__()
        if timing and not timing.cut_off and timing.seconds < self._cut_off:
            return timing
        return Timing(self._cut_off, cut_off=True, out_of_memory=bool(timing and timing.out_of_memory))

    def time(self, forms: Sequence[Question], cut_off: float | None = None) -> Timing:
        """The best of several ways to ask one question. A later one is stopped once it has clearly lost."""
        timings: list[Timing] = []
        for form in forms:
            if self._process is None:
                self.__enter__()
            self._cut_off = cut_off or self._cut_off
            best = min((timing.seconds for timing in timings), default=self._cut_off)
            allowed = min(max(2 * best, _LEAST_SECONDS_PER_FORM), self._cut_off)
            timings.append(settled(partial(self._attempt, form, allowed)))
        if sum(not timing.cut_off for timing in timings) > 1:
            agreed(f"{self._name}'s forms", timings)
        return min(timings, key=lambda timing: (timing.seconds, timing.out_of_memory))
