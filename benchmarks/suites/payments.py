"""From a table of payments in Parquet to the answer, with nothing built or cached before."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

from benchmarks import workloads
from benchmarks.comparing import Trial
from benchmarks.payments import QUESTIONS, Asked, payment_files
from benchmarks.peers import FromFiles, Peer
from benchmarks.sheet import Sheet, agreed, mebibytes, ratio
from benchmarks.timing import WORKER_CONSTANT, Timing, driver_memory, in_new_process, once, timed, worker_memory
from stwig_spark import Graph
from stwig_spark.settings import Settings
from stwig_spark.sources.generated.payments import Payments

SMALL, LARGE = 2_000_000, 20_000_000
FRAMES, PATH = "lazy, DataFrames", "lazy, path"
_CUT_OFF_SECONDS = {"Spark SQL": 120, "GraphFrames": 60, "DuckDB": 30}
_DUCKDB_SECONDS = "epoch({})"
_MOST_DRIVER_BYTES = 500 * 10**6


class _Measured(NamedTuple):
    timings: dict[str, list[Timing]]
    worker_bytes: int
    driver_bytes: int


def _answer(spark: Any, payments: int, way: str, asked: Asked) -> str:
    with _lazy_graph(payments, way, spark) as graph:
        return asked.answer(graph)


def _lazy_graph(payments: int, way: str, spark: Any) -> Graph:
    vertices, edges = map(str, payment_files(payments, spark).values())
    # At the size of a quick run, the whole table would be built on the driver.
    settings: dict[str, Any] = {"driver_memory": "4m"} if payments < SMALL else {}
    if way == PATH:
        return Graph.read(spark, edges, vertices, lazy=True, **settings)
    return Graph(spark.read.parquet(vertices), spark.read.parquet(edges), lazy=True, **settings)


def trials() -> Iterator[Trial]:
    questions = {name: asked.answer for name, asked in QUESTIONS.items()}
    for way in (FRAMES, PATH):
        yield Trial(
            f"2M payments, {way}", partial(_lazy_graph, SMALL, way), questions, prepare=[*questions.values()][1]
        )


def _ours(payments: int, ways: tuple[str, ...]) -> _Measured:
    with workloads.bench_spark(FromFiles.SPARK) as spark:
        for asked in list(QUESTIONS.values())[: 3 * (payments >= SMALL)]:
            for way in ways:
                _answer(spark, SMALL, way, asked)
        with worker_memory() as worker, driver_memory() as driver:
            clock = timed if payments >= SMALL else once
            found = {
                way: [clock(_answer, spark, payments, way, question) for question in QUESTIONS.values()] for way in ways
            }
    return _Measured(found, worker.size, driver.size)


def _peer(name: str, payments: int) -> list[Timing]:
    def form(asked: Asked) -> Any:
        if name == "GraphFrames":
            return asked.motif()
        return asked.sql(asked.summary(_DUCKDB_SECONDS) if name == "DuckDB" else None)

    forms = list(map(form, QUESTIONS.values()))
    with Peer(FromFiles(name), payment_files(payments), forms[1], _CUT_OFF_SECONDS[name]) as peer:
        return [peer.time([form]) for form in forms]


def _checked_by_duckdb(payments: int, asked: Asked) -> str:
    """Where no peer finishes, DuckDB checks our answer untimed, in stretches of three days that it can manage."""
    import duckdb

    parts, files = [], payment_files(payments)
    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false; SET disabled_optimizers = 'join_order'")
        database.read_parquet(f"{files['v']}/*.parquet").create("v")
        database.read_parquet(f"{files['e']}/*.parquet").create("whole")
        for day in range(0, Payments.days + 3, 3):
            start, end = (f"(SELECT min(ts) FROM whole) + INTERVAL {offset} DAYS" for offset in (day, day + 3))
            stretch = f"FROM whole WHERE ts >= {start} AND ts <= {end} + {asked.window}"
            database.execute(f"CREATE OR REPLACE TABLE e AS {stretch}")
            text = f"{asked.sql(asked.summary(_DUCKDB_SECONDS)).sql} AND {asked.edges[0][1]}.ts < {end}"
            parts.append(database.execute(text).fetchall()[0][0].split())
    return " ".join(str(sum(map(Decimal, column))) for column in zip_longest(*parts, fillvalue="0"))


def _table(sheet: Sheet, payments: int, timings: dict[str, list[Timing]]) -> None:
    for at, (name, asked) in enumerate(QUESTIONS.items()):
        row = {engine: timing[at] for engine, timing in timings.items()}
        is_checked = any(not timing.cut_off for engine, timing in row.items() if engine in _CUT_OFF_SECONDS)
        answer = agreed(name, row.values(), *([] if is_checked else [_checked_by_duckdb(payments, asked)]))
        sheet.row(f"payments-{payments // 10**6}m", {"question": name, "rows": int(answer.split()[0]), **row})


def run(sheet: Sheet) -> None:
    if sheet.quick:
        _table(sheet, quick := 100_000, _ours(quick, (PATH,)).timings | {"DuckDB": _peer("DuckDB", quick)})
        return
    for payments in (SMALL, LARGE):
        in_new_process(payment_files, payments)
    measured = {payments: in_new_process(_ours, payments, (FRAMES, PATH)) for payments in (SMALL, LARGE)}
    small, large = (measured[payments].timings for payments in (SMALL, LARGE))
    small |= {name: _peer(name, SMALL) for name in _CUT_OFF_SECONDS}
    _table(sheet, SMALL, small)
    large |= {name: _peer(name, LARGE) for name in ("Spark SQL", "DuckDB")}
    _table(sheet, LARGE, large)
    _targets(sheet, small, large)
    workers, driver = (max(figures[at] for figures in measured.values()) for at in (1, 2))
    most = Settings().task_memory + WORKER_CONSTANT
    sheet.target("Payments, lazy: a worker's memory", mebibytes(workers), f"at most {mebibytes(most)}", workers <= most)
    is_met = driver < _MOST_DRIVER_BYTES
    sheet.target("Payments, lazy: the driver's Python", f"{driver / 10**6:.0f} MB", "under 500 MB", is_met)


def _targets(sheet: Sheet, small: dict[str, list[Timing]], large: dict[str, list[Timing]]) -> None:
    for way, source, least in ((FRAMES, "DataFrames", 4), (PATH, "a path", 7)):
        sheet.faster(f"20M payments from {source}, against Spark SQL", large["Spark SQL"], large[way], least)
        sheet.faster(f"2M payments from {source}, against Spark SQL", small["Spark SQL"], small[way], None)
        worst = max(
            ours.seconds / sql.seconds
            for timings in (small, large)
            for ours, sql in zip(timings[way], timings["Spark SQL"])
        )
        sheet.at_most(f"Payments from {source}: the worst question against Spark SQL", worst, 1.2)
        sheet.at_most(f"Payments from {source}: 20M against 2M", ratio(large[way], small[way]), 12)
    sheet.faster("2M payments from DataFrames, against GraphFrames", small["GraphFrames"], small[FRAMES], 6)
    sheet.faster("20M payments from a path, against DuckDB", large["DuckDB"], large[PATH], None)
