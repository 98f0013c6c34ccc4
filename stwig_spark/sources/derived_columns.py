"""On the executors: the ways in which a column is made of others. Each takes the number of rows, and then those."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.storage.blocks.arrays import with_prefix


def constant(value: str | None, kind: pa.DataType, rows: int) -> pa.Array:
    return pa.nulls(rows, kind) if value is None else pa.repeat(pa.scalar(value, kind), rows)


def cast_unless_null(kind: pa.DataType, rows: int, values: Any, *others: Any) -> Any:
    present = [other.is_valid() for other in others if other.null_count]
    return (pc.if_else(reduce(pc.and_, present), values, None) if present else values).cast(kind)


def struct(kind: pa.StructType, rows: int, *fields: Any) -> pa.Array:
    arrays = [field.combine_chunks() if isinstance(field, pa.ChunkedArray) else field for field in fields]
    return pa.StructArray.from_arrays(arrays, fields=list(kind))


def made_name(prefix: str, separator: str, escapes: Sequence[tuple[str, str]], rows: int, *key: Any) -> Any:
    """As `vertex_names.typed_name` has it."""
    parts = [part.cast(pa.string()) for part in key]
    for sign, escape in escapes if key[1:] else ():
        parts = [
            part if pa.types.is_integer(given.type) else pc.replace_substring(part, sign, escape)
            for part, given in zip(parts, key)
        ]
    text = pc.binary_join_element_wise(*parts, separator) if key[1:] else parts[0]
    if not prefix:
        return text.cast(pa.binary())
    return pa.chunked_array(
        [with_prefix(prefix.encode(), chunk) for chunk in getattr(text, "chunks", [text]) if len(chunk)], pa.binary()
    )
