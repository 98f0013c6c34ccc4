"""Every use of what PySpark keeps private, and of its JVM through Py4J.

They were checked against PySpark 3.5.7, 4.1.4 and 4.3, classic and Connect, which `.ci/run` all has. Before a newer
version is supported, read this file beside its source.

PySpark is imported in each function, since a worker needs none of it, and a Connect client's has no RDDs.
"""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from inspect import signature
from typing import Any

# Sessions.


def is_connect(spark: Any) -> bool:
    """Of a session or a DataFrame."""
    return any(".connect." in kind.__module__ for kind in type(spark).__mro__)


class _WithoutCallSites:
    """PySpark 4 tells the JVM which line made each `Column`, in ten calls. For our own lines that helps nobody."""

    def __init__(self) -> None:
        self._lock, self._users, self._before = threading.Lock(), 0, None

    def __enter__(self) -> None:
        from pyspark.errors import utils

        with self._lock:
            if not self._users:
                self._before = vars(utils).get("_enable_debugging_cache")
                vars(utils)["_enable_debugging_cache"] = False
            self._users += 1

    def __exit__(self, *_: object) -> None:
        from pyspark.errors import utils

        with self._lock:
            self._users -= 1
            if not self._users:
                vars(utils)["_enable_debugging_cache"] = self._before


WITHOUT_CALL_SITES = _WithoutCallSites()


def running_session_and_context() -> tuple[Any, Any]:
    """Of any thread. Neither is started."""
    import pyspark
    from pyspark.sql import SparkSession

    session = SparkSession.getActiveSession() or getattr(SparkSession, "_instantiatedSession", None)
    return session, getattr(getattr(pyspark, "SparkContext", None), "_active_spark_context", None)


def is_stopped(context: Any) -> bool:
    return context._jsc is None


def thread_inheritance(spark: Any) -> Callable[[], None]:
    """Gives another thread this one's job tags and session. `inheritable_thread_target` needs Spark 4 on Connect."""
    context = None if is_connect(spark) else spark.sparkContext._jsc.sc()
    tags, properties = ((), context.getLocalProperties().clone()) if context else (set(spark.getTags()), None)

    def inherit() -> None:
        for tag in tags:
            spark.addTag(tag)
        if context:
            context.setLocalProperties(properties)
            spark._jvm.SparkSession.setActiveSession(spark._jsparkSession)

    return inherit


# Hadoop.


def hadoop_configuration(spark: Any) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def hadoop_path(spark: Any, path: str) -> tuple[Any, Any]:
    """With its file system first."""
    located = spark._jvm.org.apache.hadoop.fs.Path(path)
    return located.getFileSystem(hadoop_configuration(spark)), located


def hadoop_permission(spark: Any, octal: str) -> Any:
    return spark._jvm.org.apache.hadoop.fs.permission.FsPermission(octal)


# Arrow.


def arrow_type(kind: Any) -> Any:
    from pyspark.sql.pandas.types import to_arrow_type

    # Newer Sparks ask for the time zone that older ones always use.
    zone: Any = {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
    return to_arrow_type(kind, **zone)


def type_from_arrow(kind: Any) -> Any:
    from pyspark.sql.pandas.types import from_arrow_type

    return from_arrow_type(kind, prefer_timestamp_ntz=True)


def collected_as_arrow(table: Any) -> Any:
    """None for a classic DataFrame that has no rows."""
    import pyarrow as pa

    if is_connect(table):
        client = table.sparkSession.client
        return client.to_table(table._plan.to_proto(client))[0]
    batches = table._collect_as_arrow()
    return pa.Table.from_batches(batches) if batches else None


# Plans.


def explained(table: Any, mode: str) -> str:
    """What `DataFrame.explain` prints."""
    if is_connect(table):
        return table._explain_string(mode=mode)
    return table.sparkSession._jvm.PythonSQLUtils.explainString(table._jdf.queryExecution(), mode)


def _table_of_plan(spark: Any, plan: Any, session: Any) -> Any:
    from pyspark.sql import DataFrame

    package = spark._jvm.org.apache.spark.sql
    datasets = package.Dataset if spark.version < "4" else package.classic.Dataset
    return DataFrame(datasets.ofRows(session, plan), spark)


def under_setting(table: Any, name: str, value: str) -> Any:
    """A classic DataFrame in a copy of its session, which no other thread has."""
    session = table.sparkSession._jsparkSession.cloneSession()
    session.conf().set(name, value)
    return _table_of_plan(table.sparkSession, table._jdf.queryExecution().analyzed(), session)


def with_edited_relation(table: Any, edit: Callable[[Any], None]) -> Any:
    """A Connect DataFrame, after `edit` has had a copy of its protocol message."""
    from pyspark.sql.connect.plan import LogicalPlan

    class Edited(LogicalPlan):
        def plan(self, session: Any) -> Any:
            return relation

    spark, kind = table.sparkSession, type(table)
    given = table._plan.plan(spark.client)
    edit(relation := type(given).FromString(given.SerializeToString()))
    if relation == given:
        return table
    return kind.withPlan(Edited(None), spark) if "withPlan" in vars(kind) else kind(Edited(None), spark)


def _listed(sequence: Any) -> list[Any]:
    return [sequence.apply(at) for at in range(sequence.size())]


def _delta_leaf_at_its_snapshot(spark: Any, leaf: Any) -> tuple[Any, int] | None:
    """The same columns from a read by time travel, and its version. None if the leaf reads no Delta table."""
    from py4j.java_gateway import is_instance_of

    gateway, relation = spark.sparkContext._gateway, leaf.relation() if leaf.nodeName() == "LogicalRelation" else None
    of_files = "org.apache.spark.sql.execution.datasources.HadoopFsRelation"
    if relation is None or not is_instance_of(gateway, relation, of_files):
        return None
    if not (index := relation.location()).getClass().getName().endswith("TahoeLogFileIndex"):
        return None
    reader = spark.read.format("delta").option("versionAsOf", version := index.getSnapshot().version())
    if leaf.catalogTable().isDefined():
        fixed = reader.table(leaf.catalogTable().get().identifier().quotedString())
    else:
        fixed = reader.load(index.path().toString())
    arguments = gateway.new_array(spark._jvm.Object, leaf.productArity())
    arguments[0] = fixed._jdf.queryExecution().analyzed().collectLeaves().head().relation()
    for at in range(1, len(arguments)):
        arguments[at] = leaf.productElement(at)
    return leaf.makeCopy(arguments), version


def at_delta_snapshots(table: Any) -> tuple[Any, tuple[int, ...]]:
    """A classic DataFrame whose Delta tables stay as they are now, and their versions."""
    spark, plan = table.sparkSession, table._jdf.queryExecution().analyzed()
    replacements, versions = spark._jvm.java.util.HashMap(), []
    for part in (plan, *_listed(plan.subqueriesAll())):
        for leaf in _listed(part.collectLeaves()):
            if (fixed := _delta_leaf_at_its_snapshot(spark, leaf)) is not None:
                replacements.put(leaf, fixed[0])
                versions.append(fixed[1])
    if not versions:
        return table, ()
    # To Scala, a map is a rule that rewrites its keys.
    rewritten = plan.transformUpWithSubqueries(spark._jvm.PythonUtils.toScalaMap(replacements))
    return _table_of_plan(spark, rewritten, spark._jsparkSession), tuple(versions)


# RDDs.


def _like(rdd: Any, of_jvm: Any) -> Any:
    from pyspark import RDD

    return RDD(of_jvm.toJavaRDD(), rdd.context, rdd._jrdd_deserializer)


def _scala_set(rdd: Any, items: Iterable[int]) -> Any:
    return rdd.context._jvm.PythonUtils.toSeq(sorted(items)).toSet()


def only_tasks(rdd: Any, tasks: Iterable[int]) -> Any:
    pruning = rdd.context._jvm.org.apache.spark.rdd.PartitionPruningRDD
    return _like(rdd, pruning(rdd._jrdd.rdd(), _scala_set(rdd, tasks), rdd._jrdd.classTag()))


def computed_and_dropped(rdd: Any) -> Any:
    """An empty set serves as the filter. A sample would count as indeterminate, and a lost executor fail the job."""
    nothing = _like(rdd, rdd._jrdd.rdd().filter(_scala_set(rdd, ())))
    nothing.partitioner = rdd.partitioner
    return nothing


def shuffled_pairs(table: Any, tasks: int) -> Any:
    """The JVM's half of `partitionBy`. Its other half would be a worker that only relays, and can stall on TCP."""
    from pyspark.rdd import RDD, Partitioner, portable_hash

    context = table.sparkSession.sparkContext
    spark = context._jvm.org.apache.spark
    rows = getattr(table._jdf, "as")(spark.sql.Encoders.BINARY()).rdd()
    partitioner = spark.api.python.PythonPartitioner(tasks, id(portable_hash))
    pairs = spark.api.python.PairwiseRDD(rows).asJavaPairRDD().partitionBy(partitioner)
    shuffled = RDD(spark.api.python.PythonRDD.valueOfPair(pairs), context)
    shuffled.partitioner = Partitioner(tasks, portable_hash)
    return shuffled


def use_default_serializer(shuffled: Any) -> None:
    """The two read the same bytes. Were they to differ in name, a union would start a worker to convert them."""
    shuffled._jrdd_deserializer = shuffled.context.serializer


def shuffle_id(shuffled: Any) -> int:
    return shuffled._jrdd.rdd().firstParent(None).dependencies().head().shuffleId()


def remove_shuffles(context: Any, shuffles: list[int]) -> None:
    """It empties the list."""
    cleaner = context._jsc.sc().cleaner() if shuffles else None
    while cleaner is not None and cleaner.isDefined() and shuffles:
        cleaner.get().doCleanupShuffle(shuffles.pop(), False)


# Broadcasts.


def broadcast_handles(context: Any, variable: Any) -> tuple[Any, str]:
    """A weak reference in the JVM to its side of the variable, and the driver's file."""
    return context._jvm.java.lang.ref.WeakReference(variable._jbroadcast), variable._path


def take_value(variable: Any) -> bytes:
    """On a worker, without the copy that the variable would keep for the worker's lifetime."""
    value = variable.value
    if getattr(variable, "_path", None):
        vars(variable).pop("_value", None)
    return value


# Jobs.


def last_job_with_tag(context: Any, tag: str) -> int:
    return max(context._jsc.sc().statusTracker().getJobIdsForTag(tag))


def _cancel_classic_actions(spark: Any, name: str) -> int:
    context, executions = spark.sparkContext._jsc.sc(), None
    cancelled = 0
    for job in context.statusTracker().getActiveJobIds():
        executions = executions or spark._jsparkSession.sharedState().statusStore()
        with suppress(Exception):  # it has ended, or is not a DataFrame's
            execution = context.statusStore().jobWithAssociatedSql(job)._2().get()
            if name in executions.execution(execution).get().physicalPlanDescription():
                context.cancelJob(job)
                cancelled += 1
    return cancelled


def _cancel_connect_actions(spark: Any, name: str) -> int:
    """A client cannot ask the server what is running, but its own threads hold the requests that they wait for."""
    frames = (frame for top in sys._current_frames().values() for frame, _ in traceback.walk_stack(top))
    requests = [frame.f_locals.get("req") for frame in frames if "pyspark" in frame.f_globals.get("__name__", "")]
    plans = (request for request in requests if type(request).__name__ == "ExecutePlanRequest")
    operations = {plan.operation_id for plan in plans if plan and name.encode() in plan.SerializeToString()}
    for operation in filter(None, operations):
        spark.interruptOperation(operation)
    return len(operations)


def cancel_actions(spark: Any, name: str) -> int:
    """Those of DataFrames that have this name in their plans. Gives how many."""
    return (_cancel_connect_actions if is_connect(spark) else _cancel_classic_actions)(spark, name)


def close_interrupted_connection() -> None:
    """If Py4J finds the interrupted call's connection open, it has the JVM close those of every thread."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__") == "py4j.java_gateway" and frame.f_locals.get("connection"):
            frame.f_locals["connection"].close()
