"""From seeds and rare rows, hop by hop: each pass over the tables reads the edges at the keys of the last."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.reducers.expansion import Expansion
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.hops import Hop, next_hops
from stwig_spark.search.slices import EdgeRows, both_ways, has_role
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.request import Role, ScanRequest
from stwig_spark.storage.blocks.arrays import KeyMasks, distinct, joined
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet


def _roles(source: TableSource, hop: Hop) -> list[Role]:
    return [one for one in source.roles(Side.EDGE) if one.bit & both_ways(hop.edge.number)]


def _gathered(
    source: TableSource, roles: Sequence[Role], bindings: Bindings, columns: tuple[int, ...] = ()
) -> Sequence[Any] | None:
    request = ScanRequest(Side.EDGE, roles, columns, bindings, most_bytes=source.budget.driver_table_rows)
    return source.gather([request])[0]


def _at(pieces: Sequence[EdgeRows], roles: Sequence[Role], vertex: int) -> Iterator[tuple[EdgeRows, int, np.ndarray]]:
    """Each piece with an end at which some of its rows have this pattern vertex, and flags for those."""
    for one in roles:
        yield from ((piece, one.ends.index(vertex), has_role(piece, one.bit)) for piece in pieces)


def _keys(pieces: Sequence[EdgeRows], roles: Sequence[Role], vertex: int) -> np.ndarray:
    return distinct(
        joined((piece.sources, piece.targets)[end][rows] for piece, end, rows in _at(pieces, roles, vertex))
    )


def _one_step(source: TableSource, bindings: Bindings, hops: Sequence[Hop]) -> Bindings | None:
    """All in one pass. Few ids come as text too, so that the next pass can skip files by them."""
    rows = source.statistics(bindings).edge_rows
    are_few = sum(rows[hop.edge.number] for hop in hops) <= source.tuning.named_hop_rows
    names = source.id_check.names[:2] if are_few else ()
    if (pieces := _gathered(source, [one for hop in hops for one in _roles(source, hop)], bindings, names)) is None:
        return None
    for hop in hops:
        roles, ends = _roles(source, hop), hop.edge.ends
        count = sum(int(flags.sum()) for _, _, flags in _at(pieces, roles, ends[0]))
        bindings = replace(bindings, edges_seen={**bindings.edges_seen, hop.edge.number: count})
        bindings = source.narrow(bindings, {end: source.with_null_end(_keys(pieces, roles, end)) for end in ends})
        for vertex in ends if are_few else ():
            found = _at(pieces, roles, vertex) if names else ()
            texts = [piece.table[column_name(names[end])].filter(flags) for piece, end, flags in found if piece.table]
            chunks = (chunk.cast(pa.large_binary()) for text in texts for chunk in text.chunks)
            bindings = source.with_ids(bindings, vertex, pa.chunked_array(chunks, pa.large_binary()))
    return bindings


def _repeatedly(source: TableSource, bindings: Bindings, hop: Hop) -> Bindings:
    """As it was, if the neighbourhood is too wide, or has no bound and is too deep."""
    assert hop.near is not None and hop.start is not None and hop.end is not None
    tuning, roles, far = source.tuning, _roles(source, hop), hop.edge.other(hop.near)
    expansion, keys = Expansion[None](tuning.binding_keys / 4), bindings.keys(hop.start)
    for step in range(tuning.expansion_hops + 1 if keys is not None else 0):
        assert keys is not None
        if not expansion.advance({None: [KeyMasks(keys, np.ones((len(keys), 1), np.int64))]}):
            break
        reached = source.with_null_end(expansion.reached[None].keys)
        if not expansion.frontiers or step == hop.most_steps:
            return source.narrow(bindings, dict.fromkeys((hop.near, far, hop.end), reached))
        if step + 1 == hop.most_steps and source.query.paths and len(source.query.paths.legs) == 1:
            return source.narrow(bindings, {hop.near: reached})  # the search's own pass takes the last step
        frontier = Bindings({hop.near: KeySet(source.with_null_end(expansion.frontiers[None].keys))})
        if (pieces := _gathered(source, roles, frontier)) is None:
            break
        keys = _keys(pieces, roles, far)
    return bindings


def follow_hops(source: TableSource, bindings: Bindings) -> Bindings:
    taken: list[int] = []
    while hops := next_hops(source.query, source.statistics(bindings).edge_rows, bindings, source.tuning, taken):
        hops = [hop for hop in hops if hop.near is None] or hops[:1]
        taken += [hop.edge.number for hop in hops]
        if hops[0].near is not None:
            bindings = _repeatedly(source, bindings, hops[0])
        elif (narrowed := _one_step(source, bindings, hops)) is None:
            break
        else:
            bindings = narrowed
    return bindings
