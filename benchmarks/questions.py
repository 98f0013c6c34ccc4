"""One pattern, written for each peer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

from stwig_spark import Pattern

LIMIT = 1024


@dataclass(frozen=True)
class Question:
    """Asked of the tables `v(id, label)` and `e(src, dst, ...)`. It is for a count, or for up to `LIMIT` rows."""

    sql: str = ""
    motif: str = ""
    condition: str = "true"
    listed: tuple[str, ...] = ()
    every_column: bool = False
    stages: tuple[tuple[str, str], ...] = ()  # tables that `sql` reads, each with its query; making them is timed


def listing_answer(rows: Sequence[Sequence[int]]) -> object:
    """Which rows come at the limit is up to the engine, so only their number is compared then."""
    return len(rows) if len(rows) == LIMIT else sorted(map(tuple, rows))


def _symmetry_orders(count: int, pairs: Sequence[tuple[int, int]]) -> set[tuple[int, int]]:
    """Conditions that leave one row per occurrence (Grochow and Kellis, RECOMB 2007)."""
    edges, orders = set(map(frozenset, pairs)), set()
    moves = [move for move in permutations(range(count)) if {frozenset((move[a], move[b])) for a, b in pairs} == edges]
    for vertex in range(count):
        orders |= {(vertex, move[vertex]) for move in moves if move[vertex] != vertex}
        moves = [move for move in moves if move[vertex] == vertex]
    return orders


def undirected_question(pattern: Pattern, unique: bool, labelled_edges: str | None = None) -> Question:
    """Occurrences counted, or else rows listed. `e` must have each pair of neighbours once each way.

    The SQL can read a table of `labelled_edges` instead, which has `src_label` and `dst_label`.
    """
    count = len(pattern.vertices)
    # Edges that close a cycle come as early as they can, for an engine that joins in the order written.
    pairs = sorted((tuple(sorted((edge.source, edge.target))) for edge in pattern.edges), key=lambda pair: pair[::-1])
    orders = _symmetry_orders(count, pairs) if unique else set()
    labels = {at: vertex.labels[0] for at, vertex in enumerate(pattern.vertices) if vertex.labels}
    apart = [(a, b) for a, b in combinations(range(count), 2) if labels.get(a) == labels.get(b)]
    tests = [f"{{{a}}} < {{{b}}}" for a, b in sorted(orders)]
    tests += [f"{{{a}}} <> {{{b}}}" for a, b in apart if (a, b) not in orders and (a, b) not in pairs]
    ids = tuple(f"v{at}.id" for at in range(count))
    labelled = [f"v{at}.label = {label}" for at, label in labels.items()]
    condition = " AND ".join([*labelled, *(test.format(*ids) for test in tests)]) or "true"

    ends = [
        [f"e{n}.{'src' if at == a else 'dst'}" for n, (a, b) in enumerate(pairs) if at in (a, b)] for at in range(count)
    ]
    firsts = [mentions[0] for mentions in ends]
    joins = [f"{mentions[0]} = {other}" for mentions in ends for other in mentions[1:]]
    if labelled_edges:
        tables = ", ".join(f"{labelled_edges} e{n}" for n in range(len(pairs)))
        labelled = [f"{end}_label = {label}" for at, label in labels.items() for end in ends[at]]
    else:
        tables = ", ".join([*(f"e e{n}" for n in range(len(pairs))), *(f"v v{at}" for at in labels)])
        joins += [f"v{at}.id = {firsts[at]}" for at in labels]
    where = " AND ".join([*joins, *labelled, *(test.format(*firsts) for test in tests)])
    ending = "" if unique else f" LIMIT {LIMIT}"
    return Question(
        sql=f"SELECT {'count(*)' if unique else ', '.join(firsts)} FROM {tables} WHERE {where or 'true'}{ending}",
        motif="; ".join(f"(v{a})-[]->(v{b})" for a, b in pairs),
        condition=condition,
        listed=() if unique else ids,
    )


def ring_question(length: int) -> Question:
    """Transfers round distinct accounts, in rising time order."""
    rising = [f"t{at}.time < t{at + 1}.time" for at in range(length - 1)]
    apart = [f"t{a}.src <> t{b}.src" for a, b in combinations(range(length), 2)]
    joins = [f"t{at}.dst = t{(at + 1) % length}.src" for at in range(length)]
    tables = ", ".join(f"e t{at}" for at in range(length))
    return Question(
        sql=f"SELECT count(*) FROM {tables} WHERE {' AND '.join(joins + rising + apart)}",
        motif=ring_motif(length),
        condition=" AND ".join(rising + apart),
    )


def ring_motif(length: int) -> str:
    return "; ".join(f"(v{at})-[t{at}]->(v{(at + 1) % length})" for at in range(length))
