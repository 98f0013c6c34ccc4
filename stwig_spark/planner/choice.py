"""The one place where a route is chosen. It starts no job; `tests/golden/` has what it gives."""

from __future__ import annotations

from dataclasses import dataclass, replace

from stwig_spark.budget import Budget
from stwig_spark.planner.physical.colours import TOO_LARGE, ways_to_colour
from stwig_spark.planner.physical.copy_layout import copy_bytes, obstacle_to_copying
from stwig_spark.planner.physical.costs import Cost, colours_cost, copying_cost, gathering_cost, psgl_cost, stwig_cost
from stwig_spark.planner.physical.estimates import Estimates, part_bytes
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink, needs_only_reachability
from stwig_spark.planner.physical.slices import obstacle_to_slicing
from stwig_spark.planner.route import History, Kernel, Placement, Reducer, Route, Statistics
from stwig_spark.settings import format_bytes
from stwig_spark.tuning import Tuning

_PLACEMENTS = {"colours": Placement.COLOURS, "psgl": Placement.PSGL, "stwig": Placement.LOAD_SETS}
_PLACEMENTS |= {"spath": Placement.LOAD_SETS, "summa": Placement.REGIONS}
_TIMELESS_ROW_BYTES = 128  # on the driver, with the text of their ids
_JOINS = Route("joins", Placement.JOINS, Kernel.SQL)
_WITHIN_A_WINDOW = "all of a match's edges lie within a window"


def choose(
    query: Query,
    sink: Sink,
    statistics: Statistics,
    budget: Budget,
    strategy: str = "auto",
    history: History = History(),  # noqa: B008
) -> Route:
    """What is left to do. A strategy that was asked for by name gives way to `auto` where it cannot run."""
    remarks = {}
    if strategy == "sliced" and (obstacle := obstacle_to_slicing(query)):
        strategy, remarks = "auto", {"not_sliced": obstacle}
    elif strategy == "colours" and not ways_to_colour(query, sink):
        strategy, remarks = "auto", {"not_coloured": TOO_LARGE}
    elif strategy == "joins" and Kernel.SQL in statistics.obstacles and statistics.estimates:
        strategy, remarks = "auto", {"not_joined": statistics.obstacles[Kernel.SQL]}
    choice, estimates = _Choice(query, sink, statistics, budget, strategy, *history), statistics.estimates
    route = choice.on_blocks(estimates) if estimates else choice.on_rows()
    is_impossible = estimates and estimates.is_impossible and not query.keeps_unmatched
    if sink.limit == 0 or (is_impossible if estimates else statistics.is_counted and not statistics.edges):
        route = Route(route.strategy, Placement.NOWHERE, None, "no row is possible")
    reducers = tuple(reducer for reducer in route.reducers if reducer not in history.reduced)
    return replace(route, reducers=reducers, remarks=remarks)


def why_no_copy(estimates: Estimates, budget: Budget) -> str | None:
    if obstacle := obstacle_to_copying(estimates, budget):
        return obstacle
    size = copy_bytes(estimates)
    too_large = f"a copy would take up to {format_bytes(size)}, and host_memory is {format_bytes(budget.host)}"
    return too_large if size > budget.host else None


def ends_of_one_path(estimates: Estimates) -> tuple[int, int, QueryEdge] | None:
    """Of a pattern that is one repeated edge: the rarer end, the other, and the edge that leads from the first."""
    query = estimates.query
    if not query.paths or len(query.paths.legs) != 1 or len((leg := query.paths.legs[0]).edges) != 1:
        return None
    way = 1 if estimates.candidates[leg.left] <= estimates.candidates[leg.right] else -1
    start, end = (leg.left, leg.right)[::way]
    return start, end, query.leaving(leg.vertices[::way][0], query.edges[leg.edges[0]])


def most_expanded(estimates: Estimates, tuning: Tuning) -> float:
    """The vertices that the neighbourhood of a path's end may have."""
    return min(tuning.binding_keys, estimates.statistics.vertex_total * tuning.expansion_share)


@dataclass(frozen=True)
class _Choice:
    query: Query
    sink: Sink
    statistics: Statistics
    budget: Budget
    strategy: str
    reduced: tuple[Reducer, ...]
    overflowed: frozenset[Placement]

    def _on_driver(self, strategy: str, kernel: Kernel, reason: str) -> Route:
        handover = f"the driver searches first, and Spark takes over after {self.budget.tuning.driver_seconds} s"
        return Route(strategy, Placement.DRIVER, kernel, f"{reason}; {handover}")

    @property
    def _edge_by_edge(self) -> Kernel:
        return Kernel.PATHS if self.query.paths else Kernel.WALK

    def _within_window(self, fits_driver: bool) -> Route:
        if fits_driver and self.strategy == "auto":
            return self._on_driver("sliced", self._edge_by_edge, _WITHIN_A_WINDOW)
        route = Route("sliced", Placement.SLICES, self._edge_by_edge, _WITHIN_A_WINDOW)
        timeless = self.statistics.timeless_edges
        can_gather = timeless * _TIMELESS_ROW_BYTES <= self.budget.task
        # Marking needs the ids of a table's timeless edges to have been checked.
        if self._marking_pays and (can_gather or self.statistics.estimates):
            route = route.after(Reducer.LATE_MATERIALISATION)
        route = route.after(Reducer.TIMELESS_EDGES) if timeless and can_gather else route
        return route.after(Reducer.SAMPLING) if self.statistics.estimates else route

    @property
    def _marking_pays(self) -> bool:
        """Under a limit the search itself stops early, which marking cannot. Most edges are in a grouped tree."""
        query, known, tuning = self.query, self.statistics, self.budget.tuning
        is_grouped_tree = self.sink.kept is not None and not query.paths and len(query.edges) < len(query.vertices)
        if is_grouped_tree or query.keeps_unmatched or self.sink.limit is not None or known.edges < tuning.marked_edges:
            return False
        is_wide = known.row_bytes > tuning.marking_gain * known.key_bytes
        return is_wide and known.edges * known.row_bytes > tuning.rescan_cost * known.table_bytes

    @property
    def _core_pays(self) -> bool:
        """The edges that are in a match of the pattern's windowed part leave the rest of it little to do."""
        is_free = self.strategy == "auto" and self.query.core is not None
        return is_free and self.statistics.edges >= self.budget.tuning.core_edges

    def on_rows(self) -> Route:
        """Of tables, for a query that has no `obstacle_to_rows`."""
        known = self.statistics
        if self.strategy == "joins":
            return self._on_blocks_instead(known.obstacles[Kernel.SQL]) if Kernel.SQL in known.obstacles else _JOINS
        if not known.is_counted:
            return replace(_JOINS, reason="one edge needs no search, and no first pass")
        narrowing = {Reducer.HOPS: known.has_narrow_hop, Reducer.LATE_MATERIALISATION: self._core_pays}
        if waiting := [reducer for reducer, pays in narrowing.items() if pays and reducer not in self.reduced]:
            # They are expected to leave few rows, and the choice is made again after each.
            return self._placed_rows(fits=True).after(*waiting)
        fits = known.edges * known.row_bytes < self.budget.driver_table_rows
        return self._placed_rows(fits and Placement.DRIVER not in self.overflowed)

    def _on_blocks_instead(self, reason: str) -> Route:
        return Route(self.strategy, Placement.BLOCKS, None, reason)

    def _placed_rows(self, fits: bool) -> Route:
        query, known, tuning = self.query, self.statistics, self.budget.tuning
        can_join, can_walk = (kernel not in known.obstacles for kernel in (Kernel.SQL, Kernel.WALK))
        is_few = fits and (known.is_narrowed or known.edges <= tuning.driver_rows)
        if can_join and len(known.edge_rows) <= 1 and not is_few:
            return replace(_JOINS, reason="one edge needs no search")
        if query.window and can_walk:
            return self._within_window(fits)
        if fits and (kernel := self._kernel_on_driver()):
            return self._on_driver("replicated", kernel, "the rows that the pattern can use are few")
        if not can_join:
            unfit = "it has no window, and its rows do not fit on the driver"
            return self._on_lists(known.obstacles.get(Kernel.WALK, unfit))
        if not (query.is_cyclic or self.sink.factorises) or len(query.positive_edges) < 2:
            return replace(_JOINS, reason="the joins of a tree have few rows beyond those of its result")
        if known.joined_rows is None or known.joined_rows <= tuning.join_growth * known.edges:
            return replace(_JOINS, reason="no join should much outgrow its tables").after(Reducer.JOIN_SIZES)
        return self._on_lists("its joins would blow up, it has no window, and its rows do not fit on the driver")

    def _on_lists(self, reason: str) -> Route:
        if Kernel.JOIN in self.statistics.obstacles or self.statistics.counts_lost_edges or self.query.window:
            return self._on_blocks_instead(reason)
        return Route(self.strategy, Placement.ROLE_GRAPH, Kernel.JOIN, reason)

    def _kernel_on_driver(self) -> Kernel | None:
        """The walk needs no blocks, but only Generic Join counts by arithmetic and intersects lists."""
        query, obstacles = self.query, self.statistics.obstacles
        is_simple = not query.is_cyclic or len(query.edges) <= self.budget.tuning.walked_cycle_edges
        walks = query.paths or len(query.edges) == 1 or (is_simple and not self.sink.factorises)
        kernels = [Kernel.WALK, Kernel.JOIN][:: 1 if walks else -1]
        found = next((kernel for kernel in kernels if kernel not in obstacles), None)
        return self._edge_by_edge if found is Kernel.WALK else found

    def on_blocks(self, estimates: Estimates) -> Route:
        query = self.query
        if self.strategy == "joins":
            route = _JOINS
        elif query.paths:
            route = self._of_paths(estimates)
        elif query.window and self.strategy in ("auto", "sliced"):
            route = self._within_window(estimates.all_bytes <= self._room_for_rows)
            # A filter on edges narrows the slices by itself.
            is_rare = self._has_rare_vertex(estimates) and not query.keeps_unmatched
            if is_rare and self._exploration_pays(estimates, self.budget.driver):
                route = route.after(Reducer.EXPLORATION)
        else:
            route = self._by_cost(estimates) if self.strategy == "auto" else self._by_name(estimates)
        if query.delta_filter is not None and not query.paths and len(query.components) == 1:
            route = route.after(Reducer.EXPANSION)
        route = route.after(Reducer.LATE_MATERIALISATION) if self._core_pays else route
        return route.after(Reducer.ABSENT_EDGES) if query.absent else route

    @property
    def _room_for_rows(self) -> int:
        return self.budget.driver if self.statistics.is_on_driver else self.budget.small

    def _has_rare_vertex(self, estimates: Estimates) -> bool:
        return min(estimates.candidates) < self.budget.tuning.rare_share * estimates.statistics.vertex_total

    def _exploration_pays(self, estimates: Estimates, room: int) -> bool:
        is_filtered = any(edge.test.filter is not None for edge in self.query.positive_edges)
        known = estimates.bindings
        is_narrowed = known.edges_seen or known.delta_neighbourhood or known.profile
        is_large = estimates.all_bytes > min(room, self.budget.tuning.small_bytes)
        return is_large and not is_narrowed and (is_filtered or self._has_rare_vertex(estimates))

    def _explored(self, route: Route, estimates: Estimates) -> Route:
        """SPath's test costs one job, and saves exploration most of its first supersteps if signatures are sparse."""
        passing, tuning = self.statistics.signature_share, self.budget.tuning
        saved = (1 - passing) * 8 * sum(map(estimates.edges, self.query.edges))
        pays = passing < tuning.signature_share and saved > tuning.small_bytes and not estimates.bindings.filters
        route = route.after(Reducer.EXPLORATION)
        return route.after(Reducer.SIGNATURES) if pays or self.strategy == "spath" else route

    def _should_copy(self, estimates: Estimates) -> bool:
        """Gathering is the quicker for a small part, for a large pattern, and for rows that Spark will ask for."""
        is_large = len(self.query.vertices) >= self.budget.tuning.large_pattern
        most = self.budget.driver if self.sink.gives_batches or is_large else self.budget.small
        return estimates.all_bytes > most and why_no_copy(estimates, self.budget) is None

    def _by_name(self, estimates: Estimates) -> Route:
        if self.strategy == "replicated":
            route = Route(self.strategy, Placement.HOST_COPY if self._should_copy(estimates) else Placement.BROADCAST)
        else:
            route = _route_of(self.strategy)
        if route.placement is Placement.LOAD_SETS:
            return self._explored(route, estimates)
        room = {"replicated": self.budget.broadcast, "colours": self.budget.host}.get(self.strategy)
        return route.after(Reducer.EXPLORATION) if room and self._exploration_pays(estimates, room) else route

    def _by_cost(self, estimates: Estimates) -> Route:
        size, may_gather = estimates.all_bytes, Placement.DRIVER not in self.overflowed
        part = f"the pattern's part of the graph is at most {format_bytes(size)}"
        if may_gather and size <= self.budget.small:
            return self._on_driver("replicated", Kernel.JOIN, f"{part}, which fits in task_memory")
        # The estimates cannot see how few edges a delta's neighbourhood lets through, so that is worth a try.
        if may_gather and estimates.bindings.delta_neighbourhood:
            return self._on_driver("replicated", Kernel.JOIN, "what lies near the new edges may fit in task_memory")
        copies = self._should_copy(estimates)
        costs = self._costs(estimates, copies)
        best, reason = costs[0].strategy, f"{part}; this way should cost least"
        if best != "replicated":
            route = replace(_route_of(best), reason=reason)
        elif copies:
            route = Route(best, Placement.HOST_COPY, reason=f"{part}; a copy on each host should cost least")
        else:
            route = self._on_driver(best, Kernel.JOIN, reason)
        route = replace(route, costs=costs)
        if self._exploration_pays(estimates, self.budget.driver):
            return self._explored(route, estimates)
        return route.after(Reducer.EXPLORATION) if best == "stwig" else route

    def _costs(self, estimates: Estimates, copies: bool) -> tuple[Cost, ...]:
        """The best first."""
        budget, partitions = self.budget, self.statistics.partitions
        if copies:
            replicating = copying_cost(estimates, budget, self.statistics.has_host_copy())
        else:
            replicating = gathering_cost(estimates, budget)
            if estimates.all_bytes > budget.driver:
                replicating = replicating._replace(obstacle=why_no_copy(estimates, budget))
            elif Placement.DRIVER in self.overflowed:
                replicating = replicating._replace(obstacle="the attributes were larger than their mean")
        others = (cost(estimates, budget, partitions) for cost in (psgl_cost, stwig_cost))
        costs = (replicating, colours_cost(estimates, budget), *others)
        return tuple(sorted(costs, key=lambda cost: (bool(cost.obstacle), bool(cost.drawback), cost.seconds)))

    def _of_paths(self, estimates: Estimates) -> Route:
        assert self.query.paths
        route, ends = self._placed_paths(estimates), ends_of_one_path(estimates)
        if not (ends and self.query.paths.pattern.groups) or part_bytes(estimates) <= self._room_for_rows:
            return route
        # An end is rare if its first hop would still leave the neighbourhood narrow.
        tuning = self.budget.tuning
        is_rare = estimates.candidates[ends[0]] <= most_expanded(estimates, tuning) * tuning.expansion_share
        return route.after(Reducer.EXPANSION) if is_rare and not estimates.bindings.profile else route

    def _placed_paths(self, estimates: Estimates) -> Route:
        if self.query.window and self.strategy != "replicated":
            return self._within_window(estimates.all_bytes <= self._room_for_rows)
        size = part_bytes(estimates)
        part = f"the pattern's part of the graph is at most {format_bytes(size)}"
        if self.strategy == "auto" and size <= self._room_for_rows:
            return self._on_driver("replicated", Kernel.PATHS, part)
        if size <= self.budget.host:
            return Route("replicated", Placement.HOST_COPY, Kernel.PATHS, f"{part}, and each host gets a copy")
        if self.strategy == "auto" and self._suits_frontiers(estimates):
            reason = f"{part}, which is over host_memory; the frontier goes from partition to partition"
            return Route("supersteps", Placement.FRONTIERS, Kernel.BREADTH_FIRST, reason)
        part = "the graph is too deep for supersteps" if self.overflowed else f"{part}, which is over host_memory"
        return Route("replicated", Placement.HOST_COPY, Kernel.PATHS, f"{part}; each host maps a copy from its disk")

    def _suits_frontiers(self, estimates: Estimates) -> bool:
        paths, ends = self.query.paths, ends_of_one_path(estimates)
        if not (paths and ends and paths.most_edges != 0) or Placement.FRONTIERS in self.overflowed:
            return False
        has_few_sources = estimates.candidates[ends[0]] <= self.budget.tuning.frontier_sources
        return has_few_sources and needs_only_reachability(self.query, self.sink)


def _route_of(strategy: str) -> Route:
    return Route(strategy, _PLACEMENTS[strategy], Kernel.PARTIAL_MATCHES if strategy == "psgl" else Kernel.JOIN)
