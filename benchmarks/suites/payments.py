"""The bank's questions, from its tables in Parquet to the answer, with nothing built or cached before."""

import sys
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from benchmarks import workloads
from benchmarks.bank_questions import QUESTIONS, RING, SENDERS, BankQuestion
from benchmarks.comparing import Trial
from benchmarks.peers import FromFiles, Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed, mebibytes, ratio, seconds
from benchmarks.timing import WORKER_CONSTANT, Timing, driver_memory, in_new_process, once, timed, worker_memory
from benchmarks.warehouse import FRAMES, OPAQUE, PATH, TABLES, account_of, answer, payments_alone, warehouse
from stwig_spark.settings import Settings

SMALL, LARGE = 200_000, 20_000_000
SPARK_SQL, DUCKDB = "Spark SQL", "DuckDB"
_MOST_PATIENCE, _LEAST_PATIENCE_SECONDS = 12, 20
_MOST_DRIVER_BYTES = 500 * 10**6
_WARM_UP = Question(
    "SELECT max(payer) FROM payments JOIN accounts ON payer = iban WHERE amount > 1000 GROUP BY channel"
)
Timings = dict[str, dict[str, Timing]]  # by the engine or our way to read, and then by the question


class _Measured(NamedTuple):
    timings: Timings
    worker_bytes: int
    driver_bytes: int


def trials() -> Iterator[Trial]:
    questions = {name: one.of_payments_alone for name, one in QUESTIONS.items() if one.is_of_payments_alone}
    yield Trial("2M payments, lazy", partial(payments_alone, 2_000_000), questions, prepare=questions[RING])


def _ours(payments: int, ways: Sequence[str], is_quick: bool = False) -> _Measured:
    with workloads.bench_spark(FromFiles.SPARK) as spark:
        warehouse(payments, spark)
        for way in () if is_quick else ways:
            answer(spark, SMALL, way, QUESTIONS[RING], driver_memory="1m")
            for question in list(QUESTIONS.values())[::3]:
                answer(spark, SMALL, way, question)
        found: Timings = {way: {} for way in ways}
        with worker_memory() as worker, driver_memory() as driver:
            for name, question in QUESTIONS.items():
                for way in ways:
                    found[way][name] = (once if is_quick else timed)(answer, spark, payments, way, question)
    return _Measured(found, worker.size, driver.size)


def _patience(peer: str, question: BankQuestion, ours: dict[str, Timing]) -> float:
    """Where a peer's joins blow up, it is cut off as soon as that shows our target to be met."""
    path, slowest = ours[PATH].seconds, max(timing.seconds for timing in ours.values())
    most = _MOST_PATIENCE * path
    if question.is_through_hubs:
        most = min(most, max(10.1 * path, 6.1 * slowest)) if peer == SPARK_SQL else 1.5 * path
    elif question.is_like_the_ring:
        most = slowest if peer == SPARK_SQL else path
    return max(most, _LEAST_PATIENCE_SECONDS)


def _peer(name: str, payments: int, ours: Timings) -> dict[str, Timing]:
    tables, found = {table: warehouse(payments) / table for table in TABLES}, {}
    with Peer(FromFiles(name), tables, _WARM_UP) as peer:
        for title, question in QUESTIONS.items():
            patience = _patience(name, question, {way: timings[title] for way, timings in ours.items()})
            found[title] = peer.time([Question(question.for_peer(name, account_of(payments)))], patience)
            times = {way: timings[title] for way, timings in ours.items()} | {name: found[title]}
            print(title, {engine: seconds(timing) for engine, timing in times.items()}, file=sys.stderr, flush=True)
    return found


def _checked_by_duckdb(payments: int, question: BankQuestion) -> str:
    """Untimed, in stretches of three days that it can manage. A match lies within three days of its edge `s`."""
    import duckdb

    parts, sql = [], question.for_peer(DUCKDB, "", "AND s.booked_at < getvariable('until')")
    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false; SET disabled_optimizers = 'join_order'")
        database.read_parquet(f"{warehouse(payments)}/payments/*.parquet").create("whole")
        (days,) = database.execute("SELECT date_diff('day', min(booked_at), max(booked_at)) FROM whole").fetchall()[0]
        for day in range(0, days + 3, 3):
            database.execute(f"SET VARIABLE until = (SELECT min(booked_at) FROM whole) + INTERVAL {day + 3} DAYS")
            near = "booked_at BETWEEN getvariable('until') - INTERVAL 3 DAYS AND getvariable('until') + INTERVAL 3 DAYS"
            database.execute(f"CREATE OR REPLACE TABLE payments AS FROM whole WHERE {near}")
            parts.append(database.execute(sql).fetchall()[0][0].split())
    return " ".join(str(sum(map(Decimal, column))) for column in zip(*parts))


def _table(sheet: Sheet, payments: int, timings: Timings) -> None:
    for name, question in QUESTIONS.items():
        row = {engine: of_engine[name] for engine, of_engine in timings.items()}
        is_checked = any(not row[peer].cut_off for peer in (SPARK_SQL, DUCKDB) if peer in row)
        can_be_checked = question.is_through_hubs and question.is_of_payments_alone
        checked = [_checked_by_duckdb(payments, question)] if can_be_checked and not is_checked else []
        found = agreed(name, row.values(), *checked)
        table = "payments-20m" if payments == LARGE else "payments-200k"
        sheet.row(table, {"question": name, "rows": int(found.split()[0]), **row})


def run(sheet: Sheet) -> None:
    if sheet.quick:
        ours = _ours(quick := 50_000, (PATH,), is_quick=True).timings
        _table(sheet, quick, ours | {DUCKDB: _peer(DUCKDB, quick, ours)})
        return
    measured, every = [], {}
    for payments, ways in ((SMALL, (PATH, FRAMES, OPAQUE)), (LARGE, (PATH, OPAQUE))):
        measured.append(in_new_process(_ours, payments, ways))
        ours = measured[-1].timings
        every[payments] = ours | {peer: _peer(peer, payments, ours) for peer in (SPARK_SQL, DUCKDB)}
        _table(sheet, payments, every[payments])
    _targets(sheet, every[SMALL], every[LARGE])
    workers, driver = (max(figures[at] for figures in measured) for at in (1, 2))
    most = Settings().task_memory + WORKER_CONSTANT
    sheet.target("Payments, lazy: a worker's memory", mebibytes(workers), f"at most {mebibytes(most)}", workers <= most)
    is_met = driver < _MOST_DRIVER_BYTES
    sheet.target("Payments, lazy: the driver's Python", f"{driver / 10**6:.0f} MB", "under 500 MB", is_met)


def _none_over(sheet: Sheet, work: str, ours: dict[str, Timing], peer: dict[str, Timing], *most: float) -> None:
    factor, slack = most
    met = sum(ours[name].seconds <= factor * peer[name].seconds + slack for name in QUESTIONS)
    sheet.target(f"{work}: within {factor:g}× plus {slack:g} s", f"{met} of {len(ours)}", "all", met == len(ours))


def _targets(sheet: Sheet, small: Timings, large: Timings) -> None:
    def some(engine: str, names: Sequence[str]) -> list[Timing]:
        return [large[engine][name] for name in names]

    for size, timings in (("200,000", small), ("20M", large)):
        for way in (way for way in (PATH, FRAMES, OPAQUE) if way in timings):
            _none_over(
                sheet, f"{size} payments from {way}, against Spark SQL", timings[way], timings[SPARK_SQL], 1.25, 0.5
            )
        _none_over(sheet, f"{size} payments from {PATH}, against DuckDB", timings[PATH], timings[DUCKDB], 2, 1)
    hubs, every = [name for name, question in QUESTIONS.items() if question.is_through_hubs], list(QUESTIONS)
    for way, least in ((PATH, 10), (OPAQUE, 6)):
        sheet.faster(
            f"20M payments through hubs, from {way}, against Spark SQL", some(SPARK_SQL, hubs), some(way, hubs), least
        )
    sheet.faster(f"20M payments, all questions from {PATH}, against DuckDB", some(DUCKDB, every), some(PATH, every), 1)
    sheet.faster(
        "Senders of the last 24 hours, against Spark SQL's window", some(SPARK_SQL, [SENDERS]), some(PATH, [SENDERS]), 8
    )
    variants = (name for name, question in QUESTIONS.items() if question.is_like_the_ring)
    worst = max(ratio(some(PATH, [name]), some(PATH, [RING])) for name in variants)
    sheet.at_most("The slowest variant of the ring, against the plain one", worst, 1.6)
