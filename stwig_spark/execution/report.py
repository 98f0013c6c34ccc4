"""What `explain` gives: the plan, and with `analyze` what happened."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stwig_spark.display import Arc, Node, Sketch, draw, html_panel, html_table, html_text, text_table
from stwig_spark.planner.physical.decomposition import STwig
from stwig_spark.planner.physical.estimates import Estimates, estimated_rows
from stwig_spark.planner.physical.load_sets import LoadSets
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.route import Statistics
from stwig_spark.planner.trace import Trace
from stwig_spark.settings import format_bytes
from stwig_spark.text import printable

_ORDERS_SHOWN = 8


def _stwig_entry(estimates: Estimates, stwig: STwig, load_sets: LoadSets | None) -> dict[str, Any]:
    query = estimates.query
    entry: dict[str, Any] = {
        "root": query.names[stwig.root],
        "leaves": [query.names[leaf] for leaf in stwig.leaves],
        "estimated_roots": estimates.labelled[stwig.root],
        "estimated_edges": sum(map(estimates.edges, stwig.edges(query))),
    }
    if load_sets:
        entry["load_sets"] = [np.flatnonzero(row).tolist() for row in load_sets.of(stwig.root)]
    return entry


def describe(query: Query, statistics: Statistics, trace: Trace) -> dict[str, Any]:
    """One pattern's route and what is known of its search, as plain data."""
    names, route, estimates = query.names, trace.route, statistics.estimates
    assert route
    groups = query.paths.pattern.groups if query.paths else ()
    joints = [ends for group in groups for ends in ((group.left, group.vertices[0]), (group.vertices[-1], group.right))]
    return {
        "route": str(route),
        "strategy": route.strategy,
        "reason": route.reason,
        "costs": [cost._asdict() for cost in route.costs],
        "vertices": list(names[: len(query.vertices)]),
        "edges": [[names[end] for end in ends] for ends in (*(edge.ends for edge in query.positive_edges), *joints)],
        "estimated_candidates": dict(zip(names, map(int, statistics.candidates))),
        "estimated_rows": estimates and estimated_rows(estimates),
        "orders": [[names[element] for element in order] for order in trace.orders],
        "orders_are_estimates": trace.orders_are_estimates,
        "searches": list(map(str, trace.searches)),
        "stwigs": [_stwig_entry(estimates, stwig, trace.load_sets) for stwig in trace.stwigs] if estimates else [],
        "head": names[trace.load_sets.head] if trace.load_sets else None,
        "supersteps": [
            {key: value for key, value in vars(step).items() if value is not None} for step in trace.supersteps
        ],
        "load_bytes": trace.load_bytes,
        "details": {**route.remarks, **trace.details},
        "unused": [],
    }


_STEP_COLUMNS: dict[str, Callable[[Any], str]] = {
    "name": str,
    "seconds": "{:.3f}".format,
    "results": "{:,}".format,
    "made": "{:,}".format,
    "pruned": "{:,}".format,
    "sent": "{:,}".format,
    "bytes_sent": format_bytes,
    "imbalance": "{:.2f}".format,
    "bindings": lambda sizes: " ".join(f"{name}={size:,}" for name, size in sizes.items()),
}


def _cost_row(cost: dict[str, Any]) -> list[str]:
    if cost["obstacle"]:
        return [cost["strategy"], "", "", f"cannot run: {cost['obstacle']}"]
    return [cost["strategy"], f"{cost['seconds']:.3g}", format_bytes(cost["bytes_sent"]), cost["drawback"] or ""]


def _tables(plan: dict[str, Any]) -> Iterator[tuple[list[str], list[list[str]]]]:
    if plan["costs"]:
        yield ["strategy", "seconds (est.)", "bytes sent (est.)", "remark"], list(map(_cost_row, plan["costs"]))
    rows = []
    for number, stwig in enumerate(plan["stwigs"], 1):
        estimates = (f"{stwig['estimated_roots']:,}", f"{stwig['estimated_edges']:,}")
        rows.append([str(number), f"{stwig['root']}: ({', '.join(stwig['leaves'])})", *estimates])
        if plan["head"]:
            loads = stwig["load_sets"]
            mean = sum(map(len, loads)) / len(loads)
            rows[-1].append("head" if stwig["root"] == plan["head"] else f"{mean:.1f} of {len(loads)}")
    if rows:
        yield ["order", "STwig", "roots (est.)", "edges (est.)", "load set (partitions)"][: len(rows[0])], rows
    if steps := plan["supersteps"]:
        shown = [column for column in _STEP_COLUMNS if any(column in step for step in steps)]
        cells = [[_STEP_COLUMNS[column](step[column]) if column in step else "" for column in shown] for step in steps]
        yield ["superstep", *(column.replace("_", " ") for column in shown[1:])], cells


def _facts(plan: dict[str, Any]) -> list[tuple[str, str]]:
    facts = [("route", plan["route"]), ("strategy", f"{plan['strategy']}: {plan['reason']}")]
    remark = "  (estimated; the search chooses again from its data)" if plan["orders_are_estimates"] else ""
    facts += [("matching order", ", ".join(order) + remark) for order in plan["orders"][:_ORDERS_SHOWN]]
    facts += [("where", f"{part['text']}  ->  {part['place']}") for part in plan["where"]]
    facts += [(name.replace("_", " "), _plain(value)) for name, value in plan["details"].items()]
    if plan["load_bytes"]:
        sizes = [format_bytes(size) for size in plan["load_bytes"].values()]
        facts.append(("bytes to send", "{} with no pruning, {} with Theorem 4, {} refined".format(*sizes)))
    if plan["estimated_rows"] is not None:
        facts.append(("estimated rows", f"{plan['estimated_rows']:.3g}"))
    return facts + ([("rows", f"{plan['rows']:,}")] if "rows" in plan else [])


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_plain(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "; ".join("-".join(item) if isinstance(item, list) else str(item) for item in value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def _sketch(plan: dict[str, Any]) -> Sketch:
    number = {name: at for at, name in enumerate(plan["vertices"])}
    colours = {stwig["root"]: at for at, stwig in enumerate(plan["stwigs"])}
    left = next((step["bindings"] for step in reversed(plan["supersteps"]) if "bindings" in step), None)
    nodes = [
        Node(name, f"{size:,}" + (" (head)" if name == plan["head"] else ""), colours.get(name), name == plan["head"])
        for name, size in (left or plan["estimated_candidates"]).items()
    ]
    arcs = [
        Arc(number[stwig["root"]], number[leaf], False, str(at + 1), colour=at)
        for at, stwig in enumerate(plan["stwigs"])
        for leaf in stwig["leaves"]
    ]
    plain = [Arc(number[source], number[target], False, "") for source, target in plan["edges"]]
    return Sketch(tuple(nodes), tuple(arcs or plain))


@dataclass(frozen=True, repr=False)
class Report:
    """A query's plan. Print it, call `to_dict`, or let a notebook draw it."""

    pattern: str
    runtime: str
    partitions: int
    tree: tuple[str, ...]  # the logical plan's lines
    plans: tuple[dict[str, Any], ...]  # one for each `Match`

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold: the first plan's keys, and every plan under `plans`."""
        about = {
            "pattern": self.pattern,
            "runtime": self.runtime,
            "partitions": self.partitions,
            "tree": list(self.tree),
        }
        return {**about, **(self.plans[0] if self.plans else {}), "plans": list(self.plans)}

    def _about(self) -> list[tuple[str, str]]:
        return [("pattern", self.pattern), ("runtime", f"{self.runtime}, {self.partitions} partitions")]

    def __str__(self) -> str:
        pieces = [_fact_lines(self._about()), "\n".join(map(printable, self.tree))]
        for plan in self.plans:
            pieces += [_fact_lines(_facts(plan)), *(text_table(*table) for table in _tables(plan))]
        return "\n\n".join(pieces)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        tree = "<pre>" + "\n".join(map(html_text, self.tree)) + "</pre>"
        rows = [[html_table(None, self._about()), tree]]
        for plan in self.plans:
            rows += [
                [draw(_sketch(plan)), html_table(None, _facts(plan))],
                [html_table(*table) for table in _tables(plan)],
            ]
        return html_panel(*rows)


def _fact_lines(facts: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name + ':':<15} {printable(value)}" for name, value in facts)
