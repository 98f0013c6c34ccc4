"""Which runtime a Spark session gets."""

from __future__ import annotations

from typing import Any

from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.connect import ConnectRuntime
from stwig_spark.runtime.pyspark_insides import is_connect
from stwig_spark.runtime.rdd import RddRuntime
from stwig_spark.settings import Settings


def runtime_for(spark: Any, settings: Settings, idle: bool = False) -> ClusterRuntime:
    return (ConnectRuntime if is_connect(spark) else RddRuntime)(spark, settings, idle)
