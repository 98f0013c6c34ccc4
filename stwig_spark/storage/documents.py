"""Small documents, written and listed through DataFrames alone, since Spark Connect offers nothing else."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.failures import is_missing_path
from stwig_spark.paths import files_below, glob_files, literal_path


def list_files(spark: Any, path: str) -> list[str]:
    """Every file at or below a path, but for those that Spark hides."""
    return glob_files(spark, literal_path(path))


def exists(spark: Any, path: str) -> bool:
    """Also true of a folder that is empty or hidden."""
    try:
        files_below(spark, literal_path(path)).inputFiles()
    except Exception as error:
        if not is_missing_path(error):
            raise
        return False
    return True


def write_document(spark: Any, folder: str, line: str) -> None:
    """The folder gets one file, which appears whole or not at all."""
    spark.range(0, 1, 1, 1).select(sql.lit(line)).write.option("compression", "none").text(folder)


def read_document(spark: Any, file: str) -> str:
    return "".join(row[0] for row in spark.read.text(literal_path(file)).collect())
