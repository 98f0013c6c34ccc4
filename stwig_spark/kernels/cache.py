"""The folder of compiled kernels: one a host for each version of the kernels, of Numba and of the processor.

Numba's own cache is keyed by the install path and one file's time stamp. Ours is keyed by the content of
the whole package of kernels, so it survives a packed environment that lands in a new folder on every run,
and notices a change to a helper in another file.
"""

from __future__ import annotations

import getpass
import hashlib
import os
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_COMPLETE = "complete"


@cache
def cache_name() -> str:
    processor = [binding.get_process_triple(), binding.get_host_cpu_name()]
    with suppress(RuntimeError):  # LLVM cannot list every processor's features
        processor.append(binding.get_host_cpu_features().flatten())
    switches = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK")]
    digest = hashlib.sha256(repr((sys.version_info[:2], numba.__version__, processor, switches)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """The first folder that is ours and writable, or None: every process then compiles for itself."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    for root in (
        os.environ.get("STWIG_CACHE_DIR"),
        os.path.join(home, "stwig-spark"),
        os.path.join(tempfile.gettempdir(), f"stwig-spark-{user}"),
    ):
        if not root or not os.path.isabs(root):
            continue
        folder = Path(root, cache_name())
        try:
            folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # The cache holds machine code, so another user's folder is not to be trusted.
        if not hasattr(os, "getuid") or folder.stat().st_uid == folder.parent.stat().st_uid == user:
            return folder
    return None


def is_complete() -> bool:
    folder = cache_folder()
    return folder is not None and (folder / _COMPLETE).exists()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """One process of a host at a time, where the file system has locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("w")), fcntl.LOCK_EX)
        yield


@contextmanager
def filling(folder: Path) -> Iterator[None]:
    with locked(folder / "lock"):
        yield
        (folder / _COMPLETE).touch()


def _archive_name() -> str:
    return f"stwig-kernels-{cache_name()}.zip"


def archive() -> Path | None:
    """The complete cache as one file, for hosts with the same processor."""
    folder = cache_folder()
    if folder is None or not is_complete():
        return None
    path = folder / _archive_name()
    with filling(folder):
        if not path.exists():
            draft = path.with_suffix(f".{os.getpid()}")
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as packed:
                for file in folder.glob("*.nb[ic]"):
                    packed.write(file, file.name)
            draft.replace(path)
    return path


def unpacked_drivers_archive(folder: Path) -> bool:
    """Whether the driver sent one that suits. PySpark puts the folder of a job's files on a worker's import path."""
    for root in filter(os.path.isabs, sys.path):
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(Path(root, _archive_name())) as packed:
            packed.extractall(folder)
            return True
    return False
