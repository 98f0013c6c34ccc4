"""Where only the ends of paths matter: exact for trails, and quick however many trails there are. It needs no JVM."""

import os
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import pytest

from stwig_spark.kernels import path_program
from stwig_spark.planner import rules
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.traversal import matches
from stwig_spark.search.paths.compiling import Compiled
from stwig_spark.settings import Settings
from tests.support import query_cases
from tests.support.cases import random_settings
from tests.support.local import LocalGraph, partial_rows, plan_of
from tests.support.query_cases import Hop, query_data

EXAMPLES = int(os.environ.get("STWIG_EXAMPLES", 100))
EDGES, ALL = 7, rules.RULES


def chain(rng):
    """Its hops, its text, and what its conditions say of a row."""
    count = rng.choice([1, 1, 2, 2, 2, 3])
    names, star = [f"v{at}" for at in range(count + 1)], rng.randrange(count)
    names[-1] = names[0] if rng.random() < 0.1 else names[-1]
    hops, text = [], f"({names[0]})"
    for at, (near, far) in enumerate(pairwise(names)):
        least, most = rng.choice([0, 1, 1, 1, 2, 3]), rng.choice([None, None, 3, 4])
        lengths = range(least, (most or EDGES) + 1) if at == star or rng.random() < 0.15 else None
        way, label = rng.choice([">", ">", ">", "<", ""]), rng.choice([None, None, "X", "Y"])
        hops.append(Hop(*(near, f"e{at}", far)[:: -1 if way == "<" else 1], bool(way), label, lengths))
        inside = f"e{at}{f':{label}' if label else ''}{f'*{least}..{most or str()}' if lengths else ''}"
        text += f"{'<' if way == '<' else ''}-[{inside}]-{'>' if way == '>' else ''}({far})"
    one, other = names[0], rng.choice([names[-1], names[-1], names[1]])
    where, holds = rng.choice(
        [
            *[("", lambda row: True)] * 2,
            (f" WHERE {one} <> {other}", lambda row: row[one] is not row[other]),
            (f" WHERE {one}.w < {other}.w", lambda row: (row[one]["w"] or 0) < (row[other]["w"] or 0)),
        ][: 2 if one == other else None]
    )
    return hops, f"MATCH {text}{where}", holds, names


def small_data(rng):
    data = query_data(rng)
    vertices = {id_: row | {"w": row["w"] or 0} for id_, row in data.vertices.items()}
    return replace(data, vertices=vertices, edges=rng.sample(data.edges, min(EDGES, len(data.edges))))


def ids_in(match, rows, names):
    outputs = {(output.element, output.column): output.name for output in outputs_of(match)}
    elements = [match.variables[name].elements[0] for name in names]
    return [tuple(row[outputs.get((at, 0)) or outputs[at, -1]] for at in elements) for row in rows]


@pytest.mark.bounds
def test_the_ends_and_the_least_lengths_equal_brute_force(monkeypatch):
    seen, real = Counter(), Compiled._traversals
    monkeypatch.setattr(Compiled, "_traversals", lambda *given: seen.update([found := real(*given)]) or found)
    for seed in range(EXAMPLES // 2):
        rng = random.Random(seed)
        data, (hops, text, holds, names) = small_data(rng), chain(rng)
        graph = LocalGraph.of_data(data, random_settings(rng))
        rows = list(filter(holds, query_cases.matches(data, hops, {}, {})))
        keys = list(dict.fromkeys(rng.choice([names[:: len(hops)], rng.sample(names, 1), rng.sample(names, 2)])))
        columns = ", ".join(f"{name}.id" for name in keys)
        least = {}
        for row in rows:
            length = sum(len(row[hop.name]) for hop in hops if hop.lengths)
            key = tuple(row[name]["id"] for name in keys)
            least[key] = min(length, least.get(key, length))
        for off in (rules.choose_any_path, None):
            monkeypatch.setattr(rules, "RULES", [rule for rule in ALL if rule is not off])
            (match,) = matches(plan_of(graph, f"{text} RETURN DISTINCT {columns}"))
            assert set(ids_in(match, partial_rows(graph, match), keys)) == least.keys(), (seed, text, keys)
        seen.update(chosen=match.chooses and len(hops) > 1, rows=bool(rows))
        sizes = " + ".join(f"size({hop.name})" for hop in hops if hop.lengths)
        (match,) = matches(plan_of(graph, f"{text} RETURN {columns}, min({sizes})"))
        found, inner = partial_rows(graph, match), match.pattern.repeated_elements
        lists = {inner[output.element]: output.name for output in outputs_of(match) if output.element in inner}
        lengths = (sum(len(row[name]) for name in lists.values()) for row in found)
        assert dict(sorted(zip(ids_in(match, found, keys), lengths), reverse=True)) == least, (seed, text, keys)
        seen.update(shortest=match.chooses)
    ways = (path_program.ONCE, path_program.TWICE_IF_IT_RETURNS, "chosen", "shortest", "rows")
    assert min(seen[way] for way in ways) >= EXAMPLES // 100, seen


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("MATCH (a {id: 0})-[*]->(b) WHERE a <> b RETURN DISTINCT b.id", 8),
        ("MATCH (a {id: 0})-[*]->(b) WHERE a.id < b.id RETURN DISTINCT b.id", 8),
        ("MATCH (a {id: 0})-[*2..]->(b) RETURN DISTINCT b.id", 9),
        ("MATCH (a {id: 0})-[*]->(c)-->(b) RETURN DISTINCT b.id", 9),
        ("MATCH (a {id: 0})-[*]->(b)-->(c) RETURN DISTINCT b.id", 8),
        ("MATCH (a {id: 0})-->(c)-[*]->(b) RETURN DISTINCT c.id, b.id", 9),
        ("MATCH (a {id: 8})-[*]-(c)--(b) RETURN DISTINCT b.id", 8),
        ("MATCH p = (a {id: 0})-[*]->(b) WHERE a <> b RETURN b.id, min(length(p))", 8),
        ("MATCH p = (a {id: 0})-[*2..]->(b {id: 8}) RETURN b.id ORDER BY length(p) LIMIT 1", 1),
    ],
)
def test_no_form_lists_the_trails_of_a_complete_graph(text, ends):
    """Of 8 vertices, with a ninth that hangs on it."""
    graph = LocalGraph.of_pairs([*permutations(range(8), 2), (1, 8)], settings=Settings(partitions=2), directed=True)
    (match,) = matches(plan_of(graph, text))
    assert len(set(ids_in(match, partial_rows(graph, match), "b"))) == ends
