"""What many partitions send and how evenly they work. The `driver` runtime runs the same steps as Spark."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed
from stwig_spark.settings import Settings, format_bytes
from tests.support.local import LocalGraph


def _local(work: workloads.Workload, partitions: int) -> LocalGraph:
    vertices, edges = pq.read_table(work.v), pq.read_table(work.e)
    vertices = vertices.set_column(1, "label", vertices["label"].cast(pa.string()))
    edges = edges.append_column("label", pa.nulls(len(edges), pa.string()))
    return LocalGraph([(vertices, edges)], Settings(partitions=partitions), directed=False)


def _balance(sheet: Sheet) -> None:
    graph = _local(workloads.rmat(100_000, 1), 16)
    context = graph.context(workloads.SQUARE, counts=True, unique=True)
    agreed(
        "squares", [], run_query(context, "psgl").total(None), graph.count(workloads.SQUARE, "replicated", unique=True)
    )
    found = context.trace.details["most_loaded_over_mean"]
    sheet.at_most("PSgL's most loaded of 16 partitions, squares of R-MAT with 800,000 edges", found, 1.3)


def run(sheet: Sheet) -> None:
    _balance(sheet)
    work, counts = workloads.rmat(), []
    query = work.queries()["depth-first 6"]
    for partitions in (2, 4, 16, 64, 256):
        context = _local(work, partitions).context(query, counts=True, analyze=True)
        counts.append(run_query(context, "stwig").total(None))
        trace = context.trace
        sent = {step.name: step.bytes_sent for step in trace.supersteps if step.name.startswith("explore")}
        sent["refine load sets"] = int(np.sum([s.bytes_sent for s in trace.supersteps if s.name.startswith("refine")]))
        sent |= dict(zip(("join, no pruning", "join, Theorem 4", "join, refined"), trace.load_bytes.values()))
        sheet.row("scaling", {"partitions": partitions, **{name: format_bytes(size) for name, size in sent.items()}})
    agreed("the count", [], *counts)
