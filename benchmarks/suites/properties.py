"""Patterns with conditions: LSQB's queries, rings of transfers, and GraphFrames' own `find`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.comparing import Race, Trial
from benchmarks.questions import Question, ring_motif, ring_question
from benchmarks.sheet import Sheet
from benchmarks.workloads import Workload
from stwig_spark import Graph
from tests.support.published import DATA, answers, ring

_TWO_HOPS = "FROM knows k1 JOIN knows k2 ON k1.dst = k2.src AND k1.src <> k2.dst JOIN interest i ON i.src = k2.dst"
_LSQB = {
    "q3": """SELECT count(*) FROM knows ab JOIN knows bc ON ab.dst = bc.src
        JOIN knows ca ON bc.dst = ca.src AND ca.dst = ab.src
        JOIN located la ON la.src = ab.src JOIN part pa ON pa.src = la.dst
        JOIN located lb ON lb.src = bc.src JOIN part pb ON pb.src = lb.dst AND pb.dst = pa.dst
        JOIN located lc ON lc.src = ca.src JOIN part pc ON pc.src = lc.dst AND pc.dst = pa.dst""",
    "q6": f"SELECT count(*) {_TWO_HOPS}",
    "q9": f"""SELECT count(*) {_TWO_HOPS}
        WHERE NOT EXISTS (SELECT 1 FROM knows k WHERE k.src = k1.src AND k.dst = k2.dst)""",
}
_MOTIFS = {"triangle": ring_motif(3), "4-cycle": ring_motif(4)}
_LSQB_FILES = {
    "knows": "Person_knows_Person",
    "interest": "Person_hasInterest_Tag",
    "located": "Person_isLocatedIn_City",
    "part": "City_isPartOf_Country",
}


def _count_lsqb(row: dict[str, str], graph: Graph) -> int:
    return graph.count(row["pattern"], mode="homomorphic", where=row["where"] or None)


def _lsqb(sheet: Sheet, spark: Any) -> None:
    size = "example" if sheet.quick else "sf0.1"
    queries, tables = {row["query"]: row for row in answers("lsqb")}, {}
    for name, file in _LSQB_FILES.items():
        pairs = np.loadtxt(DATA / "lsqb" / size / f"{file}.csv", np.int64, delimiter="|", skiprows=1, ndmin=2)
        src, dst = (np.concatenate([pairs, pairs[:, ::-1]]) if name == "knows" else pairs).T
        tables[name] = workloads.parquet(f"lsqb-{size}-{name}", workloads.columns(src=src, dst=dst))

    race = Race(sheet, "lsqb", {name: Question(sql) for name, sql in _LSQB.items()})
    with Graph.read(spark, DATA / "lsqb" / size) as graph:
        race.ours(graph, ["auto"], lambda graph, name, _: _count_lsqb(queries[name], graph))
    race.peers(["DuckDB"] if sheet.quick else ["Spark SQL", "DuckDB"], tables)
    race.finish({name: int(queries[name][size]) for name in _LSQB})
    if not sheet.quick:
        sheet.faster("LSQB q3, q6 and q9 against Spark SQL", race.timings["Spark SQL"], race.timings["`auto`"], 10)


def _transfers(name: str, file: str, header: bool) -> Workload:
    src, dst, _, time = np.loadtxt(DATA / file, delimiter=",", skiprows=int(header)).T
    return Workload.of_edges(name, src.astype(np.int64), dst.astype(np.int64), time=time)


def _transfer_graphs() -> list[Workload]:
    bitcoin = _transfers("bitcoin", "snap/soc-sign-bitcoinotc.csv.gz", False)
    return [bitcoin, _transfers("amlsim", "amlsim/transactions.csv", True)]


def _count_rings(length: int, graph: Graph) -> int:
    pattern, where = ring(length)
    return graph.count(pattern, where=where)


def _found(motif: str, graph: Graph) -> tuple[int, int]:
    return workloads.consumed(graph.find(motif))


def trials() -> Iterator[Trial]:
    lsqb = {row["query"]: partial(_count_lsqb, row) for row in answers("lsqb") if row["query"] in _LSQB}
    yield Trial("LSQB", partial(Graph.read, edges=DATA / "lsqb" / "sf0.1"), lsqb)
    for work in _transfer_graphs():
        rings = {f"ring of {length}": partial(_count_rings, length) for length in range(3, 7)}
        yield Trial(f"rings, {work.name}", partial(work.graph, directed=True), rings)
    motifs = {name: partial(_found, motif) for name, motif in _MOTIFS.items()}
    yield Trial("`find`", partial(workloads.wiki_vote().graph, directed=True), motifs)


def _rings(sheet: Sheet, spark: Any) -> None:
    ours, theirs = [], []
    for work in _transfer_graphs()[: 1 if sheet.quick else 2]:
        race = Race(sheet, work.name, {f"ring of {n}": ring_question(n) for n in range(3, 4 if sheet.quick else 7)})
        with work.graph(spark, directed=True) as graph:
            race.ours(graph, ["auto"], lambda graph, name, _: _count_rings(int(name.split()[-1]), graph))
        race.peers(["DuckDB"] if sheet.quick else ["GraphFrames", "DuckDB"], work.tables)
        race.finish()
        if work.name == "bitcoin" and not sheet.quick:
            sheet.faster(
                "Bitcoin OTC's rings of 3 to 6 against DuckDB", race.timings["DuckDB"], race.timings["`auto`"], 5
            )
        ours, theirs = ours + race.timings["`auto`"], theirs + race.timings.get("GraphFrames", [])
    if not sheet.quick:
        sheet.faster("Rings of 3 to 6 transfers against GraphFrames", theirs, ours, 15)


def _find(sheet: Sheet, spark: Any) -> None:
    race = Race(sheet, "find", {name: Question(motif=motif, every_column=True) for name, motif in _MOTIFS.items()})
    work = workloads.wiki_vote()
    with work.graph(spark, directed=True) as graph:
        race.ours(graph, ["find"], lambda graph, name, _: _found(_MOTIFS[name], graph))
    race.peers(["GraphFrames"], work.tables)
    race.finish()
    sheet.faster("`find` on wiki-Vote against GraphFrames", race.timings["GraphFrames"], race.timings["`find`"], 3)


def run(sheet: Sheet) -> None:
    with workloads.bench_spark() as spark:
        if not sheet.quick:
            workloads.warm_up(spark)
            _find(sheet, spark)
        _lsqb(sheet, spark)
        _rings(sheet, spark)
