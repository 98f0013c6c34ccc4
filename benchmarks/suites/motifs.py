"""Each motif of three timed edges within an hour, counted by a query, against Raphtory's count of all of them."""

from itertools import combinations, product
from statistics import median

import numpy as np
import pyarrow as pa

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, timed
from tests.support.published import DATA, answers

_HOUR = 3600
_TRIANGLES = ("ij kj ik", "ij kj ki", "ij jk ik", "ij jk ki", "ij ki jk", "ij ki kj", "ij ik jk", "ij ik kj")


def _motifs() -> list[str]:
    """In Raphtory's order: stars, pairs and triangles. Each of the four on two vertices is there twice."""
    around = (
        " ".join(f"i{leaf}" if leaves_centre else f"{leaf}i" for leaf, leaves_centre in zip(leaves, directions))
        for leaves in ("jjk", "jkj", "jkk", "jjj")
        for directions in product((False, True), repeat=3)
    )
    return [*around, *_TRIANGLES]


def _query(motif: str) -> str:
    edges = ", ".join(f"({src})-[{name}]->({dst})" for name, (src, dst) in zip("stu", motif.split()))
    apart = " AND ".join(f"{one} <> {other}" for one, other in combinations(sorted(set(motif) - {" "}), 2))
    return f"MATCH {edges} WHERE s.ts < t.ts < u.ts <= s.ts + $window AND {apart} RETURN count(*)"


def _without_ties(name: str) -> tuple[dict[str, np.ndarray], int]:
    """The edges, with each second cut into ticks so that no two share one, and the ticks in a second."""
    edges = np.loadtxt(DATA / "temporal" / f"{name}.txt.gz", np.int64)
    src, dst, seconds = edges[np.argsort(edges[:, 2], kind="stable")].T
    place = np.arange(len(seconds)) - np.searchsorted(seconds, seconds)
    ticks = int(place.max()) + 1
    return {"src": src, "dst": dst, "ts": seconds * ticks + place}, ticks


def _by_raphtory(edges: dict[str, np.ndarray], window: int) -> Timing:
    import raphtory

    graph = raphtory.Graph()
    graph.load_edges(pa.table(edges), time="ts", src="src", dst="dst")
    return timed(raphtory.algorithms.global_temporal_three_node_motif, graph, window, workloads.CORES)


def run(sheet: Sheet) -> None:
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        for name in dict.fromkeys(row["graph"] for row in answers("temporal")):
            edges, ticks = _without_ties(name)
            theirs, params = _by_raphtory(edges, _HOUR * ticks), {"window": _HOUR * ticks}
            with workloads.Workload.of_edges(f"{name}-untied", **edges).graph(spark, directed=True) as graph:

                def count(motif: str, graph=graph, params=params) -> int:
                    return graph.query(_query(motif), params).first()[0]

                count(_TRIANGLES[0])
                ours = [timed(count, motif) for motif in _motifs()]
            total = sum(agreed(name, [theirs], [own.answer for own in ours]))
            times = [own.seconds for own in ours]
            cells = {"the median motif": median(times), "the slowest": max(times), "Raphtory, all 40": theirs}
            sheet.row("motifs", {"graph": name, "matches": total, **cells})
            work = f"The slowest motif of three timed edges in {name}, built, against Raphtory's time for all 40"
            sheet.at_most(work, max(times) / theirs.seconds, 0.5)
