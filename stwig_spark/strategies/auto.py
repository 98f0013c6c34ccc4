"""`auto`: choose a strategy from the estimates, explore if that pays, and choose again from the new ones."""

from __future__ import annotations

from stwig_spark.physical.bindings import Bindings
from stwig_spark.physical.choice import Choice, choose_strategy, gather_room
from stwig_spark.physical.colours import obstacle_to_colouring
from stwig_spark.physical.slicing import obstacle_to_slicing
from stwig_spark.search.planning import LocalPlan
from stwig_spark.strategies import colours, psgl, replicated, signatures, sliced, stwig
from stwig_spark.strategies.context import Context, DistributedPlan
from stwig_spark.strategies.exploration import explore


def sliced_if_possible(context: Context, bindings: Bindings) -> DistributedPlan | LocalPlan:
    """`strategy="sliced"`. A pattern that cannot be sliced is still answered."""
    if (obstacle := obstacle_to_slicing(context.query)) is None:
        return sliced.plan(context, bindings, may_gather=False)
    context.trace.note(not_sliced=obstacle)
    return plan(context, bindings)


def coloured_if_possible(context: Context, bindings: Bindings) -> DistributedPlan | LocalPlan:
    """`strategy="colours"`. A pattern that is too large for it is still answered."""
    if (obstacle := obstacle_to_colouring(context.query)) is None:
        return colours.plan(context, bindings)
    context.trace.note(not_coloured=obstacle)
    return plan(context, bindings)


def plan(context: Context, bindings: Bindings) -> DistributedPlan | LocalPlan:
    explored = None
    context.trace.choice = choice = choose_strategy(context.estimate(bindings), context.settings)
    if choice.strategy == "sliced":
        return sliced.plan(context, bindings, may_gather=True)
    if choice.explores:
        explored = explore(context, signatures.filter_if_it_pays(context, bindings))
        bindings = explored.bindings
        context.trace.choice = choice = choose_strategy(context.estimate(bindings), context.settings)
    # The estimates cannot see how few edges a delta's neighbourhood lets through, so that is worth a try.
    if choice.strategy == "replicated" or bindings.delta_neighbourhood is not None:
        if choice.strategy != "replicated":
            context.trace.choice = Choice("replicated", "what lies near the new edges fits in task_memory")
        if local := replicated.gather(context, bindings, gather_room(context.settings)):
            return local
        if choice.strategy == "replicated":
            choice = Choice("stwig", "the attributes were larger than their mean, and did not fit")
        context.trace.choice = choice
    # Stages that are left to the executors must read the executors' blocks.
    context = context.on_executors or context
    if choice.strategy == "psgl":
        return psgl.plan(context, bindings)
    return stwig.join(context, explored or explore(context, bindings))
