"""What each strategy is expected to cost, in seconds and in bytes sent between tasks.

The rates are rounded from measurements on one machine. The seconds serve to rank the strategies, and are no forecast.
"""

from __future__ import annotations

from math import ceil, exp
from typing import NamedTuple

from stwig_spark import limits
from stwig_spark.budget import NEGLIGIBLE_BYTES, Budget
from stwig_spark.planner.physical.colours import TOO_LARGE, Colouring, ways_to_colour
from stwig_spark.planner.physical.copy_layout import copy_bytes
from stwig_spark.planner.physical.decomposition import decompose, edge_roots
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.scans import list_scans, routed_classes

_JOB = 0.12
_PLANNING = 0.005  # of one search
# Seconds of one core: for a move of the search, and for each byte.
_MOVE = 4e-9
_SENDING, _ENCODING, _RANKING, _ORDERING = 6e-9, 30e-9, 16e-9, 120e-9
# PSgL's time over the search's: where one vertex's neighbours hold a match, and where partial matches travel on.
_PSGL_NEAR, _PSGL_FAR = 3, 60
_PARTIAL_MATCH_BYTES = 8  # for each move
_MOST_PSGL_ROUNDS = 64
_SECONDS_PER_TASK, _MOST_TASKS_PER_CORE = 2, 16


class Cost(NamedTuple):
    strategy: str
    seconds: float
    bytes_sent: float
    obstacle: str | None = None  # why it cannot run
    drawback: str | None = None  # why it runs only if nothing else can


def tasks_for_search(moves: float, cores: int) -> int:
    """A long search has many short tasks, so that a cluster can grow and a straggler costs little."""
    waves = ceil(min(moves * _MOVE / cores / _SECONDS_PER_TASK, _MOST_TASKS_PER_CORE))
    return min(cores * max(waves, 1), limits.PARTITIONS)


def gathering_cost(estimates: Estimates, budget: Budget) -> Cost:
    """The driver encodes alone."""
    size = estimates.all_bytes
    seconds = 2 * _JOB + size * (_ENCODING + 2 * _SENDING) + estimates.moves * _MOVE / budget.cores
    return Cost("replicated", seconds, size * (1 + budget.machines))


def copying_cost(estimates: Estimates, budget: Budget, is_kept: bool) -> Cost:
    size, is_lazy = copy_bytes(estimates), estimates.sink.gives_batches
    receivers = (budget.machines if not is_kept else 0) + (budget.cores if is_lazy else 0)
    making = 0 if is_kept else 3 * _JOB + size * (_SENDING + _RANKING * (1 + is_lazy) / budget.cores)
    seconds = _JOB + making + (size * _SENDING if is_lazy else 0) + estimates.moves * _MOVE / budget.cores
    return Cost("replicated", seconds, size * receivers)


def _cell_room(budget: Budget) -> float:
    """A task's own memory, and its share of what the host may map."""
    return budget.task + (budget.host * budget.machines / budget.cores if budget.keeps_files else 0)


def _uncoloured_bytes(estimates: Estimates, colouring: Colouring) -> float:
    """Of the vertices' records that go to every cell."""
    scans, sizes = estimates.all_scans, estimates.bytes_by_scan(estimates.all_scans)
    return sum(
        sizes[scan] for scan in {vertex for at, vertex in scans.of_vertices.items() if at not in colouring.coloured}
    )


def _colouring_cost(estimates: Estimates, budget: Budget, colouring: Colouring) -> Cost:
    everywhere, counts = _uncoloured_bytes(estimates, colouring), estimates.sink.counts
    cell = everywhere + (estimates.all_bytes - everywhere) * colouring.share
    searches = colouring.searches if counts else len(colouring)
    # Most of a search's work is done by the time that it has bound three vertices.
    work = estimates.moves * _MOVE * colouring.repeats(min(colouring.width, 3), counts)
    work += cell * (len(colouring) * _SENDING + (len(colouring) + searches) / 2 * _ENCODING) + searches * _PLANNING
    is_over = cell > max(_cell_room(budget), NEGLIGIBLE_BYTES) * 1.01
    drawback = "its cells would be over the budget, and work in mapped files" if is_over else None
    return Cost("colours", 3 * _JOB + work / budget.cores, cell * len(colouring), None, drawback)


def best_colouring(estimates: Estimates, budget: Budget) -> Colouring | None:
    """No cell gets most of the part, unless that is negligible."""
    size = estimates.all_bytes
    room, found = min(_cell_room(budget), max(size / 2, NEGLIGIBLE_BYTES)), []
    for coarsest in ways_to_colour(estimates.query, estimates.sink):
        everywhere = _uncoloured_bytes(estimates, coarsest)
        colouring = coarsest.refined(max(room - everywhere, room / 2) / max(size - everywhere, 1), budget.cores)
        cost = _colouring_cost(estimates, budget, colouring)
        found.append(((cost.drawback is not None, cost.seconds), colouring))
    return min(found, key=lambda pair: pair[0])[1] if found else None


def colours_cost(estimates: Estimates, budget: Budget) -> Cost:
    if colouring := best_colouring(estimates, budget):
        return _colouring_cost(estimates, budget, colouring)
    return Cost("colours", 0, 0, TOO_LARGE)


def least_psgl_memory(estimates: Estimates) -> int:
    """Room for one partial match whose lists are all a hub's, coming in, being worked on, and going out."""
    summary, vertices = estimates.statistics.summary, len(estimates.candidates)
    return -(-3 * 8 * vertices * (summary.greatest_degree + 1) // 1024) * 1024


def psgl_cost(estimates: Estimates, budget: Budget, partitions: int) -> Cost:
    """It compares only whole rows, so a comparison prunes nothing on the way."""
    query, size, moves = estimates.query, estimates.all_bytes, estimates.moves
    is_near = max(map(len, query.neighbours)) == len(query.vertices) - 1 and not query.named_edges
    is_near &= not query.comparisons
    work = size * _ORDERING + moves * _MOVE * (_PSGL_NEAR if is_near else _PSGL_FAR)
    sent = 3 * size + (0 if is_near else moves * _PARTIAL_MATCH_BYTES)
    # Partial matches go in rounds that fit task_memory, and each round has its jobs.
    rounds = min(1 + moves * _PARTIAL_MATCH_BYTES / (budget.task * partitions), _MOST_PSGL_ROUNDS)
    lacks_room = budget.task < least_psgl_memory(estimates)
    obstacle = "task_memory cannot hold the greatest hub's lists" if lacks_room else None
    return Cost("psgl", (3 + rounds * (len(query.vertices) - 2)) * _JOB + work / budget.cores, sent, obstacle)


def _load_shares(estimates: Estimates, partitions: int) -> list[tuple[float, float]]:
    """Per root of some scans, their bytes and the share that one partition loads. The first is the head."""
    query, sizes = estimates.query, estimates.candidates
    stwigs, graph = decompose(query.neighbours, sizes), estimates.join_graph
    hops, reached = query.distances([stwigs[0].root]), {stwigs[0].root: sizes[stwigs[0].root] / partitions}
    for vertex in list(hops)[1:]:
        parents = (near for near in query.neighbours[vertex] if hops[near] < hops[vertex])
        mentions = min(reached[near] * graph.fan_outs[vertex][near].size for near in parents)
        reached[vertex] = sizes[vertex] * (1 - exp(-mentions * estimates.statistics.skew**2 / max(sizes[vertex], 1)))
    roots = edge_roots(query, stwigs)
    scans = list_scans(query, estimates.sink, roots, routed_classes(query, roots, estimates.classes))
    by_root = {stwigs[0].root: 0.0}
    for number, size in estimates.bytes_by_scan(scans).items():
        by_root[scans.scans[number].root] = by_root.get(scans.scans[number].root, 0) + size
    return [(size, reached.get(root, sizes[root]) / max(sizes[root], 1)) for root, size in by_root.items()]


def stwig_cost(estimates: Estimates, budget: Budget, partitions: int) -> Cost:
    loads = _load_shares(estimates, partitions)
    whole, load = sum(size for size, _ in loads), sum(size * share for size, share in loads)
    # Exploration reads the blocks once more, and the refinement of the load sets once again.
    passes = 1 if estimates.bindings.edges_seen else 2
    work = whole * passes * _ENCODING / 2 + load * partitions * (_SENDING + _ENCODING) + 2 * estimates.moves * _MOVE
    floods = load - loads[0][0] * loads[0][1] > max(estimates.all_bytes / 2, NEGLIGIBLE_BYTES) and partitions > 1
    drawback = "it would send most of the part to every partition" if floods else None
    return Cost("stwig", (1 + passes * len(loads)) * _JOB + work / budget.cores, load * partitions, None, drawback)
