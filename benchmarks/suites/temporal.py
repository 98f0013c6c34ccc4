"""Rings in rising time order within a window, on public graphs of timed messages, with published counts."""

import numpy as np

from benchmarks import workloads
from benchmarks.payments import ring
from benchmarks.peers import Peer
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, timed
from benchmarks.workloads import Workload
from tests.support.published import DATA, answers

_LENGTHS = range(3, 7)
_CUT_OFF_SECONDS = 10


def run(sheet: Sheet) -> None:
    ours: list[Timing] = []
    theirs: list[Timing] = []
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        for name in dict.fromkeys(row["graph"] for row in answers("temporal")):
            src, dst, seconds = np.loadtxt(DATA / "temporal" / f"{name}.txt.gz", np.int64).T
            work = Workload.of_edges(name, src, dst, ts=seconds)
            warm_up = ring(3, "60").sql("count(*)")
            with (
                work.graph(spark, directed=True) as graph,
                Peer("DuckDB", work.tables, warm_up, _CUT_OFF_SECONDS) as peer,
            ):
                graph.count(ring(3, "60").pattern, where=ring(3, "60").where)
                for row in (row for row in answers("temporal") if row["graph"] == name):
                    cells = {"graph": name, "window (s)": int(row["window"])}
                    for length in _LENGTHS:
                        asked = ring(length, row["window"])
                        ours.append(timed(graph.count, asked.pattern, where=asked.where))
                        theirs.append(peer.time([asked.sql("count(*)")]))
                        agreed(
                            f"{name}, {length}", [ours[-1], theirs[-1]], int(row["by_length"].split(",")[length - 2])
                        )
                        cells |= {f"ring of {length}": ours[-1], f"DuckDB, {length}": theirs[-1]}
                    sheet.row("temporal", cells)
    sheet.faster("Rings of 3 to 6 timed messages, built, against DuckDB", theirs, ours, 10)
