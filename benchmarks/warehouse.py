"""The generated bank's files, and the ways in which a user hands them to us. A release can import this too."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bank_questions import BankQuestion
from benchmarks.workloads import FILES
from stwig_spark import Graph

TABLES = ("customers", "accounts", "ownership", "logins", "watchlist", "payments")
PATH, FRAMES, OPAQUE = "a path", "DataFrames", "filtered DataFrames"


def warehouse(payments: int, spark: Any = None) -> Path:
    """As `stwig generate bank` writes it, which it takes a Spark to do the first time."""
    folder = FILES / f"bank-{payments}"
    if not (folder / "bank.sql").exists():
        from stwig_spark.sources.generated import bank

        for name, table in zip(bank.TABLES, bank.Bank(payments).tables(spark)):
            table.write.parquet(str(folder / name), mode="overwrite")
        (folder / "bank.sql").write_text(bank.DEFINITION)
    return folder


def account_of(payments: int) -> str:
    """An ordinary one, which pays a few others."""
    from stwig_spark.sources.generated.payments import ibans

    return ibans(np.array([payments // 40]))[0].as_py()


@cache
def _frames(spark: Any, folder: Path, is_filtered: bool) -> dict[str, Any]:
    """Made once, as the peers' views are. With a filter, which here keeps every row, only Spark can read a table."""
    tables = {name: spark.read.parquet(str(folder / name)) for name in TABLES}
    return tables | {"payments": tables["payments"].where("txn_id >= 0")} if is_filtered else tables


def answer(spark: Any, payments: int, way: str | Path, question: BankQuestion, **settings: Any) -> str:
    """A `Path` is a copy of the warehouse."""
    folder = way if isinstance(way, Path) else warehouse(payments, spark)
    tables = _frames(spark, folder, way == OPAQUE) if way in (FRAMES, OPAQUE) else None
    with Graph.define(spark, folder / "bank.sql", tables, **settings) as graph:
        return question.answer(graph, account_of(payments))


def payments_alone(payments: int, spark: Any) -> Graph:
    return Graph.read(spark, str(warehouse(payments, spark) / "payments"), src="payer", dst="payee", lazy=True)
