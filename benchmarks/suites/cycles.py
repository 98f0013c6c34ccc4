"""Cycles of all lengths in rising time, on public graphs of timed messages."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.comparing import Trial
from benchmarks.peers import Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import timed
from benchmarks.workloads import Workload
from stwig_spark import Graph
from tests.support.published import DATA, answers

_CUT_OFF_SECONDS = 40


def _cycles(lengths: str, window: str) -> str:
    return f"(a)-[t*{lengths} WHERE prev(t).ts < t.ts AND t.ts <= first(t).ts + {window}]->(a)"


def _walks(window: str) -> str:
    """A recursive table of the paths in rising time, each with the vertices that it has reached."""
    return f"""WITH RECURSIVE w(start, tip, opened, ts, seen) AS (
        SELECT src, dst, ts, ts, [dst] FROM e WHERE src <> dst
        UNION ALL
        SELECT start, e.dst, opened, e.ts, list_append(seen, e.dst)
        FROM w JOIN e ON e.src = tip AND e.ts > w.ts AND e.ts <= opened + {window}
        WHERE tip <> start AND NOT list_contains(seen, e.dst))"""


def _timed_messages(name: str) -> Workload:
    src, dst, times = np.loadtxt(DATA / "temporal" / f"{name}.txt.gz", np.int64).T
    return Workload.of_edges(name, src, dst, ts=times)


def trials() -> Iterator[Trial]:
    for name, rows in groupby(answers("temporal"), itemgetter("graph")):
        queries = {row["window"]: partial(Graph.count, pattern=_cycles("2..", row["window"])) for row in rows}
        yield Trial(name, partial(_timed_messages(name).graph, directed=True), queries)


def _messages(sheet: Sheet, spark: Any) -> None:
    ours, theirs, worst = [], [], 0.0
    for name in dict.fromkeys(row["graph"] for row in answers("temporal")):
        work = _timed_messages(name)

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


def run(sheet: Sheet) -> None:
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        _messages(sheet, spark)
