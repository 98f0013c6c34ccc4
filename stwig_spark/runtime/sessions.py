"""What a Spark session is, and what it has to run tasks on."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

from stwig_spark import __version__, failures
from stwig_spark.errors import StwigError, UsageError
from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime.pyspark_insides import arrow_type, is_connect
from stwig_spark.settings import Settings, parse_bytes
from stwig_spark.text import sql_text

_CORES_FRESH_SECONDS = 2.0
_USUAL_EXECUTOR_CORES = 4
_DAYS_PER_BLOCK = 1024
_offsets: WeakKeyDictionary[Any, dict[tuple[str, int], list[int]]] = WeakKeyDictionary()


def require_session(spark: Any, call: str) -> None:
    if not hasattr(type(spark), "createDataFrame"):
        raise UsageError(f"{call} takes the SparkSession first, as in {call}(spark, ...), not {type(spark).__name__}")


def read_setting(spark: Any, name: str) -> str | None:
    """Serverless compute raises on a setting that it does not know."""
    try:
        return spark.conf.get(name, None)
    except Exception:
        return None


def time_zone(spark: Any) -> str:
    """Asked with a default, Spark would give that default for the JVM's own zone."""
    return spark.conf.get("spark.sql.session.timeZone")


def daily_offsets(spark: Any, zone: str, days: range) -> list[int]:
    """The zone's offset from UTC, in seconds, at the start of each of these days since 1970. It takes no job."""
    known = _offsets.setdefault(spark, {})
    blocks = range(days.start // _DAYS_PER_BLOCK, (days.stop - 1) // _DAYS_PER_BLOCK + 1)
    for block in (block for block in blocks if (zone, block) not in known):
        start, midnight = block * _DAYS_PER_BLOCK, "TIMESTAMP_NTZ '1970-01-01 00:00:00' + make_dt_interval(day)"
        offset = f"timestampdiff(SECOND, {midnight}, convert_timezone('UTC', {sql_text(zone)}, {midnight}))"
        each = f"transform(sequence({start}, {start + _DAYS_PER_BLOCK - 1}), day -> {offset})"
        known[zone, block] = spark.sql("VALUES (1)").selectExpr(each).collect()[0][0]
    return [known[zone, day // _DAYS_PER_BLOCK][day % _DAYS_PER_BLOCK] for day in days]


def _is_on(spark: Any, name: str) -> bool:
    return (read_setting(spark, name) or "").lower() == "true"


def is_ansi(spark: Any) -> bool:
    return spark.conf.get("spark.sql.ansi.enabled").lower() == "true"


def is_local(spark: Any) -> bool:
    return bool(re.fullmatch(r"local(\[.*\])?", read_setting(spark, "spark.master") or ""))


def default_file_system(spark: Any) -> str:
    """Where a path without a scheme is. A Connect server does not always say."""
    if is_connect(spark):
        return read_setting(spark, "spark.hadoop.fs.defaultFS") or "file:///"
    return insides.hadoop_configuration(spark).get("fs.defaultFS")


def driver_is_in_cluster(spark: Any) -> bool:
    """Whether the driver's disk is a container's, which goes when the job ends."""
    if is_connect(spark):
        return False
    # Kubernetes starts the driver's pod in client mode.
    return read_setting(spark, "spark.submit.deployMode") == "cluster" or _is_on(
        spark, "spark.kubernetes.submitInDriver"
    )


def has_user_types(schema: Any) -> bool:
    """Such as an ML vector."""
    return '"type":"udt"' in schema.json()


def as_arrow(table: Any) -> Any:
    """A DataFrame's rows as an Arrow table. Spark 3.5 has no public name for it, and 4's fails on a null vector."""
    has_public_name = hasattr(type(table), "toArrow")
    if has_public_name and not has_user_types(table.schema):
        return table.toArrow()
    import pyarrow as pa

    if (rows := insides.collected_as_arrow(table)) is not None:
        return rows
    return table.limit(0).toArrow() if has_public_name else pa.schema(arrow_type(table.schema)).empty_table()


def _allows_caching(spark: Any) -> bool:
    try:
        spark.range(0).persist().unpersist()
    except Exception as error:
        if not failures.is_from_spark(error):
            raise
        return False
    return True


def _executor_memory(spark: Any) -> int:
    """On one machine the driver is the executor. Spark's default is 1g, and its plain numbers are mebibytes."""
    setting = read_setting(spark, "spark.driver.memory" if is_local(spark) else "spark.executor.memory") or "1g"
    try:
        return parse_bytes("", setting + "m" if setting.isdecimal() else setting)
    except UsageError:
        return 0


def _checked_executors(spark: Any) -> list[str]:
    """Make sure that they have this version. Gives, for each task, the name of the kernels that its host lacks."""

    def report(batches: Iterator[Any]) -> Iterator[Any]:
        # Pickled whole and importing nothing of ours by reference, so it runs where we are absent.
        from importlib import import_module

        import pyarrow

        for _ in batches:
            pass
        lacked = ""
        try:
            import_module("numba")
            found = "has stwig-spark " + import_module("stwig_spark").__version__
            if found == wanted:
                import_module("stwig_spark.runtime.cleanup").end_quietly()
                cache = import_module("stwig_spark.kernels.cache")
                lacked = "" if cache.is_complete() else cache.cache_name()
        except ImportError as error:
            found = f"cannot import {error.name or error}"
        yield pyarrow.record_batch([pyarrow.array([found]), pyarrow.array([lacked])], names=["found", "lacked"])

    wanted = f"has stwig-spark {__version__}"
    reports = spark.range(100_000).mapInArrow(report, "found string, lacked string").collect()
    for row in reports:
        if row.found != wanted:
            raise StwigError(f"an executor's Python {row.found}. {failures.INSTALL_HINT}")
    return [row.lacked for row in reports]


class Compute:
    """One session's executors. It does not hold the session, so that it can be remembered for as long as that is."""

    def __init__(self, spark: Any) -> None:
        self.is_local = is_local(spark)
        self.allows_caching = not is_connect(spark) or _allows_caching(spark)
        self.executor_memory = _executor_memory(spark)
        cores = read_setting(spark, "spark.executor.cores") or ""
        self.executor_cores = max(int(cores), 1) if cores.isdecimal() else _USUAL_EXECUTOR_CORES
        self._grows = _is_on(spark, "spark.dynamicAllocation.enabled")
        self.lacked_kernels: set[str] | None = None  # until the executors are checked
        self.was_sent_kernels = self.is_local and not is_connect(spark)
        self._cores, self._counted_at = 0, time.monotonic()

    def check(self, spark: Any) -> None:
        lacked = _checked_executors(spark)
        self.lacked_kernels = set(lacked) - {""}
        self._cores, self._counted_at = len(lacked), time.monotonic()

    def cores(self, spark: Any) -> int:
        """As many as there are now. The plan of a range tells that on Connect too, and needs no job."""
        if not self._cores or (not self.is_local and time.monotonic() - self._counted_at > _CORES_FRESH_SECONDS):
            plan = spark.sql("EXPLAIN SELECT * FROM range(1)").collect()[0][0]
            if found := re.search(r"splits=(?:Some\()?(\d+)", plan):
                self._cores = int(found[1])
            self._counted_at = time.monotonic()
        return self._cores or 1

    def parallelism(self, spark: Any, settings: Settings) -> int:
        if settings.cores or self.is_local:
            return settings.cores or self.cores(spark)
        # A cluster grows only while tasks wait.
        return max(self.cores(spark) * (2 if self._grows else 1), settings.partitions or 1)
