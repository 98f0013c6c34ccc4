"""The search tasks of a path query, from the rows that one process has received."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.path_program import Lists
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink, needs_only_reachability, needs_trail
from stwig_spark.planner.physical.slices import NEVER
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.output import Decoder
from stwig_spark.search.paths.compiling import Compiled, PathPart
from stwig_spark.search.paths.itineraries import Itinerary, itineraries_of
from stwig_spark.search.paths.lists import ListMaker, numbered
from stwig_spark.search.paths.output import PathDecoder
from stwig_spark.search.paths.running import PathSearch
from stwig_spark.search.paths.shortest import Reachability, ShortestPaths
from stwig_spark.search.slices import DELTA_ROLE, EdgeRows, VertexRows

_MOST_TARGETS_TO_MEET = 1024
_MOST_PAIRS_TO_MEET = 256  # with more, 64 sources at a time are quicker, if they will do

Draft = Callable[[Lists], PathSearch]  # a search that waits for the lists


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
    part = PathPart(query, paths, sink, maker, decoder, owned)
    drafts = []
    for itinerary in itineraries_of(paths):
        has_vertices = all(len(maker.admitted(part.roles(itinerary, slot))) for slot in set(itinerary.slots.values()))
        if has_vertices and (len(edges) or not itinerary.legs):
            drafts.append((_for_selector if paths.chooses and itinerary.legs else _for_all_paths)(part, itinerary))
    lists = maker.finished()
    return [draft(lists) for draft in drafts]


def _candidates(part: PathPart, itinerary: Itinerary, slot: int) -> float:
    """To start from. One that would leave a condition on a leg's first step to the last is the last resort."""
    lefts = {itinerary.slots[leg.left] for leg in itinerary.legs}
    if slot not in lefts and any(
        itinerary.slots[leg.right] == slot and part.needs_left_end(leg) for leg in itinerary.legs
    ):
        return inf
    return len(part.maker.admitted(part.roles(itinerary, slot)))


def _output(part: PathPart, itinerary: Itinerary) -> PathDecoder:
    return PathDecoder(part.paths, itinerary, part.sink, part.decoder)


def _for_all_paths(part: PathPart, itinerary: Itinerary) -> Draft:
    itinerary = itinerary.from_the_rarest(partial(_candidates, part, itinerary), part.paths.pattern.groups)
    compiled = Compiled(part, itinerary)
    return lambda lists: PathSearch(compiled.program(lists), _output(part, itinerary))


def _for_selector(part: PathPart, itinerary: Itinerary) -> Draft:
    paths, maker = part.paths, part.maker
    left, right = (itinerary.slots[end] for end in (itinerary.legs[0].left, itinerary.legs[-1].right))
    may_turn = not any(map(part.needs_left_end, itinerary.legs))
    itinerary = itinerary.along(
        forward=not may_turn or _candidates(part, itinerary, left) <= _candidates(part, itinerary, right)
    )
    start, end = itinerary.moves[0].near, itinerary.moves[-1].far
    sources, targets = (maker.admitted(part.roles(itinerary, slot)) for slot in (start, end))
    # Where the path of length 0 is the only other itinerary, it is known to have paired each vertex with itself.
    skips_source = (start != end and part.query.keeps_apart(left, right)) or [leg.repeats[0] for leg in paths.legs] == [
        0
    ]
    guided = Compiled(part, itinerary, guided=True)
    (first, *others), (move, *_) = guided.legs, itinerary.moves
    is_one_step = not others and first[p.SIZE] == 1
    # Then cutting a loop out of a walk leaves a walk, and so the shortest has no loop.
    is_plain = is_one_step and first[p.LEAST] == 1 and not guided.schedule.last_checks
    is_plain = is_plain and not (first[p.TIMED] or first[p.NEEDS_FIRST]) and guided.earlier_is_better(0)
    backtracking, back = None, None
    if not is_plain or (guided.distinct_rows and guided.both_ways and not skips_source):
        injective = paths.mode == "injective" or (paths.mode == "trail" and is_plain)
        between_ends = replace(itinerary, given=(start, end))
        if not needs_trail(paths, part.sink):  # with the plain edges first, a repeated one knows where it must end
            between_ends = between_ends.from_the_rarest(lambda _: 0, paths.pattern.groups)
        backtracking = Compiled(part, between_ends, injective=injective)
    spreads = needs_only_reachability(part.query, part.sink)
    may_meet = is_plain and start != end and not guided.schedule.scheduled and len(targets) <= _MOST_TARGETS_TO_MEET
    if may_meet and move.leg and not (spreads and len(sources) * len(targets) > _MOST_PAIRS_TO_MEET):
        (edge,), spreads = move.leg.edges, False
        back = maker.of_edge(edge, move.forward == paths.pattern.edges[edge].written_backwards)

    def draft(lists: Lists) -> PathSearch:
        program, output = guided.program(lists), _output(part, itinerary)
        if spreads:
            return Reachability(program, output, sources=sources, targets=targets, skips_source=skips_source)
        return ShortestPaths(
            program,
            output,
            sources=sources,
            targets=targets,
            skips_source=skips_source,
            backtracking=backtracking.program(lists) if backtracking else None,
            end_checks=backtracking.schedule.end_checks if backtracking else p.NONE,
            earlier_is_better=not is_one_step or bool(guided.earlier_is_better(0)),
            adds_up=is_plain and not backtracking and part.sink.counts and part.query.delta_filter is None,
            back=back,
        )

    return draft
