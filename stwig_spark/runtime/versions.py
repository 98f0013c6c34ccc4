"""A DataFrame whose Delta tables stay at the versions that they have now.

Spark reads their newest version each time that it plans a query, and a lazy graph plans several for one answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from stwig_spark.failures import is_from_spark
from stwig_spark.paths import DELTA_VERSION
from stwig_spark.runtime.sessions import is_connect, table_of_plan
from stwig_spark.text import backticked

_TIME_TRAVEL = {"versionasof", "timestampasof"}
_FILES = "org.apache.spark.sql.execution.datasources.HadoopFsRelation"
_LEAVES = ("spark.connect.Read", "spark.connect.SQL", "spark.connect.CachedRemoteRelation")


class Pinned(NamedTuple):
    table: Any
    is_sure: bool  # if not, it may still read some Delta table's newest version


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


def _pin(spark: Any, read: Any) -> bool:
    """Says whether it is sure to read no Delta table's newest version."""
    if read.HasField("named_table"):
        source, table = read.named_table, read.named_table.unparsed_identifier
    elif read.data_source.format.lower() == "delta":
        source = read.data_source
        table = f"delta.{backticked((*source.paths, source.options.get('path', ''))[0])}"
    else:
        return bool(read.data_source.format)
    if _TIME_TRAVEL & {name.lower() for name in source.options} or DELTA_VERSION.search(table):
        return True
    if (version := _current_version(spark, table)) is not None:
        source.options["versionAsOf"] = str(version)
    return version is not None


def _on_connect(table: Any) -> Pinned:
    """A table behind a view or in SQL text is out of a client's reach."""
    from pyspark.sql.connect.plan import LogicalPlan

    class Rewritten(LogicalPlan):
        def plan(self, session: Any) -> Any:
            return relation

    spark = table.sparkSession
    given = table._plan.plan(spark.client)
    relation = type(given).FromString(given.SerializeToString())
    are_fixed = [leaf.DESCRIPTOR.name == "Read" and _pin(spark, leaf) for leaf in _leaves(relation)]
    if relation != given:
        plan = Rewritten(None)
        table = type(table).withPlan(plan, spark) if "withPlan" in vars(type(table)) else type(table)(plan, spark)
    return Pinned(table, all(are_fixed))


def _listed(sequence: Any) -> list[Any]:
    return [sequence.apply(at) for at in range(sequence.size())]


def _at_its_snapshot(spark: Any, leaf: Any) -> Any | None:
    """The same columns, from a read by time travel. None if the leaf reads no Delta table."""
    from py4j.java_gateway import is_instance_of

    relation = leaf.relation() if leaf.nodeName() == "LogicalRelation" else None
    if relation is None or not is_instance_of(spark.sparkContext._gateway, relation, _FILES):
        return None
    if not (index := relation.location()).getClass().getName().endswith("TahoeLogFileIndex"):
        return None
    reader = spark.read.format("delta").option("versionAsOf", index.getSnapshot().version())
    if leaf.catalogTable().isDefined():
        fixed = reader.table(leaf.catalogTable().get().identifier().quotedString())
    else:
        fixed = reader.load(index.path().toString())
    arguments = spark.sparkContext._gateway.new_array(spark._jvm.Object, leaf.productArity())
    arguments[0] = fixed._jdf.queryExecution().analyzed().collectLeaves().head().relation()
    for at in range(1, len(arguments)):
        arguments[at] = leaf.productElement(at)
    return leaf.makeCopy(arguments)


def _on_classic(table: Any) -> Pinned:
    spark, plan = table.sparkSession, table._jdf.queryExecution().analyzed()
    replacements = spark._jvm.java.util.HashMap()
    for part in (plan, *_listed(plan.subqueriesAll())):
        for leaf in _listed(part.collectLeaves()):
            if (fixed := _at_its_snapshot(spark, leaf)) is not None:
                replacements.put(leaf, fixed)
    if replacements.isEmpty():
        return Pinned(table, False)
    # To Scala, a map is a rule that rewrites its keys.
    return Pinned(
        table_of_plan(spark, plan.transformUpWithSubqueries(spark._jvm.PythonUtils.toScalaMap(replacements))), True
    )


def at_current_versions(table: Any) -> Pinned:
    try:
        return _on_connect(table) if is_connect(table) else _on_classic(table)
    except Exception as error:
        # These are the insides of PySpark and of Delta, and a table may refuse time travel.
        if not (is_from_spark(error) or isinstance(error, AttributeError | TypeError)):
            raise
        return Pinned(table, False)
