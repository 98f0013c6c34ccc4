"""From a file that holds a whole graph to its `Document`."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any
from xml.parsers import expat

from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files.documents.json_forms import json_graph, parsed_json
from stwig_spark.sources.files.documents.model import Document
from stwig_spark.sources.files.documents.pajek import read_pajek
from stwig_spark.sources.files.documents.xml_forms import Gexf, GraphMl
from stwig_spark.text import detect_encoding, printable


def _gml(text: str) -> Document:
    """NetworkX writes a node's name as its `label`, so distinct labels are the ids."""
    import networkx

    # Other programs write parallel edges without saying so.
    graph = networkx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1), label=None)
    labels = dict(graph.nodes(data="label"))
    is_named = None not in labels.values() and len(set(map(str, labels.values()))) == len(labels)
    return Document.of_networkx(graph, labels if is_named else None)


def _adjacency_list(text: str) -> Document:
    import networkx

    parse = networkx.parse_multiline_adjlist if re.search(r"^[^#]\S* \{", text, re.M) else networkx.parse_adjlist
    lines = (line for line in text.splitlines() if line.strip())
    return Document.of_networkx(parse(lines, create_using=networkx.MultiDiGraph))


def _edge_list(text: str) -> Document:
    """Each line has two ids and a Python dict. NetworkX's reader would cut it at a `#`, and skip a broken line."""
    found = Document()
    for line in text.splitlines():
        if line.strip() and not line.startswith("#"):
            source, target, *rest = line.split(maxsplit=2)
            found.add_edge(source, target, ast.literal_eval(rest[0]) if rest else {}, directed=True)
    for id in dict.fromkeys(row[end] for row in found.edges for end in ("src", "dst")):
        found.add_vertex(id, {})
    return found


def _of_text(parse: Callable[[str], Document]) -> Callable[[str, bytes, str | None], Document]:
    return lambda _, data, encoding: parse(data.decode(encoding or detect_encoding(data)))


_READERS: dict[str, tuple[str, Callable[[str, bytes, Any], Document]]] = {
    "graphml": ("GraphML", lambda path, data, _: GraphMl(path).document(data)),
    "gexf": ("GEXF", lambda path, data, _: Gexf(path).document(data)),
    "node-link": ("node-link JSON", lambda path, data, encoding: json_graph(parsed_json(path, data, encoding))),
    "gml": ("GML", _of_text(_gml)),
    "pajek": ("Pajek", _of_text(read_pajek)),
    "adjlist": ("an adjacency list", _of_text(_adjacency_list)),
    "edgelist": ("a NetworkX edge list", _of_text(_edge_list)),
}


def read_document(format: str, path: str, data: bytes, encoding: str | None) -> Document:
    from networkx import NetworkXException

    name, read = _READERS[format]
    faults = (ArithmeticError, AttributeError, LookupError, RecursionError, SyntaxError, TypeError, ValueError)
    try:
        return read(path, data, encoding)
    except (*faults, expat.ExpatError, NetworkXException) as error:
        cause = printable(f"{type(error).__name__}: {error}"[:300])
        raise GraphDataError(f"{path} is not {name} that can be read: {cause}") from None
