"""The few verbs that strategies are written in.

A `Stage` runs one function on every partition. Put in another stage's `senders`, it yields
`(partition, value)` messages. Given to a verb, it returns a value (`collect`), returns bytes (`persist`), or
yields Arrow batches (`rows`).
"""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import pyarrow as pa

from stwig_spark import limits
from stwig_spark.budget import Budget
from stwig_spark.errors import SourceChanged
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stored import Checksum, StoredParts, checksum
from stwig_spark.settings import Settings

T = TypeVar("T")
_LOANS = 4


def new_token() -> str:
    return uuid.uuid4().hex[:16]


@dataclass(frozen=True)
class Persisted:
    """A handle on one run of bytes per partition, which executors map from their own disks.

    Bytes that were made from users' tables have `seals`, their checksums as first built. Spark computes lost
    bytes again from whatever the tables hold by then, and a seal keeps those from meeting the first ones.
    """

    width: int
    stored: StoredParts | None = field(default=None, compare=False)
    token: str = field(default_factory=new_token)
    seals: tuple[Checksum, ...] | None = field(default=None, compare=False)

    def file_name(self, partition: int, seal: Checksum | None = None) -> str:
        seal = seal or (self.seals[partition] if self.seals else None)
        return "-".join(map(str, (self.token, partition, *(seal or ()))))

    def verify(self, partition: int, data: memoryview) -> None:
        if self.stored:
            self.stored.verify(partition, data)
        elif self.seals and checksum(data) != self.seals[partition]:
            raise SourceChanged


@dataclass(frozen=True, eq=False)
class Broadcast(Generic[T]):
    """A handle on a value that every task can read. The runtime decides what `carrier` is."""

    carrier: Any
    token: str = field(default_factory=new_token)


class Task(Protocol):
    """What a stage's function sees of one partition."""

    partition: int
    shuffle_input: list[Any]  # in an order that does not depend on the shuffle's
    memo: dict[Any, Any]  # lives across the partitions of one Spark task

    def open(self, persisted: Persisted) -> memoryview: ...

    def read(self, broadcast: Broadcast[T]) -> T: ...

    def workspace(self) -> Workspace: ...

    @property
    def host(self) -> str:
        """Equal for tasks that see the same mapped files."""

    def per_host(self, name: str, make: Callable[[], Any] | None = None) -> Any:
        """A value that one task of the host makes and all of them map. Without `make` it may raise `Unmapped`.

        It takes the place of the values whose names differ from its own only after the last hyphen.
        """


@dataclass(frozen=True, eq=False)
class Intake:
    """Messages made from a DataFrame's Arrow batches."""

    table: Any
    route: Callable[[Iterator[pa.RecordBatch]], Iterable[tuple[int, Any]]]
    has_small_rows: bool = False  # so that Spark need not weigh a batch


@dataclass(eq=False)
class HostCopy:
    """A value that each host assembles once, from a part that each partition of a stage returns.

    A stage that reads it, by its `name`, lists it in `uses`, has no senders, and is run through `host_copies`.
    """

    title: str
    kind: str  # the end of its name
    parts: Stage
    assemble: Callable[[list[Any], Workspace], Any]
    files: Persisted  # names them, so that they can be freed
    outline: Any = None  # the value's field of that name, once a host has it; it has the `size` in bytes
    persisted: Persisted | None = None  # the parts, once Spark has them in its care

    @property
    def name(self) -> str:
        return f"{self.files.token}-{self.kind}"

    @property
    def size(self) -> int:
        return 0 if self.outline is None else self.outline.size


@dataclass(frozen=True, eq=False)
class Stage:
    step: Callable[[Task], Any]
    width: int
    uses: tuple[Persisted | Broadcast[Any] | HostCopy, ...] = ()
    senders: tuple[Stage | Intake, ...] = ()
    input_fits: bool = False  # all of its shuffle input is known to fit in one task's memory

    @property
    def persisted(self) -> tuple[Persisted, ...]:
        return tuple(dict.fromkeys(used for used in self.uses if isinstance(used, Persisted)))

    @cached_property
    def upstream(self) -> tuple[Stage | Intake, ...]:
        """All whose messages lead here, each once, and each after its own senders."""
        found: list[Stage | Intake] = []
        for sender in self.senders:
            found += [*(sender.upstream if isinstance(sender, Stage) else ()), sender]
        return tuple(dict.fromkeys(found))

    @property
    def stages(self) -> list[Stage]:
        return [*(sender for sender in self.upstream if isinstance(sender, Stage)), self]

    @property
    def intakes(self) -> list[Intake]:
        return [sender for sender in self.upstream if isinstance(sender, Intake)]

    @property
    def reads_source(self) -> bool:
        return bool(self.intakes)


class Runtime(ABC):
    name: str

    def __init__(self, spark: Any, settings: Settings) -> None:
        self.spark = spark
        self.settings = settings
        self._holders: Counter[Persisted] = Counter()
        self._lent: list[Persisted] = []
        self.copies: dict[Hashable, HostCopy] = {}  # the longest unused first

    @property
    @abstractmethod
    def parallelism(self) -> int:
        """How many tasks to plan for. It may change between two calls."""

    @property
    @abstractmethod
    def budget(self) -> Budget: ...

    @property
    def is_one_machine(self) -> bool:
        """Whether the workers run where this process does."""
        return False

    def tasks_for(self, width: int) -> int:
        """How many Spark tasks run so many partitions. Partition p is in task p modulo that."""
        return width

    def width_for(self, tasks: int) -> int:
        """The fewest partitions that run as so many tasks. The first ones are then each in a task of their own."""
        return min(tasks, limits.PARTITIONS)

    @abstractmethod
    def broadcast(self, value: T) -> Broadcast[T]:
        """Broadcast a value. A stage that reads it lists it in `uses`."""

    @abstractmethod
    def collect(self, name: str, stage: Stage) -> list[Any]:
        """Run now, and return each partition's value."""

    @abstractmethod
    def fetch(self, name: str, intake: Intake) -> list[Any]:
        """The values of an intake's messages, which are all for partition 0, on the driver and with no shuffle."""

    @abstractmethod
    def task_numbers(self, count: int) -> Any:
        """A table for an intake whose tasks read files themselves: each has one row, with its number."""

    @abstractmethod
    def persist(self, name: str, stage: Stage, detach: bool = False) -> Persisted:
        """Keep each partition's bytes. `detach` cuts a lineage that would otherwise grow without end."""

    @abstractmethod
    def rows(self, stage: Stage, schema: Any, from_mapped: bool = False, only: frozenset[int] | None = None) -> Any:
        """A lazy DataFrame, of all partitions or `only` some. It starts from data that Spark manages, unless
        `from_mapped`: the step must then deal with `Unmapped` itself."""

    def pinned(self, table: Any) -> Any:
        """For a build, which must find the same rows when it is computed again. An RDD keeps its list of files."""
        return table

    def hold(self, persisted: Iterable[Persisted]) -> None:
        self._holders.update(persisted)

    def release(self, persisted: Iterable[Persisted]) -> None:
        """Undo `hold`, and free what nobody holds; with the last of it, everything else too."""
        persisted = list(persisted)
        self._holders -= Counter(persisted)
        for key, copy in list(self.copies.items()):
            if any(item not in self._holders for item in copy.parts.persisted):
                del self.copies[key]
                parts = [copy.persisted] if copy.persisted else []
                persisted += [copy.files, *parts]
                self._holders -= Counter(parts)
        unheld = [item for item in set(persisted) if item not in self._holders]
        if not self._holders:
            unheld, self._lent = unheld + self._lent, []
        self._free(unheld, everything=not self._holders)

    def keep(self, key: Hashable, copy: HostCopy, room_for_others: float) -> None:
        """Keep a copy while what it is made of is held. Those that have gone longest unused make room."""
        self.copies.pop(key, None)
        self.forget_copies(room_for_others)
        self.copies[key] = copy

    def forget_copies(self, room: float = -1) -> None:
        """Until those that are left fit in the room."""
        while self.copies and sum(other.size for other in self.copies.values()) > room:
            old = self.copies.pop(next(iter(self.copies)))
            self._free([old.files], everything=False)
            if old.persisted:
                self.lend(old.persisted)

    def lend(self, persisted: Persisted) -> None:
        """Leave held bytes to a lazy DataFrame. Older loans are freed where Spark can compute them again."""
        self._holders -= Counter([persisted])
        self._lent.append(persisted)
        old = [item for item in self._lent[:-_LOANS] if self._can_recompute(item)]
        self._lent = [item for item in self._lent if item not in old]
        self._free(old, everything=False)

    def _can_recompute(self, persisted: Persisted) -> bool:
        return True

    @abstractmethod
    def _free(self, persisted: list[Persisted], everything: bool) -> None: ...
