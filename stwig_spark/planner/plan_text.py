"""A logical plan as text: a line for each node, and for each thing that the rules have moved into a `Match`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from stwig_spark.language.pattern_text import pattern_text
from stwig_spark.planner.nodes import (
    Aggregate,
    Distinct,
    Filter,
    Join,
    Limit,
    Match,
    Node,
    Predicate,
    Project,
    Sort,
    Unwind,
)
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.physical.query import IN_DELTA, LENGTH, ROUTE
from stwig_spark.planner.physical.sinks import Output
from stwig_spark.planner.traversal import children

_OF_PATH = {LENGTH: "length", ROUTE: "route", IN_DELTA: "is new"}
_MOST_SQL = 200


def plan_lines(node: Node) -> Iterator[str]:
    yield f"{type(node).__name__} {_arguments(node)}".rstrip()
    if isinstance(node, Match):
        yield from (f"  {what}: {text}" for what, text in _inside(node).items() if text)
    for child in children(node):
        yield from ("  " + line for line in plan_lines(child))


def _texts(predicates: Iterable[Predicate]) -> str:
    return ", ".join(
        dict.fromkeys(one.conjunct.written if one.reads else _plain(one.conjunct.written) for one in predicates)
    )


def _arguments(node: Node) -> str:
    if isinstance(node, Match):
        return pattern_text(node.written or node.pattern)
    if isinstance(node, Filter):
        return _texts(node.predicates)
    if isinstance(node, Project):
        return ", ".join(column.name for column in node.expressions)
    if isinstance(node, Aggregate):
        text = _by((measure.function or measure.name for measure in node.measures), (key.name for key in node.keys))
        return text if node.at_most is None else f"{text}, at most {node.at_most:,}"
    if isinstance(node, Limit):
        rows = f"{node.rows:,}" if isinstance(node.rows, int) else _plain(node.rows or "all")
        return f"{rows} after {_plain(node.skip)}" if node.skip else rows
    if isinstance(node, Join):
        starts = "".join(f"; starts {start.variable} from {_plain(start.values)}" for start in node.starts)
        return f"{'optional ' if node.is_optional else ''}on {_plain(node.condition)}{starts}"
    if isinstance(node, Sort):
        return ", ".join(f"{_plain(key)} DESC" if descends else _plain(key) for key, descends in node.keys)
    if isinstance(node, Distinct):
        return "occurrences" if node.by_occurrence else ""
    return node.name if isinstance(node, Unwind) else ", ".join(getattr(node, "columns", ()))


def _by(values: Iterable[str], keys: Iterable[str]) -> str:
    return ", by ".join(filter(None, (", ".join(values), ", ".join(dict.fromkeys(keys)))))


def _plain(sql: object) -> str:
    text = str(sql).replace("`", "").replace("._stwig_key", "").replace("._stwig_edge", "")
    return text if len(text) <= _MOST_SQL else text[:_MOST_SQL] + "..."


def _window_text(match: Match) -> str:
    if (window := match.window or match.core) is None:
        return ""
    field, width = match.catalog.schema.edge[window.column], replace(window, anchor=None).width
    if window.steady:
        steady = replace(window, gaps=window.steady.gaps, anchor=None).width
        size = f"{steady / 10**6:,.15g} seconds ({width / 10**6:,.15g} when the clocks change)"
    elif field.dataType.typeName().startswith("timestamp"):
        size = f"{width / 10**6:,.15g} seconds"
    else:
        size = f"{width * (window.unit or 10 ** -getattr(field.dataType, 'scale', 0)):,.15g}"
    edges = match.pattern.edges
    timed = dict.fromkeys(
        edge.name or "" for at, edge in enumerate(edges[: len(edges) - len(match.probes)]) if at not in window.timeless
    )
    return f"{', '.join(timed) if window.timeless else 'all edges'} within {size} in {field.name}"


def _anchor_text(match: Match) -> str:
    if not match.window or match.window.anchor is None:
        return ""
    name = match.pattern.edges[match.window.anchor].name
    return f"{name}, also where it has no match" if match.window.keeps_unmatched else str(name)


def _inside(match: Match) -> dict[str, str]:
    names = match.element_names

    def output_text(output: Output) -> str:
        if match.searches_paths and output.column in _OF_PATH:
            return _OF_PATH[output.column]
        return names[output.element] + (
            f".{match.catalog.schema.field(match.side_of(output.element), output.column).name}"
            if output.column >= 0
            else ""
        )

    sink = "rows" if match.outputs is None else "rows of " + ", ".join(map(output_text, match.outputs))
    sink = f"counts by {match.key.name}" if match.key else "count" if match.counts else sink
    if grouping := match.grouping:
        totals = [
            f"distinct {fields.name}"
            if function == "distinct"
            else f"{function} of {output_text(Output(match.variables[fields.name].elements[0], fields.columns[0]))}"
            for _, function, fields in grouping.totals
        ]
        parts = totals or ["one witness" if grouping.needs_witness_only else "count"]
        sink = _by(parts, map(output_text, outputs_of(match)))
    return {
        "mode": "" if match.mode == "injective" else match.mode,
        "seeds": ", ".join(f"{len(seeds.keys):,} for {names[vertex]}" for vertex, seeds in match.seeds),
        "filters": _texts(predicate for predicate in match.predicates if not predicate.comparisons),
        "comparisons": _texts(predicate for predicate in match.predicates if predicate.comparisons),
        "apart": ", ".join(map(" and ".join, match.apart)),
        "prunes by": _texts(match.loosened),
        "searched as": pattern_text(match.pattern) if match.folded else "",
        "selector": "inside the search" if match.chooses else "",
        "window": _window_text(match),
        "anchor": _anchor_text(match),
        "new edges": ", ".join(conjunct.text for conjunct in match.new_edges),
        "delta queries": str(len(match.deltas) or ""),
        "symmetry": "broken" if match.unique else "",
        "limit": "" if match.limit is None else f"{match.limit:,}",
        "keeps": ""
        if not (best := match.best)
        else f"the {best.rows:,} {'greatest' if best.descends else 'least'} by {output_text(Output(*best[1:3]))}",
        "sink": "" if sink == "rows" else sink,
        "keeps groups with": ", ".join(f"{name} >= {least:,}" for name, least in (grouping.least if grouping else ())),
    }
