"""The choice of strategy, from estimates alone. `auto` makes it again once exploration has given new ones."""

from __future__ import annotations

from dataclasses import dataclass

from stwig_spark.physical.copy_layout import copy_bytes, obstacle_to_copying
from stwig_spark.physical.estimates import Estimates
from stwig_spark.physical.slicing import obstacle_to_slicing
from stwig_spark.runtime.stages import Hosts
from stwig_spark.settings import Settings, format_bytes

# Spark's default spark.driver.maxResultSize is twice this.
_MOST_GATHERED = 512 << 20
_LARGE_PATTERN = 6  # vertices


@dataclass(frozen=True)
class Choice:
    strategy: str
    reason: str = "asked for by name"
    explores: bool = False  # before it goes on, or chooses again


def gather_room(settings: Settings) -> int:
    """The most that `auto` gathers; encoded for the search it takes about as much again."""
    return min(settings.task_memory // 2, _MOST_GATHERED, settings.host_memory or _MOST_GATHERED)


def exploration_pays(estimates: Estimates, room: int, settings: Settings) -> bool:
    is_large = estimates.all_bytes > min(room, settings.tuning.gather_bytes)
    return is_large and estimates.is_selective and not estimates.bindings.edges_seen


def should_copy(estimates: Estimates, hosts: Hosts, settings: Settings) -> bool:
    """Whether `replicated` is to make a copy on each host, and not to gather the part on the driver.

    The driver's way is the quicker for a small part. It also filters candidates by degree and tries several orders,
    which pays for a large pattern, and a lazy DataFrame gets its result more cheaply.
    """
    if estimates.all_bytes <= min(settings.tuning.copy_bytes, gather_room(settings)):
        return False
    suits_gathering = estimates.sink.gives_batches or len(estimates.query.vertices) >= _LARGE_PATTERN
    if suits_gathering and estimates.all_bytes <= gather_room(settings) and settings.tuning.copy_bytes:
        return False
    return obstacle_to_copying(estimates, hosts) is None and copy_bytes(estimates) <= hosts.memory


def least_psgl_memory(estimates: Estimates) -> int:
    """Room for one partial match whose lists are all a hub's, coming in, being worked on, and going out."""
    summary, vertices = estimates.statistics.summary, len(estimates.candidates)
    return -(-3 * 8 * vertices * (summary.greatest_degree + 1) // 1024) * 1024


def choose_strategy(estimates: Estimates, settings: Settings) -> Choice:
    query, room = estimates.query, gather_room(settings)
    if obstacle_to_slicing(query) is None:
        return Choice("sliced", "all of a match's edges lie within a window")
    part = f"the pattern's part of the graph is at most {format_bytes(estimates.all_bytes)}"
    explores = exploration_pays(estimates, room, settings)
    if estimates.all_bytes <= room:
        return Choice("replicated", f"{part}, which fits in task_memory", explores)
    part += f", and only {format_bytes(room)} would fit"
    if explores:
        return Choice("stwig", f"{part}; exploration will narrow it, and if it then fits it is replicated", True)
    is_dense = query.is_cyclic and not query.comparisons and not estimates.is_selective
    if is_dense and settings.task_memory >= least_psgl_memory(estimates):
        return Choice("psgl", f"{part}; with cycles and no selective labels, every load set would be most of it")
    return Choice("stwig", part)
