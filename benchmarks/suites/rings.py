"""A ring of 3 in rising time with no window, from a table of payments in Parquet, with the default settings."""

from functools import partial
from itertools import pairwise
from typing import Any

from benchmarks import workloads
from benchmarks.forcing import forced, over_the_best, restart_workers
from benchmarks.payments import Asked, payment_files
from benchmarks.peers import FromFiles, Peer
from benchmarks.releases import version
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once
from stwig_spark import Graph

_SIZES = (2_000_000, 5_000_000, 10_000_000, 20_000_000)
_RING = Asked((("a", "s", "b"), ("b", "t", "c"), ("c", "u", "a")), ("s.ts < t.ts", "t.ts < u.ts"), ("s.ts < u.ts",))
_LEAST_GAIN = 3


def _count(spark: Any, payments: int, strategy: str = "auto") -> int:
    vertices, edges = (spark.read.parquet(str(path)) for path in payment_files(payments, spark).values())
    with Graph(vertices, edges, lazy=True) as graph:
        return graph.count(_RING.pattern, where=_RING.where, strategy=strategy)


def _ours(spark: Any) -> tuple[dict[int, Timing], dict[str, Timing], int]:
    """The strategies are compared on one built graph, since the build is the same for them all."""
    files = [payment_files(payments, spark) for payments in _SIZES]
    _count(spark, _SIZES[0])
    found = {payments: once(_count, spark, payments) for payments in _SIZES}
    vertices, edges = (spark.read.parquet(str(path)) for path in files[-1].values())
    with Graph(vertices.select("id"), edges.select("src", "dst", "ts")) as graph:
        workloads.built(graph)

        def count(strategy: str) -> int:
            return graph.count(_RING.pattern, where=_RING.where, strategy=strategy)

        ways = {"auto": once(count, "auto"), "auto, later": once(count, "auto")}
        ways |= forced(count, ways["auto"], ("colours", "psgl", "stwig"), partial(restart_workers, spark))
        return found, ways, count("colours")


def run(sheet: Sheet) -> None:
    with version(None) as call:
        ours, ways, by_colours = call(_ours)
    small, large, question = _SIZES[0], _SIZES[-1], _RING.sql("count(*)")
    warm_up = Asked(_RING.edges[:1], ()).sql("count(*)")
    sql = {}
    for payments in (small, large):
        cut_off = 1.15 * _LEAST_GAIN * ours[large].seconds
        with Peer(FromFiles("Spark SQL"), payment_files(payments), warm_up, cut_off) as peer:
            sql[payments] = peer.time([question])
    agreed("2M payments", [ours[small], sql[small]])
    agreed("20M payments", [ours[large], sql[large], *ways.values()], by_colours)
    for payments, timing in ours.items():
        row = {"payments": payments, "rings": timing.answer, "lazy graph": timing, "Spark SQL": sql.get(payments, "")}
        sheet.row("rings", row)
    sheet.row("rings-built", {f"`{way}`".replace(", later`", "`, later"): timing for way, timing in ways.items()})
    work = "A ring of 3 with no window"
    sheet.faster(f"{work}, 20M payments from the table, against Spark SQL", [sql[large]], [ours[large]], _LEAST_GAIN)
    steps = (ours[more].seconds / ours[fewer].seconds * fewer / more for fewer, more in pairwise(_SIZES))
    sheet.at_most(f"{work}, 2M to 20M: the worst step against its share of the growth", max(steps), 1.5)
    others = [timing for way, timing in ways.items() if "auto" not in way]
    sheet.at_most(f"{work}, 20M: `auto` against the best other", over_the_best(ways["auto"], others), 1.5)
