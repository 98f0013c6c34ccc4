"""Stages run in this process: for queries too small to pay for a Spark job, and for tests by the thousand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa

from stwig_spark.budget import Budget
from stwig_spark.runtime.scratch import Scratch, Unmapped, Workspace
from stwig_spark.runtime.stages import Broadcast, Intake, Persisted, Runtime, Stage, new_token
from stwig_spark.settings import Settings

T = TypeVar("T")
_Shuffled = dict[int, list[Any]]


@dataclass
class _LocalTask:
    runtime: DriverRuntime
    partition: int
    shuffle_input: list[Any]
    memo: dict[Any, Any]

    def open(self, persisted: Persisted) -> memoryview:
        return self.runtime.contents[persisted][self.partition]

    def read(self, broadcast: Broadcast[T]) -> T:
        return broadcast.carrier

    def workspace(self) -> Workspace:
        return self.runtime.workspace()

    @property
    def host(self) -> str:
        return ""

    def per_host(self, name: str, make: Callable[[], Any] | None = None) -> Any:
        values = self.runtime.per_host
        if (self.host, name) not in values:
            if make is None:
                raise Unmapped(name)
            values[self.host, name] = make()
        return values[self.host, name]


class DriverRuntime(Runtime):
    """Its tables are Arrow tables, and `rows` gives a list of Arrow batches."""

    name = "driver"

    def __init__(self, settings: Settings, parallelism: int = 1) -> None:
        super().__init__(None, settings)
        self._parallelism = parallelism
        self.contents: dict[Persisted, list[memoryview]] = {}
        self.per_host: dict[tuple[str, str], Any] = {}
        self._scratch = Scratch(new_token(), keeps_files=settings.scratch_files is not False)

    @property
    def parallelism(self) -> int:
        return self._parallelism

    @property
    def budget(self) -> Budget:
        return Budget(self.settings, self._parallelism)

    def task_numbers(self, count: int) -> pa.Table:
        return pa.table({"id": range(count)})

    def fetch(self, name: str, intake: Intake) -> list[Any]:
        return self._sent(intake, {})[0]

    def workspace(self) -> Workspace:
        return Workspace(self._scratch, self.settings.task_memory // 2)

    def _sent(self, sender: Stage | Intake, done: dict[Stage | Intake, _Shuffled]) -> _Shuffled:
        if sender not in done:
            if isinstance(sender, Intake):
                messages = list(sender.route(iter(sender.table.to_batches())))
            else:
                messages = [message for task in self._tasks(sender, done) for message in sender.step(task)]
            done[sender] = defaultdict(list)
            for partition, value in messages:
                done[sender][int(partition)].append(value)
        return done[sender]

    def _tasks(self, stage: Stage, done: dict[Stage | Intake, _Shuffled]) -> Iterator[_LocalTask]:
        inputs = [self._sent(sender, done) for sender in stage.senders]
        memo: dict[Any, Any] = {}
        for partition in range(stage.width):
            yield _LocalTask(self, partition, [value for shuffled in inputs for value in shuffled[partition]], memo)

    def broadcast(self, value: T) -> Broadcast[T]:
        return Broadcast(value)

    def collect(self, name: str, stage: Stage) -> list[Any]:
        return [stage.step(task) for task in self._tasks(stage, {})]

    def persist(self, name: str, stage: Stage, detach: bool = False) -> Persisted:
        persisted = Persisted(stage.width)
        self.contents[persisted] = [memoryview(bytearray().join(pieces)) for pieces in self.collect(name, stage)]
        self.hold([persisted])
        return persisted

    def rows(self, stage: Stage, schema: Any, from_mapped: bool = False, only: frozenset[int] | None = None) -> Any:
        tasks = (task for task in self._tasks(stage, {}) if only is None or task.partition in only)
        return [batch for task in tasks for batch in stage.step(task)]

    def _free(self, persisted: list[Persisted], everything: bool) -> None:
        for item in persisted:
            self.contents.pop(item, None)
        tokens = tuple(item.token for item in persisted)
        self.per_host = {key: value for key, value in self.per_host.items() if not key[1].startswith(tokens)}
        self._scratch.remove((), everything)
