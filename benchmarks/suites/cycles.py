"""Cycles of all lengths in rising time: on public graphs of timed messages, and from a table of payments."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.payments import payment_files, ring
from benchmarks.peers import FromFiles, Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import once, timed
from benchmarks.workloads import Workload
from stwig_spark import Graph
from stwig_spark.sources.generated.payments import Payments
from tests.support.published import DATA, answers

_CUT_OFF_SECONDS = 40
_PAYMENTS, _WINDOW = 20_000_000, "INTERVAL 3 DAYS"
_NEARLY_AS_LARGE = "{1}.amount BETWEEN 0.9 * {0}.amount AND {0}.amount"


def _cycles(lengths: str, window: str, more: str = "") -> str:
    return f"(a)-[t*{lengths} WHERE prev(t).ts < t.ts AND t.ts <= first(t).ts + {window}{more}]->(a)"


def _walks(window: str, starts: str = "true", more: str = "true", carried: str = "0") -> str:
    """A recursive table of the paths in rising time, each with the vertices that it has reached."""
    return f"""WITH RECURSIVE w(start, tip, opened, ts, amount, seen) AS (
        SELECT src, dst, ts, ts, {carried}, [dst] FROM e WHERE src <> dst AND {starts}
        UNION ALL
        SELECT start, e.dst, opened, e.ts, {carried.replace("amount", "e.amount")}, list_append(seen, e.dst)
        FROM w JOIN e ON e.src = tip AND e.ts > w.ts AND e.ts <= opened + {window} AND {more}
        WHERE tip <> start AND NOT list_contains(seen, e.dst))"""


def _messages(sheet: Sheet, spark: Any) -> None:
    ours, theirs, worst = [], [], 0.0
    for name in dict.fromkeys(row["graph"] for row in answers("temporal")):
        src, dst, times = np.loadtxt(DATA / "temporal" / f"{name}.txt.gz", np.int64).T
        work = Workload.of_edges(name, src, dst, ts=times)

        def question(window: str) -> Question:
            return Question(f"{_walks(window)} SELECT count(*) FROM w WHERE tip = start")

        with (
            work.graph(spark, directed=True) as graph,
            Peer("DuckDB", work.tables, question("1"), _CUT_OFF_SECONDS) as peer,
        ):
            graph.count(_cycles("2..", "1"))
            for row in (row for row in answers("temporal") if row["graph"] == name):
                ours.append(timed(graph.count, _cycles("2..", row["window"])))
                theirs.append(peer.time([question(row["window"])]))
                total = agreed(f"{name}, {row['window']}", [ours[-1], theirs[-1]], int(row["total"]))
                worst = max(worst, ours[-1].seconds / max(2 * float(row["seconds"]), 1))
                cells = {"graph": name, "window (s)": int(row["window"]), "cycles": total, "`auto`": ours[-1]}
                sheet.row("cycles", cells | {"IBM's program": row["seconds"], "DuckDB": theirs[-1]})
    sheet.at_most("All timed cycles: the worst against twice IBM's time, or 1 s", worst, 1)
    sheet.faster("All timed cycles against a recursive query in DuckDB", theirs, ours, 20)


def _by_length(spark: Any, pattern: str, where: str | None, length: str) -> dict[int, int]:
    vertices, edges = map(str, payment_files(_PAYMENTS).values())
    with Graph.read(spark, edges, vertices, lazy=True) as graph:
        return dict(
            graph.match(pattern, where=where).selectExpr(f"{length} AS length").groupBy("length").count().collect()
        )


def _checked_by_duckdb() -> dict[int, int]:
    """Untimed, in stretches of three days that it can manage."""
    import duckdb

    found: dict[int, int] = {}
    with duckdb.connect() as database:
        database.execute("SET enable_progress_bar = false")
        files = f"{payment_files(_PAYMENTS)['e']}/*.parquet"
        database.execute("CREATE TABLE whole AS SELECT src, dst, ts, amount FROM read_parquet(?)", [files])
        for day in range(0, Payments.days + 3, 3):
            start, end = (f"(SELECT min(ts) FROM whole) + INTERVAL {own} DAYS" for own in (day, day + 3))
            database.execute(f"CREATE OR REPLACE TABLE e AS FROM whole WHERE ts >= {start} AND ts <= {end} + {_WINDOW}")
            walks = _walks(_WINDOW, f"ts < {end}", _NEARLY_AS_LARGE.format("w", "e"), "amount")
            rings = (
                f"{walks} SELECT len(seen), count(*) FROM w WHERE tip = start AND len(seen) BETWEEN 3 AND 10 GROUP BY 1"
            )
            for length, count in database.execute(rings).fetchall():
                found[length] = found.get(length, 0) + count
    return found


def _payments(sheet: Sheet, spark: Any) -> None:
    payment_files(_PAYMENTS, spark)
    alike = ring(3, _WINDOW, *(_NEARLY_AS_LARGE.format(*pair) for pair in ("st", "tu")))
    three = partial(_by_length, spark, alike.pattern, alike.where, "3")
    three()
    all_lengths = _cycles("3..10", _WINDOW, " AND " + _NEARLY_AS_LARGE.format("prev(t)", "t"))
    fixed, ours = once(three), once(_by_length, spark, all_lengths, None, "size(t)")
    rings = agreed("rings of 3 to 10", [ours], _checked_by_duckdb())
    agreed("rings of 3", [fixed], {3: rings[3]})
    for name, timing in (("3", fixed), ("3 to 10", ours)):
        sheet.row("cycles-payments", {"lengths": name, "rings": sum(timing.answer.values()), "seconds": timing})
    sheet.at_most(
        "Rings of 3 to 10 payments, 20M from the table, against the ring of 3", ours.seconds / fixed.seconds, 2
    )


def run(sheet: Sheet) -> None:
    with workloads.bench_spark(FromFiles.SPARK) as spark:
        workloads.warm_up(spark)
        _messages(sheet, spark)
        _payments(sheet, spark)
