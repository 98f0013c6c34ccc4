"""A key identifies one row."""

from __future__ import annotations

import numpy as np
from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.kernels.program import EQUAL, LESS
from stwig_spark.scan.keyed.followed import FollowedTables
from stwig_spark.scan.keyed.shared_passes import Passes
from stwig_spark.sources.logs import LogSource
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.stand_ins import shown_id
from stwig_spark.storage.row_log import ALONE, KEY, PAIRED, RUN, SIGN, RowLog
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import printable


def candidates(source: LogSource, run: int) -> Passes[np.ndarray | None]:
    """The hashes of the keys that this run may have repeated; None if they are too many to tell."""
    (rows,) = yield [(source, source.request((KEY, SIGN, PAIRED), source.compared(RUN, EQUAL, run), source.is_row))]
    added = source.longs(rows, KEY)
    keys, times = np.unique(added, return_counts=True)
    found = [keys[times > 1], added[source.longs(rows, SIGN) > 1]]
    if len(inserted := added[source.longs(rows, PAIRED) == ALONE]):
        (known,) = yield [(source, source.request([KEY], source.among(KEY, inserted), source.compared(RUN, LESS, run)))]
        found.append(source.longs(known, KEY))
    keys = distinct(joined(found))
    return keys if len(keys) <= source.runtime.settings.tuning.binding_keys else None


def require_unique(log: RowLog, tables: FollowedTables, side: str, keys: np.ndarray | None) -> None:
    if keys is not None and not len(keys):
        return
    rows, names = log.current(versions=None if keys is None else log.with_keys(keys)), log.stored.key
    repeated = rows.groupBy(*map(column, names)).agg(sql.sum(SIGN).alias(SIGN)).where(f"{SIGN} > 1").take(1)
    if not repeated:
        return
    *values, times = repeated[0]
    (path, key), is_named = tables.describe_key(side), tables.schema.typed
    shown = printable(shown_id(values[0], True) if is_named else listing(values))
    if not log.stored.ends:
        raise GraphDataError(
            f"vertex ids must be unique, but {path} has {shown} {times} times; leave it one row for each"
        )
    held = "it" if is_named else listing(names)
    raise GraphDataError(
        f"{key} must identify one edge, but {path} has {times} rows where {held} is {shown}. Nothing "
        "was changed; remove the repeats from the source, or add a column to the key that tells them apart"
    )
