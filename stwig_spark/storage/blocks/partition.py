"""Reading one partition across its segments."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.kernels.explore import LeafFilter, rank_parallel_edges, select_half_edges
from stwig_spark.storage.blocks.arrays import NO_KEYS, among, distinct, joined, joined_tables, writable
from stwig_spark.storage.blocks.layout import IN, Block, Layout, column_name, label_fold
from stwig_spark.storage.blocks.runtime_filters import BloomFilter
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes, LeafSet, Records, Relation, VertexTest

Bitmaps = Mapping[tuple[int, int, int], np.ndarray]  # (filter, segment, partition): a bit per vertex or half-edge
_NO_BITS, _NO_SLOTS = np.zeros(0, np.uint8), np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Seeds:
    keys: np.ndarray  # sorted
    names: pa.Array | None = None  # with hashed ids, since another vertex may have a seed's key

    def __eq__(self, other: object) -> bool:
        """By value: equal seeds keep a symmetry, and a question that is bound again selects the same rows."""
        return isinstance(other, Seeds) and np.array_equal(self.keys, other.keys) and self.names == other.names

    def __and__(self, other: Seeds) -> Seeds:
        """Its names may then be too many."""
        return Seeds(self.keys[among(self.keys, other.keys)], self.names)

    def __hash__(self) -> int:
        return hash(self.keys[:8].tobytes())


@dataclass(frozen=True)
class ScanOptions:
    """What a relation holds beyond its pairs of vertices."""

    columns: tuple[int, ...] | None = None  # of each edge row; None when the edges are not told apart
    delta_filter: int | None = None  # to flag the delta edges by
    upward: bool = False  # each pair only from its lesser key


def _bits(bitmap: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return (bitmap[positions >> 3] >> (positions & 7) & 1).astype(bool)


def _has(codes: np.ndarray, wanted: tuple[int, ...]) -> np.ndarray:
    return codes == wanted[0] if len(wanted) == 1 else np.isin(codes, wanted)


def allowed_tags(block: Block, test: EdgeTest) -> np.ndarray:
    allowed = block.tag_table[0] & test.directions != 0
    for row, labels in ((1, test.labels), (2, test.far_labels)):
        if labels is not None:
            allowed &= _has(block.tag_table[row], labels)
    return allowed


@dataclass(frozen=True)
class Partition:
    number: int
    layout: Layout
    blocks: Sequence[Block]
    bitmaps: Bitmaps = field(default_factory=dict)
    seeds: Sequence[Seeds] = ()

    def _bitmap(self, number: int | None, segment: int, size: int) -> np.ndarray | None:
        """None if nothing here passes. Trailing zeros did not travel."""
        bits = None if number is None else self.bitmaps.get((number, segment, self.number))
        return None if bits is None else np.pad(bits, (0, size // 8 + 1 - len(bits)))

    def _owned(self, labels: LabelCodes, keys: np.ndarray | None) -> Iterator[tuple[int, Block, np.ndarray]]:
        for segment, block in enumerate(self.blocks):
            positions = block.select(labels, keys)
            yield segment, block, positions[block.owned[positions]]

    def vertices(self, test: VertexTest, keys: np.ndarray | None) -> np.ndarray:
        """The keys, among those given, of this partition's vertices that pass the whole test."""
        seeds = None if test.seeds is None else self.seeds[test.seeds]
        if seeds is not None:
            keys = seeds.keys if keys is None else keys[among(keys, seeds.keys)]
        found = []
        for segment, block, positions in self._owned(test.labels, keys):
            if test.filter is not None:
                bitmap = self._bitmap(test.filter, segment, len(block.keys))
                positions = positions[:0] if bitmap is None else positions[_bits(bitmap, positions)]
            if test.stand_ins is not None:
                positions = positions[~block.lacks_row[positions] | np.isin(block.labels[positions], test.stand_ins)]
            if seeds is not None and seeds.names is not None and block.names is not None:
                positions = positions[writable(pc.is_in(block.names["name"].take(positions), seeds.names), bool)]
            found.append(block.keys[positions])
        passing = joined(found)
        for negated in test.negated_edges:
            having = distinct(joined(relation.roots for relation in self.edges(None, passing, negated)))
            passing = passing[~among(passing, having)]
        return passing

    def records(self, labels: LabelCodes, keys: np.ndarray | None, columns: tuple[int, ...]) -> Records:
        owned = [(block, positions) for _, block, positions in self._owned(labels, keys) if len(positions)]
        tables = (self.vertex_rows(block, positions, columns) for block, positions in owned if columns)
        return Records(joined(block.keys[positions] for block, positions in owned), joined_tables(tables))

    def vertex_rows(self, block: Block, positions: np.ndarray, columns: Sequence[int]) -> pa.Table:
        derived = {}
        if self.layout.id_column and self.layout.id_column[0] in columns:
            number, kind = self.layout.id_column
            ids = pa.array(block.keys[positions]) if block.names is None else block.names["name"].take(positions)
            derived[number] = ids.cast(pa.type_for_alias(kind))
        return _rows(block.vertex_table, positions, columns, derived)

    def edge_rows(self, block: Block, roots: np.ndarray, chosen: np.ndarray, columns: Sequence[int]) -> pa.Table:
        derived = {}
        for end, (number, kind) in enumerate(self.layout.end_columns):
            if number in columns:
                is_far = (block.tag_table[0, block.tags[chosen]] == IN) != end
                keys = np.where(is_far, block.neighbours[chosen], block.keys[roots])
                derived[number] = pa.array(keys).cast(pa.type_for_alias(kind))
        return _rows(block.edge_table, chosen, columns, derived)

    def half_edges(
        self,
        segment: int,
        roots: np.ndarray,
        test: EdgeTest,
        leaves: LeafSet | BloomFilter | None = None,
        parallel: bool = True,
        upward: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many half-edges of each root pass, and their positions."""
        block = self.blocks[segment]
        allowed = allowed_tags(block, test)
        bitmap = _NO_BITS if test.filter is None else self._bitmap(test.filter, segment, len(block.tags))
        if bitmap is not None and block.live is not None:
            bitmap = bitmap & block.live if len(bitmap) else block.live
        counts = np.zeros(len(roots), np.int32)
        if bitmap is None or not len(roots) or not allowed.any():
            return counts, NO_KEYS
        words, leaves = (leaves.words, None) if isinstance(leaves, BloomFilter) else (NO_KEYS, leaves)
        slots, known = (leaves.table.slots, leaves.table.known) if leaves else (_NO_SLOTS, NO_KEYS)
        marks = (NO_KEYS, NO_KEYS)
        if leaves and leaves.leaf_marks is not None and leaves.root_marks is not None:
            marks = (leaves.leaf_marks, leaves.root_marks[leaves.table.find(block.keys[roots])])
        chosen = np.empty(int((block.offsets[roots + 1] - block.offsets[roots]).sum()), np.int64)
        leaf_filter = LeafFilter(allowed, bitmap, slots, known, *marks, words, parallel, upward)
        return counts, chosen[: select_half_edges(block.half_edges, roots, leaf_filter, counts, chosen)]

    def edges(
        self,
        labels: LabelCodes,
        keys: np.ndarray | None,
        test: EdgeTest,
        leaves: LeafSet | BloomFilter | None = None,
        options: ScanOptions = ScanOptions(),
    ) -> Iterator[Relation]:
        """A relation from each segment that has edges from these roots."""
        for segment, block in enumerate(self.blocks):
            roots = block.select(labels, keys)
            delta = self._bitmap(options.delta_filter, segment, len(block.tags))
            parallel = options.columns is not None or delta is not None
            counts, chosen = self.half_edges(segment, roots, test, leaves, parallel, options.upward)
            if not len(chosen):
                continue
            roots, counts = roots[counts > 0], counts[counts > 0]
            serials = table = None
            if options.columns is not None:
                each_root = np.repeat(roots, counts)
                serials = serials_of(block, segment, each_root, chosen)
                table = self.edge_rows(block, each_root, chosen, options.columns) if options.columns else None
            in_delta = None if delta is None else _bits(delta, chosen)
            yield Relation(block.keys[roots], counts, block.neighbours[chosen], serials, in_delta, table)

    def neighbour_partitions(self, pairs: Sequence[tuple[LabelCodes, LabelCodes]]) -> np.ndarray:
        """Which partitions this one has an edge to, with one of these pairs of source and target labels."""
        count, fold = self.layout.partitions, label_fold(self.layout.partitions)
        reached = np.zeros(count, bool)
        for block in self.blocks:
            for sources, targets in pairs:
                codes = block.label_pairs
                if sources is not None:
                    firsts = np.array(sources, np.uint32) % fold * fold * count
                    bounds = zip(
                        np.searchsorted(codes, firsts), np.searchsorted(codes, firsts + (fold * count - 1), "right")
                    )
                    codes = joined((codes[start:end] for start, end in bounds), np.uint32)
                if targets is not None:
                    codes = codes[np.isin(codes // count % fold, np.array(targets, np.int64) % fold)]
                reached[codes % count] = True
        return reached


def _rows(
    table: pa.Table | None, positions: np.ndarray, columns: Sequence[int], derived: dict[int, pa.Array]
) -> pa.Table:
    stored = (
        {} if table is None else {number: table[column_name(number)] for number in columns if number not in derived}
    )
    return pa.table(
        {
            column_name(number): derived[number] if number in derived else stored[number].take(positions)
            for number in columns
        }
    )


def serials_of(block: Block, segment: int, roots: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Label, direction from the lesser key, segment, and rank among the edges alike in all that."""
    ranks = np.empty(len(chosen), np.int64)
    rank_parallel_edges(block.half_edges, roots, chosen, ranks)
    directions, labels = block.tag_table[:2, block.tags[chosen]].astype(np.int64)
    downward = (directions == IN) != (block.neighbours[chosen] < block.keys[roots])
    return ((labels << 1 | downward) << 8 | segment) << 31 | ranks
