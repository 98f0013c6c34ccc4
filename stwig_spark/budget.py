"""What a task, a host and the driver may hold, worked out once from the settings."""

from __future__ import annotations

from dataclasses import dataclass

from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning

_MOST_COLLECTED = 512 << 20  # Spark's default spark.driver.maxResultSize is twice this
NEGLIGIBLE_BYTES = 256 << 10  # so much fits anywhere, whatever the settings


@dataclass(frozen=True)
class Budget:
    """Sizes are in bytes."""

    settings: Settings
    cores: int = 1  # in all
    machines: int = 1
    spare_memory: int = 0  # of an executor's host
    keeps_files: bool = True

    @property
    def tuning(self) -> Tuning:
        return self.settings.tuning

    @property
    def task(self) -> int:
        return self.settings.task_memory

    @property
    def host(self) -> int:
        return self.settings.host_memory or max(self.task // 2, self.spare_memory)

    @property
    def driver(self) -> int:
        """What it gathers for one search. Encoded for the kernel, that takes about as much again."""
        return min(self.task // 2, self.host, _MOST_COLLECTED)

    @property
    def small(self) -> int:
        """What the driver gathers without narrowing it first, or comparing costs."""
        return min(self.driver, self.tuning.small_bytes)

    @property
    def broadcast(self) -> int:
        """What it gathers when the user has asked for `replicated`."""
        return max(min(self.task // 2, self.host), NEGLIGIBLE_BYTES)

    @property
    def driver_blocks(self) -> int:
        """A graph of this size stays on the driver too."""
        return min(self.settings.driver_memory, self.task // 2)

    @property
    def driver_table_rows(self) -> int:
        """What it gathers from tables. Those rows come with their ids, and are held twice while they are checked."""
        return min(self.driver, 4 * self.settings.driver_memory)

    @property
    def driver_table_files(self) -> int:
        """Tables of this size are built whole on the driver. Files are compressed, and blocks hold an edge twice."""
        return self.settings.driver_memory // 8
