"""From a pattern's tree to the pattern, with the checks that the grammar cannot make."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache

from stwig_spark.errors import PatternError, listing
from stwig_spark.language.elements import Edge, Group, Negation, PatternGraph, Properties, Selector, Vertex
from stwig_spark.language.labels import both, single
from stwig_spark.language.pattern_parser import WrittenPath, parse_parts
from stwig_spark.language.steps import step_references, without_comments
from stwig_spark.language.tokens import error_at
from stwig_spark.language.tree import Chain, Constant, EdgePattern, GroupPattern, NodePattern, Syntax, Variable, walk


def _name(element: NodePattern) -> str | None:
    return element.variable.name if element.variable else None


def _names_in(trees: Iterable[Syntax]) -> list[str]:
    """From left to right."""
    variables = (node for tree in trees for node in walk(tree) if isinstance(node, Variable))
    return [variable.name for variable in sorted(variables, key=lambda variable: variable.span)]


def _first_condition(tree: Syntax) -> Syntax | None:
    return next(
        (node.where for node in walk(tree) if isinstance(node, NodePattern | GroupPattern) and node.where), None
    )


def _properties(element: NodePattern) -> Properties:
    entries = element.properties.entries if element.properties else ()
    return tuple((name, constant.value) for name, constant in entries if isinstance(constant, Constant))


class _Reader:
    """It numbers vertices as they first appear."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.vertices: list[Vertex] = []
        self.edges: list[Edge] = []
        self.groups: list[Group] = []
        self.numbers: dict[str, int] = {}
        self.edge_names: set[str] = set()
        self.repeated: set[str] = set()  # the names inside groups
        self.unbounded_at: tuple[str, int] | None = None
        self.label_conflict: str | None = None

    def fail(self, tree: Syntax, problem: str) -> PatternError:
        return error_at(self.text, tree.span[0], problem)

    def where(self, condition: Syntax | None, repeated: Sequence[str] | None) -> str | None:
        """`repeated` has the names of the step that it is a condition on, if it is one."""
        if condition is None:
            return None
        start, sql = condition.span[0], without_comments(self.text[slice(*condition.span)])
        for reference in step_references(sql):
            if repeated is None:
                raise reference.misplaced(self.text, start)
            if reference.name.casefold() not in map(str.casefold, repeated):
                problem = f"{reference.step}() takes a name that repeats here, and those are {listing(repeated)}"
                raise error_at(self.text, start + reference.start, problem)
        return sql.strip()

    def vertex(self, node: NodePattern, repeated: Sequence[str] | None = None) -> Vertex:
        if _name(node) in self.edge_names:
            raise self.fail(node, f"{_name(node)!r} names both a vertex and an edge")
        return Vertex(_name(node), node.labels, _properties(node), self.where(node.where, repeated))

    def bind(self, node: NodePattern, repeated: Sequence[str] | None = None) -> int:
        vertex = self.vertex(node, repeated)
        if vertex.name is None or vertex.name not in self.numbers:
            if vertex.name is not None:
                self.numbers[vertex.name] = len(self.vertices)
            self.vertices.append(vertex)
            return len(self.vertices) - 1
        if repeated is not None or vertex.name in self.repeated:
            raise self.fail(node, f"{vertex.name!r} repeats in a group, so it can name no other vertex")
        number = self.numbers[vertex.name]
        known = self.vertices[number]
        labels = both(known.labels, vertex.labels)
        if single(known.labels) and single(vertex.labels) and not single(labels):
            conflict = self.fail(node, f"{vertex.name!r} has other labels earlier; for either, write :X|Y")
            self.label_conflict = self.label_conflict or str(conflict)
        where = f"({known.where}) AND ({vertex.where})" if known.where and vertex.where else known.where or vertex.where
        self.vertices[number] = Vertex(vertex.name, labels, known.properties + vertex.properties, where)
        return number

    def step_names(self, link: EdgePattern | GroupPattern) -> list[str]:
        """Of an edge or a group that repeats. It checks the length too."""
        assert link.repeats
        (least, most), at, names = link.repeats, link.length_span[0], _names_in([link])
        if most is None:
            self.unbounded_at = self.unbounded_at or (self.text, at)
        elif least > most:
            problem = f"the lower bound {least} is above the upper bound {most}; the lower comes first"
            raise error_at(self.text, at, problem)
        if not names and (where := _first_condition(link)):
            raise self.fail(where, "a condition on every step needs a name for the step, as in -[t*1..3 WHERE ...]->")
        return names

    def edge(self, link: Syntax, left: int, right: int, repeated: Sequence[str] | None = None) -> Edge:
        assert isinstance(link, EdgePattern)
        name, is_backwards = _name(link), link.direction < 0
        if name in self.numbers:
            raise self.fail(link, f"{name!r} names both a vertex and an edge")
        if name in self.edge_names:
            raise self.fail(link, f"{name!r} names two edges")
        if name:
            self.edge_names.add(name)
        where = self.where(link.where, self.step_names(link) if link.repeats else repeated)
        ends = (right, left) if is_backwards else (left, right)
        return Edge(*ends, link.direction != 0, link.labels, name, _properties(link), link.repeats, is_backwards, where)

    def group(self, link: GroupPattern, left: int, right: NodePattern) -> int:
        names, first = self.step_names(link), len(self.edges)
        inner = [self.bind(node, names) for node in link.chain.nodes]
        self.edges += [self.edge(*step, names) for step in zip(link.chain.links, inner, inner[1:])]
        self.repeated.update(names)
        edges, where = tuple(range(first, len(self.edges))), self.where(link.where, names)
        self.groups.append(Group(left, self.bind(right), tuple(inner), edges, link.repeats, where))
        return self.groups[-1].right

    def chain(self, chain: Chain) -> tuple[int, int]:
        """Gives its two ends."""
        first = last = self.bind(chain.nodes[0])
        for link, node in zip(chain.links, chain.nodes[1:]):
            if isinstance(link, GroupPattern):
                last = self.group(link, last, node)
            else:
                self.edges.append(self.edge(link, last, last := self.bind(node)))
        return first, last

    def negation(self, part: WrittenPath) -> Negation:
        chain = part.path.chain
        if part.path.selector or len(chain.links) != 1 or isinstance(chain.links[0], GroupPattern):
            raise error_at(self.text, part.start, "a negation is exactly one edge, as in !(a)-->(b)")
        if where := _first_condition(chain):
            raise self.fail(where, "a negation cannot have a WHERE; it can have labels and properties")
        edge = self.edge(chain.links[0], 0, 1)
        if edge.name or edge.hops:
            raise self.fail(chain.links[0], f"a negated edge cannot have a {'name' if edge.name else 'length'}")
        ends: list[int | Vertex] = []
        for node in chain.nodes:
            vertex = self.vertex(node)
            if vertex.name not in self.numbers and vertex.properties:
                raise self.fail(node, "an end that only a negation mentions can have labels, but no properties")
            ends.append(self.bind(node) if vertex.name in self.numbers else vertex)
        return Negation(ends[edge.source], ends[edge.target], edge.directed, edge.labels, edge.properties)


@lru_cache(maxsize=64)
def parse_pattern(text: str) -> PatternGraph:
    parts, reader, selector = parse_parts(text), _Reader(text), None
    for path in (part.path for part in parts if not part.is_negated):
        if path.selector and len(parts) > 1:
            raise reader.fail(path, "a path with a selector is the whole pattern, and nothing can stand beside it")
        ends = reader.chain(path.chain)
        selector = Selector(path.selector, ends) if path.selector else None
    negations = tuple(reader.negation(part) for part in parts if part.is_negated)
    names = dict.fromkeys(_names_in(part.path for part in parts))
    return PatternGraph(
        tuple(reader.vertices),
        tuple(reader.edges),
        negations,
        tuple(name for name in names if name in reader.numbers or name in reader.edge_names),
        groups=tuple(reader.groups),
        selector=selector,
        unbounded_at=reader.unbounded_at,
        label_conflict=reader.label_conflict,
    )
