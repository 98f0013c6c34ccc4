"""The choice of strategy, from estimates alone. `auto` makes it again once exploration has given new ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from stwig_spark.planner.physical.copy_layout import copy_bytes, obstacle_to_copying
from stwig_spark.planner.physical.costs import Cost, colours_cost, copying_cost, gathering_cost, psgl_cost, stwig_cost
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.slices import obstacle_to_slicing
from stwig_spark.runtime.stages import Hosts
from stwig_spark.settings import Settings, format_bytes

# Spark's default spark.driver.maxResultSize is twice this.
_MOST_GATHERED = 512 << 20
LARGE_PATTERN = 6  # vertices


@dataclass(frozen=True)
class Choice:
    strategy: str
    reason: str = "asked for by name"
    explores: bool = False  # before it goes on, or chooses again
    copies: bool = False  # `replicated` makes a copy on each host, and gathers nothing on the driver
    costs: tuple[Cost, ...] = ()


def gather_room(settings: Settings) -> int:
    """The most that `auto` gathers; encoded for the search it takes about as much again."""
    return min(settings.task_memory // 2, settings.host_memory or _MOST_GATHERED, _MOST_GATHERED)


def exploration_pays(estimates: Estimates, room: int, settings: Settings) -> bool:
    is_large = estimates.all_bytes > min(room, settings.tuning.gather_bytes)
    return is_large and estimates.is_selective and not estimates.bindings.edges_seen


def why_no_copy(estimates: Estimates, hosts: Hosts) -> str | None:
    if obstacle := obstacle_to_copying(estimates, hosts):
        return obstacle
    size = copy_bytes(estimates)
    too_large = f"a copy would take up to {format_bytes(size)}, and host_memory is {format_bytes(hosts.memory)}"
    return too_large if size > hosts.memory else None


def should_copy(estimates: Estimates, hosts: Hosts, settings: Settings) -> bool:
    """Whether `replicated` is to make a copy on each host, and not to gather the part on the driver.

    The driver's way is the quicker for a small part. It also filters candidates by degree and tries several orders,
    which pays for a large pattern, and a lazy DataFrame gets its result more cheaply.
    """
    most = gather_room(settings)
    suits_gathering = estimates.sink.gives_batches or len(estimates.query.vertices) >= LARGE_PATTERN
    if not suits_gathering or not settings.tuning.copy_bytes:
        most = min(most, settings.tuning.copy_bytes)
    return estimates.all_bytes > most and why_no_copy(estimates, hosts) is None


def choose_strategy(
    estimates: Estimates, hosts: Hosts, settings: Settings, partitions: int, is_kept: Callable[[], bool]
) -> Choice:
    """`is_kept` works out whether the hosts have a copy of this part already."""
    room, size = gather_room(settings), estimates.all_bytes
    if obstacle_to_slicing(estimates.query) is None:
        return Choice("sliced", "all of a match's edges lie within a window")
    part = f"the pattern's part of the graph is at most {format_bytes(size)}"
    explores = exploration_pays(estimates, room, settings)
    if size <= min(room, settings.tuning.copy_bytes):
        return Choice("replicated", f"{part}, which fits in task_memory", explores)
    copies = should_copy(estimates, hosts, settings)
    replicating = copying_cost(estimates, hosts, is_kept()) if copies else gathering_cost(estimates, hosts)
    if not copies and size > room:
        replicating = replicating._replace(obstacle=why_no_copy(estimates, hosts))
    others = [colours_cost(estimates, hosts), *(cost(estimates, hosts, partitions) for cost in (psgl_cost, stwig_cost))]
    costs = sorted((replicating, *others), key=lambda own: (bool(own.obstacle), bool(own.drawback), own.seconds))
    copies &= costs[0] is replicating
    then = f"{'a copy on each host' if copies else 'this way'} should cost least"
    then = "exploration will narrow it, and the choice is then made again" if explores else then
    return Choice(costs[0].strategy, f"{part}; {then}", explores, copies, tuple(costs))
