"""`auto`: choose a strategy from the estimates, explore if that pays, and choose again from the new ones."""

from __future__ import annotations

from functools import partial

from stwig_spark.execution.placements import colours, driver, host_copy, psgl, slices, stwig
from stwig_spark.execution.reducers import signatures
from stwig_spark.execution.reducers.exploration import explore
from stwig_spark.planner.choice import Choice, choose_strategy, gather_room
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.colours import TOO_LARGE, ways_to_colour
from stwig_spark.planner.physical.slices import obstacle_to_slicing
from stwig_spark.search.planning import LocalPlan
from stwig_spark.sources.built.source import Context, DistributedPlan


def gives_way(context: Context, strategy: str) -> bool:
    """Whether a strategy that was asked for by name must leave this pattern to `auto`. The trace then says why."""
    if strategy == "sliced" and (obstacle := obstacle_to_slicing(context.query)):
        context.trace.note(not_sliced=obstacle)
        return True
    if strategy == "colours" and not ways_to_colour(context.query, context.sink):
        context.trace.note(not_coloured=TOO_LARGE)
        return True
    return False


def choose(context: Context, bindings: Bindings) -> Choice:
    is_kept = partial(host_copy.is_kept, context.on_executors or context, bindings)
    return choose_strategy(context.estimate(bindings), context.hosts, context.settings, context.partitions, is_kept)


def plan(context: Context, bindings: Bindings) -> DistributedPlan | LocalPlan:
    explored = None
    context.trace.choice = choice = choose(context, bindings)
    if choice.strategy == "sliced":
        return slices.plan(context, bindings, may_gather=True)
    if choice.explores:
        explored = explore(context, signatures.filter_if_it_pays(context, bindings))
        bindings = explored.bindings
        context.trace.choice = choice = choose(context, bindings)
    gathers = choice.strategy == "replicated" and not choice.copies
    # The estimates cannot see how few edges a delta's neighbourhood lets through, so that is worth a try.
    if gathers or bindings.delta_neighbourhood is not None:
        if not gathers:
            context.trace.choice = Choice("replicated", "what lies near the new edges fits in task_memory")
        if local := driver.gather(context, bindings, gather_room(context.settings)):
            return local
        if gathers:
            following = choice.costs[1].strategy if choice.costs else "stwig"
            choice = Choice(following, "the attributes were larger than their mean, and did not fit")
        context.trace.choice = choice
    # Stages that are left to the executors must read the executors' blocks.
    context = context.on_executors or context
    if choice.strategy == "stwig":
        return stwig.join(context, explored or explore(context, bindings))
    return {"replicated": host_copy.plan, "colours": colours.plan, "psgl": psgl.plan}[choice.strategy](
        context, bindings
    )
