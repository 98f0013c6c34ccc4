"""Binding a question to tables of which no graph has been built."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

from stwig_spark.errors import warn
from stwig_spark.execution.actions import Question
from stwig_spark.planner.bind import labels_of
from stwig_spark.planner.catalog import Catalog, Ranges, codes_by_label
from stwig_spark.planner.nodes import Node, matches
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import columns_read, is_exact
from stwig_spark.sources.request import Keying
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.schema import LACKING, GraphSchema
from stwig_spark.storage.tables.seeds import resolve_seeds

_TYPICAL_RANGE = (1, 2)


def typical_ranges(schema: GraphSchema) -> Ranges:
    """As if no column came near overflow, which shows what is worth finding out."""
    sides = (schema.vertex, schema.edge)
    exact = ([column_name(at) for at, own in enumerate(side) if is_exact(own.dataType)] for side in sides)
    return Ranges(*(dict.fromkeys(names, _TYPICAL_RANGE) for names in exact))


def bound_with_all_labels(question: Question, catalog: Catalog, seeds: Mapping[int, Seeds]) -> Node:
    """Every label in the pattern is taken to exist."""
    patterns = [labels_of(match.pattern) for match in matches(question.bind(catalog, seeds))]
    labels = (sorted({label for own in patterns for label in own[side]}) for side in (True, False))
    vertex_codes, edge_codes = map(codes_by_label, labels)
    return question.bind(replace(catalog, vertex_codes=vertex_codes, edge_codes=edge_codes), seeds)


def warn_of_lacking_columns(question: Question, schema: GraphSchema) -> None:
    """Where some of a folder's files do not have a column that the question reads."""
    if not any(LACKING in own.metadata for own in (*schema.vertex, *schema.edge)):
        return
    bound = bound_with_all_labels(question, replace(Catalog.of_schema(schema), summary=typical_ranges(schema)), {})
    for side, read in columns_read(bound, optimise(bound)).items():
        is_labelled = any(labels_of(match.pattern)[side] for match in matches(bound))
        label = (schema.vertex_label if side else schema.edge_label) if is_labelled else None
        for at, own in enumerate(schema.fields(side)):
            if LACKING in own.metadata and (at in read or at == label):
                warn(f"some files, such as {own.metadata[LACKING]}, have no column {own.name!r}; it is null there")


def bound_to_tables(question: Question, schema: GraphSchema, ranges: Ranges, zone: str) -> Node:
    resolve = partial(resolve_seeds, schema=schema, keys=Keying(schema.hashed).keys)
    catalog = Catalog(schema, ranges, {}, {}, lambda: zone, cache(partial(resolve, "")))
    return bound_with_all_labels(question, catalog, question.resolved_seeds(resolve))
