"""Vertices or edges: which of a graph's two tables something belongs to."""

from __future__ import annotations

from enum import Enum


class Side(str, Enum):
    """Its value is the table's name, in messages and in a scan's stored state."""

    VERTEX = "vertices"
    EDGE = "edges"

    def __str__(self) -> str:
        return self.value
