"""`ANY SHORTEST` from 100 seeds on a built graph: with room, and with budgets of a quarter of the graph."""

from typing import Any

import numpy as np
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.peers import Peer
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once, timed
from benchmarks.workloads import Workload
from tests.support.graphs import with_task_memory

_SEEDS, _LISTED_SEEDS, _NEAR = 100, 5, 5
_CUT_OFF_SECONDS = 120
_BYTES_PER_EDGE = 16  # two ids
_PAIRS = "ANY SHORTEST (a)-->+(b)"


def _question(seeds: list[int], summary: str) -> Question:
    """`summary` is of the lengths `d` of the pairs of different vertices."""
    paths = f"MATCH (a:v)-[p:e* SHORTEST 1..200]->(b:v) WHERE a.id IN {seeds}"
    return Question(cypher=f"{paths} WITH length(p) AS d RETURN {summary}", landmarks=tuple(seeds), summary=summary)


def _checked_by_numpy(work: Workload, seeds: list[int]) -> tuple[int, int]:
    """Untimed, since no peer may finish: all the pairs, and the near ones."""
    src, dst = (pq.read_table(work.e)[end].to_numpy() for end in ("src", "dst"))
    pairs = near = 0
    for seed in seeds:
        distances, hops = np.full(max(src.max(), dst.max()) + 1, -1), 0
        distances[seed] = 0
        while (frontier := distances == hops).any():
            leaves, hops = dst[frontier[src]], hops + 1
            distances[leaves[distances[leaves] < 0]] = hops
        pairs += int((distances > 0).sum())
        near += int(((distances > 0) & (distances <= _NEAR)).sum())
    return pairs, near


def _ours(spark: Any, work: Workload, seeds: list[int]) -> dict[str, Timing]:
    with work.graph(spark, directed=True) as graph:
        quarter = pq.read_metadata(work.e).num_rows * _BYTES_PER_EDGE // 4

        def counted() -> Timing:
            """The second number checks the lengths, and is not timed."""
            pairs = timed(graph.count, _PAIRS, seeds={"a": seeds})
            near = graph.count(f"ANY SHORTEST (a)-->{{1,{_NEAR}}}(b)", seeds={"a": seeds})
            return Timing(pairs.seconds, (pairs.answer, near))

        def listed() -> tuple[int, ...]:
            paths = graph.match("ANY SHORTEST (a)-[p]->+(b)", seeds={"a": seeds[:_LISTED_SEEDS]})
            return tuple(paths.selectExpr("count(*)", "sum(size(p))").first())

        graph.count(_PAIRS, seeds={"a": seeds[:1]})
        found = {"`auto`": counted(), "listed": once(listed)}
        with with_task_memory(graph, quarter, host_memory=quarter):
            return found | {"`auto`, quarter budgets": counted()}


def run(sheet: Sheet) -> None:
    works = [workloads.wiki_vote()] if sheet.quick else [workloads.cnr(), workloads.rmat(labels=1)]
    seeds = {}
    for work in works:
        sources = np.unique(pq.read_table(work.e)["src"].to_numpy())
        seeds[work] = np.random.default_rng(0).choice(sources, _SEEDS, replace=False).tolist()
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        rows = {work: _ours(spark, work, seeds[work]) for work in works}
    for work, row in rows.items():
        few = {"`auto`, with the edges": row.pop("listed")}
        counts = f"count(*), sum(CASE WHEN d <= {_NEAR} THEN 1 ELSE 0 END)"
        for name in ("Ladybug", "GraphFrames"):
            warm_up = Question(cypher="MATCH (a:v) RETURN count(*)", motif="(a)")
            with Peer(name, work.tables, warm_up, _CUT_OFF_SECONDS) as peer:
                few[f"{name}, lengths alone"] = peer.time([_question(seeds[work][:_LISTED_SEEDS], "count(*), sum(d)")])
                row[name] = peer.time([_question(seeds[work], counts)])
        pairs, _ = agreed(work.name, row.values(), _checked_by_numpy(work, seeds[work]))
        sheet.row("shortest", {"graph": work.name, "pairs": pairs, **row})
        paths, edges = agreed(f"{work.name}, listed", few.values())
        sheet.row("shortest-listed", {"graph": work.name, "paths": paths, "their edges": edges, **few})
    if not sheet.quick:
        for ours, peer, least in (
            ("`auto`", "Ladybug", 1),
            ("`auto`", "GraphFrames", 10),
            ("`auto`, quarter budgets", "GraphFrames", 3),
        ):
            work_done = f"`ANY SHORTEST` from 100 seeds, counted{ours.removeprefix('`auto`')}, against {peer}"
            sheet.faster(work_done, *([row[way] for row in rows.values()] for way in (peer, ours)), least)
