"""Gathered rows as blocks on the driver, with their roles for labels, so that Generic Join can search them.

It counts by arithmetic and tests negations, as the edge walk does not. The keys stay as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.planner.lowering import query_by_labels
from stwig_spark.planner.physical.estimates import GraphStatistics
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.slices import Slice, SliceRows, has_role, role
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import MatchSource, NoRows
from stwig_spark.storage.blocks.arrays import KeyTable
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.blocks.segments import BuiltGraph, NewRows, add_segment
from stwig_spark.storage.blocks.selection import LabelCodes


def _vertex_roles(source: MatchSource, data: Slice) -> np.ndarray:
    """An edge that goes either way is one label, so its ends must say which way round each row may be taken."""
    roles = np.full(len(data.keys), (1 << len(source.query.vertices)) - 1 & ~source.recorded)
    roles |= data.vertex_roles & source.recorded if source.recorded else 0
    for edge in (edge for edge in source.query.positive_edges if edge.goes_either_way):
        ways = [has_role(data.edges, role(edge.number, backward)) for backward in (False, True)]
        for vertex, ends in zip(edge.ends, [(data.sources, data.targets), (data.targets, data.sources)]):
            is_at_edge = np.zeros(len(roles), bool)
            is_at_edge[ends[0][ways[0]]] = is_at_edge[ends[1][ways[1]]] = True
            roles[~is_at_edge] &= ~(1 << vertex)
    return roles


def _rows(roles: np.ndarray, table: pa.Table | None, **ids: np.ndarray) -> tuple[NewRows, list[int]]:
    """With the roles that each label stands for."""
    numbers = (kinds := KeyTable(len(roles))).add(roles)
    columns = {**ids, "label": pa.array(kinds.keys).cast(pa.string()).take(numbers), "digest": np.zeros_like(roles)}
    columns |= {name: table[name] for name in table.column_names} if table else {}
    return NewRows(pa.table(columns), len(roles), 0), kinds.keys.tolist()


def _codes(kinds: Sequence[int], bits: int) -> LabelCodes:
    codes = tuple(code for code, roles in enumerate(kinds, 1) if roles & bits)
    return None if len(codes) == len(kinds) else codes


def role_graph(source: MatchSource, rows: SliceRows, space: Workspace) -> BlockSource:
    edges, match = rows.edges, source.match
    if not len(edges) or (source.recorded and not len(rows.vertices)):
        raise NoRows
    data = Slice.of(edges, rows.vertices if source.recorded else None, space)
    attributes = data.vertex_table and data.vertex_table.take(data.vertex_rows)
    vertices, vertex_kinds = _rows(_vertex_roles(source, data), attributes, id=data.keys)
    ends = {"src": edges.sources, "dst": edges.targets, "tie_breaker": np.arange(len(edges))}
    arrows, edge_kinds = _rows(np.broadcast_to(edges.roles, len(edges)).astype(np.int64), edges.table, **ends)
    vertex_labels, edge_labels = (tuple(map(str, kinds)) for kinds in (vertex_kinds, edge_kinds))
    empty = BuiltGraph(DriverRuntime(source.runtime.settings), Layout(1), vertex_labels, edge_labels)
    graph, _ = add_segment(empty, vertices, arrows, None)

    def codes(element: Vertex | Edge | Negation) -> LabelCodes:
        if isinstance(element, Vertex):  # a negation's free end, of which its rows' role says all
            return None
        return _codes(edge_kinds, sum(map(partial(role, match.pattern.arrows.index(element)), (False, True))))

    query = query_by_labels(match, [_codes(vertex_kinds, 1 << at) for at in range(len(match.pattern.vertices))], codes)
    return BlockSource(graph, GraphStatistics(graph.summary), match, query, Conditions({}, {}, []), source.trace)
