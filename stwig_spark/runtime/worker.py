"""What runs inside a Python worker: frames in, a stage's function per partition, frames or rows out."""

from __future__ import annotations

import pickle
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, TypeVar

import pyarrow as pa

from stwig_spark.errors import StwigError
from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime import wire
from stwig_spark.runtime.cleanup import worker_cleanup
from stwig_spark.runtime.scratch import Scratch, Unmapped, Workspace
from stwig_spark.runtime.stages import Broadcast, Persisted, Task
from stwig_spark.runtime.stored import checksum

T = TypeVar("T")
FRAME_SCHEMA = "home int, frame binary"
_BATCH_BYTES = 4 << 20


class WorkerTask:
    def __init__(self, job: Job, spool: wire.Spool, partition: int, memo: dict[Any, Any]) -> None:
        self._job, self._spool = job, spool
        self._opened: dict[str, memoryview] = {}
        self.partition, self.memo = partition, memo
        self.shuffle_input = spool.pop_shuffle_input(partition)

    def open(self, persisted: Persisted) -> memoryview:
        if persisted.token not in self._opened:
            self._opened[persisted.token] = self._map(persisted)
        return self._opened[persisted.token]

    def _map(self, persisted: Persisted) -> memoryview:
        name, scratch = persisted.file_name(self.partition), self._job.scratch
        data = self._spool.mapped.pop((self.partition, persisted.token.encode()), None) or scratch.mapped(name)
        if data is not None:
            return data
        data = self._spool.pop_persisted(persisted, self.partition)
        if data is not None:
            persisted.verify(self.partition, data)
        elif persisted.stored:
            data = persisted.stored.read_directly(self.partition)
            if data is None and self._job.supplied:
                raise persisted.stored.damaged(self.partition, "it is missing")
        if data is None:
            raise Unmapped(name)
        return scratch.keep(name, data)

    def unmapped(self) -> Iterator[Persisted]:
        """Open all that the stage uses, so that a miss comes before any of its work."""
        for persisted in self._job.wanted.persisted:
            try:
                self.open(persisted)
            except Unmapped:
                yield persisted

    def read(self, broadcast: Broadcast[T]) -> T:
        if broadcast.token not in self.memo:
            self.memo[broadcast.token] = wire.load(self._broadcast_bytes(broadcast))
        return self.memo[broadcast.token]

    def _broadcast_bytes(self, broadcast: Broadcast[Any]) -> memoryview:
        """The carrier is the bytes, one small broadcast, a list of large ones, or None: they came as frames."""
        if broadcast.carrier is None:
            return self._spool.received[wire.BROADCAST, 0, broadcast.token.encode(), 0, 0]
        if not isinstance(broadcast.carrier, list):
            return memoryview(bytearray(getattr(broadcast.carrier, "value", broadcast.carrier)))
        scratch = self._job.scratch
        return scratch.mapped(f"broadcast-{broadcast.token}") or scratch.write_broadcast(
            broadcast.token, map(insides.take_value, broadcast.carrier)
        )

    def workspace(self) -> Workspace:
        return Workspace(self._job.scratch, self._job.task_memory // 2)

    @property
    def host(self) -> str:
        return f"{socket.gethostname()}:{self._job.scratch.folder}"

    def per_host(self, name: str, make: Callable[[], Any] | None = None) -> Any:
        if name not in self.memo:
            data = self._job.scratch.mapped(name)
            if data is None:
                if make is None:
                    raise Unmapped(name)
                data = self._job.scratch.write_once(name, lambda: wire.dump(make()))
            self.memo[name] = wire.load(data)
        return self.memo[name]


@dataclass(frozen=True)
class Job:
    """One stage, ready to be sent to the workers. Its methods turn a task's frames into the task's output."""

    step: Callable[[Any], Any]
    width: int  # of the stage that gets its messages
    channel: str
    scratch: Scratch
    task_memory: int
    frame_bytes: int
    wanted: wire.Wanted = field(default_factory=wire.Wanted)
    supplied: bool = True  # what it uses arrives as frames, so nothing depends on mapped files
    eager: bool = False  # the driver is waiting, so misses and our own errors go to it as frames and fail no task
    maps: Persisted | None = None  # `persist` also leaves its bytes in the file that has their seal in its name

    def _spool(self, frames: Iterable[Any]) -> wire.Spool:
        spool = wire.Spool(self.scratch, self.task_memory // 4, self.wanted).take(frames)
        if spool.fault:
            raise spool.fault
        return spool

    def _spooled(self, spool: wire.Spool) -> Iterator[WorkerTask]:
        memo: dict[Any, Any] = {}
        for partition in sorted(spool.partitions):
            yield WorkerTask(self, spool, partition, memo)

    def _tasks(self, frames: Iterable[Any]) -> Iterator[WorkerTask]:
        with worker_cleanup():
            yield from self._spooled(self._spool(frames))

    def _posted(self, sender: int, messages: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, bytes]]:
        kind = wire.RESENT if self.supplied and self.wanted.partitions is not None else wire.MESSAGE
        for sequence, (partition, value) in enumerate(messages):
            partition = int(partition)
            for frame in wire.frames(
                wire.dump(value), self.frame_bytes, kind, partition, self.channel, sender, sequence
            ):
                yield partition, frame

    def _output(
        self, frames: Iterable[Any], messages: Callable[[Task], Iterable[tuple[int, Any]]]
    ) -> Iterator[tuple[int, bytes]]:
        spool = self._spool(frames)
        missed: set[wire.Miss] = set()
        for task in self._spooled(spool):
            unmapped = list(task.unmapped()) if self.eager and not self.supplied else []
            missed.update(wire.Miss(self.channel, task.partition, persisted.token) for persisted in unmapped)
            if not unmapped and not spool.misses:
                yield from self._posted(task.partition, messages(task))
        # Every receiver must learn that its shuffle input is not whole; one of them is enough to pass on the details.
        for receiver in range(self.width if missed or spool.misses else 0):
            for miss in (*missed, *islice(spool.misses, 1 if receiver else None)):
                yield receiver, miss.frame(receiver)

    def _guarded(
        self, frames: Iterable[Any], messages: Callable[[Task], Iterable[tuple[int, Any]]]
    ) -> Iterator[tuple[int, bytes]]:
        try:
            with worker_cleanup():
                yield from self._output(frames, messages)
        except StwigError as error:
            if not self.eager:
                raise
            # A worker that leaves input unread is not used again.
            for _ in frames:
                pass
            for partition in range(self.width):
                yield partition, wire.header(wire.FAULT, partition) + pickle.dumps(error)

    def send(self, frames: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        return self._guarded(frames, self.step)

    def collect(self, frames: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        return self._guarded(frames, lambda task: [(0, self.step(task))])

    def persist(self, frames: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        for task in self._tasks(frames):
            pieces = self.step(task)
            if self.maps:
                with suppress(StwigError):
                    self.scratch.write(self.maps.file_name(task.partition, checksum(*pieces)), pieces)
            for frame in wire.frames(pieces, self.frame_bytes, wire.PERSISTED, task.partition, self.channel):
                yield task.partition, frame

    def settle(self, frames: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        """Map the persisted bytes and leave a tick. If that fails, the stage that needs them will say why."""
        for task in self._tasks(frames):
            for persisted in self.wanted.persisted:
                with suppress(StwigError, Unmapped):
                    task.open(persisted)
            yield task.partition, wire.header(wire.TICK, task.partition)

    def seal(self, frames: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
        """As `settle`, for new bytes. Their file is named by their checksum, which the tick carries too."""
        (persisted,) = self.wanted.persisted
        with worker_cleanup():
            spool = self._spool(frames)
            for partition in sorted(spool.partitions):
                data = spool.pop_persisted(persisted, partition)
                assert data is not None
                seal = checksum(data)
                with suppress(StwigError):
                    self.scratch.keep(persisted.file_name(partition, seal), data)
                yield partition, wire.sealed_tick(partition, seal)

    def rows(self, frames: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        for task in self._tasks(frames):
            yield from self.step(task)

    def take_in(self, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, bytes]]:
        from pyspark import TaskContext

        context = TaskContext.get()
        with worker_cleanup():
            yield from self._posted(context.partitionId() if context else 0, self.step(batches))

    def hand_off(self, frames: Iterator[bytes]) -> Iterator[bytes]:
        """Pass frames to the next worker of the same task. Spark would batch large ones without bound."""
        size = 0
        with worker_cleanup():
            for frame in frames:
                size += len(frame)
                if size <= _BATCH_BYTES or not self.scratch.keeps_files:
                    yield frame
                else:
                    name = f"handoff-{uuid.uuid4().hex}"
                    self.scratch.write(name, wire.length_prefixed(chain([frame], frames)))
                    yield wire.header(wire.HANDOFF, 0) + name.encode()


def no_step(task: Task) -> None:
    """For a job that only settles or seals."""


def frames_of(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    for batch in batches:
        for frame in batch.column(batch.num_columns - 1):
            yield frame.as_buffer()


def ticks_of(batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    """From a column of partitions' numbers."""
    return (wire.header(wire.TICK, number) for batch in batches for number in batch.column(0).to_pylist())


def _in_batches(frames: Iterable[tuple[int, bytes]]) -> Iterator[list[tuple[int, bytes]]]:
    batch: list[tuple[int, bytes]] = []
    size = 0
    for pair in frames:
        batch.append(pair)
        size += len(pair[1])
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def batches_of(frames: Iterable[tuple[int, bytes]], homes: Sequence[int]) -> Iterator[pa.RecordBatch]:
    """Frames as rows of `FRAME_SCHEMA`; `homes` has the shuffle key of each task."""
    for batch in _in_batches(frames):
        keys = pa.array([homes[partition % len(homes)] for partition, _ in batch], pa.int32())
        yield pa.record_batch([keys, pa.array([frame for _, frame in batch], pa.binary())], names=["home", "frame"])


def as_frames(table: Any, run: Callable[[Any], Iterable[tuple[int, bytes]]], homes: Sequence[int]) -> Any:
    return table.mapInArrow(lambda batches: batches_of(run(batches), homes), FRAME_SCHEMA)


def as_pairs(frames: Iterable[tuple[int, bytes]], tasks: int) -> Iterator[pa.RecordBatch]:
    """Frames as PySpark's `partitionBy` hands them to the JVM: a task's number, and then a pickled list of pairs."""
    for batch in _in_batches(frames):
        by_task: dict[int, list[tuple[int, bytes]]] = {}
        for pair in batch:
            by_task.setdefault(pair[0] % tasks, []).append(pair)
        rows = [row for task, pairs in by_task.items() for row in (task.to_bytes(8, "big"), pickle.dumps(pairs, 5))]
        yield pa.record_batch([pa.array(rows, pa.binary())], names=["value"])


def stored_frames(persisted: Persisted, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, bytes]]:
    """Frames from the Parquet rows of `persisted`. A row that cannot be right is left for the checksum to miss."""
    sizes = [size for size, _ in persisted.stored.checksums] if persisted.stored else []
    for batch in batches:
        for partition, offset, run in zip(*(batch[name].to_pylist() for name in ("partition", "offset", "data"))):
            if None in (partition, offset, run) or not 0 <= partition < len(sizes):
                continue
            if 0 <= offset <= sizes[partition] - len(run):
                yield (
                    partition,
                    wire.header(wire.PERSISTED, partition, persisted.token, 0, 0, offset, sizes[partition]) + run,
                )
