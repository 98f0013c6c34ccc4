"""What the name of a folder such as `day=2026-01-01/` says."""

from __future__ import annotations

from collections.abc import Iterable
from urllib.parse import unquote

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partition_values(folders: Iterable[str]) -> dict[str, str | None]:
    """
    >>> partition_values(["2026", "at=10%3A00", "kind=__HIVE_DEFAULT_PARTITION__"])
    {'at': '10:00', 'kind': None}
    """
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(key): None if text in (NO_VALUE, "") else unquote(text) for key, mark, text in pairs if key and mark
    }
