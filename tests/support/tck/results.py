"""The kit's expected values, and ours, in one form in which they can be compared."""

import math

from pyspark.sql import Row

from stwig_spark.language import tree
from stwig_spark.language.labels import mentioned
from stwig_spark.language.query_grammar import _Parser
from tests.support.tck.setups import DST, ID, LABELS, SRC, STRUCTURE, TYPE


class Element(tuple):
    """Its kind, labels and properties; or a path's elements. Unlike a list, it keeps its order."""


class _Reader(_Parser):
    def value(self):
        if self.accept("<"):
            chain = self.chain()
            self.expect(">")
            steps = (
                (self._element(link), link.direction, self._element(node))
                for link, node in zip(chain.links, chain.nodes[1:])
            )
            return Element((self._element(chain.nodes[0]), *steps))
        if self.sees("("):
            return self._element(self._node())
        if self.sees("[", ":"):
            self.take()
            edge = tree.EdgePattern((0, 0), None, self.labels(), self._properties())
            self.expect("]")
            return self._element(edge)
        if self.accept("["):
            return list(self.separated(self.value, "]"))
        if self.accept("{"):
            return dict(self.separated(lambda: (self.name(), self.expect(":") or self.value()), "}"))
        return math.nan if self.accept("NAN") else self._signed().value

    def _element(self, pattern):
        text = self.text[slice(*pattern.properties.span)] if pattern.properties else "{}"
        return _element(isinstance(pattern, tree.EdgePattern), mentioned(pattern.labels), parsed(text))


def _element(is_edge, labels, properties):
    return Element((is_edge, tuple(sorted(labels)), comparable(properties)))


def parsed(text):
    return _Reader(text).value()


def of_spark(value):
    if isinstance(value, list):
        return list(map(of_spark, value))
    if not isinstance(value, Row):
        return value
    fields = value.asDict()
    if fields.keys() == {"nodes", "relationships"}:
        nodes, steps = fields["nodes"], []
        for before, edge, after in zip(nodes[:-1], fields["relationships"], nodes[1:], strict=True):
            assert {edge[SRC], edge[DST]} == {before[ID], after[ID]}
            steps.append((of_spark(edge), 1 if edge[SRC] == before[ID] else -1, of_spark(after)))
        return Element((of_spark(nodes[0]), *steps))
    if LABELS in fields or TYPE in fields:
        properties = {name: field for name, field in fields.items() if name not in STRUCTURE and field is not None}
        return _element(TYPE in fields, fields[LABELS] if LABELS in fields else [fields[TYPE]], properties)
    return {name: of_spark(field) for name, field in fields.items()}


def comparable(value, ignores_list_order=False):
    """As text, which tells 1 from 1.0 and from true."""
    if isinstance(value, list):
        items = [comparable(item, ignores_list_order) for item in value]
        return f"[{', '.join(sorted(items) if ignores_list_order else items)}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {comparable(value[name], ignores_list_order)}" for name in sorted(value)) + "}"
    return repr(value)
