"""Where a scan file's relative paths lead: from its own folder, on its own file system."""

from __future__ import annotations

import os
import posixpath
from glob import glob
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import UsageError, warn
from stwig_spark.paths import glob_files, literal_path, local_path, scheme_of
from stwig_spark.runtime.sessions import default_file_system, driver_is_in_cluster, is_local

if TYPE_CHECKING:
    from stwig_spark.scan.config import Scan


def _is_relative(path: str) -> bool:
    return scheme_of(path) is None and not os.path.isabs(path)


def _local_folder(spark: Any, file: str, scan: Scan, sources: list[str]) -> str:
    """Spark takes a path without a scheme on its default file system, which need not be the driver's disk."""
    folder = os.path.dirname(os.path.abspath(file))
    if spark is None:
        return folder
    if driver_is_in_cluster(spark) and _is_relative(file):
        raise UsageError(
            f"{file} has relative paths, but in cluster deploy mode it lies in a new container on every run; "
            "write them in full, or keep the scan file on the shared file system"
        )
    default = default_file_system(spark)
    if default.startswith("file:"):
        return folder
    # What an earlier release put on the default file system stays there, and a cluster shares no other by itself.
    shared = [literal_path(os.path.join(folder, scan.store)) + "/commits"] if _is_relative(scan.store) else []
    shared += [os.path.join(literal_path(folder), source) for source in sources]
    if not any(glob_files(spark, path) for path in shared) and (
        is_local(spark) or any(glob(os.path.join(folder, source)) for source in sources)
    ):
        return f"file:{folder}"
    warn(f"the relative paths of {file} start at {folder} on {default}, not on this disk; write them in full")
    return folder


def place_paths(scan: Scan, file: str, spark: Any) -> None:
    """Make them absolute, since a scheduler's own folder could be any."""
    local = local_path(file)

    def is_beside(source: str) -> bool:
        """A bare name is a table's, unless there is such a file."""
        if "`" in source or not _is_relative(source):
            return False
        if "/" in source or "*" in source:
            return True
        if local:
            return os.path.exists(local.absolute().parent / source)
        return bool(glob_files(spark, literal_path(posixpath.join(posixpath.dirname(file), source))))

    source = scan.source
    outputs = [output for watch in scan.patterns.values() for output in (watch.output, watch.withdrawn) if output]
    beside = [name for name in (source.edges, source.vertices) if name and is_beside(name)]
    beside += [source.graph] if source.graph and _is_relative(source.graph) else []
    if not beside and not any(_is_relative(path) for path in (scan.store, *(out.path for out in outputs)) if path):
        return
    folder = posixpath.dirname(file) if scheme_of(file) else _local_folder(spark, file, scan, beside)

    def placed(path: str) -> str:
        return posixpath.join(folder, path) if _is_relative(path) else path

    scan.store = placed(scan.store)
    source.graph = source.graph and placed(source.graph)
    source.edges = placed(source.edges) if source.edges and source.edges in beside else source.edges
    source.vertices = placed(source.vertices) if source.vertices and source.vertices in beside else source.vertices
    for output in outputs:
        output.path = output.path and placed(output.path)
