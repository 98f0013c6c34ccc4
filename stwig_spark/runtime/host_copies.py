"""Stages that read a `HostCopy`: the executors send its parts to each other, and the driver sees none of them.

Spark cannot be told to run one task on each host, but it deals tasks out to idle hosts in turn. So as many tasks as
there are hosts each get all the parts. A later task that finds no copy says so, and is run again.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from stwig_spark.runtime import wire
from stwig_spark.runtime.scratch import Unmapped, Workspace
from stwig_spark.runtime.stages import HostCopy, Persisted, Runtime, Stage, Task

Step = Callable[[Task], Any]


class _Absent:
    """In place of the value of a task whose host lacks the copy."""


def _copy_of(stage: Stage) -> HostCopy | None:
    return next((used for used in stage.uses if isinstance(used, HostCopy)), None)


def _if_present(name: str, step: Step, task: Task) -> Any:
    try:
        task.per_host(name)
    except Unmapped:
        return _Absent()
    return step(task)


def _guarded(stage: Stage) -> Stage:
    copy = _copy_of(stage)
    return stage if copy is None else replace(stage, step=partial(_if_present, copy.name, stage.step))


def _only(partitions: Collection[int], step: Step, task: Task) -> Any:
    return step(task) if task.partition in partitions else None


def _to_each(receivers: Collection[int], step: Step, task: Task) -> Iterator[tuple[int, Any]]:
    part = step(task)
    return ((receiver, (task.partition, part)) for receiver in receivers)


def _after_assembly(name: str, assemble: Callable[[list[Any], Workspace], Any], step: Step, task: Task) -> Any:
    parts = [part for _, part in sorted(task.shuffle_input, key=lambda message: message[0])]
    task.shuffle_input.clear()
    if any(isinstance(part, _Absent) for part in parts):
        return _Absent()
    if parts:
        task.per_host(name, lambda: assemble(parts, task.workspace()))
    parts.clear()
    return step(task)


def _fed(stage: Stage, copy: HostCopy, parts: Stage, receivers: Collection[int]) -> Stage:
    """The stage, of which these partitions get all the parts."""
    sender = replace(parts, step=partial(_to_each, receivers, parts.step))
    return replace(stage, step=partial(_after_assembly, copy.name, copy.assemble, stage.step), senders=(sender,))


def _dumped(step: Step, task: Task) -> list[Any]:
    return wire.dump(step(task))


def _loaded(persisted: Persisted, task: Task) -> Any:
    return wire.load(task.open(persisted))


def _sure_parts(runtime: Runtime, copy: HostCopy) -> Stage:
    """The parts, from a stage that needs no host's files."""
    if copy.persisted is None:
        return self_contained(runtime, copy.parts)
    return Stage(partial(_loaded, copy.persisted), copy.persisted.width, (copy.persisted,))


def persist_parts(runtime: Runtime, copy: HostCopy) -> None:
    """For lazy stages, which may run at any time on any host, and so get the parts from Spark each time."""
    if copy.persisted is None:
        parts = self_contained(runtime, copy.parts)
        copy.persisted = runtime.persist(copy.title, replace(parts, step=partial(_dumped, parts.step)))


def self_contained(runtime: Runtime, stage: Stage) -> Stage:
    """A stage whose every Spark task gets the parts of its copy, if it reads one."""
    copy = _copy_of(stage)
    if copy is None:
        return stage
    return _fed(stage, copy, _sure_parts(runtime, copy), range(runtime.tasks_for(stage.width)))


def _host(task: Task) -> str:
    return task.host


def _outline(name: str, task: Task) -> Any:
    return task.per_host(name).outline


def count_hosts(runtime: Runtime) -> int:
    return len(set(runtime.collect("count the hosts", Stage(_host, runtime.parallelism))))


def install(runtime: Runtime, copy: HostCopy, tasks: int) -> None:
    """Send the parts to so many tasks, each of which assembles them unless its host has the copy."""
    stage, needed = Stage(partial(_outline, copy.name), tasks), _copy_of(copy.parts)
    outlines: list[Any] = [_Absent()]
    if needed and copy.persisted is None:
        install(runtime, needed, tasks)
        outlines = runtime.collect(copy.title, _fed(stage, copy, _guarded(copy.parts), range(tasks)))
    if any(isinstance(outline, _Absent) for outline in outlines):
        outlines = runtime.collect(copy.title, _fed(stage, copy, _sure_parts(runtime, copy), range(tasks)))
    copy.outline = outlines[0]


def collect(runtime: Runtime, name: str, stage: Stage) -> list[Any]:
    """As `Runtime.collect`. Budget that lack the stage's copy are sent it: by host, then by core, then by task."""
    copy = _copy_of(stage)
    if copy is None:
        return runtime.collect(name, stage)
    values: dict[int, Any] = {}
    for attempt in range(4):
        if not (pending := frozenset(range(stage.width)).difference(values)):
            break
        if attempt in (1, 2):
            install(runtime, copy, count_hosts(runtime) if attempt == 1 else runtime.parallelism)
        run = _guarded(stage) if attempt < 3 else _fed(stage, copy, _sure_parts(runtime, copy), pending)
        found = runtime.collect(name, replace(run, step=partial(_only, pending, run.step)))
        values |= {partition: found[partition] for partition in pending if not isinstance(found[partition], _Absent)}
    return [values[partition] for partition in range(stage.width)]
