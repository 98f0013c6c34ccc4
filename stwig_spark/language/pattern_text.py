"""A pattern as text that parses back, and as a sketch to draw."""

from __future__ import annotations

import datetime
import re
from typing import Any

from stwig_spark.display import Arc, Node, Sketch
from stwig_spark.language.elements import Edge, Group, Negation, PatternGraph, Properties, Repeats, Vertex
from stwig_spark.language.labels import Labels, caption_of, required
from stwig_spark.text import backticked


def _name(name: str | None) -> str:
    return "" if name is None else name if re.fullmatch(r"[^\W\d]\w*", name) else backticked(name)


def _word(word: str) -> str:
    return word if re.fullmatch(r"\w+", word) else backticked(word)


def _labels(labels: Labels) -> str:
    return ":" + "|".join("&".join(map(_word, required(label))) for label in labels) if labels else ""


def value_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return f"{'TIMESTAMP' if isinstance(value, datetime.datetime) else 'DATE'} '{value}'"
    if isinstance(value, str):
        return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
    return f"{value:.17e}" if isinstance(value, float) else str(value).lower()


def _properties(properties: Properties) -> str:
    pairs = ", ".join(f"{_word(name)}: {value_text(value)}" for name, value in properties)
    return f" {{{pairs}}}" if pairs else ""


def _where(condition: str | None) -> str:
    return f" WHERE {condition}" if condition else ""


def _vertex(vertex: Vertex) -> str:
    return f"({_name(vertex.name)}{_labels(vertex.labels)}{_properties(vertex.properties)}{_where(vertex.where)})"


def _bounds(repeats: Repeats, between: str) -> str:
    least, most = repeats
    return str(least) if least == most else f"{least}{between}{'' if most is None else most}"


def _quantifier(group: Group) -> str:
    return f"{{{_bounds(group.repeats, ',')}}}"


def _detail(edge: Edge | Negation) -> str:
    if isinstance(edge, Negation):
        return _labels(edge.labels) + _properties(edge.properties)
    hops = "*" + _bounds(edge.hops, "..") if edge.hops else ""
    return _name(edge.name) + _labels(edge.labels) + hops + _properties(edge.properties) + _where(edge.where)


def _arrow(edge: Edge | Negation, forward: bool = True) -> str:
    middle = f"-[{_detail(edge).strip()}]-" if _detail(edge) else "--"
    return middle if not edge.directed else f"{middle}>" if forward else f"<{middle}"


def pattern_text(pattern: PatternGraph) -> str:
    written: set[int] = set()

    def mention(end: int | Vertex) -> str:
        if isinstance(end, Vertex):
            return _vertex(end)
        vertex, again = pattern.vertices[end], end in written
        written.add(end)
        return _vertex(Vertex(vertex.name) if again else vertex)

    def step(edge: Edge) -> str:
        return _arrow(edge, not edge.written_backwards) + mention(edge.written_ends[1])

    # Edges keep their order and their way round, so the two edges of an unnamed vertex form one chain.
    parts: list[str] = []
    tip, groups = None, {number: group for group in pattern.groups for number in group.edges}
    for number, edge in enumerate(pattern.edges):
        group = groups.get(number)
        if group and number != group.edges[0]:
            continue
        left, right = (group.left, group.right) if group else edge.written_ends
        if tip != left:
            parts.append(mention(left))
        if group:
            body = mention(group.vertices[0]) + "".join(step(pattern.edges[edge]) for edge in group.edges)
            parts[-1] += f" ({body}{_where(group.where)}){_quantifier(group)} {mention(right)}"
        else:
            parts[-1] += step(edge)
        tip = right
    parts += [mention(number) for number in range(len(pattern.vertices)) if number not in written]
    parts += [f"!{mention(no.source)}{_arrow(no)}{mention(no.target)}" for no in pattern.negations]
    return (f"{pattern.selector.kind} " if pattern.selector else "") + ", ".join(parts)


def pattern_sketch(pattern: PatternGraph) -> Sketch:
    def node(vertex: Vertex, faint: bool = False) -> Node:
        caption = caption_of(vertex.labels) + _properties(vertex.properties) + _where(vertex.where)
        return Node(vertex.name or "", caption.strip(), faint=faint)

    nodes = [node(vertex) for vertex in pattern.vertices]
    arcs = [Arc(edge.source, edge.target, edge.directed, _detail(edge)) for edge in pattern.edges]
    for group in pattern.groups:
        joints = ((group.left, group.vertices[0], _quantifier(group)), (group.vertices[-1], group.right, ""))
        arcs += [Arc(near, far, False, caption, dashed=True) for near, far, caption in joints]
    for negation in pattern.negations:
        ends = []
        for end in (negation.source, negation.target):
            ends.append(len(nodes) if isinstance(end, Vertex) else end)
            nodes += [node(end, faint=True)] if isinstance(end, Vertex) else []
        arcs.append(Arc(ends[0], ends[1], negation.directed, f"not {_detail(negation)}".strip(), dashed=True))
    return Sketch(tuple(nodes), tuple(arcs))
