"""A DataFrame whose Delta tables stay at the versions that they have now.

Spark reads their newest version each time that it plans a query, and a lazy graph plans several for one answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from stwig_spark.failures import is_from_spark
from stwig_spark.paths import DELTA_VERSION
from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime.pyspark_insides import is_connect
from stwig_spark.text import backticked

_TIME_TRAVEL = {"versionasof", "timestampasof"}
_LEAVES = ("spark.connect.Read", "spark.connect.SQL", "spark.connect.CachedRemoteRelation")


class Pinned(NamedTuple):
    table: Any
    is_sure: bool  # if not, it may still read some Delta table's newest version
    versions: tuple[int, ...] = ()  # of the Delta tables that it reads, as far as they are known


def _leaves(message: Any) -> Iterator[Any]:
    if message.DESCRIPTOR.full_name in _LEAVES:
        yield message
        return
    for _, value in message.ListFields():
        children = [value] if hasattr(value, "ListFields") else value if hasattr(value, "add") else []
        for child in children:
            yield from _leaves(child)


def _current_version(spark: Any, table: str) -> int | None:
    """None for a view, a table of another format, or one that refuses history or time travel."""
    try:
        described = spark.sql(f"DESCRIBE TABLE EXTENDED {table}").collect()
        if not any((row[0], str(row[1]).lower()) == ("Provider", "delta") for row in described):
            return None
        version = spark.sql(f"DESCRIBE HISTORY {table} LIMIT 1").collect()[0]["version"]
        _ = spark.sql(f"SELECT * FROM {table} VERSION AS OF {version}").schema
    except Exception as error:
        if not is_from_spark(error):
            raise
        return None
    return version


def _pin(spark: Any, versions: list[int], read: Any) -> bool:
    """Says whether it is sure to read no Delta table's newest version. `versions` gets the one that it reads."""
    if read.HasField("named_table"):
        source, table = read.named_table, read.named_table.unparsed_identifier
    elif read.data_source.format.lower() == "delta":
        source = read.data_source
        table = f"delta.{backticked((*source.paths, source.options.get('path', ''))[0])}"
    else:
        return bool(read.data_source.format)
    if _TIME_TRAVEL & {name.lower() for name in source.options} or DELTA_VERSION.search(table):
        given = (text for name, text in source.options.items() if name.lower() == "versionasof")
        versions += map(int, filter(str.isdecimal, given))
        return True
    if (version := _current_version(spark, table)) is not None:
        source.options["versionAsOf"] = str(version)
        versions.append(version)
    return version is not None


def _on_connect(table: Any) -> Pinned:
    """A table behind a view or in SQL text is out of a client's reach."""
    are_fixed: list[bool] = []
    versions: list[int] = []

    def pin_all(relation: Any) -> None:
        are_fixed.extend(
            leaf.DESCRIPTOR.name == "Read" and _pin(table.sparkSession, versions, leaf) for leaf in _leaves(relation)
        )

    pinned = insides.with_edited_relation(table, pin_all)
    return Pinned(pinned, all(are_fixed), tuple(versions))


def at_current_versions(table: Any) -> Pinned:
    try:
        if is_connect(table):
            return _on_connect(table)
        pinned, versions = insides.at_delta_snapshots(table)
        return Pinned(pinned, bool(versions), versions)
    except Exception as error:
        # These are the insides of PySpark and of Delta, and a table may refuse time travel.
        if not (is_from_spark(error) or isinstance(error, AttributeError | TypeError)):
            raise
        return Pinned(table, False)
