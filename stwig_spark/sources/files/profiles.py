"""On the executors: one pass that finds broken rows and the columns' kinds, and one that makes the rows."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.runtime.cleanup import clean_up_worker
from stwig_spark.sources.files.kinds import Evidence, cleaned, evidence_of
from stwig_spark.sources.files.lines import BrokenFile

_FEW_VALUES = 3
Parse = Callable[[Iterable[pa.RecordBatch]], Iterable[Sequence[pa.Array]]]


class ColumnProbe(NamedTuple):
    """What is to be found out about a column."""

    kinds: Sequence[str] = ()
    traits: Sequence[str] = ()
    separator: str | None = None  # of the items, if each value is a list


@dataclass
class Profile:
    """Of some rows, with an entry for each column."""

    evidence: list[Evidence]
    rows: int = 0
    faults: list[BrokenFile] = field(default_factory=list)

    def add(self, other: Profile) -> None:
        self.evidence = [ours.joined(theirs) for ours, theirs in zip(self.evidence, other.evidence)]
        self.rows, self.faults = self.rows + other.rows, self.faults + other.faults

    def require_whole(self) -> None:
        if self.faults:
            raise GraphDataError(min(map(str, self.faults)))


def plain_schema(kinds: Iterable[str]) -> t.StructType:
    """Of what a pass gives. Spark would be slow to parse one of thousands of columns."""
    types = {"string": t.StringType(), "long": t.LongType(), "boolean": t.BooleanType(), "binary": t.BinaryType()}
    return t.StructType([t.StructField(f"c{at}", types[kind]) for at, kind in enumerate(kinds)])


def _blank(probes: Sequence[ColumnProbe]) -> Profile:
    return Profile([Evidence(list(probe.kinds)) for probe in probes])


def _profile_task(
    parse: Parse, probes: Sequence[ColumnProbe], batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    found = _blank(probes)
    try:
        for columns in parse(batches):
            found.rows += len(columns[0])
            for at, (values, probe) in enumerate(zip(columns, probes)):
                # Values that are few and fit no kind, such as a row of errors, may yet be followed by numbers.
                so_far = found.evidence[at]
                kinds = so_far.fitting or (probe.kinds if 0 < sum(so_far.mixture) <= _FEW_VALUES else ())
                if not (kinds or probe.traits):
                    continue
                if probe.separator:
                    values = pc.split_pattern(values, probe.separator).flatten()
                found.evidence[at] = found.evidence[at].joined(evidence_of(values, kinds, probe.traits))
    except BrokenFile as error:
        found.faults.append(error)
        for _ in batches:
            pass
    yield pa.record_batch([pa.array([pickle.dumps(found)])], names=["c0"])
    clean_up_worker()


def profile_of(source: Any, parse: Parse, probes: Sequence[ColumnProbe]) -> Profile:
    whole = _blank(probes)
    for row in source.mapInArrow(partial(_profile_task, parse, probes), plain_schema(["binary"])).collect():
        whole.add(pickle.loads(row[0]))
    return whole


def typed_rows(
    parse: Parse, kinds: Sequence[str | None], batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for columns in parse(batches):
        arrays = [cleaned(values, kind) for values, kind in zip(columns, kinds)]
        yield pa.record_batch(arrays, names=[f"c{at}" for at in range(len(arrays))])
    clean_up_worker()
