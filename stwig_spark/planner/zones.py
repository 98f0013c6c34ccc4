"""How far a session's time zone can move a timestamp, which Spark's calendar arithmetic depends on."""

from __future__ import annotations

import re
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# The JVM has its own copy of the time zone database, which may be of another year than Python's.
_DISAGREEMENT = 2 * HOUR
_MOST_DAYS = 30 * 366


class Offset(NamedTuple):
    """In microseconds. Each offset from UTC is within `slack` of `usual`, and of every other."""

    usual: int
    slack: int


ANY_OFFSET = Offset(0, 36 * HOUR)  # Java allows 18 hours either way
NO_OFFSET = Offset(0, 0)


@lru_cache(maxsize=64)
def offset_between(zone: str, first_day: int, last_day: int) -> Offset:
    """Over these days since 1970.

    >>> offset_between("+05:30", 0, 9).slack, offset_between("Europe/Amsterdam", 20_000, 20_365).slack // HOUR
    (0, 3)
    """
    if re.fullmatch(r"(Etc/)?(UTC|GMT|UCT|Zulu|Universal)|Z|UT", zone):
        return NO_OFFSET
    if fixed := re.fullmatch(r"(?:UTC|GMT|UT)?([+-])(\d\d):(\d\d)", zone):
        return Offset(int(fixed[1] + "1") * (int(fixed[2]) * 60 + int(fixed[3])) * 60 * SECOND, 0)
    # Short names, such as CST, mean other places to Java.
    if "/" not in zone or first_day < 2 or last_day - first_day > _MOST_DAYS:
        return ANY_OFFSET
    try:
        rules = ZoneInfo(zone)
        moments = (datetime.fromtimestamp(day * 86_400, rules) for day in range(first_day - 2, last_day + 3))
        offsets = {int(offset.total_seconds()) * SECOND for at in moments if (offset := at.utcoffset()) is not None}
    except (KeyError, ValueError, OverflowError, OSError):
        return ANY_OFFSET
    return Offset(min(offsets), max(offsets) - min(offsets) + _DISAGREEMENT)
