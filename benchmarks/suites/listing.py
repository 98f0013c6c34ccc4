"""How fast rows reach a DataFrame, and what the workers hold meanwhile."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, mebibytes
from benchmarks.timing import Timing, once, worker_memory
from stwig_spark import Graph, Pattern
from stwig_spark.tuning import Tuning
from tests.support.published import DATA, answers


def _ready_made(spark: Any, rows: int) -> Any:
    def emit(shares: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        batch = pa.record_batch([np.arange(Tuning.batch_rows) + column for column in range(4)], names=list("abcd"))
        for _ in shares:
            for start in range(0, rows // workloads.CORES, len(batch)):
                yield batch.slice(0, rows // workloads.CORES - start)

    return spark.range(0, workloads.CORES, 1, workloads.CORES).mapInArrow(emit, "a long, b long, c long, d long")


def _best_of_three(make: Any) -> Timing:
    return min((once(lambda: workloads.drained(make())) for _ in range(3)), key=lambda timing: timing.seconds)


def _wordnet(sheet: Sheet, spark: Any) -> None:
    """The first query, in the order published, with over ten million rows; and then a tenth of them."""
    query = next(row for row in answers("wordnet") if int(row["matches"]) > 10**7)
    pattern, rows, peaks = Pattern.read(DATA / "wordnet" / "queries" / query["query"]), int(query["matches"]), []
    with Graph.read(spark, DATA / "wordnet" / "wordnet.graph") as graph:
        for limit in (rows // 10, None):
            with worker_memory() as peak:
                timing = _best_of_three(lambda: graph.match(pattern, limit=limit, strategy="stwig"))  # noqa: B023
            peaks.append(peak.size)
        agreed("wordnet's rows", [], graph.match(pattern, strategy="stwig").count(), rows)
    rate = rows / timing.seconds / 1e6
    sheet.target(f"Listing {rows:,} rows of wordnet, `stwig`", f"{rate:.1f} million a second", "5 million", rate >= 5)
    memory = " and ".join(map(mebibytes, peaks))
    sheet.target("A worker's peak, for a tenth and for all of them", memory, "no growth", peaks[1] < 1.1 * peaks[0])


def run(sheet: Sheet) -> None:
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        _wordnet(sheet, spark)
        rows = workloads.wiki_vote_patterns()["square"][1]
        with workloads.wiki_vote().graph(spark) as graph:
            agreed("squares", [], graph.match(workloads.SQUARE, unique=True).count(), rows)
            ours = _best_of_three(lambda: graph.match(workloads.SQUARE, unique=True))
        share = _best_of_three(lambda: _ready_made(spark, rows)).seconds / ours.seconds
        measured = f"{share:.0%} ({rows / ours.seconds / 1e6:.1f} million a second)"
        sheet.target("Listing wiki-Vote's squares, against ready-made batches", measured, "70%", share >= 0.7)
