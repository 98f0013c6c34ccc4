"""What each paper says that its algorithm does, and where it needed correcting. On the `driver` runtime."""

import random
from itertools import combinations, pairwise
from math import comb, perm

import networkx
import numpy as np
import pytest

from stwig_spark import Pattern
from stwig_spark.errors import UsageError
from stwig_spark.execution.search import search
from stwig_spark.planner.physical.decomposition import decompose
from stwig_spark.search import halving
from stwig_spark.settings import Settings
from stwig_spark.sources.generated.queries import depth_first_query, random_query
from stwig_spark.sources.generated.rmat import Rmat
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import owners_of
from stwig_spark.storage.blocks.layout import Block
from stwig_spark.tuning import Tuning
from tests.support.local import SEARCHES, LocalGraph, rmat, tuples

SQUARE = "(a)--(b)--(c)--(d)--(a)"


def analyzed(graph, pattern, strategy, **options):
    source = graph.source(pattern, strategy, counts=True, **options)
    source.trace.is_measured = True
    return search(source).total(None), source.trace


def test_the_worked_example_of_section_5_2():
    names, edges = "abcdef", ["db", "dc", "de", "df", "ca", "cf", "ba", "bf"]
    neighbours = [[names.index(edge.replace(name, "")) for edge in edges if name in edge] for name in names]
    found = [stwig.text(names) for stwig in decompose(neighbours, [10] * 6)]
    assert found[0] == "d: (b, c, e, f)"
    assert sorted(found[1:]) == ["b: (a, f)", "c: (a, f)"]


def test_theorem_4_drops_partitions_and_no_match():
    owners = owners_of(np.arange(400), 6)
    paths = [np.flatnonzero(owners == partition)[:5].tolist() for partition in range(6)]
    paths[0][2], paths[1][2] = paths[1][2], paths[0][2]
    labels = {vertex: label for path in paths for vertex, label in zip(path, "ABCDE")}
    graph = LocalGraph.of_pairs(
        [pair for path in paths for pair in pairwise(path)],
        labels,
        Settings(partitions=6, tuning=Tuning(refine_bytes=0)),
    )
    count, trace = analyzed(graph, "(a:A)--(b:B)--(c:C)--(d:D)--(e:E)", "stwig")
    other = next(stwig.root for stwig in trace.stwigs if stwig.root != trace.load_sets.head)
    assert [np.flatnonzero(row).tolist() for row in trace.load_sets.of(other)] == [[0, 1], [0, 1], [2], [3], [4], [5]]
    assert count == 6
    assert trace.load_bytes["refined"] <= trace.load_bytes["theorem_4"] < trace.load_bytes["no_pruning"] / 5


def test_bindings_refine_the_load_sets_where_theorem_4_cannot():
    count, trace = analyzed(
        rmat(2000, 6000, 4, partitions=8, tuning=Tuning(refine_bytes=0)), "(a:0)--(b:1)--(c:2)--(d:3)--(e:0)", "stwig"
    )
    assert count > 0
    assert trace.load_bytes["refined"] < trace.load_bytes["theorem_4"] * 0.7
    assert trace.load_bytes["theorem_4"] == trace.load_bytes["no_pruning"]


@pytest.mark.parametrize("strategy", SEARCHES)
@pytest.mark.slow
def test_large_symmetric_patterns_and_counts_past_64_bits(strategy):
    clique = ", ".join(f"(v{a})--(v{b})" for a, b in combinations(range(12), 2))
    graph = LocalGraph.of_pairs(list(combinations(range(14), 2))).with_indexes()
    assert graph.count(clique, strategy, unique=True) == comb(14, 12)
    assert graph.count(clique, strategy) == perm(14, 12)

    star = ", ".join(f"(hub)--(v{leaf})" for leaf in range(20))
    graph = LocalGraph.of_pairs([(0, leaf) for leaf in range(1, 501)]).with_indexes()
    assert graph.count(star, strategy, unique=True) == comb(500, 20) > 2**64
    assert graph.count(star, strategy) == perm(500, 20)
    assert graph.count(star, strategy, mode="homomorphic") == 500**20 + 500


@pytest.mark.parametrize("strategy", SEARCHES)
def test_a_pattern_of_64_vertices(strategy):
    graph = LocalGraph.of_pairs([(n, (n + 1) % 100) for n in range(100)]).with_indexes()
    assert graph.count("--".join(f"(v{n})" for n in range(64)), strategy) == 200


def test_blocks_take_at_most_32_bytes_an_edge_and_32_a_vertex():
    assert rmat(20_000, 160_000, 100).built.summary.size <= 32 * (160_000 + 20_000)


def test_auto_never_picks_what_cannot_fit():
    roomy, tight = rmat(3000, 40_000), rmat(3000, 40_000, task_memory=256 << 10)
    count, trace = analyzed(roomy, SQUARE, "auto")
    assert trace.route.strategy == "replicated"
    assert analyzed(tight, "(a)--(b)--(c)", "auto")[1].route.strategy in ("stwig", "colours")
    found, trace = analyzed(tight, SQUARE, "auto")
    assert (found, trace.route.strategy) == (count, "colours")
    with pytest.raises(UsageError, match="needs a task_memory of up to"):
        tight.count(SQUARE, "replicated")


def test_psgl_keeps_to_its_budget_by_rounds_and_names_the_least_that_would_do():
    expected = rmat(200, 1500).count(SQUARE)
    with pytest.raises(UsageError, match=r"at least '\d+k'") as caught:
        rmat(200, 1500, task_memory=1000).count(SQUARE, "psgl")
    least = int(str(caught.value).split("'")[3].removesuffix("k")) << 10
    count, trace = analyzed(rmat(200, 1500, task_memory=least), SQUARE, "psgl")
    assert count == expected
    assert trace.details["rounds"] > 1


def test_the_bloom_filter_only_prunes():
    def sent(bits):
        count, trace = analyzed(
            rmat(1000, 12_000, tuning=Tuning(bloom_bits_per_edge=bits)), "(a)--(b)--(c)--(a)", "psgl"
        )
        return count, sum(step.bytes_sent or 0 for step in trace.supersteps)

    (count, little), (same, much) = sent(16), sent(0.01)
    assert count == same > 0
    assert little < much / 2


def test_signatures_may_count_too_many_but_never_too_few():
    graph = rmat(300, 900, 5).with_indexes(radius=3)
    runtime, blocks = (
        graph.built.runtime,
        [Block.read(data) for data in graph.built.runtime.contents[graph.built.blocks[0]]],
    )
    around = {
        key: set(block.neighbours[start:end].tolist())
        for block in blocks
        for key, start, end in zip(block.keys.tolist(), block.offsets, block.offsets[1:])
    }
    for block, data in zip(blocks, runtime.contents[graph.built.indexes["spath"].parts]):
        totals = container.unpack(data)["signatures"].sum(axis=2)
        for at, key in enumerate(block.keys.tolist()):
            near = {key}
            for hop in range(3):
                near = near.union(*map(around.get, near))
                assert totals[hop, at] >= len(near) - 1
            assert totals[0, at] == len(around[key])


def test_summa_keeps_the_match_that_its_published_upper_bound_loses():
    """The paper takes the way through a tree's root as two vertices' distance, and prunes a pair that is too far."""
    ring = [(n, (n + 1) % 9) for n in range(9)]
    graph = LocalGraph.of_pairs(ring, dict.fromkeys(range(9), "-") | {4: "A", 5: "B"}, Settings(partitions=1))
    built = graph.with_indexes().built
    block = Block.read(built.runtime.contents[built.blocks[0]][0])
    depths = container.unpack(built.runtime.contents[built.indexes["summa"].parts][0])["depths"]
    upper_bound = int(depths[block.locate(np.array([4, 5]))].sum())
    assert upper_bound == 8
    assert graph.count("(a:A)--(b:B)", "summa") == 1


def test_indexes_say_what_they_pruned():
    graph, pattern = rmat(3000, 15_000, 24).with_indexes(), "(a:1)--(b:2), (a)--(c:3), (a)--(d:4)"
    count, trace = analyzed(graph, pattern, "spath")
    assert trace.details["spath_candidates"]["after"] * 3 < trace.details["spath_candidates"]["before"]
    same, trace = analyzed(graph, pattern, "summa")
    assert trace.details["summa_anchors"]["by triples"] * 3 < trace.details["summa_anchors"]["by label"]
    assert count == same == graph.count(pattern) > 0


def test_the_generators_are_seeded_and_depth_first_queries_have_a_match():
    assert (
        Rmat(1000, 5000, seed=1).edge_chunk(0)
        == Rmat(1000, 5000, seed=1).edge_chunk(0)
        != Rmat(1000, 5000).edge_chunk(0)
    )
    labels = {n: str(n % 7) for n in range(50)}
    pairs = [(n, (n * step + 1) % 50) for n in range(50) for step in (1, 3) if n != (n * step + 1) % 50]

    def neighbours(vertex):
        return {sum(pair) - vertex: labels[sum(pair) - vertex] for pair in pairs if vertex in pair}

    query = depth_first_query(random.Random(1), labels, neighbours, 8)
    assert len(query.vertices) == 8
    assert LocalGraph.of_pairs(pairs, labels).count(query) > 0
    query = Pattern.parse(str(random_query(random.Random(1), "XY", 10, 20)))
    assert (len(query.vertices), len(query.edges)) == (10, 20)


@pytest.mark.parametrize("winner", [0, 3, -1])
def test_every_order_that_is_tried_gives_the_same_count(monkeypatch, winner):
    graph, tried, least_work = rmat(300, 900), [], halving.least_work
    pattern = "(a)--(b)--(c)--(a)--(d)--(e)--(f)--(a), (e)--(g)"
    monkeypatch.setattr(halving, "SLOW_WORK", 0)
    monkeypatch.setattr(halving, "least_work", lambda *arguments: tried.append(least_work(*arguments)) or winner)
    assert graph.count(pattern, "replicated", unique=True) == graph.count(pattern, "psgl", unique=True) > 0
    assert len(tried) == 1


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_backjumping_and_nogoods_lose_nothing_in_long_patterns(seed):
    rng = random.Random(seed)
    data = networkx.gnm_random_graph(16, 30, seed)
    pattern = random_query(rng, [None], 8, rng.randint(8, 11))
    shape = networkx.Graph((edge.source, edge.target) for edge in pattern.edges)
    expected = sum(1 for _ in networkx.isomorphism.GraphMatcher(data, shape).subgraph_monomorphisms_iter())
    graph = LocalGraph.of_pairs(list(data.edges))
    assert graph.count(pattern, "replicated") == len(tuples(search(graph.source(pattern, "stwig")))) == expected
