"""Scans' histories by the hundred, with no JVM. What lies near a run's changes must tell all that they did.

The logs' source, the shared passes and the expansion are the real ones. Brute force stands in for the search of a
neighbourhood and for the difference, which `test_scan_histories.py` runs on Spark.
"""

import os
import random
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, pairwise

import pyarrow as pa
import pytest

from stwig_spark.planner.catalog import Ranges
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.scan.config import MATCH_ID, Watch
from stwig_spark.scan.keyed.hops import last_round
from stwig_spark.scan.keyed.neighbourhoods import NeighbourhoodSearch
from stwig_spark.scan.keyed.reach import Reach
from stwig_spark.scan.keyed.records import EDGES, VERTICES
from stwig_spark.scan.keyed.shared_passes import results_of
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.settings import Settings
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.tuning import Tuning
from tests.support.arrow_logs import ArrowLog, hashed, spark_schema
from tests.support.histories import EDGE_COLUMNS, VERTEX_COLUMNS, WATCHED, History, Watched
from tests.support.oracle import Arrow, Shape, brute_force

HISTORIES = int(os.environ.get("STWIG_EXAMPLES", 100)) // 10  # of each pattern
SCHEMA = GraphSchema(spark_schema(VERTEX_COLUMNS), spark_schema(EDGE_COLUMNS), 0, 1, 2, 1, 3, True, implied=False)
RANGES = Ranges({}, {"c0": (0, 1000), "c4": (0, 9), "c5": (0, 100)})
SEARCHED_WHOLE = ("paths", "rings", "reachable")  # no window bounds their paths
SLOW_BY_BRUTE_FORCE = ("long_related_path", "held_ring", "held_ring_path")
RECORD_COLUMNS = {MATCH_ID: pa.string(), VERTICES: pa.list_(pa.int64()), EDGES: pa.list_(pa.int64())}


def with_timeless(lengths, *timeless, end=1):
    """Payments (X) from v0 to `end` in rising days, and edges with no time (Y). Several lengths make a path."""

    def shape(length):
        vertices = max(1, *(vertex for pair in timeless for vertex in pair)) + 1
        stops = [0, *range(vertices, vertices + length - 1), end]
        paid = [Arrow(*pair, labels=("X",), name=f"e{at}") for at, pair in enumerate(pairwise(stops))]
        held = [Arrow(*pair, False, ("Y",), f"e{length + at}") for at, pair in enumerate(timeless)]
        return Shape([None] * (vertices + length - 1), paid + held)

    def rises(length, row):
        days = [row[f"e{at}"]["day"] for at in range(length)]
        return days == sorted(days) and days[-1] <= days[0] + 4

    def matches(data):
        return [row for length in lengths for row in brute_force(data, shape(length), keep=partial(rises, length))]

    if len(lengths) == 1:
        tests = [f"e{at - 1}.day <= e{at}.day AND e{at}.day <= e0.day + 4" for at in range(1, lengths[0])]
        return Watched({"pattern": shape(lengths[0]).text(), "where": " AND ".join(tests)}, matches, None)
    path = f"(v0)-[t:X*{lengths[0]}..{lengths[-1]} WHERE prev(t).day <= t.day AND t.day <= first(t).day + 4]->(v{end})"
    held = (f"(v{near})-[y{at}:Y]-(v{far})" for at, (near, far) in enumerate(timeless))
    return Watched({"pattern": ", ".join([path, *held])}, matches, None)


# Each with its shortcut from a changed timeless edge: so many hops among those, and so many rounds among the others.
TIMELESS = {
    "same_holder": (with_timeless([2], (2, 0), (2, 1)), (1, 0)),
    "related": (with_timeless([3], (0, 1)), (0, 1)),
    "related_path": (with_timeless([2, 3], (0, 1)), (0, 1)),
    "long_related_path": (with_timeless([2, 3, 4], (0, 1)), (0, 1)),
    "held_ring": (with_timeless([4], (0, 1), (1, 2), end=0), (1, 1)),
    "held_ring_path": (with_timeless([2, 3, 4], (0, 1), (1, 2), end=0), (1, 1)),
    "owner_of_holder": (with_timeless([2], (0, 2), (2, 3)), None),
}
PATTERNS = {name: watched for name, watched in WATCHED.items() if name not in SEARCHED_WHOLE}
PATTERNS |= {name: watched for name, (watched, _) in TIMELESS.items()}


def records(watched, standing, data):
    """By match id. An identity has the ids of a match's vertices, and the numbers of its edges."""
    found, edges = {}, {edge["n"]: edge for edge in data.edges}
    for identity in watched.matches(data):
        bound = [edges[part] for part in identity if isinstance(part, int)]
        ids = {part for part in identity if isinstance(part, str)}.union(*({e["src"], e["dst"]} for e in bound))
        vertices, rested_on = sorted(map(hashed, ids)), [hashed(edge["n"]) for edge in bound]
        if not standing.rests_on_its_rows:
            rested_on += [low >> 1 ^ high for low, high in combinations_with_replacement(vertices, 2)]
        match_id = repr(sorted(identity) if isinstance(identity, frozenset) else identity)
        found[match_id] = {MATCH_ID: match_id, VERTICES: vertices, EDGES: sorted(rested_on)}
    return found


def found_near(near, watched, standing, data):
    """The matches that a run is sure of, from the neighbourhood alone."""
    keys = set(near.keys.tolist())
    part = replace(data, edges=[edge for edge in data.edges if hashed(edge["n"]) in keys])
    found = records(watched, standing, part).values()
    if near.settled is not None:
        found = [record for record in found if set(record[VERTICES]) <= set(near.settled.tolist())]
    if near.changes:
        changed = {*near.changes.edges.tolist(), *near.changes.vertices.tolist()}
        found = [record for record in found if changed.intersection([*record[EDGES], *record[VERTICES]])]
    return {record[MATCH_ID] for record in found}, len(part.edges) < len(data.edges)


def scan_of(name, tuning, folder):
    """Its standing query, that query's reach, and empty logs of its edges, its vertices and its matches."""
    runtime, watch = DriverRuntime(Settings(tuning=tuning), 2), Watch(**PATTERNS[name].settings, output={"path": "x"})
    standing = StandingQuery(name, watch, SCHEMA, ["n", "src", "dst"])
    reach = Reach(standing, standing.bound(RANGES, "UTC"), runtime)
    assert not (standing.obstacle or reach.obstacle)
    edges = ArrowLog(runtime, folder / "edges", EDGE_COLUMNS, "n", ends=["src", "dst"], time="day")
    vertices = ArrowLog(runtime, folder / "vertices", VERTEX_COLUMNS, "id")
    return standing, reach, edges, vertices, ArrowLog(runtime, folder / "matches", RECORD_COLUMNS, MATCH_ID)


def follow(name, rng, folder, seen):
    tuning = Tuning(neighbourhood_share=10, dense_share=rng.choice([0, 0.05, 10]), delta_edges=rng.choice([0, 10**6]))
    watched, history, retain = PATTERNS[name], History(rng.random(), 24), rng.choice([None, 6])
    standing, reach, edges, vertices, matches = scan_of(name, tuning, folder)
    days = {}
    for run in range(1, 5):
        earlier, horizon = edges.log.stored.horizon, retain and history.day - retain
        edges.follow(run, history.edges, {*standing.reads[Side.EDGE], *(["day"] if retain else [])})
        edges.log = edges.log.changed(horizon=horizon)
        has_changed_vertices = vertices.follow(run, history.vertices, standing.reads[Side.VERTEX])
        data = history.data(horizon)
        now, held = records(watched, standing, data), matches.rows.keys()
        if run > 1 and not (has_changed_vertices and standing.has_free_negation):
            logs = (edges.source, vertices.source, matches.source)
            (near,) = results_of(
                [NeighbourhoodSearch(reach, *logs, run, 1, has_changed_vertices, earlier).passes()], run
            )
            found, is_part = found_near(near, watched, standing, data)
            if standing.rests_on_its_rows and horizon:  # such a record has its earliest time, and ages by itself
                aged = {hashed(n) for n, day in days.items() if day < horizon}
                held = {match_id for match_id in held if not aged.intersection(matches.rows[match_id][EDGES])}
            assert found | (held - set(near.suspects.to_pylist())) == now.keys(), run
            seen.update(gained=bool(now.keys() - held), lost=bool(held - now.keys()), narrowed=is_part)
        matches.follow(run, now)
        days = {n: edge["day"] for n, edge in history.edges.items()}
        history.advance()


@pytest.mark.parametrize("name", [name for name in PATTERNS if name not in SLOW_BY_BRUTE_FORCE])
def test_a_neighbourhood_has_every_match_that_came_and_suspects_every_one_that_went(tmp_path, name):
    seen = Counter()
    for seed in range(HISTORIES):
        follow(name, random.Random(f"{name} {seed}"), tmp_path / str(seed), seen)
    assert seen["gained"] and seen["lost"] and (seen["narrowed"] or name == "induced"), seen


@pytest.mark.parametrize("growth", [0, 8], ids=["at a hub", "by the shortcut"])
@pytest.mark.parametrize("name", TIMELESS)
def test_whichever_edge_of_a_match_comes_last_leads_to_all_the_others(tmp_path, name, growth):
    """The graph is that one match, so no other edge can make up for a hop too few."""
    history, tuning = History(0, 80), Tuning(neighbourhood_share=10, dense_share=10, timeless_growth=growth)
    of_each_length = {len(match): match for match in PATTERNS[name].matches(history.data())}
    for length, match in of_each_length.items():
        bound = {n: history.edges[n] for n in match if isinstance(n, int)}
        for last in bound:
            _, reach, edges, _, matches = scan_of(name, tuning, tmp_path / f"{length}-{last}")
            edges.follow(1, {n: edge for n, edge in bound.items() if n != last})
            edges.follow(2, bound)
            search = NeighbourhoodSearch(reach, edges.source, None, matches.source, 2, 1, False, None)
            (near,) = results_of([search.passes()], 2)
            assert set(near.keys.tolist()) == set(map(hashed, bound)), last
    assert reach.timeless_uses
    assert (reach.shortcut and (reach.shortcut.hops, last_round(reach.shortcut.links))) == TIMELESS[name][1]
