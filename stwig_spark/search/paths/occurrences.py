"""For `unique`: what all the rows of one occurrence share, under the symmetries of their own choice of lengths."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.path_program import Found
from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.labels import Labels
from stwig_spark.language.symmetry import Shape, drawn, full_chain
from stwig_spark.planner.physical.legs import Paths
from stwig_spark.search.output import Decoder, least_image
from stwig_spark.search.paths.itineraries import Itinerary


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
