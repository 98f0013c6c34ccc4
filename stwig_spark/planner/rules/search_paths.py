from __future__ import annotations

from dataclasses import replace

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.language.elements import PatternGraph
from stwig_spark.language.lengths import as_groups, obstacle_to_expanding
from stwig_spark.planner.nodes import Filter, Match, Node
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.physical.slices import MOST_EDGES
from stwig_spark.planner.traversal import rewrite, walk

_MOST_VERTICES = 62  # a set of them is one 64-bit word


def search_paths(plan: Node) -> Node:
    """One search takes all the lengths of a path that has conditions on its steps, or that cannot be spelled out.

    Other lengths are left to `expand_lengths`, since a fixed pattern is counted by arithmetic, on any strategy.

    >>> from tests.support.plans import bound
    >>> [search_paths(bound(text)).child.searches_paths for text in ("(a)-->+(b)", "(a)-->{1,2}(b)")]
    [True, False]
    """
    filters = (node for node in walk(plan) if isinstance(node, Filter))
    on_steps = any(predicate.repeated for node in filters for predicate in node.predicates)
    return rewrite(plan, lambda node: _for_paths(node, on_steps) if isinstance(node, Match) else node)


def _for_paths(match: Match, on_steps: bool) -> Match:
    pattern = match.pattern
    must = match.mode == "trail" or obstacle_to_expanding(pattern)
    # Delta queries read only what lies near the new edges, which is best unless steps are tied to each other.
    tied = any(edge.hops and edge.where for edge in pattern.edges)
    should = on_steps and pattern.array_names and match.strategy in PATH_STRATEGIES and (tied or not match.new_edges)
    excess = _excess(pattern)
    if must and excess:
        raise PatternError(f"with {'trails' if match.mode == 'trail' else must}, a pattern may have {excess}")
    return replace(match, pattern=as_groups(pattern), written=pattern) if must or (should and not excess) else match


def _excess(pattern: PatternGraph) -> str | None:
    repeats = [*(edge.hops for edge in pattern.edges if edge.hops), *(group.repeats for group in pattern.groups)]
    if len(pattern.arrows) > MOST_EDGES:
        return f"{MOST_EDGES} edges as it is written; this one has {len(pattern.arrows):,}"
    if len(pattern.vertices) + 2 * sum(bool(edge.hops) for edge in pattern.edges) > _MOST_VERTICES:
        return f"{_MOST_VERTICES} vertices, with two for each repeated edge; this one has more"
    if 2 ** sum(least == 0 for least, _ in repeats) > limits.EXPANSIONS:
        return f"{limits.EXPANSIONS.bit_length() - 1} paths that can be empty; this one has more"
    return None
