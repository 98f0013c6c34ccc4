"""`explain`: the optimised plan, and for each `Match` in it what its strategy did or would do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stwig_spark.execution.drain import plan_query
from stwig_spark.execution.placements import auto, colours, driver, paths, psgl, spath, summa
from stwig_spark.execution.reducers.expansion import is_impossible
from stwig_spark.execution.reducers.exploration import neighbour_partitions
from stwig_spark.execution.search import Searches
from stwig_spark.planner.choice import Choice, exploration_pays
from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.nodes import Aggregate, Filter, Match, Node, Select, branches, matches, walk
from stwig_spark.planner.physical.decomposition import STwig, decompose
from stwig_spark.planner.physical.load_sets import LoadSets, choose_head
from stwig_spark.planner.physical.matching_order import with_edges
from stwig_spark.planner.physical.path_estimates import path_rows
from stwig_spark.planner.physical.report import Report, describe, describe_trace
from stwig_spark.planner.physical.spath_order import stwigs_in_order
from stwig_spark.planner.physical.trace import Trace
from stwig_spark.planner.plan_text import plan_lines
from stwig_spark.sources.built.source import Context
from stwig_spark.sources.built.state import GraphState

BEFORE, INSIDE, AFTER = "Spark, before the search", "inside the search", "Spark, after the search"
LOOSELY = "inside the search by a looser bound, and then Spark"


def explain_plan(state: GraphState, text: str, bound: Node, strategy: str, analyze: bool) -> Report:
    contexts: list[Context] = []
    searches = Searches(state, bound, strategy, analyze, contexts)
    plan, executor, described = searches.plan, searches.executor(), []
    if analyze and isinstance(bound, Select):
        rows = executor.rows()
        extras: list[dict[str, Any]] = [{"rows": rows} if at == 0 else {} for at in range(len(contexts))]
    elif analyze:
        parts = branches(plan.child) if isinstance(plan, Aggregate) and plan.sums else (plan,)
        extras = [{"rows": executor.number(part)} for part in parts]
    else:
        for match in matches(plan):
            _outline(searches.context(match), searches.strategy_of(match))
        extras = [{"supersteps": []}] * len(contexts)
    for match, context, extra in zip(matches(plan), contexts, extras):
        described.append(
            _described(context, searches.strategy_of(match)) | {"where": places_of(bound, plan, match)} | extra
        )
    return Report(text, state.runtime.name, state.built.layout.partitions, tuple(plan_lines(plan)), tuple(described))


def _described(context: Context, strategy: str) -> dict[str, Any]:
    estimates = context.estimate(context.seeds)
    if context.query.paths:
        return describe_trace(context.query, estimates.candidates, context.trace) | {
            "estimated_rows": path_rows(estimates)
        }
    _complete_choice(context, strategy)
    trace, unused = _with_stwigs(context) if strategy not in ("psgl", "summa") else (context.trace, [])
    return describe(estimates, trace) | {"unused": unused}


def places_of(bound: Node, plan: Node, match: Match) -> list[dict[str, str]]:
    """Where each part of `where`, and each inline property, is evaluated."""
    above = [node for node in walk(plan) if isinstance(node, Filter) and matches(node)[0] is match]
    pushed = {own.conjunct.written: INSIDE if own.comparisons else BEFORE for own in match.predicates}
    pushed |= {own.conjunct.written: AFTER for node in above for own in node.predicates}
    pushed |= {own.conjunct.written: LOOSELY for own in match.loosened}
    filters = [node for node in walk(bound) if isinstance(node, Filter)]
    filters = [
        own for own in filters if not match.in_query or match.variables.keys() <= matches(own)[0].variables.keys()
    ]
    texts = [own.conjunct.written for node in filters for own in node.predicates]
    texts = list(dict.fromkeys(texts)) if match.in_query else texts
    properties = [equality.text for own in filters_of(match) for equality in own.equalities]
    return [{"text": text, "place": pushed.get(text, INSIDE)} for text in texts] + [
        {"text": text, "place": BEFORE} for text in properties
    ]


def _complete_choice(context: Context, strategy: str) -> None:
    """`auto` makes none for a query that it knows to have no rows."""
    trace = context.trace
    if trace.choice.strategy == "auto":
        trace.choice = auto.choose(context, context.seeds)
    if strategy == "auto" and trace.choice.strategy == "replicated" and not trace.choice.copies:
        handover = f"the driver searches first, and Spark takes over after {context.tuning.driver_seconds} s"
        trace.choice = replace(trace.choice, reason=f"{trace.choice.reason}; {handover}")


def _with_stwigs(context: Context) -> tuple[Trace, list[str]]:
    """Programs rely on the keys `stwigs` and `head`, which 0.1 always filled. Says which of them did not run."""
    trace = context.trace
    if trace.load_sets:
        return trace, []
    stwigs = trace.stwigs or decompose(context.query.neighbours, context.estimate(context.seeds).candidates)
    unused = ["head"] if trace.stwigs else ["stwigs", "head"]
    return replace(trace, stwigs=stwigs, load_sets=_load_sets(context, stwigs)), unused


def _load_sets(context: Context, stwigs: Sequence[STwig]) -> LoadSets:
    rows = context.runtime.collect("look up the cluster graph", context.stage(neighbour_partitions, context.seeds))
    return choose_head(context.query, stwigs, np.array(rows), context.estimate(context.seeds).candidates)


def _outline(context: Context, strategy: str) -> None:
    """Trace as much of the plan as can be known without reading much of the graph."""
    strategy = "auto" if auto.gives_way(context, strategy) else strategy
    if context.query.paths:
        return paths.outline(context, strategy)
    estimates, settings = context.estimate(context.seeds), context.settings
    choice = auto.choose(context, context.seeds) if strategy == "auto" else Choice(strategy)
    room = driver.room(context.hosts)
    is_small = estimates.all_bytes <= min(room, context.tuning.gather_bytes) and not choice.explores
    if is_impossible(context) or (choice.strategy == "replicated" and is_small):
        plan_query(context, strategy)
        return
    context = context.on_executors or context
    query, trace, bindings = context.query, context.trace, context.seeds
    trace.choice = choice
    if choice.strategy == "psgl":
        psgl.plan_traversals(context, bindings)
    if choice.strategy == "colours":
        colours.choose_colouring(context, bindings)
    if choice.strategy in ("psgl", "sliced"):
        return
    if choice.strategy == "spath":
        order = spath.path_order(context, bindings)
        trace.stwigs = stwigs_in_order(query, order)
        trace.add_orders([with_edges(estimates.join_graph, order)], estimated=True)
    else:
        firsts = [part.first_vertex for part in query.delta_queries()]
        trace.add_orders(map(estimates.order, firsts), estimated=True)
    if choice.strategy == "summa":
        summa.choose_start(context, bindings)
    may_explore = choice.strategy in ("replicated", "colours") and exploration_pays(estimates, room, settings)
    if choice.strategy == "stwig" or choice.explores or may_explore:
        trace.stwigs = decompose(query.neighbours, estimates.candidates)
    if choice.strategy in ("stwig", "spath"):
        trace.load_sets = _load_sets(context, trace.stwigs)
