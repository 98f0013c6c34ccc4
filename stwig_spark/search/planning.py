"""From scan results to searches that are ready to run: filter, order, break symmetry, compile."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from stwig_spark.planner.physical.join_graph import join_graph
from stwig_spark.planner.physical.matching_order import chain, choose_order, good_orders, with_edges
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, symmetry_constraints
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search import halving
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.compiling import compile_joins
from stwig_spark.search.encoding import Encoder
from stwig_spark.search.equivalence import classes_to_merge
from stwig_spark.search.joins import Join, OrderedJoin, in_order, joins_of, scanned_edges_to_bind
from stwig_spark.search.running import Search
from stwig_spark.search.walking import EdgeWalk

# A smaller pattern has few orders, and the estimates tell them apart.
_LEAST_SAMPLED_VERTICES = 6
Compiled = TypeVar("Compiled", Search, EdgeWalk)


@dataclass(frozen=True)
class LocalPlan(Generic[Compiled]):
    """Compiled searches with all the data that they read, ready to run here or be sent anywhere."""

    searches: Sequence[Compiled]
    symmetry: SymmetryConstraints
    moves: Callable[[], float] = float  # works out how long it is, if it is left to the executors
    is_walked: bool = False  # edge by edge, as an anchor needs


def plan_searches(
    query: Query,
    sink: Sink,
    candidates: Candidates,
    space: Workspace,
    symmetry: SymmetryConstraints | None = None,
    order: Sequence[int] | None = None,
    hub_classes: np.ndarray | None = None,
) -> LocalPlan[Search]:
    """Partitions that share a query must agree on `symmetry`. Without it, the candidates must be all that there are.

    They then rank the vertices by key, or first by `hub_classes`, on which they must agree too.
    """
    if not candidates.refine():
        return LocalPlan([], symmetry or SymmetryConstraints())
    sees_all = symmetry is None
    classes = classes_to_merge(query, sink, candidates, space.budget) if sees_all else None
    if classes is not None:
        # An order between vertices would tell equivalent ones apart.
        symmetry = symmetry_constraints(query, sink, ())
    encoder = Encoder(query, candidates, space, sees_all, classes, tiers=hub_classes)
    joins = list(joins_of(query, sink, candidates))
    ordered = _ordered(joins, order, symmetry)
    searches = _compiled(ordered, encoder)
    if sees_all and order is None and joins and joins[0].first is None and _other_orders_may_pay(searches[0], space):
        searches = [_best_on_a_sample(joins[0], symmetry, encoder, space)]
    searches = [replace(search, sees_all=sees_all) for search in searches]
    return LocalPlan(searches, searches[0].symmetry if searches else SymmetryConstraints())


def plan_tiered_searches(
    query: Query, sink: Sink, candidates: Candidates, space: Workspace, tiers: np.ndarray, last_tier: int
) -> list[Search]:
    """For the matches of a symmetric clique that have a vertex in each of the tiers from 1 to the last.

    The vertices are bound in rising tiers, so a partial match that has passed over one is never made.
    """
    if not candidates.refine():
        return []
    ends = tuple(np.cumsum(np.bincount(tiers[candidates.alive], minlength=last_tier + 1)).tolist())
    joins = [replace(join, starts=tiers <= 1, tier_ends=ends) for join in joins_of(query, sink, candidates)]
    encoder = Encoder(query, candidates, space, by_degree=True, tiers=tiers)
    return _compiled(_ordered(joins, range(len(query.vertices)), None), encoder)


def _ordered(
    joins: Sequence[Join], order: Sequence[int] | None, symmetry: SymmetryConstraints | None
) -> list[OrderedJoin]:
    """The first join settles the symmetry constraints, since the delta queries divide one set of matches."""
    ordered = []
    for join in joins:
        graph = join.graph.with_dependencies(symmetry.pairs if symmetry else ())
        if order is not None and join.first in (None, order[0]):
            ordered.append(in_order(join, with_edges(graph, order), symmetry))
        else:
            ordered.append(in_order(join, choose_order(graph, join.sink.factorises, join.first), symmetry))
        symmetry = ordered[-1].symmetry
    return ordered


def _compiled(joins: Sequence[OrderedJoin], encoder: Encoder) -> list[Search]:
    return [
        Search(join.join.query, join.join.sink, join.symmetry, compiled, encoder.decoder, encoder.starts(join))
        for join, compiled in zip(joins, compile_joins(joins, encoder))
    ]


def _other_orders_may_pay(search: Search, space: Workspace) -> bool:
    # Other orders may need each adjacency both ways.
    has_room = 4 * search.program.targets.nbytes < space.budget
    is_large = len(search.query.vertices) >= _LEAST_SAMPLED_VERTICES
    return search.sink.counts and is_large and has_room and halving.looks_slow(search, space)


def _best_on_a_sample(join: Join, symmetry: SymmetryConstraints | None, encoder: Encoder, space: Workspace) -> Search:
    orders = good_orders(join.graph, counting=True, thorough=True)[: halving.MOST_ORDERS]
    searches = _compiled([in_order(join, order, symmetry) for order in orders], encoder)
    return searches[halving.least_work(searches, space)]


def plan_completions(
    query: Query,
    sink: Sink,
    candidates: Candidates,
    space: Workspace,
    symmetry: SymmetryConstraints,
    blocks: Iterable[np.ndarray],
) -> Iterator[Search]:
    """Searches that only add the named edges and the comparisons to blocks of rows with a key per vertex."""
    encoder, sink = Encoder(query, candidates, space, by_degree=False), sink.for_whole_rows()
    # The group key goes first, since counts are per first vertex.
    order = sorted(range(len(query.vertices)), key=lambda vertex: vertex != sink.group_key)
    named = scanned_edges_to_bind(query, sink, candidates)
    graph = join_graph(query, candidates.sizes, {}, candidates.classes, [0] * len(order), named)
    join = OrderedJoin(Join(query, sink, graph), chain([*order, *named]), symmetry, given=len(order))
    (compiled,) = compile_joins([join], encoder)
    for keys in blocks:
        numbers = candidates.fragment.table.find(np.ascontiguousarray(keys[:, order]).reshape(-1))
        yield Search(query, sink, symmetry, compiled, encoder.decoder, encoder.ranks[numbers].reshape(keys.shape))
