"""A week's runs of a scan with a key, over Delta tables of payments and accounts that change every day."""

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial, reduce
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import workloads
from benchmarks.comparing import Trial
from benchmarks.ledger import DAYS, Ledger
from benchmarks.payments import Asked, ring
from benchmarks.peers import FromFiles
from benchmarks.sheet import Sheet, agreed, mebibytes
from benchmarks.timing import Timing, once, within
from stwig_spark import Graph, run_scan
from tests.support import sparks

_PATTERNS = {
    "rings_of_3": ring(3, "INTERVAL 3 DAYS"),
    "rings_of_5": ring(
        5, "INTERVAL 3 DAYS", *(f"{t}.amount BETWEEN 0.9 * {s}.amount AND {s}.amount" for s, t in pairwise("stuwx"))
    ),
    "flagged_payers": Asked((("a", "s", "c"), ("b", "t", "c")), ("a.flagged", "b.flagged", "s.ts < t.ts")),
}
_DAYS_FOLLOWED = 5
_CUT_OFF_SECONDS = 120


def scan_of(ledger: Ledger) -> dict[str, Any]:
    source = {"edges": ledger.edges, "vertices": ledger.vertices, "key": "tx_id"}
    patterns = {
        name: {"pattern": asked.pattern, "where": asked.where}
        | {key: {"path": ledger.folder / key / name} for key in ("output", "withdrawn")}
        for name, asked in _PATTERNS.items()
    }
    retain = {"column": "ts", "last": f"{DAYS} days"}
    return {"store": ledger.folder / "store", "source": source | {"retain": retain}, "patterns": patterns}


def _keys(asked: Asked) -> list[str]:
    return [f"{name}.tx_id AS {name}" for _, name, _ in asked.edges]


def _set(rows: Any) -> frozenset[tuple[int, ...]]:
    return frozenset(map(tuple, rows.collect()))


def _is_kept(asked: Asked, edges: Any) -> str:
    """A run also reports matches among the edges that it then ages, which the peers are not given."""
    (horizon,) = edges.selectExpr("min(unix_micros(ts))").first()
    return " AND ".join(f"unix_micros({edge}.ts) >= {horizon}" for _, edge, _ in asked.edges)


def _standing(ledger: Ledger, name: str, edges: Any, before: str = "~") -> Any:
    """What was reported before a run, less what was withdrawn or has aged."""
    asked = _PATTERNS[name]
    is_kept = _is_kept(asked, edges)
    sides = (ledger.spark.read.parquet(str(ledger.folder / key / name)) for key in ("output", "withdrawn"))
    rows = (side.where(f"run_id < '{before}' AND {is_kept}").selectExpr(*_keys(asked)) for side in sides)
    return reduce(lambda reported, withdrawn: reported.exceptAll(withdrawn), rows)


def _lazily(ledger: Ledger) -> Timing:
    """Every match, written as the scan writes its own."""
    vertices, edges = ledger.tables()

    def match_all() -> None:
        with Graph(vertices, edges, lazy=True) as graph:
            for name, asked in _PATTERNS.items():
                rows = graph.match(asked.pattern, where=asked.where)
                rows.write.mode("overwrite").parquet(str(ledger.folder / "lazy" / name))

    timing = once(match_all)
    for name, asked in _PATTERNS.items():
        found = ledger.spark.read.parquet(str(ledger.folder / "lazy" / name)).selectExpr(*_keys(asked))
        agreed(name, [], _set(found), _set(_standing(ledger, name, edges)))
    return timing


def _in_sql(ledger: Ledger, run_id: str) -> Timing:
    spark, (vertices, edges), timings = ledger.spark, ledger.tables(), []
    vertices.createOrReplaceTempView("v")
    edges.createOrReplaceTempView("e")
    for name, asked in _PATTERNS.items():
        earlier = _standing(ledger, name, edges, run_id)
        new = spark.sql(asked.sql(", ".join(_keys(asked))).sql).join(earlier, earlier.columns, "left_anti")
        timings.append(within(_CUT_OFF_SECONDS, _set, new))
        spark.sparkContext.cancelAllJobs()
        ours = spark.read.parquet(str(ledger.folder / "output" / name)).where(f"run_id = '{run_id}'")
        if not timings[-1].cut_off:
            agreed(name, timings[-1:], _set(ours.where(_is_kept(asked, edges)).selectExpr(*_keys(asked))))
    return Timing(sum(timing.seconds for timing in timings), cut_off=any(timing.cut_off for timing in timings))


def _idle(sheet: Sheet, ledger: Ledger) -> None:
    """The tables' data files are out of the way, so a run that read one would fail."""
    files = [file for table in (ledger.edges, ledger.vertices) for file in table.glob("*.parquet")]
    for file in files:
        file.rename(file.with_suffix(".away"))
    with sparks.counting_jobs(ledger.spark) as jobs:
        timing = once(run_scan, ledger.spark, scan_of(ledger))
    agreed("a run with nothing new", [], timing.answer["run_id"], None)
    measured = f"{jobs.count} jobs in {timing.seconds:.1f} s, and no data file read"
    sheet.target("A scan's run with nothing new", measured, "at most 6 jobs", jobs.count <= 6)


def _size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


class _Landing:
    """A folder of Parquet files that gets a day of payments before each run. It needs no Delta."""

    def __init__(self, spark: Any) -> None:
        self.ledger = Ledger(spark, Path(tempfile.mkdtemp()), 2_000_000, _DAYS_FOLLOWED + 1, 0)
        self.ledger.write_files()

    def scan(self, day: int | None = None) -> dict[str, int]:
        if day is not None:
            self.ledger.land(DAYS + day)
        scan = scan_of(self.ledger)
        del scan["source"]["retain"]  # under which releases differ in what they report
        return run_scan(self.ledger.spark, scan)["matches"]

    def close(self) -> None:
        shutil.rmtree(self.ledger.folder)


def trials() -> Iterator[Trial]:
    runs = {f"day {day}": partial(_Landing.scan, day=day) for day in range(_DAYS_FOLLOWED)}
    yield Trial("a scan of 2M payments", _Landing, runs, prepare=_Landing.scan)


def run(sheet: Sheet) -> None:
    payments, flags = (400_000, 10) if sheet.quick else (20_000_000, 100)
    settings = sparks.peer_settings() | FromFiles.SPARK
    with workloads.bench_spark(settings) as spark, tempfile.TemporaryDirectory() as folder:
        ledger = Ledger(spark, Path(folder), payments, _DAYS_FOLLOWED + 1, flags)
        ledger.create()
        first, later = once(run_scan, spark, scan_of(ledger)), []
        for day in range(_DAYS_FOLLOWED):
            ledger.advance(day)
            later.append(once(run_scan, spark, scan_of(ledger)))
        size, lazy, sql = _size(ledger.folder / "store"), _lazily(ledger), _in_sql(ledger, later[-1].answer["run_id"])
        _idle(sheet, ledger)
    typical, work = Timing(median(timing.seconds for timing in later)), "A scan's run on 20M payments, against"
    sheet.row("scans", {"first run": first, "later": typical, "store": mebibytes(size), "lazy": lazy, "Spark SQL": sql})
    sheet.faster(f"{work} matching the whole table lazily", [lazy], [typical], 5)
    sheet.faster(f"{work} Spark SQL on the whole table", [sql], [typical], 15)
