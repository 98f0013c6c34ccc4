"""Agreeing on each version of a store, with no lock and no atomic create or rename.

This is Disk Paxos (Gafni and Lamport, 2003) with one disk. A writer only ever adds documents under its own
ballot, and lists the others'. It needs a file system whose listings show every finished write.
"""

from __future__ import annotations

import random
import re
import time
from dataclasses import dataclass
from typing import Any

from stwig_spark.errors import StwigError
from stwig_spark.paths import ROUND_NUMBERS, glob_files, highest_number, literal_path, numbers_above
from stwig_spark.runtime.stages import new_token
from stwig_spark.storage import documents

_NAME = re.compile(r"/commits/(\d{10})/(claim|accept|final)-(\d{6}-[0-9a-f]{16})/part-[^/]*$")
_MOST_BALLOTS = 20
_DIGITS = 10


@dataclass(frozen=True, order=True)
class Entry:
    version: int
    ballot: str
    kind: str
    file: str


@dataclass(frozen=True)
class CommitLog:
    spark: Any
    path: str

    def folder(self, version: int) -> str:
        return f"{self.path}/commits/{version:010}"

    def _listed(self, versions: str, kinds: str = "*") -> list[Entry]:
        files = glob_files(self.spark, f"{literal_path(self.path)}/commits/{versions}/{kinds}")
        return sorted(Entry(int(found[1]), found[3], found[2], file) for file in files if (found := _NAME.search(file)))

    def entries_from(self, version: int) -> list[Entry]:
        return self._listed(numbers_above(version - 1, _DIGITS))

    def latest(self) -> Entry | None:
        """The final entry of the highest version. Its cost does not grow with the versions before it."""
        seen: list[Entry] = []

        def versions(glob: str) -> list[int]:
            seen.extend(self._listed(glob, "final-*"))
            return [entry.version for entry in seen]

        return max(seen) if highest_number(versions, _DIGITS) else None

    def finals(self) -> dict[int, Entry]:
        return {entry.version: entry for entry in self._listed("*", "final-*")}

    @staticmethod
    def milestones(version: int) -> set[int]:
        """The versions by which `latest` finds this one without looking into the folders of all the others."""
        return {version - version % 10**zeros for zeros in ROUND_NUMBERS}

    def read(self, entry: Entry) -> str:
        return documents.read_document(self.spark, entry.file)

    def _write(self, version: int, kind: str, ballot: str, line: str) -> list[Entry]:
        documents.write_document(self.spark, f"{self.folder(version)}/{kind}-{ballot}", line)
        return [] if kind == "final" else self.entries_from(version)

    def decide(self, version: int, proposal: str | None) -> str | None:
        """What this version is: the proposal, or another writer's. None if that is not known, or is nothing."""
        seen = self.entries_from(version)
        for attempt in range(_MOST_BALLOTS):
            if finals := [entry for entry in seen if entry.kind == "final"]:
                return self.read(finals[0]) if finals[0].version == version else None
            if proposal is None and all(entry.kind != "accept" for entry in seen):
                return None
            ballot = f"{max((int(entry.ballot[:6]) for entry in seen), default=0) + 1:06}-{new_token()}"
            seen = self._write(version, "claim", ballot, ballot)
            if self._leads(ballot, seen):
                accepted = [entry for entry in seen if entry.kind == "accept"]
                value = self.read(accepted[-1]) if accepted else proposal
                assert value is not None
                seen = self._write(version, "accept", ballot, value)
                if self._leads(ballot, seen):
                    self._write(version, "final", ballot, value)
                    return value
            time.sleep(random.uniform(0.5, 1.5) * (attempt + 1))
            seen = self.entries_from(version)
        raise StwigError(f"could not commit to {self.path}: other writers keep getting in first")

    @staticmethod
    def _leads(ballot: str, seen: list[Entry]) -> bool:
        return all(entry.ballot <= ballot and entry.kind != "final" for entry in seen)
