"""A Delta table at one version. Its change feed tells what has changed; or else the files of the two versions do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from stwig_spark.failures import is_from_spark, without_logged_errors
from stwig_spark.scan.sources.files import new_files_way, rows_of_files
from stwig_spark.scan.sources.snapshots import NOTHING, CannotTell, Mark, Reading, Snapshot, digest, packed
from stwig_spark.sources.files.columnar import with_file
from stwig_spark.sources.files.partitions import plain_path
from stwig_spark.storage.row_log import FILE, SIGN
from stwig_spark.storage.tables.schema import nullable
from stwig_spark.text import backticked

_RECENT_COMMITS = 16
# None of these can give a file a deletion vector.
_LEAVES_FILES_WHOLE = ("OPTIMIZE", "VACUUM START", "VACUUM END", "SET TBLPROPERTIES", "ADD COLUMNS", "COPY INTO")
# Any other operation may change values without writing a row, as dropping a column and adding it again does.
_SHOWS_ITS_CHANGES = {*_LEAVES_FILES_WHOLE, "WRITE", "STREAMING UPDATE", "MERGE", "UPDATE", "DELETE", "TRUNCATE"}
_SHOWS_ITS_CHANGES |= {"UNSET TBLPROPERTIES", "ADD CONSTRAINT", "DROP CONSTRAINT", "CLUSTER BY", "REORG"}
_SHOWS_ITS_CHANGES |= {"UPGRADE PROTOCOL", "COMPUTE STATS"}


@dataclass
class DeltaSnapshot(Snapshot):
    name: str  # in SQL
    location: str

    def _history(self, commits: int) -> list[Any]:
        """The newest first."""
        return self.files.spark.sql(f"DESCRIBE HISTORY {self.name} LIMIT {commits}").collect()

    @cached_property
    def _recent(self) -> list[Any]:
        return self._history(_RECENT_COMMITS)

    @cached_property
    def _commit(self) -> tuple[int, int]:
        """With its time, which tells the table from another that has taken its name."""
        return _identity(self._recent[0])

    def _read(self, **options: Any) -> Any:
        reader = self.files.spark.read.format("delta").options(**options, ignoreMissingFiles=False)
        return reader.table(self.name) if self.name == self.path else reader.load(self.location)

    @cached_property
    def _table(self) -> Any:
        return self._read(versionAsOf=self._commit[0])

    @cached_property
    def _properties(self) -> dict[str, str]:
        found = self.files.spark.sql(f"SHOW TBLPROPERTIES {self.name}").collect()
        return {row[0].lower(): row[1].lower() for row in found}

    @property
    def _has_feed(self) -> bool:
        return self._properties.get("delta.enablechangedatafeed") == "true"

    @cached_property
    def _digests(self) -> dict[str, bytes]:
        """Delta never rewrites a file under its name."""
        return {path: digest(plain_path(path)) for path in sorted(map(unquote, self._table.inputFiles()))}

    def _is_refused(self, ask: Callable[[], object]) -> bool:
        """A catalog may let a table be read only as it is now."""
        try:
            with without_logged_errors():
                ask()
        except Exception as error:
            if not is_from_spark(error) or self.name != self.path:
                raise
            return True
        return False

    def is_at(self, mark: Mark) -> bool:
        if mark.commit is None or self._is_refused(lambda: self._commit):
            return False
        return (mark.place, mark.commit) == (self.place, self._commit)

    def whole(self) -> Reading:
        if self._is_refused(lambda: self._table.schema):
            return self._whole(self.files.spark.table(self.name))
        if self._has_feed:
            return self._whole(self._table, commit=self._commit)
        return self._whole(with_file(self._table, FILE), commit=self._commit, files=packed(self._digests.values()))

    def since(self, mark: Mark) -> Reading:
        if self._is_refused(lambda: self._table.schema):
            raise CannotTell("it refuses history or time travel")
        if self.is_at(mark):
            return self._reading(self._table.limit(0), NOTHING, commit=mark.commit, files=mark.files)
        commits = self._commits_after(mark)
        schema, earlier = nullable(self._table.schema), mark.table_schema
        if any(field not in schema.fields for field in earlier):
            raise CannotTell("a column has been dropped or given another type")
        if hidden := {commit["operation"] for commit in commits} - _SHOWS_ITS_CHANGES:
            raise CannotTell(f"its history has {min(hidden)}, which may change any row")
        only_adds = all(commit["isBlindAppend"] or commit["operation"] in _LEAVES_FILES_WHOLE for commit in commits)
        if self._has_feed:
            return self._feed(commits[-1]["version"], only_adds)
        if mark.files is None or self._properties.get("delta.columnmapping.mode", "none") != "none":
            raise CannotTell("it has no change feed; set delta.enableChangeDataFeed")
        if "delta.feature.deletionvectors" in self._properties and not only_adds:
            raise CannotTell("it has deletion vectors but no change feed; set delta.enableChangeDataFeed")
        return self._changed_files(mark)

    def _commits_after(self, mark: Mark) -> list[Any]:
        if mark.commit is None or mark.commit[0] >= self._commit[0]:
            raise CannotTell("it is not the table that was read before")
        history, count = self._recent, self._commit[0] - mark.commit[0]
        if count >= len(history):
            # More may have come since, and are not part of this snapshot.
            history = [
                commit for commit in self._history(count + _RECENT_COMMITS) if commit["version"] <= self._commit[0]
            ]
        if count >= len(history) or _identity(history[count]) != mark.commit:
            raise CannotTell(f"its history no longer has version {mark.commit[0]} as it was read")
        return history[:count]

    def _feed(self, first: int, only_adds: bool) -> Reading:
        """Rows with no sign are stored as they come, with no shuffle to set them against those that went."""
        feed = self._read(readChangeFeed=True, startingVersion=first, endingVersion=self._commit[0])
        sign = f"IF(_change_type IN ('insert', 'update_postimage'), 1, -1) AS {SIGN}"
        rows = feed.selectExpr(*map(backticked, self._table.columns), *([] if only_adds else [sign]))
        return self._reading(rows, "its change feed", commit=self._commit)

    def _changed_files(self, mark: Mark) -> Reading:
        known = mark.file_digests
        new = [path for path, digest in self._digests.items() if digest not in known]
        folders = self.files.spark.sql(f"DESCRIBE DETAIL {self.name}").collect()[0]["partitionColumns"]
        if not all(f"/{name}=" in path for path in new for name in folders):
            raise CannotTell("its files' paths do not show their partitions; set delta.enableChangeDataFeed")
        rows = rows_of_files(self.files.spark, "parquet", nullable(self._table.schema), self.location, new)
        found = self._reading(rows, new_files_way(len(new)), commit=self._commit, files=packed(self._digests.values()))
        if (standing := known.intersection(self._digests.values())) == known:
            return found
        return replace(found, still_stands=lambda path: digest(plain_path(unquote(path))) in standing)


def _identity(commit: Any) -> tuple[int, int]:
    return commit["version"], round(commit["timestamp"].timestamp() * 1000)
