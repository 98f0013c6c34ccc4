"""Stages as RDDs of `(partition, frame)`, all partitioned alike, so that blocks never move."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from pyspark import StorageLevel

from stwig_spark.runtime import jobs, wire, worker
from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime.broadcasts import Broadcasts
from stwig_spark.runtime.cleanup import passed_on
from stwig_spark.runtime.cluster import LARGE_FRAME_BYTES, ClusterRuntime, Transform
from stwig_spark.runtime.delivery import Delivery, Portion
from stwig_spark.runtime.sessions import read_setting
from stwig_spark.runtime.stages import Broadcast, Persisted, Stage
from stwig_spark.settings import Settings

T = TypeVar("T")
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"


def _on_frames(run: Callable[[Iterator[bytes]], Iterable[Any]]) -> Callable[[Iterable[Any]], Iterable[Any]]:
    return lambda pairs: run(frame for _, frame in pairs)


def _ungrouped(group: tuple[int, tuple[Iterable[bytes], Iterable[bytes]]]) -> Iterator[tuple[int, bytes]]:
    return ((group[0], frame) for frame in chain(*group[1]))


class RddRuntime(ClusterRuntime):
    name = "rdd"

    def __init__(self, spark: Any, settings: Settings, idle: bool = False) -> None:
        self._context = spark.sparkContext
        super().__init__(spark, settings, idle)
        if self._scratch.keeps_files:
            self.frame_bytes = LARGE_FRAME_BYTES  # only a file can hand these to a DataFrame safely
        self._frames: dict[Persisted, Any] = {}  # the bytes, in Spark's care
        self._homes: dict[Persisted, Any] = {}  # ticks, cached where the bytes are mapped
        self._ticks: dict[int, Any] = {}
        self._broadcasts = Broadcasts(self._context)
        self._shuffles: list[int] = []  # those that a lineage may need until the graph is closed

    @contextmanager
    def _tagged(self, title: str, tag: str) -> Iterator[None]:
        before = self._context.getLocalProperty("spark.job.description")
        self._context.setJobDescription(title)
        self._context.addJobTag(tag)
        try:
            with jobs.cancelling_on_interrupt(partial(self._cancel, tag)):
                yield
        finally:
            self._context.removeJobTag(tag)
            self._context.setLocalProperty("spark.job.description", before)

    def _tasks_done(self, tag: str) -> tuple[int, int]:
        """A stage before the running one that has no task done was skipped."""
        tracker = self._context.statusTracker()
        job = tracker.getJobInfo(insides.last_job_with_tag(self._context, tag))
        stages = list(filter(None, map(tracker.getStageInfo, job.stageIds)))
        running = min(stage.stageId for stage in stages if stage.numActiveTasks)
        stages = [stage for stage in stages if stage.stageId >= running or stage.numCompletedTasks]
        return sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)

    def _cancel(self, tag: str) -> None:
        self._context.cancelJobsWithTag(tag)
        jobs.cancel_late_jobs(partial(self._context.cancelJobsWithTag, tag))

    @property
    def is_one_machine(self) -> bool:
        return self._compute.is_local

    def broadcast(self, value: T) -> Broadcast[T]:
        return self._broadcasts.broadcast(value)

    def _send_file(self, path: str) -> None:
        self._context.addFile(path)

    def _shuffled(self, frames: Any, width: int, noted: list[int]) -> Any:
        return self._noted(frames.partitionBy(self.tasks_for(width)), noted)

    def _noted(self, shuffled: Any, noted: list[int]) -> Any:
        with suppress(Exception):  # a Spark that builds it otherwise is left to free it by itself
            noted.append(insides.shuffle_id(shuffled))
        insides.use_default_serializer(shuffled)
        return shuffled

    def _paired(self, parts: Sequence[Any]) -> Any:
        """Each task gets its partition of every part. Spark sends it to the host that most of the parts prefer."""
        if len(parts) == 1:
            return parts[0]
        paired = self._context.union(list(parts))
        paired.partitioner = parts[0].partitioner
        return paired

    def _ticks_of(self, width: int) -> Any:
        if width not in self._ticks:
            tasks = self.tasks_for(width)

            def ticks(task: int, nothing: Iterable[Any]) -> list[tuple[int, bytes]]:
                return [*nothing, *((number, wire.header(wire.TICK, number)) for number in range(task, width, tasks))]

            # Had the shuffle any data, all its tasks would prefer the host that holds it.
            empty = self._shuffled(self._context.parallelize([], 1), width, self._shuffles)
            self._ticks[width] = empty.mapPartitionsWithIndex(ticks, True).setName("stwig ticks").cache()
        return self._ticks[width]

    def _framed(self, table: Any, run: Transform, receivers: int) -> Any:
        tasks = self.tasks_for(receivers)
        return table.mapInArrow(lambda batches: worker.as_pairs(run(batches), tasks), "value binary")

    def _unweighed(self, table: Any) -> Any:
        """Spark 4 weighs an Arrow batch after each row, which doubles the cost of handing rows to Python.

        At this limit it only counts them, like Spark 3.5. The limit is set only if the user has set none.
        """
        if read_setting(self.spark, _BATCH_BYTES) is not None or self.spark.version < "4":
            return table
        with suppress(Exception):  # a platform may keep these calls to itself
            return insides.under_setting(table, _BATCH_BYTES, str(2**31 - 1))
        return table

    def _shuffled_in(self, table: Any, width: int, noted: list[int]) -> Any:
        return self._noted(insides.shuffled_pairs(table, self.tasks_for(width)), noted)

    def _taken_in(self, table: Any, receivers: int, delivery: Delivery) -> Any:
        return self._shuffled_in(table, receivers, delivery.shuffles)

    def _posted(self, source: Any, run: Transform, receivers: int, delivery: Delivery) -> Any:
        return self._shuffled(source.mapPartitions(_on_frames(run)), receivers, delivery.shuffles)

    def _adopt(self, persisted: Persisted, frames: Any) -> None:
        self._frames[persisted] = frames.setName("stwig blocks").persist(StorageLevel.DISK_ONLY)

    def _frames_of(self, persisted: Persisted) -> Any:
        if persisted not in self._frames:
            frames = self._shuffled_in(self._stored_frames(persisted), persisted.width, self._shuffles)
            self._adopt(persisted, frames.mapPartitions(passed_on, True))
        return self._frames[persisted]

    def _supply(self, persisted: Persisted, only: frozenset[int] | None, delivery: Delivery) -> Any:
        if only is None or persisted in self._frames:
            return self._frames_of(persisted)
        return self._shuffled_in(self._stored_frames(persisted, only), persisted.width, delivery.shuffles)

    def _settled(self, source: Any, run: Transform) -> Any:
        return source.mapPartitions(_on_frames(run), True).setName("stwig handles").cache()

    def _home(self, persisted: Persisted) -> Any:
        """Stored bytes share the ticks' hosts, and have a tick even where a partition is missing."""
        if self._is_mounted(persisted) or not self._scratch.keeps_files:
            return self._ticks_of(persisted.width)
        if persisted not in self._homes:
            ticks = [self._ticks_of(persisted.width)] * 2 if persisted.stored else []
            source = self._paired([*ticks, self._frames_of(persisted)])
            self._homes[persisted] = self._settled(source, self._settler([persisted]).settle)
        return self._homes[persisted]

    def _input(self, stage: Stage, portion: Portion, delivery: Delivery) -> Any:
        if not portion.supplied:
            local = list(dict.fromkeys(map(self._home, stage.persisted)))
        else:
            local = [self._supply(persisted, portion.partitions, delivery) for persisted in stage.persisted]
        shuffle_input = self._shuffle_input(stage, delivery)
        if not stage.persisted or (portion.supplied and stage.persisted[0].stored):
            placed = self._ticks_of(stage.width)
        else:
            placed = local[0] if len(local) + len(shuffle_input) == 1 else self._home(stage.persisted[0])
        others = [
            *(part for part in local if part is not placed),
            *([self._paired(shuffle_input)] if shuffle_input else []),
        ]
        # The first persisted bytes decide where a task runs, so their ticks must outvote the rest.
        frames = self._paired([*[placed] * (len(others) + 1 if stage.persisted else 1), *others])
        if shuffle_input and stage.input_fits:
            # PySpark's cogroup holds a whole group in memory; the union alone streams.
            ticks, frames = (side.mapPartitions(passed_on, True) for side in (placed, frames))
            frames = ticks.cogroup(frames, self.tasks_for(stage.width)).flatMap(_ungrouped, True)
        if portion.partitions is None:
            return frames
        return insides.only_tasks(frames, {partition % frames.getNumPartitions() for partition in portion.partitions})

    def _gather(self, runs: Sequence[tuple[Any, Transform]]) -> list[Any]:
        results = [source.mapPartitions(_on_frames(run)) for source, run in runs]
        return [frame for _, frame in (results[0] if len(results) == 1 else self._context.union(results)).collect()]

    def _discard(self, delivery: Delivery) -> None:
        insides.remove_shuffles(self._context, delivery.shuffles)

    def _lend_to_lineage(self, delivery: Delivery) -> None:
        self._broadcasts.lend()
        self._shuffles += delivery.shuffles

    def _persisted(self, stage: Stage, detach: bool) -> Persisted:
        if (detach or stage.reads_source) and (persisted := self._in_work_dir(stage)):
            return persisted
        persisted, delivery = Persisted(stage.width), Delivery(stage, supplied=stage.stages)
        maps = stage.reads_source and not detach and self._scratch.keeps_files
        source, run = self._persisting(stage, persisted, delivery, maps)
        frames = source.mapPartitions(_on_frames(run), not detach)
        if detach:
            frames = self._shuffled(frames, stage.width, delivery.shuffles).mapPartitions(passed_on, True)
        self._lend_to_lineage(delivery)
        self._adopt(persisted, frames)
        if not stage.reads_source:
            return persisted
        return self._sealed(persisted, lambda: (maps and self._seals_at_home(persisted)) or self._seals(persisted))

    def _seals(self, persisted: Persisted) -> list[bytes]:
        self._homes[persisted] = self._settled(self._frames[persisted], self._settler([persisted]).seal)
        return [tick for _, tick in self._homes[persisted].collect()]

    def _seals_at_home(self, persisted: Persisted) -> list[bytes]:
        """From the files that the tasks left as they made the bytes, which so need not come back from the JVM.

        Gives none if a file is missing.
        """
        frames, scratch, tasks = self._frames[persisted], self._scratch, self.tasks_for(persisted.width)

        def ticks(task: int, nothing: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
            yield from passed_on(nothing)
            for number in range(task, persisted.width, tasks):
                yield number, wire.sealed_tick(number, scratch.seal_of(persisted.file_name(number)) or (0, 0))

        nothing = insides.computed_and_dropped(frames)
        self._homes[persisted] = nothing.mapPartitionsWithIndex(ticks, True).setName("stwig handles").cache()
        found = [tick for _, tick in self._homes[persisted].collect()]
        if (0, 0) not in wire.seals_of(found):
            return found
        self._homes.pop(persisted).unpersist()
        return []

    def _rows(self, stage: Stage, portion: Portion, delivery: Delivery, job: worker.Job, schema: Any) -> Any:
        if not stage.senders and not stage.persisted:
            self._lend_to_lineage(delivery)
            numbers = self.spark.range(0, stage.width, 1, self.tasks_for(stage.width))
            return numbers.mapInArrow(jobs.named_for_graph(lambda batches: job.rows(worker.ticks_of(batches))), schema)
        source = self._input(stage, portion, delivery)
        self._lend_to_lineage(delivery)
        handed = source.mapPartitions(_on_frames(job.hand_off)).map(lambda frame: (bytearray(frame),))
        table = self.spark.createDataFrame(handed, "frame binary", verifySchema=False)
        return table.mapInArrow(jobs.named_for_graph(lambda batches: job.rows(worker.frames_of(batches))), schema)

    def _free(self, persisted: list[Persisted], everything: bool) -> None:
        if insides.is_stopped(self._context):
            return
        self._sweep(persisted, everything)
        cached = [held.pop(item) for item in persisted for held in (self._homes, self._frames) if item in held]
        blocking = not jobs.has_dying_tasks(self.spark)
        if everything:
            cached += self._ticks.values()
            self._ticks = {}
            self._broadcasts.free_all(blocking)
        for rdd in cached:
            rdd.unpersist(blocking)
        if everything:
            insides.remove_shuffles(self._context, self._shuffles)

    def remove_folder(self, path: str) -> None:
        system, located = insides.hadoop_path(self.spark, path)
        system.delete(located, True)

    def make_private(self, path: str) -> None:
        system, located = insides.hadoop_path(self.spark, path)
        if not system.exists(located):
            permission = insides.hadoop_permission(self.spark, "700")
            with suppress(Exception):  # a file system with no permissions; any other fault comes again in the write
                system.mkdirs(located, permission)

    def absolute(self, path: str) -> str:
        with self.running(f"find {path}"):
            system, located = insides.hadoop_path(self.spark, path)
            return system.makeQualified(located).toString()
