"""Stages as DataFrames of `(home, frame)`, for Spark Connect: no RDD, broadcast variable or JVM access."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyspark import StorageLevel
from pyspark.sql import functions as sql

from stwig_spark.errors import UsageError
from stwig_spark.runtime import failures, stored, wire, worker
from stwig_spark.runtime.cluster import ClusterRuntime, literal_path
from stwig_spark.runtime.stages import Intake, Kept, Shared, Stage
from stwig_spark.runtime.unions import union
from stwig_spark.settings import Settings, format_bytes

T = TypeVar("T")
INLINE_BYTES = 8 << 20  # a shared value up to this size rides inside the function that reads it
CLIENT_BYTES = 32 << 20  # kept bytes up to this size can live in the client's own plans


def _murmur3(number: int) -> int:
    """The hash by which `repartition` places an int: 32-bit MurmurHash3 with seed 42, signed."""

    def rotated(bits: int, by: int) -> int:
        bits &= 0xFFFFFFFF
        return (bits << by | bits >> (32 - by)) & 0xFFFFFFFF

    state = (rotated(42 ^ rotated(number * 0xCC9E2D51, 15) * 0x1B873593, 13) * 5 + 0xE6546B64) & 0xFFFFFFFF ^ 4
    state = (state ^ state >> 16) * 0x85EBCA6B & 0xFFFFFFFF
    state = (state ^ state >> 13) * 0xC2B2AE35 & 0xFFFFFFFF
    state ^= state >> 16
    return state - (state >> 31 << 32)


@cache
def spread_keys(tasks: int) -> list[int]:
    """One shuffle key per task. Were Spark's hash to change, tasks would be less even, but no less right."""
    keys: dict[int, int] = {}
    for number in count():
        keys.setdefault(_murmur3(number) % tasks, number)
        if len(keys) == tasks:
            break
    return [keys[task] for task in range(tasks)]


class ConnectRuntime(ClusterRuntime):
    name = "connect"
    # Spark 3.5 hands a worker 10,000 rows at a time, whatever their size.
    frame_bytes = 8 << 10

    def __init__(self, spark: Any, settings: Settings) -> None:
        super().__init__(spark, settings)
        self._frames: dict[Kept, Any] = {}
        self._homes: dict[Kept, Any] = {}  # only for frames that are cached, each partition in one piece
        self._settled: set[Kept] = set()
        self._written: dict[Kept, str] = {}
        self._large: WeakKeyDictionary[Shared[Any], Any] = WeakKeyDictionary()

    @contextmanager
    def _tagged(self, title: str, tag: str) -> Iterator[None]:
        self.spark.addTag(tag)
        try:
            yield
        finally:
            self.spark.removeTag(tag)

    def _cancel(self, tag: str) -> None:
        self.spark.interruptTag(tag)

    def _keys(self, width: int) -> list[int]:
        return spread_keys(self.tasks_for(width))

    def _local_table(self, rows: Iterable[tuple[int, bytes]]) -> Any:
        import pandas

        return self.spark.createDataFrame(pandas.DataFrame(rows, columns=["home", "frame"]), worker.FRAME_SCHEMA)

    def share(self, value: T) -> Shared[T]:
        pieces = wire.dump(value)
        if sum(map(len, pieces)) <= INLINE_BYTES:
            return Shared(b"".join(pieces))
        shared: Shared[T] = Shared(None)
        frames = wire.frames(pieces, self.frame_bytes, wire.SHARED, 0, shared.token)
        self._large[shared] = self._local_table((0, frame) for frame in frames)
        return shared

    def _ticks(self, width: int) -> Any:
        """Made in SQL, one row per partition, already spread over the tasks."""
        keys = sql.array(*map(sql.lit, self._keys(width)))
        tick = wire.header(wire.TICK, 0)
        digits = sql.lpad(sql.hex("id"), 4, "0")
        low_byte_first = sql.concat(sql.substring(digits, 3, 2), sql.substring(digits, 1, 2))
        frame = sql.unhex(sql.concat(sql.lit(tick[:1].hex()), low_byte_first, sql.lit(tick[3:].hex())))
        home = sql.get(keys, (sql.col("id") % self.tasks_for(width)).cast("int"))
        return self.spark.range(0, width, 1, self.tasks_for(width)).select(home.alias("home"), frame.alias("frame"))

    def _run(self, table: Any, run: Callable[[Any], Iterable[tuple[int, bytes]]], width: int) -> Any:
        keys = self._keys(width)
        return table.mapInArrow(
            lambda batches: worker.batches_of(run(worker.frames_of(batches)), keys), worker.FRAME_SCHEMA
        )

    def _frames_of(self, kept: Kept) -> Any:
        if kept not in self._frames:
            self._frames[kept] = self._stored_frames(kept, self._keys(kept.width))
        return self._frames[kept]

    def _settling(self, kept: Kept, frames: Any) -> Any:
        job = self._job(lambda task: task.open(kept), kept.width, "", durable=True, eager=False)
        return self._run(frames, job.settle, kept.width)

    def _map_once(self, kept: Kept) -> None:
        if kept not in self._settled and not kept.stored:
            if kept in self._homes:
                self._homes[kept].count()
            else:
                self._settling(kept, self._frames[kept].repartition(self.tasks_for(kept.width), "home")).count()
            self._settled.add(kept)

    def _input(self, stage: Stage, durable: bool, eager: bool, done: dict[Any, Any]) -> Any:
        moved = [self._sent(sender, stage.width, durable, eager, done) for sender in stage.inbox]
        everywhere = sql.explode(sql.array(*map(sql.lit, self._keys(stage.width)))).alias("home")
        moved += [
            self._large[used].select(everywhere, "frame")
            for used in stage.uses
            if isinstance(used, Shared) and used.carrier is None
        ]
        cached = bool(stage.kept) and stage.kept[0] in self._homes
        if durable and cached and len(stage.kept) == 1 and not moved:
            return self._frames[stage.kept[0]]
        for kept in stage.kept:
            if durable:
                moved.append(self._frames_of(kept))
            else:
                self._map_once(kept)
        if not moved:
            return self._homes[stage.kept[0]] if cached else self._ticks(stage.width)
        everything = union([self._ticks(stage.width), *moved])
        return everything.repartition(self.tasks_for(stage.width), "home")

    def _sent(self, sender: Stage | Intake, width: int, durable: bool, eager: bool, done: dict[Any, Any]) -> Any:
        if sender not in done:
            if isinstance(sender, Intake):
                job, keys = (self._job(sender.route, width, f"{len(done):016}", durable, eager), self._keys(width))
                done[sender] = sender.table.mapInArrow(
                    lambda batches: worker.batches_of(job.take_in(batches), keys), worker.FRAME_SCHEMA
                )
            else:
                source = self._input(sender, durable, eager, done)
                job = self._job(sender.step, width, f"{len(done):016}", durable, eager)
                done[sender] = self._run(source, job.send, width)
        return done[sender]

    def _gather(self, stage: Stage, durable: bool) -> list[Any]:
        job = self._job(stage.step, stage.width, "", durable, eager=True)
        answers = self._run(self._input(stage, durable, True, {}), job.answer, stage.width)
        if hasattr(type(answers), "toArrow"):
            return list(worker.frames_of(answers.toArrow().to_batches()))
        return [row[1] for row in answers.collect()]

    def keep(self, name: str, stage: Stage, detach: bool = False) -> Kept:
        kept = Kept(stage.width)
        job = self._job(stage.step, stage.width, kept.token, durable=True, eager=False)
        with self.running(name):
            frames = self._run(self._input(stage, True, False, {}), job.keep, stage.width)
            # A plan is a tree, so one that mentions the plans of earlier appends doubles with each.
            ways = (self._on_client, self._in_work_dir, self._cached) if detach else ()
            for way in ways or (self._cached, self._in_work_dir, self._on_client):
                if (table := way(kept, frames)) is not None:
                    self._frames[kept] = table
                    self.hold([kept])
                    return kept
        raise UsageError(
            f"this compute refuses cache(), and the graph is over {format_bytes(CLIENT_BYTES)}. Pass work_dir=, "
            "a folder that every executor can reach, such as '/Volumes/catalog/schema/volume/stwig'"
        )

    def _cached(self, kept: Kept, frames: Any) -> Any:
        try:
            frames.persist(StorageLevel.DISK_ONLY)
        except Exception as error:
            if not failures.is_from_spark(error):
                raise
            return None
        self._homes[kept] = self._settling(kept, frames).persist()
        return frames

    def _in_work_dir(self, kept: Kept, frames: Any) -> Any:
        if self.settings.work_dir is None:
            return None
        path = f"{self.settings.work_dir.rstrip('/')}/stwig-{kept.token}"
        try:
            frames.write.option("parquet.block.size", 32 << 20).parquet(path)
        except BaseException:
            self.remove_folder(path)
            raise
        self._written[kept] = path
        return self.spark.read.schema(worker.FRAME_SCHEMA).parquet(literal_path(path))

    def _on_client(self, kept: Kept, frames: Any) -> Any:
        most = CLIENT_BYTES // self.frame_bytes + kept.width
        rows = frames.limit(most + 1).collect()
        return self._local_table((row[0], bytes(row[1])) for row in rows) if len(rows) <= most else None

    def rows(self, stage: Stage, schema: Any, from_mapped: bool = False) -> Any:
        job = self._job(stage.step, stage.width, "", not from_mapped, eager=False)
        table = self._input(stage, not from_mapped, False, {})
        return table.mapInArrow(lambda batches: job.rows(worker.frames_of(batches)), schema)

    def _can_recompute(self, kept: Kept) -> bool:
        return kept not in self._written

    def _free(self, kept: list[Kept], everything: bool) -> None:
        if self.spark.is_stopped:
            return
        self._sweep(kept, everything)
        for item in kept:
            frames = self._frames.pop(item, None)
            self._settled.discard(item)
            if item in self._homes:
                self._homes.pop(item).unpersist(blocking=True)
                frames.unpersist(blocking=True)
            if item in self._written:
                self.remove_folder(self._written.pop(item))

    def remove_folder(self, path: str) -> None:
        """Connect has no way to delete. An executor removes a mounted folder; any other is emptied."""
        folder = stored.local_path(path)

        def remove(batches: Iterator[Any]) -> Iterator[Any]:
            present = folder is not None and folder.is_absolute() and folder.parent.is_dir()
            if folder is not None and present:
                shutil.rmtree(folder, ignore_errors=True)
            for batch in batches:
                yield batch.slice(0, int(present))

        if not self.spark.range(0, 1, 1, 1).mapInArrow(remove, "id long").collect():
            self.spark.range(0).write.mode("overwrite").parquet(path)

    def absolute(self, path: str) -> str:
        return path
