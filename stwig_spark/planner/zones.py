"""How far a session's time zone can move a timestamp, which Spark's calendar arithmetic depends on."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_MOST_DAYS = 30 * 366
_LAST_DAY = 2_900_000  # before the year 10000


class Zone(NamedTuple):
    name: str
    # Its offset in seconds at the start of each of some days since 1970. Spark says, since its rules are the JVM's.
    offsets: Callable[[range], Sequence[int]] | None = None


UTC = Zone("UTC")


class Offset(NamedTuple):
    """In microseconds. Each offset from UTC is within `slack` of `usual`, and of every other."""

    usual: int
    slack: int
    changes: tuple[int, ...] | None = None  # the days on which the clocks change, if those are known


ANY_OFFSET = Offset(0, 36 * HOUR)  # Java allows 18 hours either way
NO_OFFSET = Offset(0, 0, ())


def offset_between(zone: Zone, first_day: int, last_day: int) -> Offset:
    """Over these days since 1970.

    >>> offset_between(Zone("+05:30"), 0, 9).slack
    0
    >>> offset_between(Zone("Europe/Amsterdam", lambda days: [3600 + 3600 * (day > 20) for day in days]), 10, 30)
    Offset(usual=3600000000, slack=3600000000, changes=(20,))
    """
    if re.fullmatch(r"(Etc/)?(UTC|GMT|UCT|Zulu|Universal)|Z|UT", zone.name):
        return NO_OFFSET
    if fixed := re.fullmatch(r"(?:UTC|GMT|UT)?([+-])(\d\d):(\d\d)", zone.name):
        return Offset(int(fixed[1] + "1") * (int(fixed[2]) * 60 + int(fixed[3])) * 60 * SECOND, 0, ())
    # A draft's made-up times lie on the first day.
    if not (zone.offsets and first_day >= 2 and last_day < min(first_day + _MOST_DAYS, _LAST_DAY)):
        return ANY_OFFSET
    offsets = zone.offsets(days := range(first_day - 2, last_day + 4))
    changes = tuple(day for day, (before, after) in zip(days, pairwise(offsets)) if before != after)
    return Offset(min(offsets) * SECOND, (max(offsets) - min(offsets)) * SECOND, changes)
