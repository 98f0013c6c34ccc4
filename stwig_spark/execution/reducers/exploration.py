"""STwig exploration (Sun et al., section 4.2): each superstep narrows the bindings for the next.

Keys that are too many for the driver go to their owners, and each owner returns a piece of a Bloom filter, which takes
a byte and a half for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings, Explored
from stwig_spark.planner.physical.decomposition import STwig, decompose
from stwig_spark.planner.physical.load_sets import label_pairs
from stwig_spark.planner.physical.spath import cover_with_paths, join_order, stwigs_in_order
from stwig_spark.runtime.stages import Stage, Task
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.arrays import among, distinct, joined, owners_of, rows_by_group, union_of
from stwig_spark.storage.blocks.partition import ScanOptions
from stwig_spark.storage.blocks.runtime_filters import BITS_PER_KEY, BloomFilter, filter_piece

Finder = Callable[[PartitionReader], Mapping[int, np.ndarray]]  # a partition's keys for some pattern vertices
_MOST_WORDS = 16 << 20  # 128 MiB; past 90 million keys, more of the others pass


def _to_owners(find: Finder, vertices: Sequence[int], reader: PartitionReader) -> Iterator[tuple[int, Any]]:
    found, partitions = find(reader), reader.partitions
    for vertex in vertices:
        for owner, rows in rows_by_group(owners_of(found[vertex], partitions), partitions):
            yield owner, (vertex, found[vertex][rows])


def _pieces(words: Mapping[int, int], partitions: int, task: Task) -> list[BloomFilter]:
    owned = (
        distinct(joined(keys for its_vertex, keys in task.shuffle_input if its_vertex == vertex)) for vertex in words
    )
    return [
        BloomFilter(filter_piece(keys, size, task.partition, partitions), len(keys))
        for keys, size in zip(owned, words.values())
    ]


def narrow_by_filters(
    source: BlockSource, bindings: Bindings, find: Finder, counts: Mapping[int, int], *uses: Any
) -> Bindings:
    """`counts` has the vertices whose keys were too many to send, each with how many `find` gives in all."""
    sizes, partitions = source.estimate(bindings).candidates, source.partitions
    words = {
        vertex: min(count * BITS_PER_KEY // 64, _MOST_WORDS) // partitions + 1
        for vertex, count in counts.items()
        if bindings.keys(vertex) is None and count <= source.tuning.bloom_share * sizes[vertex]
    }
    if not words:
        return bindings
    sending = source.stage(partial(_to_owners, find, list(words)), bindings, *uses)
    with source.trace.timed(name := "filter large bindings"):
        found = source.runtime.collect(name, Stage(partial(_pieces, words, partitions), partitions, (), (sending,)))
    filters = {
        vertex: BloomFilter(joined(piece.words for piece in pieces), sum(piece.size for piece in pieces))
        for vertex, pieces in zip(words, zip(*found))
    }
    source.trace.amend(bytes_sent=sum(bloom.words.nbytes for bloom in filters.values()))
    for vertex, new in filters.items():
        bindings = bindings.with_filter(vertex, new)
    return source.narrow(bindings, {})


class _STwigMatches(NamedTuple):
    keys: dict[int, np.ndarray | None]  # per pattern vertex; None if there are too many to send
    counts: dict[int, int]  # and how many those are
    edges: dict[int, int]  # per pattern edge


class _Report(NamedTuple):
    matches: list[_STwigMatches]
    neighbour_partitions: np.ndarray | None


def _explored(stwig: STwig, reader: PartitionReader) -> tuple[dict[int, np.ndarray], dict[int, int]]:
    """Sorted keys per pattern vertex, and the number of data edges per pattern edge."""
    query, roots = reader.query, reader.roots(stwig.root)
    labels, relations = query.vertices[stwig.root].labels, {}
    for edge in stwig.edges(query):
        parallel = edge.element is not None or query.delta_filter is not None
        options = ScanOptions(columns=() if parallel else None)
        relations[edge] = list(reader.partition.edges(labels, roots, edge.test, reader.leaves(edge.target), options))
        roots = distinct(joined(relation.roots for relation in relations[edge]))
    roots = roots if relations and roots is not None else np.sort(reader.candidates(stwig.root))
    found, edges = {stwig.root: roots}, {}
    for edge, pieces in relations.items():
        reached = joined(piece.leaves[np.repeat(among(piece.roots, roots), piece.counts)] for piece in pieces)
        edges[edge.number], reached = len(reached), distinct(reached)
        found[edge.target] = reached[among(reached, found[edge.target])] if edge.target in found else reached
    return found, edges


def _match_stwig(reader: PartitionReader, stwig: STwig, most_keys: int) -> _STwigMatches:
    found, edges = _explored(stwig, reader)
    keys = {vertex: keys if len(keys) <= most_keys else None for vertex, keys in found.items()}
    return _STwigMatches(keys, {vertex: len(keys) for vertex, keys in found.items()}, edges)


def _keys_found(stwig: STwig, reader: PartitionReader) -> dict[int, np.ndarray]:
    return _explored(stwig, reader)[0]


def neighbour_partitions(reader: PartitionReader) -> np.ndarray:
    """This partition's row of the cluster graph."""
    return reader.partition.neighbour_partitions(label_pairs(reader.query))


def _match_stwigs(stwigs: Sequence[STwig], most_keys: int, is_first: bool, reader: PartitionReader) -> _Report:
    matches = [_match_stwig(reader, stwig, most_keys) for stwig in stwigs]
    return _Report(matches, neighbour_partitions(reader) if is_first else None)


def _fused(source: BlockSource, bindings: Bindings, stwigs: Sequence[STwig]) -> Sequence[STwig]:
    """The first STwig and those that share its Spark job, because they would gain too little by waiting."""
    estimates = source.estimate(bindings)
    for at, stwig in enumerate(stwigs[1:], 1):
        share = estimates.candidates[stwig.root] / max(estimates.labelled[stwig.root], 1)
        size = 8 * share * sum(map(estimates.edges, stwig.edges(source.query)))
        unaffected = share < 1 and not any(stwig.root in earlier.leaves for earlier in stwigs[:at])
        if size >= source.tuning.fuse_bytes * (8 if unaffected else 1):
            return stwigs[:at]
    return stwigs


def _narrowed(source: BlockSource, bindings: Bindings, stwigs: Sequence[STwig], reports: Sequence[_Report]) -> Bindings:
    every = [matches for report in reports for matches in report.matches]
    sent = sum(keys.nbytes for matches in every for keys in matches.keys.values() if keys is not None)
    # A result is factorised: a root, and one list per leaf.
    results = sum(match.counts[stwig.root] for report in reports for stwig, match in zip(stwigs, report.matches))
    source.trace.amend(results=results, bytes_sent=sent)
    for stwig, parts in zip(stwigs, zip(*(report.matches for report in reports))):
        seen = {number: sum(part.edges[number] for part in parts) for number in parts[0].edges}
        found = {vertex: union_of([part.keys[vertex] for part in parts]) for vertex in parts[0].keys}
        bindings = source.narrow(replace(bindings, edges_seen={**bindings.edges_seen, **seen}), found)
        large = {vertex: sum(part.counts[vertex] for part in parts) for vertex, keys in found.items() if keys is None}
        bindings = narrow_by_filters(source, bindings, partial(_keys_found, stwig), large)
    return bindings


def stwigs_of(source: BlockSource, bindings: Bindings) -> tuple[Sequence[STwig], list[int] | None]:
    """In the order of Algorithm 2; or, with the order of the join, along SPath's paths."""
    query, sizes, order = source.query, source.estimate(bindings).candidates, None
    if source.strategy == "spath":
        cover = cover_with_paths(query, sizes, source.graph.indexes["spath"].details["radius"])
        source.trace.note(paths=[[query.names[vertex] for vertex in path] for path in cover])
        order = join_order(cover, sizes)
    source.trace.stwigs = stwigs = stwigs_in_order(query, order) if order else decompose(query.neighbours, sizes)
    return stwigs, order


def explore(source: BlockSource, bindings: Bindings) -> Bindings:
    """The first superstep looks up the cluster graph on the way."""
    (stwigs, order), done = stwigs_of(source, bindings), 0
    while done < len(stwigs):
        fused = _fused(source, bindings, stwigs[done:])
        numbers = f"{done + 1}" + (f"-{done + len(fused)}" if len(fused) > 1 else "")
        step = partial(_match_stwigs, fused, source.keys_per_partition, not done)
        reports = source.superstep(f"explore {numbers}/{len(stwigs)}", step, bindings)
        if not done:
            cluster_graph = np.array([report.neighbour_partitions for report in reports])
        bindings, done = _narrowed(source, bindings, fused, reports), done + len(fused)
    return replace(bindings, explored=Explored(stwigs, cluster_graph, order))
