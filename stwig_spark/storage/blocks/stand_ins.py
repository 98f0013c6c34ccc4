"""Ends that are missing or null. A *stand-in* is the vertex that is made of such an end, with nulls but for its key."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import GraphDataError, warn
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.layout import column_name

KEEP, DROP, ERROR = MISSING_ENDS = ("keep", "drop", "error")
IGNORE = "ignore"  # drops them without a word, for a caller that has left vertices out itself, or counts them itself
NULL_NAME = b"\xff"  # begins the name of a null end, as no UTF-8 does


class Dangling(NamedTuple):
    """Edges that have an end which is not among the vertices."""

    edges: int = 0
    example: str = ""  # of such an end


_NO_DANGLING = Dangling()


def shown_id(id: int | str, is_typed: bool) -> str:
    """
    >>> print(shown_id("7:AccountNL-1", True), shown_id(7, False))
    Account 'NL-1' 7
    """
    if not (is_typed and (found := re.fullmatch(rb"(\d+):(.*)", str(id).encode(), re.S))):
        return repr(id)
    label, key = (part.decode(errors="replace") for part in (found[2][: int(found[1])], found[2][int(found[1]) :]))
    return f"{label} {key!r}"


def report_left_out(missing_ends: str, dangling: Dangling = _NO_DANGLING, null_ends: int = 0) -> list[str]:
    """Refuses them or, if they are worth a warning, describes them."""
    counts = {"a null end": null_ends, "an end that is not among the vertices": dangling.edges}
    found = [f"{count:,} edges with {what}" for what, count in counts.items() if count]
    if found and missing_ends == ERROR:
        example = f", such as {dangling.example}" if dangling.edges else ""
        raise GraphDataError(f"there are {' and '.join(found)}{example}, which missing_ends='error' refuses")
    return [] if missing_ends == IGNORE else found


def warn_of_left_out(described: Sequence[str]) -> None:
    if described:
        warn("left out " + ", ".join(described))


@dataclass(frozen=True)
class StandIns:
    """How a build makes them. An end is a struct in a typed graph, and otherwise an id."""

    fields: pa.Schema  # of the vertices' stored columns
    ends: tuple[int, ...]  # the edges' columns; none if a block's keys or names give the ids
    id: int
    are_all_kept: bool
    are_the_only_vertices: bool  # so that they lack no row
    # Of a typed graph:
    identity: Mapping[str, int]  # each field of an end, with its column
    label_codes: Mapping[str, int]  # of those that are kept
    copies: Mapping[str, Sequence[tuple[int, int]]]  # per label, as `ElementTable.copies`
    label_list: int | None

    def codes(self, ends: pa.ChunkedArray) -> np.ndarray:
        """Of a typed graph's labels. It is -1 for an end that gets no stand-in."""
        found = pc.index_in(pc.struct_field(ends, [0]), value_set=pa.array(self.label_codes, pa.string()))
        return np.array([*self.label_codes.values(), -1], np.int32)[writable(found.fill_null(-1), np.int64)]

    def rows(self, count: int, ends: pa.ChunkedArray | None) -> pa.Table | None:
        given = {} if ends is None else self._of_struct(ends.combine_chunks()) if self.identity else {self.id: ends}
        named = {column_name(at): values for at, values in given.items()}
        columns = [
            named[field.name].cast(field.type) if field.name in named else pa.nulls(count, field.type)
            for field in self.fields
        ]
        return pa.table(columns, schema=self.fields) if columns else None

    def _of_struct(self, ends: pa.StructArray) -> dict[int, pa.Array]:
        found = {at: ends.field(name) for name, at in self.identity.items()}
        for label, copies in self.copies.items():
            is_of_label = pc.equal(found[0], label)
            for copy, original in copies:
                kind = self.fields.field(column_name(copy)).type
                values = pc.if_else(is_of_label, found[original], None).cast(kind, safe=False)
                found[copy] = pc.if_else(is_of_label, values, found.get(copy))
        if self.label_list is not None:
            found[self.label_list] = pa.ListArray.from_arrays(np.arange(len(ends) + 1, dtype=np.int32), found[0])
        return found
