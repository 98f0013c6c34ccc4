"""From what a path search has found to Arrow columns, of which those of repeated elements are lists."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.path_program import Found
from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.labels import Labels
from stwig_spark.language.symmetry import Shape, drawn, full_chain
from stwig_spark.planner.physical.query import IN_DELTA, LENGTH, ROUTE, Paths
from stwig_spark.planner.physical.sinks import Matches, Output, Rows, Sink
from stwig_spark.search.output import Decoder, canonical_name, least_image
from stwig_spark.search.paths.compiling import IS_NEW
from stwig_spark.search.paths.itineraries import Itinerary
from stwig_spark.search.paths.scheduling import frame_offset
from stwig_spark.storage.blocks.arrays import spans

_VERTICES_PER_BLOCK = 1 << 12


def _common(one: Labels, other: Labels) -> Labels:
    return one or other if None in (one, other) else tuple(sorted(set(one or ()) & set(other or ())))


def _spelled_out(paths: Paths, itinerary: Itinerary, lengths: list[int]) -> tuple[Shape, list[int], list[int]]:
    """The fixed pattern in which each move has so many edges; and the frames of its vertices and its named edges."""
    pattern, base = paths.pattern, 0
    frame_of: dict[int, int] = {}  # per slot
    mentions: dict[int, list[int]] = {}  # per frame, the pattern's vertices that it stands for
    edges: list[tuple[Edge, int, int, int]] = []
    for move, length in zip(itinerary.moves, lengths):
        mentions.setdefault(frame_of.setdefault(move.far, base + length), []).extend(itinerary.members(move.far))
        if move.leg:
            way = 1 if move.forward else -1
            vertices, numbers = move.leg.vertices[::way], move.leg.edges[::way]
            frames = [frame_of[move.near], *range(base + 1, base + length), frame_of[move.far]]
            for step, (near, far) in enumerate(pairwise(frames)):
                phase = step % len(numbers)
                mentions.setdefault(near, []).append(vertices[phase])
                mentions.setdefault(far, []).append(vertices[phase + 1])
                edge = pattern.edges[numbers[phase]]
                source, target = (near, far) if move.forward != edge.written_backwards else (far, near)
                edges.append((edge, source, target, base + step + 1))
        base += length + 1
    number = {frame: at for at, frame in enumerate(mentions)}
    outer = {vertex: number[frame_of[slot]] for vertex, slot in itinerary.slots.items()}
    arrows: list[Edge | Negation] = [replace(edge, source=number[x], target=number[y]) for edge, x, y, _ in edges]
    for no in pattern.negations:
        first, second = (outer[end] if isinstance(end, int) else end for end in (no.source, no.target))
        arrows.append(replace(no, source=first, target=second))
    labels = (reduce(_common, (pattern.vertices[at].labels for at in mention)) for mention in mentions.values())
    shape = Shape.of(
        *drawn([Vertex(labels=label) for label in labels], arrows, None if paths.fixed is None else outer[paths.fixed])
    )
    return shape, list(mentions), [frame for edge, _, _, frame in edges if edge.name]


def occurrences(paths: Paths, itinerary: Itinerary, decoder: Decoder, found: Found, filled: int) -> pa.Array:
    """A list for each row: its itinerary, its lengths, and its least image."""
    starts = found.starts[:, :filled]
    choices, choice_of = np.unique(np.diff(starts, axis=0).T - 1, axis=0, return_inverse=True)
    pieces, members = [], []
    for number, lengths in enumerate(choices.tolist()):
        members.append(np.flatnonzero(choice_of.ravel() == number))
        shape, vertex_frames, edge_frames = _spelled_out(paths, itinerary, lengths)
        lines = [decoder.keys[found.trail[p.VERTEX, starts[0, members[-1]] + frame]] for frame in vertex_frames]
        lines += [decoder.serials[found.trail[p.ROW, starts[0, members[-1]] + frame]] for frame in edge_frames]
        tags = np.repeat(np.array([[itinerary.number, *lengths]]).T, len(members[-1]), axis=1)
        image = np.concatenate([tags, least_image(np.stack(lines), full_chain(shape))])
        offsets = pa.array(np.arange(len(members[-1]) + 1) * len(image), pa.int32())
        pieces.append(pa.ListArray.from_arrays(offsets, pa.array(image.T.ravel())))
    return pa.concat_arrays(pieces).take(np.argsort(np.concatenate(members)))


def _lists(sizes: np.ndarray, values: pa.Array) -> pa.Array:
    return pa.ListArray.from_arrays(pa.array(np.append(0, np.cumsum(sizes)), pa.int32()), values)


@dataclass(frozen=True)
class PathDecoder:
    paths: Paths
    itinerary: Itinerary
    sink: Sink
    decoder: Decoder

    def matches(self, found: Found, filled: int) -> Matches:
        outer = (element for element in self.sink.kept or () if element not in self.paths.inner)
        bound = {element: found.slots[self.itinerary.slots.get(element, element), :filled] for element in outer}
        return Matches(found.counts[:filled], lambda: self.batch(found, filled), (self.decoder, bound))

    def batch(self, found: Found, filled: int) -> pa.RecordBatch:
        columns: dict[str, pa.Array] = {}
        by_element: dict[int, list[Output]] = {}
        for output in self.sink.outputs:
            if output.column in (LENGTH, ROUTE, IN_DELTA):
                columns[output.name] = self._of_whole_path(output.column, found, filled)
            else:
                by_element.setdefault(output.element, []).append(output)
        for element, outputs in by_element.items():
            sizes, bound = None, found.slots[self.itinerary.slots.get(element, element), :filled]
            if element in self.paths.inner:
                sizes, bound = self._repetitions(element, found, filled)
            flat = self.decoder.batch(Rows(tuple(outputs)), {element: bound})
            columns |= {
                output.name: flat[output.name] if sizes is None else _lists(sizes, flat[output.name])
                for output in outputs
            }
        columns = {output.name: columns[output.name] for output in self.sink.outputs}
        if self.sink.canonical is not None:
            columns[canonical_name(0)] = occurrences(self.paths, self.itinerary, self.decoder, found, filled)
        return pa.record_batch(list(columns.values()), names=list(columns))

    def _repetitions(self, element: int, found: Found, filled: int) -> tuple[np.ndarray, np.ndarray]:
        """How many each match has, and what the element is bound to in each, from left to right."""
        leg = self.paths.inner[element]
        if (at := self.itinerary.place_of(leg)) is None:
            return np.zeros(filled, np.int64), np.zeros(0, np.int32)
        move, size, starts = self.itinerary.moves[at], len(leg.edges), found.starts[at, :filled]
        sizes = (found.starts[at + 1, :filled] - starts - 1) // size
        offset, column = frame_offset(self.paths, move, element)
        repetitions = spans(np.zeros(filled, np.int64), sizes) if move.forward else -spans(1 - sizes, sizes)
        return sizes, found.trail[column].take(np.repeat(starts + offset, sizes) + size * repetitions)

    def _of_whole_path(self, column: int, found: Found, filled: int) -> pa.Array:
        if column != ROUTE:
            return pa.array((found.lengths if column == LENGTH else found.marks & IS_NEW)[:filled].astype(np.int64))
        vertices, rows = found.trail[:, : found.starts[-1, filled - 1]].astype(np.int64)
        rows[found.starts[:-1, :filled].ravel()] = p.NONE
        both = np.stack([self.decoder.keys.take(vertices), np.append(self.decoder.serials, p.NONE).take(rows)], axis=1)
        return _lists(2 * (found.starts[-1, :filled] - found.starts[0, :filled]), pa.array(both.ravel()))


def pairs_of_ends(
    sink: Sink, decoder: Decoder, ends: tuple[int, int], sources: np.ndarray, reached: np.ndarray, masks: np.ndarray
) -> Iterator[Matches]:
    """A match for each bit of each reached vertex's mask, which has a bit for each of up to 64 sources."""
    for start in range(0, len(reached), _VERTICES_PER_BLOCK):
        block = slice(start, start + _VERTICES_PER_BLOCK)
        bits = np.unpackbits(masks[block].astype("<i8").view(np.uint8), bitorder="little").reshape(-1, 64)
        if not sink.counts:
            targets, numbers = np.nonzero(bits)
            counts, bound = (
                np.broadcast_to(1, len(targets)),
                dict(zip(ends, (sources[numbers], reached[block][targets]))),
            )
        elif sink.group_key is None:
            counts, bound = np.array([np.count_nonzero(bits)]), {}
        else:
            is_source = sink.group_key == ends[0]
            counts = bits.sum(axis=0 if is_source else 1, dtype=np.int64)
            counts, bound = (
                counts[counts > 0],
                {sink.group_key: (sources if is_source else reached[block])[np.flatnonzero(counts)]},
            )
        if counts.any():
            yield Matches.of(counts, decoder, sink, bound)
