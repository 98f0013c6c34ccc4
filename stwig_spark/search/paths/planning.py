"""The search tasks of a path query, from the rows that one process has received."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.path_program import Lists
from stwig_spark.planner.physical.query import LENGTH, Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.output import Decoder
from stwig_spark.search.paths.compiling import Compiled, Part
from stwig_spark.search.paths.lists import ListMaker, numbered
from stwig_spark.search.paths.output import PathDecoder, needs_trail
from stwig_spark.search.paths.routes import Route, routes_of
from stwig_spark.search.paths.running import PathSearch
from stwig_spark.search.paths.shortest import Reachability, ShortestPaths
from stwig_spark.search.slices import DELTA_ROLE, EdgeRows, VertexRows
from stwig_spark.search.walking import NEVER

_MOST_TARGETS_TO_MEET = 1024
_MOST_PAIRS_TO_MEET = 256  # with more, 64 sources at a time are quicker, if they will do

Draft = Callable[[Lists], PathSearch]  # a search that waits for the lists


def needs_only_reachability(query: Query, sink: Sink) -> bool:
    """Whether the rows are the pairs of different ends that any walk along one repeated edge joins."""
    paths = query.paths
    assert paths
    if not (paths.gives_one_path and len(paths.legs) == 1 and len(paths.legs[0].edges) == 1):
        return False
    (leg,), reads_path = paths.legs, needs_trail(paths, sink) or any(own.column <= LENGTH for own in sink.outputs)
    has_conditions = query.comparisons or query.bounds or query.delta_filter is not None
    # A trail back to its start must not return by the edge that it left by.
    may_turn = paths.mode == "trail" and leg.repeats[0] and query.edges[0].goes_either_way
    is_plain = leg in paths.pattern.groups and leg.repeats[0] <= 1 and leg.left != leg.right
    return is_plain and not (reads_path or has_conditions or may_turn)


def plan_path_searches(
    query: Query,
    sink: Sink,
    edges: EdgeRows,
    vertices: VertexRows | None,
    recorded: int,
    space: Workspace,
    number: int,
    end: int,
    most_vertices: float,
) -> list[PathSearch]:
    paths = query.paths
    assert paths
    data = numbered(edges, vertices, most_vertices, paths.pattern.selector is not None, space)
    maker, owned = ListMaker(data, query, recorded, space), None if end == NEVER else edges.times < end
    needs_new = query.delta_filter is not None and not paths.gives_old
    if not maker.vertices or (needs_new and not maker.rows_with(DELTA_ROLE).any()):
        return []
    tables = (data.vertex_table, data.vertex_rows, edges.table if len(edges) else paths.edge_types.empty_table())
    serials = np.arange(len(edges)) + (number << 32) if edges.serials is None else edges.serials
    decoder = Decoder(len(query.vertices), len(query.names), data.keys, *tables, serials)
    part = Part(query, paths, sink, maker, decoder, owned)
    drafts = []
    for route in routes_of(paths):
        has_vertices = all(len(maker.admitted(part.roles(route, slot))) for slot in set(route.slots.values()))
        if has_vertices and (len(edges) or not route.legs):
            drafts.append((_for_selector if paths.chooses and route.legs else _for_all_paths)(part, route))
    lists = maker.finished()
    return [draft(lists) for draft in drafts]


def _candidates(part: Part, route: Route, slot: int) -> float:
    """To start from. One that would leave a condition on a leg's first step to the last is the last resort."""
    lefts = {route.slots[leg.left] for leg in route.legs}
    if slot not in lefts and any(route.slots[leg.right] == slot and part.needs_left_end(leg) for leg in route.legs):
        return inf
    return len(part.maker.admitted(part.roles(route, slot)))


def _output(part: Part, route: Route) -> PathDecoder:
    return PathDecoder(part.paths, route, part.sink, part.decoder)


def _for_all_paths(part: Part, route: Route) -> Draft:
    route = route.from_the_rarest(partial(_candidates, part, route), part.paths.pattern.groups)
    compiled = Compiled(part, route)
    return lambda lists: PathSearch(compiled.program(lists), _output(part, route))


def _for_selector(part: Part, route: Route) -> Draft:
    paths, maker = part.paths, part.maker
    left, right = (route.slots[end] for end in (route.legs[0].left, route.legs[-1].right))
    may_turn = not any(map(part.needs_left_end, route.legs))
    route = route.along(forward=not may_turn or _candidates(part, route, left) <= _candidates(part, route, right))
    start, end = route.moves[0].near, route.moves[-1].far
    sources, targets = (maker.admitted(part.roles(route, slot)) for slot in (start, end))
    # Where the path of length 0 is the only other route, it is known to have paired each vertex with itself.
    skips_source = (paths.mode == "injective" and start != end) or [leg.repeats[0] for leg in paths.legs] == [0]
    guided = Compiled(part, route, guided=True)
    (first, *others), (move, *_) = guided.legs, route.moves
    is_one_step = not others and first[p.SIZE] == 1
    # Then cutting a loop out of a walk leaves a walk, and so the shortest has no loop.
    is_plain = is_one_step and first[p.LEAST] == 1 and not guided.schedule.last_checks
    is_plain = is_plain and not (first[p.TIMED] or first[p.NEEDS_FIRST]) and guided.earlier_is_better(0)
    backtracking, back = None, None
    if not is_plain or (guided.distinct_rows and guided.both_ways and not skips_source):
        injective = paths.mode == "injective" or (paths.mode == "trail" and is_plain)
        backtracking = Compiled(part, replace(route, given=(start, end)), injective=injective)
    spreads = needs_only_reachability(part.query, part.sink)
    may_meet = is_plain and start != end and not guided.schedule.scheduled and len(targets) <= _MOST_TARGETS_TO_MEET
    if may_meet and move.leg and not (spreads and len(sources) * len(targets) > _MOST_PAIRS_TO_MEET):
        (edge,), spreads = move.leg.edges, False
        back = maker.of_edge(edge, move.forward == paths.pattern.edges[edge].written_backwards)

    def draft(lists: Lists) -> PathSearch:
        program, output = guided.program(lists), _output(part, route)
        if spreads:
            return Reachability(program, output, sources=sources, targets=targets, skips_source=skips_source)
        return ShortestPaths(
            program,
            output,
            sources=sources,
            targets=targets,
            skips_source=skips_source,
            backtracking=backtracking.program(lists) if backtracking else None,
            earlier_is_better=not is_one_step or bool(guided.earlier_is_better(0)),
            adds_up=is_plain and not backtracking and part.sink.counts and part.query.delta_filter is None,
            back=back,
        )

    return draft
