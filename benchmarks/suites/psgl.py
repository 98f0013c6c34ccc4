"""PSgL under a tight budget, its balance, and what each of the paper's techniques saves."""

from dataclasses import replace
from typing import Any

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, mebibytes
from benchmarks.timing import WORKER_CONSTANT, once, worker_memory
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.graphs import tuned_graph

_PLAIN = Settings(partitions=16, psgl_distribution="random", tuning=Tuning(bloom_bits_per_edge=0))
_KITE = "(tail)--(a)--(b)--(c)--(a)"


def _trial(spark: Any, pattern: str, settings: Settings) -> dict[str, Any]:
    edges = spark.read.parquet(str(workloads.wiki_vote().e))
    with tuned_graph(None, edges, False, settings) as graph:
        plan = graph.explain(pattern, unique=True, strategy="psgl", analyze=True).to_dict()
    sent = sum(step.get("bytes_sent", 0) for step in plan["supersteps"])
    return {"rows": plan["rows"], "sent": sent, "balance": plan["details"]["most_loaded_over_mean"]}


def _techniques(sheet: Sheet, spark: Any) -> None:
    def tuned(**tuning: Any) -> Settings:
        return replace(_PLAIN, tuning=replace(_PLAIN.tuning, **tuning))

    trials = [
        ("square", "none", workloads.SQUARE, _PLAIN),
        ("square", "roulette distribution", workloads.SQUARE, replace(_PLAIN, psgl_distribution="roulette")),
        ("square", "workload-aware distribution", workloads.SQUARE, replace(_PLAIN, psgl_distribution="workload")),
        ("square", "the defaults", workloads.SQUARE, Settings(partitions=16)),
        ("4-clique", "none", workloads.CLIQUE, _PLAIN),
        ("4-clique", "Bloom filter", workloads.CLIQUE, tuned(bloom_bits_per_edge=Tuning.bloom_bits_per_edge)),
        ("triangle with a tail", "none: the tail first", _KITE, tuned(psgl_first_vertex=0)),
        ("triangle with a tail", "first vertex by cost", _KITE, _PLAIN),
    ]
    rows: dict[str, list[int]] = {}
    for name, technique, pattern, settings in trials:
        found = _trial(spark, pattern, settings)
        rows.setdefault(name, []).append(found["rows"])
        cells = {"sent": f"{found['sent'] / 2**20:,.1f} MiB", "most loaded over mean": f"{found['balance']:.2f}"}
        sheet.row("psgl", {"pattern": name, "switched on": technique, **cells})
        if technique == "the defaults":
            sheet.at_most("PSgL's most loaded of 16 partitions, wiki-Vote's squares", found["balance"], 1.3)
    for name, counts in rows.items():
        agreed(name, [], *counts)


def run(sheet: Sheet) -> None:
    patterns = workloads.wiki_vote_patterns()
    with workloads.bench_spark() as spark:
        with workloads.wiki_vote().graph(spark, partitions=4, task_memory="64m") as graph, worker_memory() as peak:
            agreed("squares", [], graph.count(workloads.SQUARE, unique=True, strategy="psgl"), patterns["square"][1])
        most = (64 << 20) + WORKER_CONSTANT
        sheet.target(
            "A worker's peak, PSgL's squares at `64m`", mebibytes(peak.size), mebibytes(most), peak.size <= most
        )
        _techniques(sheet, spark)
        with workloads.wiki_vote().graph(spark, partitions=4) as graph:
            for name in ("house", "wheel"):
                timing = once(graph.count, patterns[name][0], unique=True, strategy="psgl")
                sheet.row(
                    "psgl-long", {"query": name, "rows": agreed(name, [timing], patterns[name][1]), "`psgl`": timing}
                )
