"""What Spark's plan of a DataFrame tells without running it. Only its text is there on Spark Connect too."""

from __future__ import annotations

import re
from math import inf
from typing import Any

from stwig_spark.language.volatility import may_differ_between_reads
from stwig_spark.runtime import pyspark_insides as insides

_MANY_ROWS, _SMALL_ROW_BYTES = 50_000, 512
_UNITS = {"B": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_REPEATABLE_NODES = {"Project", "Filter", "Union", "Join", "SubqueryAlias", "View", "Repartition", "ResolvedHint"}
_REPEATABLE_NODES |= {"RepartitionByExpression", "Sort", "Generate", "Distinct", "Range", "LocalRelation", "Relation"}
_FILE_RELATION = re.compile(r"Relation .*\] (parquet|orc|csv|json|text|avro)$", re.IGNORECASE)


def explained(table: Any, mode: str) -> str:
    try:
        return insides.explained(table, mode)
    except AttributeError:  # these are PySpark's own insides
        return ""


def _section(text: str, title: str) -> list[str]:
    """Each line without the tree that is drawn before it."""
    body = text.partition(f"== {title} ==\n")[2].partition("\n== ")[0]
    return [line.lstrip(" :+-") for line in body.split("\n") if line.strip(" :+-")]


def source_bytes(table: Any) -> int | None:
    """The size of all that the table reads, if Spark knows it."""
    lines = _section(explained(table, "cost"), "Optimized Logical Plan")
    total = 0
    for line in lines:
        if re.match(r"\w*(Relation|RelationV2|Range|RDD)\b", line):
            size = re.search(r"sizeInBytes=([\d.]+) (\w+)", line)
            if not size or size[2] not in _UNITS:
                return None
            total += int(float(size[1]) * _UNITS[size[2]])
    return total if lines else None


def has_small_rows(table: Any, rows: int = 0) -> bool:
    """By their types; or, for many rows of flat columns, by the size of their source."""
    kinds = {field.dataType.typeName() for field in table.schema}
    if kinds & {"array", "map", "struct", "variant"}:
        return False
    if not kinds & {"string", "binary"}:
        return True
    return rows > _MANY_ROWS and (source_bytes(table) or inf) < rows * _SMALL_ROW_BYTES


def is_on_driver(table: Any) -> bool:
    """Whether Spark can give the rows without a job."""
    return "".join(_section(explained(table, "cost"), "Optimized Logical Plan")[:1]).startswith("LocalRelation")


def reads_delta(table: Any) -> bool:
    return bool(re.search(r"Location: (\w*Delta|Tahoe)\w*Index", explained(table, "formatted")))


def is_repeatable(table: Any) -> bool:
    """Whether two reads are sure to give the same rows, so long as the files stay the same."""
    nodes = _section(explained(table, "extended"), "Analyzed Logical Plan")[1:]  # the first line is the schema
    for node in nodes:
        name = re.split(r"\W", node)[0]
        if name not in _REPEATABLE_NODES or (name == "Relation" and not _FILE_RELATION.match(node)):
            return False
    # A long list of columns is cut short in all but the formatted plan.
    is_cut_short = any("more field" in node and "Relation" not in node for node in nodes)
    texts = [*nodes, explained(table, "formatted") if is_cut_short else ""]
    return bool(nodes) and not any(map(may_differ_between_reads, texts))
