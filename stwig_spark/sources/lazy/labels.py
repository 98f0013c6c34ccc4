"""The warning for a label that no row has, which a query that reads only some rows cannot see for itself."""

from __future__ import annotations

from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.language.elements import PatternGraph
from stwig_spark.planner.bind import labels_of, warn_of_unknown_labels
from stwig_spark.planner.selections import Selection, has_label
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.unions import union
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.statistics import TableStatistics
from stwig_spark.sources.lazy.tables import LazyTables
from stwig_spark.storage.tables.schema import column


def check_labels(
    runtime: ClusterRuntime, tables: LazyTables, statistics: TableStatistics, pattern: PatternGraph
) -> None:
    """Only a label that the profile has not met is looked for, and each task stops at the first row with it."""
    known: dict[Side, list[str]] = {}
    for side, every in labels_of(pattern).items():
        at = tables.schema.label(side)
        known[side] = [] if at is None else every
        passing = statistics.profiles[side].passing if side in statistics.profiles else ()
        met = {
            among
            for selection, rows in zip(statistics.selections.of[side], passing)
            if rows
            for among in selection.among
        }
        labels = [label for label in every if not met.issuperset(has_label(tables.schema, side, (label,)))]
        if at is None or not labels:
            continue
        reader = SparkReader.of(
            runtime, tables, side, [Selection(has_label(tables.schema, side, (label,))) for label in labels]
        )
        if len(runtime.run("look for the labels", union(reader.first_of_each()).collect)) < len(labels):
            held, is_list = (
                column(tables.schema.fields(side)[at].name),
                side is Side.VERTEX and tables.schema.has_label_sets,
            )
            texts = tables.tables[side].select((sql.explode(held) if is_list else held.cast("string")).alias("c"))
            some = texts.where(sql.col("c").isNotNull()).distinct().limit(limits.LABELS)
            known[side] = [row[0] for row in runtime.run("look for the labels", some.collect)]
    warn_of_unknown_labels(pattern, known)
