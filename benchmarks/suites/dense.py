"""Unlabelled patterns on wiki-Vote, counted with `unique`."""

from collections.abc import Iterator
from functools import partial

from benchmarks import staged, workloads
from benchmarks.comparing import Race, Trial
from benchmarks.peers import PEERS, QUICK_PEERS
from benchmarks.questions import undirected_question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once
from stwig_spark import Graph, Pattern


def _label(timing: Timing) -> str:
    return "out of\nmemory" if timing.out_of_memory else ">" * timing.cut_off + f"{timing.seconds:.2g}"


def _count(pattern: str, strategy: str, graph: Graph) -> int:
    return graph.count(pattern, unique=True, strategy=strategy)


def trials() -> Iterator[Trial]:
    work, patterns = workloads.wiki_vote(), list(workloads.wiki_vote_patterns().items())
    for strategy, chosen in (("auto", 7), ("replicated", 7), ("stwig", 5), ("psgl", 5)):
        queries = {name: partial(_count, text, strategy) for name, (text, _) in patterns[:chosen]}
        graph = partial(work.graph, partitions=4 if strategy == "psgl" else None)
        yield Trial(f"wiki-Vote, `{strategy}`", graph, queries)


def run(sheet: Sheet) -> None:
    work = workloads.rmat(300, 1) if sheet.quick else workloads.wiki_vote()
    patterns = workloads.wiki_vote_patterns()
    five = {name: undirected_question(Pattern.parse(text), True) for name, (text, _) in list(patterns.items())[:5]}
    race = Race(sheet, "wiki-vote", five)

    def count(graph: Graph, name: str, strategy: str) -> int:
        return _count(patterns[name][0], strategy, graph)

    with workloads.bench_spark() as spark:
        if not sheet.quick:
            workloads.warm_up(spark)
        with work.graph(spark) as graph:
            race.ours(graph, ["auto", "replicated", "stwig"][: 1 if sheet.quick else 3], count)
            for name in () if sheet.quick else ("house", "wheel"):
                row = {f"`{way}`": once(count, graph, name, way) for way in ("auto", "replicated")}
                found = agreed(name, row.values(), patterns[name][1])
                sheet.row("wiki-vote-long", {"query": name, "rows": found, **row})
                sheet.target(f"wiki-Vote's {name}", f"{found:,}", "the published count", found == patterns[name][1])
        if not sheet.quick:
            with work.graph(spark, partitions=4) as graph:
                race.ours(graph, ["psgl"], count)
    race.peers(QUICK_PEERS if sheet.quick else PEERS, work.symmetric_tables, staged.DENSE_COUNTS)
    race.finish(None if sheet.quick else {name: count for name, (_, count) in patterns.items()})
    if sheet.quick:
        return
    for ours, peer, least in (
        ("`auto`", "GraphFrames", 50),
        ("`auto`", "Spark SQL", None),
        ("`auto`", "DuckDB", 20),
        ("`replicated`", "GraphFrames", 30),
        ("`psgl`", "GraphFrames", 8),
    ):
        sheet.faster(f"wiki-Vote, {ours} against {peer}", race.timings[peer], race.timings[ours], least)
    sheet.at_most("wiki-Vote, `auto` against the best forced strategy, worst query", race.auto_against_the_best(), 2)
    sheet.bars = {
        name: {engine: (timings[at].seconds, _label(timings[at])) for engine, timings in race.timings.items()}
        for at, name in enumerate(five)
    }
