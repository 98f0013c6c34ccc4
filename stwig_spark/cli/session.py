"""The Spark that a command runs on: the one that is there, or a quiet local one of its own."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from stwig_spark import failures
from stwig_spark.errors import StwigError, UsageError
from stwig_spark.runtime import pyspark_insides as insides

# Spark replaces a configuration that has no appender with its own.
_QUIET_LOG = """rootLogger.level = off
rootLogger.appenderRef.none.ref = none
appender.none.type = Null
appender.none.name = none
"""
_PROVIDED_BY = ("SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")


def local_settings(scratch: str) -> dict[str, str]:
    memory = 4
    with suppress(ValueError, OSError, AttributeError):
        memory = min(max(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 32, 1), 16)
    Path(scratch, "log4j2.properties").write_text(_QUIET_LOG)
    return {
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{memory}g",
        "spark.driver.maxResultSize": "0",
        "spark.driver.extraJavaOptions": f"-Dlog4j2.configurationFile={Path(scratch, 'log4j2.properties').as_uri()}",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
        "spark.python.unix.domain.socket.enabled": str(os.name == "posix" and len(tempfile.gettempdir()) < 50).lower(),
    }


def _require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        place = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise StwigError(f"Spark needs Java 17 or later, and there is none {place}; install a JDK or set JAVA_HOME")


@contextmanager
def _without_start_up_noise() -> Iterator[None]:
    """The JVM inherits a file for its standard error, which is shown only if it fails to start."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as log:
        saved = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        except Exception as error:
            log.seek(0)
            said = re.findall(r".*(?:Error|Exception|not found).*", log.read().decode(errors="replace"))
            raise StwigError(f"Spark did not start: {said[0].strip() if said else error}") from None
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def _import_libraries() -> None:
    """None of these imports PySpark, which the main thread is using. A failure comes again where it matters."""
    for name in ("pandas", "pyarrow.compute", "sqlglot.dialects.spark", "stwig_spark.storage.blocks.arrays"):
        import_module(name)
    if import_module("stwig_spark.kernels.cache").is_complete():
        import_module("stwig_spark.kernels.keys").find_owners.load()  # the first kernel has Numba set itself up


@contextmanager
def spark_session(conf: Sequence[str] = ()) -> Iterator[Any]:
    """A Spark that this did not start is never stopped."""
    if wrong := [pair for pair in conf if "=" not in pair]:
        raise UsageError(f"--conf takes KEY=VALUE, not {wrong[0]!r}")
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise StwigError("this needs PySpark: pip install 'stwig-spark[spark]'") from None
    settings: dict[str, Any] = dict(pair.split("=", 1) for pair in conf)
    running, context = insides.running_session_and_context()
    is_ours = running is None and context is None and not any(map(os.environ.get, _PROVIDED_BY))
    # spark-submit has started the JVM, with its own settings, but leaves the session to us.
    if is_ours and "PYSPARK_GATEWAY_PORT" not in os.environ:
        _require_java()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        with tempfile.TemporaryDirectory() as scratch, _without_start_up_noise(), ThreadPoolExecutor(1) as meanwhile:
            meanwhile.submit(_import_libraries)
            spark = SparkSession.builder.appName("stwig").config(map=local_settings(scratch) | settings).getOrCreate()
    else:
        spark = running if running and not settings else SparkSession.builder.config(map=settings).getOrCreate()
    try:
        yield spark
    except Exception as error:
        if not failures.is_from_spark(error):
            raise
        raise failures.translated("the command", error) from error
    finally:
        if is_ours:
            spark.stop()
