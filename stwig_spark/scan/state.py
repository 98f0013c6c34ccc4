"""What a scan remembers. It is committed with the graph, in the store's manifest.

The fields with a default were added after release 0.1, whose states lack them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, model_validator
from pyspark.sql import types as t

from stwig_spark.scan.config import Output
from stwig_spark.scan.sources.snapshots import Mark
from stwig_spark.sources.migrations import upgraded_scan_state


class Watched(BaseModel):
    definition: str
    run: int  # it has reported all that the edges of this run and the earlier ones give


class Publication(BaseModel):
    rows: int
    output: Output
    withdrawn: Publication | None = None


class Seen(BaseModel):
    """The source's edges up to `last`, the greatest value of `new_by`, given as SQL."""

    last: str | None = None
    rows: int = 0
    checksum: str = "0"


class StoredTable(BaseModel):
    """Digests of what a definition says of one table."""

    identity: str  # what its rows are known by
    content: str


def columns_of(schemas: Mapping[str, t.StructType]) -> dict[str, list[tuple[str, str]]]:
    return {
        side: sorted((field.name, field.dataType.simpleString()) for field in schema)
        for side, schema in schemas.items()
    }


class ScanState(BaseModel):
    scan_id: str
    run: int
    run_id: str
    folder: str  # under `runs/`: the mark that the run was published and, without a key, its matches
    roles: dict[str, str | bool]
    patterns: dict[str, Watched]
    reports: dict[str, Publication]
    marks: dict[str, Mark] = {}  # of "edges" and "vertices", or of a declared graph's tables
    missing_ends: str = "drop"  # as releases 0.1 and 0.2 did
    text_zone: str | None = None  # in which times in text files are read, whatever the session's has become
    pinned: dict[str, dict[str, Any]] = {}  # per table, the fields of `PinnedOptions` that are not the defaults
    columns: dict[str, list[tuple[str, str]]] = {}  # of the source's tables, of which a keyed store holds only some

    waiting: int = 0  # the edges that `missing_ends` leaves out
    # Without a key:
    seen: Seen = Seen()
    # With one:
    session_zone: str | None = None  # in which the conditions were last evaluated
    retained: int | None = None  # the span of `retain`
    next_horizon: int | None = None  # under which the next run searches; the logs are still under the one before
    behind: int | None = None  # the source's edges behind that, where a run has read them all
    purged_run: int = 0  # since then, and since this time, the store may hold values that the source has deleted
    purged_at: float | None = None
    # Of a declared graph:
    definition: str | None = None  # a digest of its text
    tables: dict[str, StoredTable] = {}  # those that the logs hold, by their side and their tag

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, state: Mapping[str, Any]) -> dict[str, Any]:
        return upgraded_scan_state(state)
