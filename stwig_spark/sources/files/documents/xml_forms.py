"""GraphML and GEXF. NetworkX's readers refuse edges of both directions, and merge parallel ones that share an id."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple
from xml.parsers import expat

from stwig_spark.errors import GraphDataError
from stwig_spark.sides import Side
from stwig_spark.sources.files.documents.model import Document

_TYPES = {
    **dict.fromkeys(("int", "integer", "long", "short", "byte"), "long"),
    **dict.fromkeys(("float", "double"), "double"),
    **dict.fromkeys(("biginteger", "bigdecimal"), "decimal"),
    "boolean": "boolean",
    "liststring": "array<string>",
}
_CONVERTERS: dict[str, Callable[[str], Any]] = {
    "long": int,
    "double": float,
    "decimal": Decimal,
    "boolean": lambda text: text.strip().lower() in ("true", "1"),
    "array<string>": lambda text: [word for word in re.split(r"\s*[|,;]\s*", text.strip("[] ")) if word],
}
_IDS = {"node": ("id",), "edge": ("src", "dst")}
_LABELS = "#labels"  # the key under which an element's own attribute is kept


class _Key(NamedTuple):
    name: str
    type: str


class _Element(NamedTuple):
    tag: str
    attributes: Mapping[str, str]
    texts: dict[str, str]  # by their keys
    is_directed: bool


class _XmlGraph(ABC):
    """Both declare their attributes first, each under a key, and then give the values by those keys."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._keys: dict[str, dict[str, _Key]] = {"node": {}, "edge": {}}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._declaring: list[tuple[str, str]] = []  # the last key, with each tag that it is for
        self._elements: list[_Element] = []
        self._open: list[_Element] = []
        self._text: list[str] = []

    @abstractmethod
    def start(self, tag: str, attributes: dict[str, str]) -> None: ...

    def end(self, tag: str) -> None:
        if tag == "default":
            for domain, key in self._declaring:
                self._defaults[domain][key] = "".join(self._text)
        elif tag in _IDS:
            self._open.pop()

    def _declare(self, tags: list[str], key: str, name: str, type: str) -> None:
        self._declaring = [(tag, key) for tag in tags]
        for tag in tags:
            self._keys[tag][key] = _Key(
                name + "_" if name.casefold() in _IDS[tag] else name, _TYPES.get(type, "string")
            )

    def _begin(self, tag: str, attributes: Mapping[str, str], is_directed: bool) -> None:
        self._open.append(_Element(tag, attributes, {}, is_directed))
        self._elements.append(self._open[-1])

    def _refuse_entities(self, *_: object) -> None:
        raise GraphDataError(f"{self.path} declares XML entities, which could unpack to any size")

    def _started(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        self._text = [] if tag in ("data", "default") else self._text
        self.start(tag, attributes)

    def document(self, data: bytes) -> Document:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EntityDeclHandler = self._started, self._refuse_entities
        parser.EndElementHandler = lambda tag: self.end(tag.rpartition(" ")[2])
        parser.CharacterDataHandler = lambda text: self._text.append(text)
        parser.Parse(data, True)
        found = Document(declared={side: dict(keys.values()) for side, keys in zip(Side, self._keys.values())})
        for tag, attributes, texts, is_directed in self._elements:
            given = ((self._keys[tag].get(key), text) for key, text in (self._defaults[tag] | texts).items())
            values = {key.name: _CONVERTERS.get(key.type, str)(text) for key, text in given if key}
            if tag == "node":
                found.add_vertex(attributes["id"], values)
            else:
                found.add_edge(attributes["source"], attributes["target"], values, is_directed)
        return found


class GraphMl(_XmlGraph):
    _direction, _key = "directed", ""
    _known_keys: frozenset[str] = frozenset()

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "hyperedge":
            raise GraphDataError(f"{self.path} has a hyperedge, which a graph cannot hold")
        if tag == "key":
            tags = [id_ for id_ in _IDS if attributes.get("for", "all") in (id_, "all") and "attr.name" in attributes]
            self._known_keys |= {attributes["id"]}
            self._declare(tags, attributes["id"], attributes.get("attr.name", ""), attributes.get("attr.type", ""))
        elif tag == "graph":
            self._direction = attributes.get("edgedefault", self._direction)
        elif tag in _IDS:
            self._begin(tag, attributes, attributes.get("directed", self._direction) in ("true", "directed"))
            self._take_labels(tag, attributes)
        elif tag == "data":
            self._key = attributes.get("key", "")
            # APOC declares no keys unless it is asked for types.
            if self._open and self._key not in (*self._known_keys, *self._keys[self._open[-1].tag], "labels"):
                self._declare([self._open[-1].tag], self._key, self._key, "")

    def _take_labels(self, tag: str, attributes: Mapping[str, str]) -> None:
        """As APOC writes them: `labels=":Person:Customer"` on a node, and `label="KNOWS"` on an edge."""
        if (written := attributes.get("labels" if tag == "node" else "label")) is None:
            return
        for key, known in self._keys[tag].items():
            if tag == "node" and known.name == "label" and key != _LABELS:
                self._keys[tag][key] = known._replace(name="label_")
        self._keys[tag].pop("labels", None)
        self._keys[tag][_LABELS] = _Key("label", "array<string>" if tag == "node" else "string")
        self._open[-1].texts[_LABELS] = written.replace(":", "|") if tag == "node" else written

    def end(self, tag: str) -> None:
        # APOC repeats a node's labels as data.
        if tag == "data" and self._open and not (self._key == "labels" and _LABELS in self._open[-1].texts):
            self._open[-1].texts[self._key] = "".join(self._text)
        super().end(tag)


class Gexf(_XmlGraph):
    _direction, _class = "undirected", "node"

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "graph":
            self._direction = attributes.get("defaultedgetype", self._direction)
        elif tag == "attributes":
            self._class = attributes.get("class", "node")
        elif tag == "attribute" and self._class in _IDS:
            name = attributes.get("title", attributes["id"])
            self._declare([self._class], attributes["id"], name, attributes.get("type", ""))
        elif tag in _IDS:
            self._begin(tag, attributes, attributes.get("type", self._direction) == "directed")
            self._take_attributes(tag, attributes)
        elif tag == "attvalue" and self._open:
            key, texts = attributes.get("for") or attributes["id"], self._open[-1].texts
            if texts.setdefault(key, attributes["value"]) != attributes["value"]:
                raise GraphDataError(f"{self.path} has attributes that change over time; export one moment of it")

    def _take_attributes(self, tag: str, attributes: Mapping[str, str]) -> None:
        """The attributes that GEXF itself defines."""
        for name in ("label", "weight", "kind", "start", "end", "timestamp"):
            if name not in attributes:
                continue
            key = next((key for key, attribute in self._keys[tag].items() if attribute.name == name), f"#{name}")
            self._keys[tag].setdefault(key, _Key(name, "double" if name == "weight" else "string"))
            if key == f"#{name}":
                self._open[-1].texts[key] = attributes[name]
