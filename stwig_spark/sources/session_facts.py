"""What the planner must know of a Spark session. Its user may change that between two queries."""

from __future__ import annotations

from functools import partial
from typing import Any

from stwig_spark.planner.zones import Zone
from stwig_spark.runtime.sessions import daily_offsets, time_zone


def zone_of(spark: Any) -> Zone:
    return Zone(name := time_zone(spark), partial(daily_offsets, spark, name))
