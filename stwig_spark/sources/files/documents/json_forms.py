"""JSON files that are one value: a graph as NetworkX, D3 or Cytoscape writes it, or a table as pandas does."""

from __future__ import annotations

import json
from decimal import Decimal
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files.documents.model import Document
from stwig_spark.sources.files.headers import Roles, names_keys
from stwig_spark.sources.files.numbers import loss_as_double
from stwig_spark.storage.tables.foreign import table_of_records
from stwig_spark.text import detect_encoding


def parsed_json(path: str, data: bytes, encoding: str | None) -> Any:
    try:
        text = data.decode(encoding or detect_encoding(data))
        return json.loads(text, parse_float=lambda digits: Decimal(digits) if loss_as_double(digits) else float(digits))
    except (ValueError, RecursionError) as error:
        raise GraphDataError(f"{path} is not JSON that can be read: {error}") from None


def is_graph(value: Any) -> bool:
    return isinstance(value, dict) and (isinstance(value.get("nodes"), list) or isinstance(value.get("elements"), dict))


def _without(record: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in record.items() if name not in names}


def json_graph(value: dict[str, Any]) -> Document:
    """Without ids, an edge gives its ends by their places among the nodes."""
    found, is_directed = Document(), bool(value.get("directed", True))
    if "elements" in value:
        value = {name: [element["data"] for element in value["elements"].get(name, ())] for name in ("nodes", "edges")}
    ids = [node.get("id", at) for at, node in enumerate(value["nodes"])]
    for id, node in zip(ids, value["nodes"]):
        found.add_vertex(id, _without(node, "id"))
    if "adjacency" in value:
        place = {str(id): at for at, id in enumerate(ids)}
        lists = enumerate(value["adjacency"])
        links = [
            {**_without(neighbour, "id"), "source": ids[at], "target": neighbour["id"]}
            for at, neighbours in lists
            for neighbour in neighbours
            if is_directed or place[str(neighbour["id"])] >= at
        ]
    else:
        links = value["links"] if "links" in value else value["edges"]
    for link in links:
        found.add_edge(link["source"], link["target"], _without(link, "source", "target"), is_directed)
    return found


def _records(value: Any, roles: Roles) -> list[dict[str, Any]]:
    """From any of pandas' orients."""
    if isinstance(value, list):
        keys = [name for role, name in roles.items() if role != "label"]
        names = [*keys, *(f"_c{at}" for at in range(len(keys), max(map(len, value), default=0)))]
        return [row if isinstance(row, dict) else dict(zip(map(str, names), row)) for row in value]
    if "data" in value and value.keys() & {"schema", "columns"}:
        return value["data"] if "schema" in value else [dict(zip(value["columns"], row)) for row in value["data"]]
    if all(isinstance(column, list) for column in value.values()):
        return [dict(zip(value, row)) for row in zip(*value.values(), strict=True)]
    if not all(isinstance(column, dict) for column in value.values()):
        return [value]
    first = list(next(iter(value.values())))
    if names_keys(first, roles) or (all(map(str.isdigit, value)) and not names_keys(list(value), roles)):
        return list(value.values())
    return [{name: column.get(row) for name, column in value.items()} for row in first]


def json_table(spark: Any, path: str, value: Any, roles: Roles) -> Any:
    if is_graph(value):
        raise GraphDataError(f"{path} is a whole graph, not a table of vertices or edges")
    try:
        records = _records(value, roles)
        keys = {} if records else {name: "long" for role, name in roles.items() if name and role != "label"}
        return table_of_records(spark, records, keys)
    except (ValueError, TypeError, AttributeError):
        raise GraphDataError(f"{path} is JSON, but neither a table nor a graph with nodes and edges") from None
