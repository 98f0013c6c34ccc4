"""A graph's broadcast variables. Each has a file on the driver's disk, which Spark itself never removes."""

from __future__ import annotations

import os
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime import wire
from stwig_spark.runtime.stages import Broadcast

_MAPPED_BYTES = 1 << 20  # a larger broadcast is mapped once per executor, not unpickled by each worker
_BROADCAST_BYTES = 32 << 20


@dataclass(eq=False)
class _Entry:
    broadcast: weakref.ref[Broadcast[Any]]
    in_java: Any  # held weakly, so that Spark frees it once no DataFrame needs it
    path: str
    lent: bool = False  # to a lineage, which may need it after the query that made it has ended

    def free(self, blocking: bool) -> None:
        if (variable := self.in_java.get()) is not None:
            variable.destroy(blocking)
        with suppress(OSError):
            os.unlink(self.path)


class Broadcasts:
    def __init__(self, context: Any) -> None:
        self._context = context
        self._entries: list[_Entry] = []
        self._lock = threading.Lock()
        self._check_lent_at = 16

    def broadcast(self, value: Any) -> Broadcast[Any]:
        self._free_unused()
        pieces = wire.dump(value)
        variables = [self._context.broadcast(run) for run in wire.cut(pieces, _BROADCAST_BYTES)]
        broadcast: Broadcast[Any] = Broadcast(variables if sum(map(len, pieces)) > _MAPPED_BYTES else variables[0])
        handles = [insides.broadcast_handles(self._context, variable) for variable in variables]
        with self._lock:
            self._entries += [_Entry(weakref.ref(broadcast), *handle) for handle in handles]
        return broadcast

    def lend(self) -> None:
        """A lineage is being made, which may read any that are in use."""
        with self._lock:
            for entry in self._entries:
                entry.lent |= entry.broadcast() is not None

    def _free_unused(self) -> None:
        with self._lock:
            unused = [entry for entry in self._entries if not entry.lent and entry.broadcast() is None]
            # Asking the JVM costs a call for each, so it is done only when their number has doubled.
            if len(self._entries) >= self._check_lent_at:
                unused += [entry for entry in self._entries if entry.lent and entry.in_java.get() is None]
                self._check_lent_at = max(16, 2 * (len(self._entries) - len(unused)))
            self._free(unused, blocking=False)

    def _free(self, entries: Iterable[_Entry], blocking: bool) -> None:
        for entry in list(entries):
            entry.free(blocking)
            self._entries.remove(entry)

    def free_all(self, blocking: bool) -> None:
        with self._lock:
            self._free(self._entries, blocking)
