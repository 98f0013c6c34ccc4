"""Running one `Match`: its route is chosen, and chosen again after each reducer, until a placement gives a plan."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from stwig_spark import limits
from stwig_spark.errors import warn
from stwig_spark.execution.drain import Found, drain
from stwig_spark.execution.executor import Executor
from stwig_spark.execution.placements import colours, driver, frontiers, host_copy, joins, slices, stwig, summa
from stwig_spark.execution.placements.joins import JoinedPlan
from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.execution.placements.psgl import rounds
from stwig_spark.execution.reducers.expansion import expand
from stwig_spark.execution.reducers.exploration import explore
from stwig_spark.execution.reducers.hops import follow_hops
from stwig_spark.execution.reducers.join_sizes import estimate_joined_rows
from stwig_spark.execution.reducers.late_materialisation import mark_edges
from stwig_spark.execution.reducers.signatures import filter_candidates
from stwig_spark.execution.reducers.timeless_edges import reduce_timeless_edges
from stwig_spark.planner.choice import choose
from stwig_spark.planner.nodes import Aggregate, Limit, Match, Node
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.estimates import estimated_rows
from stwig_spark.planner.route import History, Placement, Reducer, Route
from stwig_spark.planner.traversal import walk
from stwig_spark.search.planning import LocalPlan
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.lazy import role_graph
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.source import MatchSource, NoRows, PlannedQuestion

Placed = DistributedPlan | LocalPlan | JoinedPlan
T = TypeVar("T")


def _sample(source: MatchSource, bindings: Bindings) -> Bindings:
    if not (profile := source.profile(bindings)).edges:
        raise NoRows
    return replace(bindings, profile=profile)


def _has_absent_edge(reader: PartitionReader) -> bool:
    return any(any(reader.partition.edges(edge.source_labels, None, edge.test)) for edge in reader.query.absent)


def _require_absent_edges(source: BlockSource, bindings: Bindings) -> Bindings:
    if any(source.superstep("look for negated edges", _has_absent_edge, bindings)):
        raise NoRows
    return bindings


# Those that take one kind of source are chosen only for that.
REDUCERS: dict[Reducer, Callable[[Any, Bindings], Bindings]] = {
    Reducer.ABSENT_EDGES: _require_absent_edges,
    Reducer.EXPANSION: expand,
    Reducer.HOPS: follow_hops,
    Reducer.JOIN_SIZES: estimate_joined_rows,
    Reducer.SIGNATURES: filter_candidates,
    Reducer.EXPLORATION: explore,
    Reducer.SAMPLING: _sample,
    Reducer.TIMELESS_EDGES: reduce_timeless_edges,
    Reducer.LATE_MATERIALISATION: mark_edges,
}
# On the executors. Each gives None if the rows turn out to be other than the statistics said.
PLACEMENTS: dict[Placement, Callable[[Any, Bindings], Placed | None]] = {
    Placement.NOWHERE: lambda *_: DistributedPlan(),
    Placement.JOINS: joins.plan,
    Placement.BROADCAST: driver.broadcast,
    Placement.HOST_COPY: host_copy.plan,
    Placement.SLICES: slices.plan,
    Placement.COLOURS: colours.plan,
    Placement.LOAD_SETS: stwig.plan,
    Placement.REGIONS: summa.plan,
    Placement.PSGL: rounds.plan,
    Placement.FRONTIERS: frontiers.plan,
}


def route_of(source: MatchSource, bindings: Bindings, history: History) -> Route:
    route = choose(source.query, source.sink, source.statistics(bindings), source.budget, source.strategy, history)
    source.trace.route = route.after(*history.reduced)
    return route


def place(source: MatchSource, on_blocks: Callable[[BlockSource], None] = lambda _: None) -> Placed | None:
    """None if it needs blocks, and the source has none. `on_blocks` gets those that it is to search."""
    bindings, history = source.seeds, History()
    if isinstance(source, BlockSource):
        on_blocks(source)
    try:
        while (route := route_of(source, bindings, history)).placement is not Placement.BLOCKS:
            if route.reducers:
                before, bindings = bindings, REDUCERS[route.reducers[0]](source, bindings)
                overflowed = history.overflowed if bindings is before else frozenset()
                history = History((*history.reduced, route.reducers[0]), overflowed)
                continue
            if route.placement is Placement.ROLE_GRAPH:
                assert isinstance(source, TableSource)
                on_blocks(source := role_graph.on_executors(source, bindings))
                bindings, history = Bindings(), History(history.reduced)
                continue
            # Stages that are left to the executors must read the executors' blocks.
            if route.placement is Placement.DRIVER:
                placed: Placed | None = driver.plan(source, bindings, route)
            else:
                placed = PLACEMENTS[route.placement](source.on_executors, bindings)
            if placed is not None:
                return placed
            history = history._replace(overflowed=history.overflowed | {route.placement})
    except NoRows:
        source.trace.note(search="none, since no row is possible")
        return DistributedPlan()
    return None


class _NeedsBlocks(Exception):
    pass


def search(source: MatchSource, schema: Any = None, on_blocks: Callable[[BlockSource], None] = lambda _: None) -> Found:
    """`schema` is that of the sink's batches, if it has any."""
    if (placed := place(source, on_blocks)) is None:
        raise _NeedsBlocks
    return drain(source, placed, schema)


def executed(
    planned: PlannedQuestion, use: Callable[[Executor], T], opened: Callable[[MatchSource], None] = lambda _: None
) -> T:
    """On tables' rows if all its patterns turn out to allow that. `opened` gets each one's source before its search."""

    def found(planned: PlannedQuestion, match: Match, schema: Any) -> Found:
        opened(source := planned.source(match))
        return search(source, schema, partial(_warn_if_astronomical, planned.bound))

    with suppress(_NeedsBlocks):
        if not planned.needs_blocks:
            return use(Executor(planned, partial(found, planned)))
    blocks = planned.blocks()
    return use(Executor(blocks, partial(found, blocks)))


def _warn_if_astronomical(plan: Node, source: BlockSource) -> None:
    match, is_cut = source.match, any(isinstance(node, Aggregate | Limit) for node in walk(plan))
    rows = 0 if is_cut or match.new_edges or match.window else estimated_rows(source.estimate(source.seeds))
    if rows > limits.ASTRONOMICAL_ROWS:
        ways = "an aggregate, DISTINCT or LIMIT" if match.in_query else "`count`, a `limit`, or `unique=True`"
        warn(f"this pattern may have some {rows:.0e} rows; consider {ways}")
