"""A declared graph over a bank's warehouse, from its tables to the answer, beside a graph of its payments alone."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks import workloads
from benchmarks.ledger import DAYS, as_delta, day_files, merge
from benchmarks.peers import FromFiles, Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, in_new_process, once
from benchmarks.warehouse import warehouse
from stwig_spark import Graph, run_scan
from stwig_spark.sources.generated.bank import TABLES, Bank
from stwig_spark.sources.generated.chunks import chunks
from tests.support import sparks

_RISING = "s.booked_at < t.booked_at AND t.booked_at < u.booked_at AND u.booked_at <= s.booked_at + INTERVAL 3 DAYS"
_RING = "(a)-[s{0}]->(x)-[t{0}]->(y)-[u{0}]->(a)"
_ROUND_TRIP = "(c)-[:HOLDS]->(a)-[s:PAID]->(x)-[t:PAID]->(y)-[u:PAID]->(b)<-[:HOLDS]-(c)"
_SHARED_DEVICE = "(a)-[:USED]->(d)<-[:USED]-(b)-[:LISTED]->()"
_SUMMARY = "concat_ws(' ', count(*), sum(s.txn_id + t.txn_id + u.txn_id), sum(s.amount + t.amount + u.amount))"
_APART = (
    "s.payer <> s.payee AND t.payer <> t.payee AND u.payer <> u.payee AND s.payer <> t.payee AND s.payee <> u.payee"
)
_IMPLIED = "t.booked_at <= s.booked_at + INTERVAL 3 DAYS AND u.booked_at <= t.booked_at + INTERVAL 3 DAYS"
# Only a customer with two accounts can take part, which a careful author of SQL would use.
_ROUND_TRIP_SQL = f"""
    WITH pairs AS (SELECT a.iban AS sender, b.iban AS receiver FROM accounts a JOIN accounts b
                   ON a.customer_id = b.customer_id AND a.iban <> b.iban)
    SELECT {_SUMMARY} FROM payments s JOIN pairs ON s.payer = sender JOIN payments u ON u.payee = receiver
    JOIN payments t ON t.payer = s.payee AND t.payee = u.payer WHERE {_RISING} AND {_IMPLIED} AND {_APART}
    AND s.booked_at < u.booked_at"""
_ROUNDS, _DAYS_FOLLOWED, _CHANGED_ROWS, _CUT_OFF_SECONDS = 3, 7, 100, 180
_PAYMENTS_ALONE = {"src": "payer", "dst": "payee"}


def _answer(spark: Any, source: Path, pattern: str, **keywords: Any) -> str:
    with Graph.read(spark, source, lazy=True, **keywords) as graph:
        return graph.match(pattern, where=_RISING).selectExpr(_SUMMARY).first()[0]


def _in_turns(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """The median of each, after a round that warms up. They take turns, since the machine's speed drifts."""
    found = [{name: once(work) for name, work in works.items()} for _ in range(rounds + 1)][1:]
    return {name: Timing(median(turn[name].seconds for turn in found), found[-1][name].answer) for name in works}


def _without_payments(spark: Any, folder: Path) -> Timing:
    """Their folder is out of the way, so a question that opened one of their files would fail."""
    with Graph.read(spark, folder / "bank.sql") as graph:
        (folder / "payments").rename(folder / "away")
        try:
            return once(graph.count, _SHARED_DEVICE)
        finally:
            (folder / "away").rename(folder / "payments")


def _questions(payments: int, rounds: int) -> dict[str, Timing]:
    with workloads.bench_spark(FromFiles.SPARK) as spark:
        folder = warehouse(payments, spark)
        # At the size of a quick run, the whole source would be built on the driver.
        ask = partial(_answer, spark, **({"driver_memory": "4m"} if rounds == 1 else {}))
        works = {
            "one table": partial(ask, folder / "payments", _RING.format(""), **_PAYMENTS_ALONE),
            "ring": partial(ask, folder / "bank.sql", _RING.format(":PAID")),
            "round trip": partial(ask, folder / "bank.sql", _ROUND_TRIP),
        }
        return _in_turns(works, rounds) | {"small tables": _without_payments(spark, folder)}


def _checked_by_duckdb(folder: Path) -> tuple[str, int]:
    """The round trips, and the question of the small tables. It is not timed."""
    import duckdb

    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false; SET disabled_optimizers = 'join_order'")
        for name in TABLES:
            database.read_parquet(f"{folder / name}/*.parquet").create_view(name)
        shared = """SELECT count(*) FROM (SELECT DISTINCT a.customer_id, a.device_id, b.customer_id, list_name
                    FROM watchlist JOIN logins b USING (customer_id)
                    JOIN logins a ON a.device_id = b.device_id AND a.customer_id <> b.customer_id)"""
        return database.execute(_ROUND_TRIP_SQL).fetchall()[0][0], database.execute(shared).fetchall()[0][0]


class _Warehouse:
    """Delta tables with change feeds. Each day brings payments."""

    def __init__(self, spark: Any, payments: int, folder: Path) -> None:
        self.spark, self.folder, self.customers = spark, folder, payments // 30
        shutil.copytree(warehouse(payments, spark), folder, ignore=shutil.ignore_patterns("payments"))
        batches = map(Bank(payments).payment_chunk, range(chunks(payments)))
        days = day_files(f"bank-days-{payments}", (pa.Table.from_batches([batch]) for batch in batches), "booked_at")
        (folder / "payments").mkdir()
        for file in days[: DAYS - _DAYS_FOLLOWED]:
            shutil.copy(file, folder / "payments")
        self._to_come = days[DAYS - _DAYS_FOLLOWED :]
        for name in ("payments", "accounts", "customers"):
            as_delta(spark, folder / name)

    def advance(self, day: int) -> None:
        self.spark.read.parquet(str(self._to_come[day])).write.save(str(self.folder / "payments"), "delta", "append")

    def change_holders(self, day: int) -> None:
        for name, change in (("accounts", "held.customer_id + 1"), ("customers", "1 - risk")):
            chosen = np.random.default_rng([day, len(name)]).choice(self.customers, _CHANGED_ROWS, replace=False)
            update = f"WHEN MATCHED THEN UPDATE SET {'risk' if name == 'customers' else 'customer_id'} = {change}"
            merge(self.spark, self.folder / name, pa.table({"customer_id": chosen}), update)

    def scan(self, name: str, source: Mapping[str, Any], pattern: str, where: str) -> dict[str, Any]:
        places = {key: {"path": self.folder / f"{name}-{key}"} for key in ("output", "withdrawn")}
        watch = {"pattern": pattern, "where": where, **places}
        return run_scan(self.spark, {"store": self.folder / name, "source": source, "patterns": {name: watch}})

    def check(self, name: str, pattern: str, where: str) -> None:
        """What stands reported is what the graph has now."""
        keys = ["s.txn_id AS s", "t.txn_id AS t", "u.txn_id AS u"]
        reported, withdrawn = (self.folder / f"{name}-{key}" for key in ("output", "withdrawn"))
        rows = self.spark.read.parquet(str(reported)).selectExpr(*keys)
        if any(withdrawn.glob("run_id=*")):
            rows = rows.exceptAll(self.spark.read.parquet(str(withdrawn)).selectExpr(*keys))
        with Graph.read(self.spark, self.folder / "bank.sql") as graph:
            agreed(
                name, [], sorted(rows.collect()), sorted(graph.match(pattern, where=where).selectExpr(*keys).collect())
            )


def _scans(payments: int) -> dict[str, Timing]:
    with (
        workloads.bench_spark(sparks.peer_settings() | FromFiles.SPARK) as spark,
        tempfile.TemporaryDirectory() as folder,
    ):
        bank, risky = _Warehouse(spark, payments, Path(folder, "bank")), f"{_RISING} AND c.risk > 0.1"
        alone = {"edges": bank.folder / "payments", "key": "txn_id", **_PAYMENTS_ALONE}
        scans = {
            "rings": partial(bank.scan, "rings", alone, _RING.format(""), _RISING),
            "trips": partial(bank.scan, "trips", {"graph": bank.folder / "bank.sql"}, _ROUND_TRIP, risky),
        }
        for scan in scans.values():
            scan()
        seconds = defaultdict(list)
        for day in range(_DAYS_FOLLOWED):
            bank.advance(day)
            if changes_all := day % 2 == 0:
                bank.change_holders(day)
            ring, trip = (once(scan).seconds for scan in scans.values())
            if day:  # the first warms up
                seconds["ring on one table"].append(ring)
                seconds["three tables change" if changes_all else "payments change"].append(trip)
        bank.check("rings", _RING.format(":PAID"), _RISING)
        bank.check("trips", _ROUND_TRIP, risky)
    return {name: Timing(median(each)) for name, each in seconds.items()}


def run(sheet: Sheet) -> None:
    payments = 100_000 if sheet.quick else 20_000_000
    ours = in_new_process(_questions, payments, 1 if sheet.quick else _ROUNDS)
    folder = workloads.FILES / f"bank-{payments}"
    trips, shared = _checked_by_duckdb(folder)
    agreed("the ring", [ours["one table"], ours["ring"]])
    agreed("the small tables", [ours["small tables"]], shared)
    agreed("the round trip", [ours["round trip"]], trips)
    if sheet.quick:
        return
    tables = {name: folder / name for name in ("accounts", "payments")}
    warm_up = Question("SELECT max(payer) FROM payments")
    with Peer(FromFiles("Spark SQL"), tables, warm_up, _CUT_OFF_SECONDS) as peer:
        sql = peer.time([Question(_ROUND_TRIP_SQL)])
    agreed("the round trip", [ours["round trip"], sql], trips)
    runs = in_new_process(_scans, payments)
    sheet.row("bank", {**ours, "round trip in Spark SQL": sql, **runs})
    sheet.at_most(
        "A ring on the declared graph, against one table", ours["ring"].seconds / ours["one table"].seconds, 1.15
    )
    sheet.at_most(
        "A round trip to a customer, against that ring", ours["round trip"].seconds / ours["ring"].seconds, 1.4
    )
    sheet.faster("A round trip to a customer, against Spark SQL", [sql], [ours["round trip"]], 5)
    sheet.target("A question of the small tables", "no file of the payments opened", "the same", True)
    for name, other in {
        "payments change": "one with new payments alone",
        "ring on one table": "a ring's scan of one table",
    }.items():
        slowdown = runs["three tables change"].seconds / runs[name].seconds
        sheet.at_most(f"A scan's run with changes in three tables, against {other}", slowdown, 1.3)
