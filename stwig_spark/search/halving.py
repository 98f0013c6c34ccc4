"""Successive halving of candidate orders: each is tried on a sample, and the better ones on a larger sample.

Estimates cannot see how edges cluster, and so miss by far. The measure is the kernel's own count of its work, not a
clock, so a query has the same plan every time. A core does about 300 million units a second.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.running import Search


class _Round(NamedTuple):
    orders: int
    work: int  # each runs until it has done this much


_ROUNDS = (_Round(20, 12_000_000), _Round(8, 36_000_000), _Round(3, 100_000_000))
MOST_ORDERS = _ROUNDS[0].orders
# A round takes up to 240 million units, so a count that looks shorter than this is not worth another.
SLOW_WORK = 600_000_000
_FIRST_SAMPLE_WORK = 1_200_000
_SHARES = 4000
# A sample may miss where the work lies, so the planner's favourite is overruled only by a margin.
_FAVOURITE = 2 / 3


class _Trial:
    """Counts the starts in a seeded random order."""

    def __init__(self, search: Search, space: Workspace) -> None:
        search = search.with_hubs_split(_SHARES)
        shuffled = np.random.default_rng(0).permutation(len(search.starts))
        wanted = search.symmetry.needed_for(search.sink.limit)
        self._counting = search.begin_count(space.part(MOST_ORDERS), shuffled, wanted)

    def run(self, until: int) -> None:
        while self._counting.progress < 1 and self._counting.work < until:
            self._counting.advance(min(until - self._counting.work, _FIRST_SAMPLE_WORK))

    @property
    def expected_work(self) -> float:
        return self._counting.work / max(self._counting.progress, 1e-9)

    @property
    def score(self) -> float:
        """One heavy start holds an order up, but tends to bring it rows. So work per row found counts too."""
        counting = self._counting
        return counting.work / sqrt(max(counting.progress, 1e-9) * (1 + counting.found))


def sampled_work(search: Search, space: Workspace) -> float:
    """Of a count."""
    trial = _Trial(search, space)
    trial.run(_FIRST_SAMPLE_WORK)
    return trial.expected_work


def looks_slow(search: Search, space: Workspace) -> bool:
    return sampled_work(search, space) >= SLOW_WORK


def least_work(searches: Sequence[Search], space: Workspace) -> int:
    """Which of them to run. The first is the favourite."""
    trials = [_Trial(search, space) for search in searches]
    ranked = list(range(len(trials)))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for orders, work in _ROUNDS:
            ranked = ranked[:orders]
            list(pool.map(partial(_Trial.run, until=work), (trials[at] for at in ranked)))
            ranked.sort(key=lambda at: trials[at].score * (1 if at else _FAVOURITE))
            if trials[ranked[0]].expected_work < SLOW_WORK:
                break
    return ranked[0]
