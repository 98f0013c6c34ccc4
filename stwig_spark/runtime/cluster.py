"""What the two Spark runtimes share: the wiring of stages into jobs, also for partitions that miss their files."""

from __future__ import annotations

import sys
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from stwig_spark import failures, limits
from stwig_spark.budget import Budget
from stwig_spark.errors import SourceChanged, StwigError, warn
from stwig_spark.kernels import cache, compile_kernels
from stwig_spark.paths import literal_path
from stwig_spark.runtime import jobs, stored, wire, work_dir, worker
from stwig_spark.runtime.cleanup import clean_up_worker, return_free_memory
from stwig_spark.runtime.delivery import Delivery, Portion
from stwig_spark.runtime.scratch import Scratch
from stwig_spark.runtime.sessions import Compute, as_arrow
from stwig_spark.runtime.stages import Intake, Persisted, Stage, new_token
from stwig_spark.runtime.threads import in_background
from stwig_spark.runtime.watching import WatchedRuntime
from stwig_spark.settings import Settings

Transform = Callable[[Iterable[Any]], Iterable[tuple[int, bytes]]]  # from a task's frames to those that it sends

# After this many jobs in a row in which most receivers of a shuffle missed, they evidently land away from their files.
_STRAYS_BORNE = 3
_PARTITIONS_PER_TASK = 16
# Spark 3.5 hands a worker 10,000 rows of a DataFrame at a time, whatever their size.
SMALL_FRAME_BYTES = 8 << 10
LARGE_FRAME_BYTES = 1 << 20
_computes: WeakKeyDictionary[Any, Compute] = WeakKeyDictionary()


class ClusterRuntime(WatchedRuntime):
    frame_bytes = SMALL_FRAME_BYTES

    def __init__(self, spark: Any, settings: Settings, idle: bool = False) -> None:
        """An `idle` runtime starts no Python worker, not even to check the executors, until a stage must run."""
        super().__init__(spark, settings)
        if spark not in _computes:
            with self.running("check the executors"):
                _computes[spark] = Compute(spark)
        self._compute, self._is_idle = _computes[spark], idle
        if not idle:
            self._check_executors()
        keeps_files = settings.scratch_files
        if keeps_files is None:
            # Serverless compute refuses caching, and counts a worker's files as its memory.
            keeps_files = self._compute.allows_caching or settings.local_dir is not None
        self._scratch = Scratch(new_token(), settings.local_dir, keeps_files)
        self._strays = 0
        self._unmounted: set[str] = set()  # tokens of stored bytes that executors turned out not to see as files
        self._written: dict[Persisted, str] = {}

    @property
    def parallelism(self) -> int:
        return min(self._compute.parallelism(self.spark, self.settings), limits.PARTITIONS)

    def tasks_for(self, width: int) -> int:
        """On one machine a task runs several partitions, since it costs more than a small one does.

        A cluster may grow or shrink, and sends a whole task astray; without files, a task holds all it reads.
        """
        if not self._compute.is_local or not self._scratch.keeps_files:
            return width
        cores = self.parallelism
        return min(width, cores * -(-width // (_PARTITIONS_PER_TASK * cores)))

    def width_for(self, tasks: int) -> int:
        width = tasks
        while self.tasks_for(width) < tasks and width < limits.PARTITIONS:
            width += self.parallelism
        return super().width_for(width)

    @property
    def budget(self) -> Budget:
        compute, cores = self._compute, self.parallelism
        machines = 1 if compute.is_local else -(-cores // compute.executor_cores)
        spare = compute.executor_memory // 4 if compute.allows_caching else 0
        return Budget(self.settings, cores, machines, spare, self._scratch.keeps_files)

    def task_numbers(self, count: int) -> Any:
        return self.spark.range(0, count, 1, count)

    def _check_executors(self) -> None:
        if self._compute.lacked_kernels is None:
            self.run("check the executors", lambda: self._compute.check(self.spark))

    def _wake(self) -> None:
        if self._is_idle:
            self.ready_kernels()

    def ready_kernels(self) -> None:
        """Compile them here, and offer them to the executors, since one may come at any time."""
        self._check_executors()
        compile_kernels()
        compute, self._is_idle = self._compute, False
        if compute.was_sent_kernels:
            return
        compute.was_sent_kernels, archive = True, cache.archive()
        if (compute.lacked_kernels or set()) - {cache.cache_name()}:
            print(
                "stwig: the executors differ from the driver, so each host compiles the kernels once", file=sys.stderr
            )
        if archive and (compute.lacked_kernels or not compute.is_local):
            # Where the platform takes no files, each host compiles for itself.
            with suppress(Exception):
                self._send_file(str(archive))

    def _job(self, step: Callable[[Any], Any], width: int, channel: str, **manner: Any) -> worker.Job:
        return worker.Job(step, width, channel, self._scratch, self.settings.task_memory, self.frame_bytes, **manner)

    def _job_of(self, stage: Stage, portion: Portion, delivery: Delivery, receivers: int) -> worker.Job:
        wanted, channel = delivery.wanted(stage, portion), delivery.channels[stage]
        return self._job(stage.step, receivers, channel, wanted=wanted, supplied=portion.supplied, eager=delivery.eager)

    def _settler(self, persisted: Sequence[Persisted]) -> worker.Job:
        memory, wanted = self.settings.task_memory, wire.Wanted(tuple(persisted))
        return worker.Job(worker.no_step, persisted[0].width, "", self._scratch, memory, self.frame_bytes, wanted)

    def _is_mounted(self, persisted: Persisted) -> bool:
        """Whether any task can read its partition by itself, as far as is known."""
        return (
            persisted.stored is not None and persisted.stored.may_be_mounted and persisted.token not in self._unmounted
        )

    def _would_miss(self, stage: Stage) -> bool:
        if all(map(self._is_mounted, stage.persisted)):
            return False
        return not self._scratch.keeps_files or (bool(stage.senders) and self._strays >= _STRAYS_BORNE)

    def _shuffle_input(self, stage: Stage, delivery: Delivery) -> list[Any]:
        keys = [(sender, portion) for sender in stage.senders for portion in delivery.portions(sender)]
        for key in keys:
            if key not in delivery.sent:
                delivery.sent[key] = self._sent(*key, stage.width, delivery)
        return [delivery.sent[key] for key in keys]

    def _sent(self, sender: Stage | Intake, portion: Portion, receivers: int, delivery: Delivery) -> Any:
        if isinstance(sender, Stage):
            job = self._job_of(sender, portion, delivery, receivers)
            return self._posted(self._input(sender, portion, delivery), job.send, receivers, delivery)
        taker = self._job(sender.route, receivers, delivery.channels[sender])
        table = self._unweighed(sender.table) if sender.has_small_rows else sender.table
        return self._taken_in(self._framed(table, taker.take_in, receivers), receivers, delivery)

    def _unweighed(self, table: Any) -> Any:
        """A table of small rows, which may be handed to Python in batches of any size."""
        return table

    def fetch(self, name: str, intake: Intake) -> list[Any]:
        self._wake()
        taker = replace(self._job(intake.route, 1, ""), frame_bytes=LARGE_FRAME_BYTES)
        taken = partial(worker.as_frames, intake.table, taker.take_in, [0])
        batches = self.run(name, lambda: as_arrow(taken())).to_batches()[::-1]
        frames = worker.frames_of(batches.pop() for _ in range(len(batches)))
        values = wire.Spool(self._scratch, 1 << 62).take(frames).pop_shuffle_input(0)
        return_free_memory()
        return values

    def collect(self, name: str, stage: Stage) -> list[Any]:
        self._wake()
        deliveries: list[Delivery] = []

        def answers() -> list[Any]:
            deliveries.append(Delivery(stage, eager=True, supplied=filter(self._would_miss, stage.stages)))
            return self._answers(deliveries[-1])

        try:
            return self.run(name, answers)
        except failures.UnreadableFile as error:
            if not any(persisted.seals for item in stage.stages for persisted in item.persisted):
                raise
            raise SourceChanged(f"the graph's source has changed since the graph was built: {error}") from error
        finally:
            # Only now has an interrupted job been cancelled.
            for delivery in deliveries:
                with suppress(Exception):  # a Spark that has failed has the more telling error
                    self._discard(delivery)

    def _answers(self, delivery: Delivery) -> list[Any]:
        last, strayed = delivery.last, False
        results: dict[int, Any] = {}
        attempts_left = len(last.stages) + 1
        while pending := frozenset(range(last.width)).difference(results):
            runs = [
                (self._input(last, portion, delivery), self._job_of(last, portion, delivery, 1).collect)
                for portion in delivery.last_portions(pending)
            ]
            spool = wire.Spool(self._scratch, 1 << 62).take(self._gather(runs))
            if spool.fault:
                raise spool.fault
            results |= spool.results()
            if not spool.misses and len(results) < last.width:
                raise StwigError(f"Spark lost partition {min(pending - results.keys())} on its way to a task")
            self._unmounted.update(
                persisted.token
                for stage in last.stages
                for persisted in stage.persisted
                if persisted.stored and any(miss.token == persisted.token for miss in spool.misses)
            )
            for stage, partitions in delivery.missed(spool.misses).items():
                if stage.senders and 2 * len(partitions) > stage.width:
                    strayed = True
                    delivery.supply([stage])
            attempts_left -= 1
            delivery.supply(filter(self._would_miss, last.stages) if attempts_left > 0 else last.stages)
        if any(stage.senders and stage.persisted for stage in last.stages) and self._strays < _STRAYS_BORNE:
            self._strays = self._strays + 1 if strayed else 0
        return [results[partition] for partition in range(last.width)]

    def persist(self, name: str, stage: Stage, detach: bool = False) -> Persisted:
        if stage.senders:
            self._wake()
        persisted = self.run(name, lambda: self._persisted(stage, detach))
        self.hold([persisted])
        return persisted

    def _persisting(
        self, stage: Stage, persisted: Persisted, delivery: Delivery, maps: bool = False
    ) -> tuple[Any, Transform]:
        portion = Portion(supplied=True)
        job = replace(self._job_of(stage, portion, delivery, stage.width), channel=persisted.token)
        return self._input(stage, portion, delivery), replace(job, maps=persisted if maps else None).persist

    def _sealed(self, persisted: Persisted, ticks: Callable[[], Iterable[Any]]) -> Persisted:
        """With the seals that the job of `ticks` reports. If that fails, nothing of it is left."""
        try:
            return replace(persisted, seals=wire.seals_of(ticks()))
        except BaseException:
            with suppress(Exception):
                self.release([persisted])
            raise

    def _in_work_dir(self, stage: Stage) -> Persisted | None:
        """None if there is no `work_dir`, or if it fails and Spark's cache can stand in."""
        if self.settings.work_dir is None:
            return None
        folder = self.absolute(self.settings.work_dir).rstrip("/")
        path = f"{folder}/stwig-{new_token()}"
        try:
            with self.running("write to work_dir"):
                self.make_private(folder)
                self.make_private(path)
                persisted = work_dir.written(self, stage, f"{path}/blocks")
        except BaseException as error:
            with suppress(Exception):
                self.remove_folder(path)
            # Errors of our own from a task, such as `SourceChanged`, are not the folder's fault.
            may_be_the_folder = type(error) in (StwigError, failures.SparkFailure)
            if not may_be_the_folder or failures.met_a_closed_worker(error) or not self._compute.allows_caching:
                raise
            warn(f"work_dir cannot be used, so the graph depends on its source: {error}")
            return None
        self._written[persisted] = path
        return persisted

    def rows(self, stage: Stage, schema: Any, from_mapped: bool = False, only: frozenset[int] | None = None) -> Any:
        self._wake()
        portion = Portion(not from_mapped or self._would_miss(stage), only)
        delivery = Delivery(stage, supplied=stage.stages)
        return self._rows(stage, portion, delivery, self._job_of(stage, portion, delivery, stage.width), schema)

    def _stored_frames(self, persisted: Persisted, only: frozenset[int] | None = None) -> Any:
        assert persisted.stored
        table = self.spark.read.schema(stored.SCHEMA).parquet(literal_path(persisted.stored.path))
        table = table if only is None else table.where(table["partition"].isin(sorted(only)))
        return self._framed(table, partial(worker.stored_frames, persisted), persisted.width)

    def _can_recompute(self, persisted: Persisted) -> bool:
        return persisted not in self._written

    def _sweep(self, persisted: list[Persisted], everything: bool) -> None:
        """Remove files from the executors. There are more tasks than cores, so that each should get one."""
        scratch, tokens = self._scratch, [item.token for item in persisted]

        def remove(batches: Iterator[Any]) -> Iterator[Any]:
            scratch.remove(tokens, everything)
            yield from batches
            clean_up_worker()

        def sweep() -> None:
            tasks = 2 * self._compute.cores(self.spark)
            self.task_numbers(tasks).mapInArrow(remove, "id long").collect()

        if scratch.keeps_files and (tokens or everything) and not self._is_idle:
            if jobs.has_dying_tasks(self.spark):
                in_background(sweep)
            else:
                self.run("remove scratch files", sweep)
        for item in persisted:
            self._unmounted.discard(item.token)
            if item in self._written:
                self.remove_folder(self._written.pop(item))

    @abstractmethod
    def _framed(self, table: Any, run: Transform, receivers: int) -> Any:
        """A DataFrame of the frames that `run` makes of a table's batches, in the form that `_taken_in` takes."""

    @abstractmethod
    def _input(self, stage: Stage, portion: Portion, delivery: Delivery) -> Any:
        """The frames that the portion's tasks start from, already with those tasks."""

    @abstractmethod
    def _posted(self, source: Any, run: Transform, receivers: int, delivery: Delivery) -> Any:
        """What `run` makes of an `_input`, shuffled."""

    @abstractmethod
    def _taken_in(self, table: Any, receivers: int, delivery: Delivery) -> Any:
        """What `_framed` gave, shuffled."""

    @abstractmethod
    def _gather(self, runs: Sequence[tuple[Any, Transform]]) -> list[Any]:
        """In one job, the frames that each function makes of its `_input`."""

    @abstractmethod
    def _discard(self, delivery: Delivery) -> None:
        """Free what a finished job left behind."""

    @abstractmethod
    def _persisted(self, stage: Stage, detach: bool) -> Persisted: ...

    @abstractmethod
    def _rows(self, stage: Stage, portion: Portion, delivery: Delivery, job: worker.Job, schema: Any) -> Any: ...

    @abstractmethod
    def _send_file(self, path: str) -> None:
        """Give a local file to every executor, also to those that come later."""

    @abstractmethod
    def remove_folder(self, path: str) -> None:
        """Remove a folder that we wrote through Spark."""

    @abstractmethod
    def make_private(self, path: str) -> None:
        """Make a folder that only its owner can open. One that exists stays as it is."""

    @abstractmethod
    def absolute(self, path: str) -> str:
        """A path that means the same on the executors."""
