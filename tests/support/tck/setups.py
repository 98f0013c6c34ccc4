"""A scenario's `CREATE`s as tables. It shares the library's parser, but works everything out in Python."""

import operator
from dataclasses import dataclass, field

import pyarrow as pa

from stwig_spark.language import tree
from stwig_spark.language.labels import mentioned, required
from stwig_spark.language.query_grammar import _Parser

ID, SRC, DST, LABELS, TYPE = STRUCTURE = ("_id", "_src", "_dst", "_labels", "_type")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "%": operator.mod, "index": operator.getitem}
_OPERATORS |= {"NOT": operator.not_, "sign -": operator.neg}
_FUNCTIONS = {"size": len, "range": lambda first, last, step=1: list(range(first, last + 1, step)), "tostring": str}


class TwoTypes(Exception):
    pass


@dataclass(eq=False)
class Element:
    labels: set
    properties: dict
    ends: tuple = ()


def _value(expression, row, group=()):
    def inner(part):
        return _value(part, row, group)

    match expression:
        case tree.Constant(value=value):
            return value
        case tree.Variable(name=name):
            return row[name]
        case tree.Property(owner=owner, name=name):
            return inner(owner).properties.get(name)
        case tree.HasLabels(owner=owner, labels=labels):
            return are_met(labels, inner(owner).labels)
        case tree.ListOf(items=items):
            return list(map(inner, items))
        case tree.Call(name="collect", arguments=(argument,)):
            return [_value(argument, row) for row in group]
        case tree.Call(name=name, arguments=arguments):
            return _FUNCTIONS[name](*map(inner, arguments))
    return _OPERATORS[expression.operator](*map(inner, expression.operands))


@dataclass
class Setup:
    vertices: list = field(default_factory=list)
    edges: list = field(default_factory=list)

    def run(self, text):
        parser, rows = _Parser(text), [{}]
        while parser.peek().kind != "end":
            if parser.accept("CREATE"):
                paths = parser.separated(parser.path)
                rows = [self._created(paths, dict(row)) for row in rows]
            elif parser.accept("DELETE"):
                name = parser.name()
                self.edges = [edge for edge in self.edges if not any(edge is row[name] for row in rows)]
            else:
                rows = self._read(parser._clause(), rows)

    def _created(self, paths, row):
        def new(pattern, ends=()):
            entries = pattern.properties.entries if pattern.properties else ()
            made = Element(mentioned(pattern.labels), {name: _value(entry, row) for name, entry in entries}, ends)
            (self.edges if ends else self.vertices).append(made)
            row.update({pattern.variable.name: made} if pattern.variable else {})
            return made

        for chain in (path.chain for path in paths):
            nodes = [row.get(node.variable and node.variable.name) or new(node) for node in chain.nodes]
            for link, *ends in zip(chain.links, nodes, nodes[1:]):
                new(link, tuple(ends[:: link.direction]))
        return row

    def _read(self, clause, rows):
        if isinstance(clause, tree.UnwindClause):
            return [row | {clause.variable.name: item} for row in rows for item in _value(clause.source, row)]
        if isinstance(clause, tree.MatchClause):
            rows = [row | found for row in rows for found in self._matches(*clause.paths)]
            return [row for row in rows if clause.where is None or _value(clause.where, row)]
        collects = [
            any(getattr(node, "name", "") == "collect" for node in tree.walk(item.expression)) for item in clause.items
        ]
        groups = {}
        for number, row in enumerate(rows):
            keys = tuple(_value(item.expression, row) for item, it_does in zip(clause.items, collects) if not it_does)
            groups.setdefault(keys if any(collects) else number, []).append(row)
        return [
            (group[0] if clause.takes_all else {})
            | {item.name: _value(item.expression, group[0], group) for item in clause.items}
            for group in groups.values()
        ]

    def _matches(self, path):
        """Of one node or one edge."""
        nodes, links = path.chain.nodes, path.chain.links
        for elements in (
            ([*edge.ends, edge] for edge in self.edges) if links else ([vertex] for vertex in self.vertices)
        ):
            pairs = list(zip((*nodes, *links), elements))
            if all(are_met(pattern.labels, element.labels) for pattern, element in pairs):
                yield {pattern.variable.name: element for pattern, element in pairs if pattern.variable}

    def tables(self):
        numbers = {vertex: number for number, vertex in enumerate(self.vertices)}
        vertices = {
            ID: pa.array(numbers.values(), pa.int64()),
            LABELS: pa.array([sorted(vertex.labels) for vertex in self.vertices], pa.list_(pa.string())),
        }
        edges = {
            end: pa.array([numbers[edge.ends[at]] for edge in self.edges], pa.int64())
            for at, end in enumerate((SRC, DST))
        }
        edges[TYPE] = pa.array([min(edge.labels) for edge in self.edges], pa.string())
        return pa.table(vertices | _columns(self.vertices)), pa.table(edges | _columns(self.edges))


def _columns(elements):
    names = dict.fromkeys(
        name for element in elements for name, value in element.properties.items() if value is not None
    )
    columns = {name: [element.properties.get(name) for element in elements] for name in names}
    if any(len({type(value) for value in values if value is not None}) > 1 for values in columns.values()):
        raise TwoTypes
    return {name: pa.array(values) for name, values in columns.items()}


def are_met(labels, held):
    return labels is None or any(all(label in held for label in required(choice)) for choice in labels)
