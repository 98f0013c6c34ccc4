"""Names of catalog tables, as SQL writes them."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from stwig_spark.errors import UsageError
from stwig_spark.failures import is_from_spark

_PART = r"(?:\w+|`(?:[^`]|``)+`)"
TABLE_NAME = re.compile(rf"{_PART}(?:\.{_PART}){{0,2}}")


def checked_table_name(name: str) -> str:
    """Such a name is safe in a statement.

    >>> checked_table_name("`risk-prod`.fraud.rings")
    '`risk-prod`.fraud.rings'
    """
    if not TABLE_NAME.fullmatch(name):
        raise UsageError(f"{name!r} is not a table's name; put a part with other signs in backticks, as in `a-b`.rings")
    return name


def is_table(spark: Any, name: str) -> bool:
    try:
        return bool(TABLE_NAME.fullmatch(name)) and spark.catalog.tableExists(name)
    except Exception as error:
        if not is_from_spark(error):
            raise
        return False


def refresh(spark: Any, table: str) -> None:
    """A session keeps the list of a table's files, and so misses what another writer adds.

    Serverless compute refuses both calls, and keeps no such list.
    """
    with suppress(Exception):
        if not spark.catalog.isCached(table):
            spark.catalog.refreshTable(table)


def description(spark: Any, table: str) -> dict[str, str]:
    """Its `Provider` and its `Location`, among other things. These follow the columns, and so prevail over them."""
    return {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {table}").collect()}


def require_schema(spark: Any, what: str, table: str) -> None:
    """Spark says that a table's schema is missing only when it comes to write."""
    schema = ".".join(re.findall(_PART, table)[:-1])
    if not schema:
        return
    try:
        spark.sql(f"SHOW TABLES IN {schema} LIKE 'stwig'").collect()
    except Exception as error:
        if not is_from_spark(error):
            raise
        if re.search(r"NOT_FOUND|NO_SUCH_CATALOG|REQUIRES_SINGLE_PART_NAMESPACE|not found", str(error)):
            raise UsageError(f"{what} is {table}, but there is no schema {schema}") from None


def tables_beside(spark: Any, table: str) -> list[str]:
    """Those in its schema, with their names written as its own is. None if that cannot be listed."""
    schema = ".".join(re.findall(_PART, table)[:-1])
    with suppress(Exception):
        found = spark.sql(f"SHOW TABLES IN {schema}" if schema else "SHOW TABLES").collect()
        return [f"{schema}.{row.tableName}" if schema else row.tableName for row in found]
    return []
