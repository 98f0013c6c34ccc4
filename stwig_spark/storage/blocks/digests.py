"""Proof that all parts of a build read the same rows.

Spark may read the input several times: to count it, to route it, to announce labels, and again after a failure.
Each row carries a hash of its ids and label, and sums of those do not depend on how the rows were ordered or split.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

_MODULUS = 1 << 64


class Digest(NamedTuple):
    vertices: int = 0
    sources: int = 0  # edges, as held at their sources
    targets: int = 0
    # These two are added on one side and taken away on the other, so over a whole graph they come to nothing.
    attributes: int = 0  # of the two halves of each edge
    announcements: int = 0  # of what a partition had when it announced, and has when it builds

    @property
    def folded(self) -> int:
        return self.vertices + 3 * self.sources + 5 * self.targets


def summed(digests: Iterable[Iterable[int]]) -> Digest:
    return Digest(*(sum(column) % _MODULUS for column in zip(*digests)))


def expected(vertices: int, edges: int) -> Digest:
    return summed([Digest(vertices, edges, edges)])
