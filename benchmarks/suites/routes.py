"""The same work by two routes: Delta and Parquet, Connect and RDDs, the last release and this tree, forms of a path."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.bank_questions import QUESTIONS, RING
from benchmarks.peers import FromFiles
from benchmarks.releases import RELEASED, version
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.timing import Timing, in_new_process, once, timed
from benchmarks.warehouse import PATH, answer, payments_alone, warehouse
from tests.support import sparks

SMALL, LARGE = 200_000, 20_000_000
_SAMPLE = (RING, "ring of 4, each over 1,000, in 7 days", "two hops from one account")
_START = "(a {id: $start})"
_PLAIN = "the plain form"
_FORMS = {
    _PLAIN: f"MATCH {_START}-[*]->(b) RETURN count(DISTINCT b)",
    "a <> b": f"MATCH {_START}-[*]->(b) WHERE a <> b RETURN count(DISTINCT b)",
    "at least two edges": f"MATCH {_START}-[*2..]->(b) RETURN count(DISTINCT b)",
    "one more edge": f"MATCH {_START}-[*]->(b)-->(c) RETURN count(DISTINCT c)",
    "one more edge, by the path's end": f"MATCH {_START}-[*]->(b)-->(c) RETURN count(DISTINCT b)",
}


def _ring(spark: Any, payments: int, is_windowed: bool) -> Timing:
    with payments_alone(payments, spark) as graph:
        if is_windowed:
            return once(QUESTIONS[RING].of_payments_alone, graph)
        return once(graph.count, "(a)-->(b)-->(c)-->(a)")


def _against_the_release(sheet: Sheet) -> None:
    with version(RELEASED) as then, version(None) as now:
        for call in (then, now):
            call(workloads.warm_up)
            call(_ring, SMALL, True)
        for name, is_windowed, least in (("The ring in 3 days", True, 1.6), ("A ring of 3 with no window", False, 2.5)):
            old, new = (call(_ring, LARGE, is_windowed) for call in (then, now))
            agreed(name, [old, new])
            sheet.row("routes-release", {"work": name, "now": new, RELEASED: old})
            sheet.faster(f"{name}, against release {RELEASED}", [old], [new], least)


def _sample(spark: Any, way: str | Path) -> list[Timing]:
    answer(spark, LARGE, way, QUESTIONS[_SAMPLE[-1]])
    return [once(answer, spark, LARGE, way, QUESTIONS[name]) for name in _SAMPLE]


def _parquet_and_delta() -> dict[str, list[Timing]]:
    """Delta's log is made over the very same files."""
    with (
        workloads.bench_spark(sparks.peer_settings() | FromFiles.SPARK) as spark,
        tempfile.TemporaryDirectory(dir=warehouse(LARGE, spark).parent) as folder,
    ):
        shutil.copytree(warehouse(LARGE), copy := Path(folder, "bank"), copy_function=os.link)
        spark.sql(f"CONVERT TO DELTA parquet.`{copy / 'payments'}` NO STATISTICS").collect()
        answer(spark, SMALL, PATH, QUESTIONS[RING], driver_memory="1m")
        return {"Parquet": _sample(spark, PATH), "Delta": _sample(spark, copy)}


def _over_connect() -> list[Timing]:
    with workloads.bench_spark(FromFiles.SPARK, sparks.connect) as spark:
        answer(spark, SMALL, PATH, QUESTIONS[RING], driver_memory="1m")
        return _sample(spark, PATH)


def _reachable(work: workloads.Workload) -> tuple[int, dict[str, int]]:
    """A start, and the forms' answers by NetworkX. From so well linked a start, trails reach all that walks do."""
    import networkx
    import pyarrow.parquet as pq

    graph = networkx.DiGraph(zip(*pq.read_table(work.e).to_pydict().values()))
    start = max(max(networkx.strongly_connected_components(graph), key=len), key=graph.in_degree)
    others = networkx.descendants(graph, start)
    beyond = {far for near in (start, *others) for far in graph[near]}
    counts = (len(beyond), len(others), len(beyond), len(beyond), sum(bool(graph[end]) for end in beyond))
    return start, dict(zip(_FORMS, counts))


def _forms(work: workloads.Workload, start: int) -> dict[str, Timing]:
    with workloads.bench_spark() as spark, work.graph(spark, directed=True) as graph:

        def ends(text: str) -> int:
            return graph.query(text.replace("$start", str(start))).first()[0]

        ends(_FORMS[_PLAIN])
        return {name: timed(ends, text) for name, text in _FORMS.items()}


def run(sheet: Sheet) -> None:
    found = in_new_process(_parquet_and_delta) | {"Connect": in_new_process(_over_connect)}
    for at, name in enumerate(_SAMPLE):
        agreed(name, (row := {way: timings[at] for way, timings in found.items()}).values())
        sheet.row("routes", {"question": name, **row})
    sheet.at_most("20M payments in Delta, against Parquet", ratio(found["Delta"], found["Parquet"]), 1.2)
    sheet.at_most("20M payments over Connect, against RDDs", ratio(found["Connect"], found["Parquet"]), 1.3)
    start, known = in_new_process(_reachable, workloads.cnr())
    forms = in_new_process(_forms, workloads.cnr(), start)
    for name, timing in forms.items():
        sheet.row("routes-reach", {"form": name, "ends": agreed(name, [timing], known[name]), "seconds": timing})
    worst = max(ratio([timing], [forms[_PLAIN]]) for timing in forms.values())
    sheet.at_most("Reachability in cnr-2000: the slowest form, against the plain one", worst, 2)
    _against_the_release(sheet)
