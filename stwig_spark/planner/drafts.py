"""Binding a question to tables of which no graph has been built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.errors import warn
from stwig_spark.planner.bind import labels_of
from stwig_spark.planner.catalog import Catalog, Ranges, codes_by_label
from stwig_spark.planner.columns_read import columns_named, is_exact
from stwig_spark.planner.nodes import Node
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.traversal import matches
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import keys_of_texts
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.tables.schema import LACKING, GraphSchema
from stwig_spark.storage.tables.seeds import resolve_seeds


def _made_up_ranges(schema: GraphSchema) -> Ranges:
    """As if no column came near overflow, which shows what is worth finding out."""
    tables = (enumerate(schema.fields(side)) for side in Side)
    return Ranges(*({column_name(at): (1, 2) for at, field in table if is_exact(field.dataType)} for table in tables))


def bound_to_tables(
    question: Question,
    schema: GraphSchema,
    ranges: Ranges | None = None,
    keys: Callable[[pa.Array], np.ndarray] | None = None,
    **session: Any,
) -> Node:
    """Every label in it is taken to exist. `keys` hashes text ids, and `session` has fields of the `Catalog`."""
    keys = keys or partial(keys_of_texts, salt=0)
    resolve = partial(resolve_seeds, schema=schema, keys=keys)
    catalog = replace(Catalog.of_schema(schema), summary=ranges or _made_up_ranges(schema), keys=keys, **session)
    catalog, seeds = replace(catalog, seeds=partial(resolve, "")), question.resolved_seeds(schema, resolve)
    if schema.knows_tables:
        return question.bind(catalog, seeds)
    patterns = [labels_of(match.pattern) for match in matches(question.bind(catalog, seeds))]
    vertex_codes, edge_codes = (
        codes_by_label(sorted({one for labels in patterns for one in labels[side]})) for side in Side
    )
    return question.bind(replace(catalog, vertex_codes=vertex_codes, edge_codes=edge_codes), seeds)


def decisive_columns(question: Question, schema: GraphSchema) -> dict[Side, set[int]]:
    """Those that decide its result: the ids, those that it names, and the labels if it asks for any."""
    bound = bound_to_tables(replace(question, seeds={}), schema)
    needed = columns_named(bound, optimise(bound))
    for side, columns in needed.items():
        label, is_labelled = schema.label(side), any(labels_of(match.pattern)[side] for match in matches(bound))
        columns.update(
            schema.identity if side is Side.VERTEX else schema.ids(side),
            [label] if is_labelled and label is not None else [],
        )
    return needed


def warn_of_lacking_columns(question: Question, schema: GraphSchema) -> None:
    """Where some of a folder's files do not have a column that the question reads."""
    if not any(LACKING in field.metadata for field in (*schema.vertex, *schema.edge)):
        return
    for side, columns in decisive_columns(question, schema).items():
        for field in (schema.fields(side)[at] for at in sorted(columns)):
            if LACKING in field.metadata:
                warn(f"some files, such as {field.metadata[LACKING]}, have no column {field.name!r}; it is null there")
