"""A scan's pattern as a question to a graph, and the columns that it cannot do without."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, PatternError, listing
from stwig_spark.language import tree
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.query_grammar import parse_query
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options, labels_of
from stwig_spark.planner.columns_read import used_columns
from stwig_spark.planner.drafts import bound_to_tables, decisive_columns
from stwig_spark.planner.nodes import Node
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.scan.config import Scan, Watch
from stwig_spark.sides import Side
from stwig_spark.sources.checks import check_conditions
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.doubts import Doubt, schema_with_doubts
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name, id_kind

Schemas = Mapping[str, t.StructType]  # of "edges", and perhaps of "vertices"


def options_of(watch: Watch, new_edges: str | None = None) -> Options:
    return Options(
        watch.mode, None, watch.strategy, watch.unique, watch.where, watch.seeds, watch.attributes, new_edges
    )


def question_of(watch: Watch, schema: GraphSchema) -> Question:
    if watch.query:
        return Question.of_query(watch.query, schema, watch.params, watch.strategy, strict=True)
    return Question.of(bind.match, watch.pattern or "", options_of(watch))


def without_marker(matches: Any, marker: str) -> Any:
    """That is a column which the scan has given the edges, to tell the new ones by."""

    def plain(value: Column, kind: t.DataType) -> Column:
        if isinstance(kind, t.ArrayType) and isinstance(kind.elementType, t.StructType):
            return sql.transform(value, lambda edge: edge.dropFields(marker))
        return value.dropFields(marker) if isinstance(kind, t.StructType) else value

    return matches.select(*(plain(column(field.name), field.dataType).alias(field.name) for field in matches.schema))


def with_like_ids(schemas: Schemas, roles: Mapping[str, Any]) -> dict[str, t.StructType]:
    """If one column of ids is text, all are."""
    names = {"edges": (roles["src"], roles["dst"]), "vertices": (roles["id"],)}
    places = {
        side: {find_name(name, schema.names) for name in names[side]} - {None} for side, schema in schemas.items()
    }
    kinds = {id_kind(schemas[side][at].dataType) for side, place in places.items() for at in place}  # type: ignore[index]
    if "string" not in kinds or None in kinds or len(kinds) == 1:
        return dict(schemas)
    return {
        side: t.StructType(
            [
                t.StructField(field.name, t.StringType()) if at in places[side] else field
                for at, field in enumerate(fields)
            ]
        )
        for side, fields in schemas.items()
    }


def graph_schema(spark: Any, schemas: Schemas, roles: Mapping[str, Any]) -> GraphSchema:
    vertices, edges = (
        converted(spark.range(0), schemas[side]) if side in schemas else None for side in ("vertices", "edges")
    )
    return describe_tables(vertices, edges, **roles)[2]


def columns_needed(
    spark: Any, scan: Scan, schemas: Schemas, doubts: Mapping[str, Mapping[str, Doubt]], roles: Mapping[str, Any]
) -> dict[str, set[str]]:
    """Those that make the graph, and that its patterns read or report. One that cannot be right is refused."""
    schema = graph_schema(spark, schemas, roles)
    schema = replace(schema, vertex=schema_with_doubts(schema.vertex, doubts.get("vertices", {})))
    schema = replace(schema, edge=schema_with_doubts(schema.edge, doubts["edges"]))
    used = [used_columns(bound, plan, schema) for bound, plan in plans_of(scan, schema)]
    return {side: {schema.fields(Side(side)).names[at] for some in used for at in some[Side(side)]} for side in schemas}


def plans_of(scan: Scan, schema: GraphSchema) -> Iterator[tuple[Node, Node]]:
    """Each pattern's, as it is bound and as it is optimised."""
    for name, watch in scan.patterns.items():
        try:
            bound = bound_to_tables(question_of(watch, schema), schema)
            yield bound, optimise(bound)
        except (GraphDataError, PatternError) as error:
            raise type(error)(f"patterns.{name}: {error}") from None


def _misses(
    spark: Any, watch: Watch, schema: GraphSchema, dropped: Mapping[str, Sequence[str]], roles: Mapping[str, Any]
) -> bool:
    labels = {
        side: roles[f"{role}_label"] in dropped.get(side, ())
        for side, role in (("vertices", "vertex"), ("edges", "edge"))
    }
    if watch.query:
        parts = list(tree.walk(parse_query(watch.query)))
        names = {part.name for part in parts if isinstance(part, tree.Property)}
        names |= {
            name
            for part in parts
            if isinstance(part, tree.NodePattern) and part.properties
            for name, _ in part.properties.entries
        }
        labelled = {
            "edges" if isinstance(part, tree.EdgePattern) else "vertices"
            for part in parts
            if getattr(part, "labels", None)
        }
        return any(labels[side] for side in labelled) or any(
            name in names for columns in dropped.values() for name in columns
        )
    pattern = Pattern.parse(watch.pattern or "")
    try:
        bound = bound_to_tables(Question.of(bind.count, pattern, options_of(watch)), schema)
        check_conditions(spark, schema, optimise(bound))
    except (GraphDataError, PatternError):
        return True
    return any(labels[side] and label for side, label in labels_of(pattern).items())


def require_columns(spark: Any, scan: Scan, schemas: Schemas, dropped: Mapping[str, Sequence[str]]) -> None:
    """`dropped` are those that a table had, and that it or its new files no longer have."""
    if not any(dropped.values()):
        return
    left = {
        side: t.StructType([field for field in fields if field.name not in dropped.get(side, ())])
        for side, fields in schemas.items()
    }
    schema, roles = graph_schema(spark, left, scan.source.roles), scan.source.roles
    if harmed := [name for name, watch in scan.patterns.items() if _misses(spark, watch, schema, dropped, roles)]:
        gone = " and ".join(f"the {side} no longer have {listing(names)}" for side, names in dropped.items() if names)
        raise GraphDataError(
            f"{gone}, which {listing(harmed)} cannot do without. Nothing was changed; restore the column, or edit the "
            "pattern and run once with --accept-changes"
        )


def deciding_columns(watch: Watch, schema: GraphSchema) -> dict[Side, set[str]]:
    """Those that decide whether a match holds."""
    if watch.query:
        query = parse_query(watch.query)
        clause, returned = query.parts[0]
        nothing = tree.Projection(
            returned.span, (tree.Item(returned.span, tree.Constant(returned.span, 1, int), "one"),)
        )
        question = Question.of_query(
            watch.query, schema, watch.params, parsed=replace(query, parts=((clause, nothing),))
        )
    else:
        question = Question.of(bind.count, watch.pattern or "", options_of(watch))
    needed = decisive_columns(question, schema).items()
    return {side: {schema.fields(side).names[at] for at in columns} for side, columns in needed}
