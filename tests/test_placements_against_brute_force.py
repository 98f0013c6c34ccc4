"""Every placement on every source, forced, with no JVM. Each case asserts the route that it took."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

import pyarrow as pa
import pytest

from stwig_spark.execution.search import PLACEMENTS, search
from stwig_spark.planner.route import INDEXED, Kernel, Placement, Reducer
from stwig_spark.settings import Settings
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.request import Keying
from stwig_spark.storage.blocks.segments import KeyCollision
from stwig_spark.tuning import Tuning
from tests.support.arrow_tables import TableGraph
from tests.support.cases import ALWAYS_MARKING, Case, planted, random_data, random_settings
from tests.support.local import LocalGraph, tuples
from tests.support.oracle import Arrow, Data, Shape, brute_force
from tests.test_against_brute_force import EXAMPLES, check

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
ROOMY = {"task_memory": 64 << 20, "host_memory": 64 << 20}
# Frontiers are in `test_paths_against_brute_force.py`, and joins in `test_joins_against_brute_force.py`.
FORCED_BY = {
    Placement.BROADCAST: "replicated",
    Placement.HOST_COPY: "replicated",
    Placement.COLOURS: "colours",
    Placement.LOAD_SETS: "stwig",
    Placement.REGIONS: "summa",
    Placement.PSGL: "psgl",
}


def graph_of(source, case, settings, strategy, folder):
    if source == "tables":
        return TableGraph(case.data, settings, folder)
    graph = LocalGraph.of_data(case.data, settings)
    return graph.with_indexes() if strategy in INDEXED else graph


def case_with_rows(rng, generate, fits=lambda case: True):
    return next(case for case in iter(lambda: generate(rng), None) if case.rows and case.shape.arrows and fits(case))


def test_every_placement_is_forced_somewhere():
    others = {Placement.JOINS, Placement.SLICES, Placement.FRONTIERS, Placement.NOWHERE}
    assert FORCED_BY.keys() | others == PLACEMENTS.keys()


@pytest.mark.parametrize("source", ["blocks", "tables"])
@pytest.mark.parametrize("placement", FORCED_BY, ids=lambda placement: placement.value)
def test_placements_that_ask_for_blocks(request, tmp_path, source, placement):
    strategy = FORCED_BY[placement]
    if placement is Placement.HOST_COPY:
        request.getfixturevalue("always_copying")
    for seed in range(EXAMPLES // 16):
        rng = random.Random(f"{placement} {seed}")
        case = case_with_rows(rng, Case.random, lambda case: placement is not Placement.HOST_COPY or can_copy(case))
        settings = replace(random_settings(rng), **ROOMY, tuning=Tuning(rare_share=1))
        graph = graph_of(source, case, settings, strategy, tmp_path)
        assert check(case, graph, strategy, rng).trace.route.placement is placement, seed


def test_a_table_s_blocks_get_only_the_rows_that_the_pattern_can_use(tmp_path):
    rng, dropped = random.Random(0), 0
    for _ in range(EXAMPLES // 4):
        case = case_with_rows(rng, Case.random)
        graph = TableGraph(case.data, Settings(partitions=2, tuning=Tuning(rare_share=1)), tmp_path)
        options = case.options() | {"unique": False}
        assert graph.count(case.shape.text(), "psgl", **options) == len(case.rows)
        dropped += graph.dropped_rows > 0
    assert dropped > EXAMPLES // 40


def can_copy(case):
    return case.can_walk and not (case.comparisons or any(arrow.name for arrow in case.shape.arrows))


def fits_rows_with_no_window(case):
    pairs = {frozenset((arrow.source, arrow.target)) for arrow in case.shape.arrows}
    return case.can_walk and len(pairs) == len(case.shape.arrows) < 5 and not case.comparisons


@pytest.mark.parametrize("source", ["blocks", "tables"])
@pytest.mark.parametrize("way", ["gathered", "gathered within a window", "sliced", "marked"])
def test_placements_that_take_rows_as_they_are_read(tmp_path, source, way):
    seen, is_sliced = Counter(), way in ("sliced", "marked")
    for seed in range(EXAMPLES // (6 if source == "tables" else 16)):
        rng = random.Random(f"{way} {seed}")
        if way == "gathered":
            case = case_with_rows(rng, Case.random, fits_rows_with_no_window)
        else:
            case = case_with_rows(rng, Case.windowed, lambda case: case.can_walk)
        settings, strategy = random_settings(rng), "sliced" if is_sliced else "auto"
        tuning = replace(settings.tuning, marked_edges=0 if way == "marked" else 1000, small_bytes=1 << 20)
        memory = {"task_memory": rng.choice([400, 2 << 10])} if is_sliced else ROOMY
        graph = graph_of(source, case, replace(settings, tuning=tuning, **memory), strategy, tmp_path)
        listing = check(case, graph, strategy, rng)
        route = listing.trace.route
        assert route.placement is (Placement.SLICES if is_sliced else Placement.DRIVER), seed
        assert (Reducer.LATE_MATERIALISATION in route.reducers) == (way == "marked"), seed
        assert isinstance(listing, TableSource) == (source == "tables"), seed
        seen.update(rows=len(case.rows) > 1, cut=not is_sliced or listing.trace.details["slices"] > 1)
    assert min(seen.values()) > 1, seen


@pytest.mark.parametrize(
    ("step", "source"), [("hops", "tables"), ("roles", "tables"), ("core", "tables"), ("core", "blocks")]
)
def test_what_narrows_a_pattern_that_no_window_holds(tmp_path, step, source):
    """Each is also switched off, by its threshold."""
    on = {"hops": {"hop_rows": 0, "hop_gain": 1}, "roles": {"walked_cycle_edges": 0}, "core": {"core_edges": 0}}[step]
    taken = Counter()
    for seed in range(EXAMPLES // 12):
        rng = random.Random(f"{step} {seed}")
        if step == "core":
            case = case_with_rows(rng, windowed_with_a_negation, lambda case: case.mode != "induced")
        else:
            case = case_with_rows(rng, Case.random, lambda case: case.seeds or step == "roles")
        for switch, tuning in (("on", on), ("off", {})):
            settings = replace(random_settings(rng), **ROOMY, tuning=Tuning(rare_share=1, **tuning))
            listing = check(case, graph_of(source, case, settings, "auto", tmp_path), "auto", rng)
            route, reducer = listing.trace.route, Reducer.HOPS if step == "hops" else Reducer.LATE_MATERIALISATION
            is_taken = route.kernel is Kernel.JOIN if step == "roles" else reducer in route.reducers
            taken[switch] += is_taken and isinstance(listing, TableSource) == (source == "tables")
    assert taken["on"] > 1 and (step == "roles" or not taken["off"]), taken


def test_neighbour_lists_that_the_executors_make_of_a_table_s_rows(tmp_path):
    seen = Counter()
    for seed in range(EXAMPLES // 5):
        rng = random.Random(f"lists {seed}")
        case = case_with_rows(rng, Case.random, lambda case: case.mode != "induced" and not case.new_only)
        settings = replace(random_settings(rng), driver_memory=0, **({"task_memory": 400} if seed % 2 else ROOMY))
        graph = TableGraph(case.data, settings, tmp_path)
        trace = check(case, graph, "auto", rng).trace
        seen[trace.route.placement] += "neighbour_lists" in trace.details
    assert sum(seen.values()) > EXAMPLES // 20 and sum(map(bool, seen.values())) > 1, seen


@pytest.mark.parametrize("task_memory", [400, 1 << 20], ids=["in different batches", "in one batch"])
def test_ids_that_collide_are_noticed_on_their_way_to_neighbour_lists(tmp_path, task_memory):
    keying = Keying(True, 0, 8)
    a, b = next(pair for pair in combinations(map(str, range(99)), 2) if len({*keying.keys(pa.array(pair))}) == 1)
    pairs = [(a, "x"), *[("x", "y")] * 9, ("y", b)]
    edges = [{"src": src, "dst": dst, "label": None, "w": 0, "n": n, "day": 0} for n, (src, dst) in enumerate(pairs)]
    settings = Settings(driver_memory=0, task_memory=task_memory, tuning=Tuning(key_bits=8))
    graph = TableGraph(Data({"x": {"id": "x", "label": None, "w": 0}}, edges), settings, tmp_path)
    with pytest.raises(KeyCollision):
        graph.count("(a)-->(b)-->(c)-->(a)")


def windowed_with_a_negation(rng):
    return next(case for case in iter(lambda: Case.windowed(rng), None) if case.shape.negations and not case.new_only)


def trip_of(length, rng):
    """Along edges labelled X, between two ends that edges labelled Y lead to, from one owner or from two."""
    owner, directed = length + 1, rng.random() < 0.7
    other = rng.choice([owner, owner, owner + 1])
    steps = [Arrow(at, at + 1, labels=("X",), name=f"e{at}") for at in range(length)]
    return Shape(
        [None] * (other + 1), [*steps, Arrow(owner, 0, directed, ("Y",)), Arrow(other, length, directed, ("Y",))]
    )


def with_lone_owner(data):
    """It has one edge, and so cannot own both ends."""
    owned = next(iter(data.vertices))
    owner = {"id": "lone" if isinstance(owned, str) else 99, "label": None, "w": 0}
    edge = {"src": owner["id"], "dst": owned, "label": "Y", "n": len(data.edges), "w": None, "day": 0}
    return Data(data.vertices | {owner["id"]: owner}, [*data.edges, edge])


def in_time(row):
    times = [element["w"] for name, element in row.items() if name[0] == "e"]
    return None not in times and times == sorted(times) and times[-1] <= times[0] + 2


@pytest.mark.parametrize("source", ["blocks", "tables"])
def test_timeless_edges_do_not_void_a_window(tmp_path, source):
    seen = Counter()
    for seed in range(EXAMPLES // 6):
        rng = random.Random(seed)
        shapes, data = [trip_of(length, random.Random(seed)) for length in (1, 2)], random_data(rng)
        data, _ = planted(rng, replace(data, directed=True), shapes[0], "injective")
        data = with_lone_owner(planted(rng, data, shapes[1], "injective")[0])
        counts = [len(brute_force(data, shape, keep=in_time)) for shape in shapes]
        settings = replace(random_settings(rng), task_memory=rng.choice([400, 8 << 10, 8 << 10]))
        graph = TableGraph(data, settings, tmp_path) if source == "tables" else LocalGraph.of_data(data, settings)
        fixed, soon = shapes[1].text(), "e0.w <= e1.w AND e1.w <= e0.w + 2"
        step = "-[t:X*1..2 WHERE prev(t).w <= t.w AND t.w <= first(t).w + 2]->"
        path = shapes[0].text().replace("-[e0:X]->", step)
        for text, options, expected in ((fixed, {"where": soon}, counts[1]), (path, {}, sum(counts))):
            listing = graph.source(text, "sliced", **options)
            assert len(tuples(search(listing))) == expected, seed
            assert listing.trace.route.placement is Placement.SLICES or not expected, seed
            kept, _, gathered = listing.trace.details.get("timeless_edges", "").partition(" of ")
            seen.update(rows=expected > 0, narrowed=kept != gathered, cut=listing.trace.details.get("slices", 0) > 1)
    assert min(seen.values()) > 2, seen


def test_timeless_edges_whose_ids_collide_are_noticed(tmp_path):
    """Marking would take the two accounts for one, and lose the match."""
    keying = Keying(True, 0, 8)
    a, b = next(pair for pair in combinations(map(str, range(99)), 2) if len({*keying.keys(pa.array(pair))}) == 1)
    rows = [("c", a, "Y", None), ("c", b, "Y", None), (a, "x", "X", 1), ("x", b, "X", 2)]
    edges = [dict(zip(("src", "dst", "label", "w"), row), n=n, day=0) for n, row in enumerate(rows)]
    data = Data({id_: {"id": id_, "label": None, "w": 0} for id_ in (a, b, "c", "x")}, edges)
    graph = TableGraph(data, Settings(tuning=Tuning(key_bits=8, **ALWAYS_MARKING)), tmp_path)
    trip = "(c)-[:Y]->(a)-[s:X]->(x)-[t:X]->(b)<-[:Y]-(c)"
    with pytest.raises(KeyCollision):
        graph.count(trip, "sliced", where="s.w <= t.w AND t.w <= s.w + 2")
