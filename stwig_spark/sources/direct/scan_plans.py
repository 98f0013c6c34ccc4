"""What the text of Spark's physical plan says of a plain scan. A filter or a mask would be a node or an expression."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stwig_spark.sources.request import Unsupported

_NODE = re.compile(r"^\(\d+\) (.*?)(?: \[codegen id : \d+\])?\n(.*?)(?=^\(\d+\) |\Z)", re.M | re.S)
_COLUMN = re.compile(r"([^#]+#\d+)L?(?: AS ([^#]+#\d+)L?)?")
_NOT_DELETED = re.compile(r"\(__delta_internal_is_row_deleted#\d+ = 0\)")
_NOT_PLAIN = "the table is not a plain scan of Parquet files"


class ScanPlan(NamedTuple):
    table: str  # its name in a catalog, if it has one
    lister: str  # the class that lists its files
    root: str  # the first
    has_several_roots: bool
    columns: Sequence[str | None]  # what the scan calls each of the DataFrame's; None for an expression
    partition_columns: frozenset[str]


def _items(text: str) -> Iterator[str]:
    """Of a list in which only a comma outside all brackets parts two items."""
    depth = start = 0
    for at, sign in enumerate(text):
        depth += (sign == "(") - (sign == ")")
        if not depth and text.startswith(", ", at):
            yield text[start:at]
            start = at + 2
    yield text[start:]


def _outputs(facts: dict[str, str]) -> list[str]:
    (listed,) = (text for name, text in facts.items() if name.startswith("Output ["))
    return list(_items(listed[1:-1]))


def _facts(body: str) -> dict[str, str]:
    return {name.strip(): text for name, _, text in (line.partition(": ") for line in body.splitlines())}


def scan_plan(text: str, names: Sequence[str]) -> ScanPlan:
    """From the formatted plan of a DataFrame with these columns. Raises `Unsupported`."""
    nodes = [(title.strip(), _facts(body)) for title, body in _NODE.findall(text)]
    if not nodes or not nodes[0][0].startswith("Scan parquet") or "PartitionFilters" in nodes[0][1]:
        raise Unsupported(_NOT_PLAIN)
    (title, scan), outputs = nodes[0], _outputs(nodes[0][1])
    known = {found[1].casefold(): found[1].rpartition("#")[0] for found in map(_COLUMN.fullmatch, outputs) if found}
    for kind, facts in nodes[1:]:
        if kind == "Project":
            outputs = _outputs(facts)
            aliases = (found for found in map(_COLUMN.fullmatch, outputs) if found and found[2])
            known |= {found[2].casefold(): known[old] for found in aliases if (old := found[1].casefold()) in known}
        elif kind != "ColumnarToRow" and not (kind == "Filter" and _NOT_DELETED.fullmatch(facts.get("Condition", ""))):
            raise Unsupported(_NOT_PLAIN)
    are_named = (re.search(rf"{re.escape(name)}#\d+L?$", item, re.I) for name, item in zip(names, outputs))
    location = re.fullmatch(r"(\w+) \[(.*?)(, \.\.\. \d+ entries)?\]", scan.get("Location", ""))
    if len(outputs) != len(names) or not all(are_named) or not location:
        raise Unsupported(_NOT_PLAIN)
    columns = [known.get(found[1].casefold()) if found else None for found in map(_COLUMN.fullmatch, outputs)]
    stored = scan.get("ReadSchema", "")
    partitions = frozenset(name for name in columns if name and not re.search(f"[<,]{re.escape(name)}:", stored))
    table = title.removeprefix("Scan parquet").strip()
    return ScanPlan(table, location[1], location[2], bool(location[3]), columns, partitions)
