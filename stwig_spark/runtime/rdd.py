"""Stages as RDDs of `(partition, frame)`, all partitioned alike, so that blocks never move."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from threading import current_thread, main_thread
from typing import Any, TypeVar

from pyspark import StorageLevel

from stwig_spark.runtime import wire, worker
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Intake, Kept, Shared, Stage
from stwig_spark.runtime.unions import union
from stwig_spark.settings import Settings

T = TypeVar("T")
_MAPPED_BYTES = 1 << 20  # a larger broadcast is mapped once per executor, not unpickled by each worker
_BROADCAST_BYTES = 32 << 20
# Spark cleans a lineage path by path, and each append multiplies the paths. Past this it is left to Spark's collector.
_MOST_GENERATIONS_CLEANED = 4


def _on_frames(run: Callable[[Iterator[bytes]], Iterable[Any]]) -> Callable[[Iterable[Any]], Iterable[Any]]:
    return lambda pairs: run(frame for _, frame in pairs)


def _ungrouped(group: tuple[int, tuple[Iterable[bytes], Iterable[bytes]]]) -> Iterator[tuple[int, bytes]]:
    return ((group[0], frame) for frame in chain(*group[1]))


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """PySpark's handler would cancel other people's jobs too, and in 3.5 it fails on its own busy connection."""
    theirs = signal.getsignal(signal.SIGINT)
    replaced = getattr(theirs, "__module__", "").startswith("pyspark") and current_thread() is main_thread()
    if replaced:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        if replaced:
            signal.signal(signal.SIGINT, theirs)


class RddRuntime(ClusterRuntime):
    name = "rdd"
    frame_bytes = 1 << 20

    def __init__(self, spark: Any, settings: Settings) -> None:
        self._context = spark.sparkContext
        super().__init__(spark, settings)
        self._frames: dict[Kept, Any] = {}  # the bytes, in Spark's care
        self._homes: dict[Kept, Any] = {}  # ticks, cached where the bytes are mapped
        self._ticks: dict[int, Any] = {}
        self._broadcasts: list[tuple[Any, str]] = []
        self._generations = 0

    @contextmanager
    def _tagged(self, title: str, tag: str) -> Iterator[None]:
        before = self._context.getLocalProperty("spark.job.description")
        self._context.setJobDescription(title)
        self._context.addJobTag(tag)
        try:
            with _plain_interrupts():
                yield
        finally:
            self._context.removeJobTag(tag)
            self._context.setLocalProperty("spark.job.description", before)

    def _cancel(self, tag: str) -> None:
        self._context.cancelJobsWithTag(tag)

    def share(self, value: T) -> Shared[T]:
        pieces = wire.dump(value)
        broadcasts = [self._context.broadcast(run) for run in wire.cut(pieces, _BROADCAST_BYTES)]
        # Held weakly: Spark frees a broadcast once no DataFrame needs it, and `close` frees the rest.
        if len(self._broadcasts) % 64 == 63:
            self._broadcasts = [entry for entry in self._broadcasts if entry[0].get() is not None]
        weak = self._context._jvm.java.lang.ref.WeakReference
        self._broadcasts += [(weak(broadcast._jbroadcast), broadcast._path) for broadcast in broadcasts]
        return Shared(broadcasts if sum(map(len, pieces)) > _MAPPED_BYTES else broadcasts[0])

    def _ticks_of(self, width: int) -> Any:
        if width not in self._ticks:
            ticks = [(partition, wire.header(wire.TICK, partition)) for partition in range(width)]
            spread = self._context.parallelize(ticks, 1).partitionBy(self.tasks_for(width))
            self._ticks[width] = spread.mapPartitions(iter, True).setName("stwig ticks").cache()
        return self._ticks[width]

    def _shuffled_in(self, table: Any, width: int) -> Any:
        return table.rdd.map(lambda row: (row[0], bytes(row[1]))).partitionBy(self.tasks_for(width))

    def _adopt(self, kept: Kept, frames: Any) -> None:
        self._frames[kept] = frames.setName("stwig blocks").persist(StorageLevel.DISK_ONLY)
        job = self._job(lambda task: task.open(kept), kept.width, "", durable=True, eager=False)
        self._homes[kept] = frames.mapPartitions(_on_frames(job.settle), True).setName("stwig handles").cache()

    def _frames_of(self, kept: Kept) -> Any:
        if kept not in self._frames:
            frames = self._shuffled_in(self._stored_frames(kept, list(range(kept.width))), kept.width)
            self._frames[kept] = frames.mapPartitions(iter, True).persist(StorageLevel.DISK_ONLY)
        return self._frames[kept]

    def _input(self, stage: Stage, durable: bool, eager: bool, done: dict[Any, Any]) -> Any:
        if durable:
            local = [self._ticks_of(stage.width)] if not stage.kept or any(k.stored for k in stage.kept) else []
            local += [self._frames_of(kept) for kept in stage.kept]
        else:
            local = [self._homes[kept] for kept in stage.kept if kept in self._homes]
        here = union(local or [self._ticks_of(stage.width)])
        if not stage.inbox:
            return here
        mail = union(self._sent(sender, stage.width, durable, eager, done) for sender in stage.inbox)
        if stage.mail_fits:
            return here.cogroup(mail, self.tasks_for(stage.width)).flatMap(_ungrouped, True)
        # PySpark's cogroup holds a whole group in memory. This union pairs the same partitions, streaming.
        return here.union(mail)

    def _sent(self, sender: Stage | Intake, width: int, durable: bool, eager: bool, done: dict[Any, Any]) -> Any:
        if sender not in done:
            if isinstance(sender, Intake):
                job = self._job(sender.route, width, f"{len(done):016}", durable, eager)
                table = sender.table.mapInArrow(
                    lambda batches: worker.batches_of(job.take_in(batches), range(width)), worker.FRAME_SCHEMA
                )
                done[sender] = self._shuffled_in(table, width)
            else:
                source = self._input(sender, durable, eager, done)
                job = self._job(sender.step, width, f"{len(done):016}", durable, eager)
                done[sender] = source.mapPartitions(_on_frames(job.send)).partitionBy(self.tasks_for(width))
        return done[sender]

    def _gather(self, stage: Stage, durable: bool) -> list[Any]:
        job = self._job(stage.step, stage.width, "", durable, eager=True)
        answers = self._input(stage, durable, True, {}).mapPartitions(_on_frames(job.answer))
        frames = [frame for _, frame in answers.collect()]
        if stage.inbox:
            answers.cleanShuffleDependencies()
        return frames

    def keep(self, name: str, stage: Stage, detach: bool = False) -> Kept:
        kept = Kept(stage.width)
        job = self._job(stage.step, stage.width, kept.token, durable=True, eager=False)
        with self.running(name):
            frames = self._input(stage, True, False, {}).mapPartitions(_on_frames(job.keep), not detach)
            if detach:
                self._generations += 1
                frames = frames.partitionBy(self.tasks_for(stage.width)).mapPartitions(iter, True)
            self._adopt(kept, frames)
        self.hold([kept])
        return kept

    def rows(self, stage: Stage, schema: Any, from_mapped: bool = False) -> Any:
        job = self._job(stage.step, stage.width, "", not from_mapped, eager=False)
        if not stage.inbox and not stage.kept:
            return self._rows_without_input(job, schema)
        source = self._input(stage, not from_mapped, False, {})
        handed = source.mapPartitions(_on_frames(job.hand_off)).map(lambda frame: (bytearray(frame),))
        table = self.spark.createDataFrame(handed, "frame binary", verifySchema=False)
        return table.mapInArrow(lambda batches: job.rows(worker.frames_of(batches)), schema)

    def _free(self, kept: list[Kept], everything: bool) -> None:
        if self._context._jsc is None:
            return
        self._sweep(kept, everything)
        cached = [held.pop(item) for item in kept for held in (self._homes, self._frames) if item in held]
        if everything:
            cached += self._ticks.values()
            for reference, path in self._broadcasts:
                if (broadcast := reference.get()) is not None:
                    broadcast.destroy(True)
                with suppress(OSError):
                    os.unlink(path)
            self._ticks, self._broadcasts = {}, []
        for rdd in cached:
            rdd.unpersist(blocking=True)
        for rdd in cached if everything and self._generations <= _MOST_GENERATIONS_CLEANED else ():
            rdd.cleanShuffleDependencies()

    def _hadoop(self, path: str) -> tuple[Any, Any]:
        located = self._context._jvm.org.apache.hadoop.fs.Path(path)
        return located.getFileSystem(self.spark._jsparkSession.sessionState().newHadoopConf()), located

    def remove_folder(self, path: str) -> None:
        system, located = self._hadoop(path)
        system.delete(located, True)

    def absolute(self, path: str) -> str:
        with self.running(f"find {path}"):
            system, located = self._hadoop(path)
            return system.makeQualified(located).toString()
