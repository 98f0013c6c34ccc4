"""Stages as DataFrames of `(home, frame)`, for Spark Connect: no RDD, broadcast variable or JVM access."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from threading import get_ident
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyspark import StorageLevel
from pyspark.sql import functions as sql

from stwig_spark.errors import UsageError
from stwig_spark.paths import local_path, scheme_of, write_nothing
from stwig_spark.runtime import jobs, wire, worker
from stwig_spark.runtime.cluster import ClusterRuntime, Transform
from stwig_spark.runtime.delivery import Delivery, Portion
from stwig_spark.runtime.sessions import as_arrow, default_file_system
from stwig_spark.runtime.stages import Broadcast, Persisted, Stage
from stwig_spark.runtime.unions import union
from stwig_spark.runtime.versions import at_current_versions
from stwig_spark.settings import Settings, format_bytes

T = TypeVar("T")
INLINE_BYTES = 8 << 20  # a broadcast value up to this size rides inside the function that reads it
CLIENT_BYTES = 32 << 20  # persisted bytes up to this size can live in the client's own plans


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
def task_keys(tasks: int) -> list[int]:
    """One shuffle key per task. Were Spark's hash to change, tasks would be less even, but no less right."""
    keys: dict[int, int] = {}
    for number in count():
        keys.setdefault(_murmur3(number) % tasks, number)
        if len(keys) == tasks:
            break
    return [keys[task] for task in range(tasks)]


def _view(persisted: Persisted) -> str:
    return f"stwig_{persisted.token}"


def _collected(frames: Any) -> list[Any]:
    return list(worker.frames_of(as_arrow(frames).to_batches()))


class ConnectRuntime(ClusterRuntime):
    name = "connect"

    def __init__(self, spark: Any, settings: Settings, idle: bool = False) -> None:
        self._stages: dict[str, list[Any]] = {}  # by tag, as Spark 4 last reported them
        super().__init__(spark, settings, idle)
        self._frames: dict[Persisted, Any] = {}
        self._cached: set[Persisted] = set()  # their frames lie with their tasks already
        # Ticks, cached where all of a group are mapped; by the group, and how many of it the tasks read themselves.
        self._homes: dict[tuple[tuple[Persisted, ...], int], Any] = {}
        self._settled: set[Persisted] = set()
        self._large: WeakKeyDictionary[Broadcast[Any], Any] = WeakKeyDictionary()

    @contextmanager
    def _tagged(self, title: str, tag: str) -> Iterator[None]:
        thread, reports = get_ident(), hasattr(type(self.spark), "registerProgressHandler")

        def report(stages: Any, inflight_tasks: int, operation_id: str | None, done: bool) -> None:
            if get_ident() == thread:
                self._stages[tag] = list(stages or ())

        self.spark.addTag(tag)
        if reports:
            self.spark.registerProgressHandler(report)
        try:
            yield
        finally:
            if reports:
                self.spark.removeProgressHandler(report)
            self._stages.pop(tag, None)
            self.spark.removeTag(tag)

    def _tasks_done(self, tag: str) -> tuple[int, int]:
        stages = self._stages.get(tag, [])
        return sum(stage.num_completed_tasks for stage in stages), sum(stage.num_tasks for stage in stages)

    def _cancel(self, tag: str) -> None:
        self.spark.interruptTag(tag)

    def _send_file(self, path: str) -> None:
        self.spark.addArtifact(path, file=True)

    def pinned(self, table: Any) -> Any:
        return at_current_versions(table).table

    def _keys(self, width: int) -> list[int]:
        return task_keys(self.tasks_for(width))

    def _local_table(self, rows: Iterable[tuple[int, bytes]]) -> Any:
        import pandas

        return self.spark.createDataFrame(pandas.DataFrame(rows, columns=["home", "frame"]), worker.FRAME_SCHEMA)

    def broadcast(self, value: T) -> Broadcast[T]:
        pieces = wire.dump(value)
        if sum(map(len, pieces)) <= INLINE_BYTES:
            return Broadcast(b"".join(pieces))
        broadcast: Broadcast[T] = Broadcast(None)
        frames = wire.frames(pieces, self.frame_bytes, wire.BROADCAST, 0, broadcast.token)
        self._large[broadcast] = self._local_table((0, frame) for frame in frames)
        return broadcast

    def _ticks(self, width: int) -> Any:
        """Made in SQL, one row per partition, already divided among the tasks."""
        keys = sql.array(*map(sql.lit, self._keys(width)))
        tick = wire.header(wire.TICK, 0)
        digits = sql.lpad(sql.hex("id"), 4, "0")
        low_byte_first = sql.concat(sql.substring(digits, 3, 2), sql.substring(digits, 1, 2))
        frame = sql.unhex(sql.concat(sql.lit(tick[:1].hex()), low_byte_first, sql.lit(tick[3:].hex())))
        home = sql.get(keys, (sql.col("id") % self.tasks_for(width)).cast("int"))
        return self.spark.range(0, width, 1, self.tasks_for(width)).select(home.alias("home"), frame.alias("frame"))

    def _framed(self, table: Any, run: Transform, receivers: int) -> Any:
        return worker.as_frames(table, run, self._keys(receivers))

    def _run(self, table: Any, run: Transform, width: int) -> Any:
        return self._framed(table, lambda batches: run(worker.frames_of(batches)), width)

    def _posted(self, source: Any, run: Transform, receivers: int, delivery: Delivery) -> Any:
        return self._run(source, run, receivers)

    def _taken_in(self, table: Any, receivers: int, delivery: Delivery) -> Any:
        return table

    def _only(self, table: Any, width: int, partitions: frozenset[int] | None) -> Any:
        """The frames of the tasks that run these partitions."""
        if partitions is None:
            return table
        keys = self._keys(width)
        return table.where(sql.col("home").isin(sorted({keys[number % len(keys)] for number in partitions})))

    def _supply(self, persisted: Persisted, only: frozenset[int] | None = None) -> Any:
        return (
            self._stored_frames(persisted, only)
            if persisted.stored
            else self._only(self._frames[persisted], persisted.width, only)
        )

    def _shuffled(self, tables: Sequence[Any], width: int, only: frozenset[int] | None = None) -> Any:
        frames = self._only(union([self._ticks(width), *tables]), width, only)
        return frames.repartition(self.tasks_for(width), "home")

    def _settling(self, group: Sequence[Persisted]) -> Any:
        """Ticks from tasks that have mapped all of the group, in the place where they ran."""
        width = group[0].width
        brought = [self._supply(persisted) for persisted in group if not self._is_mounted(persisted)]
        if len(group) == 1 and group[0] in self._cached:
            source = brought[0]
        else:
            source = self._shuffled(brought, width) if brought else self._ticks(width)
        return self._run(source, self._settler(group).settle, width)

    @property
    def _has_homes(self) -> bool:
        """Only a cache tells Spark where a DataFrame's task should run, and one machine needs no telling."""
        return self._compute.allows_caching and not self._compute.is_local and self._scratch.keeps_files

    def _home(self, group: tuple[Persisted, ...]) -> Any:
        key = (group, sum(map(self._is_mounted, group)))
        if key not in self._homes:
            self._homes[key] = self._settling(group).persist()
            self._settled.update(group)
        return self._homes[key]

    def _map_once(self, persisted: Persisted) -> None:
        if persisted not in self._settled and not self._is_mounted(persisted):
            self._settling([persisted]).count()
            self._settled.add(persisted)

    def _input(self, stage: Stage, portion: Portion, delivery: Delivery) -> Any:
        only, width = portion.partitions, stage.width
        moved = self._shuffle_input(stage, delivery)
        everywhere = sql.explode(sql.array(*map(sql.lit, self._keys(width)))).alias("home")
        moved = moved + [
            self._large[used].select(everywhere, "frame")
            for used in stage.uses
            if isinstance(used, Broadcast) and used.carrier is None
        ]
        if portion.supplied:
            if not moved and len(stage.persisted) == 1 and stage.persisted[0] in self._cached:
                return self._supply(stage.persisted[0], only)
            moved += [self._supply(persisted, only) for persisted in stage.persisted]
        elif stage.persisted and self._has_homes and not moved:
            return self._only(self._home(stage.persisted), width, only)
        else:
            for persisted in stage.persisted:
                self._map_once(persisted)
        return self._shuffled(moved, width, only) if moved else self._only(self._ticks(width), width, only)

    def _gather(self, runs: Sequence[tuple[Any, Transform]]) -> list[Any]:
        return _collected(union(self._run(source, run, 1) for source, run in runs))

    def _discard(self, delivery: Delivery) -> None:
        """Only the server can remove a query's shuffle files."""

    def _persisted(self, stage: Stage, detach: bool) -> Persisted:
        ways: Sequence[Callable[[Stage], Persisted | None]]
        # A plan is a tree, so one that mentions the plans of earlier appends doubles with each.
        if detach:
            ways = (self._on_client, self._in_work_dir, self._in_cache)
        elif stage.reads_source:
            ways = (self._in_work_dir, self._in_cache, self._on_client)
        else:
            ways = (self._in_cache, self._in_work_dir, self._on_client)
        for way in ways:
            if persisted := way(stage):
                return persisted
        raise UsageError(
            f"this compute refuses cache(), and the graph is over {format_bytes(CLIENT_BYTES)}. Pass work_dir=, "
            "a folder that every executor can reach, such as '/Volumes/catalog/schema/volume/stwig'"
        )

    def _new_frames(self, stage: Stage, persisted: Persisted) -> Any:
        return self._run(*self._persisting(stage, persisted, Delivery(stage, supplied=stage.stages)), stage.width)

    def _in_cache(self, stage: Stage) -> Persisted | None:
        if not self._compute.allows_caching:
            return None
        persisted = Persisted(stage.width)
        # The server resolves a plan anew for each query, but a view only once. So the views that it names may go.
        self._new_frames(stage, persisted).createTempView(_view(persisted))
        frames = self._frames[persisted] = self.spark.table(_view(persisted)).persist(StorageLevel.DISK_ONLY)
        self._cached.add(persisted)
        if not stage.reads_source:
            return persisted
        ticks = self._run(frames, self._settler([persisted]).seal, persisted.width)
        if self._has_homes:
            self._homes[(persisted,), 0] = ticks.persist()
        self._settled.add(persisted)
        return self._sealed(persisted, lambda: _collected(ticks))

    def _on_client(self, stage: Stage) -> Persisted | None:
        persisted = Persisted(stage.width)
        most = CLIENT_BYTES // self.frame_bytes + persisted.width
        rows = self._new_frames(stage, persisted).limit(most + 1).collect()
        if len(rows) > most:
            return None
        self._frames[persisted] = self._local_table((row[0], bytes(row[1])) for row in rows)
        return persisted

    def _rows(self, stage: Stage, portion: Portion, delivery: Delivery, job: worker.Job, schema: Any) -> Any:
        table = self._input(stage, portion, delivery)
        return table.mapInArrow(jobs.named_for_graph(lambda batches: job.rows(worker.frames_of(batches))), schema)

    def _free(self, persisted: list[Persisted], everything: bool) -> None:
        if self.spark.is_stopped:
            return
        waits = not jobs.has_dying_tasks(self.spark)
        for key in [key for key in self._homes if not set(key[0]).isdisjoint(persisted)]:
            self._homes.pop(key).unpersist(blocking=waits)
        for item in persisted:
            frames = self._frames.pop(item, None)
            if item in self._cached:
                frames.unpersist(blocking=waits)
                self.spark.catalog.dropTempView(_view(item))
        self._cached.difference_update(persisted)
        self._settled.difference_update(persisted)
        self._sweep(persisted, everything)

    def remove_folder(self, path: str) -> None:
        """Connect has no way to delete. An executor removes a mounted folder; any other is emptied."""
        folder = local_path(path)

        def remove(batches: Iterator[Any]) -> Iterator[Any]:
            present = folder is not None and folder.is_absolute() and folder.parent.is_dir()
            if folder is not None and present:
                shutil.rmtree(folder, ignore_errors=True)
            for batch in batches:
                yield batch.slice(0, int(present))

        if not self.spark.range(0, 1, 1, 1).mapInArrow(remove, "id long").collect():
            write_nothing(self.spark, path)

    def make_private(self, path: str) -> None:
        """Only a mounted folder, through an executor."""
        folder = local_path(path)
        system = scheme_of(path) or default_file_system(self.spark)
        if not (folder and folder.is_absolute() and system.startswith("file")):
            return

        def make(batches: Iterator[Any]) -> Iterator[Any]:
            with suppress(OSError):  # it comes again in the write
                folder.mkdir(mode=0o700, parents=True)
            yield from batches

        self.spark.range(0, 1, 1, 1).mapInArrow(make, "id long").collect()

    def absolute(self, path: str) -> str:
        return path
