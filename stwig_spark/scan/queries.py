"""Which queries a scan can watch: those whose every row is one match. Without a key, a new edge must make it."""

from __future__ import annotations

from collections.abc import Sequence

from stwig_spark.language import tree
from stwig_spark.language.query_grammar import parse_query
from stwig_spark.language.tokens import error_at
from stwig_spark.language.volatility import reads_chance_or_clock
from stwig_spark.planner.cypher.declarations import name_of, named
from stwig_spark.planner.cypher.expressions import aggregate_calls, needs_join


def check_scan_query(text: str, reserved: Sequence[str], has_key: bool) -> None:
    def refuse(part: tree.Syntax | None, problem: str) -> None:
        if part:
            raise error_at(text, part.span[0], f"a scan reports each new match once, so {problem}")

    query = parse_query(text)
    match, returned = query.parts[0][0], query.parts[0][-1]
    is_plain = isinstance(match, tree.MatchClause) and not match.optional and list(map(len, query.parts)) == [2]
    refuse(None if is_plain else query, "its query is one MATCH ... WHERE ... RETURN")
    assert isinstance(match, tree.MatchClause) and isinstance(returned, tree.Projection)
    refuse(next((call for item in returned.items for call in aggregate_calls(item)), None), "it takes no aggregate")
    refuse(returned if returned.distinct else returned.skip or returned.limit, "it takes no DISTINCT, SKIP or LIMIT")
    for name in reserved:
        refuse(
            next((item for item in returned.items if item.name.casefold() == name), None), f"it adds {name!r} itself"
        )
    if has_key:
        return
    selected = next((path for path in match.paths if path.selector), None)
    refuse(selected, "without source.key it takes no shortest path or other selector")
    joined = [node for node in tree.walk(query) if isinstance(node, tree.Subquery | tree.Call) and needs_join(node)]
    refuse(
        joined[-1] if joined else None,
        "without source.key it takes no subquery, no pattern as a condition, and no startNode or endNode",
    )
    chains = [path.chain for path in named(match).paths]
    links = ((link, ends) for chain in chains for link, *ends in zip(chain.links, chain.nodes, chain.nodes[1:]))
    held = {name_of(end) for link, ends in links for end in ends if not link.repeats or link.repeats[0]}
    lone = next((node for chain in chains for node in chain.nodes if name_of(node) not in held), None)
    refuse(lone, "without source.key every vertex needs an edge, by which it can be new")


def volatile_call(text: str) -> str | None:
    """In its `MATCH`. What it returns decides no match."""
    calls = (part for part in tree.walk(parse_query(text).parts[0][0]) if isinstance(part, tree.Call))
    return next((f"{call.name}()" for call in calls if reads_chance_or_clock(call.name, bool(call.arguments))), None)
