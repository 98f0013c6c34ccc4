"""A built graph's vertices and edges as DataFrames again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.scratch import Unmapped
from stwig_spark.runtime.stages import Persisted, Stage, Task
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, Layout, column_name
from stwig_spark.storage.blocks.partition import Partition
from stwig_spark.storage.blocks.segments import BuiltGraph, open_blocks
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes
from stwig_spark.storage.tables.foreign import attributes_beside
from stwig_spark.storage.tables.local import local_table
from stwig_spark.storage.tables.properties import row_of
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.vertex_names import columns_at, key_text_sql, labelled_id_sql

POSITION_BITS = 40
_BATCH_ROWS = 1 << 17


@dataclass(frozen=True)
class _Scan:
    layout: Layout
    blocks: tuple[Persisted, ...]
    segments: Sequence[int]
    side: Side
    labels: LabelCodes
    directions: int
    columns: Sequence[int]
    stand_ins: bool
    miss_schema: pa.Schema | None  # of the one row that stands for a partition whose file is missing

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        try:
            partition = Partition(task.partition, self.layout, open_blocks(task, self.blocks))
        except Unmapped:
            if self.miss_schema is None:
                raise
            yield pa.RecordBatch.from_pylist([{"place": ~task.partition << POSITION_BITS}], self.miss_schema)
            return
        for at, (segment, block) in enumerate(zip(self.segments, partition.blocks)):
            if self.side is Side.VERTEX:
                positions = block.select(self.labels)
                roots = positions = positions[(block.owned & (self.stand_ins | ~block.lacks_row))[positions]]
            else:
                counts, positions = partition.half_edges(at, block.select(None), EdgeTest(self.directions, self.labels))
                roots = np.repeat(np.arange(len(counts)), counts)
            for start in range(0, len(positions), _BATCH_ROWS):
                part = slice(start, start + _BATCH_ROWS)
                if self.side is Side.VERTEX:
                    rows = partition.vertex_rows(block, positions[part], self.columns)
                else:
                    rows = partition.edge_rows(block, roots[part], positions[part], self.columns)
                place = positions[part] + (segment * self.layout.partitions + task.partition << POSITION_BITS)
                yield from pa.table([place, *rows.columns], names=["place", *rows.column_names]).to_batches()


def element_table(
    graph: BuiltGraph,
    schema: GraphSchema,
    side: Side,
    columns: Sequence[int],
    labels: LabelCodes = None,
    segments: Sequence[int] | None = None,
    from_mapped: bool = False,
    directions: int = OUT | IN | LOOP,
    only: frozenset[int] | None = None,
    spark: Any = None,
    stand_ins: bool = True,
) -> Any:
    """Each vertex, or each half-edge, with its `place` in the blocks and the columns asked for.

    With `from_mapped` the table is for immediate use, and partition p gives one row in the block -1 - p
    if it misses its file. A graph that is on the driver needs `spark`.
    """
    given = schema.fields(side)
    fields = [t.StructField(column_name(at), given[at].dataType, given[at].nullable or from_mapped) for at in columns]
    struct = t.StructType([t.StructField("place", t.LongType()), *fields])
    miss_schema = pa.schema(arrow_type(struct)) if from_mapped else None
    segments = range(len(graph.segments)) if segments is None else segments
    blocks = graph.with_tombstones(graph.segments[segment].blocks for segment in segments)
    scan = _Scan(graph.layout, blocks, segments, side, labels, directions, columns, stand_ins, miss_schema)
    rows = graph.runtime.rows(Stage(scan.batches, graph.layout.partitions, blocks), struct, from_mapped, only)
    return rows if spark is None else local_table(spark, rows, struct)


def stored_table(graph: BuiltGraph, schema: GraphSchema, side: Side, stand_ins: bool) -> Any:
    """The rows that the graph holds, with all its columns."""
    names = schema.fields(side).names
    rows = element_table(graph, schema, side, range(len(names)), directions=OUT | LOOP, stand_ins=stand_ins)
    return rows.drop("place").toDF(*names)


def user_table(schema: GraphSchema, side: Side, stored: Any) -> Any:
    """With the columns that users know. In a declared graph, a property that has the name of one of ours gets a `_`."""
    if not schema.knows_tables:
        return stored
    row, ours = row_of(schema, side, None), {}
    if schema.is_declared and side is Side.VERTEX:
        ours = {"label": column_name(0), "id": key_text_sql(schema, column_name)}
    elif schema.is_declared:
        ends = (labelled_id_sql(schema, columns_at(schema, column_name(at))) for at in schema.ids(side))
        ours = dict(zip(("src", "dst"), ends), label=column_name(schema.label(side) or 0))
    shown = {name: column_name(at) for name, at in row.items() if not ours or at != schema.label(side)}
    shown = attributes_beside(ours, shown)
    return stored.toDF(*map(column_name, range(len(schema.fields(side))))).selectExpr(*shown.values()).toDF(*shown)
