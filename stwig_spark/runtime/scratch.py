"""Files on an executor's own disk: mapped data, and arrays that do not fit in memory."""

from __future__ import annotations

import mmap
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from stwig_spark.errors import StwigError
from stwig_spark.kernels.cache import locked

BROADCAST_FILES_KEPT = 4


class Unmapped(Exception):
    """A mapped file is gone, or is on another host."""


@cache
def _writable_root(spark_local_dirs: str) -> str:
    """A sandboxed worker may be told of Spark's folders without being let into them."""
    for root in filter(None, spark_local_dirs.split(",")):
        with suppress(OSError), tempfile.TemporaryFile(dir=root):
            return root
    return tempfile.gettempdir()


def _publish(draft: Path, path: Path) -> None:
    """A link lets the first writer win, so that a host maps one copy. Not every file system has links."""
    try:
        os.link(draft, path)
    except FileExistsError:
        return
    except OSError:
        draft.replace(path)


@dataclass(frozen=True)
class Scratch:
    """One graph's folder. By default it is inside the executor's, which Spark removes when the executor ends.

    Unless it `keeps_files`, what is written lives in memory, for as long as the task holds it.
    """

    name: str
    local_dir: str | None = None
    keeps_files: bool = True

    @property
    def folder(self) -> Path:
        return Path(self.local_dir or _writable_root(os.environ.get("SPARK_LOCAL_DIRS", "")), f"stwig-{self.name}")

    def mapped(self, name: str) -> memoryview | None:
        """Copy-on-write, because Numba would compile every kernel again for read-only arrays."""
        if not self.keeps_files:
            return None
        try:
            with (self.folder / name).open("rb") as file:
                return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        except (OSError, ValueError):
            return None

    @contextmanager
    def writing(self) -> Iterator[Path]:
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            yield self.folder
        except OSError as error:
            raise StwigError(
                f"cannot write to the scratch folder {self.folder}: {error.strerror}. "
                "Free some space, set local_dir (spark.stwig.localDir) to a writable folder on each executor, or set "
                "scratch_files to false"
            ) from None

    def write(self, name: str, pieces: Iterable[Any]) -> memoryview:
        """Write a file all at once, and map it."""
        if not self.keeps_files:
            return memoryview(bytearray().join(pieces))
        with self.writing() as folder:
            draft = folder / f"draft-{uuid.uuid4().hex}"
            try:
                with draft.open("x+b") as file:
                    file.writelines(pieces)
                    file.flush()
                    _publish(draft, folder / name)
                    return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
            finally:
                draft.unlink(missing_ok=True)

    def write_once(self, name: str, pieces: Callable[[], Iterable[Any]]) -> memoryview:
        """The host's other workers wait for it. It replaces the files whose names differ only after the last hyphen."""
        if not self.keeps_files:
            return self.write(name, pieces())
        with self.writing() as folder, locked(folder / f"{name}.lock"):
            if (data := self.mapped(name)) is not None:
                return data
            for old in folder.glob(f"{name.rpartition('-')[0]}-*"):
                if not old.name.startswith(name):
                    old.unlink(missing_ok=True)
            return self.write(name, pieces())

    def seal_of(self, name: str) -> tuple[int, int] | None:
        """The two numbers that follow `name` in the name of the newest such file."""
        with suppress(OSError, ValueError):
            size, crc = max(self.folder.glob(f"{name}-*"), key=os.path.getmtime).name.split("-")[-2:]
            return int(size), int(crc)
        return None

    def keep(self, name: str, data: memoryview) -> memoryview:
        return self.write(name, [data]) if self.keeps_files else data

    def write_broadcast(self, token: str, pieces: Iterable[Any]) -> memoryview:
        """Older broadcasts make room; one that is needed again is simply written again."""
        with suppress(OSError):
            for old in sorted(self.folder.glob("broadcast-*"), key=os.path.getmtime)[: 1 - BROADCAST_FILES_KEPT]:
                old.unlink()
        return self.write(f"broadcast-{token}", pieces)

    def blank(self, size: int) -> memoryview:
        """Zeroed bytes backed by a nameless file. Space is claimed now, so a full disk is an error, not a crash."""
        if not self.keeps_files:
            return np.zeros(size, np.uint8).data
        with self.writing() as folder, tempfile.TemporaryFile(dir=folder) as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            return memoryview(mmap.mmap(file.fileno(), size))

    def remove(self, tokens: Iterable[str], everything: bool) -> None:
        if everything:
            shutil.rmtree(self.folder, ignore_errors=True)
        for token in tokens:
            for path in self.folder.glob(f"{token}-*"):
                path.unlink(missing_ok=True)


class Workspace:
    """Hands out zeroed arrays: from memory while the budget lasts, and from mapped files after that."""

    _SLAB_BYTES = 1 << 20

    def __init__(self, scratch: Scratch, budget: int) -> None:
        self._scratch = scratch
        self.budget = budget
        self._left = budget
        self._slab = memoryview(b"")

    def part(self, parts: int) -> Workspace:
        """For one of several short-lived jobs."""
        return Workspace(self._scratch, self.budget // parts)

    def claim(self, size: int) -> bool:
        """Whether so many bytes, held elsewhere, are still within the budget."""
        fits = size <= self._left
        self._left -= size * fits
        return fits

    def zeros(self, shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
        count = prod(shape) if isinstance(shape, tuple) else int(shape)
        size = count * np.dtype(dtype).itemsize
        if self.claim(size):
            return np.zeros(shape, dtype)
        # Small arrays share a file, since a process may hold only so many mappings.
        if size > len(self._slab):
            self._slab = self._scratch.blank(-(-size // self._SLAB_BYTES) * self._SLAB_BYTES)
        piece, self._slab = self._slab[:size], self._slab[-(-size // 64) * 64 :]
        return np.frombuffer(piece, dtype).reshape(shape)
