"""Small graphs as inline SVG. Lines and text take the page's own colour, so they suit light and dark themes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from stwig_spark.text import printable

# Okabe and Ito's colours, less the two that fade on white or black.
PALETTE = ("#E69F00", "#3d9bd9", "#009E73", "#D55E00", "#CC79A7", "#8c7ae6")
_RADIUS, _EDGE_LENGTH, _MARGIN, _LOOP_ROOM = 19, 120, 64, 56


@dataclass(frozen=True)
class Node:
    name: str
    caption: str = ""
    colour: int | None = None
    ringed: bool = False
    faint: bool = False


@dataclass(frozen=True)
class Arc:
    source: int
    target: int
    directed: bool = True
    caption: str = ""
    dashed: bool = False
    colour: int | None = None


@dataclass(frozen=True)
class Sketch:
    nodes: tuple[Node, ...]
    arcs: tuple[Arc, ...]


def _positions(sketch: Sketch) -> np.ndarray:
    """Stress majorisation from classical scaling: distances on the page follow those in the graph."""
    count = len(sketch.nodes)
    hops = np.where(np.eye(count), 0, np.inf)
    for arc in sketch.arcs:
        hops[arc.source, arc.target] = hops[arc.target, arc.source] = arc.source != arc.target
    for middle in range(count):
        hops = np.minimum(hops, hops[:, [middle]] + hops[[middle]])
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = np.zeros((count, 2))
    points[:, : min(count, 2)] = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :2]
    points += np.random.default_rng(0).normal(0, 0.02, points.shape) if count > 2 else 0
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(200 if count > 1 else 0):
        gaps = points[:, None] - points[None]
        wanted = points[None] + gaps * (hops / np.linalg.norm(gaps, axis=2).clip(1e-6))[..., None]
        points = (points + (wanted * weights[..., None]).sum(1) / weights.sum(1)[:, None]) / 2
    closest = np.linalg.norm(points[:, None] - points[None], axis=2)[hops > 0].min(initial=1)
    return (points - points.min(0)) * _EDGE_LENGTH / max(closest, 0.4) + _MARGIN


def _colour(number: int | None) -> str:
    return "currentColor" if number is None else PALETTE[number % len(PALETTE)]


def _escaped(text: str) -> str:
    """Dollars too: notebooks would typeset what stands between two."""
    return escape(text).replace("$", "<tspan>$</tspan>")


def _text(point: np.ndarray, text: str, size: int, most: int, colour: int | None = None) -> str:
    text = printable(text)
    shown = _escaped(text if len(text) <= most else text[: most - 1] + "…")
    return (
        f'<text x="{point[0]:.0f}" y="{point[1]:.0f}" font-size="{size}" fill="{_colour(colour)}" text-anchor="middle" '
        f'dominant-baseline="central"><title>{_escaped(text)}</title>{shown}</text>'
    )


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)


def _caption_way(points: np.ndarray, node: int) -> np.ndarray:
    return np.array([0, -1 if points[node, 1] < points[:, 1].mean() - 5 else 1])


def _loop_way(sketch: Sketch, points: np.ndarray, node: int) -> np.ndarray:
    """The direction that is furthest from the node's other arcs, and from its caption."""
    ends = (end for arc in sketch.arcs if node in (arc.source, arc.target) for end in (arc.source, arc.target))
    taken = np.array([_caption_way(points, node), *(_unit(points[end] - points[node]) for end in ends if end != node)])
    angles = np.arange(16) * np.pi / 8
    ways = np.stack([np.sin(angles), -np.cos(angles)], axis=1)
    return ways[(ways @ taken.T).max(1).argmin()]


def _arc(sketch: Sketch, arc: Arc, points: np.ndarray, bend: float) -> str:
    start, end = points[arc.source], points[arc.target]
    if arc.source == arc.target:
        size, way = 62 + abs(bend), _loop_way(sketch, points, arc.source)
        pulls = start + (way + np.outer([0.6, -0.6], [way[1], -way[0]])) * size
        spot = start + way * (0.85 * size + 8 + abs(way[0]) * min(len(arc.caption), 22) * 3)
    else:
        along = _unit(end - start) * (1 if arc.source < arc.target else -1)
        aside = np.array([along[1], -along[0]])
        pulls = np.array([start * 2 + end, start + end * 2]) / 3 + aside * bend
        outward = bend or aside @ ((start + end) / 2 - points.mean(0)) or 1
        spot = pulls.mean(0) + aside * np.sign(outward) * (9 + abs(aside[0]) * min(len(arc.caption), 22) * 3)
    start, back = start + _unit(pulls[0] - start) * _RADIUS, _unit(pulls[1] - end)
    end = end + back * _RADIUS
    path = "M{:.0f},{:.0f} C{:.0f},{:.0f} {:.0f},{:.0f} {:.0f},{:.0f}".format(*start, *pulls.flat, *end)
    style = f'stroke="{_colour(arc.colour)}" stroke-width="{1.5 if arc.colour is None else 3}"'
    drawn = f'<path d="{path}" fill="none" {style} stroke-dasharray="{"5 4" if arc.dashed else "none"}"/>'
    if arc.directed:
        wing = np.array([back[1], -back[0]]) * 4.5
        corners = " ".join(
            "{:.0f},{:.0f}".format(*corner) for corner in (end, end + back * 11 + wing, end + back * 11 - wing)
        )
        drawn += f'<polygon points="{corners}" fill="{_colour(arc.colour)}"/>'
    return drawn + _text(spot, arc.caption, 11, 22, arc.colour)


def _node(node: Node, point: np.ndarray, caption_way: np.ndarray) -> str:
    colour, place = _colour(node.colour), 'cx="{:.0f}" cy="{:.0f}"'.format(*point)
    dashes = "3 3" if node.faint else "none"
    outline = f'stroke="{colour}" stroke-width="1.5" stroke-dasharray="{dashes}"'
    drawn = f'<circle {place} r="{_RADIUS}" fill="{colour}" fill-opacity="0.14" {outline}/>'
    if node.ringed:
        drawn += f'<circle {place} r="{_RADIUS + 4}" fill="none" stroke="{colour}" stroke-width="2"/>'
    beside = point + caption_way * (_RADIUS + 14)
    return drawn + _text(point, node.name, 13 if len(node.name) < 5 else 9, 7) + _text(beside, node.caption, 11, 20)


def draw(sketch: Sketch) -> str:
    room = _LOOP_ROOM if any(arc.source == arc.target for arc in sketch.arcs) else 0
    points = _positions(sketch) + room
    pairs = [frozenset((arc.source, arc.target)) for arc in sketch.arcs]
    totals, seen, parts = Counter(pairs), Counter[frozenset[int]](), []
    for arc, pair in zip(sketch.arcs, pairs):
        parts.append(_arc(sketch, arc, points, 30 * (seen[pair] - ((totals[pair] - 1) / 2 if len(pair) == 2 else 0))))
        seen[pair] += 1
    parts += [_node(node, points[at], _caption_way(points, at)) for at, node in enumerate(sketch.nodes)]
    width, height = points.max(0) + _MARGIN + room
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 0 {width:.0f} {height:.0f}" '
        f'width="{width:.0f}" style="max-width:100%;height:auto;font-family:sans-serif;overflow:visible">'
        f"{''.join(parts)}</svg>"
    )


_CELL = "padding:2px 10px;text-align:left;vertical-align:top;border:0;border-bottom:1px solid #8884;background:none"


def html_text(text: object) -> str:
    """Escaped, dollars too: notebooks would typeset what stands between two."""
    return escape(printable(text)).replace("$", "<span>$</span>")


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def html_table(header: Sequence[str] | None, rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return (
            '<tr style="background:none">'
            + "".join(f'<{tag} style="{_CELL}">{html_text(c)}</{tag}>' for c in cells)
            + "</tr>"
        )

    body = (line("th", header) if header else "") + "".join(line("td", row) for row in rows)
    style = "border-collapse:collapse;table-layout:auto;color:inherit;font-size:13px;margin:4px 0;max-width:640px"
    return f'<table style="{style}">{body}</table>'


def html_panel(*rows: Sequence[str]) -> str:
    """Rows of HTML pieces, side by side where there is room."""
    style = "display:flex;flex-wrap:wrap;gap:8px 24px;align-items:flex-start;font-family:sans-serif"
    return "".join(
        f'<div style="{style}">' + "".join(f"<div>{piece}</div>" for piece in row) + "</div>" for row in rows
    )
