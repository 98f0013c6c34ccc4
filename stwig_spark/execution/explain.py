"""`explain`: the optimised plan, and for each `Match` in it the route that it would take, or with `analyze` took."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from stwig_spark.execution.executor import Executor
from stwig_spark.execution.placements import colours, stwig, summa
from stwig_spark.execution.placements.psgl import rounds
from stwig_spark.execution.reducers.exploration import stwigs_of
from stwig_spark.execution.report import Report, describe
from stwig_spark.execution.search import executed, place, route_of
from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.nodes import Aggregate, Filter, Limit, Match, Node, Union
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.estimates import part_bytes
from stwig_spark.planner.plan_text import plan_lines
from stwig_spark.planner.route import History, Kernel, Placement, Reducer
from stwig_spark.planner.traversal import is_query, match_below, matches, walk
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import MatchSource, PlannedQuestion

BEFORE, INSIDE, AFTER = "Spark, before the search", "inside the search", "Spark, after the search"
LOOSELY = "inside the search by a looser bound, and then Spark"
# The first steps of these placements, which read little, say more of them.
_OUTLINES: dict[Placement, Callable[[BlockSource, Bindings], object]] = {
    Placement.COLOURS: colours.choose_colouring,
    Placement.LOAD_SETS: stwig.outline,
    Placement.REGIONS: summa.choose_start,
    Placement.PSGL: rounds.plan_traversals,
}


def outlined(text: str, planned: PlannedQuestion) -> Report:
    sources = [] if planned.needs_blocks else list(map(planned.source, matches(planned.plan)))
    routes = [route_of(source, source.seeds, History()) for source in sources]
    if planned.needs_blocks or any(route.placement is Placement.BLOCKS for route in routes):
        planned = planned.blocks()
        sources = list(map(planned.source, matches(planned.plan)))
    for source in sources:
        if isinstance(source, BlockSource):
            _outline(source)
    return _report(text, planned, sources, [{"supersteps": []}] * len(sources))


def _outline(source: BlockSource) -> None:
    """Trace as much as can be known without reading much of the graph."""
    route, estimates, query = route_of(source, source.seeds, History()), source.estimate(source.seeds), source.query
    size = part_bytes(estimates) if query.paths else estimates.all_bytes
    if route.placement in (Placement.DRIVER, Placement.BROADCAST) and size <= source.budget.small:
        place(source)
        return
    if Reducer.EXPLORATION in route.reducers:
        stwigs_of(source, source.seeds)
    if route.placement in _OUTLINES:
        _OUTLINES[route.placement](source.on_executors, source.seeds)
    if route.kernel is Kernel.JOIN and route.strategy != "spath":
        source.trace.add_orders((estimates.order(part.first_vertex) for part in query.delta_queries()), estimated=True)


def analyzed(text: str, planned: PlannedQuestion) -> Report:
    """It runs the plan that a call would run, and counts its rows."""
    sources: list[MatchSource] = []

    def opened(source: MatchSource) -> None:
        source.trace.is_measured = True
        sources.append(source)

    def counted(executor: Executor) -> Report:
        sources.clear()
        counts = [{"rows": executor.count(part)} for part in _parts(executor.planned.plan)]
        return _report(text, executor.planned, sources, counts)

    return executed(planned, counted, opened)


def _parts(plan: Node) -> list[Node]:
    """For a pattern of several lengths, the share of each in the result; else the whole plan."""
    below = plan.child if isinstance(plan, Limit | Aggregate) else plan
    if not isinstance(below, Union) or is_query(plan):
        return [plan]
    return [replace(plan, child=part) if isinstance(plan, Limit) else part for part in below.children]


def _report(
    text: str, planned: PlannedQuestion, sources: Sequence[MatchSource], more: Sequence[dict[str, Any]]
) -> Report:
    bound, plan = planned.bound, planned.plan
    plans = [
        describe(source.query, source.statistics(source.seeds), source.trace)
        | {"where": places_of(bound, plan, match), **(more[number] if number < len(more) else {})}
        for number, (match, source) in enumerate(zip(matches(plan), sources))
    ]
    widths = (getattr(source, "partitions", source.trace.details.get("slices", 1)) for source in sources)
    return Report(text, planned.runtime.name, next(widths, 0), tuple(plan_lines(plan)), tuple(plans))


def places_of(bound: Node, plan: Node, match: Match) -> list[dict[str, str]]:
    """Where each part of `where`, and each inline property, is evaluated."""
    above = [node for node in walk(plan) if isinstance(node, Filter) and match_below(node) is match]
    pushed = {predicate.conjunct.written: INSIDE if predicate.comparisons else BEFORE for predicate in match.predicates}
    pushed |= {predicate.conjunct.written: AFTER for node in above for predicate in node.predicates}
    pushed |= {predicate.conjunct.written: LOOSELY for predicate in match.loosened}
    filters = [node for node in walk(bound) if isinstance(node, Filter) and match_below(node)]
    filters = [
        node for node in filters if not match.in_query or match.variables.keys() <= matches(node)[0].variables.keys()
    ]
    texts = [predicate.conjunct.written for node in filters for predicate in node.predicates]
    texts = list(dict.fromkeys(texts)) if match.in_query else texts
    properties = [equality.text for pushed in filters_of(match) for equality in pushed.equalities]
    return [{"text": text, "place": pushed.get(text, INSIDE)} for text in texts] + [
        {"text": text, "place": BEFORE} for text in properties
    ]
