"""The rewrites, in the order that they are applied. Each is a pure function from a plan to one with the same rows.

`docs/adding-a-rule.md` says how to write one.
"""

from __future__ import annotations

from stwig_spark.planner.nodes import Node
from stwig_spark.planner.rules.absorb_optional import absorb_optional
from stwig_spark.planner.rules.anchor_groups import anchor_groups
from stwig_spark.planner.rules.break_symmetry import break_symmetry
from stwig_spark.planner.rules.choose_any_path import choose_any_path
from stwig_spark.planner.rules.choose_shortest_path import choose_shortest_path
from stwig_spark.planner.rules.expand_lengths import expand_lengths
from stwig_spark.planner.rules.fold_rings import fold_rings
from stwig_spark.planner.rules.infer_bounds import infer_bounds
from stwig_spark.planner.rules.keep_best import keep_best
from stwig_spark.planner.rules.prove_apart import prove_apart
from stwig_spark.planner.rules.prune_columns import prune_columns
from stwig_spark.planner.rules.prune_variables import prune_variables
from stwig_spark.planner.rules.push_aggregates import push_aggregates
from stwig_spark.planner.rules.push_groups import push_groups
from stwig_spark.planner.rules.push_having import push_having
from stwig_spark.planner.rules.push_into_paths import push_into_paths
from stwig_spark.planner.rules.push_limit import push_limit
from stwig_spark.planner.rules.push_predicates import push_predicates
from stwig_spark.planner.rules.push_selector import push_selector
from stwig_spark.planner.rules.search_paths import search_paths
from stwig_spark.planner.rules.split_new_edges import split_new_edges
from stwig_spark.planner.rules.unname_edges import unname_edges

RULES = (
    push_into_paths,
    search_paths,
    expand_lengths,
    split_new_edges,
    push_predicates,
    infer_bounds,
    absorb_optional,
    prove_apart,
    push_selector,
    choose_shortest_path,
    break_symmetry,
    prune_variables,
    unname_edges,
    push_aggregates,
    push_groups,
    push_having,
    anchor_groups,
    choose_any_path,
    fold_rings,
    push_limit,
    keep_best,
    prune_columns,
)
# The search cannot run a plan without these. The others only save work.
REQUIRED = (search_paths, expand_lengths, split_new_edges)


def optimise(plan: Node) -> Node:
    for rule in RULES:
        plan = rule(plan)
    return plan
