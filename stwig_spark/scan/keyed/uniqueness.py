"""A key identifies one row."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.scan.keyed.gathering import Inquiry, TooMuch, with_keys
from stwig_spark.scan.keyed.probes import AddedRows, HashSet, KnownBefore, longs
from stwig_spark.sources.logs import KEY, PAIRED, SIGN
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.row_log import ALONE, RowLog
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import printable

_MOST_CANDIDATES = 1_000_000


def candidates(name: str, run: int) -> Inquiry[Any]:
    """The hashes of the keys that this run may have repeated; None if they are too many to tell."""
    with suppress(TooMuch):
        (rows,) = yield [(name, AddedRows(run))]
        keys, times = np.unique(longs(rows, KEY), return_counts=True)
        found = [keys[times > 1], longs(rows, KEY)[longs(rows, SIGN) > 1]]
        if len(inserted := longs(rows, KEY)[longs(rows, PAIRED) == ALONE]):
            (known,) = yield [(name, KnownBefore(HashSet(inserted), run))]
            found.append(longs(known, KEY))
        if len(keys := distinct(joined(found))) <= _MOST_CANDIDATES:
            return keys
    return None


def require_unique(log: RowLog, path: str, keys: np.ndarray | None) -> None:
    if keys is not None and not len(keys):
        return
    rows, names = log.current(versions=None if keys is None else with_keys(log, keys)), log.stored.key
    repeated = rows.groupBy(*map(column, names)).agg(sql.sum(SIGN).alias(SIGN)).where(f"{SIGN} > 1").take(1)
    if not repeated:
        return
    *values, times = repeated[0]
    shown = printable(listing(values))
    if not log.stored.ends:
        raise GraphDataError(
            f"vertex ids must be unique, but {path} has {shown} {times} times; leave it one row for each"
        )
    raise GraphDataError(
        f"source.key must identify one edge, but {path} has {times} rows where {listing(names)} is {shown}. Nothing "
        "was changed; remove the repeats from the source, or add a column to the key that tells them apart"
    )
