"""The build beside the last release's, and rings within a window on the graph that it gives."""

from typing import Any

from benchmarks import workloads
from benchmarks.payments import QUESTIONS, payment_files
from benchmarks.peers import Peer
from benchmarks.releases import RELEASED, version
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, timed
from stwig_spark import Graph

_SMALL, _LARGE = 2_000_000, 20_000_000


def _payments(spark: Any, payments: int) -> Graph:
    return Graph(*(spark.read.parquet(str(folder)) for folder in payment_files(payments).values()))


def _build(spark: Any, payments: int | None) -> Timing:
    """Its answer is the graph's sizes, and the number of paths of two edges."""
    with _payments(spark, payments) if payments else workloads.rmat().graph(spark) as graph:
        seconds = workloads.built(graph).seconds
        return Timing(seconds, (repr(graph), graph.count("(a)-->(b)-->(c)", seeds={"b": _some_ids(spark, payments)})))


def _some_ids(spark: Any, payments: int | None) -> list[Any]:
    table = spark.read.parquet(str(payment_files(payments)["v"] if payments else workloads.rmat().v))
    return [row.id for row in table.orderBy("id").take(100)]


def _generate(spark: Any) -> None:
    for payments in (_SMALL, _LARGE):
        payment_files(payments, spark)


def _rings(spark: Any, names: list[str]) -> list[Timing]:
    with _payments(spark, _SMALL) as graph:
        QUESTIONS[names[0]].answer(graph)
        return [timed(QUESTIONS[name].answer, graph) for name in names]


def run(sheet: Sheet) -> None:
    rings = [name for name in QUESTIONS if name.startswith("ring")]
    with version(RELEASED) as then, version(None) as now:
        now(_generate)
        for call in (then, now):
            call(workloads.warm_up)
            call(_build, _SMALL)
        for name, payments, least in (("R-MAT, 8M edges", None, 1.5), ("20M payments", _LARGE, 3)):
            old, new = (call(_build, payments) for call in (then, now))
            agreed(name, [old, new])
            sheet.row("building", {"graph": name, "now": new, RELEASED: old})
            sheet.faster(f"Building {name}, against release {RELEASED}", [old], [new], least)
        ours = now(_rings, rings)
    forms = [QUESTIONS[name].sql() for name in rings]
    with Peer("Spark SQL", payment_files(_SMALL), forms[0]) as peer:
        theirs = [peer.time([form]) for form in forms]
    for name, *pair in zip(rings, ours, theirs):
        rows = int(agreed(name, pair).split()[0])
        sheet.row("built-rings", {"question": name, "rows": rows, "built graph": pair[0], "Spark SQL, cached": pair[1]})
    sheet.faster("Rings in a window on 2M payments, built, against Spark SQL on cached tables", theirs, ours, 8)
