"""The warning for a label that no row has, which a query that reads only some rows cannot see for itself."""

from __future__ import annotations

from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.language.elements import PatternGraph
from stwig_spark.planner.bind import labels_of, warn_of_unknown_labels
from stwig_spark.planner.selections import Selection, has_label
from stwig_spark.runtime.unions import union
from stwig_spark.sources.lazy.profiles import Survey
from stwig_spark.sources.lazy.spark_reader import SparkScan
from stwig_spark.storage.tables.schema import column


def check_labels(survey: Survey, pattern: PatternGraph) -> None:
    """Only a label that the profile has not met is looked for, and each task stops at the first row with it."""
    runtime, source = survey.runtime, survey.source
    known: dict[bool, list[str]] = {}
    for side, every in labels_of(pattern).items():
        at = source.schema.vertex_label if side else source.schema.edge_label
        known[side] = [] if at is None else every
        passing = survey.profiles[side].passing if side in survey.profiles else ()
        met = {among for own, rows in zip(survey.selections.of[side], passing) if rows for among in own.among}
        labels = [label for label in every if not met.issuperset(has_label(source.schema, side, (label,)))]
        if at is None or not labels:
            continue
        scan = SparkScan(runtime, source, side, [Selection(has_label(source.schema, side, (own,))) for own in labels])
        if len(runtime.run("look for the labels", union(scan.first_of_each()).collect)) < len(labels):
            held, is_list = column(source.schema.fields(side)[at].name), side and source.schema.has_label_sets
            texts = source.tables[side].select((sql.explode(held) if is_list else held.cast("string")).alias("c"))
            some = texts.where(sql.col("c").isNotNull()).distinct().limit(limits.LABELS)
            known[side] = [row[0] for row in runtime.run("look for the labels", some.collect)]
    warn_of_unknown_labels(pattern, known[True], known[False])
